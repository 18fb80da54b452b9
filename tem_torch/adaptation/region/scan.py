"""Finds how far from a centre the Euler step stays stable, along given directions.

At an offset `r` from the centre, the step moves a coordinate by `h·|b − b(centre)|`. Beyond `2r`
it would land farther out than it started. Only a ratio that keeps growing sets a limit: a region
cannot help a linear drift, and must not cut one that is stable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

# From the boundary, a step lands at most half as far out on the other side.
_OVERSHOOT = 1.5
_CLEARLY_UNSTABLE = 6.0
_RUNG = 4.0
_BISECTIONS = 7


@dataclass(frozen=True)
class Scanner:
    """`respond` maps at most `rows` offsets to `h·(b(centre + offset) − b(centre))`."""

    respond: Callable[[torch.Tensor], torch.Tensor]
    rows: int
    nearest: float
    farthest: float

    def _ratio(self, directions: torch.Tensor, radius: torch.Tensor) -> torch.Tensor:
        ratio = self.respond(directions * radius).abs() / radius
        return ratio.nan_to_num(math.inf, math.inf)

    def limits(self, directions: torch.Tensor) -> torch.Tensor:
        """For directions with entries of −1, 0 and 1, each entry's limit, or infinity."""
        stable = torch.zeros_like(directions)
        lowest = previous = torch.full_like(directions, math.inf)
        probed = directions != 0
        limited = torch.zeros_like(probed)
        radius = self.nearest
        while radius <= self.farthest and (open_ := probed & ~limited).any():
            # A coordinate that has found its limit waits there, so as not to swamp the others.
            ratio = self._ratio(directions, torch.where(limited, stable, radius))
            lowest = torch.where(open_, torch.minimum(lowest, ratio), lowest)
            passed = open_ & ratio.isfinite() & (ratio <= _threshold(lowest))
            stable = torch.where(passed, radius, stable)
            growing = (ratio > _CLEARLY_UNSTABLE) & (ratio > 1.25 * previous)
            limited = limited | (open_ & (growing | ratio.isinf()))
            previous, radius = ratio, radius * _RUNG
        if not limited.any():
            return torch.full_like(directions, math.inf)

        unstable = (stable * _RUNG).clamp_min(self.nearest)
        for _ in range(_BISECTIONS):
            middle = (stable + unstable) / 2
            nearest = torch.where(limited, middle, self.farthest).amin(-1, keepdim=True)
            ratio = self._ratio(directions, torch.where(limited, middle, nearest))
            passed = ratio.isfinite() & (ratio <= _threshold(lowest))
            stable, unstable = (
                torch.where(passed, middle, stable),
                torch.where(passed, unstable, middle),
            )
        return torch.where(limited, stable.clamp_min(self.nearest / 2**_BISECTIONS), math.inf)


def _threshold(lowest: torch.Tensor) -> torch.Tensor:
    """The ratio allowed, which makes room for a linear part that is stiff everywhere."""
    stiff = torch.where(lowest < 2, (lowest + 2) / 2, 1.25 * lowest)
    return torch.where(lowest.isfinite(), stiff, 0).clamp_min(_OVERSHOOT)
