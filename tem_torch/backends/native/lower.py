"""Turns a recorded graph into nodes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from tem_torch.backends.capture.graph import (
    Graph,
    Input,
    Instruction,
    NotCompilable,
    Number,
    Recording,
    Strided,
    Variable,
    map_operands,
    operands_in,
)
from tem_torch.backends.capture.operations import CHECKS, out_of_place, traits_of
from tem_torch.backends.capture.record import record
from tem_torch.backends.capture.replay import pruned
from tem_torch.backends.native.arrays import Array, constant
from tem_torch.backends.native.indices import Index, flattened, unflattened
from tem_torch.backends.native.nodes import Load, Node, Scalar
from tem_torch.backends.native.rules import RULES, Site


class Lowering:
    """`faults` are where eager code would raise. `constants` are tensors that the nodes load.

    A graph's inputs are loaded from the table's slots `("input", i)`, and its numbers are in
    `("number", i)`.
    """

    def __init__(self) -> None:
        self.faults: list[Array] = []
        self.constants: dict[Any, torch.Tensor] = {}
        self._origins: list[tuple[int, str]] = []
        self._decomposing: set[Any] = set()

    def lower(self, recording: Recording, arguments: Sequence[Array]) -> list[Array]:
        def leaf(operand: Input | Number) -> Array:
            if isinstance(operand, Number):
                return Array(Scalar.make((), torch.float64, slot=("number", operand.slot)))
            return load(("input", operand.slot), operand.view)

        return self._run(recording.graph, arguments, leaf, recording)

    def lower_fixed(self, recording: Recording, arguments: Sequence[Array]) -> list[Array]:
        """For code of our own or of torch's, whose inputs and numbers never change."""

        def leaf(operand: Input | Number) -> Any:
            if isinstance(operand, Number):
                return recording.numbers[operand.slot]
            tensor = recording.inputs[operand.slot]
            if tensor.numel() == 1:
                return constant(tensor.item(), tensor.dtype).expand(tensor.shape)
            self.constants[slot := ("constant", len(self.constants))] = tensor
            return load(slot, operand.view)

        return self._run(recording.graph, arguments, leaf, None)

    def origin(self, node: Node) -> str:
        """The operation that made `node`, and the user's line."""
        return next((text for last, text in self._origins if last >= node.serial), "the result")

    def _run(
        self,
        graph: Graph,
        arguments: Sequence[Array],
        leaf: Callable[[Any], Any],
        recording: Recording | None,
    ) -> list[Array]:
        memory = _Memory(leaf)
        for variable, value in zip(graph.arguments, arguments, strict=True):
            memory.define(variable, value)
        places = {id(each): place for place, each in enumerate(graph.instructions)}
        for instruction in pruned(graph, frozenset(CHECKS)).instructions:
            try:
                self._step(instruction, memory)
            except NotCompilable as error:
                if recording is None:
                    raise
                name = recording.describe(places[id(instruction)])
                raise NotCompilable(f"{name} {error}") from None
            if recording is not None and (latest := memory.latest) is not None:
                self._origins.append((latest, recording.describe(places[id(instruction)])))
                memory.latest = None
        return list(map(memory.read, graph.outputs))

    def _step(self, instruction: Instruction, memory: "_Memory") -> None:
        operation, args, kwargs, results = instruction
        traits, wanted = traits_of(operation), [each for each in results if each]
        if traits.is_random:
            raise NotCompilable("draws random numbers")
        if wanted and not traits.writes and all(map(memory.holds, wanted)):
            return  # A view.
        if traits.writes not in ((), ((0, "self"),)):
            raise NotCompilable("writes to an `out=` argument")
        values: Any = None
        if wanted and not any(math.prod(each.view.shape) for each in wanted):
            values = [each and constant(0, each.view.dtype) for each in results]
        elif rule := RULES.get(traits.name):
            site = Site(
                *(wanted[0].view[::3] if wanted else ((), torch.bool)), results, self.faults
            )
            values = rule(
                site, *map_operands(memory.read, args), **dict(map_operands(memory.read, kwargs))
            )
        if values is None:
            values = self._decomposed(instruction, memory)
        for result, value in zip(
            results, values if isinstance(values, list | tuple) else [values], strict=False
        ):
            if result is not None:
                value = value.to(result.view.dtype)
                (memory.write if traits.writes else memory.define)(
                    result, _shaped(value, result.view.shape)
                )

    def _decomposed(self, instruction: Instruction, memory: "_Memory") -> list[Array | None]:
        """Record torch's own definition of the operation in terms of simpler ones."""
        from torch._decomp import decomposition_table

        operation, args, kwargs, results = instruction
        operation = out_of_place(operation) if traits_of(operation).writes else operation
        definition = decomposition_table.get(operation) or getattr(operation, "impl_aten", None)
        operands = list(dict.fromkeys(operands_in((args, kwargs))))
        if not definition or operation in self._decomposing or Number in map(type, operands):
            raise NotCompilable("has no native form")

        def defined(*tensors: torch.Tensor) -> list[torch.Tensor]:
            given = dict(zip(operands, tensors, strict=True)).__getitem__
            found = definition(
                *_listed(map_operands(given, args)), **dict(_listed(map_operands(given, kwargs)))
            )
            returned = found if isinstance(found, tuple | list) else [found]
            return [value for value, result in zip(returned, results, strict=True) if result]

        views: list[Strided] = [each.view for each in operands]  # type: ignore[union-attr]
        self._decomposing.add(operation)
        try:
            examples = [torch.zeros(view.shape, dtype=view.dtype, device="cpu") for view in views]
            values = iter(
                self.lower_fixed(record(defined, examples), list(map(memory.read, operands)))
            )
        except (NotCompilable, RuntimeError, AssertionError, TypeError, ValueError, IndexError):
            raise NotCompilable("has no native form") from None
        finally:
            self._decomposing.remove(operation)
        return [next(values) if result else None for result in results]


