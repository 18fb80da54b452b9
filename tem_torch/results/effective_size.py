"""How many independent draws the least well sampled coordinate is worth."""

import math
from typing import NamedTuple

import torch

from tem_torch.convergence.chain_statistics import Features
from tem_torch.convergence.halves import Halves
from tem_torch.layout import Layout, Position
from tem_torch.results.ranks import FEWEST_DRAWS, bulk_ess
from tem_torch.truncation.periods import Periods

_ELEMENTS_AT_ONCE = 2**19
# So many coordinates, whose chains differ most, are measured first.
_SUSPECTS = 8


class EffectiveSize(NamedTuple):
    size: float
    name: str


def least_effective(
    samples: Position, finite: torch.Tensor, periods: Periods | None, stops_below: float
) -> EffectiveSize:
    """The smallest bulk ESS, or twice that of the distance from the mean, which an sd rests on.

    Once the likeliest coordinates have one that `stops_below` a size, the others are not measured.
    """
    features = Features(Layout.of(samples, batch_dims=2), periods=periods)
    values = features.layout.flatten(samples)
    if values.shape[1] < FEWEST_DRAWS:
        return EffectiveSize(0, "every coordinate")
    values = features.at(values if finite.all() else values[finite.to(values.device)])
    width = max(1, _ELEMENTS_AT_ONCE // values.shape[:2].numel())
    r_hat = torch.cat([_r_hat(block) for block in values.split(width, -1)])
    order, least = r_hat.argsort(descending=True, stable=True), (math.inf, 0)
    for columns in order[:_SUSPECTS], *order[_SUSPECTS:].split(width):
        if len(columns):
            sizes = _sizes(values[..., columns].cpu().double())
            least = min(least, (sizes.min().item(), int(columns[sizes.argmin()])))
        if least[0] < stops_below:
            break
    return EffectiveSize(least[0], features.name(least[1]))


def _r_hat(values: torch.Tensor) -> torch.Tensor:
    values = values if values.is_floating_point() else values.float()
    return Halves.of(values - values[0, 0]).r_hat().nan_to_num(0)


def _sizes(draws: torch.Tensor) -> torch.Tensor:
    """Infinite for a constant, and 0 for chains that differ but never move."""
    sizes = []
    for weight, values in (1, draws), (2, (draws - draws.mean((0, 1))).abs()):
        is_constant = (values == values[0, 0]).flatten(0, 1).all(0)
        sizes.append((weight * bulk_ess(values)).nan_to_num(0).masked_fill(is_constant, math.inf))
    return torch.minimum(*sizes)
