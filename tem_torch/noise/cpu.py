"""The noise stream on the CPU, as a Numba loop that LLVM vectorises.

LLVM cannot vectorise calls to libm, so the logarithm, sine and cosine are series, cut off
below the rounding error of each dtype. Nothing uses fast-math: the vector body and the
scalar remainder of a loop must give the same bits, or noise would depend on the batch size.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic, overload, register_jitable

from tem_torch.noise import threefry as cipher
from tem_torch.noise.threefry import threefry

_PAIRS_A_TILE = 2048
_INLINE: dict[str, Any] = {"forceinline": True, "error_model": "numpy"}

overload(cipher.add, jit_options=_INLINE)(lambda a, b: lambda a, b: np.uint32(a + b))
overload(cipher.xor, jit_options=_INLINE)(lambda a, b: lambda a, b: np.uint32(a ^ b))
overload(cipher.rotate, jit_options=_INLINE)(lambda word, bits: lambda word, bits: _rol(word, bits))
register_jitable(**_INLINE)(cipher.four_rounds)
register_jitable(**_INLINE)(threefry)
_inlined: Callable[[Callable[..., Any]], Any] = numba.njit(**_INLINE)


def _loop(function: Callable[..., None]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No directory is writable, so each process compiles for itself.
        return numba.njit(**options)(function)


@intrinsic
def _rol(_context: Any, word: Any, bits: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = args[0].type
        shift = builder.module.declare_intrinsic(
            "llvm.fshl", [kind], ir.FunctionType(kind, [kind] * 3)
        )
        return builder.call(shift, [args[0], *args])

    return numba.uint32(numba.uint32, numba.uint32), generate


@intrinsic
def _multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = args[0].type
        tracing = builder.module.declare_intrinsic(
            "llvm.fmuladd", [kind], ir.FunctionType(kind, [kind] * 3)
        )
        return builder.call(tracing, args)

    return a(a, a, a), generate


@intrinsic
def _split_exponent(_context: Any, value: Any) -> Any:
    """Write a positive `value` as `mantissa * 2**exponent`, the mantissa in [√½, √2)."""
    width = value.bitwidth
    fraction_bits = np.finfo(f"f{width // 8}").nmant
    root_half = int(np.array(math.sqrt(0.5), f"f{width // 8}").view(f"i{width // 8}"))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integer, real = ir.IntType(width), args[0].type
        bits = builder.bitcast(args[0], integer)
        exponent = builder.ashr(builder.sub(bits, integer(root_half)), integer(fraction_bits))
        mantissa = builder.sub(bits, builder.shl(exponent, integer(fraction_bits)))
        parts = [builder.bitcast(mantissa, real), builder.sitofp(exponent, real)]
        return context.make_tuple(builder, signature.return_type, parts)

    return numba.types.UniTuple(value, 2)(value), generate


@intrinsic
def _prefer_wide_vectors(_context: Any) -> Any:
    """Let the calling loop use 512-bit registers where they exist; LLVM stops at 256."""

    def generate(context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        # llvmlite's own `add` knows no string attributes.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), generate


def _series(real: Any, log_terms: int, trig_terms: int) -> tuple[tuple[Any, ...], ...]:
    """Taylor coefficients in s² of 2·atanh(s)/s, sin(πs)/s and cos(πs), highest first."""

    def trig(offset: int) -> list[float]:
        powers = [2 * k + offset for k in range(trig_terms)]
        return [(-1) ** k * math.pi**n / math.factorial(n) for k, n in enumerate(powers)]

    atanh = [2 / (2 * k + 1) for k in range(log_terms)]
    return tuple(tuple(map(real, reversed(terms))) for terms in (atanh, trig(1), trig(0)))


_SINGLE, _DOUBLE = _series(np.float32, 5, 7), _series(np.float64, 11, 12)


@_inlined
def _horner(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = _multiply_add(total, x, coefficient)
    return total


@_inlined
def _box_muller(u: Any, v: Any, real: Any, series: Any) -> Any:
    atanh, sine, cosine = series
    mantissa, exponent = _split_exponent(u)
    s = (mantissa - real(1)) / (mantissa + real(1))
    log_u = _multiply_add(exponent, real(math.log(2)), s * _horner(atanh, s * s))
    radius = np.sqrt(real(-2) * log_u)
    # The series converge fast on half the angle, which is then doubled.
    turn = v - real(0.5)
    sin, cos = turn * _horner(sine, turn * turn), _horner(cosine, turn * turn)
    return radius * ((cos - sin) * (cos + sin)), radius * (real(2) * sin * cos)


def _normal_pair(out: Any, keys: Any, chain: Any, pair: Any) -> Any:
    """Two normals of `out`'s dtype. Numba compiles one of the forms below in its place."""
    raise NotImplementedError


