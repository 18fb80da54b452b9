"""The loops of one stage: what they touch, which gets the lanes, and which the threads."""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import NamedTuple

import torch

from tem_torch.compiler.jit.values import Value, intrinsic
from tem_torch.compiler.native import nodes
from tem_torch.compiler.native.access import WIDEST_STEP
from tem_torch.compiler.native.elements import LANE, Elements
from tem_torch.compiler.native.indices import (
    Division,
    Index,
    Sum,
    Symbol,
    flattened,
    names_in,
    row_major,
    symbol,
    unflattened,
)
from tem_torch.compiler.native.lanes import ChainAxis
from tem_torch.compiler.native.nodes import Node
from tem_torch.compiler.native.plan import LARGEST_UNROLLED
from tem_torch.compiler.native.pointwise import cost_of
from tem_torch.compiler.native.storage import Buffer, Registers

# Dividing a loop among threads repays their meeting from about this many instructions.
WORTH_DIVIDING = 4000
# With this many trips, a loop divides about evenly among a few threads.
_EVEN_TRIPS = 16


class Access(NamedTuple):
    """Of an array by a stage's loops.

    `steps` has how far each loop moves it, or None where that varies. The loops in `wraps` keep
    their step except now and then. A `node` that is a `Load` starts at `offset`.
    """

    node: Node
    steps: tuple[int | None, ...]
    wraps: frozenset[int]
    offset: int | None

    def cost(self, axis: int, lanes: int) -> float:
        """In instructions, with the lanes along that loop."""
        step = self.steps[axis]
        if step is None or abs(step) > WIDEST_STEP:
            return 2 * lanes
        return min(2 * abs(step), 3 * abs(step) - 2) * bool(step) + 4 * (axis in self.wraps)


