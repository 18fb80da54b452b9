"""A pilot run, which shows where the bulk of the target lies. No draw ever comes from it."""

import dataclasses
import functools
import math
from typing import Any

import torch

from tem_torch._util.generators import borrowed_generators
from tem_torch.adaptation.draws import PilotDraws, Recorder, with_forces
from tem_torch.adaptation.safeguarded_euler import PilotAux, SafeguardedEuler, length
from tem_torch.backends.choice import Backend
from tem_torch.convergence.symmetry import has_one_target
from tem_torch.diffusion import Geometry
from tem_torch.drift import Force
from tem_torch.maps import transform
from tem_torch.metric import Metric
from tem_torch.noise import Noise, Stream
from tem_torch.runtime.loop import Runner
from tem_torch.runtime.pace import Pace
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.schedule import radius_of
from tem_torch.scheme.settings import Settings
from tem_torch.scheme.step import StepContext
from tem_torch.state import ChainState
from tem_torch.truncation.projections import safe_norm, whole_space
from tem_torch.truncation.regions import Region

# Nothing is known of the curvature yet, so the first step is tiny, and moves a chain by at most
# this share of its distance from 0.
_FIRST_STEP, _FIRST_MOVE = 1e-6, 0.01
# A new preconditioner brings the curvature near 1, which this step is safe for.
_STEP_IN_NEW_GEOMETRY = 0.1
# Growing fourfold each time, the first step takes this many to reach any usual size. Each look
# also waits for the device.
_STEPS_BETWEEN_LOOKS = 16
# A step that has grown by this factor each time has not met any curvature yet.
_STILL_GROWING = 3
# In few dimensions the noise's length varies widely, so it counts as that of this many more.
_SPARE_DIMENSIONS = 9
# Without noise, a chain has arrived once a step moves it by this share of its distance from 0.
_AT_REST = 1e-3
# A survey leaves out its first steps, in which the chains adjust to its step size.
_KEPT_SHARE = 0.75
# Two random forces seldom differ by this many of the standard deviations of one.
_CHANCE_IN_SDS = 4
# Most chains have this share of their steps refused, where walls do the confining.
_WALLED = 0.02
# A force that is not finite this near 0 is a singularity or a bug, and no overflow.
_NEAR_ORIGIN = 4
# Up to this d, dense steps from the start cost less than compiling them again each time that the
# preconditioner's form changes.
_LARGEST_WIDENED = 64


