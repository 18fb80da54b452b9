"""The normalised law at the hot end of a ladder."""

import abc
import math
from typing import Any, NamedTuple

import torch
from torch.distributions import Distribution
from torch.special import ndtr, ndtri

from tem_torch._util.devices import moved_like
from tem_torch.drift import DriftFn, GradientDrift
from tem_torch.layout import Layout, Position, describe_shape
from tem_torch.tempering.period_mass import log_mass_within
from tem_torch.truncation.periods import Periods
from tem_torch.truncation.projections import BoxProjection, BoxReflection
from tem_torch.truncation.support import support_of


class Reference(abc.ABC):
    @abc.abstractmethod
    def bound_to(self, layout: Layout, like: torch.Tensor) -> DriftFn:
        """Its force and its energy, which is `−log` of its density."""

    @abc.abstractmethod
    def sample(self, count: int, layout: Layout) -> torch.Tensor:
        """A flat batch, from torch's global generator."""

    def log_mass(self, layout: Layout, periods: Periods) -> tuple[float, float]:
        """Within one period, which is all that its rung visits; and the standard error of that."""
        return 0.0, 0.0

    def free_coordinates(self, layout: Layout) -> list[int]:
        """Those in which it does not claim to cover the target."""
        return []


class GivenReference(Reference):
    """A torch distribution of one chain's shape, or of single coordinates, or of the flat chain."""

    def __init__(self, law: Distribution) -> None:
        self.law, self.support = law, support_of(law)

    def bound_to(self, layout: Layout, like: torch.Tensor) -> DriftFn:
        shape, law, walls = self._shape(layout), self.law, None
        if self.support:
            box = self.support.projection(Layout(None, (shape,)), like)
            assert isinstance(box, BoxProjection | BoxReflection)
            walls = box

        def energy(x: torch.Tensor) -> torch.Tensor:
            # Validation would raise beyond the support, which the target's rung is free to leave.
            inside = x if walls is None else x.clamp(walls.low, walls.high)
            terms: torch.Tensor = -law.log_prob(inside.reshape(len(x), *shape))
            # A uniform's energy has no graph back to x.
            total = terms.reshape(len(x), -1).sum(-1) + 0 * x[:, 0]
            return total if walls is None else total.where((inside == x).all(-1), math.inf)

        return DriftFn(GradientDrift(energy), Layout.of(like), like.dtype)

    def sample(self, count: int, layout: Layout) -> torch.Tensor:
        shape, own = self._shape(layout), self.law.batch_shape + self.law.event_shape
        return self.law.sample(torch.Size([count, *shape[: len(shape) - len(own)]])).reshape(
            count, -1
        )

    def log_mass(self, layout: Layout, periods: Periods) -> tuple[float, float]:
        return log_mass_within(self.law, self._shape(layout), periods)

    def _shape(self, layout: Layout) -> tuple[int, ...]:
        own = tuple(self.law.batch_shape + self.law.event_shape)
        for shape in [*layout.shapes[: layout.keys is None], (layout.size,)]:
            if shape[len(shape) - len(own) :] == own:
                return shape
        event: Position = layout.unflatten(torch.empty(layout.size, device="meta"))
        raise ValueError(
            f"reference draws values of shape {own}, but one chain has shape "
            f"{describe_shape(event)}. Give it that shape, or ({layout.size},)."
        )


class Span(NamedTuple):
    """The centre and the standard deviation of a Gaussian, as (d,) on the CPU."""

    center: torch.Tensor
    scale: torch.Tensor

    @classmethod
    def round(cls, points: torch.Tensor) -> "Span":
        """One that is wider than the points, however few of them lie in some far mode."""
        points = points.cpu().double()
        low, high = points.aminmax(dim=0)
        center = (low + high) / 2
        spread = (points - center).square().mean(0).sqrt()
        return cls(center, torch.maximum(_WIDENING * spread, (high - low) / (2 * _SDS_TO_EDGE)))

    def covering(self, other: "Span") -> "Span":
        """With the same centre. A reference never narrows, so it cannot settle on one mode."""
        needed = other.scale + (other.center - self.center).abs() / _SDS_TO_EDGE
        return self._replace(scale=self.scale.maximum(needed))


_WIDENING, _SDS_TO_EDGE = 1.5, 2.0


class WideGaussian(Reference):
    """It is cut off at the walls of the target's box, and uniform in a coordinate that wraps."""

    def __init__(self, span: Span, bounds: BoxProjection | None, periods: Periods | None) -> None:
        self.center, self.scale = (each.cpu() for each in span)
        self.bounded = bounds is not None
        low, high = bounds or (torch.tensor(-math.inf), torch.tensor(math.inf))
        self.low, self.high = (each.to(self.center).expand_as(self.center) for each in (low, high))
        self.wraps = (
            periods.wraps.cpu() if periods else torch.zeros_like(self.low, dtype=torch.bool)
        )
        self.below, self.within = self._mass_below(self.low), self._mass_below(self.high)
        self.within -= self.below

    def bound_to(self, layout: Layout, like: torch.Tensor) -> DriftFn:
        volumes = math.sqrt(2 * math.pi) * self.scale * self.within
        log_volume = volumes.where(~self.wraps, self.high - self.low).log().sum()
        precision = self.scale.square().reciprocal().masked_fill(self.wraps, 0)
        tensors = self.center, precision, log_volume, self.low, self.high
        args = tuple(moved_like(each, like) for each in tensors)
        source = GradientDrift(_cut_energy if self.bounded else _energy, _gradient)
        return DriftFn(source, Layout.of(like), like.dtype, args=args, needs_energy=True)

    def sample(self, count: int, layout: Layout) -> torch.Tensor:
        uniform = torch.rand(count, layout.size, dtype=torch.float64, device="cpu")
        normal = self.center + self.scale * ndtri(self.below + uniform * self.within)
        return torch.where(self.wraps, self.low + uniform * (self.high - self.low), normal)

    def _mass_below(self, x: torch.Tensor) -> torch.Tensor:
        mass: torch.Tensor = ndtr((x - self.center) / self.scale)
        return mass


def _gradient(x: torch.Tensor, center: Any, precision: Any, *_rest: Any) -> Any:
    return (x - center) * precision


def _energy(x: torch.Tensor, center: Any, precision: Any, log_volume: Any, *_bounds: Any) -> Any:
    return (_gradient(x, center, precision) * (x - center)).sum(-1) / 2 + log_volume


def _cut_energy(x: torch.Tensor, *args: Any) -> Any:
    low, high = args[-2:]
    return _energy(x, *args).where(((x >= low) & (x <= high)).all(-1), math.inf)
