"""Writes the code for one element of a node, and the loops that visit elements."""

import math
from collections.abc import Callable, Hashable, Sequence

import torch

from tem_torch.backends.native import nodes
from tem_torch.backends.native.indices import (
    Atom,
    Index,
    Symbol,
    flattened,
    row_major,
    symbol,
)
from tem_torch.backends.native.lanes import CHAIN
from tem_torch.backends.native.nodes import Node
from tem_torch.backends.native.plan import LARGEST_UNROLLED, Plan
from tem_torch.backends.native.pointwise import FUNCTIONS
from tem_torch.backends.native.storage import Storage
from tem_torch.jit.builder import Carried, Function, Pointer
from tem_torch.jit.values import Value, intrinsic, multiply_add, select

Body = Callable[..., Carried | None]
# The table's entry for the number of chains.
ROWS = "rows"


class Table:
    """The integers, floats and addresses that a function is given, each in 8 bytes."""

    def __init__(self, code: Function, pointer: Pointer) -> None:
        self.code, self.pointer = code, pointer
        self.slots: dict[Hashable, int] = {}

    def place(self, slot: Hashable) -> int:
        return self.slots.setdefault(slot, len(self.slots))

    def value(self, slot: Hashable, dtype: torch.dtype = torch.int64) -> Value:
        return self.code.load(self.pointer, self.place(slot), dtype)

    def address(self, slot: Hashable) -> Pointer:
        return self.code.pointer(self.value(slot))

    def entry(self, slot: Hashable) -> Pointer:
        return self.code.renewed(self.pointer, 8 * self.place(slot))


class Elements:
    """For the `lanes` chains from `first` on. Lanes beyond the last chain repeat that one."""

    def __init__(self, plan: Plan, table: Table, first: Value, lanes: int) -> None:
        self.plan, self.table, self.code, self.lanes = plan, table, table.code, lanes
        self.first, self.stored = first, dict[Node, Storage]()
        chains = first + self.code.lane_numbers(range(lanes), torch.int64)
        self.chains = intrinsic("smin", chains, table.value(ROWS) - 1)
        # Code in a branch seldom runs, so it is kept short in place of fast.
        self.seldom = False
        self._known: dict[tuple[Node, tuple[Index, ...]], Value] = {}
        self._products: dict[Value, Sequence[Value]] = {}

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
        offset = self.value_of(flattened(index, node.strides))
        offset = self.at(node.operands[0], ()) + offset if node.operands else offset
        return self.code.load(self.table.address(node.slot), offset, node.dtype)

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
        result = FUNCTIONS[node.name][0](*values)
        if node.name == "mul" and node.dtype.is_floating_point:
            self._products[result] = values
        return result

    def combined(self, name: str, total: Value, node: Node, index: Sequence[Index]) -> Value:
        """One more term of a reduction."""
        term = self.at(node, index)
        if name == "add" and (factors := self._factors(node, term)):
            return multiply_add(factors[0], factors[1], total)
        return FUNCTIONS[name][0](total, term)

    def _factors(self, node: Node, value: Value) -> Sequence[Value]:
        """Of a product that may be fused. One with two uses would then have two values."""
        is_product = isinstance(node, nodes.Map) and node.name == "mul"
        return self._products.get(value, ()) if is_product and self.plan.users[node] == 1 else ()

    # Indices.

    def offset(self, node: Node, index: Sequence[Index]) -> Value | int:
        """Of an element in a stored node."""
        shape = self.plan.lane_shape(node.shape, self.plan.axes[node])
        flat = flattened(self.plan.lane_index(node, index), row_major(shape))
        return flat if isinstance(flat, int) else self.value_of(flat)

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
            value = self.chains if atom.name == CHAIN else atom.name
            assert isinstance(value, Value)
            return value
        value, divisor = self.value_of(atom.dividend), atom.divisor
        if atom.remainder and atom.dividend.bounds()[1] < 2 * divisor:  # As in a roll.
            return select(value < divisor, value, value - divisor)
        return value.binary("mod" if atom.remainder else "floordiv", divisor)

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
        return self.code.loop(limit, scoped, [each.spread(self.lanes) for each in carried])

    def span(self, count: int, weight: int, body: Body, carried: Carried = ()) -> Carried:
        """`loop`, unrolled if it is short. Each iteration covers `weight` elements."""
        if count > 1 and count * weight > LARGEST_UNROLLED:
            return self.loop(count, body, carried)
        for index in range(count):
            carried = body(index, *carried) or ()
        return carried

    def nest(
        self, shape: Sequence[int], body: Body, carried: Carried = (), outer: Sequence[Index] = ()
    ) -> Carried:
        """`span` over each axis. The body gets the indices as one list."""
        if not shape:
            return body(outer, *carried) or ()

        def inner(index: Index, *values: Value) -> Carried:
            return self.nest(shape[1:], body, values, [*outer, index])

        return self.span(shape[0], math.prod(shape[1:]), inner, carried)
