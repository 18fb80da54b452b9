"""Rules that make, copy, join and index arrays."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from tem_torch.compiler.native.arrays import (
    Array,
    broadcast_shape,
    concatenate,
    constant,
    position,
    replaced,
    source_of,
    where,
)
from tem_torch.compiler.native.indices import Index, divided
from tem_torch.compiler.native.nodes import Position
from tem_torch.compiler.native.rules.table import RULES, Site, rule


def _filled(value: float | None, site: Site, *args: Any, **_options: Any) -> Any:
    return site.cast(args[-1] if value is None else value)


for _names, _value in (
    (("zeros_like", "new_zeros", "zero", "empty_like", "new_empty", "new_empty_strided"), 0),
    (("ones_like", "new_ones"), 1),
    (("full", "full_like", "new_full", "fill"), None),
):
    RULES.update(dict.fromkeys(_names, functools.partial(_filled, _value)))
RULES["arange"] = lambda site, _end: position(site.shape, 0)
RULES["clone"] = RULES["_to_copy"] = RULES["lift_fresh_copy"] = lambda site, x, **_options: x
RULES["copy"] = lambda site, _old, new, *_blocking: site.cast(new).expand(site.shape)


def _zeros(site: Site) -> Array:
    return constant(0, site.dtype).expand(site.shape)


@rule("cat")
def _cat(site: Site, parts: Sequence[Array], dim: int = 0) -> Array:
    return concatenate([site.cast(part) for part in parts if 0 not in part.shape], dim)


@rule("stack")
def _stack(site: Site, parts: Sequence[Array], dim: int = 0) -> Array:
    return _cat(site, [part.unsqueeze(dim) for part in parts], dim)


@rule("select_backward")
def _select_backward(site: Site, grad: Array, _sizes: Any, dim: int, index: int) -> Array:
    return _zeros(site).put_along(dim, grad.unsqueeze(dim), index % site.shape[dim])


@rule("slice_backward")
def _slice_backward(site: Site, grad: Array, _sizes: Any, dim: int, *bounds: int) -> Array:
    start, _, step = slice(*bounds).indices(site.shape[dim])
    return _zeros(site).put_along(dim, grad, start, step)


def _on_diagonal(site: Site, values: Array, offset: int, first: int, second: int) -> Array:
    first, second = first % len(site.shape), second % len(site.shape)

    def places(*index: Index) -> list[Index]:
        along = {first: index[-1] + max(0, -offset), second: index[-1] + max(0, offset)}
        rest = iter(index)
        return [along[axis] if axis in along else next(rest) for axis in range(len(site.shape))]

    return _zeros(site).put(values, places)


RULES["diagonal_backward"] = lambda site, grad, _sizes, *where: _on_diagonal(site, grad, *where)
RULES["diag_embed"] = lambda site, x, offset=0, dim1=-2, dim2=-1: _on_diagonal(
    site, x, offset, dim1, dim2
)


@rule("constant_pad_nd")
def _pad(site: Site, x: Array, widths: Sequence[int], value: float = 0) -> Array:
    starts = [0] * x.ndim
    for axis, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        x = x.narrow(
            -axis, max(0, -before), max(0, x.shape[-axis] + min(0, before) + min(0, after))
        )
        starts[-axis] = max(0, before)
    padding = constant(value, site.dtype).expand(site.shape)
    return padding.put(
        x, lambda *index: [i + start for i, start in zip(index, starts, strict=True)]
    )


def _borders(widths: Sequence[int]) -> Iterator[tuple[int, int, int]]:
    """Each padded axis, with its two widths."""
    return zip(itertools.count(-1, -1), widths[::2], widths[1::2])


def _ramp(x: Array, axis: int, size: int, first: int, step: int) -> Array:
    return x.along(axis, size, lambda i: i * step + first)


def _pad_from_edges(mirrors: bool, site: Site, x: Array, widths: Sequence[int]) -> Array | None:
    if min(widths) < 0:
        return None
    for axis, before, after in _borders(widths):
        last, step = x.shape[axis] - 1, -int(mirrors)
        low = _ramp(x, axis, before, -before * step, step)
        high = _ramp(x, axis, after, last + step, step)
        x = concatenate([low, x, high], axis)
    return x


def _fold_into_edges(
    mirrors: bool, site: Site, grad: Array, _x: Array, widths: Sequence[int]
) -> Array | None:
    if min(widths) < 0:
        return None
    for axis, before, after in _borders(widths):
        size = site.shape[axis]
        folded = grad.narrow(axis, before, size)
        step = -int(mirrors)
        for start, width, first in (
            (0, before, -before * step),
            (before + size, after, size - 1 + step),
        ):
            folded = folded.put_along(axis, grad.narrow(axis, start, width), first, step, True)
        grad = folded
    return grad


for _name, _dimensions in itertools.product(("reflection", "replication"), (1, 2, 3)):
    _mirrors, _name = _name == "reflection", f"{_name}_pad{_dimensions}d"
    RULES[_name] = functools.partial(_pad_from_edges, _mirrors)
    RULES[f"{_name}_backward"] = functools.partial(_fold_into_edges, _mirrors)


def _wrapped(x: Array, axis: int, size: int, shift: int) -> Array:
    period = x.shape[axis]
    return x.along(axis, size, lambda i: divided(i + shift % period, period)[1])


@rule("roll")
def _roll(site: Site, x: Array, shifts: Sequence[int], dims: Sequence[int] = ()) -> Array:
    x, dims = (x, dims) if dims else (x.reshape([math.prod(x.shape)]), [0])
    for shift, dim in zip(shifts, dims, strict=True):
        x = _wrapped(x, dim, x.shape[dim], -shift)
    return x


@rule("repeat")
def _repeat(site: Site, x: Array, _repeats: Any) -> Array:
    x = x.reshape((1,) * (len(site.shape) - x.ndim) + x.shape)
    for axis, size in enumerate(site.shape):
        x = _wrapped(x, axis, size, 0)
    return x


@rule("flip")
def _flip(site: Site, x: Array, dims: Sequence[int]) -> Array:
    return x.flip(*dims) if x.ndim else x


def _checked(site: Site, index: Array, size: int, wraps: bool = False) -> Array:
    if local := site.context.within_chains(index, size):
        return local
    index = index.to(torch.int64)
    if isinstance(source_of(index.node), Position):  # The recorded call has shown that it fits.
        return index
    index = where(index < 0, index + size, index) if wraps else index
    site.faults.append((index < 0) | (index >= size))
    return index


def _advanced(
    site: Site, x: Array, indices: Sequence[Array | None]
) -> tuple[list[int], Callable[..., list[Any]]]:
    """The shape of `x[indices]`, and the places in `x` of its elements, by NumPy's rules."""
    given = {axis: each for axis, each in enumerate(indices) if each is not None}
    common, kept = (
        broadcast_shape(e.shape for e in given.values()),
        [a for a in range(x.ndim) if a not in given],
    )
    at = min(given) if max(given) - min(given) < len(given) else 0
    shape = [
        *(x.shape[axis] for axis in kept[:at]),
        *common,
        *(x.shape[axis] for axis in kept[at:]),
    ]
    lookups = {
        axis: _checked(site, each, x.shape[axis], wraps=True).reshape(
            each.shape + (1,) * (len(kept) - at)
        )
        for axis, each in given.items()
    }

    def places(*index: Index) -> list[Any]:
        rest = iter(index[:at] + index[at + len(common) :])
        return [lookups[axis] if axis in lookups else next(rest) for axis in range(x.ndim)]

    return shape, places


