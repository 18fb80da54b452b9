"""Writes the code of a plan: each stored node in turn, for one vector of chains."""

import math
from collections.abc import Sequence

import torch

from tem_torch.backends.native import nodes, reductions
from tem_torch.backends.native.arrays import source_of
from tem_torch.backends.native.elements import ROWS, Elements, Table
from tem_torch.backends.native.indices import Index
from tem_torch.backends.native.nodes import Node
from tem_torch.backends.native.plan import LARGEST_UNROLLED, Plan, Region
from tem_torch.backends.native.storage import Buffer, Registers, Scratch, Storage
from tem_torch.jit.builder import Carried, Pointer
from tem_torch.jit.machine import processor
from tem_torch.jit.values import Value, intrinsic
from tem_torch.noise.cpu import VECTORS_AT_ONCE, normal_pair
from tem_torch.noise.threefry import step_keys

# The table's entries for the flag that a `Fault` sets, and for where a callee's scratch begins.
FAULT, OWN_SCRATCH = "fault", "own scratch"


class Emitter(Elements):
    def __init__(self, plan: Plan, table: Table, first: Value, scratch: Scratch) -> None:
        super().__init__(plan, table, first, scratch.lanes)
        self.scratch = scratch
        self._destinations: dict[Node, Buffer] = {}
        self._results: dict[Node, list[Storage]] = {}
        # The item of a `Several` in another region must outlive that region's stages.
        self._regions: dict[Node, Region] = {}

    def emit_into(self, results: Sequence[Node], buffers: Sequence[Buffer]) -> None:
        """Emit everything. Where it can be, a result is computed in its buffer from the start."""
        for node, buffer in zip(results, buffers, strict=True):
            while isinstance(node, nodes.Put) and self._is_spent(node.operands[0], node):
                node = node.operands[0]
            self._destinations.setdefault(node, buffer)
        self.emit(())
        for node, buffer in zip(results, buffers, strict=True):
            if not (isinstance(found := self.stored[node], Buffer) and found.origin is buffer):
                self._copy(self.stored[node], buffer, self.plan.size(node))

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
                    self.scratch.free(self.stored[spent])
            self.forget()

    def _stage(self, node: Node, region: Region) -> None:
        if isinstance(node, nodes.Several):
            emit = {nodes.Call: self._call, nodes.Branch: self._branch, nodes.Loop: self._loop}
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
            reductions.scan(self, node, out)
        elif isinstance(node, nodes.Reduce):
            reductions.reduce(self, node, out)
        elif isinstance(node, nodes.Triangular):
            assert isinstance(out, Buffer)
            reductions.substitute(self, node, out)
        elif isinstance(node, nodes.Normals):
            self._normals(node, out)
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
        chain_axis, get = self.plan.axes[node], self.computed if source is node else self.at

        def one(index: Sequence[Index]) -> None:
            whole = self.plan.whole_index(index, chain_axis)
            out.set(self.offset(node, whole), get(source, whole))

        self.nest(self.plan.lane_shape(node.shape, chain_axis), one)

    def _copy(self, source: Storage, out: Storage, size: int) -> None:
        def one(index: Index) -> None:
            element = index if isinstance(index, int) else self.value_of(index)
            out.set(element, source.get(element, changing=True))

        self.span(size, 1, one)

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
        chain_axis = self.plan.domain_axis(node)

        def one(index: Sequence[Index]) -> None:
            whole = self.plan.whole_index(index, chain_axis)
            place = self.offset(node, self.placed(node, whole))
            if node.accumulate:
                out.set(place, self.combined("add", out.get(place, changing=True), values, whole))
            else:
                out.set(place, self.at(values, whole))

        self.nest(self._domain(node), one)
        return out

    def _normals(self, node: nodes.Normals, out: Storage) -> None:
        """Few chains leave lanes idle, so a wider vector draws several pairs for each."""
        *address, step = (self.at(each, ()) for each in node.operands)
        keys, pairs = step_keys(address, step, node.dtype == torch.float64), node.shape[1] // 2
        widest = VECTORS_AT_ONCE * processor().vector_bytes // node.dtype.itemsize
        rounds = -(-pairs // max(1, widest // self.lanes))
        group, lanes = -(-pairs // rounds), range(self.lanes)
        chain = (self.chains + address[4]).to(torch.int32).shuffled([*lanes] * group)
        offsets = self.code.lane_numbers([p for p in range(group) for _ in lanes], torch.int32)

        def one_round(index: Index) -> None:
            start: Value | int
            if isinstance(index, int):
                start = min(index * group, pairs - group)
            else:  # The last round overlaps the one before.
                start = intrinsic("smin", self.value_of(index * group), pairs - group)
            pair = offsets + (start if isinstance(start, int) else start.to(torch.int32))
            for side, normals in enumerate(normal_pair(keys, chain, pair, node.dtype)):
                for member in range(group):
                    own = normals.shuffled([member * self.lanes + lane for lane in lanes])
                    out.set(2 * start + (2 * member + side), own)

        self.span(rounds, 2 * group, one_round)

    def _fault(self, node: nodes.Fault, out: Storage) -> None:
        chain_axis = self.plan.domain_axis(node)

        def one(index: Sequence[Index], found: Value) -> Carried:
            return [found | self.at(node.operands[0], self.plan.whole_index(index, chain_axis))]

        (found,) = self.nest(self._domain(node), one, [self.code.constant(False, torch.bool)])
        flag = self.table.place(FAULT)
        self.code.when(
            found.any(), lambda: self.code.store(self.table.pointer, flag, self.code.constant(1))
        )
        out.set(0, found)

    def _in_memory(self, node: Node) -> Buffer:
        storage = self.stored[node]
        return storage if isinstance(storage, Buffer) else storage.spilled()

    def _write(self, node: nodes.Write) -> None:
        source, code = self._in_memory(node.operands[0]), self.code
        offset, stride = (self.at(each, ()) for each in node.operands[1:])
        target = self.table.address(node.slot)

        def one_chain(lane: Value) -> None:
            def one(index: Index) -> None:
                element = self.value_of(index)
                value = code.load(source.pointer, element * self.lanes + lane, source.dtype)
                code.store(target, (self.first + lane) * stride + offset + element, value)

            self.span(self.plan.size(node.operands[0]), 1, one)

        code.loop(intrinsic("smin", self.table.value(ROWS) - self.first, self.lanes), one_chain)

    def _call(self, node: nodes.Call, _region: Region) -> list[Storage]:
        code, table = self.code, self.table
        outs = [self.scratch.buffer(math.prod(shape[1:]), dtype) for shape, dtype in node.kinds]
        buffers = [*map(self._in_memory, node.operands), *outs]
        own = code.pointer(self._address(self.scratch.base) + table.value(OWN_SCRATCH))
        function, fixed = table.address((node.slot, "code")), table.address((node.slot, "table"))

        def call(pointers: Sequence[Pointer]) -> None:
            listed = ", ".join(f"ptr {each.name}" for each in (fixed, own, *pointers))
            code.write(f"call void {function.name}({self.first}, {listed})")

        def call_for(point: Value) -> None:
            shapes = [node.operands[0].shape, *(shape for shape, _ in node.kinds)]
            pointers = []
            for shape, each in zip(shapes, buffers, strict=True):
                stride = math.prod(shape[2:]) * self.lanes * each.dtype.itemsize
                pointers.append(code.pointer(self._address(each.pointer) + point * stride))
            call(pointers)

        if node.operands[0].ndim == 2:
            call([each.pointer for each in buffers])
        else:
            code.loop(code.constant(node.operands[0].shape[1]), call_for)
        return [each.finished() for each in outs]

    def _address(self, pointer: Pointer) -> Value:
        return self.code.perform(f"ptrtoint ptr {pointer.name} to i64", torch.int64)

    # A branch or a loop holds small results in registers, and changes large ones in place.

    def _held(self, node: nodes.Several) -> list[Storage]:
        held: list[Storage] = []
        for first in node.operands[1 : 1 + len(node.kinds)]:
            storage, size = self.stored[first], self.plan.size(first)
            if size <= LARGEST_UNROLLED:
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
                values += [sources[place].get(element) for element in range(size)]
            elif isinstance(result, nodes.Argument):  # It may be written over before it is read.
                aside = self.scratch.buffer(size, result.dtype)
                self._copy(sources[place], aside, size)
                sources[place] = aside
        for result, source, out in zip(results, sources, held, strict=True):
            if isinstance(out, Buffer):
                self._copy(source, out, self.plan.size(result))
        self.forget()
        return values

    def _branch(self, node: nodes.Branch, region: Region) -> list[Storage]:
        held, flag = self._held(node), self.stored[node.operands[0]].get(0)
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

        count = self.stored[node.operands[0]].get(0)
        self._carried(held, self.code.loop(count, iteration, self._carried(held)))
        return [each.finished() for each in held]
