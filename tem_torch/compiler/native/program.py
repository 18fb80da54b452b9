"""Compiles nodes into functions of one tile of chains, and into programs for a whole batch."""

import math
from collections import ChainMap
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from tem_torch.compiler.jit.builder import Carried, Function, Module, Pointer
from tem_torch.compiler.jit.machine import MachineCode
from tem_torch.compiler.jit.values import Value
from tem_torch.compiler.native import team
from tem_torch.compiler.native.arrays import Array, constant
from tem_torch.compiler.native.emit import Emitter
from tem_torch.compiler.native.nodes import Scalar, Write
from tem_torch.compiler.native.plan import Plan
from tem_torch.compiler.native.schedule import Schedule
from tem_torch.compiler.native.storage import Buffer, Registers
from tem_torch.compiler.native.table import FAULT, OWN_SCRATCH, ROWS, Derived
from tem_torch.compiler.native.team import Team
from tem_torch.compiler.native.torch_calls import Callback

# Waking a thread takes as long as about this many instructions.
_WORTH_A_THREAD = 400_000
# A thread of a team needs about this many instructions of each evaluation, to repay its meetings.
_WORTH_A_MEMBER = 20_000
# Teams that each need this much working memory would not fit in the cache together.
_CACHED_SCRATCH = 2**23
# Python cannot act on Ctrl-C during a call, so one takes at most about this many instructions:
# a tenth of a second or so.
_WORK_PER_CALL = 2**29
_NEXT_TILE, _NEXT_THREAD, _SCRATCH, _STRIDE = "next tile", "next thread", "scratch", "stride"
_TEAM_SIZE, _COUNTERS, _YIELDER = "team size", "counters", "yielder"


class Compiled(NamedTuple):
    """`slots` are the entries of its table, in order. A tile takes about `work` instructions."""

    code: MachineCode | Module
    slots: tuple[Hashable, ...]
    addresses: frozenset[Hashable]
    constants: dict[Any, torch.Tensor]
    schedule: Schedule
    scratch: int
    work: int

    def table(self, values: Mapping[Any, Any], derived: dict[Any, Any]) -> np.ndarray[Any, Any]:
        """A tensor stands for its address, and so must outlive the table's use.

        `derived` keeps what is made from the values, for later tables too.
        """
        table = np.zeros(len(self.slots), np.int64)
        floats = table.view(np.float64)
        for place, slot in enumerate(self.slots):
            value = values[slot] if slot in values else self._own(slot, values, derived)
            if isinstance(value, float):
                floats[place] = value
            else:
                table[place] = value if isinstance(value, int) else value.data_ptr()
        return table

    def _own(self, slot: Any, values: Any, derived: dict[Any, Any]) -> Any:
        if not isinstance(slot, Derived):
            return self.constants[slot]
        known = ChainMap(values, self.constants)
        if (key := slot.identity(known)) not in derived:
            derived[key] = slot.value(known)
        return derived[key]


def _compiled(emitter: Emitter, constants: dict[Any, torch.Tensor]) -> Compiled:
    size, schedule, table = emitter.scratch.size, emitter.schedule, emitter.table
    target, work = schedule.target, emitter.plan.work // schedule.width
    target.require_room(size, work)
    emitter.code.finish()
    code = target.build(emitter.code.module)
    constants = {slot: target.resident(each) for slot, each in constants.items()}
    return Compiled(
        code, tuple(table.slots), frozenset(table.addresses), constants, schedule, size, work
    )


def compile_function(
    plan: Plan,
    arguments: Sequence[Array],
    results: Sequence[Array],
    constants: dict[Any, torch.Tensor],
    schedule: Schedule,
) -> Compiled:
    """`main(first chain, table, scratch, team, *arguments, *results)`, which a `Call` calls."""
    target = schedule.target
    code = Function(target.module(), "main", ["i64", *["ptr"] * (3 + len([*arguments, *results]))])
    first, *pointers = code.arguments
    table, scratch, record, *places = (Pointer(name, 0) for name in pointers)
    emitter = Emitter(
        plan,
        schedule,
        target.table(code, table),
        Value(code, first, torch.int64, 0, 0),
        target.scratch(code, scratch, schedule.lanes),
        Team(code, record if schedule.shared else None),
    )
    buffers = [
        Buffer(code, place, each.dtype, schedule.lanes)
        for place, each in zip(places, (*arguments, *results), strict=True)
    ]
    for argument, given in zip(arguments, buffers, strict=False):
        emitter.stored[argument.node] = given
        if not argument.ndim:  # Every lane then holds the same number.
            number = code.load(given.pointer, 0, given.dtype)
            emitter.stored[argument.node] = Registers(code, [number], schedule.lanes)
    emitter.emit_into([each.node for each in results], buffers[len(arguments) :])
    return _compiled(emitter, constants)


