"""The contents of a recorded graph's storages, as its instructions read and write them."""

import math
from collections.abc import Callable
from typing import Any

import torch

from tem_torch.compiler.capture.graph import Input, NotCompilable, Number, Strided, Variable
from tem_torch.compiler.native.arrays import Array, constant
from tem_torch.compiler.native.complex_arrays import Complex
from tem_torch.compiler.native.indices import Index, flattened, unflattened
from tem_torch.compiler.native.nodes import Load

Contents = Array | Complex


class Memory:
    """Each storage has an array, and the strides that it is laid out with.

    `leaf` gives the value of an input or a number. `latest` is the newest node that was stored.
    """

    def __init__(self, leaf: Callable[[Any], Any]) -> None:
        self._leaf, self._contents = leaf, dict[int, tuple[Contents, Strided]]()
        self.latest: int | None = None

    def holds(self, variable: Variable) -> bool:
        return variable.storage in self._contents

    def define(self, variable: Variable, value: Contents) -> None:
        self._set(variable.storage, _as_stored(value, variable.view), variable.view)

    def read(self, operand: Variable | Input | Number) -> Any:
        if isinstance(operand, Number):
            return self._leaf(operand)
        view = operand.view
        if isinstance(operand, Input):
            return _as_stored(self._leaf(operand), view)
        return _as_stored(_viewed(*self._contents[operand.storage], view), view)

    def write(self, variable: Variable, value: Contents) -> None:
        (whole, layout), view = self._contents[variable.storage], variable.view
        value = _as_stored(value, view)
        if view[:4] != layout[:4]:
            places = _places(view, layout)
            if isinstance(whole, Complex) and isinstance(value, Complex):
                value = Complex(
                    whole.real.put(value.real, places), whole.imag.put(value.imag, places)
                )
            else:
                assert isinstance(whole, Array)
                assert isinstance(value, Array)
                value = whole.put(value, places)
        self._set(variable.storage, value, layout)

    def _set(self, storage: int, value: Contents, layout: Strided) -> None:
        self._contents[storage] = value, layout
        parts = (value.real, value.imag) if isinstance(value, Complex) else (value,)
        self.latest = max(self.latest or 0, *(each.node.serial for each in parts))


def _as_stored(value: Any, view: Strided) -> Any:
    """Torch conjugates and negates a view by a flag. Doing so twice undoes it."""
    if isinstance(value, Complex) and view.conjugated:
        value = value.conjugate()
    return -value if view.negated else value


def _part(view: Strided, imaginary: int) -> Strided:
    """Where one part of a complex view lies, among real numbers."""
    strides = tuple(2 * stride for stride in view.strides)
    return Strided(view.shape, strides, 2 * view.offset + imaginary, view.dtype.to_real())


def _viewed(whole: Contents, layout: Strided, view: Strided) -> Contents:
    if 0 in view.shape:
        return zeros(view)
    if isinstance(whole, Array):
        if view.dtype.is_complex:
            return Complex(*(_real_view(whole, layout, _part(view, n)) for n in (0, 1)))
        return _real_view(whole, layout, view)
    if view.dtype.is_complex:
        return whole.map(lambda part: _real_view(part, layout, view))
    if not any(stride % 2 for size, stride in zip(*view[:2], strict=True) if size > 1):
        halved = tuple(stride // 2 for stride in view.strides)
        view, part = (
            Strided(view.shape, halved, view.offset // 2, view.dtype.to_complex()),
            view.offset % 2,
        )
        return _real_view(whole.imag if part else whole.real, layout, view)
    first = _part(layout, 0)
    pairs = first._replace(shape=(*first.shape, 2), strides=(*first.strides, 1))
    return _real_view(whole.paired(), pairs, view)


def _real_view(whole: Array, layout: Strided, view: Strided) -> Array:
    return whole if view[:4] == layout[:4] else whole.view(view.shape, _places(view, layout))


def _places(view: Strided, layout: Strided) -> Callable[..., list[Index]]:
    """From an index into `view` to one into the array that fills its storage."""
    last = sum((size - 1) * stride for size, stride in zip(*layout[:2], strict=True))
    if view.dtype != layout.dtype or last != math.prod(layout.shape) - 1:
        raise NotCompilable("reads memory as another dtype, or with gaps")

    def places(*index: Index) -> list[Index]:
        flat = flattened(index, view.strides) + (view.offset - layout.offset)
        return unflattened(flat, layout.shape, layout.strides)

    return places


def zeros(view: Strided) -> Contents:
    return shaped(constant(0, torch.int64), view)


def shaped(value: Contents, view: Strided) -> Contents:
    """A rule may leave in axes that it has reduced, or leave out those that are broadcast."""
    shape = view.shape

    def part(value: Array) -> Array:
        if 0 in shape:
            return constant(0, value.dtype).expand(shape)
        same_size = math.prod(value.shape) == math.prod(shape)
        return value.reshape(shape) if same_size and value.shape != shape else value.expand(shape)

    if view.dtype.is_complex:
        return Complex.of(value, view.dtype.to_real()).map(part)
    return part((value.real if isinstance(value, Complex) else value).to(view.dtype))


def load(slot: Any, view: Strided, offset: Array | None = None) -> Array:
    """The tensor whose address is at `slot`. Along a stride of 0 it is read only once."""
    shape = [size if stride else min(size, 1) for size, stride in zip(*view[:2], strict=True)]
    operands = [] if offset is None else [offset.node]
    node = Load.make(shape, view.dtype, operands, slot=slot, strides=view.strides)
    return Array(node).expand(view.shape)


def load_any(slot: Any, view: Strided) -> Contents:
    if not view.dtype.is_complex:
        return load(slot, view)
    first = _part(view, 0)
    pairs = first._replace(shape=(*first.shape, 2), strides=(*first.strides, 1))
    return Complex.of_pairs(load(slot, pairs))
