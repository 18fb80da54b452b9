"""The report of a call in a training loop, and its warnings, each of which is given once."""

import re
from dataclasses import dataclass

from tem_torch.errors import TruncationWarning
from tem_torch.results.report import Report


@dataclass(frozen=True, eq=False, repr=False)
class TrainingReport(Report):
    """Its `warnings` are those of all calls so far, each in its latest words.

    Attributes:
        mean_energy: that of the call's chains, where they last evaluated it. It is None if the
            steps use no energy, as with `drift=`.
        far_from_equilibrium: whether the energy has kept falling, or rising, within recent calls
            or as chains age. It is None if there is no energy, or the call took a single step.
    """

    mean_energy: float | None = None
    far_from_equilibrium: bool | None = None

    def __repr__(self) -> str:
        if self.mean_energy is None:
            return super().__repr__()
        verdict = ", and far from equilibrium" if self.far_from_equilibrium else ""
        return f"{'energy':<11} {self.mean_energy:.4g} on average{verdict}\n{super().__repr__()}"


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
