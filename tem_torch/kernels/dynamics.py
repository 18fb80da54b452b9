"""What a scheme sees of one step, and the bookkeeping that every scheme shares.

A scheme is a pure function `(dynamics, x, memory, step) -> Move` on a flat (chains, d) batch.
Eager and compiled runs both go through `checked_step`.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import torch

from tem_torch.diffusion import Geometry, transform
from tem_torch.drift import Force
from tem_torch.layout import has_values
from tem_torch.truncation.projections import BoxReflection, Projection

Memory = tuple[torch.Tensor, ...]
Counts = dict[str, torch.Tensor]

HEALTHY = 2**31 - 1
SKIPPED = -1
# A pull of this many standard deviations of the noise is no part of a diffusion.
_JOLT = 20


class Rates(NamedTuple):
    """The settings that a schedule can change. `temperature` is () or (chains, 1)."""

    size: torch.Tensor
    temperature: torch.Tensor
    noise_scale: torch.Tensor
    radius: torch.Tensor


class Step(NamedTuple):
    """The inputs of one step: `Rates`, standard normals, and an index or `SKIPPED`."""

    size: torch.Tensor
    temperature: torch.Tensor
    noise_scale: torch.Tensor
    radius: torch.Tensor
    noise: torch.Tensor
    position_in_run: torch.Tensor | int


class Move(NamedTuple):
    """A step's result. It stands only for chains whose `vitals` are all finite."""

    position: torch.Tensor
    memory: Memory
    counts: Counts
    vitals: tuple[torch.Tensor | None, ...]


class Dynamics(NamedTuple):
    """The target, the region and the scheme's own constants.

    `fused` is set while tracing for the compiler. `peek` allows a look at values, to skip work
    that would change nothing; it is set for eager runs on the CPU, where looking is free.
    """

    field: Callable[[torch.Tensor], Force]
    geometry: Geometry
    projection: Projection
    constants: tuple[torch.Tensor, ...] = ()
    fused: bool = False
    peek: bool = False

    def force(self, x: torch.Tensor) -> Force:
        """The drift `b = −P∇U` and the energy."""
        force = self.field(x)
        if self.geometry.preconditioner is None:
            return force
        return Force(transform(self.geometry.preconditioner, force.drift, self.fused), force.energy)

    def colour(self, normals: torch.Tensor) -> torch.Tensor:
        return transform(self.geometry.colour, normals, self.fused)

    def whiten(self, move: torch.Tensor) -> torch.Tensor:
        return transform(self.geometry.whiten, move, self.fused)

    def settle(
        self,
        x: torch.Tensor,
        shift: torch.Tensor,
        pull: torch.Tensor,
        step: Step,
        energy: torch.Tensor | None,
    ) -> Move:
        """Move to `x + shift`, projected on the region. `pull` is the drift's part of `shift`."""
        target = x + shift
        counts = {}
        if isinstance(self.projection, BoxReflection):
            counts["jolts"] = self._jolted(self.projection, x, pull, step)
        if self.peek and self.projection.holds(target, step.radius):
            return Move(target, (), counts, (energy,))
        position, contact = self.projection.confine(target, pull, step.radius, self.fused)
        counts |= {"truncated": contact.depth > 0, "depth": contact.depth, "inward": contact.inward}
        return Move(position, (), counts, (contact.depth, energy))

    def _jolted(
        self, walls: BoxReflection, x: torch.Tensor, pull: torch.Tensor, step: Step
    ) -> torch.Tensor:
        """Whether the drift beside a wall threw a chain far, as that of `log(x)` does near 0."""
        spread = self.geometry.spread(step.noise_scale)
        thrown = torch.where(pull > 0, x - walls.low, walls.high - x) < spread
        return (thrown & (pull.abs() > _JOLT * spread) & (spread > 0)).any(-1)

    def mirror(self, x: torch.Tensor, shift: torch.Tensor, velocity: torch.Tensor) -> torch.Tensor:
        """Turn `velocity` round where a wall of the support reflects `x + shift`."""
        if not isinstance(self.projection, BoxReflection):
            return velocity
        return torch.where(self.projection.fold(x + shift)[1], -velocity, velocity)


Scheme = Callable[[Dynamics, torch.Tensor, Memory, Step], Move]


class Carry(NamedTuple):
    """What passes from step to step.

    `failed_at` is the first step of the run that failed, or `HEALTHY`, for each chain. Eager runs
    leave it None until they need it.
    """

    position: torch.Tensor
    memory: Memory
    counts: Counts
    failed_at: torch.Tensor | None = None

    def failures(self) -> torch.Tensor:
        if self.failed_at is not None:
            return self.failed_at
        return self.position.new_full(self.position.shape[:1], HEALTHY, dtype=torch.int32)

    def first_failure(self) -> int | None:
        """The earliest step of this run that failed. Chains flagged before it are `SKIPPED`."""
        if self.failed_at is None or not has_values(self.failed_at):
            return None
        if (first := int(self.failed_at.min())) == SKIPPED:
            first = int(self.failed_at.masked_fill(self.failed_at == SKIPPED, HEALTHY).min())
        return None if first == HEALTHY else first


def _added(totals: Counts, counts: Counts) -> Counts:
    if not counts:
        return totals
    return totals | {
        name: totals[name] + count if name in totals else count + 0
        for name, count in counts.items()
    }


def checked_step(scheme: Scheme, dynamics: Dynamics, carry: Carry, step: Step) -> Carry:
    """One step, with its counts added. A chain that fails stays at its last good position."""
    move = scheme(dynamics, carry.position, carry.memory, step)
    vitals = [vital for vital in move.vitals if vital is not None]
    if (
        dynamics.peek
        and carry.failed_at is None
        and all(math.isfinite(vital.sum().item()) for vital in vitals)
    ):
        return Carry(move.position, move.memory, _added(carry.counts, move.counts))

    failed_at, live = carry.failures(), step.position_in_run != SKIPPED
    fine = (failed_at != HEALTHY) | (step.position_in_run == SKIPPED)
    finite = functools.reduce(operator.and_, [vital.abs() < math.inf for vital in vitals])
    failed_at = torch.where(fine | finite, failed_at, step.position_in_run)

    def chosen(new: torch.Tensor, old: torch.Tensor) -> torch.Tensor:
        # Derived anew each time, because compiled code loads stored bools one by one.
        status = failed_at if new.ndim == 1 else failed_at[:, None]
        return torch.where((status == HEALTHY) & live, new, old)

    counts = {name: chosen(count, count.new_zeros(())) for name, count in move.counts.items()}
    return Carry(
        chosen(move.position, carry.position),
        tuple(map(chosen, move.memory, carry.memory)),
        _added(carry.counts, counts),
        failed_at,
    )
