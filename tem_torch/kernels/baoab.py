"""The BAOAB scheme for underdamped Langevin dynamics."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch.distributions import Distribution

from tem_torch._util.checks import positive_number
from tem_torch.drift import Function
from tem_torch.kernels.base import Kernel
from tem_torch.kernels.leimkuhler_matthews import second_order_step
from tem_torch.scheme.staggered import StaggeredScheme
from tem_torch.scheme.step import StepContext, StepInputs, StepParams, StepResult
from tem_torch.truncation.projections import BoxReflection

# Heat leaves at the rate γ at most, and has gone after so many times 1/γ.
_COOLING_TIMES = 5


class Velocity(NamedTuple):
    """Before a step's last half kick, which is taken together with the next one's first."""

    velocity: torch.Tensor


@dataclass(frozen=True)
class BAOABScheme(StaggeredScheme):
    needs_potential = True
    weak_order = 2
    # Momentum carries a chain through the whole region, so all of it must be stable, not just
    # the way back from its boundary.
    region_caution = 4.0

    def step(
        self, context: StepContext, x: torch.Tensor, aux: Velocity, inputs: StepInputs
    ) -> StepResult:
        h, (friction,) = inputs.size, context.constants
        drift, energy = context.force(x)
        kicked = aux.velocity + h * drift
        refreshed = torch.sqrt(-torch.expm1(-2 * friction * h) * inputs.temperature)
        velocity = torch.exp(-friction * h) * kicked + refreshed * context.correlate(inputs.noise)
        shift = h / 2 * (kicked + velocity)
        result = context.project_step(x, shift, h * h / 2 * drift, inputs, energy)
        if isinstance(context.projection, BoxReflection):
            velocity = context.mirror(x, shift, velocity)
        elif result.stats.truncated is not None:
            # A region absorbs the speed that it stops, or an overshoot would last.
            velocity = velocity + (result.position - (x + shift)) / torch.where(h > 0, h, 1)
        return result._replace(aux=Velocity(velocity))

    def init_aux(
        self,
        context: StepContext,
        x: torch.Tensor,
        stored: tuple[torch.Tensor, ...],
        params: StepParams,
        normals: Callable[[], torch.Tensor],
    ) -> Velocity:
        if stored:
            return Velocity(stored[0] + self.owed(context, x, stored, params))
        thermal = params.temperature.sqrt() * context.correlate(normals())
        # No step comes before the first, so only half of the first kick is due.
        return Velocity(thermal - params.size / 2 * context.force(x).drift)

    def step_size_for(self, tolerance: float, stiffness: float, drift_size: float) -> float:
        return math.sqrt(second_order_step(tolerance, stiffness))

    def step_size_under(self, noise: float, tolerance: float, constants: tuple[Any, ...]) -> float:
        (friction,) = constants  # Only friction carries the heat away.
        return float(friction) * super().step_size_under(noise, tolerance, constants)

    def steps_for(self, time: float, step_size: float, constants: tuple[Any, ...]) -> float:
        (friction,) = constants  # Strong friction slows the positions instead.
        return float(max(_COOLING_TIMES / friction, time * friction) / step_size)

    def euler_step(self, step_size: float) -> float:
        return step_size**2 / 2


class BAOAB(Kernel):
    """`dx = v dt`, `dv = −P∇U dt − γ·v dt + √(2γT·P) dB`, by kick, drift, noise, drift, kick.

    Its positions target `exp(−U/T)` with a bias of order `h²`, and none on a Gaussian (Leimkuhler
    and Matthews, 2013). `friction` is `γ`, best near the inverse of the target's largest standard
    deviation. `Kernel` lists the other arguments.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> run = tt.sample(tt.BAOAB(well, friction=2), well.start(64), num_samples=10, seed=0)
        >>> run.samples.shape
        torch.Size([64, 10, 2])
    """

    scheme = BAOABScheme()
    scheme_arguments = ("friction",)

    def __init__(
        self,
        potential: Function | Distribution | None = None,
        *,
        friction: float = 1.0,
        **arguments: Any,
    ) -> None:
        self.friction = positive_number("friction", friction)
        super().__init__(potential, **arguments)
