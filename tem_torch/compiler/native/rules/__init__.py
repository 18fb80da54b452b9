"""One table from the name of a torch operation to its nodes.

An operation that is not in it is replaced by torch's own decomposition, or else left to torch.
Views need no rule.
"""

from tem_torch.compiler.native.rules import (
    complex_numbers,
    control,
    convolution,
    fourier,
    layers,
    linalg,
    movement,
    pointwise,
    pooling,
    reductions,
    resampling,
)
from tem_torch.compiler.native.rules.table import COMPLEX_RULES, RULES, Site

__all__ = [
    "COMPLEX_RULES",
    "RULES",
    "Site",
    "complex_numbers",
    "control",
    "convolution",
    "fourier",
    "layers",
    "linalg",
    "movement",
    "pointwise",
    "pooling",
    "reductions",
    "resampling",
]