class _Memory:
    """The present contents of each storage: an array, and the strides that it is laid out with."""

    def __init__(self, leaf: Callable[[Any], Any]) -> None:
        self._leaf, self._contents = leaf, dict[int, tuple[Array, Strided]]()
        self.latest: int | None = None

    def holds(self, variable: Variable) -> bool:
        return variable.storage in self._contents

    def define(self, variable: Variable, value: Array) -> None:
        self._set(variable.storage, value, variable.view)

    def read(self, operand: Variable | Input | Number) -> Any:
        if not isinstance(operand, Variable):
            return self._leaf(operand)
        whole, layout = self._contents[operand.storage]
        if operand.view == layout:
            return whole
        if 0 in operand.view.shape:
            return constant(0, whole.dtype).expand(operand.view.shape)
        return whole.view(operand.view.shape, _places(operand.view, layout))

    def write(self, variable: Variable, value: Array) -> None:
        whole, layout = self._contents[variable.storage]
        if variable.view != layout:
            value = whole.put(value, _places(variable.view, layout))
        self._set(variable.storage, value, layout)

    def _set(self, storage: int, value: Array, layout: Strided) -> None:
        self._contents[storage] = value, layout
        self.latest = max(self.latest or 0, value.node.serial)


def _places(view: Strided, layout: Strided) -> Callable[..., list[Index]]:
    """From an index into `view` to one into the array that fills its storage."""
    last = sum((size - 1) * stride for size, stride in zip(*layout[:2], strict=True))
    if view.dtype != layout.dtype or last != math.prod(layout.shape) - 1:
        raise NotCompilable("reads memory as another dtype, or with gaps")

    def places(*index: Index) -> list[Index]:
        flat = flattened(index, view.strides) + (view.offset - layout.offset)
        return unflattened(flat, layout.shape, layout.strides)

    return places


def _shaped(value: Array, shape: tuple[int, ...]) -> Array:
    """A rule may leave in axes that it has reduced, or leave out those that are broadcast."""
    same_size = math.prod(value.shape) == math.prod(shape) > 0
    if 0 in shape:
        return constant(0, value.dtype).expand(shape)
    return value.reshape(shape) if same_size and value.shape != shape else value.expand(shape)


def _listed(value: Any) -> Any:
    return [_listed(each) for each in value] if isinstance(value, tuple) else value


def load(slot: Any, view: Strided, offset: Array | None = None) -> Array:
    """The tensor whose address is at `slot`. Along a stride of 0 it is read only once."""
    shape = [size if stride else min(size, 1) for size, stride in zip(*view[:2], strict=True)]
    operands = [] if offset is None else [offset.node]
    node = Load.make(shape, view.dtype, operands, slot=slot, strides=view.strides)
    return Array(node).expand(view.shape)
