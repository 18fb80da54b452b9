"""Warm-up for an automatic step or preconditioner: its stages, and the freezing of what they learn.

A pilot brings the chains in, and explores with long steps. A kernel that accepts or rejects is then
tuned on its own steps. Once the settings are frozen, the kernel takes the rest.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from tem_torch.adaptation.audit import audit
from tem_torch.adaptation.descent import Descent
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.exploration import Exploration
from tem_torch.adaptation.own_steps import OwnSteps
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.adaptation.step_size import first_step, stable_in_cores, with_region
from tem_torch.adaptation.trajectories import Trajectories
from tem_torch.adaptation.tuning import Call, Tuning
from tem_torch.adaptation.windows import Place, Snapshot, Stage, run_windows
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.schedule import Schedule, step_size_at
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.truncation.growth import GrowthBound

SHORTEST_WARMUP = 50

# A warm-up of a given length ends its stages at these shares of it.
_DESCENT, _EXPLORATION, _OWN_STEPS = 0.2, 0.6, 0.95
# An automatic one takes at most so many steps, or trajectories, of which so many to come in.
_MOST_STEPS, _MOST_TRAJECTORIES, _LONGEST_DESCENT = 20_000, 5000, 1000
# The frozen kernel takes between so many steps, which last as long as so many of the pilot's.
_FEWEST_FROZEN, _MOST_FROZEN, _PILOT_STEPS_TO_FORGET = 100, 800, 20
# A schedule's temperature is tried at so many steps. The step is tuned again, in a warm-up of this
# length, at an extreme that is this factor from where it was tuned.
_SCHEDULE_POINTS, _RETUNING_STEPS, _OTHER_TEMPERATURE = 64, 400, 2


class Outcome(NamedTuple):
    """What a warm-up has found out, beside the settings. The fields' order is the file format.

    Attributes:
        extra_steps: by how much it is longer than was planned, which may be less than 0.
        mixed: it saw the chains cross the target; None if it could not tell.
        obstacle: the name of a `Cause` that it found in the target's shape.
        is_random: the user's function gives other values at each call, as with minibatches.
        walled: a ladder's pilot met walls or jumps of the energy, which the force does not show.
    """

    extra_steps: int = 0
    mixed: bool | None = None
    obstacle: str | None = None
    is_random: bool = False
    walled: bool = False


class Warmup:
    """Learns the automatic settings, in a part of the `call`'s warm-up from `state`."""

    def __init__(self, settings: Settings, state: ChainState, call: Call) -> None:
        self.settings, self.call, self.tuning = settings, call, Tuning(settings, state, call)
        # A schedule is written for steps that are numbered in advance.
        can_tell = self.tuning.equilibrium.comparable and not callable(settings.step_size)
        self.is_automatic = call.automatic and can_tell
        self.is_tuned_by_rate = settings.step_size == "auto" and not settings.scheme.weak_order
        self.own = Trajectories if settings.scheme.has_trajectories else OwnSteps
        self.most = _MOST_TRAJECTORIES if self.own.explores else _MOST_STEPS

    def learn(
        self, all_steps: range, resumed: Snapshot | None, offer: Callable[[Snapshot], None] | None
    ) -> tuple[ChainState, Outcome]:
        """The state with its settings learnt. It counts the steps used.

        Before each window, `offer` gets a snapshot that a later call can be `resumed` from.
        """
        tuning, start = self.tuning, Place()
        if not len(tuning.pilot.living):  # Any settings will do, since the first step fails.
            return dataclasses.replace(tuning.state, step_size=1.0), Outcome()
        if resumed and "place" in resumed:
            tuning.restore(resumed)
            start = Place(*resumed["place"])
            self.call.pace.advance(tuning.pilot.steps_taken)
        elif resumed:  # An earlier release's windows were others, so only its chains carry on.
            tuning.pilot.move_to(resumed["pilot"]["x"].to(tuning.start.device))

        def save(place: Place) -> None:
            if offer:
                offer(tuning.encode() | {"place": tuple(place)})

        state = self._frozen(run_windows(self._stages(), start, save), all_steps)
        if callable(self.settings.temperature) and state.step_size is not None:
            state = self._fit_for_all_temperatures(state, all_steps)
        mixed, *_, obstacle = tuning.mixing
        length = tuning.pilot.steps_taken + self._frozen_steps(state)
        extra = min(length, self.most) - self.call.length if self.is_automatic else 0
        return state, Outcome(extra, mixed, obstacle, tuning.is_random)

    def survey(self) -> PilotDraws:
        """The pilot's stages alone."""
        draws: PilotDraws = run_windows(self._stages()[:2], Place(), lambda _place: None)
        return draws

    def so_far(self) -> ChainState:
        """Where the chains are, with nothing learnt."""
        return self.settings.forget(self.tuning.current_state())

    def _stages(self) -> list[Stage[Any]]:
        tuning, length, own = self.tuning, self.call.length, self.own
        if self.is_automatic:
            descent = Descent(tuning, _LONGEST_DESCENT, scouts=True)
            tuned = [own(tuning, self.most - _FEWEST_FROZEN, stops_early=True)]
            if self.is_tuned_by_rate and own.explores:
                return [descent, *tuned]
            # Single proposals never enter the stiffest places, so chains could agree without them.
            exploration = Exploration(tuning, self.most - _MOST_FROZEN, stops_early=True)
            return [descent, exploration, *tuned * self.is_tuned_by_rate]
        return [
            Descent(tuning, int(_DESCENT * length)),
            Exploration(tuning, int(_EXPLORATION * length), stops_early=False),
            *[own(tuning, int(_OWN_STEPS * length), stops_early=False)] * self.is_tuned_by_rate,
        ]

    def _frozen(self, draws: PilotDraws, all_steps: range) -> ChainState:
        settings, tuning, note = self.settings, self.tuning, self.call.note
        pilot, state = tuning.pilot, tuning.current_state()
        step = state.step_size
        if settings.step_size == "auto" and not self.is_tuned_by_rate:
            step = first_step(tuning, tuning.equilibrium.centred(draws))
        audit(settings, pilot, draws, note)
        probe = BulkProbe(pilot, draws, pilot.x, keeps_rows=True)
        if step is not None and settings.scheme.weak_order and not tuning.is_random:
            step = stable_in_cores(settings.scheme, step, probe)
        state = dataclasses.replace(state, step_size=step)
        state = with_region(settings, state, probe, all_steps, note)
        tuning.equilibrium.check(draws, probe, note, tuning.is_random)
        region = settings.region_in(state)
        if isinstance(region, GrowthBound):
            BoundKernel(settings, state, tuning.drift_fn).check_growth_bound()
        return state if region is None else settings.projected(state, region)

    def _frozen_steps(self, state: ChainState) -> int:
        """In which the chains forget the pilot's bias, and are watched if there is any doubt."""
        settings, tuning = self.settings, self.tuning
        is_clear = tuning.mixing.is_clear and not tuning.is_random
        if self.is_tuned_by_rate:
            return 0 if is_clear and self.own.explores else _FEWEST_FROZEN
        if not is_clear:
            return _MOST_FROZEN
        step = step_size_at(settings.step_size_in(state), state.step)
        pilot_step = min(tuning.scalars["exploring_step"], tuning.support_step())
        steps = settings.scheme.steps_for(
            _PILOT_STEPS_TO_FORGET * pilot_step, step, settings.constants_in(state)
        )
        return max(_FEWEST_FROZEN, math.ceil(min(steps, _MOST_FROZEN)))

    def _fit_for_all_temperatures(self, state: ChainState, all_steps: range) -> ChainState:
        """Cold chains feel wells that hot ones glide over, and hot ones reach steeper walls."""
        settings = self.settings
        matrix, correction = settings.metric_in(state) or (None, None)
        schedule = Schedule(1.0, settings.temperature, None, self.tuning.start)
        later = range(state.step, all_steps.stop)
        tried = [*later[:: max(1, len(later) // _SCHEDULE_POINTS)], later[-1]]
        temperatures = [schedule.temperature_at(step) for step in tried]
        positive = [each for each in temperatures if torch.as_tensor(each).all()]

        def ratio(temperature: Any) -> float:
            return torch.as_tensor(temperature / positive[0]).mean().item()

        call = self.call._replace(
            length=_RETUNING_STEPS,
            automatic=False,
            note=lambda *_finding: None,
            pace=self.call.pace.quiet(),
        )
        for extreme in (pick(positive, key=ratio) for pick in (min, max) if positive):
            if not 1 / _OTHER_TEMPERATURE < ratio(extreme) < _OTHER_TEMPERATURE:
                fixed = dataclasses.replace(
                    settings, temperature=extreme, preconditioner=matrix, low_rank=correction
                )
                there, _ = Warmup(fixed, state, call).learn(range(1), None, None)
                step = min(state.step_size or math.inf, there.step_size or math.inf)
                state = dataclasses.replace(state, step_size=step)
        return state
