"""The constants of Huang and Li's theorems, and checks of their assumptions."""

from tem_torch.theory.assumptions import (
    Violation,
    find_dissipativity_violation,
    find_growth_violation,
)
from tem_torch.theory.constants import Constants

__all__ = ["Constants", "Violation", "find_dissipativity_violation", "find_growth_violation"]
