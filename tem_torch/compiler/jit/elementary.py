"""Elementary functions on vectors, as series that are cut off below each dtype's rounding.

LLVM would call the C library lane by lane, and vector libraries differ between systems.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import torch

from tem_torch.compiler.jit.builder import lane_by_lane, rarely
from tem_torch.compiler.jit.values import Value, intrinsic, multiply_add, select

_PI = Fraction("3.14159265358979323846264338327950288419716939937510")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436026")


class _Precision(NamedTuple):
    """A float's layout, and how many terms of each series reach its rounding error."""

    integer: torch.dtype
    fraction_bits: int
    bias: int
    root_half: int
    exp_terms: int
    log_terms: int
    trig_terms: int


_PRECISIONS = {
    torch.float32: _Precision(torch.int32, 23, 127, 0x3F3504F3, 7, 5, 7),
    torch.float64: _Precision(torch.int64, 52, 1023, 0x3FE6A09E667F3BCD, 13, 11, 12),
}


def polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """By Horner's rule. The constant term comes first."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = multiply_add(total, x, coefficient)
    return total


def fitted(
    function: Callable[[torch.Tensor], torch.Tensor], x: Value, degrees: tuple[int, int]
) -> Value:
    """A smooth `function` on [−1, 1], by interpolation. `degrees` are for float32 and float64."""
    return polynomial(_interpolant(function, degrees[x.dtype == torch.float64]), x)


@functools.cache
def _interpolant(function: Callable[[torch.Tensor], torch.Tensor], degree: int) -> list[float]:
    from numpy.polynomial import chebyshev

    angles = (
        (torch.arange(degree + 1, dtype=torch.float64, device="cpu") + 0.5) * math.pi / (degree + 1)
    )
    # The mean is taken out first, or its rounding errors would reach every coefficient.
    values = function(angles.cos())
    waves = [(angles * order).cos() for order in range(1, degree + 1)]
    series = [values.mean(), *(2 * ((values - values.mean()) * wave).mean() for wave in waves)]
    return list(map(float, chebyshev.cheb2poly(list(map(float, series)))))


def sqrt(x: Value) -> Value:
    return intrinsic("sqrt", x)


def copysign(size: Value, sign: Value) -> Value:
    return intrinsic("copysign", size, sign)


def _nearest_integer(x: Value) -> tuple[Value, Value]:
    """As a float and as an integer. Adding a large number rounds the fraction away."""
    precision = _PRECISIONS[x.dtype]
    large = x.like(1.5 * 2**precision.fraction_bits)
    shifted = x + large
    bits, offset = (each.converted("bitcast", precision.integer) for each in (shifted, large))
    return shifted - large, bits - offset


def _less_multiple(x: Value, count: Value, unit: Fraction, pieces: int) -> Value:
    """`x − count·unit`. The unit's first pieces have so few bits that their products are exact."""
    bits = _PRECISIONS[x.dtype].fraction_bits // 2
    for piece in range(1, pieces + 1):
        scale = 2 ** (bits - math.frexp(unit)[1])
        part = Fraction(round(unit * scale), scale) if piece < pieces else unit
        x, unit = multiply_add(count, -float(part), x), unit - part
    return x


def _exponential(x: Value) -> tuple[Value, Value, Value]:
    """`n`, `eʳ − 1` and `eˣ`, where `x = n·log 2 + r`."""
    precision = _PRECISIONS[x.dtype]
    limit = (precision.bias + precision.fraction_bits + 2) * math.log(2)
    x = select(x < -limit, -limit, x)
    x = select(x > limit, limit, x)
    n, exponent = _nearest_integer(x * (1 / math.log(2)))
    r = _less_multiple(x, n, _LOG_2, 2)
    terms = [1 / math.factorial(k) for k in range(2, precision.exp_terms + 1)]
    excess = multiply_add(r * r, polynomial(terms, r), r)
    # In two factors, since 2ⁿ itself may overflow or underflow where the result does not.
    first, second = (
        ((half + precision.bias) << precision.fraction_bits).converted("bitcast", x.dtype)
        for half in (exponent >> 1, exponent - (exponent >> 1))
    )
    return n, excess, multiply_add(excess, first, first) * second


def exp(x: Value) -> Value:
    return _exponential(x)[2]


def expm1(x: Value) -> Value:
    n, excess, whole = _exponential(x)
    return select(n.eq(0), excess, whole - 1)


