"""The report of a call in a training loop, and its warnings, each of which is given once."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from tem_torch.errors import TruncationWarning
from tem_torch.results.report import Report
from tem_torch.training.readings import Readings

# A call's weight falls by this factor with each later one.
_MEMORY = 0.95
# The energy is on the move at so many standard errors, with so many of its sds still to go.
_ERRORS, _GAP = 4, 0.25


@dataclass(frozen=True, eq=False, repr=False)
class TrainingReport(Report):
    """Its `warnings` are those of all calls so far, each in its latest words.

    Attributes:
        mean_energy: that of the call's chains, where they last evaluated it. It is None if the
            steps use no energy, as with `drift=`.
        far_from_equilibrium: whether the energy has kept falling, or rising, within recent calls.
            It is None if there is no energy, or the call took a single step.
    """

    mean_energy: float | None = None
    far_from_equilibrium: bool | None = None

    def __repr__(self) -> str:
        if self.mean_energy is None:
            return super().__repr__()
        verdict = ", and far from equilibrium" if self.far_from_equilibrium else ""
        return f"{'energy':<11} {self.mean_energy:.4g} on average{verdict}\n{super().__repr__()}"


class Trend(NamedTuple):
    """Fading sums, over recent chains, of the energy's fall within a call, and of its variance.

    Each call's falls are divided by their root mean square, so that wild early calls fade as fast
    as any. The names of the fields are part of the format of a state dict.
    """

    fall: float = 0.0
    weight: float = 0.0
    variance: float = 0.0

    def after(self, readings: Readings, chains: int) -> "Trend":
        fall = readings.fall / readings.change if 0 < readings.change < math.inf else 0.0
        return Trend(
            _MEMORY * self.fall + chains * fall,
            _MEMORY * self.weight + chains,
            _MEMORY**2 * self.variance + chains,
        )

    def is_far_from_equilibrium(self, readings: Readings) -> bool:
        """An energy that relaxes at one rate has `2·fall·Var(U) / change²` left to fall."""
        if not readings.change:
            return False
        gap = abs(self.fall) / self.weight * max(1, 2 * readings.energy_spread / readings.change)
        return abs(self.fall) > _ERRORS * math.sqrt(self.variance) and gap > _GAP


class Said:
    """The warnings of a training loop, by their causes. It starts from those of `earlier` calls."""

    def __init__(self, earlier: dict[str, str]) -> None:
        self.messages = dict(earlier)

    def is_new(self, message: str, category: type[Warning]) -> bool:
        """A cause shows in a message's first words. All faults of a region have one cure."""
        words = re.findall(r"\b(?!chains?\b|and\b|more\b)[A-Za-z_]{2,}\b", message)[:3]
        cause = "region" if category is TruncationWarning else " ".join(words)
        is_new = cause not in self.messages
        self.messages[cause] = message
        return is_new
