"""Checks that `LangevinDistribution` and `PersistentChains` share."""

from typing import Any

from torch.distributions import Distribution

from tem_torch.kernels.base import checked_kernel


def check_kernel_and_init(kernel: Any, init: Any) -> None:
    checked_kernel(kernel)
    if not isinstance(init, Distribution):
        raise TypeError(
            f"init must be a torch distribution, got {type(init).__name__}. Use, for instance, "
            "Independent(Normal(torch.zeros(d), 1.0), 1), or pyro.distributions.Delta for a point."
        )
