"""Whether a buffer of chains is far from equilibrium, from the energies of its recent calls."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tem_torch.training.readings import Readings

# A call's weight falls by this factor with each later one.
_MEMORY = 0.95
# The energy is on the move at so many standard errors, with so many of its sds still to go.
_ERRORS, _GAP = 4, 0.25


class _FadingMean(NamedTuple):
    total: float = 0.0
    weight: float = 0.0
    variance: float = 0.0

    def plus(self, difference: float, sd: float, count: float) -> "_FadingMean":
        """In units of the `sd` of its `count` terms, so that wild early calls fade like any."""
        value = difference / sd if count and 0 < sd < math.inf else 0.0
        return _FadingMean(
            _MEMORY * self.total + count * value,
            _MEMORY * self.weight + count,
            _MEMORY**2 * self.variance + count,
        )

    def exceeds(self, least: float) -> bool:
        return abs(self.total) > max(least * self.weight, _ERRORS * math.sqrt(self.variance))


class Equilibrium(NamedTuple):
    """At equilibrium, the energy neither `falls` within a call nor changes with `ageing`.

    The second shows a far slower approach, but needs restarts. `ages` counts the calls that each
    chain has had since its last one.
    """

    falls: _FadingMean = _FadingMean()
    ageing: _FadingMean = _FadingMean()
    ages: NDArray[np.int64] | None = None

    def with_restarts(self, size: int, restarted: NDArray[Any]) -> "Equilibrium":
        has_ages = self.ages is not None and len(self.ages) == size
        ages = np.array(self.ages, np.int64) if has_ages else np.zeros(size, np.int64)
        ages[restarted] = 0
        return self._replace(ages=ages)

    def old_among(self, picked: NDArray[Any], restart: float) -> NDArray[np.bool_]:
        """The chains that are past their expected lifetime."""
        assert self.ages is not None
        return np.asarray(self.ages[picked] * restart >= 1)

    def after(self, readings: Readings, picked: NDArray[Any], old: int) -> "Equilibrium":
        assert self.ages is not None
        ages, chains = self.ages.copy(), len(picked)
        ages[picked] += 1
        # The mean of the old chains differs from that of all as one of so many would from 0.
        count = old * chains / (chains - old) if old < chains else 0
        return Equilibrium(
            self.falls.plus(readings.fall, readings.change, chains),
            self.ageing.plus(readings.energy - readings.old_energy, readings.energy_spread, count),
            ages,
        )

    def is_far(self, readings: Readings) -> bool:
        if not readings.change or self.ages is None:
            return False
        # An energy that relaxes at one rate has 2·fall·Var(U)/change² left to fall.
        leverage = max(1, 2 * readings.energy_spread / readings.change)
        # The old chains have come about half of the way. Calls pick the same ones again, so three
        # standard errors of a whole buffer may be chance that lasts.
        least = max(_GAP / 2, 3 * math.sqrt((math.e - 1) / len(self.ages)))
        return self.falls.exceeds(_GAP / leverage) or self.ageing.exceeds(least)

    def encode(self) -> dict[str, Any]:
        ages = None if self.ages is None else self.ages.tolist()
        return {"falls": self.falls, "ageing": self.ageing, "ages": ages}

    @classmethod
    def decode(cls, data: dict[str, Any]) -> "Equilibrium":
        ages = None if data["ages"] is None else np.array(data["ages"], np.int64)
        return cls(_FadingMean(*data["falls"]), _FadingMean(*data["ageing"]), ages)