class Loops:
    """Over a chain's part of `shape`, with neighbouring axes merged where all arrays allow it.

    `cost` is about how many instructions an element takes, besides its `accesses`.
    """

    def __init__(
        self, elements: Elements, shape: Sequence[int], chain_axis: ChainAxis | None
    ) -> None:
        self.elements, self.chain_axis = elements, chain_axis
        self._own = elements.plan.lane_shape(tuple(shape), chain_axis)
        self._groups = [[axis] for axis in range(len(self._own))]
        self.shape, self.accesses, self.cost = list(self._own), list[Access](), 0
        self.index = elements.plan.loop_index(tuple(shape), chain_axis)
        self._seen: set[tuple[Node, tuple[Index, ...]]] = set()
        self._lookups: dict[Hashable, set[Hashable]] = {}

    def read(self, node: Node, index: Sequence[Index]) -> None:
        """Note what computing that element takes."""
        if (key := (node, tuple(index))) in self._seen:
            return
        self._seen.add(key)
        if node in self.elements.stored:
            self.touch(node, self.elements.plan.offset(node, index))
        elif isinstance(node, nodes.Load):
            self.touch(node, flattened(index, node.strides))
        elif isinstance(node, nodes.Position):
            self.touch(node, index[0])
        else:
            self.cost += cost_of(node.name) if isinstance(node, nodes.Map) else 0
            self.look_up(node, index)
            for each in node.reads(index):
                self.read(*each)

    def look_up(self, node: Node, index: Sequence[Index]) -> None:
        for lookup in node.lookups if isinstance(node, nodes.View | nodes.Put) else ():
            names = names_in(nodes.broadcast(lookup, index)[1])
            names = names.union(*(self._lookups.get(name, ()) for name in names))
            self._lookups.setdefault(("lookup", lookup.serial), set()).update(names)

    def touch(self, node: Node, offset: Index) -> Access:
        self.accesses.append(self.access(node, offset))
        return self.accesses[-1]

    def access(self, node: Node, offset: Index) -> Access:
        wraps: set[int] = set()
        steps = tuple([self._step(offset, axis, wraps) for axis in range(len(self._own))])
        if isinstance(offset, int):
            return Access(node, steps, frozenset(), offset)
        plain = all(isinstance(a, Symbol) and isinstance(a.name, int) for a in offset.terms)
        return Access(node, steps, frozenset(wraps), offset.constant if plain else None)

    def _step(self, index: Index, axis: int, wraps: set[int]) -> int | None:
        total = 0
        for atom, factor in index.terms.items() if isinstance(index, Sum) else ():
            if isinstance(atom, Division):
                inner = self._step(atom.dividend, axis, wraps)
                if inner is None or abs(inner) * self.elements.schedule.width > atom.divisor:
                    return None
                wraps.update([axis] if inner else [])
                total += factor * inner * atom.remainder
            elif axis in self._lookups.get(atom.name, ()):
                return None
            else:
                total += factor * (atom.name == axis)
        return total

    def merge(self, kinds: Sequence[Hashable]) -> list[int]:
        """Only axes of one kind are merged. It gives the last old axis of each new loop."""
        self._groups = []
        for axis, size in enumerate(self._own):
            if self._groups and (size == 1 or self._continues(self._groups[-1], axis, kinds)):
                self._groups[-1].append(axis)
            else:
                self._groups.append([axis])
        last = [max(group, key=lambda a: (self._own[a] > 1, a)) for group in self._groups]
        self.shape = [math.prod(self._own[axis] for axis in group) for group in self._groups]
        self.accesses = [
            each._replace(
                steps=tuple(each.steps[axis] for axis in last),
                wraps=frozenset(new for new, axis in enumerate(last) if axis in each.wraps),
            )
            for each in self.accesses
        ]
        return last

    def _continues(self, group: list[int], axis: int, kinds: Sequence[Hashable]) -> bool:
        if not (longer := [each for each in group if self._own[each] > 1]):
            return True
        before = longer[-1]
        if self.elements.lanes or kinds[before] != kinds[axis]:
            return False
        for _, steps, wraps, _ in self.accesses:
            step = steps[axis]
            if step is None or {before, axis} & wraps or steps[before] != step * self._own[axis]:
                return False
        return True

    def whole(self, index: Sequence[Index]) -> list[Index]:
        """From the loops' indices to one into the batch."""
        own: list[Index] = []
        for each, group in zip(index, self._groups, strict=True):
            sizes = [self._own[axis] for axis in group]
            own += [each] if len(group) == 1 else unflattened(each, sizes, row_major(sizes))
        return self.elements.plan.whole_index(own, self.chain_axis)

    def lanes_along(self, axis: int) -> int:
        return min(self.elements.schedule.width, 1 << self.shape[axis].bit_length() - 1)

    @property
    def reads_memory(self) -> bool:
        stored = self.elements.stored
        return any(isinstance(stored.get(each.node), Buffer) for each in self.accesses)


