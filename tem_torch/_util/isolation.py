"""Keeps a run and its caller apart: autograd modes, autocast and stateful layers."""

import contextlib
import functools
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase
from torch.nn.modules.dropout import _DropoutNd
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from tem_torch._util.checks import HALF_DTYPES
from tem_torch._util.forks import has_lost_threads
from tem_torch._util.internals import hidden_from_dynamo
from tem_torch._util.norms import Override, norm_overrides
from tem_torch._util.overlap import in_turn, is_changed
from tem_torch._util.trees import map_only
from tem_torch.errors import warn

_SEARCH_DEPTH = 5
_LONGEST_SEARCHED = 64
_ABSENT = object()
_HOLDS_NO_LAYER = (types.NoneType, types.ModuleType, type, torch.Tensor, str, int, float)
_STATEFUL = (
    _NormBase,
    _DropoutNd,
    nn.RReLU,
    nn.MultiheadAttention,
    nn.RNNBase,
    DistributedDataParallel,
)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def plain_torch(device: torch.device | None = None) -> Iterator[None]:
    """Leave inference mode and autocast, and record no graph unless a potential asks for one."""
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        for kind in autocast_types(device):
            # With the cache on, weights cast here would reach the caller's loss without a graph.
            stack.enter_context(torch.autocast(kind, enabled=False, cache_enabled=False))
        stack.enter_context(torch.no_grad())
        if not torch.compiler.is_compiling() and has_lost_threads():
            stack.enter_context(safe_after_fork())
        yield


def autocast_types(device: torch.device | None = None) -> list[str]:
    """The kinds of device that autocast is on for, among the CPU, CUDA and `device`."""
    kinds = {"cpu", "cuda", device.type if device else "cpu"}
    return [k for k in kinds if torch.amp.is_autocast_available(k) and torch.is_autocast_enabled(k)]


def plain_tensors(values: Any, widened: torch.dtype | None = None) -> Any:
    """`values` with no inference tensor in it, and with half precision cast to `widened`."""

    def plain(tensor: torch.Tensor) -> torch.Tensor:
        if tensor.is_inference():
            tensor = tensor.detach().clone()
        return tensor.to(widened) if widened and tensor.dtype in HALF_DTYPES else tensor

    return map_only(torch.Tensor, plain, values)


def plain_arguments(arguments: tuple[Any, ...], like: torch.Tensor) -> tuple[Any, ...]:
    """Arguments fit for `plain_torch`, though made in inference mode or under autocast."""
    if not arguments:
        return arguments
    widened = like.dtype if autocast_types(like.device) else None
    # Leaving inference mode turns grad on, so a widened argument keeps its graph.
    with torch.inference_mode(False):
        converted: tuple[Any, ...] = plain_tensors(arguments, widened)
    return converted


class PlainOperands(TorchFunctionMode):
    """`plain_arguments` for the tensors that a function holds itself, an operation at a time."""

    def __init__(self, widened: torch.dtype | None) -> None:
        super().__init__()
        self.widened = widened

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = plain_tensors((args, kwargs or {}), self.widened)
        return func(*args, **kwargs)

    def mends(self, error: RuntimeError) -> bool:
        names = ("BFloat16", "Half") if self.widened else ()
        return any(sign in str(error) for sign in ("Inference tensors cannot be saved", *names))


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """Run what `torch.compile` has wrapped as plain Python, which alone has second derivatives."""
    if torch.compiler.is_compiling() or "torch._dynamo" not in sys.modules:
        return contextlib.nullcontext()
    return in_turn(torch.compiler, lambda: torch.compiler.set_stance("force_eager"))


def without_reentrant_checkpoints() -> contextlib.AbstractContextManager[Any]:
    """They give gradients only to `backward()`, which would also add to the weights' `.grad`."""
    from unittest import mock

    from torch.utils import checkpoint

    def apply(function: Callable[..., Any], preserve_rng_state: bool, *args: Any) -> Any:
        options: Any = {"use_reentrant": False, "preserve_rng_state": preserve_rng_state}
        return checkpoint.checkpoint(function, *args, **options)

    patch = mock.patch.object(checkpoint, "CheckpointFunction", types.SimpleNamespace(apply=apply))
    return in_turn(checkpoint, lambda: patch)


