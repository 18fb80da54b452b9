"""The Leimkuhler–Matthews scheme."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch

from tem_torch.kernels.base import Kernel
from tem_torch.scheme.staggered import StaggeredScheme
from tem_torch.scheme.step import StepContext, StepInputs, StepParams, StepResult


class LastNoise(NamedTuple):
    noise: torch.Tensor


@dataclass(frozen=True)
class LeimkuhlerMatthewsScheme(StaggeredScheme):
    weak_order = 2

    def step(
        self, context: StepContext, x: torch.Tensor, aux: LastNoise, inputs: StepInputs
    ) -> StepResult:
        drift, energy = context.force(x)
        drift_step, noise = inputs.size * drift, context.correlate(inputs.noise)
        shift = torch.addcmul(drift_step, inputs.noise_scale / 2, aux.noise + noise)
        result = context.project_step(x, shift, drift_step, inputs, energy)
        # The half of the noise that is still to come is a momentum, which a wall turns round.
        return result._replace(aux=LastNoise(context.mirror(x, shift, noise)))

    def init_aux(
        self,
        context: StepContext,
        x: torch.Tensor,
        stored: tuple[torch.Tensor, ...],
        params: StepParams,
        normals: Callable[[], torch.Tensor],
    ) -> LastNoise:
        if stored:
            owed = 2 * self.owed(context, x, stored, params) / params.noise_scale
            return LastNoise(stored[0] + owed.nan_to_num(0, 0, 0))
        # A run's first and last noise enter by halves only. √3 makes up the variance that this
        # loses, or chains that are often started again from their positions would run cold.
        return LastNoise(math.sqrt(3) * context.correlate(normals()))

    def step_size_for(self, tolerance: float, stiffness: float, drift_size: float) -> float:
        return second_order_step(tolerance, stiffness)


def second_order_step(tolerance: float, stiffness: float) -> float:
    """The Euler-like step at which a bias of order `(hλ)²` comes to `tolerance`."""
    # The constant is measured: see "Choosing a kernel" in the manual.
    return math.sqrt(tolerance) / stiffness


class LeimkuhlerMatthews(Kernel):
    """`X' = π(X + h·b(X) + √h·Σ·(ξ + ξ')/2)`, with `ξ` the last step's noise and `ξ'` this one's.

    For a potential it targets `exp(−U/T)` with a bias of order `h²`, and none on a Gaussian, at
    one gradient per step (Leimkuhler and Matthews, 2013). `Kernel` lists the arguments.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> tt.sample(tt.LeimkuhlerMatthews(well), well.start(64), seed=0).samples.shape
        torch.Size([64, 1, 2])
    """

    scheme = LeimkuhlerMatthewsScheme()
