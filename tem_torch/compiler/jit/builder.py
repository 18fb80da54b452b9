"""Writes LLVM's text form: functions, loops, branches and memory.

A computation is written once, in the outermost scope where its operands are known. That leaves
nothing for LLVM's optimiser to do, which would take longer than all the rest of compiling.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from tem_torch.compiler.jit.values import Value, literal, mangled, select, type_name

Carried = Sequence[Value]


class Pointer(NamedTuple):
    """What it points to does not change in scopes from `depth` on."""

    name: str
    depth: int


@dataclass
class _Scope:
    """`block` is the one that is being written. Nothing is moved out past the `floor`."""

    block: str
    floor: int
    lines: list[str] = field(default_factory=list)
    known: dict[str, Value] = field(default_factory=dict)


class Module:
    """The functions that are compiled together. What is on the stack has that `alignment`."""

    def __init__(self, alignment: int = 64) -> None:
        self.parts: dict[str, str] = {}
        self.alignment = alignment

    def __str__(self) -> str:
        return "\n".join(self.parts.values())


class Function:
    """`parameters` are LLVM's types, and `arguments` their names."""

    def __init__(self, module: Module, name: str, parameters: Sequence[str]) -> None:
        self.module, self.name, self._numbers = module, name, itertools.count()
        self.arguments = [f"%a{index}" for index in range(len(parameters))]
        self._signature = ", ".join(map(" ".join, zip(parameters, self.arguments, strict=True)))
        self._scopes = [_Scope("entry", 0, ["entry:"])]
        self.parts = 0

    @property
    def depth(self) -> int:
        return len(self._scopes) - 1

    @property
    def length(self) -> int:
        """The lines since the last `cut`."""
        return len(self._scopes[0].lines)

    def cut(self) -> None:
        """Go on in a new function, where only the arguments can still be used.

        LLVM's time grows faster than a function's length.
        """
        self._define(f"{self.name}.{self.parts}")
        self._scopes, self.parts = [_Scope("entry", 0, ["entry:"])], self.parts + 1

    def finish(self, result: Value | None = None) -> None:
        if self.parts:
            self.cut()
            for part in range(self.parts):
                self.write(f"call void @{self.name}.{part}({self._signature})")
        self._define(self.name, result)

    def _define(self, name: str, result: Value | None = None) -> None:
        head = f"define {result.type if result else 'void'} @{name}({self._signature})"
        body = "\n".join([*self._scopes[0].lines, f"ret {result or 'void'}"])
        self.module.parts[name] = f"{head} #0 {{\n{body}\n}}"

    def call(self, function: str, *arguments: Value | Pointer) -> None:
        listed = (f"ptr {e.name}" if isinstance(e, Pointer) else str(e) for e in arguments)
        self.write(f"call void {function}({', '.join(listed)})")

    def declare(self, declaration: str) -> None:
        self.module.parts[declaration] = declaration

    # Values.

    def constant(self, number: float, dtype: torch.dtype = torch.int64) -> Value:
        return Value(self, literal(number, dtype), dtype, 0, -1)

    def lane_numbers(self, numbers: Sequence[int], dtype: torch.dtype) -> Value:
        listed = ", ".join(f"{type_name(dtype)} {number}" for number in numbers)
        return Value(self, f"<{listed}>", dtype, len(numbers), -1)

    def compute(self, text: str, dtype: torch.dtype, lanes: int, *needs: Any) -> Value:
        """An instruction without side effects, which depends only on `needs`."""
        scopes = self._scopes
        depth = max([each.depth for each in needs])
        for scope in scopes[max(depth, 0) :]:
            if text in scope.known:
                return scope.known[text]
        depth = max(depth, scopes[-1].floor)
        value = scopes[depth].known[text] = self._assign(text, dtype, lanes, depth)
        return value

    def perform(self, text: str, dtype: torch.dtype, lanes: int = 0) -> Value:
        """An instruction that must run just here."""
        return self._assign(text, dtype, lanes, self.depth)

    def write(self, line: str) -> None:
        self._scopes[-1].lines.append(line)

    @contextlib.contextmanager
    def outside(self, depth: int) -> Iterator[None]:
        """Write in an enclosing scope, before the scopes that are open within it."""
        scopes, self._scopes = self._scopes, self._scopes[: depth + 1]
        yield
        self._scopes = scopes

    def _assign(self, text: str, dtype: torch.dtype, lanes: int, depth: int) -> Value:
        name = f"%v{next(self._numbers)}"
        self._scopes[depth].lines.append(f"{name} = {text}")
        return Value(self, name, dtype, lanes, depth)

    # Memory. Bools take a byte each.

    def pointer(self, address: Value) -> Pointer:
        value = self.compute(f"inttoptr {address} to ptr", torch.int64, 0, address)
        return Pointer(value.name, value.depth)

    def address_of(self, pointer: Pointer) -> Value:
        return self.perform(f"ptrtoint ptr {pointer.name} to i64", torch.int64)

    def renewed(self, pointer: Pointer, offset: int = 0) -> Pointer:
        """`offset` bytes on, under a new name: no earlier load stands for one through it."""
        text = f"getelementptr i8, ptr {pointer.name}, i64 {offset}"
        return Pointer(self.perform(text, torch.int64).name, self.depth)

    def local(self, size: int, depth: int) -> Pointer:
        """Bytes on the stack."""
        name = f"%v{next(self._numbers)}"
        line = f"{name} = alloca i8, i64 {size}, align {self.module.alignment}"
        self._scopes[0].lines.insert(1, line)
        return Pointer(name, depth)

    def advanced(self, pointer: Pointer, index: Value, dtype: torch.dtype) -> Pointer:
        """So many elements on."""
        address = self._address(pointer, index, dtype)
        return Pointer(address.name, address.depth)

    def _address(self, pointer: Pointer, index: Value | int, dtype: torch.dtype) -> Value:
        index = index if isinstance(index, Value) else self.constant(index)
        text = f"getelementptr {type_name(_in_memory(dtype))}, ptr {pointer.name}, {index}"
        return self.compute(text, torch.int64, index.lanes, pointer, index)

    def load(
        self,
        pointer: Pointer,
        index: Value | int,
        dtype: torch.dtype,
        lanes: int = 0,
        *,
        changing: bool = False,
    ) -> Value:
        """`lanes` elements from `index` on; or one for each lane of `index`."""
        if isinstance(index, Value) and index.lanes == 1:
            index, lanes = index.first_lane(), 1
        address, stored = self._address(pointer, index, dtype), _in_memory(dtype)
        lanes = address.lanes or lanes
        kind = type_name(stored, lanes)
        if address.lanes:
            head = f"{kind} @llvm.masked.gather.{mangled(stored, lanes)}.v{lanes}p0"
            self.declare(f"declare {head}(<{lanes} x ptr>, i32, <{lanes} x i1>, {kind})")
            text = (
                f"call {head}(<{lanes} x ptr> {address.name}, i32 {stored.itemsize}, "
                f"<{lanes} x i1> splat (i1 true), {kind} poison)"
            )
        else:
            text = f"load {kind}, ptr {address.name}, align {stored.itemsize}"
        if changing:
            return self.perform(text, stored, lanes).to(dtype)
        return self.compute(text, stored, lanes, address).to(dtype)

    def store(self, pointer: Pointer, index: Value | int, value: Value) -> None:
        if isinstance(index, Value) and index.lanes == 1:
            index = index.first_lane()
        address, value = (
            self._address(pointer, index, value.dtype),
            value.to(_in_memory(value.dtype)),
        )
        size, lanes = value.dtype.itemsize, address.lanes
        if lanes:
            head = f"void @llvm.masked.scatter.{mangled(value.dtype, lanes)}.v{lanes}p0"
            self.declare(f"declare {head}({value.type}, <{lanes} x ptr>, i32, <{lanes} x i1>)")
            self.write(
                f"call {head}({value}, <{lanes} x ptr> {address.name}, i32 {size}, "
                f"<{lanes} x i1> splat (i1 true))"
            )
        else:
            self.write(f"store {value}, ptr {address.name}, align {size}")

    def store_some(self, pointer: Pointer, index: Value, value: Value, lanes: set[int]) -> None:
        """Only those `lanes` of what `store` would write from a scalar `index` on."""
        address, value = (
            self._address(pointer, index, value.dtype),
            value.to(_in_memory(value.dtype)),
        )
        mask = self.lane_numbers([int(each in lanes) for each in range(value.lanes)], torch.bool)
        head = f"void @llvm.masked.store.{mangled(value.dtype, value.lanes)}.p0"
        self.declare(f"declare {head}({value.type}, ptr, i32, {mask.type})")
        self.write(f"call {head}({value}, ptr {address.name}, i32 {value.dtype.itemsize}, {mask})")

    def claim(self, counter: Pointer, amount: Value | int = 1) -> Value:
        """Add to a counter that threads share, and give what it was. Earlier writes go with it."""
        amount = self.constant(0).like(amount)
        return self.perform(f"atomicrmw add ptr {counter.name}, {amount} acq_rel", torch.int64)

    def observe(self, counter: Pointer) -> Value:
        """Such a counter's present value."""
        return self.perform(f"load atomic i64, ptr {counter.name} acquire, align 8", torch.int64)

    # Control flow. Values that are carried keep their number of lanes.

    def loop(
        self, count: Value | int, body: Callable[..., Carried | None], carried: Carried = ()
    ) -> list[Value]:
        """`carried = body(index, *carried)`, `count` times."""

        def counted(index: Value, *values: Value) -> tuple[Value, Carried]:
            results = body(index, *values) or ()
            return index + 1 < count, [index + 1, *results]

        def run() -> Carried:
            return self.repeat(counted, [self.constant(0), *carried])[1:]

        if isinstance(count, Value):
            return self.when(count > 0, run, carried, rarely=False)
        return list(run() if count else carried)

    def repeat(self, body: Callable[..., tuple[Value, Carried]], carried: Carried) -> list[Value]:
        """`again, carried = body(*carried)`, at least once."""
        outer, head, after = self._scopes[-1], self._label(), self._label()
        self._scopes.append(_Scope(head, outer.floor))
        current = [self._named_like(value) for value in carried]
        again, results = body(*current)
        results = [new.spread(old.lanes) for new, old in zip(results, carried, strict=True)]
        inner = self._scopes.pop()
        outer.lines += [f"br label %{head}", f"{head}:"]
        for now, first, new in zip(current, carried, results, strict=True):
            outer.lines.append(f"{now.name} = {_phi(first, outer.block, new, inner.block)}")
        outer.lines += [*inner.lines, f"br {again}, label %{head}, label %{after}", f"{after}:"]
        outer.block = after
        return [
            self.perform(f"phi {v.type} [{v.name}, %{inner.block}]", v.dtype, v.lanes)
            for v in results
        ]

    def when(
        self,
        condition: Value,
        body: Callable[[], Carried | None],
        otherwise: Carried = (),
        *,
        rarely: bool = True,
        sealed: bool = False,
    ) -> list[Value]:
        """The results of `body`, which runs only if the scalar `condition` holds.

        Nothing is moved out of a body that runs `rarely`, or that is `sealed`.
        """
        outer, head, after = self._scopes[-1], self._label(), self._label()
        self._scopes.append(_Scope(head, self.depth + 1 if rarely or sealed else outer.floor))
        results = [new.spread(old.lanes) for new, old in zip(body() or (), otherwise, strict=True)]
        inner, weights = self._scopes.pop(), ", !prof !0" if rarely else ""
        self.declare('!0 = !{!"branch_weights", i32 1, i32 1000}')
        outer.lines += [f"br {condition}, label %{head}, label %{after}{weights}", f"{head}:"]
        outer.lines += [*inner.lines, f"br label %{after}", f"{after}:"]
        before, outer.block = outer.block, after
        return [
            self.perform(_phi(old, before, new, inner.block), old.dtype, old.lanes)
            for old, new in zip(otherwise, results, strict=True)
        ]

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    def _named_like(self, value: Value) -> Value:
        return Value(self, f"%v{next(self._numbers)}", value.dtype, value.lanes, self.depth)


