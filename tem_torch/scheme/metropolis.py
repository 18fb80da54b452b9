"""Accept or reject, for any scheme that proposes a move."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch._util.trees import map_tensors
from tem_torch.drift import Force
from tem_torch.layout import select_chains
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.step import StepContext, StepParams

NORMALS_PER_UNIFORM = 2
# A proposal whose energy error passes this many T is given up. Its reverse would be too.
DIVERGENT = 1000.0
# Two evaluations of one energy differ by fewer roundings than this, compiled or not.
_ROUNDINGS = 256


def split_log_uniform(noise: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """A step's own normals, and the log of a uniform made from the last two."""
    return noise[:, :-NORMALS_PER_UNIFORM], log_uniform_of(noise[:, -NORMALS_PER_UNIFORM:])


def log_uniform_of(pairs: torch.Tensor) -> torch.Tensor:
    """Half the squared norm of two normals is exponential, as is −log of a uniform."""
    return -pairs.square().sum(-1) / 2


def accept_or_reject(
    log_ratio: torch.Tensor, log_uniform: torch.Tensor, proposed: Any, current: Any
) -> tuple[torch.Tensor, Any]:
    """Which chains accept, and the tensors of `proposed` or `current` for each. NaN rejects."""
    accepted = log_uniform < log_ratio
    return accepted, map_tensors(functools.partial(select_chains, accepted), proposed, current)


@dataclass(frozen=True)
class AdjustedScheme(Scheme):
    """A scheme that is exact by the Metropolis–Hastings rule. It carries the force at `x`."""

    needs_potential = needs_energy = needs_noise = True
    projects_state = differentiable = False
    weak_order = None
    extra_normals = NORMALS_PER_UNIFORM
    stats = ("truncated", "accepted", "undefined", "diverging")

    def force(self, context: StepContext, x: torch.Tensor) -> Force:
        """As it is carried from step to step."""
        return context.force(x)

    def init_aux(
        self,
        context: StepContext,
        x: torch.Tensor,
        stored: tuple[torch.Tensor, ...],
        params: StepParams,
        normals: Callable[[], torch.Tensor],
    ) -> Force:
        drift, energy = self.force(context, x)
        assert energy is not None
        # A start of infinite energy must fail at once, not be left by the first proposal. Its
        # drift would make that proposal NaN, which the user's function must never be handed.
        sound = energy.isfinite() & drift.isfinite().all(-1)
        drift, energy = torch.where(sound[:, None], drift, 0), torch.where(sound, energy, math.nan)
        if not stored:
            return Force(drift, energy)
        # Weights or arguments may have changed since the state was made. If they have not, the
        # stored values are kept, since a compiled run resumes exactly only with its own rounding.
        (old_drift, old_energy), rounding = stored, _ROUNDINGS * torch.finfo(x.dtype).eps
        same = (energy - old_energy).abs() <= rounding * (1 + energy.abs())
        same &= (drift - old_drift).abs().amax(-1) <= rounding * (1 + drift.abs().amax(-1))
        return Force(
            torch.where(same[:, None], old_drift, drift), torch.where(same, old_energy, energy)
        )

    def at_new_time(self, context: StepContext, x: torch.Tensor, aux: Force) -> Force:
        return self.force(context, x)

    def compared_energy(self, aux: Force) -> torch.Tensor | None:
        return aux.energy
