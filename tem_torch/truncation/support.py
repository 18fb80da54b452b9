"""The box that a torch distribution lives in."""

import math

from torch.distributions import Distribution, constraints

from tem_torch.truncation.regions import Box


def support_of(distribution: Distribution) -> Box | None:
    """None for the whole space. A support that is no box is refused."""
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    if support is None or isinstance(support, type(constraints.real)):
        return None
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support.is_discrete or (low is None and high is None):
        raise ValueError(
            f"{type(distribution).__name__} has the support {support}, but Langevin chains need "
            "all of space or a box. Sample unconstrained variables instead, and map them with "
            "torch.distributions.biject_to."
        )
    return Box(-math.inf if low is None else low, math.inf if high is None else high, support=True)
