"""Keeps a run and its caller apart: autograd modes, autocast, and layers in training mode."""

import contextlib
import functools
import types
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase
from torch.nn.modules.dropout import _DropoutNd
from torch.utils._pytree import tree_map_only

from tem_torch.errors import warn
from tem_torch.layout import HALF_DTYPES

_SEARCH_DEPTH = 4
_LONGEST_SEARCHED = 64


@contextlib.contextmanager
def plain_torch(device: torch.device) -> Iterator[None]:
    """Leave inference mode and autocast, and record no graph unless a potential asks for one."""
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if _autocasting(device):
            # With the cache on, weights cast here would reach the caller's loss without a graph.
            stack.enter_context(torch.autocast(device.type, enabled=False, cache_enabled=False))
        stack.enter_context(torch.no_grad())
        yield


def _autocasting(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def plain_arguments(arguments: tuple[Any, ...], like: torch.Tensor) -> tuple[Any, ...]:
    """Arguments fit for `plain_torch`, though made in inference mode or under autocast."""
    widen = _autocasting(like.device)

    def plain(tensor: torch.Tensor) -> torch.Tensor:
        if widen and tensor.dtype in HALF_DTYPES:
            return tensor.to(like.dtype)
        return tensor.clone() if tensor.is_inference() else tensor

    if not arguments:
        return arguments
    with torch.inference_mode(False):
        converted: tuple[Any, ...] = tree_map_only(torch.Tensor, plain, arguments)
    return converted


def _referents(holder: Any) -> list[Any]:
    if isinstance(holder, types.FunctionType):
        found = list(holder.__defaults__ or ())
        for cell in holder.__closure__ or ():
            with contextlib.suppress(ValueError):  # The variable is not assigned yet.
                found.append(cell.cell_contents)
        return found + [holder.__globals__.get(name) for name in holder.__code__.co_names]
    if isinstance(holder, types.MethodType):
        return [holder.__self__]
    if isinstance(holder, functools.partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if isinstance(holder, dict):
        return list(holder.values()) if len(holder) <= _LONGEST_SEARCHED else []
    if isinstance(holder, list | tuple):
        return list(holder) if len(holder) <= _LONGEST_SEARCHED else []
    if isinstance(holder, types.ModuleType | type | torch.Tensor):
        return []
    return list(getattr(holder, "__dict__", {}).values())


def _modules_within(holder: Any, depth: int = _SEARCH_DEPTH) -> Iterator[nn.Module]:
    if isinstance(holder, nn.Module):
        yield from holder.modules()
    elif depth:
        for referent in _referents(holder):
            yield from _modules_within(referent, depth - 1)


def _disturbs_sampling(layer: nn.Module) -> bool:
    if isinstance(layer, _DropoutNd):
        return layer.training and layer.p > 0
    return isinstance(layer, _NormBase) and layer.training and layer.track_running_stats


@contextlib.contextmanager
def steady_layers(*functions: Any) -> Iterator[None]:
    """Evaluate BatchNorm and dropout in eval mode, and restore their mode afterwards.

    Layers are found in the functions themselves and in what they refer to.
    """
    found = {id(layer): layer for each in functions for layer in _modules_within(each)}.values()
    if any(isinstance(layer, _BatchNorm) and not layer.track_running_stats for layer in found):
        warn(
            "The energy has a BatchNorm layer without running statistics, which couples the "
            "chains, so they do not sample its Gibbs measure. Use GroupNorm or LayerNorm."
        )
    layers = [layer for layer in found if _disturbs_sampling(layer)]
    if layers:
        names = " and ".join(sorted({type(layer).__name__ for layer in layers}))
        warn(
            f"The energy has {names} in training mode, which would couple the chains or make the "
            "energy random. These layers were sampled in eval mode, and then restored. Call "
            ".eval() before sampling to silence this."
        )
    try:
        for layer in layers:
            layer.training = False
        yield
    finally:
        for layer in layers:
            layer.training = True
