"""Records a function of one chain as a lean graph of torch operations on all chains.

A Pyro model spends most of its time in handlers and constructors, which the graph leaves out. It
is run eagerly, because compiling it would take longer than most whole runs. One chain is recorded
first, with plain autograd, and that record is then vectorised: `vmap` cannot pass through the model
itself if it enumerates sites or writes into tensors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import fx
from torch._decomp import get_decompositions
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode

Tensors = Sequence[torch.Tensor]
TensorFunction = Callable[..., Tensors]

aten = torch.ops.aten
_EXPORTS = (torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.__array__)
_READ_SHAPE_ONLY = (
    aten.full_like,
    aten.new_empty_strided,
    aten.new_full,
    aten.new_ones,
    aten.new_zeros,
    aten.ones_like,
    aten.zeros_like,
)
_IDLE_IF_SHAPE_IS_KEPT = (
    aten._unsafe_view,
    aten.alias,
    aten.detach,
    aten.expand,
    aten.slice,
    aten.sum,
    aten.view,
)
# Under vmap, the backward pass of these prints a warning at every call.
_REWRITES = get_decompositions([aten.log_sigmoid_forward, aten.log_sigmoid_backward])


def _addresses(base: torch.Tensor, size: Any, stride: Any, offset: Any = None) -> torch.Tensor:
    """Where in `base` the elements of a strided view lie."""
    if not base.is_contiguous() or base.storage_offset():
        raise RuntimeError("it writes into a tensor that is not contiguous")
    addresses = torch.full((), offset or 0, device=base.device)
    for length, jump in zip(size, stride, strict=True):
        addresses = addresses[..., None] + jump * torch.arange(length, device=base.device)
    return addresses


# What the backward pass of `x[i] = y` leaves once nothing is written in place. vmap lacks them.
_VIEW_REWRITES = {
    aten.copy.default: lambda old, new, *_: new.to(old).expand(old.shape).contiguous(),
    aten.as_strided.default: lambda base, *view: base.flatten()[_addresses(base, *view)[None]][0],
    aten.as_strided_scatter.default: lambda base, new, *view: (
        base.flatten().index_put((_addresses(base, *view)[None],), new[None]).view(base.shape)
    ),
}


class _KeepValuesInTorch(TorchFunctionMode):
    """A value that left torch this way would come back as a constant of the graph."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _EXPORTS:
            raise RuntimeError(f"it calls Tensor.{func.__name__}")
        return func(*args, **(kwargs or {}))


def trace_batch(function: TensorFunction, batch: Tensors) -> TensorFunction:
    """`function`, mapped over batches shaped like `batch`. Raises if Python reads their values."""

    def guarded(*point: torch.Tensor) -> Tensors:
        with _KeepValuesInTorch():
            return function(*point)

    point = [part[0].clone() for part in batch]
    single = _simplified(_record(guarded, point), point)
    return _simplified(_record(torch.vmap(single), batch), batch).forward


def _record(function: TensorFunction, inputs: Tensors) -> fx.GraphModule:
    """A graph in which nothing is written in place."""

    def run(each: TensorFunction, rewrites: dict[Any, Any]) -> fx.GraphModule:
        # Reading the data is fine. Reading an input stays in the graph, where vmap refuses it.
        record = make_fx(lambda parts: each(*parts), rewrites, _error_on_data_dependent_ops=False)
        return record(list(inputs))

    def writes(module: fx.GraphModule) -> bool:
        schemas = (getattr(node.target, "_schema", None) for node in module.graph.nodes)
        return any(schema and schema.is_mutable for schema in schemas)

    module = _with_plain_signature(run(function, _REWRITES))
    if writes(module):
        module = _with_plain_signature(run(_functionalised(module), _VIEW_REWRITES))
    if writes(module):
        raise RuntimeError("it changes one of its arguments in place")
    return module


def _functionalised(module: fx.GraphModule) -> TensorFunction:
    """Constants go in as arguments, since only what derives from an argument is rewritten."""
    constants = {
        node.target: getattr(module, node.target) for node in module.graph.find_nodes(op="get_attr")
    }
    pure = torch.func.functionalize(torch.func.functional_call)
    return lambda *parts: pure(module, constants, parts)


def _with_plain_signature(module: fx.GraphModule) -> fx.GraphModule:
    module.graph.set_codegen(fx.graph.CodeGen())
    module.recompile()
    return module


def _simplified(module: fx.GraphModule, inputs: Tensors) -> fx.GraphModule:
    """The graph with its constants worked out, and without idle, repeated or unused operations."""
    interpreter = fx.Interpreter(module, garbage_collect_values=False)
    interpreter.run(*inputs)
    values = interpreter.env
    graph, constants = fx.Graph(), dict[str, torch.Tensor]()
    varying, seen = dict[fx.Node, fx.Node](), dict[str, fx.Node]()

    def constant(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [constant(each) for each in value]
        if not isinstance(value, torch.Tensor):
            return value
        name = f"constant_{id(value)}"
        if name not in constants:
            constants[name], seen[name] = value.detach(), graph.get_attr(name)
        return seen[name]

    def translated(node: fx.Node) -> Any:
        return varying[node] if node in varying else constant(values[node])

    for node in module.graph.nodes:
        operation = getattr(node.target, "overloadpacket", None)
        tags = getattr(node.target, "tags", ())
        if torch.Tag.nondeterministic_seeded in tags:
            raise RuntimeError("it draws random numbers")
        if node.op in ("placeholder", "output"):
            varying[node] = graph.node_copy(node, translated)
        elif operation in _READ_SHAPE_ONLY or varying.keys().isdisjoint(node.all_input_nodes):
            continue
        elif operation in _IDLE_IF_SHAPE_IS_KEPT and _alike(values[node], values[node.args[0]]):
            varying[node] = varying[node.args[0]]
        else:
            args, kwargs = fx.map_arg((node.args, node.kwargs), translated)
            if (key := f"{node.target} {args} {kwargs}") not in seen:
                seen[key] = graph.call_function(node.target, args, kwargs)
                # Unused or not, these are checks, or values and shapes that Python may have read.
                is_result = isinstance(values[node], torch.Tensor | tuple | list)
                seen[key].meta["keep"] = bool(operation) and (
                    not is_result or torch.Tag.dynamic_output_shape in tags
                )
            varying[node] = seen[key]
    graph.eliminate_dead_code(lambda node: node.meta.get("keep") or node.is_impure())
    return fx.GraphModule(constants, graph)


def _alike(a: torch.Tensor, b: torch.Tensor) -> bool:
    return a.shape == b.shape and a.dtype == b.dtype
