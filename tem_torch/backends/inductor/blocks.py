"""Builds the graph of several steps, and has Inductor compile it, once for each structure."""

import functools
from typing import Any, NamedTuple

import torch
from torch import fx
from torch.fx.experimental.proxy_tensor import make_fx

from tem_torch._util.cache import Cache
from tem_torch._util.devices import allows_tf32
from tem_torch._util.inductor import Compiled, compile_graph
from tem_torch._util.trees import map_tensors, tensors_in, with_tensors
from tem_torch.backends.inductor.drift import Drifts
from tem_torch.backends.inductor.loops import (
    MarkedControl,
    compiled_in_pieces,
    substep_noise,
)
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.carry import Carry, checked_step
from tem_torch.scheme.step import StepContext, StepInputs

_blocks = Cache[Compiled](64)


class BlockInputs(NamedTuple):
    """A block takes the tensors of these, in order.

    It returns the tensors of the next carry, then the position after each step but the last.
    """

    carry: Carry
    # The `StepParams`, the noise, its address and the step's index, with a row for each step.
    steps: tuple[torch.Tensor, ...]
    # The `fixed` fields of `StepContext`, then the inputs of each of the `Drifts`.
    parts: tuple[Any, ...]


def _trace_step(scheme: Scheme, drifts: Drifts, example: BlockInputs) -> fx.GraphModule:
    example = example._replace(steps=tuple(column[0] for column in example.steps))

    def step(*tensors: torch.Tensor) -> list[torch.Tensor]:
        carry, (*row, address, index), (*parts, inputs) = with_tensors(example, tensors)
        time: list[torch.Tensor] = []
        context = StepContext(lambda x: drifts.force("target", x, inputs, *time), *parts)._replace(
            tracing=True,
            control=MarkedControl(),
            set_time=time.append if drifts.timed else None,
            reference=lambda x: drifts.force("reference", x, inputs),
        )
        more_noise = functools.partial(substep_noise, address, carry.position)
        carry = checked_step(scheme, context, carry, StepInputs._make((*row, more_noise)), index)
        return [each.contiguous() for each in tensors_in(carry)]

    trace = make_fx(step, tracing_mode="fake", _allow_non_fake_inputs=True)
    traced: fx.GraphModule = trace(*tensors_in(example))
    return traced


def trace_block(scheme: Scheme, drifts: Drifts, example: BlockInputs) -> fx.GraphModule:
    """The graph of a block: one traced step, copied once for each slot."""
    step = _trace_step(scheme, drifts, example)
    step_inputs = [node for node in step.graph.nodes if node.op == "placeholder"]
    graph = fx.Graph()
    carry, columns, parts = (
        [graph.placeholder(f"{name}_{i}") for i in range(len(tensors_in(group)))]
        for name, group in example._asdict().items()
    )
    for node, tensor in zip(carry + columns + parts, tensors_in(example), strict=True):
        node.meta["val"] = tensor.detach()  # For `compiled_in_pieces`, as is that of each row.
    positions = []
    for slot in range(len(example.steps[0])):
        row = [graph.call_function(torch.ops.aten.select.int, (each, 0, slot)) for each in columns]
        for node, traced in zip(row, step_inputs[len(carry) :], strict=False):
            node.meta["val"] = traced.meta["val"]
        inputs = dict(zip(step_inputs, [*carry, *row, *parts], strict=True))
        carry = list(graph.graph_copy(step.graph, inputs))  # type: ignore[arg-type]
        positions.append(carry[0])
    graph.output((*carry, *positions[:-1]))
    return fx.GraphModule(step, graph)


def compiled_block(scheme: Scheme, drifts: Drifts, example: BlockInputs) -> Compiled:
    # The text holds the types of the named tuples too, which equality would pass over.
    form = repr(map_tensors(lambda x: (x.shape, x.stride(), x.dtype, x.device), example))

    def make() -> Compiled:
        traced = trace_block(scheme, drifts, example)
        return compiled_in_pieces(traced, tensors_in(example), compile_graph)

    return _blocks.get((scheme, drifts.key, form, torch.get_num_threads(), allows_tf32()), make)
