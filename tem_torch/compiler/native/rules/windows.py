"""Sliding windows over the last axes of a batch of images, which convolutions and pools share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tem_torch.compiler.native.arrays import Array, constant, replaced
from tem_torch.compiler.native.indices import Index

# From this many elements in an image, a pass over all of it costs more than its borders' own loops.
_LARGE_IMAGE = 2**13


class Window(NamedTuple):
    """Along one axis, tap `t` of position `p` lies at `first + p·stride + t·dilation`."""

    positions: int
    taps: int
    first: int
    stride: int = 1
    dilation: int = 1

    def at(self, position: Index, tap: Index) -> Index:
        return position * self.stride + tap * self.dilation + self.first

    @property
    def last(self) -> int:
        return self.first + (self.positions - 1) * self.stride + (self.taps - 1) * self.dilation


def windows_of(positions: Sequence[int], *settings: Sequence[int] | int) -> list[Window]:
    """From torch's kernel, padding, stride and dilation, where one number may serve all axes."""
    listed = [[each] if isinstance(each, int) else list(each) for each in settings]
    rows = zip(positions, *(each * (len(positions) // len(each)) for each in listed), strict=True)
    return [Window(count, taps, -padding, *rest) for count, taps, padding, *rest in rows]


def margins(sizes: Sequence[int], *windows: Sequence[Window]) -> list[tuple[int, int]]:
    """How far any of these windows reach before and after each axis."""
    return [
        (max(0, *(-w.first for w in own)), max(0, *(w.last + 1 - size for w in own)))
        for size, *own in zip(sizes, *windows, strict=True)
    ]


def shifted(windows: Sequence[Window], widths: Sequence[tuple[int, int]]) -> list[Window]:
    """For an array that has been padded."""
    return [
        w._replace(first=w.first + before) for w, (before, _) in zip(windows, widths, strict=True)
    ]


def padded(x: Array, axis: int, widths: Sequence[tuple[int, int]], value: float = 0) -> Array:
    """On the axes from `axis` on."""
    every = [(0, 0)] * axis + list(widths) + [(0, 0)] * (x.ndim - axis - len(widths))
    shape = [size + sum(pair) for size, pair in zip(x.shape, every, strict=True)]
    fill, by_borders = constant(value, x.dtype), math.prod(shape[1:]) >= _LARGE_IMAGE
    out = (constant(None, x.dtype) if by_borders else fill).expand(shape)
    for own, (before, after) in enumerate(every if by_borders else ()):
        for start, width in (0, before), (shape[own] - after, after):
            out = out.put_along(own, fill.expand(replaced(shape, own, width)), start)
    return out.put(x, lambda *index: [i + pair[0] for i, pair in zip(index, every, strict=True)])


def _places(windows: Sequence[Window], index: Sequence[Index]) -> list[Index]:
    count = len(windows)
    pairs = zip(windows, index[-2 * count : -count], index[-count:], strict=True)
    return [*index[: -2 * count], *(window.at(position, tap) for window, position, tap in pairs)]


def unfolded(x: Array, windows: Sequence[Window], value: float = 0) -> Array:
    """With axes for the positions, and then for the taps, in place of the last ones."""
    leading, widths = x.ndim - len(windows), margins(x.shape[-len(windows) :], windows)
    shape = (*x.shape[:leading], *(w.positions for w in windows), *(w.taps for w in windows))
    inner = shifted(windows, widths)
    return padded(x, leading, widths, value).view(shape, lambda *index: _places(inner, index))


def folded(taps: Array, windows: Sequence[Window], shape: Sequence[int]) -> Array:
    """The transpose of `unfolded`: each element of `shape` is the sum of the taps on it."""
    leading, widths = len(shape) - len(windows), margins(shape[-len(windows) :], windows)
    sizes = [size + sum(pair) for size, pair in zip(shape[leading:], widths, strict=True)]
    inner, total = (
        shifted(windows, widths),
        constant(0, taps.dtype).expand((*shape[:leading], *sizes)),
    )
    total = total.put(taps, lambda *index: _places(inner, index), accumulate=True)
    for axis, (before, _) in enumerate(widths, leading):
        total = total.narrow(axis, before, shape[axis])
    return total
