"""Builds the graph of several steps, and has Inductor compile it, once for each structure."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import fx
from torch._functorch import config as functorch_config
from torch._guards import TracingContext, tracing
from torch._inductor.compile_fx import compile_fx
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from torch.utils import _pytree as pytree

from tem_torch._util.cache import Cache
from tem_torch._util.trees import tensors_in, with_tensors
from tem_torch.backends.inductor.drift import ReplayedDrift
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.carry import Carry, checked_step
from tem_torch.scheme.step import StepContext, StepInputs

Compiled = Callable[..., Sequence[torch.Tensor]]

_blocks = Cache[Compiled](64)

_INDUCTOR_OPTIONS = {
    # Shapes and strides are part of our own cache key.
    "size_asserts": False,
    # A minibatch drawn with torch's generator is then the one that an eager run would draw.
    "fallback_random": True,
}


class BlockInputs(NamedTuple):
    """A block takes the tensors of these, in order.

    It returns the tensors of the next carry, then the position after each step but the last.
    """

    carry: Carry
    # The fields of `StepInputs` and the step's index, with a row for each step of the block.
    steps: tuple[torch.Tensor, ...]
    # The `fixed` fields of `StepContext`, then the drift's own inputs.
    parts: tuple[Any, ...]


def _trace_step(scheme: Scheme, drift_fn: ReplayedDrift, example: BlockInputs) -> fx.GraphModule:
    example = example._replace(steps=tuple(column[0] for column in example.steps))

    def step(*tensors: torch.Tensor) -> list[torch.Tensor]:
        carry, (*row, index), (*parts, inputs) = with_tensors(example, tensors)
        time: list[torch.Tensor] = []
        context = StepContext(lambda x: drift_fn(x, inputs, *time), *parts)._replace(
            tracing=True, set_time=time.append if drift_fn.timed else None
        )
        carry = checked_step(scheme, context, carry, StepInputs._make((*row, None)), index)
        return [each.contiguous() for each in tensors_in(carry)]

    trace = make_fx(step, tracing_mode="fake", _allow_non_fake_inputs=True)
    traced: fx.GraphModule = trace(*tensors_in(example))
    return traced


def trace_block(scheme: Scheme, drift_fn: ReplayedDrift, example: BlockInputs) -> fx.GraphModule:
    """The graph of a block: one traced step, copied once for each slot."""
    step = _trace_step(scheme, drift_fn, example)
    step_inputs = [node for node in step.graph.nodes if node.op == "placeholder"]
    graph = fx.Graph()
    carry, columns, parts = (
        [graph.placeholder(f"{name}_{i}") for i in range(len(tensors_in(group)))]
        for name, group in example._asdict().items()
    )
    positions = []
    for slot in range(len(example.steps[0])):
        row = [graph.call_function(torch.ops.aten.select.int, (each, 0, slot)) for each in columns]
        inputs = dict(zip(step_inputs, [*carry, *row, *parts], strict=True))
        carry = list(graph.graph_copy(step.graph, inputs))  # type: ignore[arg-type]
        positions.append(carry[0])
    graph.output((*carry, *positions[:-1]))
    return fx.GraphModule(step, graph)


def compile_graph(graph: fx.GraphModule, examples: list[torch.Tensor], **options: Any) -> Compiled:
    # Inductor uses its disk cache only inside a tracing context that has a shape environment.
    mode = FakeTensorMode(shape_env=ShapeEnv())
    fakes = [mode.from_tensor(example.detach(), static_shapes=True) for example in examples]
    with tracing(TracingContext(mode)), functorch_config.patch(enable_autograd_cache=False):
        compiled: Any = compile_fx(graph, fakes, config_patches=options | _INDUCTOR_OPTIONS)
    return compiled  # type: ignore[no-any-return]


def compiled_block(scheme: Scheme, drift_fn: ReplayedDrift, example: BlockInputs) -> Compiled:
    leaves, tree = pytree.tree_flatten(example)
    kinds = [None if t is None else (t.shape, t.stride(), t.dtype, t.device) for t in leaves]
    return _blocks.get(
        (scheme, drift_fn.key, str(tree), *kinds, torch.get_num_threads()),
        lambda: compile_graph(trace_block(scheme, drift_fn, example), tensors_in(example)),
    )
