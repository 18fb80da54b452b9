"""The functions that `lane_by_lane` takes from the C library, for a GPU, which has none."""

import functools
import math
from collections.abc import Callable

import torch

from tem_torch.compiler.jit.builder import Carried, Function, Module, code_of
from tem_torch.compiler.jit.elementary import copysign, sin_cos_pi
from tem_torch.compiler.jit.values import Value, intrinsic, select

_FRACTION_BITS, _BIAS = 52, 1023
# Enough for the largest exponent, with two words that lead it and two that follow.
_WORDS = 20


@functools.cache
def _turns_in_a_radian() -> list[int]:
    """The words of 1/2π, after two of zeros. Machin's formula gives π."""
    bits = 64 * (_WORDS - 2)
    one = 1 << (bits + 64)

    def arctan_of_inverse(n: int) -> int:
        return sum((-1) ** k * (one // n ** (2 * k + 1)) // (2 * k + 1) for k in range(bits // 4))

    turns = (one << bits) // (32 * arctan_of_inverse(5) - 8 * arctan_of_inverse(239))
    return [(turns >> 64 * place) % 2**64 for place in reversed(range(_WORDS))]


def _word(place: Value) -> Value:
    word = place.like(0)
    for number, each in enumerate(_turns_in_a_radian()):
        word = select(place.eq(number), each, word)
    return word


def _turns(x: Value) -> Value:
    """The fraction of `x/2π`, in units of 2⁻⁶⁴, by Payne and Hanek's reduction. `|x|` is over 1."""
    bits = abs(x).converted("bitcast", torch.int64)
    mantissa = (bits & (2**_FRACTION_BITS - 1)) | 2**_FRACTION_BITS
    # The digits before this one are whole turns.
    digit = (bits >> _FRACTION_BITS) + (128 - _BIAS - _FRACTION_BITS)
    words = [_word((digit >> 6) + each) for each in range(3)]
    high, low = (intrinsic("fshl", *words[each : each + 2], digit & 63) for each in range(2))
    carry = mantissa.to(x.dtype) * low.converted("uitofp", x.dtype) * 2.0**-64
    turns = mantissa * high + carry.to(torch.int64)
    return select(x < 0, -turns, turns)


def _sinusoid(quarters: int, x: Value) -> Value:
    turns = _turns(x) + quarters * 2**62
    # The far half of the circle is mirrored into the near one.
    turns = select(turns + 2**62 < 0, 2**63 - turns, turns)
    return select(abs(x) < math.inf, sin_cos_pi(turns.to(x.dtype) * 2.0**-63)[0], math.nan)


def _fmod(x: Value, y: Value) -> Value:
    """Long division in binary, whose every subtraction is exact."""
    code, defined = code_of(x), (abs(x) < math.inf) & (abs(y) > 0)
    size, unit = select(defined, abs(x), 0), select(defined, abs(y), 1)

    def double(multiple: Value) -> tuple[Value, Carried]:
        fits = multiple + multiple <= size
        return fits, [select(fits, multiple + multiple, multiple)]

    def subtract(rest: Value, multiple: Value) -> tuple[Value, Carried]:
        return multiple > unit, [select(rest >= multiple, rest - multiple, rest), multiple * 0.5]

    rest, _ = code.repeat(subtract, [size, *code.repeat(double, [unit])])
    return select(defined, copysign(rest, x), math.nan)


_FUNCTIONS: dict[str, tuple[Callable[..., Value], int]] = {
    "sin": (functools.partial(_sinusoid, 0), 1),
    "cos": (functools.partial(_sinusoid, 1), 1),
    "fmod": (_fmod, 2),
}
NAMES = frozenset(_FUNCTIONS)


def define_missing(module: Module) -> None:
    """Those that the module has only declared."""
    for name, (function, count) in _FUNCTIONS.items():
        if name in module.parts:
            code = Function(module, name, ["double"] * count)
            code.finish(function(*(Value(code, e, torch.float64, 0, 0) for e in code.arguments)))
