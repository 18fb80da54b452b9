"""The clock of a call: its progress bar, and its deadline."""

import math
from collections.abc import Callable
from time import monotonic

from tem_torch._util.checks import positive_number
from tem_torch.runtime.distributed import SingleProcess

# A stretch of steps doubles while it lasts under this share of the time allowed.
_BRIEF = 0.02


class OutOfTime(Exception):
    """The deadline has passed. It is raised between steps, so the runner's carry is whole."""


class Pace:
    """`advance` is told of every stretch of steps. The `seconds` allowed count from now."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds
        self.advance: Callable[[int], object] = lambda _steps: None
        self._latest = monotonic()
        self._deadline = self._latest + (seconds or math.inf)

    def seconds_left(self) -> float | None:
        """For a call within this one, which needs a positive number."""
        return None if self.seconds is None else max(self._deadline - monotonic(), 1e-9)

    def quiet(self) -> "Pace":
        """For steps that the bar does not count."""
        other = Pace(self.seconds)
        other._deadline = self._deadline
        return other

    def next_stretch(self, last: int, longest: int, group: SingleProcess) -> int:
        """How many steps to take before the next look at the leading rank's clock."""
        if self.seconds is None:
            return longest
        before, self._latest = self._latest, monotonic()
        is_brief = self._latest - before < _BRIEF * self.seconds
        is_late, is_brief = group.collect((self._latest > self._deadline, is_brief))[0]
        if is_late:
            raise OutOfTime
        return max(1, min(2 * last if is_brief else last, longest))


def checked_pace(max_seconds: float | None) -> Pace:
    return Pace(None if max_seconds is None else positive_number("max_seconds", max_seconds))
