"""Writes the code of a plan: each stored node in turn, for one tile of chains."""

import math
from collections.abc import Sequence
from typing import Any

from tem_torch.compiler.jit.builder import Carried
from tem_torch.compiler.jit.values import Value, intrinsic, select
from tem_torch.compiler.native import nodes, recurrences, reductions
from tem_torch.compiler.native.arrays import source_of
from tem_torch.compiler.native.elements import Elements
from tem_torch.compiler.native.indices import Index
from tem_torch.compiler.native.interleaving import Written
from tem_torch.compiler.native.loops import Loops, axes_apart, sweep
from tem_torch.compiler.native.nodes import Node
from tem_torch.compiler.native.normals import draw_normals
from tem_torch.compiler.native.plan import LARGEST_UNROLLED, Region
from tem_torch.compiler.native.storage import Buffer, Registers, Storage
from tem_torch.compiler.native.table import FAULT, ROWS

# In lines. A longer function goes on in another, or compiling would not take linear time.
_LONGEST_FUNCTION = 2000


class Emitter(Elements):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._destinations: dict[Node, Buffer] = {}
        self._results: dict[Node, list[Storage]] = {}
        # The item of a `Several` in another region must outlive that region's stages.
        self._regions: dict[Node, Region] = {}
        self._since_cut: list[Node] = []

    def emit_into(self, results: Sequence[Node], buffers: Sequence[Buffer]) -> None:
        """Emit everything. Where it can be, a result is computed in its buffer from the start."""
        for node, buffer in zip(results, buffers, strict=True):
            while isinstance(node, nodes.Put) and self._is_spent(node.operands[0], node):
                node = node.operands[0]
            self._destinations.setdefault(node, buffer)
        self._since_cut += self.stored
        self.emit(())
        for node, buffer in zip(results, buffers, strict=True):
            if not (isinstance(found := self.stored[node], Buffer) and found.origin is buffer):
                self._copy(self.stored[node], buffer, self.plan.size(node))
        self.team.meet()

    def emit(self, region: Region) -> None:
        stages, expiring = self.plan.stages[region], dict[Node | None, list[Node]]()
        for node in stages:
            self._regions[node] = region
            self.seldom = any(isinstance(owner, nodes.Branch) for owner in region)
            if node not in self.stored:
                self._stage(node, region)
            if not isinstance(node, nodes.Item) or self._regions[node.operands[0]] == region:
                expiring.setdefault(self.plan.last_use[node], []).append(node)
            for spent in expiring.pop(node, ()):
                if spent in self.stored and not isinstance(spent, nodes.Argument):
                    self.scratch.free(self.stored.pop(spent))
            self.forget()
            self._since_cut.append(node)
            # The items of a `Several` follow it, and take over its results.
            whole = not isinstance(node, nodes.Several | nodes.Item)
            is_long = self.code.depth == 0 and self.code.length > _LONGEST_FUNCTION
            if whole and is_long and not self.schedule.target.is_gpu:  # A kernel is one function.
                self._cut()

    def _cut(self) -> None:
        """What is still needed of the registers passes to the next function through memory."""
        for node in self._since_cut:
            if isinstance(registers := self.stored.get(node), Registers):
                self.stored[node] = self.scratch.buffer(len(registers.values), node.dtype)
                self._copy(registers, self.stored[node], len(registers.values))
        self.team.meet()
        self._since_cut.clear()
        self.code.cut()

    def _stage(self, node: Node, region: Region) -> None:
        if isinstance(node, nodes.Several):
            emit = {nodes.Call: self._call, nodes.Branch: self._branch, nodes.Loop: self._loop}
            emit[nodes.TorchCall] = self._call_torch
            self._results[node] = emit[type(node)](node, (*region, node))  # type: ignore[operator]
            return
        if isinstance(node, nodes.Write):
            self._write(node)
            return
        if isinstance(node, nodes.Item):
            self.stored[node] = self._results[node.operands[0]][node.place]
            return
        out = self._put(node) if isinstance(node, nodes.Put) else self._new(node)
        if isinstance(node, nodes.Scan):
            recurrences.scan(self, node, out)
        elif isinstance(node, nodes.Reduce):
            reductions.reduce(self, node, out)
        elif isinstance(node, nodes.Triangular):
            assert isinstance(out, Buffer)
            recurrences.substitute(self, node, out)
        elif isinstance(node, nodes.Normals):
            draw_normals(self, node, out)
        elif isinstance(node, nodes.Fault):
            self._fault(node, out)
        elif not isinstance(node, nodes.Put):
            self._fill(node, node, out)
        self.stored[node] = out.finished()

    def _new(self, node: Node) -> Storage:
        size = self.plan.size(node)
        indexed = isinstance(node, nodes.Triangular) or (
            isinstance(node, nodes.Put)
            and (node.limits or math.prod(self._domain(node)) > LARGEST_UNROLLED)
        )
        if size <= LARGEST_UNROLLED and not indexed:
            return Registers(self.code, [self.code.constant(0, node.dtype)] * size, self.lanes)
        return self._destinations.get(node) or self.scratch.buffer(size, node.dtype)

    def _domain(self, node: Node) -> tuple[int, ...]:
        return self.plan.lane_shape(node.domain(), self.plan.domain_axis(node))

    def _fill(self, node: Node, source: Node, out: Storage) -> None:
        """The storage of `node`, with the elements of `source`."""
        loops = Loops(self, node.shape, self.plan.axes[node])
        loops.read(source, loops.index)
        loops.touch(node, self.plan.offset(node, loops.index))
        get = self.computed if source is node else self.at
        sweep(loops, out, lambda index, _: out.set(self.offset(node, index), get(source, index)))

    def _copy(self, source: Storage, out: Storage, size: int) -> None:
        def one(index: Sequence[Index], _fresh: Value | None) -> None:
            element = self.place(index[0])
            out.set(element, source.get(element, changing=True))

        sweep(Loops(self, [size], None), out, one)

    def _is_spent(self, node: Node, stage: Node) -> bool:
        """Whether `stage` may write over `node`, which nothing else will read."""
        last = self.plan.last_use.get(node) is stage and self.plan.readers[node].count(stage) == 1
        return last and not isinstance(node, nodes.Argument)

    def _put(self, node: nodes.Put) -> Storage:
        base, values = node.operands[:2]
        if self._is_spent(base, node) and isinstance(self.stored[base], Buffer):
            out = self.stored.pop(base)
        else:
            out = self._new(node)
            if not (isinstance(source := source_of(base), nodes.Constant) and source.value is None):
                self._fill(node, base, out)
        loops = Loops(self, node.domain(), self.plan.domain_axis(node))
        loops.look_up(node, loops.index)
        for each in node.reads(loops.index):
            loops.read(*each)
        target = node.placed(loops.index)[1]
        places = [*self.plan.lane_index(node, target), self.plan.offset(node, target)]
        loops.touch(node, places[-1])

        def one(index: Sequence[Index], fresh: Value | None) -> None:
            place = self.offset(node, self.placed(node, index))
            if node.accumulate:
                old = out.get(place, changing=True)
                new = self.combined("add", old, values, index)
                out.set(place, select(fresh, new, old) if fresh else new)
            else:
                out.set(place, self.at(values, index))

        sweep(loops, out, one, *axes_apart(loops, node, places))
        return out

    def _fault(self, node: nodes.Fault, out: Storage) -> None:
        reductions.reduce(self, node, out)
        self.code.when(
            out.get(0).any(),
            lambda: self.code.store(self.table.address(FAULT), 0, self.code.constant(1)),
        )

    def _in_memory(self, node: Node) -> Buffer:
        storage = self.stored[node]
        return storage if isinstance(storage, Buffer) else storage.spilled()

    @property
    def _rows(self) -> Value:
        """How many of the tile's chains there are."""
        return intrinsic("smin", self.table.value(ROWS) - self.first, self.schedule.tile)

    def _write(self, node: nodes.Write) -> None:
        source, code, size = (
            self._in_memory(node.operands[0]),
            self.code,
            self.plan.size(node.operands[0]),
        )
        self.team.all_read()
        offset, stride = (self.at(each, ()) for each in node.operands[1:])
        if self.schedule.target.is_gpu:
            return self._write_interleaved(node, source, offset)
        start = (self.first * stride + offset) * source.dtype.itemsize
        target = Buffer(code, code.pointer(self.table.value(node.slot) + start), source.dtype, 0)
        if not self.lanes:
            return self._copy(source, target, size)

        def one(index: Sequence[Index], _fresh: Value | None) -> None:
            element = self.value_of(index[0])

            def of_chain(lane: Value) -> None:
                value = code.load(source.pointer, element * self.lanes + lane, source.dtype)
                target.set(lane * stride + element, value)

            code.loop(self._rows, of_chain)

        sweep(Loops(self, [size], None), target, one, repeats=self.lanes)

    def _write_interleaved(self, node: nodes.Write, source: Buffer, offset: Value) -> None:
        target = Buffer(self.code, self.table.address(Written(node.slot)), source.dtype, 0)

        def one(index: Sequence[Index], _fresh: Value | None) -> None:
            place = self.interleaved(offset + self.value_of(index[0]), self.first)
            target.set(place, source.get(self.place(index[0]), changing=True))

        sweep(Loops(self, [self.plan.size(node.operands[0])], None), target, one)

    def _outs(self, node: nodes.Several) -> list[Buffer]:
        return [self.scratch.buffer(math.prod(shape[1:]), dtype) for shape, dtype in node.kinds]

    def _call(self, node: nodes.Call, _region: Region) -> list[Storage]:
        code, outs = self.code, self._outs(node)
        buffers = [*map(self._in_memory, node.operands), *outs]
        call = self.table.caller(node.slot, self.first, self.scratch.base, self.team.record)

        def call_for(point: Value) -> None:
            shapes = [node.operands[0].shape, *(shape for shape, _ in node.kinds)]
            pointers = []
            for shape, each in zip(shapes, buffers, strict=True):
                stride = math.prod(shape[2:]) * self.schedule.tile
                pointers.append(code.advanced(each.pointer, point * stride, each.dtype))
            call(*pointers)

        self.team.meet()
        if node.operands[0].ndim == 2:
            call(*(each.pointer for each in buffers))
        else:
            code.loop(code.constant(node.operands[0].shape[1]), call_for)
        return [each.finished() for each in outs]

    def _call_torch(self, node: nodes.TorchCall, _region: Region) -> list[Storage]:
        code, outs = self.code, self._outs(node)
        pointers = [each.pointer for each in (*map(self._in_memory, node.operands), *outs)]

        def call() -> None:
            flag = self.table.address(FAULT)
            code.call(self.table.address(node.slot).name, self._rows, flag, *pointers)

        self.team.leader_does(call)
        return [each.finished() for each in outs]

    # A branch or a loop holds small results in registers, and changes large ones in place.

    def _held(self, node: nodes.Several) -> list[Storage]:
        held: list[Storage] = []
        for first in node.operands[1 : 1 + len(node.kinds)]:
            storage, size = self.stored[first], self.plan.size(first)
            if size <= LARGEST_UNROLLED:
                self.team.all_read()
                values = [storage.get(element).spread(self.lanes) for element in range(size)]
                held.append(Registers(self.code, values, self.lanes))
            elif isinstance(node, nodes.Branch) and self._is_spent(first, node):
                held.append(storage)
            else:
                held.append(self.scratch.buffer(size, first.dtype))
                self._copy(storage, held[-1], size)
        return held

    def _carried(self, held: list[Storage], values: Carried | None = None) -> Carried:
        """The values in registers; or, with `values`, the same registers given those."""
        places = [place for place, each in enumerate(held) if isinstance(each, Registers)]
        current, given = [], iter(values or ())
        for place in places:
            registers = held[place]
            assert isinstance(registers, Registers)
            if values is not None:
                held[place] = Registers(
                    self.code, [next(given) for _ in registers.values], self.lanes
                )
            current += registers.values
        return current

    def _update(self, node: nodes.Several, held: list[Storage], region: Region) -> Carried:
        """Emit the region, and put its results where they are held."""
        self.forget()
        self.emit(region)
        results = node.operands[1 + len(held) : 1 + 2 * len(held)]
        sources, values = [self.stored[each] for each in results], []
        for place, result in enumerate(results):
            size = self.plan.size(result)
            if isinstance(held[place], Registers):
                self.team.all_read()
                values += [sources[place].get(element) for element in range(size)]
            elif isinstance(result, nodes.Argument):  # It may be written over before it is read.
                aside = self.scratch.buffer(size, result.dtype)
                self._copy(sources[place], aside, size)
                sources[place] = aside
        for result, source, out in zip(results, sources, held, strict=True):
            if isinstance(out, Buffer):
                self._copy(source, out, self.plan.size(result))
        self.forget()
        self.team.meet()
        return values

    def _first_element(self, node: Node) -> Value:
        """Of a flag or a count, with the team ready to enter the region that it governs."""
        self.team.all_read()
        value = self.stored[node].get(0)
        self.team.meet()
        return value

    def _branch(self, node: nodes.Branch, region: Region) -> list[Storage]:
        held, flag = self._held(node), self._first_element(node.operands[0])
        values = self.code.when(
            flag.any(), lambda: self._update(node, held, region), self._carried(held)
        )
        for first, storage in zip(node.operands[1:], held, strict=False):
            if self.stored.get(first) is storage:
                del self.stored[first]
        self._carried(held, values)
        return [each.finished() for each in held]

    def _loop(self, node: nodes.Loop, region: Region) -> list[Storage]:
        held = self._held(node)

        def iteration(index: Value, *values: Value) -> Carried:
            self._carried(held, values)
            given = [Registers(self.code, [index], self.lanes), *(e.finished() for e in held)]
            self.stored.update(zip(node.arguments, given, strict=True))
            return self._update(node, held, region)

        count = self._first_element(node.operands[0])
        self._carried(held, self.code.loop(count, iteration, self._carried(held)))
        return [each.finished() for each in held]
