"""The stages whose windows grow until the chains agree and the settings have settled."""

import abc
import dataclasses
import math
from dataclasses import dataclass

import torch

from tem_torch.adaptation import estimators
from tem_torch.adaptation.acceptance import step_correction
from tem_torch.adaptation.draws import PilotDraws, Recorder, with_forces
from tem_torch.adaptation.equilibrium import Mixing
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.adaptation.safeguarded_euler import LARGEST_STEP
from tem_torch.adaptation.step_size import first_step, with_region
from tem_torch.adaptation.tuning import Tuning
from tem_torch.adaptation.windows import Stage, growing
from tem_torch.convergence.faults import Cause
from tem_torch.runtime.loop import Runner
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import NEVER_FAILED, SKIPPED
from tem_torch.scheme.step import Aux
from tem_torch.state import ChainState
from tem_torch.truncation.growth import GrowthBound

# The first window, in single steps and in trajectories. Fewer chains than this get a longer one.
_FIRST_STEPS, _FIRST_TRAJECTORIES, _ENOUGH_CHAINS = 40, 10, 16
# Until this many steps, any doubt is a reason to go on. After them, only disagreement is.
_PATIENCE = 600
# A setting has settled if a window changes it by less than this factor.
_SETTLED = 1.4
# A force that is often this many times its median has steep places, which take long to find.
_STEEP_FORCE = 5
# h·λ while exploring: a bias of about 14%, for time passing a dozen times faster than at 1%.
_EXPLORING_H_LAMBDA = 0.25
# h times a minibatch's variance while exploring, which heats the chains by half as much. It heats
# every direction alike, and the slow ones have no time to cool.
_EXPLORING_H_NOISE = 0.15
# The step is corrected after each round, of which a window has between so many. One of this length
# shows a chain that is stuck.
_FEWEST_ROUNDS, _MOST_ROUNDS, _ROUND = 3, 24, 16
# The weight that a round leaves to the proposals before it.
_MEMORY = 0.7


@dataclass
class _MixingStage(Stage[PilotDraws]):
    """It ends by the pilot's step `end`, and sooner if it `stops_early`."""

    tuning: Tuning
    end: int
    stops_early: bool

    _first_window = _FIRST_STEPS

    def length(self, window: int) -> int:
        pilot, scalars = self.tuning.pilot, self.tuning.scalars
        if not window:
            wanted = self._first_window * max(1, math.sqrt(_ENOUGH_CHAINS / len(pilot.living)))
            scalars["began"] = pilot.steps_taken
            scalars["first_window"] = max(2, min(wanted, (self.end - pilot.steps_taken) / 10))
        return growing(round(scalars["first_window"]), window, self.end - pilot.steps_taken)

    def update(self, draws: PilotDraws, window: int) -> bool:
        tuning = self.tuning
        others = tuning.restart_stranded(draws)
        typical = tuning.typical(others)
        is_settled = self._adapt(typical) and others is draws and window > 0
        if not self.stops_early and self.length(window + 1):
            return False
        tuning.mixing = mixed, fault, _ = self._mixing(others)
        is_patient = tuning.pilot.steps_taken - tuning.scalars["began"] < _PATIENCE
        if fault is None:
            is_sure = mixed and is_settled and not tuning.is_random
            is_sure = (
                is_sure and estimators.force_tail(others, tuning.pilot.geometry) < _STEEP_FORCE
            )
            return bool(is_sure) or not (is_patient or others is not draws)
        if is_patient:
            return False
        if tuning.equilibrium.angle is not None:
            tuning.mixing = Mixing(mixed=False)
            return True
        return fault.lasting

    @abc.abstractmethod
    def _adapt(self, typical: PilotDraws) -> bool:
        """Whether the settings have settled."""

    def _mixing(self, draws: PilotDraws) -> Mixing:
        return self.tuning.equilibrium.mixing(draws)

    def _refit(self, typical: PilotDraws) -> bool:
        # Chains may sit in different modes, so each has its own mean.
        x, force = map(estimators.about_chain_means, typical[:2])
        return self.tuning.refit(PilotDraws(x, force, typical.temperature))


