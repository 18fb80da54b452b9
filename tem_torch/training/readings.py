"""What the forces of a call's own steps show about the energy, read in one wait for the device.

Lengths are in the coordinates where the noise is the same in all directions.
"""

import math
from typing import NamedTuple

import torch

from tem_torch.runtime.loop import Runner
from tem_torch.scheme.carry import NEVER_FAILED
from tem_torch.scheme.schedule import step_size_at
from tem_torch.training.watched import Seen, seen_in

# Only a direction that stands out matters, and so few iterations find one.
_POWER_ITERATIONS = 3
# A chain that ends this many times as far out as any started, or than noise takes it, was thrown.
_THROWN = 4


class Readings(NamedTuple):
    """A ratio of nothing to nothing is 0.

    Attributes:
        failed: the share of chains that met a non-finite value.
        lost: the share that failed, were thrown far out, or are stuck where the drift overshoots.
        contact: the share of steps at which the region acted.
        acceptance: the share of proposals that were accepted.
        stiffness: the curvature that limits the step, from the change in force over the last step.
        restoring: the part of it that points back, so that a step times this is the overshoot.
        drift_size: the root mean square of the drift's length.
        bowl: the correlation of the chains' places and their gradients, which is 1 in a round bowl.
        temperature: the largest.
        energy: the mean.
        energy_spread: its standard deviation over the chains.
        fall: how far the energy fell on average in the later part of the call.
        change: the root mean square of that.
        old_energy: the mean of the chains that have outlived most others.
    """

    failed: float
    lost: float
    contact: float
    acceptance: float
    stiffness: float
    restoring: float
    drift_size: float
    bowl: float
    temperature: float
    energy: float
    energy_spread: float
    fall: float
    change: float
    old_energy: float


def advance_and_read(
    runner: Runner, steps: int, is_old: torch.Tensor, needs_stiffness: bool
) -> Readings:
    """Take `steps`. A single one shows no curvature, unless its end is evaluated too."""
    bound, end = runner.bound, runner.step + steps
    # A power of two, so as not to cut a block of compiled steps.
    runner.advance_to(runner.step + (1 << steps.bit_length()) // 4)
    midway = seen_in(runner.carry, bound)
    runner.advance_to(end)
    x = runner.carry.position
    unknown = torch.zeros_like(x)
    seen = seen_in(runner.carry, bound) or Seen(x, unknown, x, unknown, unknown[:, 0])
    if steps == 1 and bound.scheme.weak_order:
        force = bound.context.force(x).drift if needs_stiffness else seen.force
        seen = Seen(x, force, seen.point, seen.force, seen.energy)
    earlier_energy = midway.energy if midway and steps > 1 else seen.energy
    return _read(runner, steps, seen, earlier_energy, is_old)


def _read(
    runner: Runner, steps: int, seen: Seen, earlier_energy: torch.Tensor, is_old: torch.Tensor
) -> Readings:
    bound, (x, _, stats, _) = runner.bound, runner.carry
    whiten, periods = bound.context.whiten, bound.context.periods
    params = bound.schedule.params_at(runner.step - 1)
    move = seen.point - seen.earlier_point
    move = whiten(periods.shortest(move) if periods else move)
    point, force, response = map(whiten, (seen.point, seen.force, seen.earlier_force - seen.force))

    failed = runner.carry.failures() < NEVER_FAILED
    euler_step = bound.scheme.euler_step(step_size_at(bound.schedule.step_size, runner.step - 1))
    temperature = params.temperature.max()
    noise = (2 * temperature * euler_step).sqrt()
    reach = whiten(bound.start).abs().max() + noise * math.sqrt(steps)
    thrown = whiten(x).abs().amax(-1) > _THROWN * reach
    squared_drift = force.square().sum(-1)
    if stats.accepted is not None:
        overshoots = euler_step * squared_drift.sqrt() > _THROWN * noise * math.sqrt(x.shape[1])
        thrown |= overshoots & (stats.accepted == 0)

    def total(count: torch.Tensor | None) -> torch.Tensor:
        return x.new_zeros(()) if count is None else count.sum().to(x.dtype)

    offset, pull = point - point.mean(0), force - force.mean(0)
    fall = earlier_energy - seen.energy
    values = [
        total(failed) / len(x),
        total(failed | thrown) / len(x),
        total(stats.truncated) / (steps * len(x)),
        total(stats.accepted) / (steps * len(x)),
        *_curvatures(move, response),
        squared_drift.mean().sqrt(),
        -(offset * pull).sum() / (offset.norm() * pull.norm()),
        temperature,
        seen.energy.mean(),
        (seen.energy - seen.energy.mean()).square().mean().sqrt(),
        fall.mean(),
        fall.square().mean().sqrt(),
        (seen.energy * is_old).sum() / is_old.sum(),
    ]
    return Readings(*torch.stack(values).nan_to_num(0, math.inf, -math.inf).tolist())


def _curvatures(move: torch.Tensor, response: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """From `response ≈ H·move` for each chain, which holds at any temperature.

    The chains may each have a stiff direction of their own, as on a ring, or share one that is too
    small a part of any single move to show there, as in an image. So both are measured.
    """
    # Their fourth powers must neither overflow nor vanish.
    longest, strongest = move.abs().max(), response.abs().max()
    move, response, scale = move / longest, response / strongest, strongest / longest
    squares, along = response.square().sum(-1), (response * move).sum(-1)
    own = squares.sum() / along.abs().sum()
    own_restoring = (along * squares).sum() / (move.square().sum(-1) * squares).sum()

    # Half of the chains choose the direction, and the others measure it, so that chance cannot.
    choosers, direction = response[::2], squares[::2] @ response[::2]
    for _ in range(_POWER_ITERATIONS):
        direction = (choosers @ (direction / direction.norm())) @ choosers
    shared_move, shared_response = move[1::2] @ direction, response[1::2] @ direction
    shared = shared_response.norm() / shared_move.norm()
    shared_restoring = (shared_response @ shared_move) / shared_move.square().sum()
    return scale * own.fmax(shared), scale * own_restoring.fmax(shared_restoring)
