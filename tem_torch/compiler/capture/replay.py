"""Runs a graph in torch again, for Inductor to trace or for vmap to batch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from tem_torch.compiler.capture.graph import (
    Graph,
    Input,
    Instruction,
    Number,
    Recording,
    map_operands,
    operands_in,
)
from tem_torch.compiler.capture.operations import CHECKS, listed_results, out_of_place, traits_of

# These checks need no value in Python, and so can be replayed under vmap.
RAISING_CHECKS = frozenset({"_linalg_check_errors"})


def replay(
    graph: Graph,
    arguments: Sequence[torch.Tensor],
    inputs: Sequence[torch.Tensor],
    numbers: Sequence[Any],
    run: Callable[..., Any] = lambda instruction, *args, **kwargs: instruction.operation(
        *args, **kwargs
    ),
) -> list[torch.Tensor]:
    values = {each.slot: value for each, value in zip(graph.arguments, arguments, strict=True)}

    def value_of(operand: Any) -> Any:
        source = inputs if isinstance(operand, Input) else values
        return (numbers if isinstance(operand, Number) else source)[operand.slot]

    for instruction in graph.instructions:
        _, args, kwargs, results = instruction
        found = run(
            instruction, *map_operands(value_of, args), **dict(map_operands(value_of, kwargs))
        )
        returned = listed_results(found)
        values |= {r.slot: value for r, value in zip(results, returned, strict=True) if r}
    return list(map(value_of, graph.outputs))


def pruned(graph: Graph, kept_checks: frozenset[str] = frozenset(), draws: bool = True) -> Graph:
    """Without what no output depends on, but for any `draws`, which move the generator."""

    def storages(value: Any) -> set[int]:
        return {each.storage for each in operands_in(value) if hasattr(each, "storage")}

    needed, kept = storages(graph.outputs), []
    for instruction in reversed(graph.instructions):
        traits = traits_of(instruction.operation)
        if traits.name in CHECKS:
            wanted = traits.name in kept_checks
        else:
            wanted = draws and traits.is_random
            wanted = wanted or not needed.isdisjoint(storages(instruction.results))
        if wanted:
            kept.append(instruction)
            needed |= storages((instruction.args, instruction.kwargs))
    return Graph(graph.arguments, tuple(reversed(kept)), graph.outputs)


def is_random(recording: Recording) -> bool:
    return any(traits_of(each.operation).is_random for each in recording.graph.instructions)


def without_idle_draws(recording: Recording) -> Recording:
    graph = pruned(recording.graph, frozenset(CHECKS), draws=False)
    kept = set(map(id, graph.instructions))
    pairs = zip(recording.graph.instructions, recording.lines, strict=True)
    return recording._replace(graph=graph, lines=[line for each, line in pairs if id(each) in kept])


def replay_for_each(
    recording: Recording, x: torch.Tensor, *values: Sequence[Any]
) -> list[torch.Tensor]:
    """For a recording of one row, at every row of `x`. `values` replace its inputs and numbers.

    vmap cannot pass through a function itself if that enumerates sites or writes into tensors.
    """
    graph = pruned(recording.graph, RAISING_CHECKS)
    inputs, numbers = values or (recording.inputs, recording.numbers)
    written = {each.results[0].storage for each in graph.instructions if _writes(each)}  # type: ignore[union-attr]

    def one_row(row: torch.Tensor) -> list[torch.Tensor]:
        def run(instruction: Instruction, *args: Any, **kwargs: Any) -> Any:
            operation, result = instruction.operation, next(iter(instruction.results), None)
            if _writes(instruction) and "scatter" in traits_of(operation).name:
                return args[0].copy_(
                    out_of_place(operation)(*args, **kwargs)
                )  # vmap has only this.
            value = operation(*args, **kwargs)
            # A storage has the number of its first slot. vmap writes only into batched ones.
            if result is None or result.slot not in written or not torch.is_tensor(value):
                return value
            shape, strides, _, dtype, *_ = result.view
            return row.new_empty_strided(shape, strides, dtype=dtype).copy_(value)

        return [each[0] for each in replay(graph, [row[None]], inputs, numbers, run)]

    return list(torch.vmap(one_row)(x))


def _writes(instruction: Instruction) -> bool:
    return bool(traits_of(instruction.operation).writes)
