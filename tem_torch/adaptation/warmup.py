"""Warm-up for an automatic step or preconditioner.

A pilot brings the chains in, then explores in windows at a step far larger than the final one,
learning after each. The settings are then frozen, and the kernel itself takes the remaining steps.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch

from tem_torch.adaptation import estimators
from tem_torch.adaptation.acceptance import Tuner
from tem_torch.adaptation.audit import audit, is_deterministic
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.adaptation.safeguarded_euler import LARGEST_STEP
from tem_torch.adaptation.stranded import donors_for, stranded_chains
from tem_torch.backends.choice import Backend
from tem_torch.diffusion import Geometry
from tem_torch.errors import ConvergenceWarning, Note
from tem_torch.layout import Layout
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.schedule import Schedule, largest_step_size
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.projections import BoxReflection
from tem_torch.truncation.regions import Region

DEFAULT_WARMUP = 2000
SHORTEST_WARMUP = 50
LARGEST_DENSE = 4096

# Shares of the warm-up: at most the first to come in, and up to the second for the windows.
_APPROACH, _EXPLORATION = 0.2, 0.6
_WINDOW_WEIGHTS = (1, 1, 1, 2, 3, 5, 7)
# h·λ while exploring: a bias of about 14%, for time passing a dozen times faster than at 1%.
_EXPLORING_H_LAMBDA = 0.25
# "auto" is dense up to this d, and up to this many coordinates for each chain. Beyond the first a
# step's products cost too much, and beyond the second the draws are too few to learn from.
_LARGEST_AUTO_DENSE, _DENSE_COORDINATES_PER_CHAIN = 512, 24


# The pilot between two windows, as plain values and tensors. Its keys are the file format.
Snapshot = dict[str, Any]


class Warmup:
    """Learns the automatic settings, in part of a warm-up of `length` steps from `state`."""

    def __init__(
        self,
        settings: Settings,
        backend: Backend,
        state: ChainState,
        length: int,
        *,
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

    def run(
        self, all_steps: range, resumed: Snapshot | None, offer: Callable[[Snapshot], None]
    ) -> ChainState:
        """The state with its settings learnt. It counts the steps used.

        Before each window, `offer` gets a snapshot that a later call can be `resumed` from.
        """
        if not self.pilot.alive.any():
            return self.doomed_state()
        draws = self.explore(dict(resumed) if resumed else self.approach(), offer)
        return self.freeze(draws, all_steps)

    def approach(self) -> Snapshot:
        pilot = self.pilot
        pilot.approach(self._temperature(), self._support_step(), int(_APPROACH * self.length))
        remaining = int(_EXPLORATION * self.length) - pilot.steps_taken
        return self._snapshot(0, remaining, pilot.size[pilot.alive].median().item())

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
        for window, weight in list(enumerate(weights, 1))[start["windows_done"] :]:
            offer(self._snapshot(window - 1, remaining, step))
            steps, draws = remaining * weight // sum(weights), None  # Frees the last window's.
            draws = pilot.survey(self._temperature(), min(step, self._support_step()), steps)
            self.progress(steps)
            draws = self._restart_stranded(draws)
            typical = estimators.without_strays(draws)
            if self.form:
                # The first windows settle the scales, which correlations are then measured in.
                dense = self.form == "dense" and window > len(weights) // 3
                self.matrix = estimators.improved_preconditioner(
                    typical, self.matrix, dense, self.settings.has_support
                )
                pilot.change_geometry(Geometry.preconditioned(self.matrix, pilot.x))
            stiffness = estimators.stiffness(
                typical, pilot.geometry, settled=self.settings.has_support
            )
            del typical
            largest = min(LARGEST_STEP, math.inf if self.form else 100 * step)
            step = min(largest, _EXPLORING_H_LAMBDA / max(stiffness, 1e-300))
        assert draws is not None
        return draws

    def _restart_stranded(self, draws: PilotDraws) -> PilotDraws:
        """The other chains' draws. Chains are compared only if all are seen, under one law."""
        pilot = self.pilot
        comparable = self.settings.has_one_law(self.drift_fn) and self.settings.has_potential
        if not comparable or draws.positions.shape[1] != int(pilot.alive.sum()):
            return draws
        if (energy := self.drift_fn.guarded(pilot.x).energy) is None:
            return draws
        stranded = stranded_chains(draws, energy[pilot.alive])
        if not (stranded.any() and is_deterministic(pilot)):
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
            step_size=self._tuned_step(draws) if settings.step_size == "auto" else None,
            preconditioner=self.matrix if self.form else None,
            aux=(),
            restarts=pilot.restarts,
        )
        audit(settings, pilot, draws, self.note)
        probe = BulkProbe(pilot, draws, pilot.x)
        state = self._with_region(state, probe, all_steps)
        tuner = Tuner(settings, self.backend, self.raises, self.progress)
        if state.step_size is not None and self.scheme.has_trajectories:
            state, draws = tuner.tune_trajectories(state, draws, self.length)
        elif state.step_size is not None and self.scheme.target_acceptance:
            state = self._with_region(tuner.tune_step(state, self.length), probe, all_steps)
        self._check_equilibrium(draws, settings.geometry(state, x), probe)
        region = settings.region_in(state)
        if isinstance(region, GrowthBound):
            BoundKernel(settings, state, self.drift_fn).check_growth_bound()
        return state if region is None else settings.projected(state, region)

    def doomed_state(self) -> ChainState:
        """With no finite drift to learn from, any settings will do: the first step fails."""
        matrix = self.matrix.diag() if self.form == "dense" else self.matrix
        return dataclasses.replace(self.state, step_size=1.0, preconditioner=matrix)

    def _tuned_step(self, draws: PilotDraws) -> float:
        geometry = self.pilot.geometry
        stiffness = estimators.stiffness(draws, geometry, settled=True)
        floor = 0.0 if self._support_step() == LARGEST_STEP else 0.1 / self._support_step()
        if not 0 < max(stiffness, floor) < math.inf or (
            not floor and self.pilot.size[self.pilot.alive].median() >= LARGEST_STEP / 10
        ):
            raise ValueError(
                'step_size="auto" found no scale: the chains spread or ran off without limit in '
                "warm-up, so the target looks improper (flat, or unbounded below). Add a confining "
                "term to the energy, or give Box(low, high, support=True)."
            )
        step = self.scheme.step_size_for(
            self.settings.tolerance, max(stiffness, floor), estimators.drift_size(draws, geometry)
        )
        return min(step, 1.0) if isinstance(self.settings.truncation, GrowthBound) else step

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

    def _check_equilibrium(self, draws: PilotDraws, geometry: Geometry, probe: BulkProbe) -> None:
        if self.pilot.touched or self.settings.has_support or probe.meets_a_wall():
            return  # A boundary does part of the confining, which these checks do not count.
        if (heavy := probe.heavy_tailed_coordinate()) is not None:
            self.note(
                f"The target is heavy-tailed or improper in {self.layout.name_coordinate(heavy)}: "
                "far out, the drift fades like 1/|x| or faster. Langevin chains reach such tails "
                "very slowly, so variances come out too small. Trust central quantiles only, or "
                "sample a variable with lighter tails, such as asinh(x).",
                ConvergenceWarning,
            )
        elif unsettled := estimators.least_settled(draws, geometry):
            learnt = (
                ', or use preconditioner="auto"'
                if self.settings.has_potential and not self.form
                else ""
            )
            self.note(
                f"Warm-up did not reach equilibrium: {self.layout.name_coordinate(unsettled[0])} "
                f"shows {max(unsettled[1], 0):.0%} of the spread that its drift calls for. The "
                f"target is badly scaled, far away or improper. Raise warmup_steps{learnt}.",
                ConvergenceWarning,
            )

    def _temperature(self) -> torch.Tensor:
        step = self.state.step + self.pilot.steps_taken
        temperature = self.schedule.params_at(step).temperature
        if (temperature == 0).any():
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

    def _support_step(self) -> float:
        """The step whose noise is a quarter of the support's narrowest width."""
        walls = self.pilot.region and self.pilot.region.projection(self.layout, self.start)
        if not isinstance(walls, BoxReflection):
            return LARGEST_STEP
        spread = self.pilot.geometry.spread(self._temperature().max().sqrt())
        narrowest = ((walls.high - walls.low) / spread).square().min()
        return min(narrowest.item() / 32, LARGEST_STEP)


def _best_form(settings: Settings, state: ChainState) -> str:
    largest = min(_LARGEST_AUTO_DENSE, _DENSE_COORDINATES_PER_CHAIN * len(state.nonfinite))
    affordable = Layout.of(state.position).size <= largest
    return "dense" if affordable and not settings.has_support else "diag"
