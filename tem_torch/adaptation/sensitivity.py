"""How the force responds where a pilot's chains are: to a second call, and to a small move."""

import math
from typing import NamedTuple

import torch

from tem_torch.adaptation import estimators
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.pilot import Pilot
from tem_torch.maps import transform

# A variance is taken over about this many rows, in at most so many calls.
_ROWS, _MOST_CALLS = 512, 32
_POWER_ITERATIONS = 8
# A slope counts only as far as it exceeds this many of its standard errors.
_SLOPE_ERRORS = 3


def gradient_noise(pilot: Pilot, temperature: torch.Tensor) -> float:
    """The largest variance of a random force, such as a minibatch's, in a stiffness's units.

    The pilot is told of it too.
    """
    calls, alive = min(max(2, _ROWS // len(pilot.x)), _MOST_CALLS), pilot.alive
    forces = torch.stack([pilot.force_at(pilot.x)[alive] for _ in range(calls)])
    noise = (forces - forces.mean(0)).nan_to_num(0, 0, 0) * math.sqrt(calls / (calls - 1))
    pilot.allow_for(noise.flatten(0, 1))
    repeated = PilotDraws(torch.zeros_like(noise), noise, temperature.expand(len(alive), 1)[alive])
    return estimators.stiffness(repeated, pilot.geometry, settled=True)


class Curvature(NamedTuple):
    """For each chain, along its stiffest direction: the `restoring` part, and the `whole` size."""

    restoring: torch.Tensor
    whole: torch.Tensor


def curvature_at(pilot: Pilot, x: torch.Tensor, force: torch.Tensor, length: float) -> Curvature:
    """Over a move of that `length` in the preconditioner's coordinates, by power iteration."""
    geometry, direction = pilot.geometry, pilot.probe_noise(len(x))
    scale = None if geometry.metric is None else geometry.noise_factor
    for _ in range(_POWER_ITERATIONS):
        direction = torch.nn.functional.normalize(direction, dim=-1)
        change = pilot.force_at(x + transform(scale, length * direction)) - force
        change = transform(geometry.metric, transform(geometry.preconditioner, change)) / length
        restoring, direction = -(direction * change).sum(-1), change.nan_to_num(0, 0, 0)
    return Curvature(restoring, torch.linalg.vector_norm(change, dim=-1))


def driven_stiffness(pilot: Pilot, draws: PilotDraws, stiffness: float) -> float:
    """`stiffness`, lowered for a drift that keeps up a spread of its own, as Lorenz's does.

    It weighs Euler's error against what the noise feeds in. But a coordinate with a damping `γ`
    sheds `γ·Var(x)`, and in a driven system that is far more.
    """
    x, alive, geometry = pilot.x, pilot.alive, pilot.geometry
    fed = geometry.spread(x.new_ones(())).square() / 2
    spread = draws.positions.var(0, correction=0).mean(0).sqrt()
    moves, groups = pilot.probe_noise(len(x)).sign() * spread / 100, min(x.shape[1], _MOST_CALLS)
    slopes = torch.empty_like(x)
    for group in range(groups):  # Coordinates that move together cancel out over the chains.
        moved = x.clone()
        moved[:, group::groups] += moves[:, group::groups]
        slopes[:, group::groups] = ((pilot.force - pilot.force_at(moved)) / moves)[:, group::groups]
    slopes = slopes[alive]
    damping = slopes.mean(0) - _SLOPE_ERRORS * slopes.std(0, correction=0) / math.sqrt(len(slopes))
    drive = (damping * spread.square() / fed).nan_to_num(1, 1, 1).clamp_min(1)
    if drive.max() <= 2:
        return stiffness
    calmed = draws._replace(
        positions=torch.zeros_like(draws.positions), forces=draws.forces / drive.sqrt()
    )
    # The step must still resolve the drift itself, and so is as it was for a plain gradient.
    local = curvature_at(pilot, x, pilot.force, spread.min().item() / 100).whole[alive]
    resolved = local.square().mean().sqrt().nan_to_num(math.inf).item()
    return min(stiffness, max(estimators.stiffness(calmed, geometry, settled=True), resolved))
