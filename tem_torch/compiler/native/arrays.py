"""Builds nodes with the functions of an array library, and simplifies them on the way."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.jit.values import DTYPES
from tem_torch.compiler.native.indices import (
    Index,
    Symbol,
    axes_of,
    divided,
    flattened,
    row_major,
    substituted,
    symbol,
    unflattened,
)
from tem_torch.compiler.native.nodes import (
    Constant,
    Map,
    Node,
    Position,
    Put,
    Reduce,
    Scan,
    View,
    WithinChain,
)

_GIVE_BOOLS = {"lt", "le", "gt", "ge", "eq", "ne"}
_IDENTITIES = {"add": 0, "mul": 1, "and": True, "or": False}


class Array:
    """A node with operators. Numbers take the dtype of the array that they meet."""

    __slots__ = ("node",)

    def __init__(self, node: Node) -> None:
        if node.dtype not in DTYPES:
            raise NotCompilable(f"works in {node.dtype}")
        self.node = node

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.shape

    @property
    def ndim(self) -> int:
        return len(self.node.shape)

    @property
    def dtype(self) -> torch.dtype:
        return self.node.dtype

    def __add__(self, other: "Operand") -> "Array":
        return _put_sum(self, other) or _put_sum(other, self) or apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Array":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Array":
        return apply("sub", other, self)

    def __mul__(self, other: "Operand") -> "Array":
        return apply("mul", self, other)

    def __truediv__(self, other: "Operand") -> "Array":
        value = constant_value(other.node) if isinstance(other, Array) else other
        # Only a power of two has an exact reciprocal.
        if value and abs(math.frexp(value)[0]) == 0.5 and 2**-64 < abs(value) < 2**64:
            shape = broadcast_shape([self.shape, getattr(other, "shape", ())])
            return (self * (1 / value)).expand(shape)
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Array":
        return apply("div", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Array":
        if put := _among_zeros(self.node):
            operands = put.operands[0], (-Array(put.operands[1])).node
            fields = {"places": put.places, "limits": (), "accumulate": put.accumulate}
            return Array(Put.make(put.shape, put.dtype, operands, **fields))
        return apply("neg", self)

    def __abs__(self) -> "Array":
        return apply("abs", self)

    def __invert__(self) -> "Array":
        return apply("not", self)

    def __and__(self, other: "Operand") -> "Array":
        return apply("and", self, other)

    def __or__(self, other: "Operand") -> "Array":
        return apply("or", self, other)

    def __lt__(self, other: "Operand") -> "Array":
        return apply("lt", self, other)

    def __le__(self, other: "Operand") -> "Array":
        return apply("le", self, other)

    def __gt__(self, other: "Operand") -> "Array":
        return apply("gt", self, other)

    def __ge__(self, other: "Operand") -> "Array":
        return apply("ge", self, other)

    def eq(self, other: "Operand") -> "Array":
        return apply("eq", self, other)

    def ne(self, other: "Operand") -> "Array":
        return apply("ne", self, other)

    def to(self, dtype: torch.dtype) -> "Array":
        return self if dtype == self.dtype else apply("cast", self, dtype=dtype)

    # Views.

    def view(self, shape: Sequence[int], places: Callable[..., Sequence[Index]]) -> "Array":
        """The array of `shape` whose element at `index` is this one's at `places(*index)`."""
        return Array(_view(self.node, tuple(shape), tuple(places(*axes_of(shape)))))

    def expand(self, shape: Sequence[int]) -> "Array":
        if tuple(shape) == self.shape:
            return self
        sizes, new = self.shape, len(shape) - self.ndim
        return self.view(
            shape, lambda *i: [0 if n == 1 else i[new + a] for a, n in enumerate(sizes)]
        )

    def reshape(self, shape: Sequence[int]) -> "Array":
        own, new = row_major(self.shape), row_major(shape)
        return self.view(shape, lambda *i: unflattened(flattened(i, new), self.shape, own))

    def unsqueeze(self, axis: int) -> "Array":
        axis %= self.ndim + 1
        shape = (*self.shape[:axis], 1, *self.shape[axis:])
        return self.view(shape, lambda *i: i[:axis] + i[axis + 1 :])

    def transpose(self, first: int = -2, second: int = -1) -> "Array":
        def swapped(*values: Any) -> list[Any]:
            listed = list(values)
            listed[first], listed[second] = listed[second], listed[first]
            return listed

        return self.view(swapped(*self.shape), swapped)

    def permute(self, order: Sequence[int]) -> "Array":
        shape = [self.shape[axis] for axis in order]
        return self.view(shape, lambda *i: [i[order.index(axis)] for axis in range(self.ndim)])

    def along(self, axis: int, size: int, place: Callable[[Index], Index]) -> "Array":
        """A view that changes one axis."""
        shape = replaced(self.shape, axis, size)
        return self.view(shape, lambda *i: replaced(i, axis, place(i[axis])))

    def flip(self, *axes: int) -> "Array":
        last = {axis % self.ndim: self.shape[axis] - 1 for axis in axes}
        return self.view(
            self.shape, lambda *i: [e * -1 + last[a] if a in last else e for a, e in enumerate(i)]
        )

    def narrow(self, axis: int, start: int, size: int = 1) -> "Array":
        return self.along(axis, size, lambda i: i + start)

    def take(self, shape: Sequence[int], places: Callable[..., Sequence[Any]]) -> "Array":
        """As `view`, but a place may be an array of indices, which is broadcast to `shape`."""
        fixed, lookups, limits = _with_lookups(places(*axes_of(shape)), self.shape, shape)
        return Array(
            View.make(shape, self.dtype, [self.node, *lookups], places=fixed, limits=limits)
        )

    def put(
        self, values: "Array", places: Callable[..., Sequence[Any]], accumulate: bool = False
    ) -> "Array":
        """With the element of `values` at `index` written, or added, at `places(*index)`."""
        if 0 in values.shape:
            return self
        fixed, lookups, limits = _with_lookups(
            places(*axes_of(values.shape)), self.shape, values.shape
        )
        if values.shape == self.shape and list(fixed) == axes_of(self.shape):
            return self + values if accumulate else values
        adds = accumulate or constant_value(self.node) == 0
        if adds and not limits and (inner := _among_zeros(values.node)):
            # The gradient of a slice of a slice, whose zeros need never be written.
            values, accumulate = Array(inner.operands[1]), accumulate or inner.accumulate
            fixed = tuple([substituted(each, inner.places) for each in fixed])
        operands = [self.node, values.node, *lookups]
        fields = {"places": fixed, "limits": limits, "accumulate": accumulate}
        return Array(Put.make(self.shape, self.dtype, operands, **fields))

    def put_along(
        self, axis: int, values: "Array", start: int, step: int = 1, accumulate: bool = False
    ) -> "Array":
        return self.put(values, lambda *i: replaced(i, axis, i[axis] * step + start), accumulate)

    # Reductions keep their axes, with a size of 1.

    def reduce(self, name: str, axes: Iterable[int]) -> "Array":
        reduced = {axis % self.ndim for axis in axes} if self.ndim else set()
        shape = [1 if axis in reduced else size for axis, size in enumerate(self.shape)]
        if tuple(shape) == self.shape:
            return self
        if 0 in self.shape:
            return constant(_IDENTITIES[name], self.dtype).expand(shape)
        source = _narrowed(self.node, keep=reduced)
        own = [1 if axis in reduced else size for axis, size in enumerate(source.shape)]
        return Array(Reduce.make(own, self.dtype, [source], name=name)).expand(shape)

    def sum(self, *axes: int) -> "Array":
        return self.reduce("add", axes)

    def scan(self, name: str, axis: int) -> "Array":
        if not self.ndim or self.shape[axis] <= 1:
            return self
        return Array(
            Scan.make(self.shape, self.dtype, [self.node], name=name, axis=axis % self.ndim)
        )