class Exploration(_MixingStage):
    """The pilot's steps, which are far longer than an unadjusted kernel's final ones."""

    def init(self, _earlier: PilotDraws) -> None:
        pilot = self.tuning.pilot
        self.tuning.scalars["exploring_step"] = pilot.size[pilot.living].median().item()

    def run(self, steps: int) -> PilotDraws:
        tuning, scalars = self.tuning, self.tuning.scalars
        if noise := tuning.gradient_noise():
            scalars["exploring_step"] = min(scalars["exploring_step"], _EXPLORING_H_NOISE / noise)
        step = min(scalars["exploring_step"], tuning.support_step())
        return tuning.pilot.survey(tuning.temperature(), step, steps)

    def _adapt(self, typical: PilotDraws) -> bool:
        tuning, old = self.tuning, self.tuning.scalars["exploring_step"]
        if not tuning.has_run_off and self._refit(typical):
            tuning.pilot.rescale_steps()
        stiffness = tuning.stiffness(typical, settled=tuning.settings.is_bounded)
        largest = min(LARGEST_STEP, math.inf if tuning.form else 100 * old)
        new = min(largest, _EXPLORING_H_LAMBDA / max(stiffness, 1e-300))
        tuning.scalars["exploring_step"] = new
        return _is_near(*(min(each, tuning.support_step()) for each in (old, new)))


