"""Decides, for each node, where its chains lie, whether it is stored, and until when.

It goes backwards from the results, and follows each read to the element that it needs. A node is
computed where it is read, unless that would repeat much work.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from tem_torch.compiler.native import nodes
from tem_torch.compiler.native.indices import (
    Division,
    Index,
    Symbol,
    atoms_in,
    names_in,
)
from tem_torch.compiler.native.lanes import CHAIN, ChainAxis, Lanes, MixesChains
from tem_torch.compiler.native.nodes import Node
from tem_torch.compiler.native.pointwise import cost_of

# An array with up to this many elements for each chain lives in registers, and needs no loop.
LARGEST_UNROLLED = 4
# Storing and loading again costs about so many instructions, from so many bytes on.
_WORTH_RECOMPUTING = ((2**20, 50), (2**17, 6), (0, 2))
_MOST_REPEATS = 4
# Longer expressions are cut, so that writing them stays within Python's limit on recursion.
_DEEPEST = 48
# The instructions that one normal takes.
NORMAL_COST = 60
_NEVER_STORED = (nodes.Constant, nodes.Scalar, nodes.Load, nodes.Position)

# The `Branch`es and `Loop`s that a node is computed inside, the outermost first.
Region = tuple[Node, ...]


class _Read(NamedTuple):
    """`stage` is the stored node whose loops make it. It is `repeated` if they do so often."""

    stage: Node
    region: Region
    place: tuple[Index, ...] | None
    repeated: bool
    depth: int


class Plan(Lanes):
    """`stages` has each region's stored nodes in order, and `last_use` the last reader of each.

    `work` is about how many operations on single elements one chain takes. An array is stored
    for a `tile` of chains at once.
    """

    def __init__(self, results: Sequence[Node], chains: int, tile: int) -> None:
        super().__init__(chains)
        self._tile = tile
        self.stages: dict[Region, list[Node]] = defaultdict(list)
        self.last_use: dict[Node, Node | None] = {}
        self.readers: dict[Node, list[Node]] = {}
        self.users: dict[Node, int] = defaultdict(int)
        self.work = 0
        self._reads: dict[Node, list[_Read]] = defaultdict(list)
        self._waiting: list[tuple[int, Node]] = []
        for result in results:
            self._read_whole(result, result, ())
        while self._waiting:
            self._decide(heapq.heappop(self._waiting)[1])
        for stages in self.stages.values():
            stages.reverse()
        self.last_use |= dict.fromkeys(results)

    def _decide(self, node: Node) -> None:
        reads = self._reads.pop(node)
        region = _region_of(node, {read.region for read in reads})
        distinct = {(read.stage, read.place): read for read in reads}
        self.axes[node] = self._axis_in(node, reads)
        if not self._is_stored(node, list(distinct.values())):
            for read in distinct.values():
                self._read_operands(node, read)
            return
        for read in distinct.values():
            if read.place is not None:
                try:
                    self.lane_index(node, read.place)
                except MixesChains:
                    raise MixesChains(read.stage) from None
        if (chain_axis := self.axes[node]) and chain_axis.axis in node.sequential_axes():
            raise MixesChains(node)
        self.stages[region].append(node)
        self.readers[node] = [read.stage for read in reads]
        outermost = [(*read.region, read.stage)[len(region)] for read in reads]
        self.last_use[node] = max(outermost, key=lambda stage: stage.serial)
        self._read_for_stage(node, region)

    def _is_stored(self, node: Node, reads: list[_Read]) -> bool:
        if any(read.place is None for read in reads):
            return True
        if isinstance(node, _NEVER_STORED) or (isinstance(node, nodes.View) and not node.limits):
            return False
        if not isinstance(node, nodes.Map | nodes.View) or self.size(node) <= LARGEST_UNROLLED:
            return True
        if any(read.repeated or read.depth > _DEEPEST or _divides(read.place) for read in reads):
            return True
        size = self.size(node) * self._tile * node.dtype.itemsize
        budget = next(cost for least, cost in _WORTH_RECOMPUTING if size >= least)
        cheap = len(reads) <= _MOST_REPEATS and self._cost(node, budget) <= budget
        return len(reads) > 1 and not cheap

    def _cost(self, node: Node, budget: int) -> int:
        """Of computing it from what is likely to be stored; or more than `budget`."""
        if isinstance(node, nodes.View) and not node.limits:
            return self._cost(node.operands[0], budget)
        if not isinstance(node, nodes.Map):
            return budget + 1 if isinstance(node, nodes.View) else 0
        cost = cost_of(node.name)
        for operand in node.operands:
            if cost <= budget and operand.shape == node.shape and operand not in self._reads:
                cost += self._cost(operand, budget - cost)
        return cost

    def _read_for_stage(self, node: Node, region: Region) -> None:
        if isinstance(node, nodes.Branch | nodes.Loop):
            outside = 1 + len(node.kinds)
            for place, operand in enumerate(node.operands):
                self._read_whole(operand, node, region if place < outside else (*region, node))
            return
        if isinstance(node, nodes.Several | nodes.Item | nodes.Write | nodes.Normals):
            self.work += NORMAL_COST * self.size(node) * isinstance(node, nodes.Normals)
            for operand in node.operands:
                self._read_whole(operand, node, region)
            return
        if isinstance(node, nodes.Put):
            self._read(node.operands[0], _Read(node, region, self.own_index(node), False, 0))
        index = self.loop_index(node.domain(), self.domain_axis(node))
        self._read_operands(node, _Read(node, region, tuple(index), False, 0))

    def _read_operands(self, node: Node, read: _Read) -> None:
        assert read.place is not None
        looping = names_in(read.place) - {CHAIN}
        sizes = {a.name: a.size for i in read.place for a in atoms_in(i) if isinstance(a, Symbol)}
        visits = math.prod(sizes.values())
        if isinstance(node, nodes.Map | nodes.Reduce | nodes.Put | nodes.Triangular):
            cost = cost_of(node.name) if isinstance(node, nodes.Map) else 1
            rare = any(isinstance(owner, nodes.Branch) for owner in read.region)
            self.work += cost * visits // sizes.get(CHAIN, 1) * (not rare)
        # Windows that overlap use every loop's index, and still read an element many times.
        is_window = isinstance(node, nodes.View) and not node.limits
        for operand, index in node.reads(read.place):
            repeated = read.repeated or not looping <= names_in(index)
            repeated = repeated or (is_window and visits > math.prod(operand.shape))
            self._read(
                operand, _Read(read.stage, read.region, tuple(index), repeated, read.depth + 1)
            )

    def _read_whole(self, node: Node, stage: Node, region: Region) -> None:
        self._read(node, _Read(stage, region, None, False, 0))

    def _read(self, node: Node, read: _Read) -> None:
        if node not in self._reads:
            heapq.heappush(self._waiting, (-node.serial, node))
            for operand in node.operands:
                self.users[operand] += 1
        self._reads[node].append(read)

    def _axis_in(self, node: Node, reads: list[_Read]) -> ChainAxis | None:
        if isinstance(node, nodes.Argument | nodes.Item | nodes.Normals | nodes.Fault) or any(
            read.place is None for read in reads
        ):
            return ChainAxis(0, 1) if node.shape and self.chains > 1 else None
        return next(filter(None, (self.axis_of(node, read.place or ()) for read in reads)), None)


def _region_of(node: Node, regions: set[Region]) -> Region:
    """The innermost that holds all its readers, but no loop that it does not depend on."""
    common = regions.pop()
    for region in regions:
        while region[: len(common)] != common:
            common = common[:-1]
    for depth, owner in enumerate(common):
        if isinstance(owner, nodes.Loop) and node.serial < owner.arguments[0].serial:
            return common[:depth]
    return common


def _divides(index: Sequence[Index] | None) -> bool:
    """Whether a reshape has merged its axes, which takes a division for each element to undo."""
    atoms = (atom for each in index or () for atom in atoms_in(each))
    return any(isinstance(atom, Division) and not atom.remainder for atom in atoms)
