"""Searches for a pair of points at which a drift breaks what is claimed of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch.nn.functional import normalize

from tem_torch._util.checks import positive_number, whole_number
from tem_torch._util.devices import moved_like
from tem_torch.drift import Function
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.kernels.tem import TEM
from tem_torch.layout import Position
from tem_torch.noise import resolve_seed
from tem_torch.sampling.resolve import float64_kernel, to_float64
from tem_torch.scheme.bound import bound_drift
from tem_torch.scheme.step import StepContext
from tem_torch.theory.constants import checked_radius
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.projections import whole_space

# The share of a drift that may be rounding error, generously.
_ROUNDING = 1e-12
_SHORTEST_GAP = 1e-6


@dataclass(frozen=True, eq=False)
class Violation:
    """A pair of points at which a claim fails.

    Attributes:
        claim: "L", "K" or "phi".
        x, y: the points, each shaped like one chain, in float64.
        value: `⟨x − y, b(x) − b(y)⟩ / |x − y|²`, or `|b(x) − b(y)| / |x − y|` for "phi".
        allowed: the most that the claim allows there: `L`, `−K` or `phi(max(|x|, |y|))`.
    """

    claim: str
    x: Position
    y: Position
    value: float
    allowed: float


class _Pairs(NamedTuple):
    """A row a pair. `change` is `b(x) − b(y)`."""

    x: torch.Tensor
    y: torch.Tensor
    change: torch.Tensor


class _Claim(NamedTuple):
    """`measure` gives each pair's value and the most allowed. Pairs stay within `gaps` apart."""

    name: str
    gaps: tuple[float, float]
    measure: Callable[[_Pairs], tuple[torch.Tensor, torch.Tensor]]


def find_dissipativity_violation(
    drift: Function | Kernel,
    x0: Position,
    *,
    L: float,
    K: float,
    R: float,
    radius: float | None = None,
    num_pairs: int = 512,
    num_rounds: int = 200,
    seed: int | None = None,
    args: tuple[Any, ...] = (),
) -> Violation | None:
    """A pair where `⟨x − y, b(x) − b(y)⟩ / |x − y|²` exceeds `L` within `R`, or `−K` beyond it.

    None means that the search found no such pair, which proves nothing.

    Args:
        drift: `b`, or a kernel, whose drift `−P∇U` or `b` is used.
        x0: a batch, which gives the shape and device of the points.
        L, K, R: the claim.
        radius: of the ball about 0 that is searched; `10·(R + 1)` by default.
        num_pairs, num_rounds: random pairs, and the uphill moves that each of them tries.
        seed, args: as for `tt.sample`.

    Examples:
        >>> x0 = torch.zeros(1, 2)
        >>> tt.theory.find_dissipativity_violation(torch.neg, x0, L=1, K=2, R=1, seed=0).claim
        'K'
    """
    near, far, R = positive_number("L", L), -positive_number("K", K), checked_radius(R)
    radius = 10 * (R + 1) if radius is None else positive_number("radius", radius)
    if 2 * radius <= R:
        raise ValueError(f"radius={radius:g} holds no pair more than R={R:g} apart. Raise it.")

    def claim(name: str, allowed: float, gaps: tuple[float, float]) -> _Claim:
        def measure(pairs: _Pairs) -> tuple[torch.Tensor, torch.Tensor]:
            gap = pairs.x - pairs.y
            value = (gap * pairs.change).sum(-1) / gap.square().sum(-1)
            return value, torch.full_like(value, allowed)

        return _Claim(name, gaps, measure)

    claims = [claim("L", near, (_SHORTEST_GAP * min(R, 1), R))] if R else []
    claims.append(claim("K", far, (R or _SHORTEST_GAP, 2 * radius)))
    return _search(drift, x0, claims, radius, num_pairs, num_rounds, seed, args)


def find_growth_violation(
    drift: Function | Kernel,
    x0: Position,
    phi: Callable[[Any], Any] | GrowthBound,
    *,
    radius: float = 100.0,
    num_pairs: int = 512,
    num_rounds: int = 200,
    seed: int | None = None,
    args: tuple[Any, ...] = (),
) -> Violation | None:
    """A pair where `|b(x) − b(y)| / |x − y|` exceeds `phi(max(|x|, |y|))`.

    `phi` is a function of one radius, or a `GrowthBound`. The other arguments, and the meaning of
    None, are those of `find_dissipativity_violation`.

    Examples:
        >>> x0 = torch.zeros(1, 1)
        >>> tt.theory.find_growth_violation(lambda x: -(x**3), x0, lambda u: 1 + u, seed=0).claim
        'phi'
    """
    if not isinstance(phi, GrowthBound):
        # Only its checked call of phi is used, so any valid M and theta will do.
        phi = GrowthBound(phi, M=torch.finfo(torch.float64).max, theta=0.25)
    bound, radius = phi.phi_at, positive_number("radius", radius)

    def measure(pairs: _Pairs) -> tuple[torch.Tensor, torch.Tensor]:
        reach = torch.maximum(pairs.x.norm(dim=-1), pairs.y.norm(dim=-1))
        value = pairs.change.norm(dim=-1) / (pairs.x - pairs.y).norm(dim=-1)
        return value, value.new_tensor([bound(u) for u in reach.tolist()])

    claim = _Claim("phi", (_SHORTEST_GAP * min(radius, 1), 2 * radius), measure)
    return _search(drift, x0, [claim], radius, num_pairs, num_rounds, seed, args)


