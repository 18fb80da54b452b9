"""Writes the code for one element of a node, and the loops that visit elements."""

from collections.abc import Callable, Sequence

import torch

from tem_torch.compiler.jit.builder import Carried
from tem_torch.compiler.jit.values import Value, intrinsic, multiply_add, select
from tem_torch.compiler.native import access, nodes
from tem_torch.compiler.native.access import WIDEST_STEP, Place, Run
from tem_torch.compiler.native.indices import (
    Atom,
    Division,
    Index,
    Sum,
    Symbol,
    atoms_in,
    divided,
    flattened,
    symbol,
)
from tem_torch.compiler.native.interleaving import Interleaved
from tem_torch.compiler.native.lanes import CHAIN
from tem_torch.compiler.native.nodes import Node
from tem_torch.compiler.native.plan import LARGEST_UNROLLED, Plan
from tem_torch.compiler.native.schedule import Schedule
from tem_torch.compiler.native.storage import Scratch, Storage
from tem_torch.compiler.native.table import ROWS, Table
from tem_torch.compiler.native.team import Team

Body = Callable[..., Carried | None]
# The name of the symbol for a lane's number, where the lanes run along an axis.
LANE = "lane"


class Elements:
    """For the tile of chains from `first` on. Lanes beyond the last chain repeat that one."""

    def __init__(
        self,
        plan: Plan,
        schedule: Schedule,
        table: Table,
        first: Value,
        scratch: Scratch,
        team: Team,
    ) -> None:
        self.plan, self.schedule, self.table, self.code = plan, schedule, table, table.code
        self.first, self.scratch, self.team, self.lanes = first, scratch, team, schedule.lanes
        self.stored: dict[Node, Storage] = {}
        # Loads that the present term of a reduction takes from a packed copy.
        self.packed: dict[Node, Value] = {}
        # Code in a branch seldom runs, so it is kept short in place of fast.
        self.seldom = False
        self._known: dict[tuple[Node, tuple[Index, ...]], Value] = {}
        self._products: dict[Value, Sequence[Value]] = {}

    @property
    def chains(self) -> Value:
        if self.schedule.tile == 1:
            return self.first
        chains = self.first + self.code.lane_numbers(range(self.lanes), torch.int64)
        return intrinsic("smin", chains, self.table.value(ROWS) - 1)

    def forget(self) -> None:
        """At the edge of a scope, past which its values cannot be used."""
        self._known.clear()

    def at(self, node: Node, index: Sequence[Index]) -> Value:
        if (storage := self.stored.get(node)) is not None:
            return storage.get(self.offset(node, index))
        key = node, tuple(index)
        if key not in self._known:
            self._known[key] = self.computed(node, index)
        return self._known[key]

    def computed(self, node: Node, index: Sequence[Index]) -> Value:
        if isinstance(node, nodes.Map):
            return self._mapped(node, [self.at(*read) for read in node.reads(index)])
        if isinstance(node, nodes.View):
            return self.at(node.operands[0], self.placed(node, index))
        if isinstance(node, nodes.Constant):
            return self.code.constant(0 if node.value is None else node.value, node.dtype)
        if isinstance(node, nodes.Scalar):
            return self.table.value(node.slot, node.dtype)
        if isinstance(node, nodes.Position):
            return self.value_of(index[0])
        assert isinstance(node, nodes.Load)
        if node in self.packed:
            return self.packed[node]
        if self.schedule.target.is_gpu and (copy := Interleaved.of(node, self.plan)):
            element, chain = map(self.value_of, copy.place(index))
            place = self.interleaved(element, chain)
            return self.code.load(self.table.address(copy), place, node.dtype)
        pointer = self.table.address(node.slot)
        if node.operands:
            pointer = self.code.advanced(pointer, self.at(node.operands[0], ()), node.dtype)
        return access.load(
            self.code, pointer, self.place(flattened(index, node.strides)), node.dtype
        )

    def interleaved(self, element: Value, chain: Value) -> Value:
        """The place of a chain's element, where the chains' axis is the innermost."""
        return element * self.table.value(ROWS) + chain

    def placed(self, node: nodes.View | nodes.Put, index: Sequence[Index]) -> Sequence[Index]:
        """Whatever is looked up, it lies within the array. The rules report a bad index."""
        looked_up = []
        for lookup, limit in zip(node.lookups, node.limits, strict=True):
            value = self.at(*nodes.broadcast(lookup, index)).to(torch.int64)
            looked_up.append(symbol(intrinsic("umin", value, limit - 1), limit))
        return node.placed(index, looked_up)[1]

    def _mapped(self, node: nodes.Map, values: list[Value]) -> Value:
        if node.name == "cast":
            return values[0].to(node.dtype)
        if node.name in ("add", "sub"):
            a, b = values
            if factors := self._factors(node.operands[1], b):
                return multiply_add(
                    -factors[0] if node.name == "sub" else factors[0], factors[1], a
                )
            if factors := self._factors(node.operands[0], a):
                return multiply_add(factors[0], factors[1], -b if node.name == "sub" else b)
        result = self.schedule.target.function(node.name)(*values)
        if node.name == "mul" and node.dtype.is_floating_point:
            self._products[result] = values
        return result

    def combined(self, name: str, total: Value, node: Node, index: Sequence[Index]) -> Value:
        """One more term of a reduction."""
        term = self.at(node, index)
        if name == "add" and (factors := self._factors(node, term)):
            return multiply_add(factors[0], factors[1], total)
        return self.schedule.target.function(name)(total, term)

    def _factors(self, node: Node, value: Value) -> Sequence[Value]:
        """Of a product that may be fused. One with two uses would then have two values."""
        is_product = isinstance(node, nodes.Map) and node.name == "mul"
        return self._products.get(value, ()) if is_product and self.plan.users[node] == 1 else ()

    # Indices.

    def offset(self, node: Node, index: Sequence[Index]) -> Place:
        """Of an element in a stored node."""
        return self.place(self.plan.offset(node, index))

    def place(self, offset: Index) -> Place:
        if isinstance(offset, int):
            return offset
        breaks: list[tuple[Index, int, int]] = []
        line = None if self.lanes else _as_line(offset, breaks)
        if line is None or not 0 < abs(line[1]) <= WIDEST_STEP:
            return self.value_of(offset)
        broken = None
        for rest, lowest, highest in breaks:
            outside = (self.value_of(rest) < lowest) | (self.value_of(rest) > highest)
            broken = outside if broken is None else broken | outside
        return Run(self.value_of(line[0]), line[1], line[2], broken, lambda: self.value_of(offset))

    def value_of(self, index: Index) -> Value:
        if isinstance(index, int):
            return self.code.constant(index)
        terms = [(self._atom(atom), factor) for atom, factor in index.terms.items()]
        # The outer loops' part comes first, so that it is added up outside the inner ones.
        terms.sort(key=lambda term: (term[0].lanes, term[0].depth))
        first, *others = [value if factor == 1 else value * factor for value, factor in terms]
        total = sum(others, first)
        return total + index.constant if index.constant else total

    def _atom(self, atom: Atom) -> Value:
        if isinstance(atom, Symbol):
            if atom.name == LANE:
                return self.code.lane_numbers(range(atom.size), torch.int64)
            value = self.chains if atom.name == CHAIN else atom.name
            assert isinstance(value, Value)
            return value
        value, divisor = self.value_of(atom.dividend), atom.divisor
        if atom.remainder and atom.dividend.bounds()[1] < 2 * divisor:  # As in a roll.
            return select(value < divisor, value, value - divisor)
        operation = "mod" if atom.remainder else "floordiv"
        if value.lanes and atom.dividend.bounds()[1] < 2**31:  # No vector unit divides wider words.
            return value.to(torch.int32).binary(operation, divisor).to(torch.int64)
        return value.binary(operation, divisor)

    # Loops.

    def loop(
        self, count: int, body: Body, carried: Carried = (), until: Index | None = None
    ) -> Carried:
        """`carried = body(index, *carried)`, `count` times or `until` that index."""

        def scoped(index: Value, *values: Value) -> Carried | None:
            results = body(symbol(index, count), *values)
            self.forget()
            return results

        limit = (
            count if until is None else until if isinstance(until, int) else self.value_of(until)
        )
        spread = [each.spread(each.lanes or self.lanes) for each in carried]
        return self.code.loop(limit, scoped, spread)

    def span(self, count: int, weight: int, body: Body, carried: Carried = ()) -> Carried:
        """`loop`, unrolled if it is short. Each iteration covers `weight` elements."""
        if count > 1 and count * weight > LARGEST_UNROLLED:
            return self.loop(count, body, carried)
        for index in range(count):
            carried = body(index, *carried) or ()
        return carried