def untraced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep `torch.compile` out of `function`, when it compiles a training step that calls it."""
    hidden: Callable[Arguments, Result] = hidden_from_dynamo(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (hidden if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call


@contextlib.contextmanager
def safe_after_fork() -> Iterator[None]:
    """Torch's threads do not survive a fork, so a child that waited for them would hang."""
    if not has_lost_threads() or torch.get_num_threads() == 1:
        yield
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _names_in(code: types.CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


def _referents(holder: Any) -> list[Any]:
    if isinstance(holder, types.FunctionType):
        if holder.__globals__.get("__package__") == "torch._dynamo":  # Not the compiler's insides.
            return [getattr(holder, "__wrapped__", None)]
        found = [*(holder.__defaults__ or ()), *(holder.__kwdefaults__ or {}).values()]
        for cell in holder.__closure__ or ():
            with contextlib.suppress(ValueError):  # The variable is not assigned yet.
                found.append(cell.cell_contents)
        return found + [holder.__globals__.get(name) for name in _names_in(holder.__code__)]
    if isinstance(holder, types.MethodType):
        return [holder.__self__, holder.__func__]
    if isinstance(holder, functools.partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if isinstance(holder, dict):
        return list(holder.values()) if len(holder) <= _LONGEST_SEARCHED else []
    if isinstance(holder, list | tuple):
        return list(holder) if len(holder) <= _LONGEST_SEARCHED else []
    return list(getattr(holder, "__dict__", {}).values())


def layers_within(*functions: Any) -> list[nn.Module]:
    """The modules in these functions, and in what they refer to."""
    layers: dict[int, nn.Module] = {}
    seen: dict[int, Any] = {}
    holders = list(functions)
    for remaining in range(_SEARCH_DEPTH, -1, -1):
        referents = []
        for holder in holders:
            if isinstance(holder, _HOLDS_NO_LAYER) or id(holder) in seen or id(holder) in layers:
                continue
            seen[id(holder)] = holder
            if isinstance(holder, nn.Module):
                layers.update((id(layer), layer) for layer in holder.modules())
            elif remaining:
                referents += _referents(holder)
        holders = referents
    return list(layers.values())


def sampling_overrides(layers: list[nn.Module]) -> list[Override]:
    """What makes these layers a fixed function of each chain alone, in either mode."""
    overrides: list[Override] = []
    for layer in layers:
        overrides += norm_overrides(layer)
        if not isinstance(layer, _STATEFUL):
            continue
        if isinstance(layer, DistributedDataParallel):
            # Its own forward waits for the other ranks, and then for a backward to the weights.
            overrides.append((layer, "forward", layer.module.__call__))
        elif isinstance(layer, nn.MultiheadAttention | nn.RNNBase):
            # Not eval mode, in which cuDNN's recurrent layers have no backward. A rate that is 0
            # may be another thread's override, and so is held too.
            if layer.dropout or is_changed((id(layer), "dropout")):
                overrides.append((layer, "dropout", 0.0))
        elif getattr(layer, "p", True) and getattr(layer, "track_running_stats", True):
            overrides.append((layer, "training", False))
    return overrides


@contextlib.contextmanager
def overridden(overrides: list[Override]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for layer, name, value in overrides:
            change = functools.partial(_assigned, layer, name, value)
            stack.enter_context(in_turn((id(layer), name), change))
        yield


@contextlib.contextmanager
def _assigned(layer: nn.Module, name: str, value: Any) -> Iterator[None]:
    before, vars(layer)[name] = vars(layer).get(name, _ABSENT), value
    try:
        yield
    finally:
        if before is _ABSENT:
            vars(layer).pop(name, None)
        else:
            vars(layer)[name] = before


def steady_layers(*functions: Any) -> contextlib.AbstractContextManager[None]:
    """Evaluate BatchNorm and dropout as in eval mode, bypass DDP, and restore them afterwards."""
    layers = layers_within(*functions)
    if any(isinstance(layer, _BatchNorm) and not layer.track_running_stats for layer in layers):
        warn(
            "The energy has a BatchNorm layer without running statistics, which couples the "
            "chains, so they do not sample its Gibbs measure. Use GroupNorm or LayerNorm."
        )
    overrides = sampling_overrides(layers)
    stateful = (layer for layer, name, _ in overrides if name != "forward")
    disturbing = [layer for layer in stateful if layer.training and isinstance(layer, _STATEFUL)]
    if disturbing:
        names = " and ".join(sorted({type(layer).__name__ for layer in disturbing}))
        warn(
            f"The energy has {names} in training mode, which would couple the chains or make the "
            "energy random. These layers were sampled in eval mode, and then restored. Call "
            ".eval() before sampling to silence this."
        )
    return overridden(overrides)