class Pilot:
    """Chains that take `SafeguardedEuler` steps from `state`, inside `region` if there is one.

    `alive` has a bool for each chain, and `living` the numbers of those that are true.
    `touched` says whether that region has ever acted, and `walled` whether the last survey
    kept running into places where the force is not finite.
    """

    def __init__(
        self,
        settings: Settings,
        state: ChainState,
        backend: Backend,
        region: Region | None = None,
        pace: Pace | None = None,
    ) -> None:
        self._backend, drift_fn, self.pace = backend, backend.drift_fn, pace
        x = drift_fn.layout.flatten(state.position)
        self.drift_fn, self.region, self.geometry = drift_fn, region, settings.geometry(state, x)
        self._settings = dataclasses.replace(
            settings,
            scheme=SafeguardedEuler(
                region is not None, not settings.has_potential, settings.scheme.needs_energy
            ),
            preconditioner=None,
            truncation=region,
            time_dependent=False,
        )
        self._state, self.steps_taken, self.touched, self.restarts = state, 0, False, 0
        self.walled, self.chance, self._stepping = False, 0.0, self.geometry
        self._temperature: tuple[torch.Tensor | None, Any] = None, None
        # Unguarded, so that a mistake in the user's function is seen as it is.
        first = drift_fn(x)
        self.has_energy = first.energy is not None
        self.move_to(x, first)
        self._leave_overflows()
        self.alive = ~state.nonfinite & self.force.isfinite().all(-1)
        self.living, self._meets_walls = self.alive.nonzero()[:, 0], torch.zeros_like(self.alive)
        self.start_from(_FIRST_STEP)

    @property
    def origin(self) -> torch.Tensor:
        """Where the chains were first."""
        return self.drift_fn.layout.flatten(self._state.position)

    def start_from(self, step: float) -> None:
        """Try that step first, unless it would move a chain far."""
        reach = (1 + safe_norm(self.x)) / safe_norm(self._context.precondition(self.force))
        self.size = (_FIRST_MOVE * reach).clamp_max(step).nan_to_num(step)

    @functools.cached_property
    def has_one_target(self) -> bool:
        with borrowed_generators():
            return has_one_target(self.drift_fn, self.x)

    def force_at(self, x: torch.Tensor) -> torch.Tensor:
        """The force at any batch, with NaN wherever the function is not defined."""
        return self.drift_fn.guarded(x).drift_or_nan()

    def allow_for(self, noise: torch.Tensor) -> None:
        """From now on, expect the force to differ between calls as these rows do."""
        context = self._context
        sizes = length(context, context.precondition(noise))
        self.chance = _CHANCE_IN_SDS * sizes.square().mean().sqrt().item()

    @property
    def is_mostly_noise(self) -> bool:
        """Whether the usual force is smaller than the noise that it was told to `allow_for`."""
        sizes = length(self._context, self._context.precondition(self.force[self.living]))
        return bool(_CHANCE_IN_SDS * sizes.median() < self.chance)

    def move_to(self, x: torch.Tensor, known: Force | None = None) -> None:
        force = known or self.drift_fn.guarded(x)
        self.x, self.force = x, force.drift_or_nan()
        self.energy = torch.zeros_like(x[:, 0]) if force.energy is None else force.energy

    def leave_out(self, failed: torch.Tensor) -> None:
        """Unless none would be left, in which case the run's own first step says so."""
        if (alive := self.alive & ~failed).any():
            self.alive, self.living = alive, alive.nonzero()[:, 0]

    def confined(self, x: torch.Tensor) -> torch.Tensor:
        if self.region is None:
            return x
        projection = self.region.projection(self.drift_fn.layout, x)
        return projection.confine(x, torch.zeros_like(x), radius_of(self.region, x))[0]

    def use(self, metric: Metric) -> None:
        self.geometry = self._stepping = Geometry.preconditioned(metric, self.x)
        if self._backend.compiler and not metric.is_dense and self.x.shape[1] <= _LARGEST_WIDENED:
            self._stepping = Geometry.preconditioned(metric.as_dense(), self.x)

    def rescale_steps(self) -> None:
        """After a change of preconditioner."""
        self.size = self.size * (_STEP_IN_NEW_GEOMETRY / self.size[self.living].median())
        self.size = self.size.clamp_max(1)

    def settled(self, temperature: torch.Tensor) -> torch.Tensor:
        """The chains that noise moves about as far as the drift does."""
        context = self._context
        drift = context.precondition(self.force)
        drift_step = safe_norm(transform(self.geometry.whiten, drift)) * self.size
        dimensions = self.x.shape[1] + _SPARE_DIMENSIONS
        spread = (2 * temperature.reshape(-1) * self.size * dimensions).sqrt()
        at_rest = length(context, drift) * self.size <= _AT_REST * length(context, self.x)
        return self.alive & torch.where(spread > 0, drift_step <= spread, at_rest)

    def approach(self, temperature: torch.Tensor, largest: float, most_steps: int) -> None:
        """Step until the chains have found their step sizes and have come in."""
        last = self.steps_taken + most_steps
        while self.steps_taken < last:
            before, steps = self.size, min(_STEPS_BETWEEN_LOOKS, last - self.steps_taken)
            self.wander(temperature, largest, steps)
            if self.has_arrived(temperature, before, steps):
                return

    def has_arrived(self, temperature: torch.Tensor, before: torch.Tensor, steps: int) -> bool:
        """All chains have settled, and most sizes have not just grown since so many `steps` ago."""
        growth = self.size.log() - before.log()
        growing = (growth > steps * math.log(_STILL_GROWING)).float().mean() >= 0.5
        return bool(~growing & (self.settled(temperature) | ~self.alive).all())

    def survey(self, temperature: torch.Tensor, largest: float, steps: int) -> PilotDraws:
        """Take `steps`, with snapshots of bounded size from the later ones."""
        runner, end = self._runner(temperature, largest), self.steps_taken + steps
        recorder = Recorder(self.x, self.living, range(self.steps_taken, end), _KEPT_SHARE)
        recorder.follow(runner, end)
        self._advance(runner, end)
        refused = runner.carry.stats.undefined
        self._note_walls(
            self._meets_walls & False if refused is None else refused > _WALLED * steps
        )
        return recorder.draws(temperature, self.has_energy)

    def wander(self, temperature: torch.Tensor, largest: float, steps: int) -> None:
        self._advance(self._runner(temperature, largest), self.steps_taken + steps)

    def restart(self, donors: torch.Tensor) -> None:
        """Each chain carries on from where its donor is, which for most is the chain itself."""
        self.restarts += int((donors != torch.arange(len(donors), device=donors.device)).sum())
        self.x, self.force, self.size = self.x[donors], self.force[donors], self.size[donors]
        self.energy = self.energy[donors]
        self._note_walls(self._meets_walls[donors])

    def _note_walls(self, meets_walls: torch.Tensor) -> None:
        self._meets_walls, self.walled = meets_walls, bool(meets_walls.float().median())

    def probe_noise(self, rows: int) -> torch.Tensor:
        x = self.x
        return Noise(self._state.seed, rows, x.shape[1], x.dtype, x.device, Stream.PROBE).draw(0)[0]

    def encode(self) -> dict[str, Any]:
        """For a checkpoint. These keys are the file format."""
        return {
            "x": self.x,
            "force": self.force,
            "size": self.size,
            "energy": self.energy,
            "meets_walls": self._meets_walls,
            "chance": self.chance,
            "steps_taken": self.steps_taken,
            "touched": self.touched,
            "restarts": self.restarts,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        device = self.x.device
        tensors = (stored[key].to(device) for key in ("x", "force", "size", "energy"))
        self.x, self.force, self.size, self.energy = tensors
        self.steps_taken, self.touched = stored["steps_taken"], stored["touched"]
        self.restarts, self.chance = stored["restarts"], stored["chance"]
        self._note_walls(stored["meets_walls"].to(device))

    @property
    def _context(self) -> StepContext:
        return StepContext(self.drift_fn, self.geometry, whole_space(self.x), can_sync=True)

    def _runner(self, temperature: torch.Tensor, largest: float) -> Runner:
        if temperature is not self._temperature[0]:  # Reading it waits for the device.
            read = temperature[:, 0].cpu().double() if temperature.ndim else temperature.item()
            self._temperature = temperature, read
        fixed = self._temperature[1]
        settings = dataclasses.replace(
            self._settings, step_size=largest, temperature=fixed, constants=(self.chance,)
        )
        state = dataclasses.replace(
            self._state,
            position=self.drift_fn.layout.unflatten(self.x),
            step=self.steps_taken,
        )
        aux = PilotAux(self.force, self.size, self.alive, self.energy)
        bound = BoundKernel(
            settings, state, self.drift_fn, geometry=self._stepping, stream=Stream.PILOT, aux=aux
        )
        return Runner(bound, self._backend, watch=with_forces(bound), raises=False, pace=self.pace)

    def _advance(self, runner: Runner, step: int) -> None:
        runner.advance_to(step)
        self.x, (self.force, self.size, _, self.energy), stats, _ = runner.carry
        self.steps_taken = step
        self.touched = self.touched or (stats.truncated is not None and bool(stats.truncated.any()))

    def _leave_overflows(self) -> None:
        """Draw chains so far out that their force overflows towards 0, until it does not."""
        while True:
            size = self.x.abs().amax(-1, keepdim=True)
            overflowing = ~self.force.isfinite().all(-1, keepdim=True) & (size > _NEAR_ORIGIN)
            if not overflowing.any():
                return
            self.move_to(torch.where(overflowing, self.x / size.sqrt(), self.x))
