"""The truncated Euler–Maruyama scheme."""

from tem_torch.kernels.euler import EulerKernel
from tem_torch.scheme.euler import EulerScheme


class TEM(EulerKernel):
    """`X' = π(X + h·b(X) + √h·Σ·ξ)`, with `π` the projection on a region (Huang and Li, 2025).

    It targets the invariant law of `dx = b dt + Σ dB`, which is `exp(−U/T)` for a potential, with
    a bias of order `h`. With `truncation=None` it is plain Euler–Maruyama. `Kernel` lists the
    arguments.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> x0 = torch.full((64, 2), 1e6)  # Plain Euler would overflow from here.
        >>> bool(tt.sample(tt.TEM(well), x0, seed=0).samples.abs().max() < 4)
        True
    """

    scheme = EulerScheme()
