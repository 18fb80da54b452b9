"""Rules for convolutions in any number of dimensions, as sums of products over windows."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from tem_torch.compiler.native.arrays import Array, constant
from tem_torch.compiler.native.indices import Index
from tem_torch.compiler.native.rules.table import Site, rule
from tem_torch.compiler.native.rules.windows import (
    Window,
    folded,
    margins,
    padded,
    shifted,
    unfolded,
    windows_of,
)

# Each phase of a strided transpose has code of its own.
_MOST_PHASES = 9
# A transpose by phases also multiplies its padding, and may take this many times the products.
_MOST_WASTE = 1.6


class _Layout(NamedTuple):
    """Chains in lanes read channels one after another; lanes along a row need them to come first.

    Arrays of (batch, channel, ...) are turned to this order of axes where they are stored.
    """

    order: list[int]

    @classmethod
    def of(cls, site: Site, ndim: int) -> "_Layout":
        channels_last = bool(site.context.schedule.lanes)
        return cls([0, *range(2, ndim), 1] if channels_last else list(range(ndim)))

    def into(self, x: Array) -> Array:
        return x.permute(self.order)

    def out_of(self, x: Array) -> Array:
        return x.permute([self.order.index(axis) for axis in range(x.ndim)])

    def padded(self, x: Array, widths: Sequence[tuple[int, int]]) -> Array:
        return self.out_of(padded(self.into(x), self.order.index(2), widths))


def _by_group(x: Array, axis: int, groups: int) -> Array:
    return x.reshape((*x.shape[:axis], groups, x.shape[axis] // groups, *x.shape[axis + 1 :]))


def _correlated(layout: _Layout, x: Array, weight: Array, windows: Sequence[Window]) -> Array:
    """`weight` is (group, output, input, *taps), and the windows lie within `x`."""
    (groups, outputs, inputs), axes = weight.shape[:3], range(len(windows))
    sizes: dict[Any, int] = {
        "batch": x.shape[0],
        "group": groups,
        "output": outputs,
        "input": inputs,
    }
    sizes |= {("position", a): w.positions for a, w in enumerate(windows)}
    sizes |= {("tap", a): w.taps for a, w in enumerate(windows)}
    positions, taps = ([(name, axis) for axis in axes] for name in ("position", "tap"))
    names = ["batch", "group", "output", *positions, "input", *taps]
    if layout.order[1] != 1:
        names = ["batch", *positions, "group", "output", *taps, "input"]
    domain = [sizes[name] for name in names]

    def in_x(*index: Index) -> list[Index]:
        at: dict[Any, Index] = dict(zip(names, index, strict=True))
        places = (w.at(at["position", a], at["tap", a]) for a, w in enumerate(windows))
        return [at["batch"], at["group"] * inputs + at["input"], *places]

    def in_weight(*index: Index) -> list[Index]:
        return [index[names.index(name)] for name in ("group", "output", "input", *taps)]

    terms = x.view(domain, in_x) * weight.view(domain, in_weight)
    total = terms.sum(*range(-1 - len(windows), 0))
    shape = [x.shape[0], groups * outputs, *(w.positions for w in windows)]
    return layout.out_of(total.reshape([shape[axis] for axis in layout.order]))


def _forward(layout: _Layout, x: Array, weight: Array, windows: Sequence[Window]) -> Array:
    widths = margins(x.shape[2:], windows)
    return _correlated(layout, layout.padded(x, widths), weight, shifted(windows, widths))


class _Phase(NamedTuple):
    """The positions from `offset` on, a stride apart. The same `taps` reach each of them."""

    offset: int
    taps: range
    window: Window


def _phases(window: Window, size: int) -> list[_Phase]:
    stride, dilation, phases = window.stride, window.dilation, []
    common = math.gcd(stride, dilation)
    for offset in range(min(stride, size)):
        reach = offset - window.first
        if taps := [t for t in range(window.taps) if (reach - t * dilation) % stride == 0]:
            first, count = (reach - taps[-1] * dilation) // stride, len(range(offset, size, stride))
            back = Window(count, len(taps), first, 1, dilation // common)
            phases.append(_Phase(offset, range(taps[-1], -1, -stride // common), back))
    return phases


def _transposed(
    layout: _Layout, y: Array, weight: Array, windows: Sequence[Window], shape: Sequence[int]
) -> Array:
    """The transpose of `_forward`, for an `x` of `shape`."""
    weight = weight.transpose(1, 2)
    every = list(itertools.product(*map(_phases, windows, shape[2:])))
    strides = math.prod(window.stride for window in windows)
    waste = math.prod(shape[2:]) / math.prod(y.shape[2:]) / strides
    if not 0 < len(every) <= _MOST_PHASES or waste > _MOST_WASTE:
        return _by_columns(layout, y, weight, windows, shape)
    widths = margins(y.shape[2:], *([phase.window for phase in each] for each in every))
    y = layout.padded(y, widths)
    x = layout.into(constant(None if len(every) == strides else 0, y.dtype).expand(shape))
    for phases in every:
        own = weight
        for axis, (_, taps, _) in enumerate(phases, 3):
            own = own.along(axis, len(taps), lambda i, taps=taps: i * taps.step + taps.start)  # type: ignore[misc]
        part = _correlated(layout, y, own, shifted([phase.window for phase in phases], widths))
        moves = [
            (1, 0),
            (1, 0),
            *((w.stride, p.offset) for w, p in zip(windows, phases, strict=True)),
        ]
        x = _put_strided(x, layout.into(part), [moves[axis] for axis in layout.order])
    return layout.out_of(x)


def _put_strided(x: Array, part: Array, moves: Sequence[tuple[int, int]]) -> Array:
    return x.put(part, lambda *index: [i * a + b for i, (a, b) in zip(index, moves, strict=True)])


def _by_columns(
    layout: _Layout, y: Array, weight: Array, windows: Sequence[Window], shape: Sequence[int]
) -> Array:
    """Each position's share of all its taps, added up where they fall."""
    (groups, outputs, inputs), taps, count = weight.shape[:3], weight.shape[3:], len(windows)
    columns = weight.permute([0, 1, *range(3, 3 + count), 2])
    columns = columns.reshape((groups, outputs * math.prod(taps), inputs, *[1] * count))
    shares = _correlated(layout, y, columns, [Window(w.positions, 1, 0) for w in windows])
    shares = shares.reshape((*shape[:2], *taps, *y.shape[2:]))
    return folded(
        shares.permute([0, 1, *range(2 + count, 2 + 2 * count), *range(2, 2 + count)]),
        windows,
        shape,
    )


