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
_STILL_GROWING = 1.1
# No chain climbs this many T, or goes this many times as far as the bulk, by chance.
_OUT_OF_REACH, _FAR_BULKS = 50, 4
_RUNG = 4.0
_BISECTIONS = 7


@dataclass(frozen=True)
class Scanner:
    """`respond` maps at most `rows` offsets to `h·(b(centre + offset) − b(centre))`.

    A scan begins at the distance `first`, which is at least `nearest`, that of a step's noise.
    A steep place within `bulk` of the centre, such as a particle's core, does not end a scan.
    An energy may be very slow at absurd points, as an ODE solver is. So once it has climbed out of
    the chains' reach, a scan goes past their `starts` only while the ratio grows.
    """

    respond: Callable[[torch.Tensor], torch.Tensor]
    rows: int
    nearest: float
    farthest: float
    bulk: float
    starts: float
    first: float

    def _ratio(self, directions: torch.Tensor, radius: torch.Tensor) -> torch.Tensor:
        ratio = self.respond(directions * radius).abs() / radius
        return ratio.nan_to_num(math.inf, math.inf)

    def limits(self, directions: torch.Tensor) -> torch.Tensor:
        """For directions with entries of −1, 0 and 1, each entry's limit, or infinity."""
        stable = torch.zeros_like(directions)
        lowest = previous = torch.full_like(directions, math.inf)
        probed = directions != 0
        limited = levelled = torch.zeros_like(probed)
        climbed = pull = torch.zeros_like(directions)
        rung, tiny = self.first, torch.finfo(directions.dtype).tiny
        reach = max(_FAR_BULKS * self.bulk, self.starts)
        while rung <= self.farthest and (open_ := probed & ~limited).any():
            radius = torch.full_like(stable, rung).masked_fill_(levelled, min(rung, reach))
            # A coordinate that has found its limit waits there, so as not to swamp the others.
            ratio = self._ratio(directions, torch.where(open_, radius, stable.clamp_min(tiny)))
            lowest = torch.where(open_, torch.minimum(lowest, ratio), lowest)
            passed = open_ & ratio.isfinite() & (ratio <= _threshold(lowest))
            stable = torch.where(passed, radius, stable)
            growing = (ratio > _CLEARLY_UNSTABLE) & (ratio > 1.25 * previous)
            limited = limited | (open_ & (growing | ratio.isinf()) & (rung > self.bulk))
            # This is r·|b|/T, and the trapezoid rule gives the energy.
            last, pull = pull, 2 * ratio * (radius / self.nearest) ** 2
            climbed = climbed + (pull + _RUNG * last) * ((1 - 1 / _RUNG) / 2)
            levelled = (climbed > _OUT_OF_REACH) & ~(ratio > _STILL_GROWING * previous)
            if rung >= reach:
                probed = probed & (limited | ~levelled)
            previous, rung = ratio, rung * _RUNG
        if not limited.any():
            return torch.full_like(directions, math.inf)

        passed_at, unstable = stable, (stable * _RUNG).clamp_min(self.first)
        for _ in range(_BISECTIONS):
            middle = (stable + unstable) / 2
            nearest = torch.where(limited, middle, self.farthest).amin(-1, keepdim=True)
            others = torch.minimum(nearest, passed_at).clamp_min(tiny)
            ratio = self._ratio(directions, torch.where(limited, middle, others))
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
