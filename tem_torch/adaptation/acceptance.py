"""Steers a step size to an acceptance rate. It works on any shape, such as a ladder's rungs."""

from statistics import NormalDist

import torch

_LARGEST_CORRECTION = 3
# A rate this many standard errors from its aim shows that earlier ones no longer count.
_SURPRISE = 3


def step_correction(
    rate: torch.Tensor, proposals: int, earlier: float, aim: float, power: float
) -> torch.Tensor:
    """The step's factor, from the `rate` of so many `proposals`, and `earlier` ones at `aim`."""
    rate = rate.nan_to_num(0)
    is_off = (rate - aim).square() > _SURPRISE**2 * aim * (1 - aim) / proposals
    # A few proposals that are all accepted do not show a rate of 1, so one earlier always counts.
    weight = torch.where(is_off, 1, max(earlier, 1))
    pooled = (proposals * rate + weight * aim) / (proposals + weight)
    return step_ratio(pooled, aim, power).clamp_max(_LARGEST_CORRECTION)


def step_ratio(rate: torch.Tensor, aim: float, power: float) -> torch.Tensor:
    """Acceptance falls like `2Φ(−c·h^power)` (Roberts and Rosenthal, 1998); solve for `h`."""
    measured: torch.Tensor = torch.special.ndtri(rate.clamp_min(1e-4) / 2)
    return (NormalDist().inv_cdf(aim / 2) / measured).pow(1 / power)
