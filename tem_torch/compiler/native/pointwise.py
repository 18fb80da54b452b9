"""The pointwise functions of a `Map`, on the values of the code being written."""

import math
import operator
from collections.abc import Callable
from functools import partial

import torch

from tem_torch.compiler.jit import elementary, special
from tem_torch.compiler.jit.values import Value, intrinsic, select


def _extreme(beats: Callable[[Value, Value], Value], a: Value, b: Value) -> Value:
    """NaN wins, as in torch."""
    wins = beats(a, b)
    return select(wins | a.ne(a) if a.dtype.is_floating_point else wins, a, b)


def _truncated_quotient(a: Value, b: Value) -> Value:
    """Of integers. Dividing by 0 would end the process, so the rules report it as a fault."""
    size = abs(a).binary("floordiv", select(b.eq(0), 1, abs(b)))
    return select((a < 0) ^ (b < 0), -size, size)


def _log_add_exp(a: Value, b: Value) -> Value:
    gap = select(a.eq(b), 0, -abs(a - b))  # Equal infinities have no gap.
    return _extreme(operator.gt, a, b) + elementary.log1p(elementary.exp(gap))


# Each function, and about how many instructions it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Value], int]] = {
    "add": (lambda a, b: a | b if a.dtype == torch.bool else a + b, 1),
    "not": (operator.invert, 1),
    "and": (operator.and_, 1),
    "or": (operator.or_, 1),
    "eq": (Value.eq, 1),
    "ne": (Value.ne, 1),
    **{
        name: (getattr(operator, name), 1)
        for name in ("sub", "mul", "neg", "abs", "xor", "lt", "le", "gt", "ge")
    },
    **{name: (partial(intrinsic, name), 1) for name in ("floor", "ceil", "trunc", "rint")},
    "where": (lambda a, b, condition: select(condition, a, b), 1),
    "max": (partial(_extreme, operator.gt), 3),
    "min": (partial(_extreme, operator.lt), 3),
    "div": (operator.truediv, 10),
    "quotient": (_truncated_quotient, 100),
    "logaddexp": (_log_add_exp, 70),
    "copysign": (elementary.copysign, 1),
    "sqrt": (elementary.sqrt, 12),
    "exp": (elementary.exp, 24),
    "expm1": (elementary.expm1, 26),
    "log": (elementary.log, 35),
    "log1p": (elementary.log1p, 50),
    "sin": (elementary.sin, 24),
    "cos": (elementary.cos, 24),
    "tanh": (elementary.tanh, 40),
    "atan2": (elementary.atan2, 40),
    "power": (elementary.power, 75),
    "fmod": (elementary.fmod, 400),
    "erf": (special.erf, 80),
    "erfc": (special.erfc, 65),
    "erfcx": (special.erfcx, 65),
    "erfinv": (special.erfinv, 1500),
    "ndtri": (special.ndtri, 1500),
    "lgamma": (special.lgamma, 300),
    "digamma": (special.digamma, 250),
    "trigamma": (special.trigamma, 350),
}


def cost_of(name: str) -> int:
    return FUNCTIONS[name][1] if name in FUNCTIONS else 1


def identity_of(name: str, dtype: torch.dtype) -> float:
    """Where a reduction starts."""
    if name in ("add", "or", "mul", "and"):
        return int(name in ("mul", "and"))
    if dtype == torch.bool:
        return name == "min"
    if dtype.is_floating_point:
        return math.inf if name == "min" else -math.inf
    return torch.iinfo(dtype).max if name == "min" else torch.iinfo(dtype).min
