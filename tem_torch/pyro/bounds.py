"""Zero density beyond a site's bounds, which most `log_prob`s leave to validation."""

import math
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.poutine.util import site_is_subsample
from torch.distributions import Independent, TransformedDistribution


class _Bounded:
    """All of a distribution that a trace's log-density needs."""

    def __init__(self, law: Any, outside: torch.Tensor) -> None:
        self.law, self.outside = law, outside

    def __getattr__(self, name: str) -> Any:
        return getattr(self.law, name)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return torch.where(self.outside, -math.inf, self.law.log_prob(value))


def enforce_bounds(trace: Any) -> None:
    """A bound may depend on a latent, as in `Pareto(scale, 2)`, and so exclude the data."""
    for site in trace.nodes.values():
        if site["type"] != "sample" or not site["is_observed"] or site_is_subsample(site):
            continue
        if (outside := _outside(site["fn"], site["value"])) is not None:
            site["fn"] = _Bounded(site["fn"], outside)


def _outside(law: Any, value: torch.Tensor) -> torch.Tensor | None:
    """A bool for each term of `log_prob`, or None if the law has no bounds."""
    if isinstance(law, MaskedDistribution):
        outside = None if law._mask is False else _outside(law.base_dist, value)
        return None if outside is None else outside & law._mask
    if isinstance(law, Independent):
        return _any_of_last(law.reinterpreted_batch_ndims, _outside(law.base_dist, value))
    if getattr(type(law), "support", None) is TransformedDistribution.support:
        # It reports its last transform's codomain, which for a shift is the whole line.
        if not all(transform.bijective for transform in law.transforms):
            return None
        if _bounds(law.base_dist) == (None, None) and not hasattr(law.base_dist, "base_dist"):
            return None
        for transform in reversed(law.transforms):
            value = transform.inv(value)
        events = len(law.event_shape) - len(law.base_dist.event_shape)
        return _any_of_last(events, _outside(law.base_dist, value))
    low, high = _bounds(law)
    if law.event_shape or (low is None and high is None):
        return None
    nowhere = torch.zeros_like(value, dtype=torch.bool)
    below: torch.Tensor = nowhere if low is None else value < low
    above: torch.Tensor = nowhere if high is None else value > high
    return below | above


def _bounds(law: Any) -> tuple[Any, Any]:
    try:
        support = law.support
    except (NotImplementedError, AttributeError):
        return None, None
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def _any_of_last(axes: int, flags: torch.Tensor | None) -> torch.Tensor | None:
    if flags is None or min(axes, flags.ndim) <= 0:
        return flags
    return flags.flatten(-min(axes, flags.ndim)).any(-1)