def _search(
    drift: Function | Kernel,
    x0: Position,
    claims: list[_Claim],
    radius: float,
    num_pairs: int,
    num_rounds: int,
    seed: int | None,
    args: tuple[Any, ...],
) -> Violation | None:
    count, rounds = (
        whole_number("num_pairs", num_pairs, 1),
        whole_number("num_rounds", num_rounds, 1),
    )
    kernel = drift if isinstance(drift, Kernel) else TEM(drift=drift, diffusion=1.0)
    x0, args, seed = to_float64(x0), to_float64(args), resolve_seed(seed)
    kernel = float64_kernel(kernel, x0, args)
    settings, state = settings_of(kernel), kernel.init(x0, seed)
    if settings.learnt_form:
        settings.require_learnt(state)
    with bound_drift(settings, state, args) as drift_fn:
        like = drift_fn.layout.flatten(state.position)
        context = StepContext(drift_fn, settings.geometry(state, like), whole_space(like))
        climb = _Climb(context, like.new_empty(count, like.shape[1]), radius, seed)
        for claim in claims:
            if worst := climb.worst_pair(claim, rounds):
                value, allowed = claim.measure(worst)
                x, y = (drift_fn.layout.unflatten(point[0]) for point in (worst.x, worst.y))
                return Violation(claim.name, x, y, value.item(), allowed.item())
    return None


class _Climb:
    """Hill climbing that needs no derivative of the drift, which may have none."""

    def __init__(self, context: StepContext, like: torch.Tensor, radius: float, seed: int) -> None:
        self.context, self.like, self.radius = context, like, radius
        self.generator = torch.Generator().manual_seed(seed)

    def worst_pair(self, claim: _Claim, rounds: int) -> _Pairs | None:
        """The pair that breaks the claim by the most, if any does."""
        middle = self._directions() * self._lengths(1e-3 * self.radius, self.radius)
        pairs, excess = self._tried(middle, self._directions() * self._lengths(*claim.gaps), claim)
        for turn in range(rounds):
            trial, new_excess = self._tried(*self._proposal(pairs, turn), claim)
            better = (new_excess > excess)[:, None]
            pairs = _Pairs(*(new.where(better, old) for new, old in zip(trial, pairs, strict=True)))
            excess = excess.maximum(new_excess)
        worst = int(excess.argmax())
        return _Pairs(*(part[worst, None] for part in pairs)) if excess[worst] > 0 else None

    def _proposal(self, pairs: _Pairs, turn: int) -> tuple[torch.Tensor, torch.Tensor]:
        middle, gap = (pairs.x + pairs.y) / 2, pairs.x - pairs.y
        length, reach = gap.norm(dim=-1, keepdim=True), middle.norm(dim=-1, keepdim=True)
        size = self._lengths(1e-3, 2) * self._normals()[:, :1].sign()
        match turn % 6:
            case 0:
                return middle + size * (reach + length) * self._directions(), gap
            case 1:
                return middle * size.exp(), gap
            case 2:  # In many dimensions, what matters along the gap is found no other way.
                return middle + size * (reach + length) * gap / length, gap
            case 3:
                return middle, gap * size.exp()
            case 4:
                return middle, length * normalize(gap / length + size * self._directions(), dim=-1)
            case _:  # A step of power iteration, towards an extreme direction of the Jacobian.
                turned = gap / length + size * normalize(pairs.change, dim=-1)
                return middle, length * normalize(turned, dim=-1)

    def _tried(
        self, middle: torch.Tensor, gap: torch.Tensor, claim: _Claim
    ) -> tuple[_Pairs, torch.Tensor]:
        """The pairs, brought into the ball, and by how much each breaks the claim."""
        shortest, longest = claim.gaps
        length = gap.norm(dim=-1, keepdim=True).clamp(shortest * (1 + 1e-9), longest * (1 - 1e-9))
        half = normalize(gap, dim=-1) * length / 2
        x, y = (point.renorm(2, 0, self.radius) for point in (middle + half, middle - half))
        at_x, at_y = self._drift(x), self._drift(y)
        rounding = _ROUNDING * (at_x.norm(dim=-1) + at_y.norm(dim=-1))
        pairs, apart = _Pairs(x, y, at_x - at_y), (x - y).norm(dim=-1)
        value, allowed = claim.measure(pairs)
        excess = value - allowed - rounding / apart - 1e-9 * allowed.abs()
        valid = (apart > shortest) & (apart <= longest) & ~excess.isnan()
        return pairs, excess.where(valid, -math.inf)

    def _drift(self, x: torch.Tensor) -> torch.Tensor:
        drift = self.context.force(x).drift
        if not (finite := drift.isfinite().all(-1)).all():
            raise ValueError(
                f"The drift is not finite at a point of norm {x[~finite].norm(dim=-1).min():.3g}. "
                f"The assumptions need it finite everywhere; if it only overflows there, lower "
                f"radius={self.radius:g}."
            )
        return drift

    def _normals(self) -> torch.Tensor:
        drawn = torch.empty_like(self.like, device="cpu").normal_(generator=self.generator)
        return moved_like(drawn, self.like)

    def _directions(self) -> torch.Tensor:
        """Unit rows, from dense to nearly along one axis."""
        normals = self._normals()
        return normalize(
            normals.sign() * normals.abs() ** self._lengths(0.1, 30), dim=-1, eps=1e-300
        )

    def _lengths(self, low: float, high: float) -> torch.Tensor:
        """A column, uniform in its logarithm."""
        column = torch.empty_like(self.like[:, :1], device="cpu")
        column.uniform_(math.log(low), math.log(high), generator=self.generator)
        return moved_like(column.exp(), self.like)
