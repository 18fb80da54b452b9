"""The checks that chains agree with each other, and have stopped drifting."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import torch

from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.layout import Layout, Position, has_values, tensors_of

DRAWS_TO_TELL = 100
_LARGEST_R_HAT = 1.2
# An estimate's standard error allows for slow chains, so only chains far apart count against it.
_LARGEST_R_HAT_OF_AN_ESTIMATE = 2.5
_CHECKED_ELEMENTS = 2**21
_TREND_FALSE_ALARMS = 1e-4
# In standard deviations, between the two halves of a run.
_TREND_THAT_MATTERS = 0.1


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
        return self._replace(variances=self.spreads()[0].maximum(rounding)[None, None])

    def r_hat(self) -> torch.Tensor:
        """Split R-hat (Gelman and others, Bayesian Data Analysis, third edition)."""
        within, between = self.spreads()
        return ((1 + between / within) * (self.length - 1) / self.length).sqrt()


def check_draws(samples: Position, nonfinite: torch.Tensor, tuned: bool) -> list[Finding]:
    """Split R-hat; or, with too few draws for it, a trend that an automatic warm-up has left.

    Large runs are checked on a regular subset.
    """
    chains, draws = tensors_of(samples)[0].shape[:2]
    if draws < (2 if tuned else DRAWS_TO_TELL) or not has_values(nonfinite) or nonfinite.all():
        return []
    layout, offset = Layout.of(samples, batch_dims=2), 0
    parts, coordinates = [], list[int]()
    for part in tensors_of(samples):
        flat = part.reshape(chains, draws, -1)[:, :: max(1, draws // DRAWS_TO_TELL)]
        stride = math.ceil(flat.numel() / _CHECKED_ELEMENTS)
        parts.append(Halves.of(flat[..., ::stride][~nonfinite.to(part.device)].cpu().double()))
        coordinates += range(offset, offset + flat.shape[-1], stride)
        offset += flat.shape[-1]
    means, variances, lengths = zip(*parts, strict=True)
    halves = Halves(torch.cat(means, -1), torch.cat(variances, -1), lengths[0]).above_rounding()

    def name(column: int) -> str:
        return layout.name_coordinate(coordinates[column])

    if draws < DRAWS_TO_TELL:
        return _drift(halves, name)
    return _disagreement(halves, name, _LARGEST_R_HAT)


def check_averages(halves: Halves, name: Callable[[int], str]) -> list[Finding]:
    halves = halves.above_rounding()
    return _drift(halves, name) or _disagreement(halves, name, _LARGEST_R_HAT_OF_AN_ESTIMATE)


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
    (mean, stderr), chance = mean_and_stderr(changes), _TREND_FALSE_ALARMS / (2 * values)
    trend: torch.Tensor = mean.abs() > -NormalDist().inv_cdf(chance) * stderr
    if not trend.any():  # Student's limit is higher still, and SciPy is slow to import.
        return trend
    from scipy.special import stdtrit

    trend &= mean.abs() > -stdtrit(chains - 1, chance) * stderr
    return trend


def _drift(halves: Halves, name: Callable[[int], str]) -> list[Finding]:
    changes, (within, between) = halves.means.diff(dim=1)[:, 0], halves.spreads()
    size = (changes.mean(0).abs() / (within + between).sqrt()).nan_to_num(0)
    size *= is_trend(changes)
    if size.max() <= _TREND_THAT_MATTERS:
        return []
    worst = int(size.argmax())
    first, second = halves.means[..., worst].mean(0).tolist()
    message = (
        f"The chains are still on their way: the mean of {name(worst)} is {first:.4g} over "
        f"the first half of the run and {second:.4g} over the second. Raise warmup_steps, or use "
        "a preconditioner."
    )
    return [(ConvergenceWarning, message)]


def _disagreement(
    halves: Halves, name: Callable[[int], str], largest_r_hat: float
) -> list[Finding]:
    excess = halves.r_hat().nan_to_num(1, math.inf).square() - 1
    # With few chains, the largest of many coordinates' excess is well above their mean.
    chance = 1 + math.sqrt(2 * math.log(len(excess)) / len(halves.means))
    if excess.max() <= (largest_r_hat**2 - 1) * chance:
        return []
    message = (
        f"The chains disagree: split R-hat is {(1 + excess.max()).sqrt():.2f} for "
        f"{name(int(excess.argmax()))}, where mixed chains give 1. They are in separate "
        "modes, are still on their way, or move too little over the run to tell. Run for longer, "
        "raise warmup_steps, or use a preconditioner."
    )
    return [(ConvergenceWarning, message)]
