"""Finds chains in basins whose mass is negligible, and good chains for them to start again from.

A high energy alone proves nothing: a wide mode, or a funnel's mouth, makes up for it in volume. So
a basin's log mass is taken as `−U/T` plus the logs of its widths, as for a Gaussian.
"""

import math
from typing import NamedTuple

import torch

from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.pilot import Pilot

# A basin is negligible at e⁻²⁰ of the best one's mass.
NEGLIGIBLE = 20
# Within one basin, the energy varies by √(d/2), and the best of many chains lies several times that
# from the worst.
_CHANCE_PER_ROOT_D = 3
# A chain that is still falling may be on its way to a real mode, and is allowed this many times
# its last fall.
_FURTHER_FALLS = 10
# A width is tried by a move of at least so many roundings of the position.
_ROUNDINGS = 16


class LogMass(NamedTuple):
    """Bounds on that of each chain's basin, up to a constant."""

    at_least: torch.Tensor
    at_most: torch.Tensor
    fall: torch.Tensor

    @classmethod
    def of(cls, draws: PilotDraws, pilot: Pilot | None = None) -> "LogMass":
        """A lower bound is sure only with the draws' `pilot`, which costs one evaluation."""
        positions, forces, temperature, energies = draws
        assert energies is not None
        explored = positions.std(0, correction=0)
        # The force gives each coordinate's width with the others fixed. That is too small where
        # they are correlated, and too large for a chain that has not yet spread out.
        width = temperature / forces.square().mean(0).sqrt()
        width = width.clamp_max(torch.finfo(width.dtype).max)  # Even a flat penalty's has an end.
        narrow, wide = width.minimum(explored), width.maximum(explored)
        if pilot is not None:
            # Deep in a funnel's neck, coordinates round to their mean and move as one, and so feel
            # no force. The force beside the chain counts as one more snapshot.
            beside = _force_beside(pilot, narrow).abs() / math.sqrt(len(forces))
            narrow = narrow.fmin(temperature / beside)
        low, high = (each.log().sum(-1) - energies.mean(0) for each in (narrow, wide))
        size = positions.shape[2]
        # Energies count as independent once they have moved by their variance at equilibrium.
        moved = (energies.diff(dim=0).square() / size).clamp_max(1).sum(0)
        chance = _CHANCE_PER_ROOT_D * math.sqrt(size) / (1 + moved / 2).sqrt()
        middle = len(energies) // 2
        fall = (energies[:middle].mean(0) - energies[middle:].mean(0)).nan_to_num(0)
        return cls((low - chance).nan_to_num(-math.inf, -math.inf, -math.inf), high + chance, fall)


def _force_beside(pilot: Pilot, widths: torch.Tensor) -> torch.Tensor:
    """About `widths` from each living chain. An overflow stays infinite, unlike a wall's NaN."""
    x, living = pilot.x, pilot.living
    reach = widths + _ROUNDINGS * torch.finfo(x.dtype).eps * x[living].abs()
    moved = x.index_add(0, living, reach.nan_to_num(0, 0) * pilot.probe_noise(len(living)))
    return pilot.drift_fn.guarded(pilot.confined(moved)).drift[living]


def stranded_chains(draws: PilotDraws, pilot: Pilot) -> torch.Tensor:
    """A bool for each chain of `draws`."""
    at_least, at_most, fall = LogMass.of(draws)
    hoped = at_most + _FURTHER_FALLS * fall.clamp_min(0) + NEGLIGIBLE
    if (hoped < at_least.max()).any():
        at_least = LogMass.of(draws, pilot).at_least
    return hoped < at_least.max()


def donors_for(stranded: torch.Tensor, alive: torch.Tensor) -> torch.Tensor:
    """For every chain, the one that it carries on from. `stranded` is for those that are alive."""
    donors, chains = torch.arange(len(alive), device=alive.device), alive.nonzero()[:, 0]
    good = chains[~stranded]
    donors[chains[stranded]] = good[torch.arange(int(stranded.sum())) % len(good)]
    return donors
