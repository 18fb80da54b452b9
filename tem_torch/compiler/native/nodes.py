"""The kinds of array that every torch operation is lowered to.

A node has the shape of the whole batch, and never changes. Equal nodes are one object, so what
the forward and the backward pass both compute is computed once.
"""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

import torch

from tem_torch.compiler.native.indices import Index, names_in, substituted, symbol

Shape = tuple[int, ...]
Read = tuple["Node", Sequence[Index]]
AnyNode = TypeVar("AnyNode", bound="Node")

_existing = weakref.WeakValueDictionary[Any, Any]()
_serials = itertools.count()


class Node:
    """A subclass lists its other fields. `serial` puts every node after its `operands`.

    It `varies` if it depends on an `Argument`.
    """

    shape: Shape
    dtype: torch.dtype
    operands: tuple["Node", ...]
    serial: int
    varies: bool

    @classmethod
    def make(
        cls: type[AnyNode],
        shape: Sequence[int],
        dtype: torch.dtype,
        operands: Sequence["Node"] = (),
        **fields: Any,
    ) -> AnyNode:
        shape, operands = tuple(shape), tuple(operands)
        key = cls, shape, dtype, tuple(each.serial for each in operands), *fields.values()
        node: AnyNode | None = _existing.get(key)
        if node is None:
            node = cls()
            vars(node).update(fields, shape=shape, dtype=dtype, operands=operands)
            node.serial = next(_serials)
            node.varies = cls is Argument or any(each.varies for each in operands)
            _existing[key] = node  # Only now, since other threads may look.
        return node

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def domain(self) -> Shape:
        """What the loops that compute it run over."""
        return self.shape

    def sequential_axes(self) -> tuple[int, ...]:
        """Those along which an element depends on the node's own earlier ones."""
        return ()

    def reads(self, index: Sequence[Index]) -> list[Read]:
        """The elements of its operands that it needs at `index` of its domain.

        An operand that is left out is needed whole, with the chains on its first axis.
        """
        return []


def broadcast(node: Node, index: Sequence[Index]) -> Read:
    own = index[len(index) - node.ndim :]
    return node, [0 if size == 1 else each for size, each in zip(node.shape, own, strict=True)]


class Constant(Node):
    """`text` keeps 0.0 apart from −0.0. A `value` of None may be anything."""

    value: float | None
    text: str


class Scalar(Node):
    """A number in the table that a call is given."""

    slot: Any


class Load(Node):
    """A tensor whose address is in the table. An operand, if any, is added to its offsets."""

    slot: Any
    strides: Shape

    def reads(self, index: Sequence[Index]) -> list[Read]:
        return [(each, ()) for each in self.operands]


class Position(Node):
    """Each element's index along its one axis."""


class WithinChain(Node):
    """Indices into an axis on which each of the `chains` has a `block` of elements.

    The chains take turns, with `inner` indices each. The operand has them within the block.
    """

    chains: int
    inner: int
    block: int


class Argument(Node):
    """What a function, or the body of a `Loop`, is given."""

    name: Any


class Map(Node):
    """The function of that `name` in `pointwise`, element by element."""

    name: str

    def reads(self, index: Sequence[Index]) -> list[Read]:
        return [broadcast(each, index) for each in self.operands]


class _Indexed(Node):
    """`places` index the first operand, in symbols that are named by the domain's axes.

    Further symbols stand for the values of the `lookups`, which are its last operands.
    """

    places: tuple[Index, ...]
    limits: Shape

    @property
    def lookups(self) -> tuple[Node, ...]:
        return self.operands[len(self.operands) - len(self.limits) :]

    def placed(self, index: Sequence[Index], looked_up: Sequence[Index] | None = None) -> Read:
        if looked_up is None:
            pairs = zip(self.lookups, self.limits, strict=True)
            looked_up = [symbol(("lookup", each.serial), limit) for each, limit in pairs]
        values = [*index, *looked_up]
        return self.operands[0], [substituted(place, values) for place in self.places]


class View(_Indexed):
    """Elements of its first operand: a slice, a transpose, a roll or a gather."""

    def reads(self, index: Sequence[Index]) -> list[Read]:
        return [self.placed(index), *(broadcast(each, index) for each in self.lookups)]

    def varying_axes(self) -> set[Any]:
        return set(range(self.ndim)) if self.limits else names_in(self.places)


class Put(_Indexed):
    """Its first operand, with the second written or added to it at the `places`."""

    accumulate: bool

    def domain(self) -> Shape:
        return self.operands[1].shape

    def reads(self, index: Sequence[Index]) -> list[Read]:
        return [broadcast(each, index) for each in self.operands[1:]]


class Reduce(Node):
    """Its operand, combined by the function `name` over the axes where its own size is 1."""

    name: str

    def domain(self) -> Shape:
        return self.operands[0].shape

    def reads(self, index: Sequence[Index]) -> list[Read]:
        return [(self.operands[0], index)]


class Scan(Reduce):
    """The running result of a reduction along `axis`."""

    axis: int

    def sequential_axes(self) -> tuple[int, ...]:
        return (self.axis,)


class Triangular(Node):
    """`X` with `A·X = B`, for the operands `B` and lower triangular `A`.

    With one operand, it is its Cholesky factor, which solves the same equations with `A = Xᵀ`.
    """

    def domain(self) -> Shape:
        return *self.shape, self.shape[-2]

    def sequential_axes(self) -> tuple[int, ...]:
        return (self.ndim - 2, self.ndim - 1)[: 3 - len(self.operands)]

    def reads(self, index: Sequence[Index]) -> list[Read]:
        *batch, row, column, term = index
        places = [*batch, row, column], [*batch, row, term]
        return [broadcast(*pair) for pair in zip(self.operands, places, strict=False)]


class Fault(Node):
    """For each chain, whether any of its operand's elements is true. That is also reported."""

    def domain(self) -> Shape:
        return self.operands[0].shape

    def reads(self, index: Sequence[Index]) -> list[Read]:
        return [(self.operands[0], index)]


class Normals(Node):
    """Those of `random`. The operands are the words of their address, and the step."""


class Several(Node):
    """A computation with many results, each of which is an `Item`. `kinds` are their types."""

    kinds: tuple[tuple[Shape, torch.dtype], ...]

    def items(self) -> list[Node]:
        return [Item.make(*kind, [self], place=place) for place, kind in enumerate(self.kinds)]


class Item(Node):
    place: int


class Call(Several):
    """Of a compiled function, whose address and table are in the caller's table at `slot`.

    A first operand of (chains, points, d) has it called for each of a chain's points.
    """

    slot: Any


class TorchCall(Several):
    """Of an operation that has no rule, through the function whose address is at `slot`."""

    slot: Any


class Branch(Several):
    """The operands are a flag, the usual results, the general ones, and then any `Write`s.

    The last two are computed only if the flag is true for some chain among a vector's.
    """


class Loop(Several):
    """The operands are a count, the first values, the next ones, and then any side effects.

    The last two are computed from the `arguments`: the iteration's number, and the values so far.
    """

    arguments: tuple[Argument, ...]


class Write(Node):
    """Its first operand, to the tensor at `slot`. The others are an offset and a chain's stride."""

    slot: Any
