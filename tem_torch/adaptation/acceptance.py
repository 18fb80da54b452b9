"""Steers a step size to an acceptance rate. It works on any shape, such as a ladder's rungs."""

from statistics import NormalDist

import torch

_LARGEST_CORRECTION = 3
# A rate this many standard errors from its aim shows that earlier ones no longer count.
_SURPRISE = 3


def step_correction(
    rate: torch.Tensor, proposals: int, earlier: float, aim: float, power: float
) -> torch.Tensor:
    """The factor on the step, from the `rate` of so many `proposals`, and `earlier` ones at `aim`.

    Acceptance falls like `2Φ(−c·h^power)` (Roberts and Rosenthal, 1998), which is solved for `h`.
    """
    rate = rate.nan_to_num(0)
    is_off = (rate - aim).square() > _SURPRISE**2 * aim * (1 - aim) / proposals
    # A few proposals that are all accepted do not show a rate of 1, so one earlier always counts.
    weight = torch.where(is_off, 1, max(earlier, 1))
    pooled = (proposals * rate + weight * aim) / (proposals + weight)
    measured: torch.Tensor = torch.special.ndtri(pooled.clamp_min(1e-4) / 2)
    ratio = NormalDist().inv_cdf(aim / 2) / measured
    return ratio.pow(1 / power).clamp_max(_LARGEST_CORRECTION)
