"""L-BFGS from every chain at once, which crosses a plateau on which chains would agree.

Torch's own takes one problem at a time, and a compiled function takes only the whole batch.
"""

from collections import deque

import torch

from tem_torch.adaptation.pilot import Pilot
from tem_torch.maps import transform

_HISTORY, _LONGEST = 20, 1000
# A move that gains nothing is tried again at this share of its length.
_BACKTRACK = 0.25
# It ends when a fall of so many T in so many evaluations is rare, and not a deep chain's.
_STALLED, _EVALUATIONS_PER_LOOK = 0.02, 5


def lowest_points(
    pilot: Pilot, temperature: torch.Tensor, most: int, depth: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """Where each chain gets to, and if it fell by `depth`·T. Only then can it pass `most` steps."""
    is_deep = torch.zeros_like(pilot.alive)
    x, force, energy = pilot.x, pilot.force, pilot.energy
    pairs = deque[tuple[torch.Tensor, torch.Tensor, torch.Tensor]](maxlen=_HISTORY)
    scale, reach = pilot.size[:, None], torch.ones_like(pilot.size)[:, None]
    for taken in range(0, _LONGEST, _EVALUATIONS_PER_LOOK):
        before = energy
        for _ in range(_EVALUATIONS_PER_LOOK):
            direction, weights = force, []
            for move, change, curvature in reversed(pairs):
                weights.append(_dot(move, direction) / curvature)
                direction = direction - weights[-1] * change
            direction = scale * transform(pilot.geometry.preconditioner, direction)
            for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
                direction = direction + (weight - _dot(change, direction) / curvature) * move
            y = pilot.confined((x + reach * direction).where(pilot.alive[:, None], x))
            reached = pilot.drift_fn.guarded(y := y.where(y.isfinite(), x))
            assert reached.energy is not None
            move, change = y - x, force - reached.drift_or_nan()
            good = (reached.energy < energy)[:, None] & change.isfinite().all(-1, True)
            # A pair without positive curvature would spoil the estimate, and is given no weight.
            counts = good & ((curvature := _dot(move, change)) > 0)
            move, change = move.where(counts, 0), change.where(counts, 0)
            pairs.append((move, change, curvature.where(counts, 1)))
            stiffness = _dot(change, transform(pilot.geometry.preconditioner, change))
            scale = (curvature / stiffness).where(counts, scale * (1 + good))
            reach = torch.where(good, (reach / _BACKTRACK).clamp_max(1), reach * _BACKTRACK)
            x, force = y.where(good, x), reached.drift.where(good, force)
            energy = reached.energy.where(good[:, 0], energy)
        is_deep = pilot.energy - energy > depth * temperature
        falls = before - energy > _STALLED * temperature
        is_common = (falls[pilot.living].float().mean() > 0.5) & (taken < most)
        if not is_common | (falls & is_deep).any():
            break
    return x, is_deep


def _dot(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    return (a * b).sum(-1, keepdim=True)
