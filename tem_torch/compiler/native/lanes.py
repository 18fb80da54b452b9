"""Where the chains lie in each node, and what is left of it for one chain's lane."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tem_torch.compiler.native import nodes
from tem_torch.compiler.native.indices import (
    Division,
    Index,
    Sum,
    Symbol,
    atoms_in,
    divided,
    flattened,
    names_in,
    row_major,
    symbol,
)
from tem_torch.compiler.native.nodes import Node, Shape

# The name of the symbol for a lane's own chain.
CHAIN = "chain"


class MixesChains(Exception):
    """An element of one chain depends on another chain, through the node in `args`."""


class ChainAxis(NamedTuple):
    """Along `axis`, the index is `(outer·chains + chain)·inner + rest`, as reshaping leaves it."""

    axis: int
    inner: int


class Lanes:
    """`axes` is filled in as nodes are reached. None is a node with no axis of chains."""

    def __init__(self, chains: int) -> None:
        self.chains, self.chain = chains, symbol(CHAIN, chains)
        self.axes: dict[Node, ChainAxis | None] = {}

    def lane_shape(self, shape: Shape, chain_axis: ChainAxis | None) -> Shape:
        """What one chain has of `shape`."""
        if chain_axis is None:
            return shape
        axis = chain_axis.axis
        return (*shape[:axis], shape[axis] // self.chains, *shape[axis + 1 :])

    def size(self, node: Node) -> int:
        return math.prod(self.lane_shape(node.shape, self.axes[node]))

    def whole_index(self, index: Sequence[Index], chain_axis: ChainAxis | None) -> list[Index]:
        """From an index into a chain's own part, to one into the batch."""
        whole = list(index)
        if chain_axis:
            axis, inner = chain_axis
            outer, rest = divided(index[axis], inner)
            whole[axis] = (outer * self.chains + self.chain) * inner + rest
        return whole

    def lane_index(self, node: Node, index: Sequence[Index]) -> list[Index]:
        """The reverse. This is the proof that a chain reads no element of another's."""
        own = list(index)
        if chain_axis := self.axes[node]:
            axis, inner = chain_axis
            upper, rest = divided(index[axis], inner)
            outer, chain = divided(upper, self.chains)
            if chain != self.chain:
                raise MixesChains(node)
            own[axis] = outer * inner + rest
        if CHAIN in names_in(own):
            raise MixesChains(node)
        return own

    def offset(self, node: Node, index: Sequence[Index]) -> Index:
        """Of an element within its chain's own part."""
        shape = self.lane_shape(node.shape, self.axes[node])
        return flattened(self.lane_index(node, index), row_major(shape))

    def domain_axis(self, node: Node) -> ChainAxis | None:
        """Where the chains lie in the loops that compute `node`."""
        if isinstance(node, nodes.Put):
            return self._axis_that(
                node, node.domain(), lambda i: self._fits(node, node.placed(i)[1])
            )
        if isinstance(node, nodes.Fault):
            (flags,) = node.operands
            return self._axis_that(node, flags.shape, lambda i: self._keeps_apart(flags, i))
        return self.axes[node]

    def axis_of(self, node: Node, index: Sequence[Index]) -> ChainAxis | None:
        for axis, each in enumerate(index):
            inner = each.terms.get(Symbol(CHAIN, self.chains), 0) if isinstance(each, Sum) else 0
            if inner > 0 and node.shape[axis] % (inner * self.chains) == 0:
                return ChainAxis(axis, inner)
        return None

    def loop_index(self, shape: Shape, chain_axis: ChainAxis | None) -> list[Index]:
        own = [symbol(axis, size) for axis, size in enumerate(self.lane_shape(shape, chain_axis))]
        return self.whole_index(own, chain_axis)

    def own_index(self, node: Node) -> tuple[Index, ...]:
        return tuple(self.loop_index(node.shape, self.axes[node]))

    def _axis_that(
        self, node: Node, shape: Shape, works: Callable[[Sequence[Index]], bool]
    ) -> ChainAxis | None:
        """For loops whose results do not show where the chains lie, try where they could."""
        sizes = [
            (axis, size // self.chains)
            for axis, size in enumerate(shape)
            if size and size % self.chains == 0
        ]
        atoms = (atom for place in getattr(node, "places", ()) for atom in atoms_in(place))
        blocks = {atom.divisor for atom in atoms if isinstance(atom, Division)}
        options = [
            ChainAxis(axis, inner)
            for axis, own in sizes
            for inner in {own, 1, *blocks}
            if own % inner == 0
        ]
        for option in [*options * (self.chains > 1), None]:
            if works(self.loop_index(shape, option)):
                return option
        raise MixesChains(node)

    def _fits(self, node: Node, index: Sequence[Index]) -> bool:
        try:
            self.lane_index(node, index)
        except MixesChains:
            return False
        return True

    def _keeps_apart(self, node: Node, index: Sequence[Index]) -> bool:
        """Whether that element needs its own chain's arguments alone."""
        waiting, seen = [(node, index)], set[Node]()
        while waiting:
            node, index = waiting.pop()
            is_batch = isinstance(node, nodes.Argument) and node.shape and self.chains > 1
            if is_batch and index[0] != self.chain:
                return False
            if node in seen or not node.varies:
                continue
            seen.add(node)
            axis = self.axis_of(node, index)
            if isinstance(node, nodes.Put):
                self.axes[node] = axis
                waiting.append((node.operands[0], index))
                axis = self.domain_axis(node)
            if isinstance(node, nodes.Put | nodes.Reduce | nodes.Triangular):
                index = self.loop_index(node.domain(), axis)
            waiting += node.reads(index)
        return True
