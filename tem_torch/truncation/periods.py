"""Coordinates that wrap round, such as angles."""

import math
from typing import NamedTuple

import torch


class Periods(NamedTuple):
    """Both are (d,), and are 0 for a coordinate that does not wrap."""

    low: torch.Tensor
    high: torch.Tensor

    @property
    def wraps(self) -> torch.Tensor:
        return self.high > self.low

    @property
    def lengths(self) -> torch.Tensor:
        """Those of the other coordinates are 1, so that one can divide by them."""
        return torch.where(self.wraps, self.high - self.low, 1)

    def wrap(self, x: torch.Tensor) -> torch.Tensor:
        turns = torch.floor((x.detach() - self.low) / self.lengths)
        # Rounding can leave a point just outside.
        wrapped = (x - turns * self.lengths).clamp(self.low, self.high)
        return torch.where(self.wraps & (turns != 0), wrapped, x)

    def shortest(self, gap: torch.Tensor) -> torch.Tensor:
        """The way between the same two points that is at most half a turn."""
        turns = torch.floor(gap / self.lengths + 0.5)
        return torch.where(self.wraps, gap - turns * self.lengths, gap)

    def phases(self, x: torch.Tensor) -> torch.Tensor:
        return 2 * math.pi * (x - self.low) / self.lengths

    def mean(self, x: torch.Tensor) -> torch.Tensor:
        """Over the first axis: the circular mean, or the plain one where nothing wraps."""
        phases = self.phases(x)
        turns = torch.atan2(phases.sin().mean(0), phases.cos().mean(0)) / (2 * math.pi)
        return torch.where(self.wraps, self.low + turns % 1 * self.lengths, x.mean(0))

    def unwrapped(self, x: torch.Tensor) -> torch.Tensor:
        """(snapshots, chains, d), cut open opposite each chain's mean and not at the box's edge."""
        own = self.mean(x)
        pooled = self.mean(own)
        near = pooled + self.shortest(own - pooled) + self.shortest(x - own)
        return torch.where(self.wraps, near, x)

    def embedded(self, x: torch.Tensor) -> torch.Tensor:
        """(..., 2d), in which points on either side of the box's edge are close.

        A coordinate that wraps gives its cosine, and d places later its sine. Others come twice.
        """
        phases, wraps = self.phases(x), self.wraps
        return torch.cat([torch.where(wraps, each, x) for each in (phases.cos(), phases.sin())], -1)
