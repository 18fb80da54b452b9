"""Turns the user's function into a graph of torch operations that cannot go stale.

Dynamo reads the function, and its guards notice any change in what the function refers to. The
graph holds no values: weights, closure tensors, arguments and Python floats are its inputs, and
are collected afresh for every run.
"""

import contextlib
import operator
import types
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import fx
from torch.distributions import Distribution
from torch.fx.experimental.proxy_tensor import make_fx

from tem_torch._util.isolation import plain_tensors
from tem_torch.drift import DriftFn, descend

_KEPT_FUNCTIONS = 32
_ARITHMETIC = (operator.add, operator.sub, operator.mul, operator.truediv)


class NotCompilable(Exception):
    """The function has to run eagerly, for the reason given."""


@dataclass(frozen=True)
class CapturedDrift:
    """`graph(x, *inputs)` gives `[drift]` or `[drift, energy]`. Equal keys mean equal graphs."""

    graph: fx.GraphModule
    key: str
    inputs: list[torch.Tensor]


@dataclass
class _Reading:
    """One graph that Dynamo made of the function, and where it was last called with what."""

    module: fx.GraphModule
    inputs: tuple[Any, ...] = ()
    outputs: tuple[Any, ...] = ()
    floats: list[torch.Tensor] = field(default_factory=list)
    traced: tuple[fx.GraphModule, str] | None = None


def _evaluate(drift_fn: DriftFn, x: torch.Tensor) -> list[torch.Tensor]:
    # The copies make each result an output of the graph, even for `lambda x: x`.
    return [value.clone() for value in drift_fn.evaluate(x) if value is not None]


class _Reader:
    """Dynamo's view of one of the user's functions."""

    def __init__(self) -> None:
        self.calls: list[_Reading] = []
        self.readings, self.executes = 0, True
        # Dynamo's cache, and its limit on recompiling, belong to a code object: this makes one.
        entry = types.FunctionType(_evaluate.__code__.replace(), _evaluate.__globals__)
        self.evaluate = torch.compile(entry, backend=self._backend, fullgraph=True, dynamic=False)

    def _backend(self, module: fx.GraphModule, _examples: Any) -> Callable[..., Any]:
        reading = _Reading(module)
        self.readings += 1
        results = module.graph.find_nodes(op="output")[0].args[0]

        def record(*inputs: Any) -> Any:
            reading.inputs = inputs
            if self.executes:
                reading.outputs = module(*plain_tensors(inputs))
            else:
                reading.outputs = tuple(torch.empty(0) for _ in results)
            self.calls.append(reading)
            return reading.outputs

        return record

    def read(
        self, drift_fn: DriftFn, x: torch.Tensor, execute: bool
    ) -> tuple[_Reading, list[Any], list[int]]:
        """The graph, its inputs, and which of its outputs are the results."""
        self.executes = execute
        results = self.evaluate(drift_fn, x)
        if len(self.calls) != 1:
            self.calls.clear()
            raise NotCompilable("torch.compile is disabled, or found no graph in the function")
        reading = self.calls.pop()
        inputs, outputs = list(reading.inputs), [id(output) for output in reading.outputs]
        reading.inputs = reading.outputs = ()
        return reading, inputs, [outputs.index(id(result)) for result in results]


_readers: OrderedDict[Any, _Reader] = OrderedDict()


def _reader_for(function: Any) -> _Reader:
    key = getattr(function, "__code__", type(function))
    reader = _readers.pop(key, None)
    if reader is None or reader.readings >= torch._dynamo.config.cache_size_limit - 2:
        reader = _Reader()
    _readers[key] = reader
    if len(_readers) > _KEPT_FUNCTIONS:
        _readers.popitem(last=False)
    return reader


@contextlib.contextmanager
def _dynamo_settings() -> Iterator[None]:
    config = torch._dynamo.config
    wanted = {
        "side_effect_replay_policy": "error",
        "specialize_float": True,
        "suppress_errors": False,
        "trace_autograd_ops": True,
    }
    # A distribution's validation branches on values. Dynamo turns it off too, but for good.
    validating = Distribution._validate_args
    try:
        Distribution.set_default_validate_args(False)
        with config.patch({name: value for name, value in wanted.items() if hasattr(config, name)}):
            yield
    finally:
        Distribution.set_default_validate_args(validating)


