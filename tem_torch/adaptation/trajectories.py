"""Tunes a kernel whose step is a trajectory."""

import math

import torch

from tem_torch.adaptation import estimators
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.equilibrium import Mixing
from tem_torch.adaptation.mixing import is_near
from tem_torch.adaptation.own_steps import ROUND, OwnSteps
from tem_torch.convergence.faults import Cause

_FIRST_WINDOW = 10
# A trajectory lasts between so many of the target's largest standard deviation, and aims at an
# acceptance between these. The first suit a Gaussian, and the second a target far from one.
_TIME_IN_SDS, _ACCEPTANCE = (1.5, 2.0), (0.8, 0.9)
# A target is that far from a Gaussian once its widest sd, times the force's, is this.
_FAR_FROM_GAUSSIAN = 2.0
# A chain that is still on its way in makes the target look wide, so the time grows no faster.
_LONGER = 3
_STEPS_BETWEEN_WALLS = 3
# Friction times a trajectory's time.
_DAMPING = 0.5, 2.0
# A chain is stuck if it accepts under this share of a round in which most proposals are accepted.
_STUCK, _HEALTHY = 0.2, 0.65
_FIRST_JITTER, _LARGEST_JITTER = 2.0, 64.0
# In a funnel, chains stick until the jitter is this wide, and the force is often this many times
# its median. Either alone has other causes.
_NECK_JITTER, _NECK_FORCE = 32, 8


class Trajectories(OwnSteps):
    """They explore for themselves, and so also refit the metric, and learn `time` and `jitter`."""

    explores, first_window = True, _FIRST_WINDOW

    def init(self, earlier: PilotDraws) -> None:
        super().init(earlier)
        step = self.tuning.state.step_size or 1
        self.tuning.learn(time=3 * step, jitter=_FIRST_JITTER, damping=_DAMPING[0])

    def _steer(self, rates: torch.Tensor, steps: int) -> None:
        super()._steer(rates, steps)
        self._limit_time(math.inf)
        if steps > ROUND * 3 / 4 and rates.mean() > _HEALTHY and rates.min() < _STUCK:
            self.tuning.learn(jitter=min(2 * self._learnt["jitter"], _LARGEST_JITTER))

    def _adapt(self, typical: PilotDraws) -> bool:
        tuning, old = self.tuning, self.tuning.pilot.geometry
        if self._refit(typical):
            ratio = estimators.stiffness_ratio(typical, old, tuning.pilot.geometry)
            # The step follows the stiffness at once, which tuning would take many rounds to do.
            if 0 < ratio < math.inf:
                self._scale_step(math.sqrt(ratio))
        is_settled = super()._adapt(typical)
        spread, product = estimators.widest_spread(typical, tuning.pilot.geometry)
        if not 0 < spread < math.inf:
            return False
        far = min(max(product - 1, 0) / (_FAR_FROM_GAUSSIAN - 1), 1)
        ranges = _TIME_IN_SDS, _ACCEPTANCE, _DAMPING
        time, aim, damping = (low + far * (high - low) for low, high in ranges)
        longest = _LONGER * self._learnt["time"]
        tuning.learn(time=time * spread, damping=damping)
        self._limit_time(longest)
        tuning.scalars["acceptance"] = tuning.settings.target_acceptance or aim
        was = self._before.learnt or {}
        return is_settled and all(is_near(was[k], self._learnt[k]) for k in ("time", "jitter"))

    def _limit_time(self, longest: float) -> None:
        """A smaller step keeps a trajectory from a wall only if it shortens the trajectory."""
        tuning = self.tuning
        if tuning.pilot.walled:
            longest = min(longest, _STEPS_BETWEEN_WALLS * (tuning.state.step_size or 1))
        tuning.learn(time=min(self._learnt["time"], longest))

    def _mixing(self, draws: PilotDraws) -> Mixing:
        mixing, geometry = super()._mixing(draws), self.tuning.pilot.geometry
        is_stuck = self._learnt["jitter"] >= _NECK_JITTER
        if is_stuck and estimators.force_tail(draws, geometry) > _NECK_FORCE:
            return mixing._replace(obstacle=Cause.NECK.name)
        return mixing

    @property
    def _learnt(self) -> dict[str, float]:
        return dict(self.tuning.state.learnt or {})
