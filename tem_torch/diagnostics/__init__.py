"""How far samples are from a target, and how much of that the step size causes."""

from tem_torch.diagnostics.comparison import Comparison, compare
from tem_torch.diagnostics.exact import w1
from tem_torch.diagnostics.gibbs import GibbsReference, gibbs_reference
from tem_torch.diagnostics.sliced import sliced_w1
from tem_torch.diagnostics.step_error import StepBias, StrongError, step_bias, strong_error

__all__ = [
    "Comparison",
    "GibbsReference",
    "StepBias",
    "StrongError",
    "compare",
    "gibbs_reference",
    "sliced_w1",
    "step_bias",
    "strong_error",
    "w1",
]
