"""Safeguarded Euler steps, which bring chains in from anywhere and show where the bulk lies.

Each chain has its own step, kept below the inverse of the curvature that it has just met, and a
move that overshoots is taken back. That biases the law, so no draw ever comes from here.
"""

import dataclasses
import math
from typing import NamedTuple

import torch

from tem_torch.diffusion import Geometry, transform
from tem_torch.drift import Field
from tem_torch.noise import Noise, Stream
from tem_torch.truncation.projections import Projection, safe_norm

LARGEST_STEP = 1e15
_FIRST_STEP = 1e-6
_NORMALS_AT_ONCE = 2**16
_KEPT_ELEMENTS = 2**21
_MOST_SNAPSHOTS = 512


class Cloud(NamedTuple):
    """Snapshots of some chains, as (snapshots, chains, d), and their temperatures, (chains, 1).

    `forces` are the user's drift or `−∇U`, before any preconditioner.
    """

    positions: torch.Tensor
    forces: torch.Tensor
    temperature: torch.Tensor

    def of_chains(self, chosen: torch.Tensor) -> "Cloud":
        return Cloud(self.positions[:, chosen], self.forces[:, chosen], self.temperature[chosen])


def guarded_force(field: Field, x: torch.Tensor) -> torch.Tensor:
    """The force at points that a run may never visit; NaN in a row whose energy is not finite."""
    try:
        force, energy = field(x)
    except torch.OutOfMemoryError:
        raise
    except (ValueError, RuntimeError, ArithmeticError):  # Such as a failed Cholesky factorisation.
        return torch.full_like(x, math.nan)
    return force if energy is None else force + (energy - energy)[:, None]


class Pilot:
    def __init__(
        self,
        field: Field,
        geometry: Geometry,
        x: torch.Tensor,
        seed: int,
        usable: torch.Tensor,
        boundary: tuple[Projection, torch.Tensor] | None = None,
    ) -> None:
        self.field, self.geometry, self.boundary = field, geometry, boundary
        width = geometry.noise_width(x.shape[1])
        self._noise = Noise(seed, len(x), width, x.dtype, x.device, Stream.PILOT)
        self._normals: list[torch.Tensor] = []
        self.steps_taken = 0
        self.touched = False
        field(x)  # Unguarded, so that a mistake in the user's function is seen as it is.
        self.x, self.force = _finite_start(field, x)
        self.alive = usable & self.force.isfinite().all(-1)
        reach = (1 + safe_norm(self.x)) / safe_norm(self._drift(self.force))
        self.size = (0.01 * reach).clamp_max(_FIRST_STEP).nan_to_num(_FIRST_STEP)

    def change_geometry(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.size = self.size.clamp_max(0.01)

    def step(self, temperature: torch.Tensor, largest: float) -> None:
        size = self.size.clamp_max(largest)
        y, into_wall = self._propose(size, temperature)
        force = guarded_force(self.field, y)
        distance = self._length(y - self.x).clamp_min(torch.finfo(y.dtype).tiny)
        strain = size * (self._length(self._drift(force - self.force)) / distance)
        strain = strain if into_wall is None else strain.maximum(into_wall)
        accepted = ((strain <= 1) & self.alive)[:, None]
        self.x = torch.where(accepted, y, self.x)
        self.force = torch.where(accepted, force, self.force)
        growth = (0.5 / strain).nan_to_num(0.25).clamp(1e-3, 4)
        self.size = (size * growth).clamp(torch.finfo(y.dtype).tiny, LARGEST_STEP)
        self.steps_taken += 1

    def _propose(
        self, size: torch.Tensor, temperature: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor | None]:
        """The next point, and the strain from a wall: the pull into it must not dwarf the noise."""
        pull = size[:, None] * self._drift(self.force)
        noise_scale = (2 * temperature * size[:, None]).sqrt()
        kick = transform(self.geometry.colour, self._next_normals())
        target = torch.addcmul(pull, noise_scale, kick).add_(self.x)
        if not self.boundary:
            return target, None
        y, contact = self.boundary[0].confine(target, pull, self.boundary[1])
        self.touched = self.touched or bool((contact.depth > 0).any())
        return y, (pull.abs() / self.geometry.spread(noise_scale) * (y != target)).amax(-1)

    def settled(self, temperature: torch.Tensor) -> torch.Tensor:
        """The chains that noise moves about as far as the drift does."""
        pull = safe_norm(transform(self.geometry.whiten, self._drift(self.force))) * self.size
        spread = (2 * temperature.reshape(-1) * self.size * (self.x.shape[1] + 9)).sqrt()
        at_rest = self._length(self._drift(self.force)) * self.size <= 1e-3 * self._length(self.x)
        return self.alive & torch.where(spread > 0, pull <= spread, at_rest)

    def approach(self, temperature: torch.Tensor, largest: float, most_steps: int) -> None:
        """Step until the chains have found their step sizes and have come in."""
        for taken in range(1, most_steps + 1):
            before = self.size
            self.step(temperature, largest)
            growing = (self.size > 2 * before) & (self.size < largest)
            waiting = self.alive & ~self.settled(temperature)
            if taken >= 16 and not waiting.any() and growing.float().mean() < 0.5:
                return

    def survey(self, temperature: torch.Tensor, largest: float, steps: int) -> Cloud:
        """Take `steps`, with snapshots of bounded size from the last three quarters."""
        rows = max(_KEPT_ELEMENTS // self.x.shape[1], 8)
        chains = self.alive.nonzero()[:, 0]
        chains = chains[:: math.ceil(len(chains) / max(rows // 16, 2))]
        snapshots = min(_MOST_SNAPSHOTS, rows // len(chains))
        stride = math.ceil(0.75 * steps / snapshots)
        kept = range(steps - 1, steps // 4 - 1, -stride)
        positions, forces = self.x.new_empty(2, len(kept), len(chains), self.x.shape[1])
        for step in range(steps):
            self.step(temperature, largest)
            if step in kept:
                slot = len(kept) - 1 - kept.index(step)
                positions[slot], forces[slot] = self.x[chains], self.force[chains]
        return Cloud(positions, forces, temperature.expand(len(self.x), 1)[chains])

    def _drift(self, force: torch.Tensor) -> torch.Tensor:
        return transform(self.geometry.preconditioner, force)

    def _length(self, move: torch.Tensor) -> torch.Tensor:
        move = transform(self.geometry.metric, move)
        norm = torch.linalg.vector_norm(move, dim=-1)
        return safe_norm(move) if norm.isinf().any() else norm

    def _next_normals(self) -> torch.Tensor:
        if not self._normals:
            steps = min(64, max(1, _NORMALS_AT_ONCE // self.x.numel()))
            self._normals = list(self._noise.draw(self.steps_taken, steps).unbind())[::-1]
        return self._normals.pop()

    def probe_noise(self, rows: int) -> torch.Tensor:
        noise = dataclasses.replace(
            self._noise, chains=rows, width=self.x.shape[1], stream=Stream.PROBE
        )
        return noise.draw(0)[0]


def _finite_start(field: Field, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Draw chains so far out that their force overflows towards 0, until it does not."""
    force = guarded_force(field, x)
    while True:
        size = x.abs().amax(-1, keepdim=True)
        overflowing = ~force.isfinite().all(-1, keepdim=True) & (size > 4)
        if not overflowing.any():
            return x, force
        x = torch.where(overflowing, x / size.sqrt(), x)
        force = guarded_force(field, x)
