"""What warm-up learns of a ladder, and how its rungs are placed. All is float64, on the CPU."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from tem_torch.scheme.stats import Stats
from tem_torch.tempering.reference import Span

MOST_RUNGS = 256
_FEWEST_RUNGS = 3
_SMALLEST_BETA, _GRID_POINTS = 1e-20, 400
# Above this, a rate of refusal no longer shows how far apart two rungs are.
_SATURATED = 0.999


class Ladder(NamedTuple):
    """The fields' names are the file format.

    Attributes:
        betas: from 0 at the reference to 1 at the target.
        roots: for each rung, a square root of its preconditioner: (rungs, d) or (rungs, d, d).
        steps: for each rung, the factor on its root that makes its moves the right length.
        log_normalizers: of each rung's law, as far as they are known.
        sweeps: in one step.
        moves: in one sweep, or the leapfrog steps of its trajectory.
        span: that of an automatic reference.
        trips: the round trips that a ladder has made in warm-up, on average.
    """

    betas: torch.Tensor
    roots: torch.Tensor
    steps: torch.Tensor
    log_normalizers: torch.Tensor
    sweeps: int
    moves: int
    span: Span | None
    trips: float = 0.0

    def encode(self) -> dict[str, Any]:
        return self._asdict() | {"span": self.span and tuple(self.span)}

    @classmethod
    def decode(cls, learnt: Mapping[str, Any] | None) -> "Ladder | None":
        if not learnt or "betas" not in learnt:
            return None
        values = [learnt[name] for name in cls._fields]
        ladder = cls._make(each.cpu() if torch.is_tensor(each) else each for each in values)
        return ladder._replace(span=ladder.span and Span(*(each.cpu() for each in ladder.span)))

    @property
    def scales(self) -> torch.Tensor:
        return self.roots * self.steps.view(-1, *[1] * (self.roots.ndim - 1))

    def moved_to(self, betas: torch.Tensor) -> "Ladder":
        """With what has been learnt carried over from the rungs on either side of each new one."""
        above, share = _between(self.betas, betas)

        def mixed(values: torch.Tensor) -> torch.Tensor:
            weight = share.view(-1, *[1] * (values.ndim - 1))
            return torch.lerp(values[above - 1], values[above], weight)

        return self._replace(
            betas=betas,
            roots=root_of(mixed(precision_of(self.roots))),
            steps=mixed(self.steps.log()).exp(),
            log_normalizers=mixed(self.log_normalizers),
        )

    def nearest(self, betas: torch.Tensor) -> torch.Tensor:
        """For each new rung, an old one whose states it can start from."""
        above, share = _between(self.betas, betas)
        # The target may rule out a state of the reference's, and the reverse.
        inner = (above - (share < 0.5).long()).clamp(1, max(1, len(self.betas) - 2))
        return torch.where(betas == 0, 0, torch.where(betas == 1, len(self.betas) - 1, inner))


def root_of(precision: torch.Tensor) -> torch.Tensor:
    """For each rung, `S` with `S Sᵀ` the inverse of its `precision`."""
    if precision.ndim == 2:
        return precision.rsqrt()
    factor, eye = torch.linalg.cholesky(precision), torch.eye(precision.shape[-1], device="cpu")
    root: torch.Tensor = torch.linalg.solve_triangular(factor.mT, eye.double(), upper=True)
    return root


def precision_of(roots: torch.Tensor) -> torch.Tensor:
    if roots.ndim == 2:
        return roots**-2
    inverse: torch.Tensor = torch.linalg.inv(roots)
    return inverse.mT @ inverse


def rungs_for(barrier: float) -> int:
    """Round trips are cheapest when about half of all swaps are refused."""
    return min(max(math.ceil(2 * barrier) + 1, _FEWEST_RUNGS), MOST_RUNGS)


def gaussian_spacing(stiffnesses: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Many betas, and the barrier up to each, for a Gaussian that many times the reference's."""
    betas = torch.logspace(math.log10(_SMALLEST_BETA), 0, _GRID_POINTS, device="cpu").double()
    excess = stiffnesses[:: math.ceil(len(stiffnesses) / 1024)] - 1
    variance = (excess / (1 + betas[:, None] * excess)).square().mean(1) * len(stiffnesses) / 2
    betas = torch.cat([betas.new_zeros(1), betas[:-1], betas.new_ones(1)])
    return betas, _cumulated((variance / math.pi).sqrt() * betas.diff())


def measured_spacing(refused: torch.Tensor) -> torch.Tensor:
    """The barrier up to each rung. For Gaussian energies, a length `λ` refuses `erf(λ·√π/2)`."""
    return _cumulated(torch.erfinv(refused.clamp(0, _SATURATED)) * 2 / math.sqrt(math.pi))


def evenly_spaced(betas: torch.Tensor, barriers: torch.Tensor, rungs: int) -> torch.Tensor:
    """The betas of so many rungs, with the same barrier between all neighbours."""
    wanted = torch.linspace(0, 1, rungs, dtype=torch.float64, device="cpu") * barriers[-1]
    above, share = _between(barriers, wanted)
    low, high = betas[above - 1], betas[above]
    # Next to the reference, a long first gap may hide many factors of ten.
    first = high * share.pow(1 + barriers[1].square())
    spaced = torch.where(low > 0, low * (high / low).pow(share), first).clamp_min(_SMALLEST_BETA)
    spaced[0], spaced[-1] = 0, 1
    return spaced


def log_ratios(stats: Stats, ladder: Ladder, chains: torch.Tensor) -> torch.Tensor:
    """`log Z` of each rung less that of the one before, from the bridges of these `chains`."""
    assert stats.bridge is not None
    hotter, colder = stats.bridge[chains].cpu().double().sum(0)
    return torch.log(hotter / colder) + ladder.log_normalizers.diff()


def _cumulated(lengths: torch.Tensor) -> torch.Tensor:
    # A floor keeps the barrier rising, where two rungs are the same law to rounding.
    return torch.cat([lengths.new_zeros(1), lengths.clamp_min(1e-9).cumsum(0)])


def _between(knots: torch.Tensor, points: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """For each point, the knot above it, and how far it is from the one below to that one."""
    above = torch.searchsorted(knots, points).clamp(1, len(knots) - 1)
    share = (points - knots[above - 1]) / (knots[above] - knots[above - 1])
    return above, share.nan_to_num(1).clamp(0, 1)
