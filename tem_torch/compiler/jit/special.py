"""The error function, the gamma function and their relatives, on vectors."""

import functools
import math
from collections.abc import Callable

import torch

from tem_torch.compiler.jit.builder import rarely
from tem_torch.compiler.jit.elementary import (
    copysign,
    exp,
    fitted,
    log,
    polynomial,
    sin_cos_pi,
    sqrt,
)
from tem_torch.compiler.jit.values import Value, intrinsic, multiply_add, select

# `(x − this) / (x + this)` maps the positive half-line to where erfcx is nearly a polynomial.
_ERFCX_CENTER = 4
# The Bernoulli numbers B₂ to B₁₄. With them, Stirling's series reach float64's rounding from 10.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_STIRLING_FROM = 10
# Halley's method cubes the error, which starts at about 2e-3.
_HALLEY_STEPS = 3


def _in_float64(function: Callable[[Value], Value]) -> Callable[[Value], Value]:
    """For a formula whose terms cancel too far for float32."""
    return functools.wraps(function)(lambda x: function(x.to(torch.float64)).to(x.dtype))


def _levelled_erfcx(u: torch.Tensor) -> torch.Tensor:
    x = _ERFCX_CENTER * (1 + u) / (1 - u)
    levelled: torch.Tensor = (1 + 2 * x) * torch.special.erfcx(x)
    return levelled


def _erf_ratio(u: torch.Tensor) -> torch.Tensor:
    x = ((u + 1) / 2).sqrt()
    return x.erf() / x


def _erfcx_of_size(x: Value) -> Value:
    u = 1 - 2 * _ERFCX_CENTER / (abs(x) + _ERFCX_CENTER)
    return fitted(_levelled_erfcx, u, (11, 24)) * 0.5 / (abs(x) + 0.5)


def erfcx(x: Value) -> Value:
    return select(x < 0, 2 * exp(x * x) - _erfcx_of_size(x), _erfcx_of_size(x))


def erfc(x: Value) -> Value:
    tail = exp(-(x * x)) * _erfcx_of_size(x)
    return select(x < 0, 2 - tail, tail)


def erf(x: Value) -> Value:
    central = x * fitted(_erf_ratio, multiply_add(2 * x, x, -1), (6, 12))
    return select(abs(x) < 1, central, copysign(1 - erfc(abs(x)), x))


def _inverse_erf(size: Value, rest: Value) -> Value:
    """At a `size` in [0, 1]. Near 1 it is the `rest`, `1 − size`, that holds the digits."""
    # Winitzki's approximation, with his constant.
    scaled = log(rest * (1 + size)) / 0.147
    middle = 2 / (math.pi * 0.147) + scaled * (0.147 / 2)
    x = sqrt(abs(sqrt(middle * middle - scaled) - middle))
    for _ in range(_HALLEY_STEPS):
        # Both are divided by exp(−x²), which underflows in the far tail.
        tail = exp(x * x + log(rest)) - _erfcx_of_size(x)
        error = select(size < 0.5, (erf(x) - size) * exp(x * x), tail)
        x = x - error / (2 / math.sqrt(math.pi) + x * error)
    return select(rest.eq(0), math.inf, x)


@_in_float64
def erfinv(y: Value) -> Value:
    return copysign(_inverse_erf(abs(y), 1 - abs(y)), y)


@_in_float64
def ndtri(p: Value) -> Value:
    rest = 2 * select(p < 0.5, p, 1 - p)
    return copysign(math.sqrt(2) * _inverse_erf(abs(2 * p - 1), rest), p - 0.5)


def _shifted(x: Value) -> tuple[Value, Value, list[Value]]:
    """Whether `x` is too small for Stirling's series, where to use it, and the points between."""
    small = x < _STIRLING_FROM
    return small, select(small, x + _STIRLING_FROM, x), [x + k for k in range(_STIRLING_FROM)]


def _sin_cos_of_fraction(x: Value) -> tuple[Value, Value]:
    """Of `πx`, but for one sign that both share."""
    return sin_cos_pi(x - intrinsic("rint", x))


@_in_float64
def lgamma(x: Value) -> Value:
    def of_positive(x: Value) -> Value:
        small, z, between = _shifted(x)
        terms = [b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(_BERNOULLI)]
        series = polynomial(terms, (1 / z) * (1 / z)) * (1 / z) + (math.log(2 * math.pi) - 1) / 2
        product = functools.reduce(Value.__mul__, between)
        return (z - 0.5) * (log(z) - 1) + series - log(select(small, product, 1))

    value = of_positive(select(x < 0, 1 - x, x))
    value = rarely(x < 0, value, lambda: -log(abs(_sin_cos_of_fraction(x)[0]) / math.pi) - value)
    is_pole = (x < 0) & intrinsic("rint", x).eq(x)
    return select(x.eq(1) | x.eq(2), 0, select(is_pole, math.inf, value))


@_in_float64
def digamma(x: Value) -> Value:
    small, z, between = _shifted(select(x < 0, 1 - x, x))
    # The sum of the reciprocals, over a common denominator.
    top, bottom = x.like(0), x.like(1)
    for point in between:
        top, bottom = multiply_add(top, point, bottom), bottom * point
    terms = [0, *(b / (2 * k + 2) for k, b in enumerate(_BERNOULLI))]
    series = log(z) - 0.5 * (1 / z) - polynomial(terms, (1 / z) * (1 / z))
    value = select(x.eq(0), -1 / x, series - select(small, top / bottom, 0))

    def reflected() -> Value:
        sine, cosine = _sin_cos_of_fraction(x)
        return select(sine.eq(0), math.nan, value - math.pi * cosine / sine)

    return rarely(x < 0, value, reflected)


@_in_float64
def trigamma(x: Value) -> Value:
    small, z, between = _shifted(select(x < 0, 1 - x, x))
    squares = functools.reduce(Value.__add__, [1 / (point * point) for point in between])
    series = (polynomial([1, *_BERNOULLI], (1 / z) * (1 / z)) + 0.5 * (1 / z)) * (1 / z)
    value = series + select(small, squares, 0)

    def reflected() -> Value:
        ratio = math.pi / _sin_cos_of_fraction(x)[0]
        return ratio * ratio - value

    return rarely(x < 0, value, reflected)