def capture(drift_fn: DriftFn, x: torch.Tensor) -> CapturedDrift:
    """Capture the drift and the energy at batches like `x`."""
    try:
        return _capture(drift_fn, x)
    except Exception:  # A function may fill a cache in its first call, and be pure after that.
        drift_fn(x)
        return _capture(drift_fn, x)


def _capture(drift_fn: DriftFn, x: torch.Tensor) -> CapturedDrift:
    import torch._dynamo

    by_autograd = drift_fn.given_drift is None
    x = x.detach().clone(memory_format=torch.contiguous_format).requires_grad_(by_autograd)
    with _dynamo_settings(), torch.set_grad_enabled(by_autograd):
        reader = _reader_for(drift_fn.function)
        # One real call shows up faults, such as a bad index, that machine code would crash on.
        reading, inputs, results = reader.read(drift_fn, x, execute=True)
        again, inputs_again, _ = reader.read(drift_fn, x, execute=False)
    if again is not reading or any(map(operator.is_not, inputs, inputs_again)):
        raise NotCompilable(
            "the function reads Python or NumPy values that may change from call to call; hold "
            "data in tensors, and draw minibatches with torch.randint"
        )
    slots = [slot for slot, given in enumerate(inputs) if given is not x]
    if reading.traced is None:
        module, reading.floats = _with_floats_as_inputs(reading.module)

        def force(x: torch.Tensor, *values: torch.Tensor) -> list[torch.Tensor]:
            x = x.detach().requires_grad_(by_autograd)
            arguments = [x] * len(inputs) + list(values[len(slots) :])
            for slot, value in zip(slots, values, strict=False):
                arguments[slot] = value
            with torch.set_grad_enabled(by_autograd):
                outputs = module(*arguments)
                found = [outputs[result] for result in results]
                found = [descend(found[0], x), found[0]] if by_autograd else found
            return [value.detach() for value in found]

        reading.traced = _trace(force, [x, *(inputs[slot] for slot in slots), *reading.floats])
    return CapturedDrift(
        *reading.traced, [inputs[slot].detach() for slot in slots] + reading.floats
    )


def _with_floats_as_inputs(module: fx.GraphModule) -> tuple[fx.GraphModule, list[torch.Tensor]]:
    """Make inputs of the floats in arithmetic, so that a new value needs no new machine code."""
    graph, copies, floats = fx.Graph(), dict[fx.Node, fx.Node](), list[torch.Tensor]()
    graph.output(graph.graph_copy(module.graph, copies))
    first_operation = next(node for node in graph.nodes if node.op != "placeholder")
    for original, node in copies.items():
        result = original.meta.get("example_value")
        if node.target not in _ARITHMETIC or not isinstance(result, torch.Tensor):
            continue
        for position, value in enumerate(node.args):
            if isinstance(value, float) and result.dtype in (torch.float32, torch.float64):
                with graph.inserting_before(first_operation):
                    node.update_arg(position, graph.placeholder(f"lifted_float_{len(floats)}"))
                floats.append(torch.tensor(value, dtype=result.dtype, device=result.device))
    return fx.GraphModule(module, graph), floats


def _trace(function: Callable[..., Any], examples: list[Any]) -> tuple[fx.GraphModule, str]:
    examples = [example.detach() for example in plain_tensors(examples)]
    module = make_fx(function, tracing_mode="fake")(*examples)
    module.graph.eliminate_dead_code()
    module.recompile()
    key = [module.code, *(f"{t.shape} {t.stride()} {t.dtype} {t.device}" for t in examples)]
    for node in module.graph.nodes:
        if node.op == "get_attr":
            constant = getattr(module, node.target)
            is_tensor = isinstance(constant, torch.Tensor)
            key.append(f"{constant.dtype} {constant.tolist()}" if is_tensor else constant.code)
        _require_pure(node)
    return module, "\n".join(key)


def _require_pure(node: fx.Node) -> None:
    value = node.meta.get("val")
    sizes = value.shape if isinstance(value, torch.Tensor) else [value]
    if any(isinstance(size, torch.SymInt | torch.SymFloat | torch.SymBool) for size in sizes):
        raise NotCompilable(
            f"{node.target} needs a tensor's value on the host, as .item() and boolean masks do; "
            "torch.where does not"
        )
    schema = getattr(node.target, "_schema", None)
    if schema is not None and schema.is_mutable:
        written = node.args[0]
        while isinstance(written, fx.Node) and getattr(written.target, "is_view", False):
            written = written.args[0]
        if isinstance(written, fx.Node) and written.op == "placeholder":
            raise NotCompilable("the function changes its input or one of its own tensors in place")