def compile_program(
    writes: Sequence[Array], chains: int, constants: dict[Any, torch.Tensor], schedule: Schedule
) -> Compiled:
    """`main(table)`. The threads that call it form teams, which take tiles until none is left.

    A GPU deals the chains out itself, and so gets a function of one.
    """
    plan = Plan([each.node for each in writes], chains, schedule.tile)
    if schedule.target.is_gpu:
        return compile_function(plan, (), (), constants, schedule)
    code = Function(schedule.target.module(), "main", ["ptr"])
    table, emitters = schedule.target.table(code, Pointer(code.arguments[0], 0)), []
    number = code.claim(table.entry(_NEXT_THREAD))
    if schedule.shared:
        number = number.binary("floordiv", table.value(_TEAM_SIZE))
    own = code.pointer(table.value(_SCRATCH) + number * table.value(_STRIDE))
    scratch = schedule.target.scratch(code, own, schedule.lanes)

    def work(members: Team) -> None:
        def next_tile() -> tuple[Value, Carried]:
            first = members.next_tile(table.entry(_NEXT_TILE)) * schedule.tile

            def run() -> None:
                emitters.append(Emitter(plan, schedule, table, first, scratch, members))
                emitters[0].emit(())
                members.meet()

            code.when(first < table.value(ROWS), run, rarely=False)
            return first < table.value(ROWS), ()

        code.repeat(next_tile, ())

    if schedule.shared:
        counters = code.pointer(table.value(_COUNTERS) + number * (8 * team.WORDS))
        team.gather(code, counters, table.value(_TEAM_SIZE), table.value(_YIELDER), work)
    else:
        work(Team(code, None))
    return _compiled(emitters[0], constants)


def integer(slot: Hashable) -> Array:
    return Array(Scalar.make((), torch.int64, slot=slot))


def write(
    slot: Hashable, value: Array, row: Array | None = None, rows: Array | None = None
) -> Array:
    """To a tensor of the shape of `value`, or to one `row` of one with an axis of `rows` more."""
    size = constant(math.prod(value.shape[1:]), torch.int64)
    offset, stride = (size * 0, size) if row is None or rows is None else (row * size, rows * size)
    return Array(Write.make((), torch.bool, [value.node, offset.node, stride.node], slot=slot))


class BoundFunction:
    """A compiled function with the present values of its inputs."""

    def __init__(self, compiled: Compiled, values: Mapping[Any, Any], rows: int) -> None:
        self.compiled, self._values, self._derived = compiled, values, dict[Any, Any]()
        self._fault: torch.Tensor | None = None
        if FAULT in compiled.slots:
            self._fault = torch.zeros(1, dtype=torch.int64, device=compiled.schedule.target.device)
        self.table = compiled.table({**values, ROWS: rows, FAULT: self._fault}, self._derived)
        self._scratch: torch.Tensor | None = None
        self.callbacks = [each for each in self._derived.values() if isinstance(each, Callback)]

    def scratch(self, size: int) -> torch.Tensor:
        """Working memory for the programs that call it, which run one at a time."""
        if self._scratch is None or len(self._scratch) < size:
            self._scratch = self.compiled.schedule.target.allocate(size)
        return self._scratch

    def take_fault(self) -> bool:
        """Whether eager code would have raised since this was last asked."""
        if self._fault is None or not self._fault.item():
            return False
        self._fault.zero_()
        return True


def _machine_code(compiled: Compiled) -> MachineCode:
    assert isinstance(compiled.code, MachineCode)
    return compiled.code


class BoundProgram:
    """A program with the functions that it calls, and with working memory for a batch."""

    def __init__(self, compiled: Compiled, callees: Mapping[str, BoundFunction], rows: int) -> None:
        self.compiled, self.callees, schedule = compiled, callees, compiled.schedule
        self.tiles, self._derived = schedule.tiles(rows), dict[Any, Any]()
        self._entry: Callable[[int], None] = _machine_code(compiled).entry("main")
        stride = compiled.scratch + max(each.compiled.scratch for each in callees.values())
        threads, self._team_size = schedule.target.threads, 1
        if schedule.shared:
            work = compiled.work + max(each.compiled.work for each in callees.values())
            wanted = (
                threads if stride > _CACHED_SCRATCH else threads // math.gcd(threads, self.tiles)
            )
            self._team_size = max(1, min(wanted, work // _WORTH_A_MEMBER))
        self._teams = min(threads // self._team_size, self.tiles)
        self._size = self._teams * stride
        self._fixed: dict[Any, Any] = {_NEXT_TILE: 0, _NEXT_THREAD: 0}
        self._fixed |= {_STRIDE: stride, OWN_SCRATCH: compiled.scratch, ROWS: rows}
        for slot, callee in callees.items():
            self._fixed |= {
                (slot, "code"): _machine_code(callee.compiled).address("main"),
                (slot, "table"): callee.table.ctypes.data,
            }

    def steps_at_once(self, work: int) -> int:
        """If each takes a tile about so many instructions."""
        return _WORK_PER_CALL // (work * self.tiles)

    def may_run_aside(self, work: int, programs: int) -> bool:
        """Whether so many `programs` like this, each on a thread of its own, fill more cores."""
        calls_back = any(each.callbacks for each in self.callees.values())
        is_worth_it = (
            work * self.tiles >= _WORTH_A_THREAD and self.compiled.schedule.target.threads > 1
        )
        return is_worth_it and not calls_back and programs > self._teams * self._team_size

    def run(self, values: dict[Any, Any], work: int) -> None:
        """`work` is about how many instructions each tile will take."""
        schedule, values = self.compiled.schedule, self._fixed | values
        values[_SCRATCH] = next(iter(self.callees.values())).scratch(self._size)
        tiles = schedule.tiles(values[ROWS])
        threads = 1 + work * tiles // _WORTH_A_THREAD
        size = min(self._team_size, threads)
        teams, counters = min(self._teams, tiles, threads // size), None
        if schedule.shared:
            counters = np.zeros((teams, team.WORDS), np.int64)
            values |= {_TEAM_SIZE: size, _COUNTERS: counters.ctypes.data}
            values[_YIELDER] = schedule.target.yielder()
        table = self.compiled.table(values, self._derived)
        owner = self, table, values, counters
        schedule.target.launch(self._entry, table.ctypes.data, teams * size, owner)
        for callee in self.callees.values():
            for callback in callee.callbacks:
                callback.raise_interruption()