def _in_memory(dtype: torch.dtype) -> torch.dtype:
    return torch.uint8 if dtype == torch.bool else dtype


def _phi(a: Value, a_block: str, b: Value, b_block: str) -> str:
    return f"phi {a.type} [{a.name}, %{a_block}], [{b.name}, %{b_block}]"


def code_of(value: Value) -> Function:
    assert isinstance(value.code, Function)
    return value.code


def rarely(special: Value, usual: Value, general: Callable[[], Value]) -> Value:
    """`general()` in the `special` lanes. It is computed only if there are any."""
    (result,) = code_of(usual).when(
        special.any(), lambda: [select(special, general(), usual)], [usual]
    )
    return result


def lane_by_lane(name: str, *operands: Value) -> Value:
    """A function of the C library, which takes doubles, applied to each lane in turn."""
    code, lanes = code_of(operands[0]), max(1, *(each.lanes for each in operands))
    wide = [each.to(torch.float64).spread(lanes) for each in operands]
    helper, kind = f"{name}.{lanes}", wide[0].type
    if helper not in code.module.parts:
        inner = Function(code.module, helper, [kind] * len(wide))
        code.module.parts[name] = f"declare double @{name}({', '.join(['double'] * len(wide))})"

        def one_lane(lane: Value, results: Value) -> Carried:
            taken = [f"extractelement {kind} {each}, {lane}" for each in inner.arguments]
            listed = ", ".join(str(inner.perform(text, torch.float64)) for text in taken)
            result = inner.perform(f"call double @{name}({listed})", torch.float64)
            return [
                inner.perform(f"insertelement {results}, {result}, {lane}", torch.float64, lanes)
            ]

        inner.finish(*inner.loop(lanes, one_lane, [inner.constant(0, torch.float64).spread(lanes)]))
    text = f"call {kind} @{helper}({', '.join(map(str, wide))})"
    result = code.compute(text, torch.float64, lanes, *wide)
    if not any(each.lanes for each in operands):
        result = result.first_lane()
    return result.to(operands[0].dtype)
