"""The loops in which an element depends on the ones before it."""

from collections.abc import Callable, Sequence

from tem_torch.compiler.jit.builder import Carried
from tem_torch.compiler.jit.elementary import sqrt
from tem_torch.compiler.jit.values import Value, multiply_add
from tem_torch.compiler.native import nodes
from tem_torch.compiler.native.arrays import replaced
from tem_torch.compiler.native.elements import Elements, lanes_in
from tem_torch.compiler.native.indices import Index
from tem_torch.compiler.native.loops import Loops, sweep
from tem_torch.compiler.native.plan import LARGEST_UNROLLED
from tem_torch.compiler.native.pointwise import identity_of
from tem_torch.compiler.native.storage import Buffer, Storage


def scan(elements: Elements, node: nodes.Scan, out: Storage) -> None:
    plan, (source,), length = elements.plan, node.operands, node.shape[node.axis]
    name = "max" if node.name == "logaddexp" else node.name
    start = elements.code.constant(identity_of(name, node.dtype), node.dtype)
    lines = Loops(elements, replaced(node.shape, node.axis, 1), plan.axes[node])
    lines.read(source, lines.index)
    lines.touch(node, plan.offset(node, lines.index))

    def line(index: Sequence[Index], _fresh: Value | None) -> None:
        def step(position: Index, total: Value) -> Carried:
            whole = replaced(index, node.axis, position)
            total = elements.combined(node.name, total, source, whole)
            out.set(elements.offset(node, whole), total)
            return [total]

        elements.span(length, 1, step, [start.spread(lanes_in(index))])

    sweep(lines, out, line, repeats=length if isinstance(out, Buffer) else 1)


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

    def one_matrix(outer: Sequence[Index]) -> None:
        elements.span(rows, LARGEST_UNROLLED, lambda row: one_row(outer, row))

    elements.team.leader_does(lambda: _looped(elements, batch, one_matrix))


def _looped(
    elements: Elements,
    shape: Sequence[int],
    body: Callable[[Sequence[Index]], None],
    outer: Sequence[Index] = (),
) -> None:
    """At each index of `shape`, for a body that is too long to be unrolled."""
    if not shape:
        return body(outer)
    elements.span(
        shape[0], LARGEST_UNROLLED, lambda i: _looped(elements, shape[1:], body, [*outer, i])
    )
