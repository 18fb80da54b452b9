"""Rules for what works element by element."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch

from tem_torch.compiler.capture.operations import is_simple_power
from tem_torch.compiler.native.arrays import Array, apply, constant, where
from tem_torch.compiler.native.nodes import Scalar
from tem_torch.compiler.native.rules.table import RULES, Site, rule


def _function(name: str) -> Callable[..., Array]:
    return functools.partial(apply, name)


exp, expm1, log, log1p, sqrt, sin, cos, tanh, erfc, atan2, maximum, minimum, copysign = map(
    _function,
    (
        *("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "erfc", "atan2"),
        *("max", "min", "copysign"),
    ),
)
_ROOT_HALF = math.sqrt(0.5)


def sigmoid(x: Array) -> Array:
    return 1 / (1 + exp(-x))


def sign(x: Array) -> Array:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def log_sigmoid(x: Array) -> Array:
    return minimum(x, 0) - log1p(exp(-abs(x)))


def power(x: Array, exponent: float) -> Array:
    if exponent < 0:
        return 1 / power(x, -exponent)
    if not is_simple_power(exponent):
        return apply("power", x, exponent)
    if exponent % 1:
        root = sqrt(x)
        return (
            root
            if exponent < 1
            else where(x.eq(-math.inf), math.inf, power(x, exponent // 1) * root)
        )
    if exponent < 2:
        return x if exponent else constant(1, x.dtype)
    half = power(x, exponent // 2)
    return half * half * power(x, exponent % 2)


def _clamp(x: Array, min: Array | None = None, max: Array | None = None) -> Array:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _times_log(logarithm: Callable[[Array], Array], x: Array, y: Array) -> Array:
    return where(x.eq(0) & y.eq(y), 0, x * logarithm(y))


def _sinh(x: Array) -> Array:
    half = exp(abs(x) * 0.5)  # So that it overflows only where the result does.
    small = expm1(abs(x))
    return copysign(
        where(
            abs(x) < 8,
            (small + small / (small + 1)) * 0.5,
            half * (half * 0.5) - 0.5 / (half * half),
        ),
        x,
    )


def _cosh(x: Array) -> Array:
    half = exp(abs(x) * 0.5)
    return half * (half * 0.5) + 0.5 / (half * half)


def _area(excess: Array, x: Array) -> Array:
    """`log(1 + excess)`, which for a large `x` is `log 2x`, though the excess overflows."""
    return where(x > 1e9, log(x) + math.log(2), log1p(excess))


def _asinh(x: Array) -> Array:
    return copysign(_area(abs(x) + x * x / (1 + sqrt(x * x + 1)), abs(x)), x)


def hypot(x: Array, y: Array) -> Array:
    large, small = maximum(abs(x), abs(y)), minimum(abs(x), abs(y))
    ratio = where(large.eq(0), 0, small / large)
    return where(
        abs(x).eq(math.inf) | abs(y).eq(math.inf), math.inf, large * sqrt(1 + ratio * ratio)
    )


def _log_ndtr(x: Array) -> Array:
    scaled = x * _ROOT_HALF
    tail = log(apply("erfcx", -scaled) * 0.5) - scaled * scaled
    return where(x < -1, tail, log1p(erfc(scaled) * -0.5))


def _gelu_parts(x: Array, approximate: str) -> tuple[Array, Array]:
    """The normal distribution function, or its approximation, and the slope of that."""
    if approximate == "none":
        return erfc(x * -_ROOT_HALF) * 0.5, exp(x * x * -0.5) * (1 / math.sqrt(2 * math.pi))
    scale, cubic = math.sqrt(2 / math.pi), 0.044715
    inner = tanh((x + x * x * x * cubic) * scale)
    return (inner + 1) * 0.5, (1 - inner * inner) * (1 + x * x * (3 * cubic)) * (scale / 2)


def _gelu_backward(grad: Array, x: Array, approximate: str = "none") -> Array:
    share, slope = _gelu_parts(x, approximate)
    return grad * (share + x * slope)


def _elu_backward(
    grad: Array, alpha: Array, scale: Array, rate: Array, is_result: Array, x: Array
) -> Array:
    slope = where(is_result.ne(0), x + alpha * scale, alpha * scale * exp(x * rate)) * rate
    return grad * where(x <= 0, slope, scale)


def _softplus(x: Array, beta: Any = 1, threshold: Any = 20) -> Array:
    return where(x * beta > threshold, x, log1p(exp(x * beta)) / beta)


def _nan_to_num(x: Array, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Array:
    if not x.dtype.is_floating_point:
        return x
    largest = torch.finfo(x.dtype).max
    finite = where(x.eq(math.inf), posinf or largest, where(x.eq(-math.inf), neginf or -largest, x))
    return where(x.ne(x), nan or 0, finite)


# Their arguments, numbers included, arrive as arrays of the result's dtype.
_FORMULAS: dict[str, Callable[..., Any]] = {
    **{
        name: _function(name)
        for name in (
            *("abs", "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "atan2"),
            *("erf", "erfc", "erfinv", "lgamma", "digamma", "copysign", "logaddexp"),
        )
    },
    "add": lambda x, y, alpha=1: x + y * alpha if x.dtype != torch.bool else x | y,
    "neg": lambda x: -x,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "mul": lambda x, y: x * y,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda a, b, weight: where(
        abs(weight) < 0.5, a + weight * (b - a), b - (b - a) * (1 - weight)
    ),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "sign": sign,
    "sgn": sign,
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "nan_to_num": _nan_to_num,
    "bitwise_and": _function("and"),
    "bitwise_or": _function("or"),
    "bitwise_xor": _function("xor"),
    "bitwise_not": _function("not"),
    "exp2": lambda x: exp(x * math.log(2)),
    "log2": lambda x: log(x) * (1 / math.log(2)),
    "log10": lambda x: log(x) * (1 / math.log(10)),
    "xlogy": functools.partial(_times_log, log),
    "special_xlog1py": functools.partial(_times_log, log1p),
    "special_erfcx": _function("erfcx"),
    "special_log_ndtr": _log_ndtr,
    "special_ndtri": _function("ndtri"),
    "tan": lambda x: sin(x) / cos(x),
    "atan": lambda x: atan2(x, 1),
    "asin": lambda x: atan2(x, sqrt((1 - x) * (1 + x))),
    "acos": lambda x: atan2(sqrt((1 - x) * (1 + x)), x),
    "sinh": _sinh,
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": lambda x: where(x < 1, math.nan, _area(x - 1 + sqrt((x - 1) * (x + 1)), x)),
    "atanh": lambda x: copysign(log1p(2 * abs(x) / (1 - abs(x))) * 0.5, x),
    "hypot": hypot,
    # Activations, and their backward passes.
    "sigmoid": sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "relu": lambda x: maximum(x, 0),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "leaky_relu_backward": lambda grad, x, slope, _is_result: where(x > 0, grad, grad * slope),
    "silu": lambda x: x * sigmoid(x),
    "silu_backward": lambda grad, x: grad * sigmoid(x) * (1 + x * (1 - sigmoid(x))),
    "gelu": lambda x, approximate="none": x * _gelu_parts(x, approximate)[0],
    "gelu_backward": _gelu_backward,
    "elu": lambda x, alpha=1, scale=1, rate=1: where(x <= 0, expm1(x * rate) * alpha, x) * scale,
    "elu_backward": _elu_backward,
    "softplus": _softplus,
    "softplus_backward": lambda grad, x, beta, threshold: where(
        x * beta > threshold, grad, grad * sigmoid(x * beta)
    ),
    "log_sigmoid_forward": lambda x: (log_sigmoid(x), x),
    "log_sigmoid_backward": lambda grad, x, _buffer: grad * sigmoid(-x),
}


def _with_casts(formula: Callable[..., Any], site: Site, *args: Any, **kwargs: Any) -> Any:
    return formula(
        *map(site.cast, args), **{name: site.cast(each) for name, each in kwargs.items()}
    )


def _compare(relation: str, site: Site, a: Array, b: Any) -> Array:
    def example(value: Any) -> Any:
        if not isinstance(value, Array):
            return value
        is_number = isinstance(value.node, Scalar)
        return 0.0 if is_number else torch.empty([1] * value.ndim, dtype=value.dtype, device="cpu")

    common = site._replace(dtype=torch.result_type(example(a), example(b)))
    return apply(relation, common.cast(a), common.cast(b))


def _round(name: str, site: Site, x: Array, decimals: int = 0) -> Array | None:
    return None if decimals else apply(name, x) if x.dtype.is_floating_point else x


for _name, _formula in _FORMULAS.items():
    RULES[_name] = functools.partial(_with_casts, _formula)
for _name in "lt", "le", "gt", "ge", "eq", "ne":
    RULES[_name] = functools.partial(_compare, _name)
for _name in "and", "or", "xor", "not":
    RULES[f"logical_{_name}"] = functools.partial(
        lambda name, site, *values: apply(name, *(each.to(torch.bool) for each in values)), _name
    )
for _name, _rounding in ("floor", "floor"), ("ceil", "ceil"), ("trunc", "trunc"), ("round", "rint"):
    RULES[_name] = functools.partial(_round, _rounding)
RULES["isnan"] = lambda site, x: x.ne(x)
RULES["isinf"] = lambda site, x: abs(
    x.to(torch.float64) if not x.dtype.is_floating_point else x
).eq(math.inf)


@rule("pow")
def _pow(site: Site, x: Any, exponent: Any) -> Array | None:
    if not isinstance(exponent, Array) and (site.dtype.is_floating_point or 0 <= exponent <= 32):
        return power(site.cast(x), exponent)
    return (
        apply("power", site.cast(x), site.cast(exponent)) if site.dtype.is_floating_point else None
    )


@rule("polygamma")
def _polygamma(site: Site, order: int, x: Array) -> Array | None:
    return apply(("digamma", "trigamma")[order], site.cast(x)) if order < 2 else None


@rule("fmod")
def _fmod(site: Site, x: Any, y: Any) -> Array:
    x, y = site.cast(x), site.cast(y)
    if site.dtype.is_floating_point:
        return apply("fmod", x, y)
    site.faults.append(y.eq(0))
    rest: Array = x - y * apply("quotient", x, y)
    return rest


@rule("remainder")
def _remainder(site: Site, x: Any, y: Any) -> Array:
    rest, y = _fmod(site, x, y), site.cast(y)
    return where(rest.ne(0) & (rest < 0).ne(y < 0), rest + y, rest)


@rule("div")
def _div(site: Site, x: Any, y: Any, rounding_mode: str | None = None) -> Array:
    a: Array = site.cast(x)
    b: Array = site.cast(y)
    if rounding_mode is None:
        return a / b
    if not site.dtype.is_floating_point:
        rest = (_fmod if rounding_mode == "trunc" else _remainder)(site, a, b)
        return apply("quotient", a - rest, b)
    if rounding_mode == "trunc":
        return apply("trunc", apply("div", a, b))
    rest = _fmod(site, a, b)
    quotient = apply("rint", apply("div", a - rest, b))
    lower = rest.ne(0) & (rest < 0).ne(b < 0)
    return where(b.eq(0), apply("div", a, b), where(lower, quotient - 1, quotient))


RULES["floor_divide"] = functools.partial(_div, rounding_mode="floor")


@rule("where")
def _where(site: Site, condition: Array, if_true: Any, if_false: Any) -> Array:
    return where(condition.to(torch.bool), site.cast(if_true), site.cast(if_false))


@rule("masked_fill")
def _masked_fill(site: Site, x: Array, mask: Array, value: Any) -> Array:
    return where(mask, site.cast(value), x)
