"""Builds the graph of several steps, and has Inductor compile it, once for each structure."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import fx
from torch._functorch import config as functorch_config
from torch._guards import TracingContext, tracing
from torch._inductor.compile_fx import compile_fx, compile_fx_inner
from torch._inductor.inductor_prims import force_stride_order
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from torch.utils import _pytree as pytree

from tem_torch.backends.capture.dynamo import CapturedDrift
from tem_torch.backends.inductor.rewrites import roll_by_slices, store_before_broadcast
from tem_torch.drift import Force
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.carry import Carry, checked_step
from tem_torch.scheme.step import StepContext, StepInputs

# It may empty the list that it is given.
Compiled = Callable[[list[torch.Tensor]], Sequence[torch.Tensor]]

_KEPT_BLOCKS = 64
# Threads cost more than they save in loops shorter than this.
_SMALLEST_THREADED = 2**14
_blocks: OrderedDict[Any, Compiled] = OrderedDict()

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
    # The geometry, projection and constants of `StepContext`, then the drift's own inputs.
    parts: tuple[Any, ...]


def tensors_in(tree: Any) -> list[torch.Tensor]:
    return [leaf for leaf in pytree.tree_leaves(tree) if leaf is not None]


def _trace_step(scheme: Scheme, drift_fn: CapturedDrift, example: BlockInputs) -> fx.GraphModule:
    example = example._replace(steps=tuple(column[0] for column in example.steps))
    leaves, tree = pytree.tree_flatten(example)
    chains_last = not example.carry.position.is_contiguous()

    def store(batch: torch.Tensor) -> torch.Tensor:
        strides = (1, len(batch)) if chains_last else (batch.shape[-1], 1)
        stored: torch.Tensor = force_stride_order(batch, strides if batch.ndim == 2 else (1,))
        return stored

    def step(*tensors: torch.Tensor) -> list[torch.Tensor]:
        given = iter(tensors)
        filled = [None if leaf is None else next(given) for leaf in leaves]
        carry, (*row, index), (*parts, inputs) = pytree.tree_unflatten(filled, tree)

        def force(x: torch.Tensor) -> Force:
            drift, *energy = drift_fn.graph(x.contiguous(), *inputs)
            return Force(store(drift), energy[0] if energy else None)

        context = StepContext(force, *parts)._replace(tracing=True)
        carry = checked_step(scheme, context, carry, StepInputs(*row), index)
        return list(map(store, tensors_in(carry)))

    traced: fx.GraphModule = make_fx(step, tracing_mode="fake", _allow_non_fake_inputs=True)(
        *tensors_in(example)
    )
    store_before_broadcast(traced.graph)
    if not chains_last:  # With chains last, a roll moves whole vectors and needs no copy.
        roll_by_slices(traced.graph)
    return traced


def trace_block(scheme: Scheme, drift_fn: CapturedDrift, example: BlockInputs) -> fx.GraphModule:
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


def is_small(graph: fx.GraphModule) -> bool:
    """Whether every tensor in the graph is so small that overheads decide the speed."""
    values = [node.meta.get("val") for node in graph.graph.nodes]
    return all(value.numel() < _SMALLEST_THREADED for value in values if torch.is_tensor(value))


def compile_graph(graph: fx.GraphModule, examples: list[torch.Tensor], **options: Any) -> Compiled:
    options |= _INDUCTOR_OPTIONS | ({"cpp.threads": 1} if is_small(graph) else {})
    bare: list[Compiled] = []

    def compile_inner(inner: fx.GraphModule, inputs: Any, **settings: Any) -> Any:
        code = compile_fx_inner(inner, inputs, **settings)
        if _signature(inner) == _signature(graph) and hasattr(code, "current_callable"):
            bare.append(code.current_callable)
        return code

    # Inductor uses its disk cache only inside a tracing context that has a shape environment.
    mode = FakeTensorMode(shape_env=ShapeEnv())
    fakes = [mode.from_tensor(example.detach(), static_shapes=True) for example in examples]
    with tracing(TracingContext(mode)), functorch_config.patch(enable_autograd_cache=False):
        wrapped: Any = compile_fx(graph, fakes, compile_inner, config_patches=options)
    # The wrappers serve autograd, mutation and device alignment, which a block on the CPU has no
    # use for. They cost as much as a small step does.
    if bare and examples[0].device.type == "cpu":
        return bare[0]
    return lambda inputs: wrapped(*inputs)


def _signature(graph: fx.GraphModule) -> tuple[int, int]:
    inputs = graph.graph.find_nodes(op="placeholder")
    return len(inputs), len(graph.graph.find_nodes(op="output")[0].args[0])


def compiled_block(scheme: Scheme, drift_fn: CapturedDrift, example: BlockInputs) -> Compiled:
    leaves, tree = pytree.tree_flatten(example)
    kinds = [None if t is None else (t.shape, t.stride(), t.dtype, t.device) for t in leaves]
    key = (scheme, drift_fn.key, str(tree), *kinds, torch.get_num_threads())
    block = _blocks.pop(key, None)
    if block is None:
        block = compile_graph(trace_block(scheme, drift_fn, example), tensors_in(example))
    _blocks[key] = block
    if len(_blocks) > _KEPT_BLOCKS:
        _blocks.popitem(last=False)
    return block
