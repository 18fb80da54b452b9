"""Rules for sums, extremes, norms, and the layers and losses that are made of them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch

from tem_torch.compiler.native.arrays import Array, constant, position, where
from tem_torch.compiler.native.rules.pointwise import (
    exp,
    log,
    log_sigmoid,
    maximum,
    minimum,
    power,
    sqrt,
)
from tem_torch.compiler.native.rules.table import RULES, Site, rule

Dims = int | Sequence[int] | None

# Sorting compares every pair, which keeps the lanes together, and is too slow for more than this.
_LONGEST_SORTED = 128
_LONGEST_PLAIN_SCAN = 16


def _axes(x: Array, dim: Dims) -> Sequence[int]:
    return [dim] if isinstance(dim, int) else dim or range(x.ndim)


def _count(x: Array, axes: Sequence[int]) -> int:
    return math.prod(x.shape[axis] for axis in axes) if x.ndim else 1


def _plain(name: str, site: Site, x: Array, dim: Dims = None, *_keep: bool, **_options: Any) -> Any:
    if name in ("and", "or"):
        return x.to(torch.bool).reduce(name, () if dim == () else _axes(x, dim))
    return site.cast(x).reduce(name, _axes(x, dim))


def _running(name: str, site: Site, x: Array, dim: int, **_options: Any) -> Any:
    """A long one runs in double precision, as torch's does."""
    is_long = site.dtype.is_floating_point and x.ndim and x.shape[dim] > _LONGEST_PLAIN_SCAN
    return site.cast(x).to(torch.float64 if is_long else site.dtype).scan(name, dim)


def _first_place(x: Array, extreme: Array, dim: int) -> Array:
    if not x.ndim:
        return x.ne(x).to(torch.int64) * 0
    found = x.eq(extreme) | x.ne(x)
    return where(found, position(x.shape, dim), x.shape[dim]).reduce("min", [dim])


def _extreme(name: str, site: Site, x: Array, dim: Any = None, *_keep: bool) -> Any:
    if isinstance(dim, Array):
        return (maximum if name == "max" else minimum)(site.cast(x), site.cast(dim))
    value = x.reduce(name, _axes(x, dim))
    return value if dim is None else (value, _first_place(x, value, dim))


def _extreme_place(name: str, site: Site, x: Array, dim: int | None = None, *_keep: bool) -> Array:
    x, dim = (x.reshape([math.prod(x.shape)]), 0) if dim is None else (x, dim)
    return _first_place(x, x.reduce(name, [dim]), dim)


_PLAIN = {"sum": "add", "prod": "mul", "amax": "max", "amin": "min", "any": "or", "all": "and"}
_RUNNING = {"cumsum": "add", "cumprod": "mul", "logcumsumexp": "logaddexp"}
RULES.update({key: functools.partial(_plain, name) for key, name in _PLAIN.items()})
RULES.update({key: functools.partial(_running, name) for key, name in _RUNNING.items()})
for _name in "max", "min":
    RULES[_name] = functools.partial(_extreme, _name)
    RULES[f"arg{_name}"] = functools.partial(_extreme_place, _name)


@rule("sort")
def _sort(site: Site, x: Array, dim: int = -1, descending: bool = False, **_stable: Any) -> Any:
    """Each element's rank is the number that come before it, with NaN as the largest."""
    if not x.ndim or x.shape[dim] > _LONGEST_SORTED:
        return None
    line = x.transpose(dim, -1)
    own, other = line.unsqueeze(-1), line.unsqueeze(-2)
    low, high = (own, other) if descending else (other, own)
    tied = own.eq(other) | (own.ne(own) & other.ne(other))
    earlier = position([line.shape[-1]] * 2, 1) < position([line.shape[-1]] * 2, 0)
    before = (low < high) | (high.ne(high) & low.eq(low)) | (tied & earlier)
    rank = before.to(torch.int64).sum(-1).reshape(line.shape)
    return [
        constant(None, each.dtype)
        .expand(line.shape)
        .put(each, lambda *i: [*i[:-1], rank])
        .transpose(dim, -1)
        for each in (line, position(line.shape, -1))
    ]


