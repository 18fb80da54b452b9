"""Tunes the kernels that accept or reject, by running them."""

import dataclasses
import math
from collections.abc import Callable
from statistics import NormalDist, fmean

import torch

from tem_torch.adaptation import estimators
from tem_torch.adaptation.draws import PilotDraws, collect, with_forces
from tem_torch.backends.choice import Backend
from tem_torch.runtime.loop import Runner
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import NEVER_FAILED, SKIPPED
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.truncation.growth import GrowthBound

# Single proposals are tuned in this share of the warm-up, and trajectories in the second.
_STEP_SHARE, _TRAJECTORY_SHARE = 0.25, 0.35
_STEP_WINDOWS = 12
# A round is long enough to show a chain that is stuck, if the warm-up allows for so many.
_ROUND, _FEWEST_ROUNDS = 16, 8
# The first rounds correct the step in full. Later ones correct this share, and so average.
_HOMING_ROUNDS, _LATE_GAIN = 4, 0.3
# The preconditioner is learnt again at the end of each but the last.
_STAGES = 4
# A trajectory lasts this many of the target's largest standard deviation (Riou-Durand and
# Vogrinc, 2022).
_TIME_IN_SDS = 1.5
# A chain is stuck if it accepts under this share of a round in which most proposals are accepted.
_STUCK, _HEALTHY = 0.2, 0.65
_FIRST_JITTER, _LARGEST_JITTER = 2.0, 64.0


@dataclasses.dataclass
class Tuner:
    settings: Settings
    backend: Backend
    raises: bool
    progress: Callable[[int], object]
    centred: Callable[[PilotDraws], PilotDraws]
    walled: bool

    def tune_step(self, state: ChainState, warmup_steps: int) -> ChainState:
        steps, tried = max(1, int(_STEP_SHARE * warmup_steps) // _STEP_WINDOWS), []
        for _ in range(_STEP_WINDOWS):
            runner = self._runner(state)
            runner.advance_to(state.step + steps)
            state, accepted = self._outcome(state, runner)
            assert state.step_size is not None
            tried.append(math.log(state.step_size * self._correction(accepted.mean() / steps, 1.5)))
            # The first windows home in, and the later ones are averaged.
            step = math.exp(fmean(tried[_STEP_WINDOWS // 3 :] or tried[-1:]))
            step = min(step, 1.0) if isinstance(self.settings.truncation, GrowthBound) else step
            state = dataclasses.replace(state, step_size=step)
        return state

    def tune_trajectories(
        self, state: ChainState, draws: PilotDraws, warmup_steps: int
    ) -> tuple[ChainState, PilotDraws]:
        """From the pilot's `draws`, to better ones that have the state's preconditioner."""
        total = int(_TRAJECTORY_SHARE * warmup_steps)
        rounds = max(_FEWEST_ROUNDS, total // _ROUND)
        steps, window = total // rounds, list[PilotDraws]()
        jitter = (state.learnt or {}).get("jitter", _FIRST_JITTER)
        stage_ends = {rounds * stage // _STAGES for stage in range(1, _STAGES)}
        assert state.step_size is not None
        time, alive = self._time(state, draws, state.step_size), (~state.nonfinite).nonzero()[:, 0]
        for done in range(1, rounds + 1):
            state = dataclasses.replace(state, learnt={"time": time, "jitter": jitter})
            runner = self._runner(state, "drift")
            temperature = runner.bound.schedule.params_at(state.step).temperature
            window.append(collect(runner, alive, temperature, steps, 1, _STAGES / rounds))
            state, accepted = self._outcome(state, runner)
            assert state.step_size is not None
            rate = accepted.mean() / steps
            gain = 1 if done <= _HOMING_ROUNDS else _LATE_GAIN
            # A few proposals that are all accepted do not show a rate of 1.
            correction = self._correction(rate.clamp_max(1 - 0.25 / (steps * len(accepted))), 2)
            state = dataclasses.replace(state, step_size=state.step_size * correction**gain)
            may_widen = _HOMING_ROUNDS < done <= rounds - _HOMING_ROUNDS and steps >= _ROUND
            if may_widen and rate > _HEALTHY and accepted.min() < _STUCK * steps:
                jitter = min(2 * jitter, _LARGEST_JITTER)
            if done in stage_ends or done == rounds or len(window) in (1, 2, 4):
                positions, forces, temperatures = zip(*window, strict=True)
                draws = PilotDraws(torch.cat(positions), torch.cat(forces), temperatures[-1])
                if done in stage_ends:
                    state, window = self._with_preconditioner(state, draws), []
                time = self._time(state, draws, time)
        return dataclasses.replace(state, learnt={"time": time, "jitter": jitter}), draws

    def _with_preconditioner(self, state: ChainState, draws: PilotDraws) -> ChainState:
        if not self.settings.learnt_form:
            return state
        assert state.preconditioner is not None
        dense, typical = state.preconditioner.ndim == 2, self._typical(draws)
        matrix = estimators.improved_preconditioner(
            typical, state.preconditioner, dense, self.walled
        )
        new = dataclasses.replace(state, preconditioner=matrix)
        before, after = (
            estimators.stiffness(
                typical, self.settings.geometry(each, draws.positions[0]), settled=True
            )
            for each in (state, new)
        )
        # The step follows the stiffness at once, which tuning would take many rounds to do.
        scale = (
            math.sqrt(before / after)
            if 0 < min(before, after) <= max(before, after) < math.inf
            else 1
        )
        return dataclasses.replace(new, step_size=(state.step_size or 1) * scale)

    def _time(self, state: ChainState, draws: PilotDraws, otherwise: float) -> float:
        geometry = self.settings.geometry(state, draws.positions[0])
        spread = estimators.widest_spread(self._typical(draws), geometry)
        return _TIME_IN_SDS * spread if 0 < spread < math.inf else otherwise

    def _typical(self, draws: PilotDraws) -> PilotDraws:
        return estimators.without_strays(self.centred(draws))

    def _runner(self, state: ChainState, force: str | None = None) -> Runner:
        bound = BoundKernel(self.settings, state, self.backend.drift_fn)
        watch = with_forces(bound, force) if force else None
        return Runner(bound, self.backend, watch=watch, raises=self.raises, progress=self.progress)

    @staticmethod
    def _outcome(before: ChainState, runner: Runner) -> tuple[ChainState, torch.Tensor]:
        """The state, which keeps its backend until the run proper, and the acceptances."""
        carry = runner.carry
        assert carry.stats.accepted is not None
        accepted, failed_at = torch.stack([carry.stats.accepted.int(), carry.failures()]).cpu()
        if ((failed_at != NEVER_FAILED) & (failed_at != SKIPPED)).any():
            runner.check()  # Only now, since it waits for the device again.
        state = runner.bound.state_after(carry, runner.step, before.backend, before.compiler)
        return state, accepted[failed_at == NEVER_FAILED].float()

    def _correction(self, rate: torch.Tensor, power: float) -> float:
        return step_correction(self.settings.scheme, rate.cpu().double(), power).item()


def step_correction(scheme: Scheme, rate: torch.Tensor, power: float) -> torch.Tensor:
    """Acceptance falls like `2Φ(−c·h^power)` (Roberts and Rosenthal, 1998); solve for `h`."""
    assert scheme.target_acceptance is not None
    measured: torch.Tensor = torch.special.ndtri(rate.nan_to_num(0).clamp(1e-4, 0.99) / 2)
    ratio = NormalDist().inv_cdf(scheme.target_acceptance / 2) / measured
    return ratio.pow(1 / power).clamp_max(3)
