"""Pairs of chains that meet, and what their meeting says about convergence."""

from tem_torch.coupling.lagged import (
    ConvergenceBound,
    UnbiasedEstimate,
    convergence_bound,
    unbiased_estimate,
)
from tem_torch.coupling.mixed import CoupledState, MixedCoupling

__all__ = [
    "ConvergenceBound",
    "CoupledState",
    "MixedCoupling",
    "UnbiasedEstimate",
    "convergence_bound",
    "unbiased_estimate",
]
