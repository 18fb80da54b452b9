"""Systems of particles."""

import math

import torch

from tem_torch._util.checks import whole_number
from tem_torch.targets.base import GibbsTarget

# From two million sweeps of a Metropolis sampler, good to 0.05, for a free centre of mass.
_MEAN_ENERGY_OF_13 = -43.14
_START_SPACING = 1.05


class LennardJones(GibbsTarget):
    """A cluster of atoms, `(particles, 3)`: `Σ over ordered pairs (r⁻¹² − 2r⁻⁶) + Σ ‖xᵢ‖²/2`.

    This is the LJ-13 benchmark, with its centre of mass in the trap too, so that it has a law.
    `start` puts the atoms on a grid. `mean_energy` is known for 13 atoms, from simulation, to 0.05.

    Examples:
        >>> tt.targets.LennardJones(13).start(4).shape
        torch.Size([4, 13, 3])
    """

    def __init__(self, particles: int = 13) -> None:
        super().__init__()
        self.event_shape = (whole_number("particles", particles, 2), 3)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        particles = self._checked(x).shape[-2]
        first, second = torch.triu_indices(particles, particles, 1, device=x.device)
        attraction = (x[..., first, :] - x[..., second, :]).square().sum(-1) ** -3
        return 2 * (attraction * (attraction - 2)).sum(-1) + x.square().sum((-2, -1)) / 2

    def start(self, chains: int) -> torch.Tensor:
        particles = self.event_shape[0]
        side = torch.arange(math.ceil(particles ** (1 / 3))) * _START_SPACING
        grid: torch.Tensor = torch.cartesian_prod(side, side, side)[:particles]
        return super().start(chains) + (grid - grid.mean(0))

    @property
    def mean(self) -> torch.Tensor:
        return self._filled(0)

    @property
    def mean_energy(self) -> float:
        if self.event_shape[0] != 13:
            raise ValueError(f"mean_energy is known for 13 atoms only, got {self.event_shape[0]}.")
        return _MEAN_ENERGY_OF_13 + 3 / 2  # The centre of mass is a Gaussian of its own.