Operand = Array | float


def replaced(values: Sequence[Any], axis: int, value: Any) -> list[Any]:
    listed = list(values)
    listed[axis] = value
    return listed


def constant(value: float | None, dtype: torch.dtype) -> Array:
    if value is not None:
        value = (float if dtype.is_floating_point else bool if dtype == torch.bool else int)(value)
    return Array(Constant.make((), dtype, value=value, text=repr(value)))


def position(shape: Sequence[int], axis: int) -> Array:
    """Each element's index along `axis`."""
    return Array(Position.make([shape[axis]], torch.int64)).view(shape, lambda *i: [i[axis]])


def where(condition: Array, if_true: Operand, if_false: Operand) -> Array:
    return apply("where", if_true, if_false, condition)


def concatenate(parts: Sequence[Array], axis: int) -> Array:
    shape = replaced(parts[0].shape, axis, sum(part.shape[axis] for part in parts))
    joined, start = constant(None, parts[0].dtype).expand(shape), 0
    for part in parts:
        joined, start = joined.put_along(axis, part, start), start + part.shape[axis]
    return joined


def stack(parts: Sequence[Array], axis: int) -> Array:
    return concatenate([part.unsqueeze(axis) for part in parts], axis)


def broadcast_shape(shapes: Iterable[Sequence[int]]) -> tuple[int, ...]:
    common: tuple[int, ...] = ()
    for shape in shapes:
        longer, shorter = sorted((common, tuple(shape)), key=len, reverse=True)
        padded = (1,) * (len(longer) - len(shorter)) + shorter
        common = tuple([b if a == 1 else a for a, b in zip(longer, padded, strict=True)])
    return common


