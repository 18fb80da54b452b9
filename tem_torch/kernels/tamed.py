"""The tamed Euler scheme."""

import torch

from tem_torch.kernels.euler import EulerKernel
from tem_torch.truncation.projections import safe_norm


class TamedEuler(EulerKernel):
    """`X' = π(X + h·b / (1 + h|b|) + √h·Σ·ξ)` (Hutzenthaler, Jentzen and Kloeden, 2012).

    It targets the same law as `TEM`. Taming weakens the drift everywhere, and `|b|` grows with the
    dimension, so its bias of order `h` does too. `Kernel` lists the arguments.
    """

    @staticmethod
    def _pull(drift: torch.Tensor, step_size: torch.Tensor) -> torch.Tensor:
        pull = step_size * drift
        return pull / (1 + safe_norm(pull)[:, None])

    def _step_for(self, stiffness: float, drift_size: float) -> float:
        # Taming acts like a temperature raised by h|b|, on top of Euler's own hλ/2.
        return self.tolerance / (stiffness / 2 + drift_size)
