"""The steps of one call of a training loop, taken again if its region or its step was stale."""

import dataclasses
from typing import Any, NamedTuple

import torch

from tem_torch.adaptation.audit import audit
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.region.choose import with_region
from tem_torch.backends.choice import Backend
from tem_torch.errors import ConvergenceWarning, Finding, warn
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.runtime.loop import Runner, RunnerResult
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.schedule import largest_step_size, step_size_at
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.training.auto_step import AutoStep
from tem_torch.training.readings import Readings, advance_and_read
from tem_torch.training.state_dict import region_from_data, region_to_data
from tem_torch.training.watched import watched
from tem_torch.truncation.regions import Region

# A probe can cost a few hundred evaluations, so this keeps its share below a twentieth.
_MOST_STEPS_BETWEEN_PROBES = 4000
# A region is for stray chains. If a larger share is lost, an automatic step is at fault.
_STRAYS = 0.25
# An automatic step may grow this many times before its region must be chosen again.
_HEADROOM = 2
# Step times curvature. Chains blow up from 2, but by then training on them has ruined the energy.
_UNSTABLE = 1.5
# The share of proposals accepted, below which a call has been wasted.
_STUCK = 0.02
_MOST_RETRIES = 6
# Checking a given step doubles the cost of a call of one step, so only one in so many does.
_SINGLE_STEPS_A_CHECK = 8
# While an automatic step is sought, it changes after this many steps, which show a curvature.
_STAGE = 2


@dataclasses.dataclass(frozen=True)
class Probe:
    """An automatic region, when it was chosen, and how the chains then fared in it."""

    region: Region | None
    largest_step: float
    steps_taken: int
    contact: float
    lost: float = 0.0

    def is_recent(self, steps_taken: int) -> bool:
        """Until the steps have doubled: weights change fastest early on."""
        return steps_taken - self.steps_taken < min(self.steps_taken, _MOST_STEPS_BETWEEN_PROBES)

    def still_serves(self, readings: Readings) -> bool:
        """Chains that seemed lost even in a new region, as after a long descent, show nothing."""
        has_strays = readings.failed or (readings.lost and not self.lost)
        return readings.contact <= 2 * self.contact and not has_strays

    def encode(self) -> dict[str, Any]:
        return {
            "region": region_to_data(self.region),
            "largest_step": self.largest_step,
            "steps_taken": self.steps_taken,
            "contact": self.contact,
            "lost": self.lost,
        }

    @classmethod
    def decode(cls, data: dict[str, Any]) -> "Probe":
        numbers = (data.get(key, 0) for key in ("largest_step", "steps_taken", "contact", "lost"))
        return cls(region_from_data(data["region"]), *numbers)


class Stage(NamedTuple):
    """So many `steps` of one size, which the `runner` has taken, in the region of a `probe`."""

    runner: Runner
    steps: int
    readings: Readings
    probe: Probe | None = None

    @property
    def step_size(self) -> float:
        return step_size_at(self.runner.bound.schedule.step_size, self.runner.step - 1)

    @property
    def h_lambda(self) -> float:
        return self.runner.bound.scheme.euler_step(self.step_size) * self.readings.restoring

    @property
    def is_unstable(self) -> bool:
        return self.h_lambda > _UNSTABLE

    @property
    def needs_a_smaller_step(self) -> bool:
        bound, readings = self.runner.bound, self.readings
        can_tell = bound.settings.is_exact and _STUCK * self.steps * len(bound.start) >= 1
        return bool(
            readings.failed or self.is_unstable or (can_tell and readings.acceptance < _STUCK)
        )


def with_step(kernel: Kernel, auto_step: AutoStep | None) -> Kernel:
    return kernel.replace(step_size=auto_step.size) if auto_step else kernel


