"""Turns a recorded graph into nodes."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from tem_torch.compiler.capture.graph import (
    Graph,
    Input,
    Instruction,
    NotCompilable,
    Number,
    Recording,
    Strided,
    map_operands,
    operands_in,
)
from tem_torch.compiler.capture.operations import CHECKS, listed_results, out_of_place, traits_of
from tem_torch.compiler.capture.record import record
from tem_torch.compiler.capture.replay import pruned
from tem_torch.compiler.native.arrays import Array, constant
from tem_torch.compiler.native.flat_batches import within_chains
from tem_torch.compiler.native.memory import Memory, load, load_any, shaped, zeros
from tem_torch.compiler.native.nodes import Node, Scalar
from tem_torch.compiler.native.rules import COMPLEX_RULES, RULES, Site
from tem_torch.compiler.native.schedule import Schedule
from tem_torch.compiler.native.torch_calls import call_torch


class Lowering:
    """`faults` are where eager code would raise. `constants` are tensors that the nodes load.

    A graph's inputs are loaded from the table's slots `("input", i)`, and its numbers are in
    `("number", i)`. Given their present `values`, it looks for the indices of a flat batch.
    """

    def __init__(
        self, schedule: Schedule, chains: int, values: Mapping[Any, Any] | None = None
    ) -> None:
        self.schedule, self.chains, self._values = schedule, chains, values
        self.faults: list[Array] = []
        self.constants: dict[Any, torch.Tensor] = {}
        self._origins: list[tuple[int, str]] = []
        self._decomposing: set[Any] = set()

    def lower(self, recording: Recording, arguments: Sequence[Array]) -> list[Array]:
        def leaf(operand: Input | Number) -> Any:
            if isinstance(operand, Number):
                return Array(Scalar.make((), torch.float64, slot=("number", operand.slot)))
            return load_any(("input", operand.slot), operand.view)

        return self._run(recording.graph, arguments, leaf, recording)

    def lower_fixed(self, recording: Recording, arguments: Sequence[Array]) -> list[Array]:
        """For code of our own or of torch's, whose inputs and numbers never change."""

        def leaf(operand: Input | Number) -> Any:
            if isinstance(operand, Number):
                return recording.numbers[operand.slot]
            return self.tensor(recording.inputs[operand.slot])

        return self._run(recording.graph, arguments, leaf, None)

    def tensor(self, tensor: torch.Tensor) -> Array:
        """One that never changes."""
        if tensor.numel() == 1:
            return constant(tensor.item(), tensor.dtype).expand(tensor.shape)
        self.constants[slot := ("constant", len(self.constants))] = tensor
        return load(slot, Strided.of(tensor))

    def within_chains(self, index: Array, size: int) -> Array | None:
        return within_chains(index, size, self.chains, self._values) if self._values else None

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
        memory = Memory(leaf)
        for variable, value in zip(graph.arguments, arguments, strict=True):
            memory.define(variable, value)
        places = {id(each): place for place, each in enumerate(graph.instructions)}
        for instruction in pruned(graph, frozenset(CHECKS)).instructions:
            try:
                self._step(instruction, memory, may_call_torch=recording is not None)
            except NotCompilable as error:
                if recording is None:
                    raise
                name = recording.describe(places[id(instruction)])
                raise NotCompilable(f"{name} {error}") from None
            if recording is not None and (latest := memory.latest) is not None:
                self._origins.append((latest, recording.describe(places[id(instruction)])))
                memory.latest = None
        return list(map(memory.read, graph.outputs))

    def _step(self, instruction: Instruction, memory: Memory, may_call_torch: bool) -> None:
        operation, args, kwargs, results = instruction
        traits, wanted = traits_of(operation), [each for each in results if each]
        if traits.is_random:
            raise NotCompilable("draws random numbers")
        if wanted and not traits.writes and all(map(memory.holds, wanted)):
            return  # A view.
        if traits.writes not in ((), ((0, "self"),)):
            raise NotCompilable("writes to an `out=` argument")
        values: Any = None
        tensors = [
            each for each in (*operands_in((args, kwargs)), *wanted) if hasattr(each, "view")
        ]
        is_complex = any(each.view.dtype.is_complex for each in tensors)
        if wanted and not any(math.prod(each.view.shape) for each in wanted):
            values = [None] * len(results)
        elif rule := (COMPLEX_RULES if is_complex else RULES).get(traits.name):
            shape, dtype = (
                (wanted[0].view.shape, wanted[0].view.dtype) if wanted else ((), torch.bool)
            )
            values = rule(
                Site(shape, dtype, results, self),
                *map_operands(memory.read, args),
                **dict(map_operands(memory.read, kwargs)),
            )
        if values is None and not is_complex:
            values = self._decomposed(instruction, memory)
        if values is None:
            if not may_call_torch:
                raise NotCompilable("has no native form")
            if self.schedule.target.is_gpu:
                raise NotCompilable("has no native form, and a CUDA kernel cannot call torch")
            values = call_torch(instruction, memory.read, self.chains, self.schedule.tile)
        for result, value in zip(results, listed_results(values), strict=False):
            if result is not None:
                is_empty = 0 in result.view.shape
                value = zeros(result.view) if is_empty else shaped(value, result.view)
                (memory.write if traits.writes else memory.define)(result, value)

    def _decomposed(self, instruction: Instruction, memory: Memory) -> list[Array | None] | None:
        """Record torch's own definition of the operation in terms of simpler ones."""
        operation, args, kwargs, results = instruction
        definition = _definition(operation)
        operands = list(dict.fromkeys(operands_in((args, kwargs))))
        if not definition or operation in self._decomposing or Number in map(type, operands):
            return None

        def defined(*tensors: torch.Tensor) -> list[torch.Tensor]:
            given = dict(zip(operands, tensors, strict=True)).__getitem__
            found = definition(
                *_listed(map_operands(given, args)), **dict(_listed(map_operands(given, kwargs)))
            )
            returned = listed_results(found)
            return [value for value, result in zip(returned, results, strict=True) if result]

        views: list[Strided] = [each.view for each in operands]  # type: ignore[union-attr]
        self._decomposing.add(operation)
        try:
            examples = [torch.zeros(view.shape, dtype=view.dtype, device="cpu") for view in views]
            values = iter(
                self.lower_fixed(record(defined, examples), list(map(memory.read, operands)))
            )
        except (NotCompilable, RuntimeError, AssertionError, TypeError, ValueError, IndexError):
            return None
        finally:
            self._decomposing.remove(operation)
        return [next(values) if result else None for result in results]


def _definition(operation: Any) -> Any:
    from torch._decomp import decomposition_table

    operation = out_of_place(operation) if traits_of(operation).writes else operation
    return decomposition_table.get(operation) or getattr(operation, "impl_aten", None)


@functools.cache
def needs_torch(operation: Any) -> bool:
    """Whether it is known, from its name alone, to have no native form."""
    name = traits_of(operation).name
    return name not in RULES and name not in COMPLEX_RULES and not _definition(operation)


def _listed(value: Any) -> Any:
    return [_listed(each) for each in value] if isinstance(value, tuple) else value


def input_values(recording: Recording) -> dict[Any, Any]:
    """By their slots. An alias keeps the memory alive, even if a tensor's `.data` is replaced."""
    values: dict[Any, Any] = {("input", i): t.detach() for i, t in enumerate(recording.inputs)}
    return values | {("number", i): each for i, each in enumerate(recording.numbers)}
