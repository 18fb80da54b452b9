"""A process whose steps keep their graph, back to the start and to the energy's weights."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch.nn.parallel import DistributedDataParallel

from tem_torch.errors import warn
from tem_torch.isolation import layers_within, sampling_overrides
from tem_torch.kernels.process import Process, bound_field
from tem_torch.kernels.recomputing import CheckpointedField
from tem_torch.kernels.region_choice import with_region
from tem_torch.kernels.state import ChainState

if TYPE_CHECKING:
    from tem_torch.kernels.base import Kernel


@contextlib.contextmanager
def differentiable_process(
    kernel: "Kernel",
    state: ChainState,
    x: torch.Tensor,
    steps: int,
    args: tuple[Any, ...] = (),
    chain_args: tuple[Any, ...] = (),
    checkpoint: bool = False,
) -> Iterator[Process]:
    """The process for `steps` from `state`, whose position is a detached copy of `x`.

    It records a graph only if its caller does. The region is a constant of that graph.
    """
    tracked = torch.is_grad_enabled()
    with bound_field(kernel, state, args, chain_args) as field:
        state = with_region(kernel, state, field, range(state.step, state.step + steps))
        process = Process(kernel, state, field)
        if not tracked:
            yield process
            return
        layers = layers_within(field.potential, field.vector, args)
        if any(isinstance(layer, DistributedDataParallel) for layer in layers):
            warn(
                "Sampling bypasses DistributedDataParallel, so gradients through these steps are "
                "averaged over ranks only if the same loss also calls the wrapper. If it does, "
                "give the kernel the wrapper's .module to silence this."
            )
        force = (
            CheckpointedField(field, sampling_overrides(layers))
            if checkpoint
            else field.differentiable
        )
        process.dynamics = process.dynamics._replace(field=force)
        with torch.enable_grad():
            if x.requires_grad:
                process.start = _projected(process, x)
            yield process


def _projected(process: Process, x: torch.Tensor) -> torch.Tensor:
    x = process.layout.flatten(x.to(process.start.dtype))
    dynamics, radius = process.dynamics, process.timetable.rates_at(process.state.step).radius
    if dynamics.peek and dynamics.projection.holds(x, radius):
        return x
    return dynamics.projection.confine(x, torch.zeros_like(x), radius)[0]