class Walk(NamedTuple):
    """Along an axis of `size`. Each trip takes so many `copies` of a vector of `lanes`.

    The last trip overlaps the one before it, so no remainder needs code of its own.
    """

    size: int
    lanes: int = 1
    copies: int = 1

    @property
    def span(self) -> int:
        return self.lanes * self.copies

    @property
    def trips(self) -> int:
        return -(-self.size // self.span)

    @property
    def overlaps(self) -> bool:
        return self.size % self.span != 0

    def indices(self, elements: Elements, trip: Index) -> list[Index]:
        """One for each copy."""
        first, last = trip * self.span, self.size - self.span
        if isinstance(first, int):
            first = min(first, last)
        elif self.overlaps:
            first = symbol(intrinsic("smin", elements.value_of(first), last), last + 1)
        return [first + copy * self.lanes + symbol(LANE, self.lanes) for copy in range(self.copies)]

    def fresh(self, elements: Elements, trip: Index, copy: int = 0) -> Value | None:
        """Which lanes of a copy no earlier trip has had; None if that is all of them."""
        if not self.overlaps or copy * self.lanes >= -self.size % self.span:
            return None
        repeated = (elements.value_of(trip * self.span) - (self.size - self.span)).to(torch.int64)
        repeated = intrinsic("smax", repeated, 0).to(torch.int32) - copy * self.lanes
        if self.lanes == 1:
            return repeated <= 0
        return elements.code.lane_numbers(range(self.lanes), torch.int32) >= repeated


def longest(trips: Sequence[int], allowed: Collection[int]) -> int | None:
    """The loop that threads had best divide: the outermost that divides evenly enough."""
    best = max(sorted(allowed), key=lambda axis: min(trips[axis], _EVEN_TRIPS), default=None)
    return best if best is not None and trips[best] > 1 else None


def each_trip(
    elements: Elements, walk: Walk, divided: bool, weight: int, body: Callable[[Index], None]
) -> None:
    """`weight` is as in `Elements.span`. If the loop is `divided`, a thread takes its share."""
    if not divided:
        elements.span(walk.trips, weight, body)
        return
    first, count = elements.team.share(walk.trips, walk.overlaps)

    def own(trip: Value) -> None:
        body(symbol(first + trip, walk.trips))
        elements.forget()

    elements.code.loop(count, own)


def sweep(
    loops: Loops,
    out: Buffer | Registers,
    body: Callable[[Sequence[Index], Value | None], None],
    in_lanes: Collection[int] | None = None,
    apart: Collection[int] | None = None,
    repeats: int = 1,
) -> None:
    """`body(index, fresh)` at each element, which is worth `repeats` of them, to write `out`.

    Only the axes `in_lanes` may get the lanes, and only those `apart` the threads; by default, any.
    """
    elements, every = loops.elements, range(len(loops.shape))
    in_lanes, apart = (every if each is None else each for each in (in_lanes, apart))
    last = loops.merge([(axis in in_lanes, axis in apart) for axis in every])
    walks, cost = [Walk(size) for size in loops.shape], loops.cost + 1

    def instructions(axis: int) -> float:
        walk = Walk(loops.shape[axis], loops.lanes_along(axis))
        each = cost + sum(access.cost(axis, walk.lanes) for access in loops.accesses)
        return each * walk.trips / walk.size

    options = [axis for axis, old in enumerate(last) if old in in_lanes]
    if isinstance(out, Buffer) and not elements.lanes and options:
        best = min(reversed(options), key=instructions)
        if instructions(best) < cost + len(loops.accesses):
            walks[best] = Walk(loops.shape[best], loops.lanes_along(best))
    trips = [walk.trips for walk in walks]
    work, divided = math.prod(trips) * repeats * (cost + len(loops.accesses)), None
    if elements.schedule.shared and isinstance(out, Buffer) and work >= WORTH_DIVIDING:
        divided = longest(trips, [axis for axis, old in enumerate(last) if old in apart])
    is_long = repeats > 1 or any(walk.lanes > 1 for walk in walks)

    def descend(outer: list[Index], fresh: Value | None) -> None:
        if (axis := len(outer)) == len(walks):
            return body(loops.whole(outer), fresh)
        walk = walks[axis]
        weight = LARGEST_UNROLLED if is_long else math.prod(trips[axis + 1 :])

        def trip(number: Index) -> None:
            descend(
                [*outer, *walk.indices(elements, number)], fresh or walk.fresh(elements, number)
            )

        each_trip(elements, walk, axis == divided, weight, trip)

    write(loops, out, divided is not None, lambda: descend([], None))


def write(loops: Loops, out: Buffer | Registers, divided: bool, body: Callable[[], None]) -> None:
    """Have the right threads run the loops in `body`, once the others are ready for it."""
    team = loops.elements.team
    if isinstance(out, Buffer) and not divided:
        team.leader_does(body)
        loops.elements.forget()
        return
    if divided:
        team.divide()
    elif loops.reads_memory:
        team.all_read()
    body()


def axes_apart(loops: Loops, node: Node, places: Sequence[Index]) -> tuple[set[int], set[int]]:
    """Those along which lanes, and those along which threads, never write to one element."""
    in_lanes, apart = set[int](), set[int]()
    views = [loops.access(node, each) for each in places]
    for place, view in zip(places, views, strict=True):
        in_lanes |= {axis for axis, step in enumerate(view.steps) if step} - view.wraps
        if view.offset is None or isinstance(place, int):
            continue
        reach = 0
        for atom, factor in sorted(place.terms.items(), key=lambda term: abs(term[1])):
            if abs(factor) <= reach:
                break
            reach += abs(factor) * (atom.size - 1)
        else:
            apart |= {axis for axis, step in enumerate(view.steps) if step}
    return in_lanes, apart
