"""The loops of reductions, which include matrix products and convolutions."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import torch

from tem_torch.compiler.jit.builder import Carried
from tem_torch.compiler.jit.values import Value, intrinsic, select
from tem_torch.compiler.native import access, nodes
from tem_torch.compiler.native.arrays import replaced
from tem_torch.compiler.native.elements import Elements
from tem_torch.compiler.native.indices import Index, symbol
from tem_torch.compiler.native.loops import WORTH_DIVIDING, Loops, Walk, each_trip, longest, write
from tem_torch.compiler.native.plan import LARGEST_UNROLLED
from tem_torch.compiler.native.pointwise import identity_of
from tem_torch.compiler.native.storage import Buffer, Storage
from tem_torch.compiler.native.tiling import tiled

# A sum of more terms is taken in pieces, or its rounding error would grow with its length.
_LONGEST_SUM, _PIECE = 256, 16
# Products of matrices have long pieces, as in BLAS: more totals would not fit in the registers.
_LONGEST_PRODUCT = 2048
# Threads divide the results among them if there are this many blocks, and else the terms.
_ENOUGH_BLOCKS = 8

Trips = list[Index]


def reduce(elements: Elements, node: nodes.Reduce | nodes.Fault, out: Storage) -> None:
    _Reduction(elements, node, out).emit()


def _is_product(node: nodes.Node) -> bool:
    return isinstance(node, nodes.Map) and node.name == "mul"


class _Reduction:
    """Several results are summed at once, in registers, and share what their terms load."""

    def __init__(self, elements: Elements, node: nodes.Reduce | nodes.Fault, out: Storage) -> None:
        self.elements, self.node, self.out, plan = elements, node, out, elements.plan
        (self.source,), self.name = node.operands, getattr(node, "name", "or")
        self.loops = loops = Loops(elements, self.source.shape, plan.domain_axis(node))
        loops.read(self.source, loops.index)
        result = loops.touch(node, self._offset(loops.index))
        last = loops.merge([step == 0 for step in result.steps])
        axes = [axis for axis, old in enumerate(last) if result.steps[old] == 0]
        self.reduced = [axis for axis in axes if loops.shape[axis] > 1]
        self.tiling = tiled(loops, self.reduced, node.dtype)
        self.walks = self.tiling.walks
        self.merge = elements.schedule.target.function(self.name)
        self.lanes = max(elements.lanes, *(w.lanes * (w.lanes > 1) for w in self.walks), 0)
        self.rounds = self.name in ("add", "mul") and node.dtype.is_floating_point
        is_product = plan.size(node) > LARGEST_UNROLLED and _is_product(self.source)
        is_long = math.prod(loops.shape[axis] for axis in self.reduced) > _LONGEST_SUM
        self.longest = _PIECE if is_long and not is_product else _LONGEST_PRODUCT
        # The pieces' totals are few, so adding them in double precision costs next to nothing.
        widens = self.rounds and self.name == "add" and self.longest == _PIECE
        self.wide = torch.float64 if widens else node.dtype
        self.copies = self._copies()

    def _offset(self, index: Sequence[Index]) -> Index:
        node = self.node
        if isinstance(node, nodes.Fault):
            return 0
        return self.elements.plan.offset(*nodes.broadcast(node, index))

    def _copies(self) -> list[list[int]]:
        """Each result's copy along each loop. The loop with the fewest changes fastest."""
        axes = sorted(self.tiling.order, key=lambda axis: -self.walks[axis].copies)
        chosen = itertools.product(*(range(self.walks[axis].copies) for axis in axes))
        named = (dict(zip(axes, each, strict=True)) for each in chosen)
        return [[each.get(axis, 0) for axis in range(len(self.walks))] for each in named]

    def emit(self) -> None:
        elements, order, trips = self.elements, self.tiling.order, [w.trips for w in self.walks]
        work = math.prod(trips) * math.prod(w.copies for w in self.walks) * (self.loops.cost + 2)
        terms, divided = math.prod(trips[axis] for axis in self.reduced), None
        if elements.schedule.shared and work >= WORTH_DIVIDING:
            divided = longest([trips[axis] for axis in order], range(len(order)))
            divided = None if divided is None else order[divided]
            if terms > self.longest and (divided is None or trips[divided] < _ENOUGH_BLOCKS):
                elements.team.meet()
                return self._blocks(None, self._together)
        write(self.loops, self.out, divided is not None, lambda: self._blocks(divided, self._alone))

    def _blocks(self, divided: int | None, block: Callable[[Trips], None]) -> None:
        elements, (walks, order, chunk, _) = self.elements, self.tiling
        chunks = Walk(walks[order[-1]].trips, copies=chunk) if order else Walk(1)
        if divided == (order or [-1])[-1] and chunks.trips < _ENOUGH_BLOCKS:
            chunks = Walk(chunks.size, copies=chunks.size)

        def descend(start: Index, trips: Trips, level: int) -> None:
            if level == len(order):
                return block(trips)
            axis = order[level]

            def trip(number: Index) -> None:
                descend(start, replaced(trips, axis, number), level + 1)

            if axis == order[-1] and chunks.trips > 1:
                first = elements.value_of(start)
                self._over(first, intrinsic("smin", chunks.size - first, chunk), chunks.size, trip)
            else:
                each_trip(elements, walks[axis], axis == divided, LARGEST_UNROLLED, trip)

        def one_chunk(number: Index) -> None:
            descend(number * chunk, [0] * len(walks), 0)

        by_chunks = chunks.trips > 1 and divided == order[-1]
        each_trip(elements, Walk(chunks.trips), by_chunks, LARGEST_UNROLLED, one_chunk)

    def _alone(self, trips: Trips) -> None:
        self._store(trips, self._total(trips, 0))

    def _together(self, trips: Trips) -> None:
        """The sum is that of `_alone`, in the same order. Only its pieces pass through memory."""
        elements, team, results = self.elements, self.elements.team, len(self.copies)
        level = next(n for n, axis in enumerate(self.reduced) if self.walks[axis].trips > 1)
        count = self.walks[self.reduced[level]].trips
        piece = self._piece(level, count)
        pieces = Walk(-(-count // piece))
        partials = elements.scratch.buffer(pieces.size * results, self.wide, self.lanes)

        def place(number: Index, result: int) -> access.Place:
            return elements.place(number * results + result)

        def keep(number: Index) -> None:
            for result, total in enumerate(self._of_piece(trips, level, 0, count, piece, number)):
                partials.set(place(number, result), total)

        def add(number: Index, *totals: Value) -> Carried:
            kept = (partials.get(place(number, n), changing=True) for n in range(results))
            return list(map(self.merge, totals, kept))

        team.divide()
        each_trip(elements, pieces, True, 1, keep)
        team.all_read()
        totals = elements.loop(pieces.size, add, self._start(self.wide))
        if isinstance(self.out, Buffer):
            team.leader_does(lambda: self._store(trips, totals))
        else:
            self._store(trips, totals)
        team.meet()
        elements.scratch.free(partials)

    def _start(self, dtype: torch.dtype) -> list[Value]:
        start = self.elements.code.constant(identity_of(self.name, dtype), dtype)
        return [start.spread(self.lanes)] * len(self.copies)

    def _index(self, trips: Trips, copies: Sequence[int]) -> list[Index]:
        triples = zip(self.walks, trips, copies, strict=True)
        return [walk.indices(self.elements, trip)[copy] for walk, trip, copy in triples]

    def _store(self, trips: Trips, totals: Carried) -> None:
        across = any(self.walks[axis].lanes > 1 for axis in self.reduced)
        for copies, total in zip(self.copies, totals, strict=True):
            total = self._across_lanes(total) if across else total
            index = self._index(trips, copies)
            index = [0 if axis in self.reduced else each for axis, each in enumerate(index)]
            offset = self._offset(self.loops.whole(index))
            self.out.set(self.elements.place(offset), total.to(self.node.dtype))

    def _across_lanes(self, total: Value) -> Value:
        while total.lanes > 1:
            half = list(range(total.lanes // 2))
            total = self.merge(total.shuffled(half), total.shuffled([n + len(half) for n in half]))
        return total.first_lane()

    # The sum itself. `level` counts the reduced loops that are already open.

    def _below(self, level: int) -> int:
        return math.prod(self.walks[axis].trips for axis in self.reduced[level + 1 :])

    def _total(
        self,
        trips: Trips,
        level: int,
        first: Value | int = 0,
        count: Value | int | None = None,
        most: int = 1,
    ) -> Carried:
        """Over `count` trips from `first` on, which are `most` at most; by default, over all."""
        if count is None:
            count = most = self.walks[self.reduced[level]].trips if self.reduced else 1
        if most * self._below(level) <= self.longest or not self.rounds:
            return self._plain(trips, level, first, count)
        if most == 1:
            return self._total(self._at(trips, level, first), level + 1)
        piece = self._piece(level, most)

        def add(number: Index, *totals: Value) -> Carried:
            partial = self._of_piece(trips, level, first, count, piece, number)
            return list(map(self.merge, totals, partial))

        pieces = count + (piece - 1)
        pieces = pieces // piece if isinstance(pieces, int) else pieces.binary("floordiv", piece)
        return self._over(0, pieces, -(-most // piece), add, self._start(self.wide))

    def _piece(self, level: int, most: int) -> int:
        """A length that gives each depth of the sum about as many terms."""
        terms = most * self._below(level)
        pieces = terms ** (1 / max(2, math.ceil(math.log(terms, self.longest))))
        piece = math.ceil(most / math.ceil(pieces))
        return next((size for size in range(piece, piece // 2, -1) if most % size == 0), piece)

    def _of_piece(
        self,
        trips: Trips,
        level: int,
        first: Value | int,
        count: Value | int,
        piece: int,
        number: Index,
    ) -> Carried:
        done = self.elements.value_of(number * piece)
        exact = piece == 1 or (isinstance(count, int) and count % piece == 0)
        own = piece if exact else intrinsic("smin", done.like(count) - done, piece)
        return self._total(trips, level, done + first, own, piece)

    def _at(self, trips: Trips, level: int, trip: Value | Index) -> Trips:
        axis = self.reduced[level]
        trip = symbol(trip, self.walks[axis].trips) if isinstance(trip, Value) else trip
        return replaced(trips, axis, trip)

    def _over(
        self,
        first: Value | int,
        count: Value | int,
        limit: int,
        body: Callable[..., Carried | None],
        carried: Carried = (),
    ) -> Carried:
        """`carried = body(trip, *carried)` for `count` trips from `first` on, all below `limit`."""

        def shifted(number: Value, *values: Value) -> Carried | None:
            results = body(symbol(number + first if first else number, limit), *values)
            self.elements.forget()
            return results

        return self.elements.code.loop(count, shifted, carried)

    def _plain(self, trips: Trips, level: int, first: Value | int, count: Value | int) -> Carried:
        results, ways = len(self.copies), math.prod(self.walks[a].copies for a in self.reduced)

        def descend(
            trips: Trips, level: int, first: Value | int, count: Value | int, totals: Carried
        ) -> Carried:
            def trip(number: Index, *sums: Value) -> Carried:
                inner = self._at(trips, level, number)
                if level + 1 == len(self.reduced):
                    return self._with_terms(inner, sums)
                return descend(inner, level + 1, 0, self.walks[self.reduced[level + 1]].trips, sums)

            if isinstance(first, int) and isinstance(count, int):
                weight = self._below(level) * max(ways * ways, -(-results // LARGEST_UNROLLED))
                return self.elements.span(count, weight, lambda i, *s: trip(first + i, *s), totals)
            limit = self.walks[self.reduced[level]].trips
            return self._over(first, count, limit, trip, totals)

        start = self._start(self.node.dtype) * ways
        totals = (
            descend(trips, level, first, count, start)
            if self.reduced
            else self._with_terms(trips, start)
        )
        totals = [each.to(self.wide) for each in totals]
        return [functools.reduce(self.merge, totals[n::results]) for n in range(results)]

    def _with_terms(self, trips: Trips, totals: Carried) -> Carried:
        elements, walks, sums = self.elements, self.walks, list(totals)
        for place, total in enumerate(totals):
            way, result = divmod(place, len(self.copies))
            copies = list(self.copies[result])
            if way:
                copies[self.reduced[-1]] = way
            index = self._index(trips, copies)
            for pack in self.tiling.packs:
                offset = elements.place(pack.offset(index, trips, copies))
                pointer = elements.table.address(pack.packed)
                elements.packed[pack.node] = access.load(
                    elements.code, pointer, offset, pack.node.dtype
                )
            sums[place] = elements.combined(self.name, total, self.source, self.loops.whole(index))
            for axis in self.reduced:
                if fresh := walks[axis].fresh(elements, trips[axis], copies[axis]):
                    sums[place] = select(fresh, sums[place], total)
        elements.packed.clear()
        return sums
