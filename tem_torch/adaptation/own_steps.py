"""A kernel that accepts or rejects takes its own steps, whose size follows the acceptance rate."""

import dataclasses
import math

import torch

from tem_torch.adaptation.acceptance import step_correction
from tem_torch.adaptation.draws import PilotDraws, Recorder, with_forces
from tem_torch.adaptation.mixing import MixingStage, is_near
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.adaptation.safeguarded_euler import LARGEST_STEP
from tem_torch.adaptation.step_size import first_step, with_region
from tem_torch.runtime.loop import Runner
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import NEVER_FAILED, SKIPPED
from tem_torch.scheme.step import Aux
from tem_torch.state import ChainState
from tem_torch.truncation.growth import GrowthBound

# The step is corrected after each round, of which a window has between so many. One of this length
# shows a chain that is stuck.
_FEWEST_ROUNDS, _MOST_ROUNDS, ROUND = 3, 24, 16
# The weight that a round leaves to the proposals before it.
_MEMORY = 0.7


class OwnSteps(MixingStage):
    # Otherwise the pilot has seen the chains mix, and only the step is left to settle.
    explores = False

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
        rounds = min(max(math.ceil(steps / ROUND), _FEWEST_ROUNDS), _MOST_ROUNDS, steps)
        for done in range(rounds):
            state, aux = self._round(state, aux, recorder, (steps + done) // rounds)
        tuning.change(nonfinite=state.nonfinite)
        pilot.move_to(tuning.layout.flatten(state.position))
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
            runner.check()  # Only now, since these wait for the device again.
            tuning.pilot.leave_out(carry.failures() < NEVER_FAILED)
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

    def update(self, draws: PilotDraws, window: int) -> bool:
        if self.explores:
            return super().update(draws, window)
        return self.stops_early and self._adapt(draws) and window > 0

    def _adapt(self, typical: PilotDraws) -> bool:
        return is_near(self._before.step_size or 0, self.tuning.state.step_size or 0)
