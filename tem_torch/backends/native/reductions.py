"""The loops of reductions, which include matrix products, and of recurrences."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

from tem_torch.backends.native import nodes
from tem_torch.backends.native.arrays import replaced
from tem_torch.backends.native.elements import Elements
from tem_torch.backends.native.indices import Index, flattened, row_major
from tem_torch.backends.native.nodes import Node
from tem_torch.backends.native.plan import LARGEST_UNROLLED
from tem_torch.backends.native.pointwise import FUNCTIONS, cost_of, identity_of
from tem_torch.backends.native.storage import Buffer, Storage
from tem_torch.jit.builder import Carried
from tem_torch.jit.elementary import sqrt
from tem_torch.jit.machine import processor
from tem_torch.jit.values import Value, multiply_add

# An addition takes about this many cycles, so a sum of cheap terms keeps as many totals going.
_PARTIAL_TOTALS = 4
# Terms that cost more hide that wait themselves, and copies of their code would be long.
_CHEAP_TERM = 8
# A longer sum is taken in pieces, or its rounding error would grow with its length.
_LONGEST_PLAIN_SUM = 256

Term = Callable[[Sequence[Index], Carried], Carried]


def reduce(elements: Elements, node: nodes.Reduce, out: Storage) -> None:
    """Several results are summed at once, in registers, and share what their terms load."""
    plan, (source,) = elements.plan, node.operands
    chain_axis = plan.axes[node]
    domain, shape = (plan.lane_shape(each.shape, chain_axis) for each in (source, node))
    reduced = [axis for axis, size in enumerate(shape) if size != domain[axis]]
    cheap = not elements.seldom and _cost(elements, source) <= _CHEAP_TERM
    start = elements.code.constant(identity_of(node.name, node.dtype), node.dtype)

    def block(results: Sequence[Sequence[Index]]) -> None:
        def add_terms(position: Sequence[Index], totals: Carried) -> Carried:
            sums = []
            for result, total in zip(results, totals, strict=True):
                index = list(result)
                for axis, each in zip(reduced, position, strict=True):
                    index[axis] = each
                whole = plan.whole_index(index, chain_axis)
                sums.append(elements.combined(node.name, total, source, whole))
            return sums

        # The order of a sum must not depend on the lanes, which decide only the blocks' sizes.
        ways = _PARTIAL_TOTALS if cheap and math.prod(shape) == 1 else 1
        fold = _Fold(
            elements, node.name, [domain[axis] for axis in reduced], add_terms, start, ways
        )
        for result, total in zip(results, fold.over([], [start] * len(results)), strict=True):
            flat = flattened(result, row_major(shape))
            out.set(flat if isinstance(flat, int) else elements.value_of(flat), total)

    if math.prod(shape) <= LARGEST_UNROLLED:
        block(list(itertools.product(*map(range, shape))))
        return
    axis = max(range(len(shape)), key=lambda axis: (shape[axis], axis))
    vectors = -(-elements.lanes * node.dtype.itemsize // processor().vector_bytes)
    width = min(shape[axis], max(1, processor().vector_registers // 2 // vectors)) if cheap else 1
    whole_blocks, rest = divmod(shape[axis], width)

    def row(index: Sequence[Index]) -> None:
        def block_from(first: Index, count: int) -> None:
            block([replaced(index, axis, first + offset) for offset in range(count)])

        elements.span(whole_blocks, LARGEST_UNROLLED, lambda i: block_from(i * width, width))
        if rest:
            block_from(whole_blocks * width, rest)

    _looped(elements, replaced(shape, axis, 1), row)


def _looped(
    elements: Elements,
    shape: Sequence[int],
    body: Callable[[Sequence[Index]], None],
    outer: Sequence[Index] = (),
) -> None:
    """`Elements.nest`, for a body that is too long to be unrolled."""
    if not shape:
        return body(outer)
    elements.span(
        shape[0], LARGEST_UNROLLED, lambda i: _looped(elements, shape[1:], body, [*outer, i])
    )


def _cost(elements: Elements, node: Node, budget: int = _CHEAP_TERM) -> int:
    if node in elements.stored:
        return 0
    cost = cost_of(node.name) if isinstance(node, nodes.Map) else 0
    for operand in node.operands:
        cost += _cost(elements, operand, budget - cost) if cost <= budget else 0
    return cost


class _Fold:
    """Adds the terms at every position in `shape` to some totals."""

    def __init__(
        self, elements: Elements, name: str, shape: list[int], term: Term, start: Value, ways: int
    ) -> None:
        self.elements, self.shape, self.term = elements, shape, term
        self.merge, self.start, self.ways = FUNCTIONS[name][0], start, ways
        self.rounds = name == "add" and start.dtype.is_floating_point

    def over(self, outer: list[Index], totals: Carried) -> Carried:
        if len(outer) == len(self.shape):
            return self.term(outer, totals)
        count, below = self.shape[len(outer)], math.prod(self.shape[len(outer) + 1 :])
        if count * below <= _LONGEST_PLAIN_SUM or not self.rounds:
            return self._run(outer, 0, count, totals)
        piece = max(1, _LONGEST_PLAIN_SUM // 2 // below, math.isqrt(count * below) // below)
        # A length that leaves no remainder saves a second copy of the code.
        piece = next((size for size in range(piece, piece // 2, -1) if count % size == 0), piece)

        def add_piece(index: Index, *sums: Value) -> Carried:
            partial = self._run(outer, index * piece, piece, [self.start] * len(sums))
            return list(map(self.merge, sums, partial))

        totals = self.elements.loop(count // piece, add_piece, totals)
        return self._run(outer, count - count % piece, count % piece, totals)

    def _run(self, outer: list[Index], first: Index, count: int, totals: Carried) -> Carried:
        below, ways = math.prod(self.shape[len(outer) + 1 :]), self.ways
        if below == 1 and ways > 1 and count >= 2 * ways:

            def add_to_each(index: Index, *sums: Value) -> Carried:
                places = [[*outer, first + index * ways + way] for way in range(ways)]
                return [
                    self.over(place, [each])[0] for place, each in zip(places, sums, strict=True)
                ]

            sums = self.elements.loop(
                count // ways, add_to_each, [*totals, *[self.start] * (ways - 1)]
            )
            totals = [functools.reduce(self.merge, sums)]
            first, count = first + (count - count % ways), count % ways
        return self.elements.span(
            count, below, lambda i, *sums: self.over([*outer, first + i], sums), totals
        )


def scan(elements: Elements, node: nodes.Scan, out: Storage) -> None:
    plan, chain_axis = elements.plan, elements.plan.axes[node]
    shape = plan.lane_shape(node.shape, chain_axis)
    name = "max" if node.name == "logaddexp" else node.name
    start = elements.code.constant(identity_of(name, node.dtype), node.dtype)

    def line(index: Sequence[Index]) -> None:
        def step(position: Index, total: Value) -> Carried:
            whole = plan.whole_index(replaced(index, node.axis, position), chain_axis)
            total = elements.combined(node.name, total, node.operands[0], whole)
            out.set(elements.offset(node, whole), total)
            return [total]

        elements.span(shape[node.axis], 1, step, [start])

    elements.nest(replaced(shape, node.axis, 1), line)


def substitute(elements: Elements, node: nodes.Triangular, out: Buffer) -> None:
    """Forward substitution, a row at a time. A Cholesky factor's upper part is left unwritten."""
    plan, chain_axis = elements.plan, elements.plan.axes[node]
    *batch, rows, columns = plan.lane_shape(node.shape, chain_axis)
    factoring = len(node.operands) == 1

    def solve(outer: Sequence[Index], row: Index, column: Index, diagonal: bool = False) -> None:
        def whole(i: Index, j: Index) -> list[Index]:
            return plan.whole_index([*outer, i, j], chain_axis)

        def own(i: Index, j: Index) -> Value:
            return out.get(elements.offset(node, whole(i, j)), changing=True)

        def given(operand: int, term: Index) -> Value:
            return elements.at(*node.reads([*whole(row, column), term])[operand])

        def subtract(term: Index, rest: Value) -> Carried:
            if factoring:
                return [multiply_add(-own(row, term), own(column, term), rest)]
            return [multiply_add(-given(1, term), own(term, column), rest)]

        (rest,) = elements.loop(rows, subtract, [given(0, 0)], until=column if factoring else row)
        if diagonal:
            value = sqrt(rest)
        else:
            value = rest / (own(column, column) if factoring else given(1, row))
        out.set(elements.offset(node, whole(row, column)), value)

    def one_row(outer: Sequence[Index], row: Index) -> None:
        elements.loop(columns, lambda j: solve(outer, row, j), until=row if factoring else None)
        if factoring:
            solve(outer, row, row, diagonal=True)

    _looped(elements, [*batch, rows], lambda index: one_row(index[:-1], index[-1]))
