"""Warm-up for an automatic step or preconditioner.

A pilot brings the chains in, then explores in windows at a step far larger than the final one,
learning after each. An automatic warm-up adds windows until the chains are in equilibrium. The
settings are then frozen, and the kernel itself takes the remaining steps.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from tem_torch.adaptation import estimators, sensitivity
from tem_torch.adaptation.acceptance import Tuner
from tem_torch.adaptation.audit import audit, is_deterministic
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.equilibrium import Equilibrium, Found
from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.adaptation.safeguarded_euler import LARGEST_STEP
from tem_torch.adaptation.stranded import donors_for, stranded_chains
from tem_torch.backends.choice import Backend
from tem_torch.convergence.advice import fix_for
from tem_torch.convergence.faults import Cause
from tem_torch.diffusion import Geometry
from tem_torch.errors import Note
from tem_torch.layout import Layout
from tem_torch.scheme.base import STABLE_H_LAMBDA
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.mistakes import start_error
from tem_torch.scheme.schedule import Schedule, largest_step_size
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.regions import Region

SHORTEST_WARMUP = 50
LARGEST_DENSE = 4096

# Shares of the warm-up: at most the first to come in, and up to the second for the windows.
_APPROACH, _EXPLORATION = 0.2, 0.6
_WINDOW_WEIGHTS = (1, 1, 1, 2, 3, 5, 7)
# The windows that an automatic warm-up may add, which bring it to 20,000 steps at most.
_EXTRA_WINDOWS = (600, 600, 1200, 1200, 2400, 2400, 4800, 4800)
# How often it may tune trajectories again. Each is worth many steps, so it adds fewer windows too.
_EXTRA_TUNINGS, _EXTRA_WINDOWS_BEFORE_TRAJECTORIES = 3, 6
# h·λ while exploring: a bias of about 14%, for time passing a dozen times faster than at 1%.
_EXPLORING_H_LAMBDA = 0.25
# h times a minibatch's variance while exploring, which heats the chains by half as much. It heats
# every direction alike, and the slow ones have no time to cool.
_EXPLORING_H_NOISE = 0.15
_LARGEST_CORE_CUT = 32
# "auto" is dense up to this d, and up to this many coordinates for each chain. Beyond the first a
# step's products cost too much, and beyond the second the draws are too few to learn from.
_LARGEST_AUTO_DENSE, _DENSE_COORDINATES_PER_CHAIN = 512, 24
_UNSEEN_PENALTY = " If the energy jumps to a penalty, which its gradient does not show, use MALA."


# The pilot between two windows, as plain values and tensors. Its keys are the file format.
Snapshot = dict[str, Any]


class Outcome(NamedTuple):
    """What a warm-up has found out, beside the settings. The fields' order is the file format.

    Attributes:
        extra_steps: those that it added to its length.
        mixed: it saw the chains cross the target; None if it could not tell.
        obstacle: the name of a `Cause` that it found in the target's shape.
        is_random: the user's function gives other values at each call, as with minibatches.
        walled: a ladder's pilot kept meeting walls of the energy, which the force does not show.
    """

    extra_steps: int = 0
    mixed: bool | None = None
    obstacle: str | None = None
    is_random: bool = False
    walled: bool = False


class Warmup:
    """Learns the automatic settings, in part of a warm-up of `length` steps from `state`."""

    def __init__(
        self,
        settings: Settings,
        backend: Backend,
        state: ChainState,
        length: int,
        *,
        extends: bool,
        raises: bool,
        note: Note,
        progress: Callable[[int], object],
    ) -> None:
        if settings.learnt_form == "auto":
            settings = dataclasses.replace(settings, preconditioner=_best_form(settings, state))
        self.settings, self.scheme, self.backend = settings, settings.scheme, backend
        drift_fn = backend.drift_fn
        self.drift_fn, self.layout, self.state, self.length = (
            drift_fn,
            drift_fn.layout,
            state,
            length,
        )
        self.raises, self.note, self.progress = raises, note, progress
        self.start = x = self.layout.flatten(state.position)
        self.form = settings.learnt_form
        if self.form == "dense" and x.shape[1] > LARGEST_DENSE:
            raise ValueError(
                f'preconditioner="dense" is limited to d = {LARGEST_DENSE}, got d = {x.shape[1]}. '
                'Use "diag".'
            )
        self.schedule = Schedule(1.0, self.settings.temperature, None, x)
        self.matrix = torch.ones(x.shape[1], dtype=torch.float64, device="cpu")
        unscaled = dataclasses.replace(state, preconditioner=None)
        self.pilot = Pilot(settings, unscaled, backend, self._boundary())
        self._temperature()
        self._require_finite_starts()
        self.equilibrium = Equilibrium(settings, self.pilot)
        # A schedule is written for steps that are numbered in advance.
        self.extends = extends and self.equilibrium.comparable and not callable(settings.step_size)
        self.is_random = not is_deterministic(self.pilot)
        self.outcome = Outcome(is_random=self.is_random)

    def run(
        self, all_steps: range, resumed: Snapshot | None, offer: Callable[[Snapshot], None]
    ) -> tuple[ChainState, Outcome]:
        """The state with its settings learnt. It counts the steps used.

        Before each window, `offer` gets a snapshot that a later call can be `resumed` from.
        """
        if not len(self.pilot.living):
            return self.doomed_state(), self.outcome
        draws = self.explore(dict(resumed) if resumed else self.approach(), offer)
        return self.freeze(draws, all_steps), self.outcome

    def approach(self) -> Snapshot:
        pilot = self.pilot
        pilot.approach(self._temperature(), self.support_step(), int(_APPROACH * self.length))
        remaining = int(_EXPLORATION * self.length) - pilot.steps_taken
        return self._snapshot(0, remaining, pilot.size[pilot.living].median().item())

    def _require_finite_starts(self) -> None:
        """The pilot would leave such chains out, and they would fail only once it has finished."""
        failed = ~(self.pilot.alive | self.state.nonfinite)
        if (
            self.raises
            and failed.any()
            and (error := start_error(self.drift_fn, self.state, failed))
        ):
            raise error

    def _snapshot(self, windows_done: int, remaining: int, step: float) -> Snapshot:
        plan = {"windows_done": windows_done, "remaining": remaining, "step": step}
        return {"pilot": self.pilot.encode(), "matrix": self.matrix, **plan}

    def explore(self, start: Snapshot, offer: Callable[[Snapshot], None]) -> PilotDraws:
        pilot, remaining, step = self.pilot, start["remaining"], start["step"]
        self.matrix = start["matrix"].cpu()
        if self.form and start["windows_done"]:
            pilot.geometry = Geometry.preconditioned(self.matrix, pilot.x)
        pilot.restore(start.pop("pilot"))  # Popped, so that it is freed as it ages.
        self.progress(pilot.steps_taken)
        weights = _WINDOW_WEIGHTS if remaining >= 160 else (1, 1, 2)
        lengths = [remaining * weight // sum(weights) for weight in weights] + self._extra_windows()
        for window, steps in list(enumerate(lengths, 1))[start["windows_done"] :]:
            offer(self._snapshot(window - 1, remaining, step))
            draws = None  # Frees the last window's.
            if noise := self._gradient_noise():
                step = min(step, _EXPLORING_H_NOISE / noise)
            draws = pilot.survey(self._temperature(), min(step, self.support_step()), steps)
            self.progress(steps)
            draws = self._restart_stranded(draws)
            about_centre = self.equilibrium.centred(draws)
            typical = estimators.without_strays(about_centre)
            if self.form:
                # The first windows settle the scales, which correlations are then measured in.
                dense = self.form == "dense" and window > len(weights) // 3
                matrix = estimators.improved_preconditioner(
                    typical, self.matrix, dense, self._walled
                )
                # Chains that have run far off can make it singular. Later checks say why they did.
                if matrix.ndim < 2 or not torch.linalg.cholesky_ex(matrix).info:
                    self.matrix = matrix
                pilot.change_geometry(Geometry.preconditioned(self.matrix, pilot.x))
            stiffness = self._stiffness(typical, settled=self.settings.is_bounded)
            del typical, about_centre
            largest = min(LARGEST_STEP, math.inf if self.form else 100 * step)
            step = min(largest, _EXPLORING_H_LAMBDA / max(stiffness, 1e-300))
            if window >= len(weights):
                found = self.equilibrium.of_pilot(draws)
                self._record(found, sum(lengths[len(weights) : window]))
                if not (found.unsettled or (found.slow and not self.scheme.has_trajectories)):
                    break
        assert draws is not None
        return draws

    def _stiffness(self, draws: PilotDraws, *, settled: bool) -> float:
        stiffness = estimators.stiffness(
            draws, self.pilot.geometry, settled=settled, noisy=self.is_random
        )
        if self.pilot.walled and not self.settings.has_support:
            # Walls that the force does not show confine the chains as a curvature would.
            stiffness = max(stiffness, estimators.confinement(draws, self.pilot.geometry))
        if self.settings.has_potential or self.is_random:
            return stiffness
        return sensitivity.driven_stiffness(self.pilot, draws, stiffness)

    @property
    def _walled(self) -> bool:
        return self.settings.is_bounded or self.pilot.walled

    def _gradient_noise(self) -> float:
        return sensitivity.gradient_noise(self.pilot, self._temperature()) if self.is_random else 0

    def _record(self, found: Found, extra_steps: int) -> None:
        obstacle = found.obstacle.name if found.obstacle else None
        self.outcome = Outcome(extra_steps, found.mixed, obstacle, self.is_random)

    def _extra_windows(self) -> list[int]:
        count = _EXTRA_WINDOWS_BEFORE_TRAJECTORIES if self.scheme.has_trajectories else None
        return list(_EXTRA_WINDOWS[:count]) if self.extends else []

    def _restart_stranded(self, draws: PilotDraws) -> PilotDraws:
        """The other chains' draws. Chains are compared only if all are seen, under one law."""
        pilot = self.pilot
        comparable = self.equilibrium.comparable and self.settings.has_potential
        if self.is_random or not comparable or draws.positions.shape[1] != len(pilot.living):
            return draws
        if (energy := self.drift_fn.guarded(pilot.x).energy) is None:
            return draws
        earlier = pilot.x.index_put((pilot.living,), draws.positions[0])
        before = self.drift_fn.guarded(earlier).energy
        assert before is not None
        stranded = stranded_chains(draws, before[pilot.living], energy[pilot.living])
        if not stranded.any():
            return draws
        pilot.restart(donors_for(stranded, pilot.alive))
        return draws.of_chains(~stranded)

    def freeze(self, draws: PilotDraws, all_steps: range) -> ChainState:
        settings, pilot = self.settings, self.pilot
        x = pilot.x if pilot.alive.all() else torch.where(pilot.alive[:, None], pilot.x, self.start)
        state = dataclasses.replace(
            self.state,
            position=self.layout.unflatten(x),
            step=self.state.step + pilot.steps_taken,
            step_size=self._tuned_step(self.equilibrium.centred(draws))
            if settings.step_size == "auto"
            else None,
            preconditioner=self.matrix if self.form else None,
            aux=(),
            learnt=None,
            restarts=pilot.restarts,
        )
        audit(settings, pilot, draws, self.note)
        probe = BulkProbe(pilot, draws, pilot.x, keeps_rows=True)
        state = self._with_region(self._stable_in_cores(state, probe), probe, all_steps)
        tuner = Tuner(
            settings,
            self.backend,
            self.raises,
            self.progress,
            self.equilibrium.centred,
            self._walled,
        )
        if state.step_size is not None and self.scheme.has_trajectories:
            state, draws = self._with_trajectories(tuner, state, draws)
        elif state.step_size is not None and self.scheme.target_acceptance:
            state = self._with_region(tuner.tune_step(state, self.length), probe, all_steps)
        self.equilibrium.check(draws, settings.geometry(state, x), probe, self.note, self.is_random)
        region = settings.region_in(state)
        if isinstance(region, GrowthBound):
            BoundKernel(settings, state, self.drift_fn).check_growth_bound()
        return state if region is None else settings.projected(state, region)

    def _with_trajectories(
        self, tuner: Tuner, state: ChainState, draws: PilotDraws
    ) -> tuple[ChainState, PilotDraws]:
        for again in range(1 + _EXTRA_TUNINGS * self.extends):
            before = state.step
            state, draws = tuner.tune_trajectories(state, draws, self.length)
            found = self.equilibrium.of_trajectories(draws, state)
            extra = self.outcome.extra_steps + (state.step - before if again else 0)
            self._record(found, extra)
            if not (found.unsettled or found.slow):
                break
        return state, draws

    def doomed_state(self) -> ChainState:
        """With no finite drift to learn from, any settings will do: the first step fails."""
        matrix = self.matrix.diag() if self.form == "dense" else self.matrix
        return dataclasses.replace(self.state, step_size=1.0, preconditioner=matrix)

    def _tuned_step(self, draws: PilotDraws) -> float:
        geometry = self.pilot.geometry
        if not self.scheme.weak_order:  # With no bias to fear, a stray is no reason for caution.
            draws = estimators.without_strays(draws)
        stiffness = self._stiffness(draws, settled=True)
        floor = 0.0 if self.support_step() == LARGEST_STEP else 0.1 / self.support_step()
        if not 0 < max(stiffness, floor) < math.inf or (
            not floor and self.pilot.size[self.pilot.living].median() >= LARGEST_STEP / 10
        ):
            raise ValueError(
                'step_size="auto" found no scale: the chains spread or ran off without limit in '
                "warm-up, so the target looks improper (flat, or unbounded below). "
                + fix_for(Cause.RUNAWAY, self.settings)
                + _UNSEEN_PENALTY * (self.settings.has_potential and not self.settings.is_exact)
            )
        step = self.scheme.step_size_for(
            self.settings.tolerance, max(stiffness, floor), estimators.drift_size(draws, geometry)
        )
        if self.scheme.weak_order and (noise := self._gradient_noise()):
            settings = self.settings
            step = min(
                step, self.scheme.step_size_under(noise, settings.tolerance, settings.constants)
            )
        return min(step, 1.0) if isinstance(self.settings.truncation, GrowthBound) else step

    def _stable_in_cores(self, state: ChainState, probe: BulkProbe) -> ChainState:
        """No region helps with a steep place inside the bulk, so the step itself must bear it."""
        scheme, step = self.scheme, state.step_size
        if step is None or not scheme.weak_order or self.is_random:
            return state
        steepest = scheme.region_caution * probe.steepest_curvature(scheme.euler_step(step))
        if scheme.euler_step(step) * steepest <= STABLE_H_LAMBDA:
            return state
        # A run lasts longer than the pilot, and meets steeper places.
        aim = max(STABLE_H_LAMBDA / 4 / steepest, scheme.euler_step(step) / _LARGEST_CORE_CUT)
        while scheme.euler_step(step) > aim:
            step /= math.sqrt(2)
        return dataclasses.replace(state, step_size=step)

    def _with_region(self, state: ChainState, probe: BulkProbe, all_steps: range) -> ChainState:
        settings, scheme = self.settings, self.scheme
        if settings.truncation != "auto":
            return state
        step = largest_step_size(settings.step_size_in(state), all_steps)
        for halvings in range(4, -1, -1):
            region, filled = probe.region(scheme, step)
            # The mean curvature can hide a stiff tail, in which the step has to be stable too.
            if filled < 0.9 or state.step_size is None or not scheme.weak_order or not halvings:
                break
            step /= 2
        if state.step_size is None and scheme.weak_order:
            probe.check_step(scheme, step, self.note)
        tuned = None if state.step_size is None else step
        return dataclasses.replace(state, step_size=tuned, region=region, region_step=step)

    def _temperature(self) -> torch.Tensor:
        step = self.state.step + self.pilot.steps_taken
        temperature = self.schedule.params_at(step).temperature
        if not torch.as_tensor(self.schedule.temperature_at(step), device="cpu").all():
            raise ValueError(
                "An automatic step_size or preconditioner needs a positive temperature during "
                "warm-up, got 0. Give them values."
            )
        return temperature

    def _boundary(self) -> Region | None:
        """The given region, unless it follows the step or does not restrict this kernel."""
        region = self.settings.truncation
        if not isinstance(region, Region) or isinstance(region, GrowthBound):
            return None
        return region if self.settings.confines_state else None

    def support_step(self) -> float:
        """The step whose noise is a quarter of the support's narrowest width, or period."""
        if (bounds := self.settings.bounds(self.layout, self.start)) is None:
            return LARGEST_STEP
        spread = self.pilot.geometry.spread(self._temperature().max().sqrt())
        narrowest = ((bounds.high - bounds.low) / spread).square().min()
        return min(narrowest.item() / 32, LARGEST_STEP)


def _best_form(settings: Settings, state: ChainState) -> str:
    largest = min(_LARGEST_AUTO_DENSE, _DENSE_COORDINATES_PER_CHAIN * len(state.nonfinite))
    affordable = Layout.of(state.position).size <= largest
    return "dense" if affordable and not settings.has_support else "diag"