def apply(name: str, *operands: Operand, dtype: torch.dtype | None = None) -> Array:
    """A pointwise function. Along an axis where no operand varies, it is computed only once."""
    first = next(each for each in operands if isinstance(each, Array))
    whole = [(e if isinstance(e, Array) else constant(e, first.dtype)).node for e in operands]
    shape, nodes = broadcast_shape(each.shape for each in whole), list(map(_narrowed, whole))
    if name in ("add", "mul"):
        nodes.sort(key=lambda node: node.serial)
        for one, other in nodes, nodes[::-1]:
            if constant_value(one) == _IDENTITIES[name]:
                return Array(other).expand(shape)
    dtype = dtype or (torch.bool if name in _GIVE_BOOLS else first.dtype)
    own = broadcast_shape(each.shape for each in nodes)
    if order := _stored_order(nodes, own):
        nodes = [_narrowed(Array(each).expand(own).permute(order).node) for each in nodes]
        mapped = Array(Map.make([own[axis] for axis in order], dtype, nodes, name=name))
        return mapped.permute([order.index(axis) for axis in range(len(own))]).expand(shape)
    return Array(Map.make(own, dtype, nodes, name=name)).expand(shape)


def _stored_order(operands: Sequence[Node], shape: tuple[int, ...]) -> list[int] | None:
    """The axes in the order that whole operands keep them in, if they agree on a new one.

    So an activation follows the layout of its convolution.
    """
    if len(shape) < 3:
        return None
    orders = {_order_of(each) for each in operands if each.shape == shape and each.varies}
    if len(orders) != 1 or (order := orders.pop()) is None or list(order) == sorted(order):
        return None
    return [*(axis for axis, size in enumerate(shape) if size == 1), *order]


def _order_of(node: Node) -> tuple[int, ...] | None:
    """Of the axes longer than 1, from the one with the longest stride in the source."""
    if not isinstance(node, View) or node.limits:
        return None
    offset = flattened(node.places, row_major(node.operands[0].shape))
    if isinstance(offset, int) or not all(isinstance(atom, Symbol) for atom in offset.terms):
        return None
    atoms: Any = sorted(offset.terms, key=lambda atom: -abs(offset.terms[atom]))
    return tuple(atom.name for atom in atoms)


def source_of(node: Node) -> Node:
    """What a plain view shows."""
    return node.operands[0] if isinstance(node, View) and not node.limits else node


def constant_value(node: Node) -> float | None:
    node = source_of(node)
    return node.value if isinstance(node, Constant) else None


def _view(node: Node, shape: tuple[int, ...], places: tuple[Index, ...]) -> Node:
    if isinstance(node, View) and not node.limits:
        places, node = tuple([substituted(each, places) for each in node.places]), node.operands[0]
    if shape == node.shape and list(places) == axes_of(shape):
        return node
    return View.make(shape, node.dtype, [node], places=places, limits=())


def _narrowed(node: Node, keep: Iterable[int] = ()) -> Node:
    """With a size of 1 along the axes on which it only repeats itself."""
    if not isinstance(node, View):
        return node
    varying = node.varying_axes() | set(keep)
    shape = tuple([size if axis in varying else 1 for axis, size in enumerate(node.shape)])
    return node if shape == node.shape else _view(node.operands[0], shape, node.places)


def _with_lookups(
    places: Sequence[Any], sizes: Sequence[int], shape: Sequence[int]
) -> tuple[tuple[Index, ...], list[Node], tuple[int, ...]]:
    fixed, lookups, limits = [], list[Node](), []
    for place, size in zip(places, sizes, strict=True):
        start: Index = 0
        if isinstance(place, Array) and isinstance(
            given := source_of(place.node), Position | WithinChain
        ):
            spread = place.expand(shape).node
            # It counts along an axis, and so needs no lookup.
            place = sum(spread.places if isinstance(spread, View) else axes_of(shape))
            if isinstance(given, WithinChain):
                start = divided(divided(place, given.inner)[0], given.chains)[1] * given.block
                place, size = Array(_view(given.operands[0], tuple(shape), (place,))), given.block
        if isinstance(place, Array):
            fixed.append(start + symbol(len(shape) + len(lookups), size))
            lookups.append(_narrowed(place.node))
            limits.append(size)
        else:
            fixed.append(place)
    return tuple(fixed), lookups, tuple(limits)


def _among_zeros(node: Node) -> Put | None:
    """If it is 0 but at places that need no lookup."""
    if isinstance(node, Put) and not node.limits and constant_value(node.operands[0]) == 0:
        return node
    return None


def _put_sum(total: Operand, term: Operand) -> Array | None:
    """`total + term`, if the term is 0 but for a few elements, as the gradient of `x[i]` is.

    A Python loop over `x[i]` would otherwise cost the square of its length.
    """
    if not (isinstance(total, Array) and isinstance(term, Array) and total.shape == term.shape):
        return None
    put = term.node
    if not isinstance(put, Put) or constant_value(put.operands[0]) != 0:
        return None
    if put.limits and not put.accumulate:  # It may write to one place twice.
        return None
    operands, fields = [total.node, *put.operands[1:]], {"places": put.places, "limits": put.limits}
    return Array(Put.make(put.shape, put.dtype, operands, **fields, accumulate=True))
