"""What a step does at the edge of a region. Each class holds tensors only, so it can be traced.

All have the same methods, on a flat batch `x` and the current `radius` of a ball:

- `confine` returns the new state and its `Contact` with the boundary, given the step's `drift_step`
  (the part of its move that came from the drift).
- `contains` says, for each chain, that it is finite and that `confine` would not move it.
- `holds` says so of all chains at once, in fewer passes. It synchronises.
- `shorten` bounds a move by a share of the region's size.
"""

import math
from typing import NamedTuple

import torch

from tem_torch.maps import Map, transform

# On a quartic, a Metropolis step longer than this share of the stable radius is rejected for ever.
_LONGEST_MOVE = 0.25


class Contact(NamedTuple):
    """How each chain met the boundary.

    `depth` is how far it was pushed back: 0 inside, non-finite for a non-finite state. `inward` is
    the depth times the pull towards the inside.
    """

    depth: torch.Tensor
    inward: torch.Tensor


def safe_norm(x: torch.Tensor) -> torch.Tensor:
    """The norm of each row, in one pass, even where its square overflows."""
    top = math.frexp(torch.finfo(x.dtype).max)[1]
    shrink, floor = 2.0 ** (-top * 5 // 8), 2.0 ** (top // 4)
    squared = (x * x).sum(-1)
    # The floor is negligible beside any norm that overflows, and keeps slow denormals away.
    scaled = x.abs().clamp_min(floor) * shrink
    fits = squared < math.inf
    total = torch.where(fits, squared, (scaled * scaled).sum(-1))
    if total.requires_grad:  # The root's slope at 0 would turn every gradient into NaN.
        total = total.clamp_min(torch.finfo(x.dtype).tiny)
    root = total.sqrt()
    return torch.where(fits, root, root * (1 / shrink))


def _shrinkage(norm: torch.Tensor, radius: torch.Tensor) -> torch.Tensor:
    """`min(1, radius / norm)`, with no division by zero."""
    return radius / torch.maximum(norm, radius)


class BallProjection(NamedTuple):
    center: torch.Tensor | None

    def confine(
        self, x: torch.Tensor, drift_step: torch.Tensor, radius: torch.Tensor, tracing: bool = False
    ) -> tuple[torch.Tensor, Contact]:
        offset = x if self.center is None else x - self.center
        norm = safe_norm(offset)
        depth = (norm - radius).clamp_min(0)
        shrinkage = _shrinkage(norm, radius)
        inward = (offset * drift_step).sum(-1) * (shrinkage - 1)
        projected = offset * shrinkage[..., None]
        if self.center is not None:
            projected = torch.where(depth[..., None] > 0, projected + self.center, x)
        return projected, Contact(depth, torch.where(depth > 0, inward, 0))

    def contains(self, x: torch.Tensor, radius: torch.Tensor) -> torch.Tensor:
        offset = x if self.center is None else x - self.center
        return (offset * offset).sum(-1) < radius * radius

    def holds(self, x: torch.Tensor, radius: torch.Tensor) -> bool:
        offset = x if self.center is None else x - self.center
        limit = radius.item() * (1 - 1e-5)
        lowest, highest = offset.aminmax()
        # The bounding cube is far cheaper than a norm a chain, and is usually enough.
        if max(-lowest.item(), highest.item()) * math.sqrt(x.shape[-1]) < limit:
            return True
        return bool(torch.linalg.vector_norm(offset, dim=-1).max().item() < limit)

    def shorten(
        self, move: torch.Tensor, radius: torch.Tensor, tracing: bool = False
    ) -> torch.Tensor:
        return move * _shrinkage(safe_norm(move), _LONGEST_MOVE * radius)[..., None]


def _between(x: torch.Tensor, low: torch.Tensor, high: torch.Tensor) -> torch.Tensor:
    return ((x > low) & (x < high)).all(-1)


def _within(x: torch.Tensor, low: torch.Tensor, high: torch.Tensor) -> bool:
    if low.ndim or high.ndim:
        return torch.minimum(x - low, high - x).min().item() > 0
    lowest, highest = x.aminmax()
    return low.item() < lowest.item() and highest.item() < high.item()


class BoxProjection(NamedTuple):
    low: torch.Tensor
    high: torch.Tensor

    def confine(
        self, x: torch.Tensor, drift_step: torch.Tensor, radius: torch.Tensor, tracing: bool = False
    ) -> tuple[torch.Tensor, Contact]:
        projected = x.clamp(self.low, self.high)
        push = projected - x
        return projected, Contact(push.abs().sum(-1), (push * drift_step).sum(-1))

    def contains(self, x: torch.Tensor, radius: torch.Tensor) -> torch.Tensor:
        return _between(x, self.low, self.high)

    def holds(self, x: torch.Tensor, radius: torch.Tensor) -> bool:
        return _within(x, self.low, self.high)

    def shorten(
        self, move: torch.Tensor, radius: torch.Tensor, tracing: bool = False
    ) -> torch.Tensor:
        longest = (self.high - self.low) * (_LONGEST_MOVE / 2)
        return move.clamp(-longest, longest)


class BoxReflection(NamedTuple):
    """The walls of a target's support. Reflection cuts nothing off, so it is no contact."""

    low: torch.Tensor
    high: torch.Tensor

    def fold(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The mirror image of `x` in the box, and where an odd number of walls mirrored it."""
        below, above = x < self.low, x > self.high
        width = (self.high - self.low).clamp_max(torch.finfo(x.dtype).max / 4)
        excess = torch.where(below, self.low - x, torch.where(above, x - self.high, 0))
        excess = excess - 2 * width * torch.floor(excess / (2 * width))
        odd = excess <= width
        distance = torch.where(odd, excess, 2 * width - excess)
        image = torch.where(below, self.low + distance, torch.where(above, self.high - distance, x))
        return image.clamp(self.low, self.high), (below | above) & odd

    def confine(
        self, x: torch.Tensor, drift_step: torch.Tensor, radius: torch.Tensor, tracing: bool = False
    ) -> tuple[torch.Tensor, Contact]:
        zero = torch.zeros_like(x[..., 0])
        return self.fold(x)[0], Contact(torch.where(x.isfinite().all(-1), zero, math.nan), zero)

    def contains(self, x: torch.Tensor, radius: torch.Tensor) -> torch.Tensor:
        return _between(x, self.low, self.high)

    def holds(self, x: torch.Tensor, radius: torch.Tensor) -> bool:
        return _within(x, self.low, self.high)

    def shorten(
        self, move: torch.Tensor, radius: torch.Tensor, tracing: bool = False
    ) -> torch.Tensor:
        return torch.zeros_like(move)  # A support says nothing about which moves are stable.


class WhitenedProjection(NamedTuple):
    """A box, then a ball over the coordinates where `in_ball` is 1, in `whiten·(x − center)`."""

    center: torch.Tensor
    noise_factor: Map | None
    whiten: Map | None
    box: BoxProjection
    in_ball: torch.Tensor

    def confine(
        self, x: torch.Tensor, drift_step: torch.Tensor, radius: torch.Tensor, tracing: bool = False
    ) -> tuple[torch.Tensor, Contact]:
        z, drift_step = (
            transform(self.whiten, x - self.center, tracing),
            transform(self.whiten, drift_step, tracing),
        )
        z, walls = self.box.confine(z, drift_step, radius)
        rounded, sphere = BallProjection(None).confine(z * self.in_ball, drift_step, radius)
        z = torch.where(self.in_ball > 0, rounded, z)
        contact = Contact(walls.depth + sphere.depth, walls.inward + sphere.inward)
        projected = self.center + transform(self.noise_factor, z, tracing)
        return torch.where(contact.depth[..., None] > 0, projected, x), contact

    def contains(self, x: torch.Tensor, radius: torch.Tensor) -> torch.Tensor:
        z, ball = transform(self.whiten, x - self.center), BallProjection(None)
        return self.box.contains(z, radius) & ball.contains(z * self.in_ball, radius)

    def holds(self, x: torch.Tensor, radius: torch.Tensor) -> bool:
        z = transform(self.whiten, x - self.center)
        return self.box.holds(z, radius) and BallProjection(None).holds(z * self.in_ball, radius)

    def shorten(
        self, move: torch.Tensor, radius: torch.Tensor, tracing: bool = False
    ) -> torch.Tensor:
        z = transform(self.whiten, move, tracing)
        short = self.box.shorten(z, radius)
        rounded = BallProjection(None).shorten(short * self.in_ball, radius)
        short = torch.where(self.in_ball > 0, rounded, short)
        changed = (short != z).any(-1, keepdim=True)
        return torch.where(changed, transform(self.noise_factor, short, tracing), move)


Projection = BallProjection | BoxProjection | BoxReflection | WhitenedProjection


def whole_space(like: torch.Tensor) -> BoxProjection:
    """A box that moves nothing, and still reports non-finite states."""
    return BoxProjection(like.new_full((), -math.inf), like.new_full((), math.inf))