def _log_parts(x: Value) -> tuple[Value, Value]:
    """`e` and `log m`, where a positive normal `x` is `m·2ᵉ`, with `m` in [√½, √2)."""
    precision = _PRECISIONS[x.dtype]
    bits = x.converted("bitcast", precision.integer)
    exponent = (bits - precision.root_half) >> precision.fraction_bits
    mantissa = (bits - (exponent << precision.fraction_bits)).converted("bitcast", x.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    atanh = polynomial([2 / (2 * k + 1) for k in range(precision.log_terms)], s * s)
    return exponent.to(torch.int32).to(x.dtype), s * atanh


def log_of_normal(x: Value) -> Value:
    """For a positive, finite `x` that is not subnormal."""
    exponent, rest = _log_parts(x)
    return multiply_add(exponent, math.log(2), rest)


def _logarithm(x: Value) -> tuple[Value, Value, Value]:
    """`e`, `log m` and `log x`, for any `x`."""
    bits = _PRECISIONS[x.dtype].fraction_bits
    subnormal = x < torch.finfo(x.dtype).tiny
    exponent, rest = _log_parts(select(subnormal, x * 2.0**bits, x))
    exponent = select(subnormal, exponent - bits, exponent)
    edge = select(x.eq(0), -math.inf, select(x < 0, math.nan, x))
    value = select((x > 0) & (x < math.inf), multiply_add(exponent, math.log(2), rest), edge)
    return exponent, rest, value


def log(x: Value) -> Value:
    return _logarithm(x)[2]


def log1p(x: Value) -> Value:
    rounded = x + 1
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + select(abs(lost) < 1, lost, 0)


def sin_cos_pi(x: Value) -> tuple[Value, Value]:
    """`sin(πx)` and `cos(πx)`, for `|x| ≤ ½`."""

    def series(offset: int) -> Value:
        powers = [2 * k + offset for k in range(_PRECISIONS[x.dtype].trig_terms)]
        terms = [(-1) ** k * math.pi**n / math.factorial(n) for k, n in enumerate(powers)]
        return polynomial(terms, x * x)

    return x * series(1), series(0)


def _sinusoid(x: Value, name: str, phase: float) -> Value:
    """`sin(x + phase·π)`. The C library takes the rare arguments that are too large to reduce."""
    precision = _PRECISIONS[x.dtype]
    turns, parity = _nearest_integer(multiply_add(x, 1 / math.pi, phase))
    r = _less_multiple(x, turns - phase, _PI, 4)
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, precision.trig_terms)]
    value = multiply_add(r * (r * r), polynomial(terms, r * r), r)
    too_large = abs(x) > 2.0 ** (precision.fraction_bits // 2 + 2)
    return rarely(
        too_large, select((parity & 1).ne(0), -value, value), lambda: lane_by_lane(name, x)
    )


def sin(x: Value) -> Value:
    return _sinusoid(x, "sin", 0.0)


def cos(x: Value) -> Value:
    return _sinusoid(x, "cos", 0.5)


def tanh(x: Value) -> Value:
    excess = expm1(-2 * abs(x))
    return copysign(excess / (excess + 2), x)


def _atan_ratio(u: torch.Tensor) -> torch.Tensor:
    x = ((u + 1) / 2).sqrt()
    return x.atan() / x


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    ratio = select(steep, abs(x), abs(y)) / select(steep, abs(y), abs(x))
    ratio = select(abs(x).eq(abs(y)), x.ne(0).to(x.dtype), ratio)  # For 0/0 and ∞/∞.
    angle = ratio * fitted(_atan_ratio, multiply_add(2 * ratio, ratio, -1), (9, 20))
    angle = select(steep, math.pi / 2 - angle, angle)
    return copysign(select(copysign(x.like(1), x) < 0, math.pi - angle, angle), y)


def power(x: Value, y: Value) -> Value:
    exponent, rest, logarithm = _logarithm(abs(x))
    # The exponential magnifies what the logarithm and the product lose, so that is put back.
    lost = rest - _less_multiple(logarithm, exponent, _LOG_2, 2)
    lost = multiply_add(y, lost, multiply_add(y, logarithm, -(y * logarithm)))
    size = exp(y * logarithm) * select(abs(lost) < 0.01, lost + 1, 1)
    size = select(abs(x).eq(1) | y.eq(0), 1, size)
    whole = intrinsic("floor", y).eq(y)
    odd = whole & intrinsic("floor", y * 0.5).ne(y * 0.5)
    undefined = (x < 0) & (x > -math.inf) & ~whole
    return select(undefined, math.nan, select(odd, copysign(size, x), size))


def fmod(x: Value, y: Value) -> Value:
    return lane_by_lane("fmod", x, y)
