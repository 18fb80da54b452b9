"""The truncated Euler–Maruyama scheme."""

import torch

from tem_torch.kernels.euler import EulerKernel


class TEM(EulerKernel):
    """`X' = π(X + h·b(X) + √h·Σ·ξ)`, with `π` the projection on a region (Huang and Li, 2025).

    It targets the invariant law of `dx = b dt + Σ dB`, which is `exp(−U/T)` for a potential, with
    a bias of order `h`. With `truncation=None` it is plain Euler–Maruyama. `Kernel` lists the
    arguments.
    """

    @staticmethod
    def _pull(drift: torch.Tensor, step_size: torch.Tensor) -> torch.Tensor:
        return step_size * drift

    def _step_for(self, stiffness: float, drift_size: float) -> float:
        # A Gaussian of curvature λ gets the variance 1 / (1 − hλ/2).
        return 2 * self.tolerance / (1 + self.tolerance) / stiffness
