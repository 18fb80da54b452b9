"""Finds chains in basins whose mass is negligible, and good chains for them to start again from.

A high energy alone proves nothing: a wide mode, or a funnel's mouth, makes up for it in volume. So
a basin's log mass is taken as `−U/T` plus the logs of its widths, as for a Gaussian.
"""

import math
from typing import NamedTuple

import torch

from tem_torch.adaptation.draws import PilotDraws

# A basin is negligible at e⁻²⁰ of the best one's mass.
NEGLIGIBLE = 20
# Within one basin, the energy varies by √(d/2), and the best of many chains lies several times that
# from the worst.
_CHANCE_PER_ROOT_D = 3
# A chain that is still falling may be on its way to a real mode, and is allowed this many times
# its last fall.
_FURTHER_FALLS = 10


class LogMass(NamedTuple):
    """Bounds on that of each chain's basin, up to a constant."""

    at_least: torch.Tensor
    at_most: torch.Tensor
    fall: torch.Tensor

    @classmethod
    def of(cls, draws: PilotDraws) -> "LogMass":
        positions, forces, temperature, energies = draws
        assert energies is not None
        explored = positions.std(0, correction=0)
        # The force gives each coordinate's width with the others fixed. That is too small where
        # they are correlated, and too large for a chain that has not yet spread out.
        width = temperature / forces.square().mean(0).sqrt()
        width = width.clamp_max(torch.finfo(width.dtype).max)  # Even a flat penalty's has an end.
        low, high = (
            pick(width, explored).log().sum(-1) - energies.mean(0)
            for pick in (torch.minimum, torch.maximum)
        )
        size = positions.shape[2]
        # Energies count as independent once they have moved by their variance at equilibrium.
        moved = (energies.diff(dim=0).square() / size).clamp_max(1).sum(0)
        chance = _CHANCE_PER_ROOT_D * math.sqrt(size) / (1 + moved / 2).sqrt()
        middle = len(energies) // 2
        fall = (energies[:middle].mean(0) - energies[middle:].mean(0)).nan_to_num(0)
        return cls((low - chance).nan_to_num(-math.inf, -math.inf, -math.inf), high + chance, fall)


def stranded_chains(draws: PilotDraws) -> torch.Tensor:
    """A bool for each chain of `draws`."""
    at_least, at_most, fall = LogMass.of(draws)
    return at_most + _FURTHER_FALLS * fall.clamp_min(0) < at_least.max() - NEGLIGIBLE


def donors_for(stranded: torch.Tensor, alive: torch.Tensor) -> torch.Tensor:
    """For every chain, the one that it carries on from. `stranded` is for those that are alive."""
    donors, chains = torch.arange(len(alive), device=alive.device), alive.nonzero()[:, 0]
    good = chains[~stranded]
    donors[chains[stranded]] = good[torch.arange(int(stranded.sum())) % len(good)]
    return donors
