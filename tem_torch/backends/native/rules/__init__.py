"""One table from the name of a torch operation to its nodes.

An operation that is not in it is replaced by torch's own decomposition. Views need no rule.
"""

from tem_torch.backends.native.rules import control, linalg, movement, pointwise, reductions
from tem_torch.backends.native.rules.table import RULES, Site

__all__ = ["RULES", "Site", "control", "linalg", "movement", "pointwise", "reductions"]
