"""Warm-up for an automatic step or preconditioner.

A pilot brings the chains in, then explores in windows at a step far larger than the final one,
learning after each. The settings are then frozen, and the kernel itself takes the remaining steps.
"""

import dataclasses
import math
from collections.abc import Callable
from statistics import NormalDist, fmean
from typing import Any

import torch

from tem_torch.adaptation import estimators
from tem_torch.adaptation.audit import audit
from tem_torch.adaptation.pilot import Pilot, PilotDraws
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.adaptation.safeguarded_euler import LARGEST_STEP
from tem_torch.backends.choice import Backend
from tem_torch.diffusion import Geometry
from tem_torch.errors import ConvergenceWarning, Note
from tem_torch.runtime.loop import Runner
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
_ACCEPTANCE_WINDOWS = 12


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
            typical = estimators.without_strays(draws)
            if self.form:
                # The first windows settle the scales, which correlations are then measured in.
                dense = self.form == "dense" and window > len(weights) // 3
                self.matrix = estimators.improved_preconditioner(typical, self.matrix, dense)
                pilot.change_geometry(Geometry.preconditioned(self.matrix, pilot.x))
            stiffness = estimators.stiffness(
                typical, pilot.geometry, settled=self.settings.has_support
            )
            del typical
            largest = min(LARGEST_STEP, math.inf if self.form else 100 * step)
            step = min(largest, _EXPLORING_H_LAMBDA / max(stiffness, 1e-300))
        assert draws is not None
        return draws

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
        )
        audit(settings, pilot, draws, self.note)
        probe = BulkProbe(pilot, draws, pilot.x)
        self._check_equilibrium(draws, probe)
        state = self._with_region(state, probe, all_steps)
        if self.scheme.target_acceptance and state.step_size is not None:
            state = self._with_region(
                self._tune_acceptance(state, self.scheme.target_acceptance), probe, all_steps
            )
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

    def _tune_acceptance(self, state: ChainState, target: float) -> ChainState:
        """Rejection grows like `2Φ(c·h^1.5) − 1` (Roberts and Rosenthal, 1998); solve for `h`."""
        steps = max(1, self.length // (4 * _ACCEPTANCE_WINDOWS))
        quantile, tried = NormalDist().inv_cdf, []
        for _ in range(_ACCEPTANCE_WINDOWS):
            assert state.step_size is not None
            bound = BoundKernel(self.settings, state, self.drift_fn)
            runner = Runner(bound, self.backend, raises=self.raises, progress=self.progress)
            runner.advance_to(state.step + steps)
            result = runner.result()
            accepted = result.carry.stats.accepted
            assert accepted is not None
            running = ~result.state.nonfinite
            rate = (accepted[running].float().mean() / steps).nan_to_num(0).item()
            ratio = quantile(target / 2) / quantile(min(max(rate, 1e-4), 0.99) / 2)
            tried.append(math.log(state.step_size * min(ratio ** (2 / 3), 3.0)))
            # The first windows home in, and the later ones are averaged.
            step = math.exp(fmean(tried[_ACCEPTANCE_WINDOWS // 3 :] or tried[-1:]))
            step = min(step, 1.0) if isinstance(self.settings.truncation, GrowthBound) else step
            state = dataclasses.replace(
                result.state, step_size=step, backend=state.backend, compiler=state.compiler
            )
        return state

    def _check_equilibrium(self, draws: PilotDraws, probe: BulkProbe) -> None:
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
        elif unsettled := estimators.least_settled(draws, self.pilot.geometry):
            learnt = ', or use preconditioner="diag" or "dense"' * self.settings.has_potential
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
