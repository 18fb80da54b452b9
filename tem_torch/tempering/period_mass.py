"""How much of a distribution's mass lies within one period of the coordinates that wrap."""

import math

import torch
from torch.distributions import Distribution, Independent

from tem_torch._util.devices import moved_like
from tem_torch._util.generators import seeded_generators
from tem_torch.layout import Layout
from tem_torch.truncation.periods import Periods
from tem_torch.truncation.support import support_of

_NODES, _DRAWS, _ELEMENTS_AT_ONCE = 2**13, 2**18, 2**20


def log_mass_within(
    law: Distribution, shape: tuple[int, ...], periods: Periods
) -> tuple[float, float]:
    """For values of that `shape`, with its standard error."""
    with seeded_generators(0):
        like, single = law.sample(), law
        while isinstance(single, Independent):
            single = single.base_dist
        if single.event_shape:
            return _by_counting(law, shape, Periods(*(moved_like(each, like) for each in periods)))
        return _by_quadrature(single, shape, periods, like), 0.0


def _by_quadrature(
    law: Distribution, shape: tuple[int, ...], periods: Periods, like: torch.Tensor
) -> float:
    """The coordinates are independent. Unlike a CDF, this also serves a law on the circle."""
    low, high = periods
    if support := support_of(law):
        walls = support.projection(Layout(None, (shape,)), low)
        low, high = (each.clamp(*walls[:2]) for each in (low, high))
    shares = (torch.arange(_NODES, dtype=torch.float64, device="cpu")[:, None] + 0.5) / _NODES
    total = torch.zeros_like(low)
    for some in shares.split(max(1, _ELEMENTS_AT_ONCE // len(low))):
        nodes = moved_like(low + some * (high - low), like).reshape(len(some), *shape)
        total += law.log_prob(nodes).reshape(len(some), -1).cpu().double().exp().sum(0)
    return (total * (high - low) / _NODES)[periods.wraps].log().sum().item()


def _by_counting(
    law: Distribution, shape: tuple[int, ...], periods: Periods
) -> tuple[float, float]:
    batch = shape[: len(shape) - len(law.batch_shape + law.event_shape)]
    count = max(1, min(_DRAWS, _ELEMENTS_AT_ONCE // len(periods.low)))
    inside, rounds, repeats = 0, min(math.ceil(_DRAWS / count), 16), support_of(law) is None
    for _ in range(rounds):
        draws = law.sample(torch.Size([count, *batch]))
        wrapped = periods.wrap(draws.reshape(count, -1)).reshape(draws.shape)
        inside += int((wrapped == draws).reshape(count, -1).all(-1).sum())
        repeats = repeats and torch.allclose(law.log_prob(wrapped), law.log_prob(draws), 1e-4, 1e-4)
    if repeats:  # A law on the torus, whose draws may come from another period.
        return 0.0, 0.0
    share = max(inside, 1) / (rounds * count)
    return math.log(share), math.sqrt((1 - share) / inside) if inside else math.inf