class OwnSteps(_MixingStage):
    """The steps of a kernel that accepts or rejects, whose size follows the acceptance rate."""

    def init(self, earlier: PilotDraws) -> None:
        tuning = self.tuning
        tuning.change(step_size=first_step(tuning, tuning.equilibrium.centred(earlier)))
        tuning.scalars |= {"proposals": 0, "acceptance": tuning.settings.acceptance_aim}
        if tuning.settings.scheme.uses_region:
            probe = BulkProbe(tuning.pilot, earlier, tuning.pilot.x, keeps_rows=True)
            tuning.state = with_region(tuning.settings, tuning.state, probe, range(1))

    def run(self, steps: int) -> PilotDraws:
        tuning, pilot = self.tuning, self.tuning.pilot
        state, aux, temperature = tuning.current_state(), None, tuning.temperature()
        self._before = tuning.state
        recorder = Recorder(pilot.x, pilot.living, range(state.step, state.step + steps))
        rounds = min(max(math.ceil(steps / _ROUND), _FEWEST_ROUNDS), _MOST_ROUNDS, steps)
        for done in range(rounds):
            state, aux = self._round(state, aux, recorder, (steps + done) // rounds)
        tuning.change(nonfinite=state.nonfinite)
        pilot.move_to(tuning.layout.flatten(state.position))
        pilot.leave_out(state.nonfinite)
        pilot.steps_taken += steps
        draws = recorder.draws(temperature, has_energy=True)
        return draws._replace(forces=tuning.settings.scheme.raw_force(pilot.geometry, draws.forces))

    def _round(
        self, state: ChainState, aux: Aux, recorder: Recorder, steps: int
    ) -> tuple[ChainState, Aux]:
        tuning, (backend, *_, raises, _, pace) = self.tuning, self.tuning.call
        state = dataclasses.replace(
            state, step_size=tuning.state.step_size, learnt=tuning.state.learnt
        )
        geometry = tuning.pilot.geometry
        bound = BoundKernel(tuning.settings, state, backend.drift_fn, geometry=geometry, aux=aux)
        runner = Runner(bound, backend, watch=with_forces(bound), raises=raises, pace=pace)
        recorder.follow(runner, state.step + steps)
        carry = runner.carry
        assert carry.stats.accepted is not None
        accepted, failed_at = torch.stack([carry.stats.accepted.int(), carry.failures()]).cpu()
        if ((failed_at != NEVER_FAILED) & (failed_at != SKIPPED)).any():
            runner.check()  # Only now, since it waits for the device again.
        if len(accepted := accepted[failed_at == NEVER_FAILED]):
            self._steer(accepted.double() / steps, steps)
        return bound.state_after(carry, runner.step, state.backend, state.compiler), carry.aux

    def _steer(self, rates: torch.Tensor, steps: int) -> None:
        scalars, proposals = self.tuning.scalars, steps * len(rates)
        power = self.tuning.settings.scheme.acceptance_power
        aim, earlier = scalars["acceptance"], scalars["proposals"]
        self._scale_step(step_correction(rates.mean(), proposals, earlier, aim, power).item())
        scalars["proposals"] = _MEMORY * (earlier + proposals)

    def _scale_step(self, factor: float) -> None:
        tuning = self.tuning
        largest = 1.0 if isinstance(tuning.settings.truncation, GrowthBound) else LARGEST_STEP
        tuning.change(step_size=min((tuning.state.step_size or 1) * factor, largest))

    def _adapt(self, typical: PilotDraws) -> bool:
        tuning, old = self.tuning, self.tuning.pilot.geometry
        if self._refit(typical):
            before, after = (
                estimators.mean_stiffness(typical, each) for each in (old, tuning.pilot.geometry)
            )
            # The step follows the stiffness at once, which tuning would take many rounds to do.
            if 0 < min(before, after) <= max(before, after) < math.inf:
                scheme = tuning.settings.scheme
                self._scale_step(
                    scheme.step_size_for(0, after, 0) / scheme.step_size_for(0, before, 0)
                )
        return _is_near(self._before.step_size or 0, tuning.state.step_size or 0)


# A trajectory lasts between so many of the target's largest standard deviation, and aims at an
# acceptance between these. The first suit a Gaussian, and the second a target far from one.
_TIME_IN_SDS, _ACCEPTANCE = (1.5, 2.0), (0.8, 0.9)
# A target is that far from a Gaussian once its widest sd, times the force's, is this.
_FAR_FROM_GAUSSIAN = 2.0
# A chain that is still on its way in makes the target look wide, so the time grows no faster.
_LONGER = 3
# Friction times a trajectory's time.
_DAMPING = 0.5, 2.0
# A chain is stuck if it accepts under this share of a round in which most proposals are accepted.
_STUCK, _HEALTHY = 0.2, 0.65
_FIRST_JITTER, _LARGEST_JITTER = 2.0, 64.0
# In a funnel, chains stick until the jitter is this wide, and the force is often this many times
# its median. Either alone has other causes.
_NECK_JITTER, _NECK_FORCE = 32, 8


class Trajectories(OwnSteps):
    """It also learns their `time` and `jitter`."""

    _first_window = _FIRST_TRAJECTORIES

    def init(self, earlier: PilotDraws) -> None:
        super().init(earlier)
        step = self.tuning.state.step_size or 1
        self.tuning.learn(time=3 * step, jitter=_FIRST_JITTER, damping=_DAMPING[0])

    def _steer(self, rates: torch.Tensor, steps: int) -> None:
        super()._steer(rates, steps)
        if steps > _ROUND * 3 / 4 and rates.mean() > _HEALTHY and rates.min() < _STUCK:
            self.tuning.learn(jitter=min(2 * self._learnt["jitter"], _LARGEST_JITTER))

    def _adapt(self, typical: PilotDraws) -> bool:
        tuning, is_settled = self.tuning, super()._adapt(typical)
        spread, product = estimators.widest_spread(typical, tuning.pilot.geometry)
        if not 0 < spread < math.inf:
            return False
        far = min(max(product - 1, 0) / (_FAR_FROM_GAUSSIAN - 1), 1)
        ranges = _TIME_IN_SDS, _ACCEPTANCE, _DAMPING
        time, aim, damping = (low + far * (high - low) for low, high in ranges)
        tuning.learn(time=min(time * spread, _LONGER * self._learnt["time"]), damping=damping)
        tuning.scalars["acceptance"] = tuning.settings.target_acceptance or aim
        before = self._before.learnt or {}
        return is_settled and all(_is_near(before[k], self._learnt[k]) for k in ("time", "jitter"))

    def _mixing(self, draws: PilotDraws) -> Mixing:
        mixing, geometry = super()._mixing(draws), self.tuning.pilot.geometry
        is_stuck = self._learnt["jitter"] >= _NECK_JITTER
        if is_stuck and estimators.force_tail(draws, geometry) > _NECK_FORCE:
            return mixing._replace(obstacle=Cause.NECK)
        return mixing

    @property
    def _learnt(self) -> dict[str, float]:
        return dict(self.tuning.state.learnt or {})


def _is_near(old: float, new: float) -> bool:
    return old / _SETTLED <= new <= old * _SETTLED
