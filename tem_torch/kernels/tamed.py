"""The tamed Euler scheme."""

from dataclasses import dataclass

import torch

from tem_torch.kernels.euler import EulerKernel
from tem_torch.scheme.euler import EulerScheme
from tem_torch.truncation.projections import safe_norm


@dataclass(frozen=True)
class TamedScheme(EulerScheme):
    def drift_step(self, drift: torch.Tensor, step_size: torch.Tensor) -> torch.Tensor:
        untamed = step_size * drift
        return untamed / (1 + safe_norm(untamed)[:, None])

    def step_size_for(self, tolerance: float, stiffness: float, drift_size: float) -> float:
        # Taming acts like a temperature raised by h|b|, on top of Euler's own hλ/2.
        return tolerance / (stiffness / 2 + drift_size)


class TamedEuler(EulerKernel):
    """`X' = π(X + h·b / (1 + h|b|) + √h·Σ·ξ)` (Hutzenthaler, Jentzen and Kloeden, 2012).

    It targets the same law as `TEM`. Taming weakens the drift everywhere, and `|b|` grows with the
    dimension, so its bias of order `h` does too. `Kernel` lists the arguments.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> tt.sample(tt.TamedEuler(well), well.start(64), num_samples=10, seed=0).samples.shape
        torch.Size([64, 10, 2])
    """

    scheme = TamedScheme()