def lanes_in(index: Sequence[Index]) -> int:
    """How many run along one of its axes."""
    atoms = (atom for each in index for atom in atoms_in(each))
    return next((a.size for a in atoms if isinstance(a, Symbol) and a.name == LANE), 0)


def _as_line(index: Index, breaks: list[tuple[Index, int, int]]) -> tuple[Index, int, int] | None:
    """Its value in the first lane, its step from lane to lane, and the lanes; if it has a step.

    That holds only while each remainder that is added to `breaks` lies between its two limits.
    """
    if isinstance(index, int):
        return index, 0, 0
    start: Index = index.constant
    step = lanes = 0
    for atom, factor in index.terms.items():
        own: tuple[Index, int, int] | None = Sum({atom: 1}, 0), 0, 0
        if isinstance(atom, Division):
            if (own := _as_line(atom.dividend, breaks)) is None:
                return None
            parts, reach = divided(own[0], atom.divisor), own[1] * (own[2] - 1)
            if abs(reach) >= atom.divisor:
                return None
            if reach:
                breaks.append((parts[1], max(0, -reach), atom.divisor - 1 - max(0, reach)))
            own = parts[atom.remainder], own[1] * atom.remainder, own[2]
        elif atom.name == LANE:
            own = 0, 1, atom.size
        elif isinstance(atom.name, Value) and atom.name.lanes:
            return None
        assert own is not None
        start, step, lanes = start + own[0] * factor, step + own[1] * factor, max(lanes, own[2])
    return start, step, lanes
