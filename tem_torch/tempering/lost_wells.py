"""Whether a ladder's draws leave out a narrow well in which some chains started.

The hot rungs give such a well almost no mass, so states leave it and never find it again. It
shows as an energy far below that of the draws, in a basin whose mass is not negligible.
"""

import math
from typing import NamedTuple

import torch

from tem_torch.adaptation.draws import PilotDraws
from tem_torch.convergence.advice import WEIGH_APART

# A well matters from this share of the mass on. It is lost if it gets so many times fewer draws.
_SHARE_THAT_MATTERS, _SHORTFALL = 0.01, 50


class Wells(NamedTuple):
    """For each chain of a pilot, its mean `U/T` and a low estimate of its basin's log mass."""

    energy: torch.Tensor
    log_mass: torch.Tensor

    @classmethod
    def of(cls, draws: PilotDraws) -> "Wells":
        """As for Gaussians, with each width measured while the other coordinates are fixed."""
        assert draws.energies is not None
        positions, size, energy = draws.positions, draws.positions.shape[2], draws.energies.mean(0)
        offsets, forces = positions - positions.mean(0), draws.forces / draws.temperature
        # A pilot's coarse steps heat it by this factor, which the virial measures.
        heat = (-(offsets * forces).mean((0, 2))).clamp_min(1)
        variances = torch.minimum(
            heat[:, None] / forces.square().mean(0), offsets.square().mean(0) / heat[:, None]
        )
        log_volume = (2 * math.pi * variances).log().sum(-1) / 2
        return cls(energy.cpu(), (log_volume - energy + heat * size / 2).cpu())

    def complaint(self, drawn: torch.Tensor, log_normalizer: float) -> str | None:
        """From the values of `U/T` that a ladder has `drawn`, and its `log Z`."""
        shares = (self.log_mass - log_normalizer).sigmoid().nan_to_num(0)
        ordered = drawn.flatten().to(self.energy).sort().values
        as_low = torch.searchsorted(ordered, self.energy) / len(ordered)
        lost = (shares >= _SHARE_THAT_MATTERS) & (as_low * _SHORTFALL < shares)
        if not lost.any():
            return None
        return (
            f"The ladder has lost a narrow well in which some chains started: it holds roughly "
            f"{shares[lost].median():.0%} of the mass, but the draws and log Z leave it out. "
            + WEIGH_APART
        )
