"""Rules for the largest and the mean element of each window."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch

from tem_torch.compiler.native.arrays import Array, position, where
from tem_torch.compiler.native.indices import row_major
from tem_torch.compiler.native.rules.table import RULES, Site
from tem_torch.compiler.native.rules.windows import Window, folded, unfolded, windows_of


def _windows(
    count: int,
    pooled: Sequence[int],
    kernel: Any,
    stride: Any = (),
    padding: Any = 0,
    dilation: Any = 1,
) -> list[Window]:
    return windows_of(pooled[-count:], kernel, padding, stride or kernel, dilation)


def _with_taps(y: Array, windows: Sequence[Window]) -> Array:
    taps = tuple(window.taps for window in windows)
    return y.reshape(y.shape + (1,) * len(taps)).expand(y.shape + taps)


def _tap_numbers(windows: Sequence[Window], sizes: Sequence[int]) -> Array:
    """Where each tap lies in its flattened image, or the image's size for one in the padding."""
    shape = [*(w.positions for w in windows), *(w.taps for w in windows)]
    count, number, inside = len(windows), 0, None
    for axis, (window, size, step) in enumerate(zip(windows, sizes, row_major(sizes), strict=True)):
        at: Any = window.at(position(shape, axis), position(shape, count + axis))  # type: ignore[arg-type]
        number, fits = at * step + number, (at >= 0) & (at < size)
        inside = fits if inside is None else inside & fits
    assert inside is not None
    return where(inside, number, math.prod(sizes)).to(torch.int32)


def _largest(x: Array, windows: Sequence[Window]) -> list[Array]:
    """As in torch, the first of equal elements wins, and the last NaN."""
    axes, sizes = range(-len(windows), 0), x.shape[-len(windows) :]
    taps, numbers = unfolded(x, windows, -math.inf), _tap_numbers(windows, sizes)
    top = taps.reduce("max", axes)
    rank = where(taps.ne(taps), ~numbers, where(taps.eq(top), numbers, math.prod(sizes)))
    first = rank.reduce("min", axes)
    return [top, where(first < 0, ~first, first)]


def _to_largest(site: Site, grad: Array, indices: Array, windows: Sequence[Window]) -> Array:
    numbers = _tap_numbers(windows, site.shape[-len(windows) :])
    chosen = _with_taps(indices.to(torch.int32), windows).eq(numbers)
    return folded(where(chosen, _with_taps(grad, windows), 0), windows, site.shape)


def _max_pool(count: int, site: Site, x: Array, *settings: Any) -> list[Array]:
    return _largest(x, _windows(count, site.shape, *settings[:4]))


def _max_pool_backward(count: int, site: Site, grad: Array, _x: Array, *settings: Any) -> Array:
    return _to_largest(site, grad, settings[-1], _windows(count, grad.shape, *settings[:4]))


def _adaptive_windows(
    count: int, shape: Sequence[int], pooled: Sequence[int]
) -> list[Window] | None:
    """If they are all of one size."""
    pairs = list(zip(shape[-count:], pooled[-count:], strict=True))
    even = not any(size % positions for size, positions in pairs)
    return (
        _windows(count, pooled, [size // positions for size, positions in pairs]) if even else None
    )


def _adaptive_max_pool(count: int, site: Site, x: Array, _size: Any) -> list[Array] | None:
    windows = _adaptive_windows(count, x.shape, site.shape)
    return _largest(x, windows) if windows else None


def _adaptive_max_pool_backward(
    count: int, site: Site, grad: Array, x: Array, indices: Array
) -> Array | None:
    windows = _adaptive_windows(count, x.shape, grad.shape)
    return _to_largest(site, grad, indices, windows) if windows else None


def _divisors(
    site: Site,
    sizes: Sequence[int],
    windows: Sequence[Window],
    _ceil_mode: bool = False,
    count_padding: bool = True,
    given: int | None = None,
) -> Array | int:
    """How many elements each window's mean is over."""
    counts = torch.ones((), dtype=site.dtype, device="cpu")
    for window, size in zip(windows, sizes, strict=True):
        starts = window.first + window.stride * torch.arange(window.positions, device="cpu")
        low, high = (window.first, size - window.first) if count_padding else (0, size)
        counts = counts[..., None] * (
            (starts + window.taps).clamp_max(high) - starts.clamp_min(low)
        )
    return given or site.context.tensor(counts.max() if counts.min() == counts.max() else counts)


def _mean_pool(count: int, site: Site, x: Array, *settings: Any) -> Array:
    windows = _windows(count, site.shape, *settings[:3])
    total = unfolded(x, windows).sum(*range(-count, 0)).reshape(site.shape)
    return total / _divisors(site, x.shape[-count:], windows, *settings[3:])


def _mean_pool_backward(count: int, site: Site, grad: Array, x: Array, *settings: Any) -> Array:
    windows = _windows(count, grad.shape, *settings[:3])
    shares = grad / _divisors(site, x.shape[-count:], windows, *settings[3:])
    return folded(_with_taps(shares, windows), windows, site.shape)


for _count in 2, 3:
    for _name, _forward, _backward in (
        (f"max_pool{_count}d_with_indices", _max_pool, _max_pool_backward),
        (f"adaptive_max_pool{_count}d", _adaptive_max_pool, _adaptive_max_pool_backward),
        (f"avg_pool{_count}d", _mean_pool, _mean_pool_backward),
    ):
        RULES[_name] = functools.partial(_forward, _count)
        RULES[f"{_name}_backward"] = functools.partial(_backward, _count)