def _weight_gradient(x: Array, y: Array, windows: Sequence[Window], groups: int) -> Array:
    """For the gradient `y` of `_forward`'s result."""
    count = len(windows)
    columns = _by_group(unfolded(x, windows), 1, groups).unsqueeze(2)
    slopes = _by_group(y, 1, groups).unsqueeze(3)
    return (columns * slopes.reshape(slopes.shape + (1,) * count)).sum(0, *range(4, 4 + count))


@rule("convolution")
def _convolution(
    site: Site,
    x: Array,
    weight: Array,
    bias: Array | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    _output_padding: Any,
    groups: int,
) -> Array:
    layout, grouped = _Layout.of(site, x.ndim), _by_group(weight, 0, groups)
    positions = (x.shape if transposed else site.shape)[2:]
    windows = windows_of(positions, weight.shape[2:], padding, stride, dilation)
    if transposed:
        y = _transposed(layout, x, grouped, windows, site.shape)
    else:
        y = _forward(layout, x, grouped, windows)
    return y if bias is None else y + bias.reshape((*bias.shape, *[1] * len(windows)))


@rule("convolution_backward")
def _convolution_backward(
    site: Site,
    grad: Array,
    x: Array,
    weight: Array,
    _bias_sizes: Any,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    _output_padding: Any,
    groups: int,
    _mask: Any,
) -> list[Any]:
    layout, grouped = _Layout.of(site, x.ndim), _by_group(weight, 0, groups)
    large, small = (grad, x) if transposed else (x, grad)
    windows = windows_of(small.shape[2:], weight.shape[2:], padding, stride, dilation)

    def of_x() -> Array:
        if transposed:
            return _forward(layout, grad, grouped, windows)
        return _transposed(layout, grad, grouped, windows, x.shape)

    return site.wanted(
        of_x,
        lambda: _weight_gradient(large, small, windows, groups),
        lambda: grad.sum(0, *range(2, x.ndim)),
    )