@dataclasses.dataclass
class Call:
    """It moves `auto_step`, `probe` and `steps_taken` on. A given step has no `auto_step`."""

    kernel: Kernel
    settings: Settings
    backend: Backend
    auto_step: AutoStep | None
    probe: Probe | None
    steps_taken: int
    is_old: torch.Tensor

    def run(self, state: ChainState, steps: int, kept: torch.Tensor) -> tuple[RunnerResult, Stage]:
        """The end of `steps`, and their last stage. `kept` are all the chains of the buffer."""
        is_first = self.steps_taken == 0
        while steps:
            is_short = self.auto_step and not self.auto_step.is_found and steps >= 2 * _STAGE
            stage = self._stable_stage(state, _STAGE if is_short else steps)
            result = stage.runner.result()
            state, steps = dataclasses.replace(result.state, region=None), steps - stage.steps
            self.probe, self.steps_taken = stage.probe, self.steps_taken + stage.steps
            if step := self.auto_step:
                step = step._replace(spread=step.spread or _spread(kept, result.bound))
                chains, coordinates = result.bound.start.shape
                shape = chains * stage.steps, coordinates
                self.auto_step = step.after(stage.readings, self.settings, shape)
                if steps:
                    self.settings = settings_of(with_step(self.kernel, self.auto_step))
        if is_first and self.settings.truncation == "auto":
            self._audit(result)
            self._check_bias(stage)
        return result, stage

    def findings(self, last: Stage) -> list[Finding]:
        given = self.auto_step.given if self.auto_step else last.step_size
        if given is None or not (self.auto_step or last.is_unstable):
            return []
        outcome = (
            "An automatic step has taken its place, which report.step_size shows"
            if self.auto_step
            else "The chains run too hot, and training on them sharpens it until they are lost"
        )
        message = (
            f"step_size={given:g} is unstable, or nearly so, at the curvature that the energy has "
            f'reached. {outcome}. Use step_size="auto", or lower it.'
        )
        return [(ConvergenceWarning, message)]

    def _may_lower_the_step(self) -> bool:
        """With an automatic region, it is for the library to keep the chains from blowing up."""
        settings = self.settings
        is_steady = not (settings.time_dependent or callable(settings.step_size))
        return settings.truncation == "auto" and is_steady

    def _stable_stage(self, state: ChainState, steps: int) -> Stage:
        stage = self._in_a_fit_region(state, steps)
        if not self.auto_step and stage.is_unstable and self._may_lower_the_step():
            self.auto_step = AutoStep(stage.step_size, given=stage.step_size)
        for _ in range(_MOST_RETRIES):
            if not (self.auto_step and stage.needs_a_smaller_step):
                break
            self.auto_step = self.auto_step.after_instability()
            self.settings = settings_of(with_step(self.kernel, self.auto_step))
            stage = self._in_a_fit_region(state, _STAGE if steps >= 2 * _STAGE else steps)
        if stage.readings.failed:  # The same noise leads to the same failure, which now raises.
            return self._stage(stage.runner.bound.state, stage.steps, raises=True)
        return stage

    def _in_a_fit_region(self, state: ChainState, steps: int) -> Stage:
        """The last automatic region, or else none. Only chains that get lost pay for a probe."""
        settings, probe = self.settings, self.probe
        if settings.truncation != "auto" or not settings.scheme.uses_region:
            return self._stage(state, steps)
        numbered = range(state.step, state.step + steps)
        largest = largest_step_size(settings.step_size_in(state), numbered)
        fits = probe and probe.is_recent(self.steps_taken) and largest <= probe.largest_step
        if probe and probe.region and fits:
            inside = dataclasses.replace(state, region=probe.region)
            stage = self._stage(settings.projected(inside, probe.region), steps)
            if probe.still_serves(stage.readings):
                return stage._replace(probe=probe)
        stage = self._stage(state, steps)
        if not stage.readings.lost or (self.auto_step and stage.readings.lost > _STRAYS):
            return stage
        if self.auto_step:
            largest *= _HEADROOM
            settings = dataclasses.replace(settings, step_size=largest)
        # What the probe would warn of, the audit and the readings do.
        state = with_region(settings, state, self.backend.drift_fn, numbered, note=lambda *_: None)
        stage = self._stage(state, steps)
        fared = stage.readings.contact, stage.readings.lost
        probe = Probe(state.region, largest, self.steps_taken + steps, *fared)
        return stage._replace(probe=probe)

    def _stage(self, state: ChainState, steps: int, raises: bool = False) -> Stage:
        settings = dataclasses.replace(self.settings, scheme=watched(self.settings.scheme))
        bound = BoundKernel(settings, state, self.backend.drift_fn)
        runner = Runner(bound, self.backend, raises=raises)
        is_due = self.auto_step is not None or self.steps_taken % _SINGLE_STEPS_A_CHECK == 0
        return Stage(runner, steps, advance_and_read(runner, steps, self.is_old, is_due))

    def _audit(self, result: RunnerResult) -> None:
        """Warn of coupled chains or a wrong gradient, at the price of four to six evaluations."""
        bound = result.bound
        pilot = Pilot(self.settings, result.state, Backend(self.backend.drift_fn))
        temperature = bound.schedule.params_at(result.state.step - 1).temperature
        draws = PilotDraws(bound.start[None], pilot.force[None], temperature)
        audit(self.settings, pilot, draws, warn, budget=0)

    def _check_bias(self, stage: Stage) -> None:
        is_coarse = self.settings.scheme.coarsest_h_lambda < stage.h_lambda <= _UNSTABLE
        if is_coarse and stage.readings.temperature and not self.auto_step:
            warn(
                f"step_size={stage.step_size:g} makes one direction's variance about "
                f"{1 / (1 - stage.h_lambda / 2):.2g} times too large. Lower it, or use "
                'step_size="auto".',
                ConvergenceWarning,
            )


def _spread(kept: torch.Tensor, bound: BoundKernel) -> float:
    """Chains that all start at one point give no scale, and so get that of 1."""
    sample = bound.layout.flatten(kept[:1024]).to(bound.start.dtype)
    deviations = bound.context.whiten(sample - sample.median(0).values).abs()
    # The median is safe from strays. It is two thirds of a normal's standard deviation.
    return 1.5 * deviations.median(0).values.mean().item() or 1.0