@rule("topk")
def _topk(site: Site, x: Array, k: int, dim: int = -1, largest: bool = True, *_sorted: bool) -> Any:
    ordered = _sort(site, x, dim, largest)
    return ordered and [each.narrow(dim, 0, k) for each in ordered]


def mean(x: Array, axes: Sequence[int]) -> Array:
    return x.sum(*axes) / _count(x, axes)


@rule("mean")
def _mean(site: Site, x: Array, dim: Dims = None, *_keep: bool, **_options: Any) -> Array:
    return mean(site.cast(x), _axes(x, dim))


@rule("var")
def _var(site: Site, x: Array, dim: Dims = None, *, correction: Any = None, **_keep: bool) -> Array:
    axes, offsets = _axes(x, dim), x - mean(x, _axes(x, dim))
    freedom = max(0, _count(x, axes) - (1 if correction is None else correction))
    return (offsets * offsets).sum(*axes) / freedom


RULES["std"] = lambda *args, **options: sqrt(_var(*args, **options))


def norm(x: Array, order: float, axes: Sequence[int]) -> Array:
    if math.isinf(order):
        return abs(x).reduce("max" if order > 0 else "min", axes)
    if order == 0:
        return x.ne(0).to(x.dtype).sum(*axes)
    return power(power(x if order == 2 else abs(x), order).sum(*axes), 1 / order)


@rule("linalg_vector_norm")
def _norm(
    site: Site, x: Array, order: float = 2, dim: Dims = None, *_keep: bool, **_dtype: Any
) -> Any:
    return None if 0 in x.shape else norm(site.cast(x), order, _axes(x, dim))


@rule("logsumexp")
def _logsumexp(site: Site, x: Array, dim: Dims, *_keep: bool) -> Array:
    x, axes = site.cast(x), _axes(x, dim)
    if 0 in x.shape:
        return log(x.sum(*axes))
    top = x.reduce("max", axes)
    top = where(abs(top).eq(math.inf), 0, top)
    return log(exp(x - top).sum(*axes)) + top


@rule("_softmax")
def _softmax(site: Site, x: Array, dim: int, _widen: bool) -> Array:
    weights = exp(x - x.reduce("max", [dim]))
    return weights / weights.sum(dim)


@rule("_log_softmax")
def _log_softmax(site: Site, x: Array, dim: int, _widen: bool) -> Array:
    shifted = x - x.reduce("max", [dim])
    return shifted - log(exp(shifted).sum(dim))


RULES["_softmax_backward_data"] = lambda site, grad, y, dim, _dtype: (
    y * (grad - (grad * y).sum(dim))
)
RULES["_log_softmax_backward_data"] = lambda site, grad, y, dim, _dtype: (
    grad - exp(y) * grad.sum(dim)
)


def _reduced(loss: Array, reduction: int) -> Array:
    """Torch numbers its reductions: none, mean, sum."""
    return loss if reduction == 0 else (mean if reduction == 1 else _total)(loss, range(loss.ndim))


def _total(x: Array, axes: Sequence[int]) -> Array:
    return x.sum(*axes)


@rule("binary_cross_entropy_with_logits")
def _logistic_loss(
    site: Site,
    x: Array,
    target: Array,
    weight: Any = None,
    positive: Any = None,
    reduction: int = 1,
) -> Array:
    target = site.cast(target)
    emphasis = 1 if positive is None else (positive - 1) * target + 1
    return _reduced(((1 - target) * x - log_sigmoid(x) * emphasis) * (weight or 1), reduction)


@rule("mse_loss")
def _squared_loss(site: Site, x: Array, target: Array, reduction: int = 1) -> Array:
    return _reduced(power(site.cast(x) - site.cast(target), 2), reduction)


@rule("mse_loss_backward")
def _squared_loss_backward(site: Site, grad: Array, x: Array, target: Array, reduction: int) -> Any:
    scale = 2 / math.prod(site.shape) if reduction == 1 else 2
    return (site.cast(x) - site.cast(target)) * (site.cast(grad) * scale)
