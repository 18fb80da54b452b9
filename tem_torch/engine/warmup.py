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

from tem_torch.diffusion import Geometry
from tem_torch.engine import tuning
from tem_torch.engine.loop import Job
from tem_torch.errors import ConvergenceWarning
from tem_torch.kernels.audit import audit
from tem_torch.kernels.pilot import LARGEST_STEP, Cloud, Pilot
from tem_torch.kernels.process import Process
from tem_torch.kernels.region_choice import Site
from tem_torch.kernels.state import ChainState
from tem_torch.kernels.timetable import Timetable, largest_step_size
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.projections import BoxReflection, Projection
from tem_torch.truncation.regions import Region

DEFAULT_WARMUP = 2000
SHORTEST_WARMUP = 50
LARGEST_DENSE = 4096

# Shares of the warm-up: at most the first to come in, and up to the second for the windows.
_APPROACH, _EXPLORATION = 0.2, 0.6
_WINDOW_WEIGHTS = (1, 1, 1, 2, 3, 5, 7)
# h·λ while exploring: a bias of about 14%, for time passing a dozen times faster than at 1%.
_EXPLORING_STRAIN = 0.25
_ACCEPTANCE_WINDOWS = 12
_PILOT_STATE = ("x", "force", "size", "steps_taken", "touched")


# The pilot between two windows, as plain values and tensors.
Snapshot = dict[str, Any]


def adapt(
    job: Job,
    state: ChainState,
    warmup_steps: int,
    all_steps: range,
    resumed: Snapshot | None = None,
    offer: Callable[[Snapshot], None] = lambda _snapshot: None,
) -> ChainState:
    """Learn the automatic settings, in part of the warm-up. The state counts the steps used.

    Before each window, `offer` gets a snapshot that a later call can be `resumed` from.
    """
    warmup = _Warmup(job, state, warmup_steps)
    if not warmup.pilot.alive.any():
        return warmup.doomed_state()
    cloud = warmup.explore(dict(resumed) if resumed else warmup.approach(), offer)
    return warmup.freeze(cloud, all_steps)


