"""What the stages of a warm-up share: the chains, and the settings as far as they are learnt."""

import dataclasses
from typing import Any, NamedTuple

import torch

from tem_torch.adaptation import estimators, sensitivity
from tem_torch.adaptation.audit import is_deterministic
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.equilibrium import Equilibrium, Mixing
from tem_torch.adaptation.metric_fit import Form, fit_metric
from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.safeguarded_euler import LARGEST_STEP
from tem_torch.adaptation.stranded import donors_for, stranded_chains
from tem_torch.adaptation.windows import Snapshot
from tem_torch.backends.choice import Backend
from tem_torch.errors import Note
from tem_torch.metric import Metric
from tem_torch.runtime.pace import Pace
from tem_torch.scheme.mistakes import start_error
from tem_torch.scheme.schedule import Schedule
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState, decode_state, encode_state
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.regions import Region


class Call(NamedTuple):
    """How a warm-up runs its steps and speaks. It is `length` steps long, unless `automatic`."""

    backend: Backend
    length: int
    automatic: bool
    raises: bool
    note: Note
    pace: Pace


class Tuning:
    """The `pilot` holds the chains and counts the steps, and `state` holds what has been learnt.

    `scalars` are what the stages keep between windows, by their stored names.
    """

    def __init__(self, settings: Settings, state: ChainState, call: Call) -> None:
        self.settings, self.call, self.drift_fn = settings, call, call.backend.drift_fn
        self.layout = self.drift_fn.layout
        self.start = x = self.layout.flatten(state.position)
        self.first_step, self._schedule = state.step, Schedule(1.0, settings.temperature, None, x)
        forgotten: Any = {"step_size": None, "preconditioner": None, "learnt": None, "aux": ()}
        self.state = dataclasses.replace(state, **forgotten)
        self.pilot = pilot = Pilot(settings, self.state, call.backend, self._boundary(), call.pace)
        self.temperature()
        self._require_finite_starts()
        self.equilibrium, self.mixing = Equilibrium(settings, pilot), Mixing()
        self.is_random, self.form = not is_deterministic(pilot), None
        self.scalars: dict[str, float] = {"fitted_rows": 0}
        if name := settings.learnt_form:
            is_shared = bool(settings.low_rank) and pilot.has_one_target
            name, low_rank = ("diag", False) if settings.has_support else (name, is_shared)
            self.form = Form.of(name, x.shape[1], low_rank)
            self.use(self.form.identity(x.shape[1]))

    @property
    def metric(self) -> Metric:
        metric = self.settings.metric_in(self.state)
        assert metric is not None
        return metric

    @property
    def is_walled(self) -> bool:
        return self.settings.is_bounded or self.pilot.walled

    @property
    def has_run_off(self) -> bool:
        """The pilot's steps have met no curvature. A metric from far out may just be tiny."""
        size = self.pilot.size[self.pilot.living].median().item()
        scale = min(self.metric.matrix.max().item(), 1) if self.form else 1
        return size * scale >= LARGEST_STEP / 10

    def change(self, **fields: Any) -> None:
        self.state = dataclasses.replace(self.state, **fields)

    def learn(self, **learnt: Any) -> None:
        merged = {**(self.state.learnt or {}), **learnt}
        self.change(learnt={key: each for key, each in merged.items() if each is not None} or None)

    def use(self, metric: Metric) -> None:
        self.change(preconditioner=metric.matrix)
        self.learn(low_rank=metric.correction)
        self.pilot.use(metric)

    def current_state(self) -> ChainState:
        pilot = self.pilot
        return dataclasses.replace(
            self.state,
            position=self.layout.unflatten(pilot.x.where(pilot.alive[:, None], self.start)),
            step=self.first_step + pilot.steps_taken,
            restarts=pilot.restarts,
        )

    def refit(self, draws: PilotDraws) -> bool:
        """From displacements and changes of force, unless the last fit had more and needed them."""
        rows, size = draws.positions.shape[:2].numel(), self.layout.size
        if not self.form or rows < min(self.scalars["fitted_rows"], self.form.rows_wanted(size)):
            return False
        walled_at = draws.temperature.mean().item() if self.is_walled else None
        self.use(fit_metric(draws.positions, draws.forces, self.metric, self.form, walled_at))
        self.scalars["fitted_rows"] = rows
        return True

    def typical(self, draws: PilotDraws) -> PilotDraws:
        return estimators.without_strays(self.equilibrium.centred(draws))

    def stiffness(self, draws: PilotDraws, *, settled: bool) -> float:
        pilot, settings = self.pilot, self.settings
        stiffness = estimators.stiffness(
            draws, pilot.geometry, settled=settled, noisy=self.is_random, walled=self.is_walled
        )
        if pilot.walled and not settings.has_support:
            # Walls that the force does not show confine the chains as a curvature would.
            stiffness = max(stiffness, estimators.confinement(draws, pilot.geometry))
        if settings.has_potential or self.is_random:
            return stiffness
        return sensitivity.driven_stiffness(pilot, draws, stiffness)

    def gradient_noise(self) -> float:
        return sensitivity.gradient_noise(self.pilot, self.temperature()) if self.is_random else 0

    def compares_basins(self, draws: PilotDraws) -> bool:
        """That needs the energies of all chains, under one law."""
        sees_all = draws.energies is not None and draws.positions.shape[1] == len(self.pilot.living)
        return sees_all and self.equilibrium.comparable and not self.is_random

    def restart_stranded(self, draws: PilotDraws) -> PilotDraws:
        """The other chains' draws."""
        if not self.compares_basins(draws):
            return draws
        if not (stranded := stranded_chains(draws, self.pilot)).any():
            return draws
        self.pilot.restart(donors_for(stranded, self.pilot.alive))
        return draws.of_chains(~stranded)

    def temperature(self) -> torch.Tensor:
        step = self.first_step + self.pilot.steps_taken
        if not torch.as_tensor(self._schedule.temperature_at(step), device="cpu").all():
            raise ValueError(
                "An automatic step_size or preconditioner needs a positive temperature during "
                "warm-up, got 0. Give them values."
            )
        return self._schedule.params_at(step).temperature

    def support_step(self) -> float:
        """The step whose noise is a quarter of the support's narrowest width, or period."""
        if (bounds := self.settings.bounds(self.layout, self.start)) is None:
            return LARGEST_STEP
        spread = self.pilot.geometry.spread(self.temperature().max().sqrt())
        narrowest = ((bounds.high - bounds.low) / spread).square().min()
        return min(narrowest.item() / 32, LARGEST_STEP)

    def encode(self) -> Snapshot:
        return {
            "pilot": self.pilot.encode(),
            "state": encode_state(self.state),
            "scalars": dict(self.scalars),
            "mixing": tuple(self.mixing),
        }

    def restore(self, stored: Snapshot) -> None:
        self.state, self.scalars = decode_state(stored["state"]), dict(stored["scalars"])
        self.state, self.mixing = self.state.to(self.start.device), Mixing(*stored["mixing"])
        self.pilot.restore(stored["pilot"])
        self.pilot.leave_out(self.state.nonfinite)
        if self.form:
            self.use(self.metric)

    def _require_finite_starts(self) -> None:
        """The pilot would leave such chains out, and they would fail only once it has finished."""
        failed = ~(self.pilot.alive | self.state.nonfinite)
        if not (self.call.raises and failed.any()):
            return
        if error := start_error(self.drift_fn, self.state, failed):
            raise error

    def _boundary(self) -> Region | None:
        """The given region, unless it follows the step or does not restrict this kernel."""
        region = self.settings.truncation
        if not isinstance(region, Region) or isinstance(region, GrowthBound):
            return None
        return region if self.settings.confines_state else None
