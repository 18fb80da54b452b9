"""Spectral norm and weight norm, which change a layer's attributes each time that it is called."""

from typing import Any

import torch
from torch import nn
from torch.nn.functional import normalize
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

# A layer, one of its attributes, and the value that it has while sampling.
Override = tuple[nn.Module, str, Any]

_POWER_ITERATIONS = 15


def derived_weights(layer: nn.Module) -> list[str]:
    """The attributes that are computed anew before each call."""
    hooks = vars(layer).get("_forward_pre_hooks", {}).values()
    names = [hook.name for hook in hooks if isinstance(hook, SpectralNorm | WeightNorm)]
    return [name for name in names if name in vars(layer)]


def norm_overrides(layer: nn.Module) -> list[Override]:
    """What keeps the layer's weight fixed during a run, and its buffers as they were after it."""
    overrides: list[Override] = [
        (layer, name, vars(layer)[name]) for name in derived_weights(layer)
    ]
    for hook in layer._forward_pre_hooks.values():
        if isinstance(hook, SpectralNorm):
            matrix = hook.reshape_weight_to_matrix(getattr(layer, f"{hook.name}_orig"))
            overrides += _iterated(layer, matrix, f"{hook.name}_u", f"{hook.name}_v")
    if isinstance(layer, ParametrizationList):
        for each in layer:
            if "_u" in each._buffers and hasattr(each, "_reshape_weight_to_matrix"):
                matrix = each._reshape_weight_to_matrix(layer.original)  # type: ignore[operator]
                overrides += _iterated(each, matrix, "_u", "_v")
    return overrides


def _iterated(owner: nn.Module, matrix: torch.Tensor, left: str, right: str) -> list[Override]:
    """In training mode the vectors may be far from singular ones, so copies are brought there."""
    buffers = owner._buffers
    if owner.training:
        u, matrix = buffers[left], matrix.detach()
        assert u is not None
        for _ in range(_POWER_ITERATIONS):
            v = normalize(u @ matrix, dim=0)
            u = normalize(matrix @ v, dim=0)
        buffers = buffers | {left: u, right: v}
    return [(owner, "_buffers", buffers), (owner, "training", False)]
