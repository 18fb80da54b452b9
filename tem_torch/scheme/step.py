"""What a scheme is given for one step of a flat (chains, d) batch, and what it gives back."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch

from tem_torch.diffusion import Geometry
from tem_torch.drift import Force
from tem_torch.maps import transform
from tem_torch.noise import Stream
from tem_torch.scheme.control import Control
from tem_torch.scheme.stats import Stats
from tem_torch.truncation.periods import Periods
from tem_torch.truncation.projections import BoxReflection, Contact, Projection

# A scheme's auxiliary state: () or a named tuple of tensors, each with a row for each chain.
Aux = Any

# A drift step of this many standard deviations of the noise is no part of a diffusion.
_WALL_KICK = 20


class StepParams(NamedTuple):
    """What can change from step to step. `temperature` is () or (chains, 1).

    `time` is that at the step's start, or 0 if nothing depends on it.
    """

    size: torch.Tensor
    temperature: torch.Tensor
    noise_scale: torch.Tensor
    radius: torch.Tensor
    time: torch.Tensor


class SubstepNoise(Protocol):
    def __call__(self, index: torch.Tensor, width: int, stream: Stream = ...) -> torch.Tensor:
        """(chains, width) normals, which are independent for each step, stream and `index`."""
        ...


class StepInputs(NamedTuple):
    """The `StepParams` of one step, its standard normals, and more of those for its loops."""

    size: torch.Tensor
    temperature: torch.Tensor
    noise_scale: torch.Tensor
    radius: torch.Tensor
    time: torch.Tensor
    noise: torch.Tensor
    substep_noise: SubstepNoise | None = None


class StepResult(NamedTuple):
    """It stands only for the chains whose entries in `must_be_finite` all are."""

    position: torch.Tensor
    aux: Aux
    stats: Stats
    must_be_finite: tuple[torch.Tensor | None, ...]


class StepContext(NamedTuple):
    """What stays the same from step to step: the target, the region and the scheme's constants.

    `tracing` is set while a compiler records the step. `can_sync` allows a look at values, to skip
    work that would change nothing; it is set for eager runs on the CPU, where looking is free.
    `set_time` is there if the drift depends on time, and `reference` if there is a second law.
    """

    drift_fn: Callable[[torch.Tensor], Force]
    geometry: Geometry
    projection: Projection
    constants: tuple[Any, ...] = ()
    periods: Periods | None = None
    tracing: bool = False
    can_sync: bool = False
    control: Control = Control()
    set_time: Callable[[torch.Tensor], None] | None = None
    reference: Callable[[torch.Tensor], Force] | None = None

    @property
    def fixed(self) -> tuple[Any, ...]:
        """The fields after `drift_fn` that hold tensors, which compiled code takes as inputs."""
        return self.geometry, self.projection, self.constants, self.periods

    def force(self, x: torch.Tensor) -> Force:
        """The drift `b = −P∇U` and the energy."""
        force = self.drift_fn(x)
        if self.geometry.preconditioner is None:
            return force
        return Force(self.precondition(force.drift), force.energy)

    def precondition(self, drift: torch.Tensor) -> torch.Tensor:
        return transform(self.geometry.preconditioner, drift, self.tracing)

    def correlate(self, normals: torch.Tensor) -> torch.Tensor:
        """Standard normals, given the covariance of the noise."""
        return transform(self.geometry.noise_factor, normals, self.tracing)

    def whiten(self, move: torch.Tensor) -> torch.Tensor:
        return transform(self.geometry.whiten, move, self.tracing)

    def project_step(
        self,
        x: torch.Tensor,
        shift: torch.Tensor,
        drift_step: torch.Tensor,
        inputs: StepInputs,
        energy: torch.Tensor | None,
    ) -> StepResult:
        """Move to `x + shift`, projected on the region. `drift_step` is the drift's part of it."""
        target, projection, wall_kicks = x + shift, self.projection, None
        if isinstance(projection, BoxReflection):
            wall_kicks = self._kicked_by_wall(projection, x, drift_step, inputs)
        if self.can_sync and projection.holds(target, inputs.radius):
            return StepResult(target, (), Stats(wall_kicks=wall_kicks), (energy,))
        position, contact = self.control.rarely(
            lambda: ~projection.contains(target, inputs.radius),
            lambda: (target, Contact(*[torch.zeros_like(x[:, 0])] * 2)),
            lambda: projection.confine(target, drift_step, inputs.radius, self.tracing),
        )
        stats = Stats(contact.depth > 0, contact.depth, contact.inward, wall_kicks)
        return StepResult(position, (), stats, (contact.depth, energy))

    def _kicked_by_wall(
        self, walls: BoxReflection, x: torch.Tensor, drift_step: torch.Tensor, inputs: StepInputs
    ) -> torch.Tensor:
        """Whether the drift beside a wall threw a chain far, as that of `log(x)` does near 0."""
        spread = self.geometry.spread(inputs.noise_scale)
        thrown = torch.where(drift_step > 0, x - walls.low, walls.high - x) < spread
        return (thrown & (drift_step.abs() > _WALL_KICK * spread) & (spread > 0)).any(-1)

    def mirror(self, x: torch.Tensor, shift: torch.Tensor, velocity: torch.Tensor) -> torch.Tensor:
        """Turn `velocity` round where a wall of the support reflects `x + shift`."""
        if not isinstance(self.projection, BoxReflection):
            return velocity
        return torch.where(self.projection.fold(x + shift)[1], -velocity, velocity)
