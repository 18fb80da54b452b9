"""Each rung's preconditioner, from the forces on it. All is float64, on the CPU.

The mean of `F Fᵀ` is the mean curvature. Unlike the spread of the positions, it measures the wells
themselves, and not the distances between them.
"""

from typing import NamedTuple

import torch

from tem_torch.tempering.ladder import Ladder, precision_of, root_of

_LARGEST_DENSE = 128
# A matrix costs about as much as it gains where its correlations have this condition number.
_WORTH_A_MATRIX = 16
# A rare, huge force, as in a particle's core, counts as this many times the mean one.
_LARGEST_FORCE = 4
# In widths of the reference.
_LONGEST_MOVE = 3


def is_worth_a_matrix(forces: torch.Tensor, form: str | None) -> bool:
    """From (rows, d) forces on the target, and the form that the kernel asks for."""
    rows, size = forces.shape
    if form == "diag" or not 1 < size <= _LARGEST_DENSE:
        return False
    forces = torch.nn.functional.normalize(_clipped(forces), dim=0)
    values = torch.linalg.eigvalsh(forces.T @ forces) + size / rows
    return form == "dense" or bool(values[-1] > _WORTH_A_MATRIX * values[0])


class Precisions(NamedTuple):
    """No rung is taken for wider than the reference's `scale`, since walls exert no force."""

    scale: torch.Tensor
    dense: bool

    @property
    def least(self) -> torch.Tensor:
        return (self.scale**-2).diag() if self.dense else self.scale**-2

    def of(self, forces: torch.Tensor) -> torch.Tensor:
        """From (rows, rungs, d)."""
        return self._second_moments(forces) + self.least

    def relative(self, precision: torch.Tensor) -> torch.Tensor:
        """How many times stiffer than the reference it is, in each direction."""
        if not self.dense:
            return precision * self.scale**2
        values: torch.Tensor = torch.linalg.eigvalsh(precision * self.scale * self.scale[:, None])
        return values

    def improved(self, ladder: Ladder, forces: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """New roots, from `forces` in the rungs' coordinates, and the factor on each rung's step
        that leaves its moves about as long as they were."""
        rows, _, size = forces.shape
        seen, old = self._second_moments(forces / ladder.steps[:, None]), precision_of(ladder.roots)
        if self.dense:
            inverse = torch.linalg.inv(ladder.roots)
            seen = inverse.mT @ seen @ inverse
        else:
            seen = seen * old
        trust = rows / (rows + 16 + 4 * size * self.dense)
        roots = root_of(torch.lerp(old, seen + self.least, trust))
        before, after = (
            (each.diagonal(0, -2, -1) if self.dense else each).log().mean(-1)
            for each in (ladder.roots, roots)
        )
        return roots, (before - after).exp().sqrt()

    def longest_steps(self, roots: torch.Tensor) -> torch.Tensor:
        """On a flat circle any move is accepted, even one so long that only rounding is left."""
        lengths = roots.square().sum(-1).sqrt() if self.dense else roots
        return _LONGEST_MOVE * (self.scale / lengths).amin(-1)

    def _second_moments(self, forces: torch.Tensor) -> torch.Tensor:
        forces = _clipped(forces)
        if not self.dense:
            return forces.square().mean(0)
        return torch.einsum("nri,nrj->rij", forces, forces) / len(forces)


def _clipped(forces: torch.Tensor) -> torch.Tensor:
    """Whole rows are shortened, which keeps their directions."""
    forces = forces.nan_to_num(0, 0, 0)
    sizes = (forces / forces.abs().mean(0).clamp_min(1e-300)).abs().mean(-1, keepdim=True)
    return forces * (_LARGEST_FORCE * sizes.median(0).values / sizes).nan_to_num(1).clamp_max(1)