class _Warmup:
    def __init__(self, job: Job, state: ChainState, length: int) -> None:
        self.job, self.kernel, self.layout = job, job.kernel, job.field.layout
        self.state, self.length = state, length
        self.start = x = self.layout.flatten(state.position)
        self.form = self.kernel._learnt_form()
        if self.form == "dense" and x.shape[1] > LARGEST_DENSE:
            raise ValueError(
                f'preconditioner="dense" is limited to d = {LARGEST_DENSE}, got d = {x.shape[1]}. '
                'Use "diag".'
            )
        self.timetable = Timetable(1.0, self.kernel.temperature, None, x)
        self.matrix = torch.ones(x.shape[1], dtype=torch.float64, device="cpu")
        geometry = self.kernel._geometry(dataclasses.replace(state, preconditioner=None), x)
        self.pilot = Pilot(job.field, geometry, x, state.seed, ~state.nonfinite, self._boundary())
        self._temperature()

    def approach(self) -> Snapshot:
        pilot = self.pilot
        pilot.approach(self._temperature(), self._support_step(), int(_APPROACH * self.length))
        remaining = int(_EXPLORATION * self.length) - pilot.steps_taken
        return self._snapshot(0, remaining, pilot.size[pilot.alive].median().item())

    def _snapshot(self, windows_done: int, remaining: int, step: float) -> Snapshot:
        pilot = {name: getattr(self.pilot, name) for name in _PILOT_STATE}
        plan = {"windows_done": windows_done, "remaining": remaining, "step": step}
        return {"pilot": pilot, "matrix": self.matrix, **plan}

    def explore(self, start: Snapshot, offer: Callable[[Snapshot], None]) -> Cloud:
        pilot, remaining, step = self.pilot, start["remaining"], start["step"]
        self.matrix = start["matrix"]
        if self.form and start["windows_done"]:
            pilot.geometry = Geometry.preconditioned(self.matrix, pilot.x)
        for name, value in start.pop("pilot").items():  # Popped, so that it is freed as it ages.
            setattr(pilot, name, value.to(pilot.x.device) if torch.is_tensor(value) else value)
        self.job.progress(pilot.steps_taken)
        weights = _WINDOW_WEIGHTS if remaining >= 160 else (1, 1, 2)
        for window, weight in list(enumerate(weights, 1))[start["windows_done"] :]:
            offer(self._snapshot(window - 1, remaining, step))
            steps, cloud = remaining * weight // sum(weights), None  # Frees the last window's.
            cloud = pilot.survey(self._temperature(), min(step, self._support_step()), steps)
            self.job.progress(steps)
            typical = tuning.without_strays(cloud)
            if self.form:
                # The first windows settle the scales, which correlations are then measured in.
                dense = self.form == "dense" and window > len(weights) // 3
                self.matrix = tuning.improved_preconditioner(typical, self.matrix, dense)
                pilot.change_geometry(Geometry.preconditioned(self.matrix, pilot.x))
            stiffness = tuning.stiffness(typical, pilot.geometry, settled=self._has_support())
            del typical
            largest = min(LARGEST_STEP, math.inf if self.form else 100 * step)
            step = min(largest, _EXPLORING_STRAIN / max(stiffness, 1e-300))
        assert cloud is not None
        return cloud

    def freeze(self, cloud: Cloud, all_steps: range) -> ChainState:
        kernel, pilot = self.kernel, self.pilot
        x = pilot.x if pilot.alive.all() else torch.where(pilot.alive[:, None], pilot.x, self.start)
        state = dataclasses.replace(
            self.state,
            position=self.layout.unflatten(x),
            step=self.state.step + pilot.steps_taken,
            step_size=self._tuned_step(cloud) if kernel.step_size == "auto" else None,
            preconditioner=self.matrix if self.form else None,
            _memory=(),
        )
        audit(kernel, pilot, cloud, self.job.note)
        site = Site(pilot, cloud, pilot.x)
        self._check_equilibrium(cloud, site)
        state = self._with_region(state, site, all_steps)
        if kernel._adjusted and state.step_size is not None:
            state = self._with_region(self._tune_acceptance(state), site, all_steps)
        region = kernel._region_in(state)
        if isinstance(region, GrowthBound):
            Process(kernel, state, self.job.field).check_growth_bound()
        return state if region is None else kernel._projected(state, region)

    def doomed_state(self) -> ChainState:
        """With no finite drift to learn from, any settings will do: the first step fails."""
        matrix = self.matrix.diag() if self.form == "dense" else self.matrix
        return dataclasses.replace(self.state, step_size=1.0, preconditioner=matrix)

    def _tuned_step(self, cloud: Cloud) -> float:
        geometry = self.pilot.geometry
        stiffness = tuning.stiffness(cloud, geometry, settled=True)
        floor = 0.0 if self._support_step() == LARGEST_STEP else 0.1 / self._support_step()
        if not 0 < max(stiffness, floor) < math.inf or (
            not floor and self.pilot.size[self.pilot.alive].median() >= LARGEST_STEP / 10
        ):
            raise ValueError(
                'step_size="auto" found no scale: the chains spread or ran off without limit in '
                "warm-up, so the target looks improper (flat, or unbounded below). Add a confining "
                "term to the energy, or give Box(low, high, support=True)."
            )
        step = self.kernel._step_for(max(stiffness, floor), tuning.drift_size(cloud, geometry))
        return min(step, 1.0) if isinstance(self.kernel.truncation, GrowthBound) else step

    def _with_region(self, state: ChainState, site: Site, all_steps: range) -> ChainState:
        kernel = self.kernel
        if kernel.truncation != "auto":
            return state
        step = largest_step_size(kernel._step_size_in(state), all_steps)
        for halvings in range(4, -1, -1):
            region, filled = site.region(kernel, step)
            # The mean curvature can hide a stiff tail, in which the step has to be stable too.
            if filled < 0.9 or state.step_size is None or kernel._adjusted or not halvings:
                break
            step /= 2
        if state.step_size is None and not kernel._adjusted:
            site.check_step(kernel, step, self.job.note)
        tuned = None if state.step_size is None else step
        return dataclasses.replace(state, step_size=tuned, region=region, _region_step=step)

    def _tune_acceptance(self, state: ChainState) -> ChainState:
        """Rejection grows like `2Φ(c·h^1.5) − 1` (Roberts and Rosenthal, 1998); solve for `h`."""
        steps = max(1, self.length // (4 * _ACCEPTANCE_WINDOWS))
        quantile, tried = NormalDist().inv_cdf, []
        for _ in range(_ACCEPTANCE_WINDOWS):
            assert state.step_size is not None
            stretch = self.job.advance(state, steps, backend="eager")
            running = ~stretch.state.nonfinite
            rate = (stretch.counts["accepted"][running].float().mean() / steps).nan_to_num(0).item()
            ratio = quantile(self.kernel._target_acceptance / 2) / quantile(
                min(max(rate, 1e-4), 0.99) / 2
            )
            tried.append(math.log(state.step_size * min(ratio ** (2 / 3), 3.0)))
            # The first windows home in, and the later ones are averaged.
            step = math.exp(fmean(tried[_ACCEPTANCE_WINDOWS // 3 :] or tried[-1:]))
            step = min(step, 1.0) if isinstance(self.kernel.truncation, GrowthBound) else step
            state = dataclasses.replace(stretch.state, step_size=step)
        return state

    def _check_equilibrium(self, cloud: Cloud, site: Site) -> None:
        if self.pilot.touched or self._has_support() or site.meets_a_wall():
            return  # A boundary does part of the confining, which these checks do not count.
        if (heavy := site.heavy_tailed_coordinate()) is not None:
            self.job.note(
                f"The target is heavy-tailed or improper in {self.layout.name_coordinate(heavy)}: "
                "far out, the drift fades like 1/|x| or faster. Langevin chains reach such tails "
                "very slowly, so variances come out too small. Trust central quantiles only, or "
                "sample a variable with lighter tails, such as asinh(x).",
                ConvergenceWarning,
            )
        elif unsettled := tuning.least_settled(cloud, self.pilot.geometry):
            learnt = "" if self.kernel.drift else ', or use preconditioner="diag" or "dense"'
            self.job.note(
                f"Warm-up did not reach equilibrium: {self.layout.name_coordinate(unsettled[0])} "
                f"shows {max(unsettled[1], 0):.0%} of the spread that its drift calls for. The "
                f"target is badly scaled, far away or improper. Raise warmup_steps{learnt}.",
                ConvergenceWarning,
            )

    def _temperature(self) -> torch.Tensor:
        step = self.state.step + self.pilot.steps_taken
        temperature = self.timetable.rates_at(step).temperature
        if (temperature == 0).any():
            raise ValueError(
                "An automatic step_size or preconditioner needs a positive temperature during "
                "warm-up, got 0. Give them values."
            )
        return temperature

    def _boundary(self) -> tuple[Projection, torch.Tensor] | None:
        """The given region, unless it follows the step or does not restrict this kernel."""
        region = self.kernel.truncation
        if not isinstance(region, Region) or isinstance(region, GrowthBound):
            return None
        if self.kernel._adjusted and not self._has_support():
            return None
        radius = Timetable(1.0, None, region, self.start).rates_at(0).radius
        return region._projection(self.layout, self.start), radius

    def _has_support(self) -> bool:
        return self.kernel._has_support()

    def _support_step(self) -> float:
        """The step whose noise is a quarter of the support's narrowest width."""
        walls = self.pilot.boundary[0] if self.pilot.boundary else None
        if not isinstance(walls, BoxReflection):
            return LARGEST_STEP
        spread = self.pilot.geometry.spread(self._temperature().max().sqrt())
        narrowest = ((walls.high - walls.low) / spread).square().min()
        return min(narrowest.item() / 32, LARGEST_STEP)
