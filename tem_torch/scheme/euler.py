"""Schemes whose next state is a projected Gaussian of `x` alone."""

from dataclasses import dataclass

import torch

from tem_torch.scheme.base import Scheme
from tem_torch.scheme.step import Aux, StepContext, StepInputs, StepResult


@dataclass(frozen=True)
class EulerScheme(Scheme):
    """`X' = π(X + drift_step + √h·Σ·ξ)`."""

    # Here a Gaussian's variance is nearly doubled.
    coarsest_h_lambda = 0.9

    def drift_step(self, drift: torch.Tensor, step_size: torch.Tensor) -> torch.Tensor:
        """How far the drift moves each chain."""
        return step_size * drift

    def step(
        self, context: StepContext, x: torch.Tensor, aux: Aux, inputs: StepInputs
    ) -> StepResult:
        drift, energy = context.force(x)
        drift_step = self.drift_step(drift, inputs.size)
        return euler_move(context, x, drift_step, context.correlate(inputs.noise), inputs, energy)


def euler_move(
    context: StepContext,
    x: torch.Tensor,
    drift_step: torch.Tensor,
    noise: torch.Tensor,
    inputs: StepInputs,
    energy: torch.Tensor | None,
) -> StepResult:
    # The noise is added to the drift's step first: far from 0, that alone would round away.
    shift = torch.addcmul(drift_step, inputs.noise_scale, noise)
    return context.project_step(x, shift, drift_step, inputs, energy)
