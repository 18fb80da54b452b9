"""Finds chains in basins whose mass is negligible, and good chains for them to start again from.

A high energy alone proves nothing: a wide mode, or a funnel's mouth, makes up for it in volume. So
a basin's log mass is taken as `−U/T` plus the logs of its widths, as for a Gaussian.
"""

import math

import torch

from tem_torch.adaptation.draws import PilotDraws

# A basin is negligible at e⁻²⁰ of the best one's mass. Within one basin, the energy alone varies by
# √(d/2), and the best of many chains lies several times that from the worst.
_NEGLIGIBLE, _CHANCE_PER_ROOT_D = 20, 6
# Along a coordinate with no force, a basin counts as this many times wider than chains have gone.
_FLAT_WIDTH = 1e3
# A chain that is still falling may be on its way to a real mode, and is allowed this many times
# its last fall.
_FURTHER_FALLS = 10


def stranded_chains(draws: PilotDraws, before: torch.Tensor, energy: torch.Tensor) -> torch.Tensor:
    """A bool for each chain of `draws`, from its energies at their start and at their end."""
    temperature, positions = draws.temperature, draws.positions
    explored = positions.std(0, correction=0)
    # The force gives each coordinate's width with the others fixed, and so a volume that is too
    # small. That is used for the best basin, and the larger of the two widths for a suspect one.
    width = temperature / draws.forces.square().mean(0).sqrt()
    width = width.minimum(_FLAT_WIDTH * explored.amax(0))
    at_least, at_most = (
        each.log().sum(-1) - energy / temperature[:, 0] for each in (width, width.maximum(explored))
    )
    at_most += _FURTHER_FALLS * (before - energy).nan_to_num(0).clamp_min(0) / temperature[:, 0]
    margin = _NEGLIGIBLE + _CHANCE_PER_ROOT_D * math.sqrt(positions.shape[2])
    return at_most < at_least.nan_to_num(-math.inf, -math.inf, -math.inf).max() - margin


def donors_for(stranded: torch.Tensor, alive: torch.Tensor) -> torch.Tensor:
    """For every chain, the one that it carries on from. `stranded` is for those that are alive."""
    donors, chains = torch.arange(len(alive), device=alive.device), alive.nonzero()[:, 0]
    good = chains[~stranded]
    donors[chains[stranded]] = good[torch.arange(int(stranded.sum())) % len(good)]
    return donors
