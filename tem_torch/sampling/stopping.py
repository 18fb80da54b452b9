"""When a run has drawn enough. A rule sees the draws alone, so the seed decides where it ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from tem_torch._util.checks import positive_number, whole_number
from tem_torch._util.turns import meet
from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.layout import Position, map_position
from tem_torch.results.effective_size import EffectiveSize, least_effective
from tem_torch.sampling.draws import Draws
from tem_torch.sampling.sums import Sums
from tem_torch.truncation.periods import Periods

_MOST_DRAWS = 100_000
# The first stretch has enough draws to be judged.
_FIRST_DRAWS, _FIRST_SUMMED = 20, 256
# Each later one ends at between these multiples of the draws so far. Sums need long ones.
_DRAWS_GROWTH, _SUMS_GROWTH = (1.1, 2.0), (1.5, 3.0)


@dataclass
class StoppingRule:
    """This one takes all draws, up to the `cap`, in one stretch."""

    cap: int

    def first(self) -> int:
        return self.cap

    def after(self, drawn: int, finite: torch.Tensor) -> int:
        """How many draws are wanted in all, now that there are so many."""
        return drawn

    def agreed(self, wanted: int) -> int:
        """The groups of a batch have their draws in one tensor, so all take as many."""
        return max(meet(wanted))

    def shortfall(self, drawn: int, finite: torch.Tensor) -> list[Finding]:
        """The warning for a run that has ended without reaching its target."""
        return []


class UntilTimeIsUp(StoppingRule):
    """Stretches double, so that the checks and the memory follow the draws, and not the cap."""

    def first(self) -> int:
        return min(_FIRST_DRAWS, self.cap)

    def after(self, drawn: int, finite: torch.Tensor) -> int:
        return min(2 * drawn, self.cap)


class TargetESS(NamedTuple):
    """An effective sample size, of the draws once they are `mapped`."""

    size: float
    mapped: Callable[[Any], Position] = lambda samples: samples


def checked_target(target_ess: Any) -> TargetESS | None:
    if target_ess is None or isinstance(target_ess, TargetESS):
        return target_ess
    return TargetESS(positive_number("target_ess", target_ess))


def draws_wanted(num_samples: Any, target: TargetESS | None, default: int) -> int:
    if num_samples is None:
        return _MOST_DRAWS if target else default
    return whole_number("num_samples", num_samples, 1)


@dataclass
class EnoughEffectiveDraws(StoppingRule):
    target: TargetESS
    draws: Draws
    chains: int
    periods: Periods | None

    def __post_init__(self) -> None:
        self._reached_at = -1

    def first(self) -> int:
        return min(max(_FIRST_DRAWS, math.ceil(self.target.size / self.chains)), self.cap)

    def after(self, drawn: int, finite: torch.Tensor) -> int:
        size = self._measured(drawn, finite, self.target.size).size
        if size >= self.target.size:
            self._reached_at = drawn
            return drawn
        # Short chains understate what more draws are worth, so it closes in from below.
        least, most = _DRAWS_GROWTH
        growth = min(max(math.sqrt(self.target.size / max(size, 1e-9)), least), most)
        return min(math.ceil(growth * drawn), self.cap)

    def shortfall(self, drawn: int, finite: torch.Tensor) -> list[Finding]:
        if drawn == self._reached_at or not finite.any():
            return []
        if (found := self._measured(drawn, finite, 0)).size >= self.target.size:
            return []
        fix = "Raise max_seconds" if drawn < self.cap else "Raise thin, num_samples or the chains"
        message = (
            f"After {drawn} draws of each chain, the effective sample size is {found.size:.0f} for "
            f"{found.name}, which misses target_ess={self.target.size:g}. {fix} at least "
            f"{self.target.size / max(found.size, 1):.2g}-fold."
        )
        return [(ConvergenceWarning, message)]

    def _measured(self, drawn: int, finite: torch.Tensor, enough: float) -> EffectiveSize:
        self.draws.exchange()
        group, found = self.draws.group, None
        with group.together():
            if group.leads:
                samples = map_position(lambda part: part[:, :drawn], self.draws.samples)
                mapped = samples if self.periods else self.target.mapped(samples)
                found = least_effective(mapped, finite, self.periods, stops_below=enough)
        measured = group.collect(found)[0]
        assert measured is not None
        return measured


@dataclass
class SmallEnoughError(StoppingRule):
    """With no `target`, it only keeps the sums' pieces even, for a run that may end at any time."""

    target: float | None
    sums: Sums

    @staticmethod
    def first_stretch(cap: int) -> int:
        return _within(_FIRST_SUMMED, cap)

    def first(self) -> int:
        return self.first_stretch(self.cap)

    def after(self, drawn: int, finite: torch.Tensor) -> int:
        growth, most = _SUMS_GROWTH
        if self.target is not None:
            _, stderr, doubts = self.sums.result(finite)
            needed = (stderr.max().item() / self.target) ** 2
            if not (needed > 1 or doubts):
                return drawn
            # A tenth more than the error calls for, since it is itself only an estimate.
            growth = min(max(1.1 * needed, growth), most)
        self.sums.extend(wanted := _within(int(growth * drawn), self.cap))
        return wanted

    def agreed(self, wanted: int) -> int:
        """Each group stops by itself. They wait for each other, to share any time limit fairly."""
        meet(wanted)
        return wanted

    def shortfall(self, drawn: int, finite: torch.Tensor) -> list[Finding]:
        stderr = self.sums.result(finite)[1].max().item()
        if self.target is None or stderr <= self.target:
            return []
        limit = "max_seconds" if drawn < self.cap else "num_steps"
        message = (
            f"The standard error is {stderr:.3g} after {drawn} draws of each chain, which misses "
            f"target_stderr={self.target:g}. Raise {limit} or the chains about "
            f"{(stderr / self.target) ** 2:.2g}-fold."
        )
        return [(ConvergenceWarning, message)]


def _within(draws: int, cap: int) -> int:
    """`draws`, or the `cap` if that would leave too short a stretch before it."""
    return draws if _SUMS_GROWTH[0] * draws <= cap else cap
