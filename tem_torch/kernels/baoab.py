"""The BAOAB scheme for underdamped Langevin dynamics."""

import math
from typing import Any

import torch
from torch.distributions import Distribution

from tem_torch.checks import positive_number
from tem_torch.drift import Function
from tem_torch.kernels.base import Kernel
from tem_torch.kernels.dynamics import Dynamics, Memory, Move, Step
from tem_torch.kernels.leimkuhler_matthews import second_order_step
from tem_torch.kernels.process import Process
from tem_torch.truncation.projections import BoxReflection


class BAOAB(Kernel):
    """`dx = v dt`, `dv = −P∇U dt − γ·v dt + √(2γT·P) dB`, by kick, drift, noise, drift, kick.

    Its positions target `exp(−U/T)` with a bias of order `h²`, and none on a Gaussian (Leimkuhler
    and Matthews, 2013). `friction` is `γ`, best near the inverse of the target's largest standard
    deviation. `Kernel` lists the other arguments.
    """

    _needs_potential = True
    # Momentum carries a chain through the whole region, so all of it must be stable, not just
    # the way back from its boundary.
    _region_caution = 4.0

    def __init__(
        self,
        potential: Function | Distribution | None = None,
        *,
        friction: float = 1.0,
        **arguments: Any,
    ) -> None:
        self.friction = positive_number("friction", friction)
        super().__init__(potential, **arguments)

    @classmethod
    def _advance(cls, dynamics: Dynamics, x: torch.Tensor, memory: Memory, step: Step) -> Move:
        h, (friction,) = step.size, dynamics.constants
        drift, energy = dynamics.force(x)
        # One step's last half kick and the next one's first are taken together.
        kicked = memory[0] + h * drift
        refreshed = torch.sqrt(-torch.expm1(-2 * friction * h) * step.temperature)
        velocity = torch.exp(-friction * h) * kicked + refreshed * dynamics.colour(step.noise)
        shift = h / 2 * (kicked + velocity)
        move = dynamics.settle(x, shift, h * h / 2 * drift, step, energy)
        if isinstance(dynamics.projection, BoxReflection):
            velocity = dynamics.mirror(x, shift, velocity)
        elif move.counts:  # A region absorbs the speed that it stops, or an overshoot would last.
            velocity = velocity + (move.position - (x + shift)) / h
        return move._replace(memory=(velocity,))

    def _constants(self) -> tuple[float, ...]:
        return (self.friction,)

    def _refresh(self, process: Process, x: torch.Tensor, memory: Memory) -> Memory:
        if memory:
            return memory
        rates, dynamics = process.timetable.rates_at(process.state.step), process.dynamics
        thermal = rates.temperature.sqrt() * dynamics.colour(process.fresh_normals())
        # No step comes before the first, so only half of the first kick is due.
        return (thermal - rates.size / 2 * dynamics.force(x).drift,)

    def _euler_step(self, step_size: float) -> float:
        return step_size**2 / 2

    def _step_for(self, stiffness: float, drift_size: float) -> float:
        return math.sqrt(second_order_step(self, stiffness))
