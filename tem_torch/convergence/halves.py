"""The moments of each half of each chain, and the statistics that compare them."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch

_FALSE_ALARMS = 1e-4


class Halves(NamedTuple):
    """The moments of each half of each chain, as (chains, 2, values), and a half's length."""

    means: torch.Tensor
    variances: torch.Tensor
    length: int

    @classmethod
    def of(cls, draws: torch.Tensor) -> "Halves":
        """From (chains, draws, values)."""
        length = draws.shape[1] // 2
        halves = torch.stack([draws[:, :length], draws[:, -length:]], 1)
        return cls(halves.mean(2), halves.var(2, correction=0), length)

    def spreads(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The variance within the halves, and that between them."""
        return self.variances.mean((0, 1)), self.means.flatten(0, 1).var(0)

    def above_rounding(self) -> "Halves":
        """For a check, which must not take chains that differ by rounding alone to disagree."""
        rounding = 64 * torch.finfo(self.means.dtype).eps * self.means.square().mean((0, 1))
        return self._replace(variances=self.variances.maximum(rounding))

    def r_hat(self) -> torch.Tensor:
        """Split R-hat (Gelman and others, Bayesian Data Analysis, third edition)."""
        within, between = self.spreads()
        return ((1 + between / within) * (self.length - 1) / self.length).sqrt()

    def changes(self) -> torch.Tensor:
        """Of each chain's mean, from its first half to its second."""
        return self.means.diff(dim=1)[:, 0]

    def memory(self) -> torch.Tensor:
        """The share of the variance that a chain carries from its first half into its second.

        For chains that do mix, it fades with the square of their length, and so sooner than R-hat.
        """
        within, between = self.spreads()
        return (between - self.changes().square().mean(0) / 2) / (within + between)

    def roaming(self) -> torch.Tensor:
        """How far a chain's mean moves, squared, over its variance.

        It is 4 for a chain that diffuses freely, and near 0 for one that has settled in a well.
        """
        return self.changes().square().mean(0) / self.spreads()[0]

    def usual_roaming(self) -> torch.Tensor:
        """That of the median chain, which rare hops between wells do not raise."""
        return (self.changes().square() / self.variances.mean(1)).median(0).values

    def squared_deviations(self) -> torch.Tensor:
        """Each half's mean square about the mean of all chains in that half."""
        return self.variances + (self.means - self.means.mean(0)).square()


def mean_and_stderr(values: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Over the first axis, whose rows are independent."""
    mean = values.mean(0)
    if len(values) == 1:
        return mean, torch.full_like(mean, math.inf)
    return mean, values.std(0) / math.sqrt(len(values))


def is_trend(changes: torch.Tensor) -> torch.Tensor:
    """For each column of (chains, values), whether its mean is beyond chance, by a t test."""
    chains, values = changes.shape
    if chains == 1:
        return torch.zeros_like(changes[0], dtype=torch.bool)
    (mean, stderr), chance = mean_and_stderr(changes), _FALSE_ALARMS / (2 * values)
    trend: torch.Tensor = mean.abs() > -NormalDist().inv_cdf(chance) * stderr
    if not trend.any():  # Student's limit is higher still, and SciPy is slow to import.
        return trend
    from scipy.special import stdtrit

    trend &= mean.abs() > -stdtrit(chains - 1, chance) * stderr
    return trend
