"""Priors with mass so near an edge of their support that a floating-point value rounds to it.

Most draws of `Gamma(0.001, 0.001)` are under 1e-38, though their logs, which chains move in, are
ordinary numbers.
"""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import torch
from torch.distributions import Beta, Dirichlet, Gamma, Independent, Transform
from torch.distributions.transforms import identity_transform
from torch.nn.functional import logsigmoid, pad

# The widest spread of a prior's draws in unconstrained space, and the scale of its stand-in. Beyond
# the first, values round to an edge. A prior that other priors depend on must be narrower still,
# since together they make a funnel, which the reference's rung would not cross.
_LIMITS, _LIMITS_OF_A_PARENT = (24, 3.0), (12, 1.0)
_TAIL = 0.02

# The scale of each law that takes the place of a site's prior.
StandIns = Mapping[str, float]
NO_STAND_INS: StandIns = MappingProxyType({})


def is_spiked(law: Any) -> bool:
    """Whether `InLogs` takes it, and its density is infinite at an edge."""
    law = _elementary(law)
    if type(law).log_prob not in (Gamma.log_prob, Beta.log_prob, Dirichlet.log_prob):
        return False
    return bool((_concentration(law) < 1).any())


class InLogs:
    """A spiked `law`, whose density at the value for `free` is worked out from `free` itself.

    So is the `log_jacobian` of the map to that value.
    """

    def __init__(self, law: Any, free: torch.Tensor) -> None:
        self.law, inner = law, _elementary(law)
        if isinstance(inner, Gamma):
            shape, rate = inner.concentration, inner.rate
            self.log_jacobian = free
            self._terms = (
                shape * rate.log() - shape.lgamma() + (shape - 1) * free - rate * free.exp()
            )
            return
        if isinstance(inner, Beta):
            free = free[..., None]
        # As torch breaks the stick. The Jacobian's determinant is the product of all the pieces.
        free = (
            free - torch.arange(free.shape[-1], 0, -1, dtype=free.dtype, device=free.device).log()
        )
        logs = pad(logsigmoid(free), (0, 1)) + pad(logsigmoid(-free).cumsum(-1), (1, 0))
        weights = _concentration(inner)
        self.log_jacobian = logs.sum(-1)
        self._terms = ((weights - 1) * logs - weights.lgamma()).sum(-1) + weights.sum(-1).lgamma()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.law, name)

    def log_prob(self, _value: torch.Tensor) -> torch.Tensor:
        events = len(self.law.event_shape) - len(_elementary(self.law).event_shape)
        return self._terms.flatten(-events).sum(-1) if events else self._terms


def stand_in_scale(transform: Transform, draws: torch.Tensor, is_parent: bool) -> float | None:
    """From a site's (draws, ...) unconstrained values; None if its prior itself will do."""
    widest, scale = _LIMITS_OF_A_PARENT if is_parent else _LIMITS
    while hasattr(transform, "base_transform"):
        transform = transform.base_transform
    if transform == identity_transform:
        return None
    ordered, tail = draws.sort(0).values, int(_TAIL * len(draws))
    low, high = ordered[tail], ordered[-1 - tail]
    # Draws that have rounded to an edge are equal, or infinite.
    piles_up = (low == ordered[0]) | (high == ordered[-1])
    return scale if (piles_up | ~(high - low < widest)).any() else None


def stand_in_log_prob(free: torch.Tensor, scale: float) -> torch.Tensor:
    """A logistic law, which a ladder starts from in place of a prior that is too vague."""
    scaled = free / scale
    return logsigmoid(scaled) + logsigmoid(-scaled) - math.log(scale)


def stand_in_draw(like: torch.Tensor, scale: float) -> torch.Tensor:
    return scale * torch.rand_like(like).logit(1e-6)


def _concentration(law: Any) -> Any:
    if isinstance(law, Beta):
        return torch.stack([law.concentration1, law.concentration0], -1)
    return law.concentration


def _elementary(law: Any) -> Any:
    while isinstance(law, Independent):
        law = law.base_dist
    return law
