"""Finds the stateful layers that a function uses, and holds them steady during a run."""

import contextlib
import functools
import types
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase
from torch.nn.modules.dropout import _DropoutNd
from torch.nn.parallel import DistributedDataParallel

from tem_torch._util.norms import Override, norm_overrides
from tem_torch._util.overlap import in_turn, is_changed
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