@overload(_normal_pair, jit_options=_INLINE)
def _normal_pair_for(out: Any, keys: Any, chain: Any, pair: Any) -> Any:
    def single(out: Any, keys: Any, chain: Any, pair: Any) -> Any:
        real = np.float32
        high0, high1 = threefry(keys[0], keys[1], chain, pair)
        u = (real(high0) + real(0.5)) * real(2.0**-32)
        v = (real(high1) + real(0.5)) * real(2.0**-32)
        return _box_muller(u, v, real, _SINGLE)

    def double(out: Any, keys: Any, chain: Any, pair: Any) -> Any:
        high0, high1 = threefry(keys[0], keys[1], chain, pair)
        low0, low1 = threefry(keys[2], keys[3], chain, pair)
        u = (high0 + (low0 + 0.5) * 2.0**-32) * 2.0**-32
        v = (high1 + (low1 + 0.5) * 2.0**-32) * 2.0**-32
        return _box_muller(u, v, np.float64, _DOUBLE)

    return single if out.dtype == numba.float32 else double


@_inlined
def _step_keys(address: Any, offset: int) -> Any:
    seed0, seed1 = np.uint32(address[0]), np.uint32(address[1])
    step, stream = address[2] + offset, address[3]
    low, high = np.uint32(step), np.uint32((step >> 32) + (stream << 24))
    return threefry(seed0, seed1, low, high) + threefry(seed0, seed1, low, np.uint32(~high))


@_loop
def _fill_chains_first(out: Any, address: Any, first_chain: int, pairs: int) -> None:
    _prefer_wide_vectors()
    # Short rows would starve the vector loop, so it runs over a tile of several chains.
    chains = out.shape[1] // (2 * pairs)
    rows = min(chains, max(1, _PAIRS_A_TILE // pairs))
    row_of, pair_of = np.empty(rows * pairs, np.uint32), np.empty(rows * pairs, np.uint32)
    for row in range(rows):
        for pair in range(pairs):
            row_of[row * pairs + pair], pair_of[row * pairs + pair] = row, pair
    for step in range(out.shape[0]):
        keys = _step_keys(address, step)
        for top in range(0, chains, rows):
            tile = out[step, 2 * pairs * top : 2 * pairs * min(top + rows, chains)]
            for i in range(tile.size // 2):
                chain = np.uint32(first_chain + top + row_of[i])
                tile[2 * i], tile[2 * i + 1] = _normal_pair(out, keys, chain, pair_of[i])


@_loop
def _fill_chains_last(out: Any, address: Any, first_chain: int) -> None:
    _prefer_wide_vectors()
    for step in range(out.shape[0]):
        keys = _step_keys(address, step)
        for pair in range(out.shape[1] // 2):
            even, odd = out[step, 2 * pair], out[step, 2 * pair + 1]
            for i in range(even.size):
                chain = np.uint32(first_chain + i)
                even[i], odd[i] = _normal_pair(out, keys, chain, np.uint32(pair))


def fill(out: torch.Tensor, address: tuple[int, int, int, int], first_chain: int) -> None:
    """Fill `out`, of shape (steps, chains, even width), with either inner axis contiguous."""
    if out.is_contiguous():
        _fill_chains_first(out.flatten(1).numpy(), address, first_chain, out.shape[2] // 2)
    else:
        _fill_chains_last(out.mT.numpy(), address, first_chain)
