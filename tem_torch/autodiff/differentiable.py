"""A bound kernel whose steps keep their graph, back to the start, weights and settings."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel

from tem_torch._util.layers import layers_within, sampling_overrides
from tem_torch.adaptation.region.choose import with_region
from tem_torch.autodiff.learnable import Learnable, attach
from tem_torch.autodiff.recomputing import CheckpointedDrift
from tem_torch.errors import warn
from tem_torch.scheme.bound import BoundKernel, bound_drift
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState


@contextlib.contextmanager
def differentiable_kernel(
    settings: Settings,
    learnable: Learnable,
    state: ChainState,
    x: torch.Tensor,
    steps: int,
    args: tuple[Any, ...] = (),
    chain_args: tuple[Any, ...] = (),
    checkpoint: bool = False,
) -> Iterator[BoundKernel]:
    """The kernel for `steps` from `state`, whose position is a detached copy of `x`.

    It records a graph only if its caller does. The region is a constant of that graph.
    """
    tracked = torch.is_grad_enabled()
    with bound_drift(settings, state, args, chain_args) as drift_fn:
        state = with_region(settings, state, drift_fn, range(state.step, state.step + steps))
        bound = BoundKernel(settings, state, drift_fn)
        if not tracked:
            yield bound
            return
        layers = layers_within(drift_fn.potential, drift_fn.given_drift, args)
        if any(isinstance(layer, DistributedDataParallel) for layer in layers):
            warn(
                "Sampling bypasses DistributedDataParallel, so gradients through these steps are "
                "averaged over ranks only if the same loss also calls the wrapper. If it does, "
                "give the kernel the wrapper's .module to silence this."
            )
        force = (
            CheckpointedDrift(drift_fn, sampling_overrides(layers))
            if checkpoint
            else drift_fn.differentiable
        )
        bound.context = bound.context._replace(drift_fn=force)
        with torch.enable_grad():
            attach(bound, learnable)
            if x.requires_grad:
                bound.start = _projected(bound, x)
            yield bound


def _projected(bound: BoundKernel, x: torch.Tensor) -> torch.Tensor:
    x = bound.layout.flatten(x.to(bound.start.dtype))
    context, radius = bound.context, bound.schedule.params_at(bound.state.step).radius
    if context.can_sync and context.projection.holds(x, radius):
        return x
    return context.projection.confine(x, torch.zeros_like(x), radius)[0]
