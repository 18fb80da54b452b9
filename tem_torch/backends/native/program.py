"""Compiles nodes into functions of one vector of chains, and into programs for a whole batch."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from tem_torch.backends.capture.graph import NotCompilable
from tem_torch.backends.native.arrays import Array, constant
from tem_torch.backends.native.elements import ROWS, Table
from tem_torch.backends.native.emit import FAULT, OWN_SCRATCH, Emitter
from tem_torch.backends.native.nodes import Scalar, Write
from tem_torch.backends.native.plan import Plan
from tem_torch.backends.native.storage import CACHE_LINE, Buffer, Registers, Scratch
from tem_torch.jit.builder import Carried, Function, Module, Pointer
from tem_torch.jit.machine import MachineCode
from tem_torch.jit.threads import run_on_threads
from tem_torch.jit.values import Value

# Waking a thread takes as long as about this many instructions.
_WORTH_A_THREAD = 400_000
# Beyond this, a thread's working memory would be far larger than any cache.
_LARGEST_SCRATCH = 2**29
_NEXT_TILE, _NEXT_THREAD, _SCRATCH, _STRIDE = "next tile", "next thread", "scratch", "stride"


class Compiled(NamedTuple):
    """`slots` are the entries of its table, in order. `work` is as in `Plan`."""

    code: MachineCode
    slots: tuple[Hashable, ...]
    constants: dict[Any, torch.Tensor]
    lanes: int
    scratch: int
    work: int

    def table(self, values: Mapping[Any, Any]) -> np.ndarray[Any, Any]:
        """A tensor stands for its address, and so must outlive the table's use."""
        table = np.zeros(len(self.slots), np.int64)
        floats = table.view(np.float64)
        for place, slot in enumerate(self.slots):
            value = values[slot] if slot in values else self.constants[slot]
            if isinstance(value, float):
                floats[place] = value
            else:
                table[place] = value if isinstance(value, int) else value.data_ptr()
        return table


def _compiled(emitter: Emitter, constants: dict[Any, torch.Tensor]) -> Compiled:
    size = emitter.scratch.size
    if size > _LARGEST_SCRATCH:
        raise NotCompilable(f"it would need {size / 2**30:.1f} GiB of working memory a thread")
    emitter.code.finish()
    code, slots = MachineCode(emitter.code.module), tuple(emitter.table.slots)
    return Compiled(code, slots, constants, emitter.lanes, size, emitter.plan.work)


def compile_function(
    plan: Plan,
    arguments: Sequence[Array],
    results: Sequence[Array],
    constants: dict[Any, torch.Tensor],
    lanes: int,
) -> Compiled:
    """`main(first chain, table, scratch, *arguments, *results)`, which a `Call` node calls."""
    code = Function(Module(), "main", ["i64", *["ptr"] * (2 + len(arguments) + len(results))])
    first, *pointers = code.arguments
    table, scratch, *places = (Pointer(name, 0) for name in pointers)
    emitter = Emitter(
        plan,
        Table(code, table),
        Value(code, first, torch.int64, 0, 0),
        Scratch(code, scratch, lanes),
    )
    buffers = [
        Buffer(code, place, each.dtype, lanes)
        for place, each in zip(places, (*arguments, *results), strict=True)
    ]
    for argument, given in zip(arguments, buffers, strict=False):
        shared = not argument.ndim  # Every lane then holds the same number.
        emitter.stored[argument.node] = (
            Registers(code, [code.load(given.pointer, 0, given.dtype)], lanes) if shared else given
        )
    emitter.table.place(FAULT)
    emitter.emit_into([each.node for each in results], buffers[len(arguments) :])
    return _compiled(emitter, constants)


def compile_program(
    writes: Sequence[Array], chains: int, constants: dict[Any, torch.Tensor], lanes: int
) -> Compiled:
    """`main(table)`. Each thread that calls it takes vectors of chains until none is left."""
    plan, code = Plan([each.node for each in writes], chains), Function(Module(), "main", ["ptr"])
    table, emitters = Table(code, Pointer(code.arguments[0], 0)), []
    own = table.value(_SCRATCH) + code.claim(table.entry(_NEXT_THREAD)) * table.value(_STRIDE)
    scratch = Scratch(code, code.pointer(own), lanes)

    def next_tile() -> tuple[Value, Carried]:
        first = code.claim(table.entry(_NEXT_TILE)) * lanes

        def run() -> None:
            emitters.append(Emitter(plan, table, first, scratch))
            emitters[0].emit(())

        code.when(first < table.value(ROWS), run, rarely=False)
        return first < table.value(ROWS), ()

    code.repeat(next_tile, ())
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
        self.compiled, self._values = compiled, values
        self.table = compiled.table({**values, ROWS: rows, FAULT: 0})
        self.address, self._fault = compiled.code.address("main"), compiled.slots.index(FAULT)

    def take_fault(self) -> bool:
        """Whether eager code would have raised since this was last asked."""
        found, self.table[self._fault] = self.table[self._fault], 0
        return bool(found)


class BoundProgram:
    """A program with the functions that it calls, and with working memory for a batch."""

    def __init__(self, compiled: Compiled, callees: Mapping[str, BoundFunction], rows: int) -> None:
        self.compiled, self.callees, self.tiles = compiled, callees, -(-rows // compiled.lanes)
        self._entry: Callable[[int], None] = compiled.code.entry("main")
        stride = compiled.scratch + max(each.compiled.scratch for each in callees.values())
        self._threads = min(torch.get_num_threads(), self.tiles)
        self._scratch = torch.empty(
            self._threads * stride + CACHE_LINE, dtype=torch.uint8, device="cpu"
        )
        self._fixed: dict[Any, Any] = {_NEXT_TILE: 0, _NEXT_THREAD: 0, _SCRATCH: self._scratch}
        self._fixed |= {_STRIDE: stride, OWN_SCRATCH: compiled.scratch, ROWS: rows}
        for slot, callee in callees.items():
            self._fixed |= {
                (slot, "code"): callee.address,
                (slot, "table"): callee.table.ctypes.data,
            }

    def run(self, values: dict[Any, Any], work: int) -> None:
        """`work` is about how many instructions each vector of chains will take."""
        table = self.compiled.table(self._fixed | values)
        tiles = -(-values[ROWS] // self.compiled.lanes) if ROWS in values else self.tiles
        threads = min(self._threads, tiles, 1 + work * tiles // _WORTH_A_THREAD)
        run_on_threads(self._entry, table.ctypes.data, threads, (self, table, values))
