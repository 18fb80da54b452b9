"""Euler steps that bring chains in from anywhere, at the price of a biased law.

Each chain has its own step, kept below the inverse of the curvature that it has just met, and a
move that overshoots is taken back. The run's step size is only an upper limit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from tem_torch.maps import transform
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.stats import Stats
from tem_torch.scheme.step import StepContext, StepInputs, StepResult
from tem_torch.truncation.projections import safe_norm

# Its square, and so the noise's, still fits in float32.
LARGEST_STEP = 1e15
# The next step aims at half of the h·λ that would be taken back.
_AIMED_H_LAMBDA = 0.5
# A step grows slowly, since curvature can be 0 by chance, and shrinks fast after a far overshoot.
_LEAST_GROWTH, _MOST_GROWTH = 1e-3, 4
# After a step to where the force is not finite, which says nothing about the curvature.
_BLIND_GROWTH = 0.25
# The largest ω/γ allowed for, since a chain that moves across the damping by chance shows none.
_MOST_ROTATION = 10
# A rise of this many T, beyond the force's work and so many roundings, is as good as infinite.
_WALL, _ROUNDINGS = 30, 256


class PilotAux(NamedTuple):
    """The user's force before any preconditioner, each chain's step, if it moves, its energy."""

    drift: torch.Tensor
    size: torch.Tensor
    alive: torch.Tensor
    energy: torch.Tensor


@dataclass(frozen=True)
class SafeguardedEuler(Scheme):
    """`bounded` says whether there is a region to stay in.

    A drift that `may_rotate` also keeps the step from spiralling outwards. The one constant is
    the change in a random force that is put down to chance, and not to curvature. One that
    `sees_jumps` keeps off a huge penalty, as the kernels that accept or reject do.
    """

    bounded: bool
    may_rotate: bool
    sees_jumps: bool = False

    tolerates_errors = True
    stats = ("truncated", "undefined")

    def step(
        self, context: StepContext, x: torch.Tensor, aux: PilotAux, inputs: StepInputs
    ) -> StepResult:
        size, tiny = aux.size.minimum(inputs.size), torch.finfo(x.dtype).tiny
        y, stats, into_wall = self._propose(context, x, aux.drift, size[:, None], inputs)
        reached = context.drift_fn(torch.where(y.isnan(), x, y))
        force = reached.drift_or_nan()
        energy = aux.energy if reached.energy is None else reached.energy
        if self.sees_jumps:
            slopes = ((force.abs() + aux.drift.abs()) * (y - x).abs()).sum(-1)
            explained = slopes + _ROUNDINGS * torch.finfo(x.dtype).eps * aux.energy.abs()
            is_wall = energy - aux.energy > explained + _WALL * inputs.temperature.reshape(-1)
            force = torch.where(is_wall[:, None], math.nan, force)
        distance = length(context, y - x).clamp_min(tiny)
        change = length(context, context.precondition(force - aux.drift))
        (chance,) = context.constants
        h_lambda = size * ((change - chance).clamp_min(0) / distance)
        h_lambda = h_lambda if into_wall is None else h_lambda.maximum(into_wall)
        accepted = ((h_lambda <= 1) & aux.alive)[:, None]
        if self.may_rotate:
            # Euler adds (hω)²/2 to a radius that damping takes hγ from, so h must stay below γ/ω².
            along = ((force - aux.drift) * ((y - x) / distance[:, None])).sum(-1).abs()
            h_lambda = h_lambda * (change / along).nan_to_num(1).clamp(1, _MOST_ROTATION)
        stats = stats._replace(undefined=h_lambda.isnan() & aux.alive & y.isfinite().all(-1))
        growth = (_AIMED_H_LAMBDA / h_lambda).nan_to_num(_BLIND_GROWTH)
        size = (size * growth.clamp(_LEAST_GROWTH, _MOST_GROWTH)).clamp(tiny, LARGEST_STEP)
        energy = torch.where(accepted[:, 0], energy, aux.energy)
        aux = PilotAux(torch.where(accepted, force, aux.drift), size, aux.alive, energy)
        return StepResult(torch.where(accepted, y, x), aux, stats, ())

    def _propose(
        self,
        context: StepContext,
        x: torch.Tensor,
        force: torch.Tensor,
        size: torch.Tensor,
        inputs: StepInputs,
    ) -> tuple[torch.Tensor, Stats, torch.Tensor | None]:
        """The next point, and a wall's `h·λ`: the drift into it must not dwarf the noise."""
        drift_step = size * context.precondition(force)
        noise_scale = (2 * inputs.temperature * size).sqrt()
        target = torch.addcmul(drift_step, noise_scale, context.correlate(inputs.noise)).add_(x)
        if not self.bounded:
            return target, Stats(), None
        y, contact = context.projection.confine(target, drift_step, inputs.radius)
        into_wall = drift_step.abs() / context.geometry.spread(noise_scale) * (y != target)
        into_wall = into_wall.nan_to_num(0, 0)  # A coordinate may have no noise.
        return y, Stats(truncated=contact.depth > 0), into_wall.amax(-1)


def length(context: StepContext, move: torch.Tensor) -> torch.Tensor:
    """Of each row, in the preconditioner's coordinates."""
    move = transform(context.geometry.metric, move)
    if not context.can_sync:
        return safe_norm(move)
    norm: torch.Tensor = torch.linalg.vector_norm(move, dim=-1)
    return safe_norm(move) if norm.isinf().any() else norm