@rule("index", "_unsafe_index")
def _index(site: Site, x: Array, indices: Sequence[Array | None]) -> Array:
    return x.take(*_advanced(site, x, indices))


@rule("index_put", "_index_put_impl", "_unsafe_index_put")
def _index_put(
    site: Site,
    x: Array,
    indices: Sequence[Any],
    values: Array,
    accumulate: bool = False,
    *_unsafe: bool,
) -> Array | None:
    values, (mask, *others) = site.cast(values), [each for each in indices if each is not None]
    if any(each.dtype == torch.bool for each in (mask, *others)):
        if others or math.prod(values.shape) != 1:
            return None
        mask = mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim - indices.index(mask)))
        return where(mask, values.reshape(()) + x if accumulate else values.reshape(()), x)
    shape, places = _advanced(site, x, indices)
    values = values.reshape(values.shape[max(0, values.ndim - len(shape)) :])
    return x.put(values.expand(shape), places, accumulate)


def _selecting(site: Site, x: Array, dim: int, index: Array) -> Callable[..., list[Any]]:
    """For a vector of indices along `dim`."""
    trailing = (1,) * (x.ndim - 1 - dim % x.ndim)
    return _along(site, x, dim, index.reshape((math.prod(index.shape), *trailing)))


def _along(site: Site, x: Array, dim: int, index: Array) -> Callable[..., list[Any]]:
    lookup = _checked(site, index, x.shape[dim])
    return lambda *i: replaced(i, dim, lookup)


def _with_an_axis(*arrays: Array) -> list[Array]:
    return [each if each.ndim else each.unsqueeze(0) for each in arrays]


@rule("index_select")
def _index_select(site: Site, x: Array, dim: int, index: Array) -> Array:
    (x,) = _with_an_axis(x)
    return x.take(site.shape or [1], _selecting(site, x, dim, index))


@rule("index_add")
def _index_add(
    site: Site, x: Array, dim: int, index: Array, values: Array, alpha: Any = 1
) -> Array:
    x, values = _with_an_axis(x, values)
    return x.put(values * alpha, _selecting(site, x, dim, index), accumulate=True)


@rule("embedding")
def _embedding(site: Site, weight: Array, index: Array, *_options: Any) -> Array:
    rows = _checked(site, index, weight.shape[0]).unsqueeze(-1)
    return weight.take(site.shape, lambda *i: [rows, i[-1]])


@rule("gather")
def _gather(site: Site, x: Array, dim: int, index: Array, **_options: Any) -> Array:
    x, index = _with_an_axis(x, index)
    return x.take(index.shape, _along(site, x, dim, index))


def _scatter(
    accumulate: bool, site: Site, x: Array, dim: int, index: Array, values: Any, reduce: Any = None
) -> Array | None:
    if reduce not in (None, "add") or 0 in index.shape:
        return None if reduce else x
    x, index = _with_an_axis(x, index)
    values = site.cast(values)
    values = values.view(index.shape, lambda *i: i) if values.ndim else values.expand(index.shape)
    return x.put(values, _along(site, x, dim, index), accumulate or reduce == "add")


RULES["scatter"] = functools.partial(_scatter, False)
RULES["scatter_add"] = functools.partial(_scatter, True)
