"""The regions that users give, print and pass back."""

import abc
import contextlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import torch

from tem_torch._util.checks import real_number, real_tensor
from tem_torch._util.devices import moved_like
from tem_torch.diffusion import check_dimension
from tem_torch.layout import Layout, Position, map_position, tensors_of
from tem_torch.maps import LowRank, Map, as_map, moved
from tem_torch.truncation.periods import Periods
from tem_torch.truncation.projections import (
    BallProjection,
    BoxProjection,
    BoxReflection,
    Projection,
    WhitenedProjection,
    whole_space,
)

_LONGEST_PRINTED = 12


class Region(abc.ABC):
    """A closed convex set that chains are kept in."""

    @property
    def is_periodic(self) -> bool:
        return False

    def radius_at(self, step_size: float) -> float:
        """The radius of the region's ball, or infinity if it has none."""
        return math.inf

    @abc.abstractmethod
    def projection(self, layout: Layout, like: torch.Tensor) -> Projection:
        """The region as tensors, for flat batches like `like`."""

    def periods(self, layout: Layout, like: torch.Tensor) -> Periods | None:
        """None if no coordinate wraps."""
        return None

    def of_rows(self, rows: slice) -> "Region":
        """For some of the chains."""
        return self

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        names = [field.name for field in fields(self)]  # type: ignore[arg-type]
        names = [name for name in names if name != "periodic" or self.is_periodic]
        arguments = ", ".join(f"{name}={_show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({arguments})"


def _show(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_show(part)}" for key, part in value.items()) + "}"
    if isinstance(value, torch.Tensor) and value.numel() > _LONGEST_PRINTED:
        return f"<{tuple(value.shape)} from {_show(value.min())} to {_show(value.max())}>"
    if isinstance(value, torch.Tensor):
        return "[" + ", ".join(map(_show, value)) + "]" if value.ndim else _show(value.item())
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def _coordinates(name: str, value: Any, *, allow_infinite: bool = False) -> Any:
    """A float, or a private copy of a tensor or of a dict of tensors."""
    copy = map_position(lambda part: real_tensor(name, part, allow_infinite=allow_infinite), value)
    return copy.item() if isinstance(copy, torch.Tensor) and copy.ndim == 0 else copy


def _as_tensors(value: Any) -> Position:
    return torch.tensor(value, dtype=torch.float64) if isinstance(value, float) else value


def _flat(name: str, value: Any, layout: Layout, like: torch.Tensor) -> torch.Tensor:
    return layout.per_coordinate(name, _as_tensors(value), like)


def _checked_radius(radius: Any) -> float:
    number = real_number("radius", radius)
    if not number > 0:
        raise ValueError(f"radius must be positive, got {radius!r}.")
    return number


def _check_order(low: torch.Tensor, high: torch.Tensor) -> None:
    if not (low < high).all():
        raise ValueError(
            f"low must be below high in every coordinate, got low={_show(low)} and "
            f"high={_show(high)}."
        )


def _walls(region: "Box | WhitenedRegion", layout: Layout, like: torch.Tensor) -> BoxProjection:
    host = torch.empty(0, dtype=like.dtype, device="cpu")
    low, high = _flat("low", region.low, layout, host), _flat("high", region.high, layout, host)
    if isinstance(region.low, Mapping | torch.Tensor):
        _check_order(low, high)
    return BoxProjection(moved_like(low, like), moved_like(high, like))


def _set_walls(region: "Box | WhitenedRegion") -> None:
    low = _coordinates("low", region.low, allow_infinite=True)
    high = _coordinates("high", region.high, allow_infinite=True)
    lows, highs = tensors_of(_as_tensors(low)), tensors_of(_as_tensors(high))
    if isinstance(low, float) or isinstance(high, float):
        pairs = [(a, b) for a in lows for b in highs]
    else:  # Bounds of unlike shapes are compared once the state's shape is known.
        pairs = [(a, b) for a, b in zip(lows, highs, strict=False) if a.shape == b.shape]
    for pair in pairs:
        _check_order(*pair)
    region._set(low=low, high=high)


@dataclass(frozen=True, eq=False, repr=False)
class Ball(Region):
    """The ball `‖x − center‖ ≤ radius`, over all coordinates of a chain.

    `center` is a number, a `(d,)` vector, or has the shape of one chain.

    Examples:
        >>> kernel = tt.TEM(tt.targets.DoubleWell(2), truncation=tt.Ball(5))
        >>> kernel.init(torch.tensor([[30.0, 40.0]])).position
        tensor([[3., 4.]])
    """

    radius: float
    center: Any = 0.0

    def __post_init__(self) -> None:
        self._set(radius=_checked_radius(self.radius), center=_coordinates("center", self.center))

    def radius_at(self, step_size: float) -> float:
        return self.radius

    def projection(self, layout: Layout, like: torch.Tensor) -> Projection:
        center = _flat("center", self.center, layout, like)
        if self.radius == math.inf:
            return whole_space(like)
        at_origin = isinstance(self.center, float) and self.center == 0
        return BallProjection(None if at_origin else center)


@dataclass(frozen=True, eq=False, repr=False)
class Box(Region):
    """The box `low ≤ x ≤ high`. Bounds may be infinite, and are shaped like `Ball.center`.

    With `support=True` the target itself lives in the box: unadjusted kernels reflect at its
    walls, and MALA rejects what falls outside.

    `periodic` is a bool, or one for each coordinate. Those coordinates have no walls: they wrap
    round from `high` to `low`, as an angle does, and their draws lie in the box.

    Examples:
        >>> box = tt.Box(0, [360, 1], periodic=[True, False])
        >>> kernel = tt.TEM(tt.targets.DoubleWell(2), truncation=box)
        >>> kernel.init(torch.full((1, 2), 370.0)).position
        tensor([[10.,  1.]])
    """

    low: Any
    high: Any
    support: bool = False
    periodic: Any = False

    def __post_init__(self) -> None:
        _set_walls(self)
        self._set(periodic=_checked_flags("periodic", self.periodic))
        if self.periodic is True:
            bounds = (tensors_of(_as_tensors(each)) for each in (self.low, self.high))
            _require_finite_periods(
                torch.cat([each.flatten() for each in itertools.chain(*bounds)])
            )

    @property
    def is_periodic(self) -> bool:
        return self.periodic is not False

    def projection(self, layout: Layout, like: torch.Tensor) -> Projection:
        low, high = _walls(self, layout, like)
        if periods := self.periods(layout, like):
            low, high = low.where(~periods.wraps, -math.inf), high.where(~periods.wraps, math.inf)
        return (BoxReflection if self.support else BoxProjection)(low, high)

    def periods(self, layout: Layout, like: torch.Tensor) -> Periods | None:
        if not self.is_periodic:
            return None
        host = torch.empty(0, dtype=like.dtype, device="cpu")
        flags = map_position(torch.as_tensor, self.periodic)
        wraps = layout.per_coordinate("periodic", flags, host).expand(layout.size) != 0
        bounds = torch.stack([each.where(wraps, 0) for each in _walls(self, layout, host)])
        _require_finite_periods(bounds)
        return Periods(*moved_like(bounds, like))


def _checked_flags(name: str, value: Any) -> Any:
    """A bool, a tensor of them, or a dict of such tensors. It is False if none is true."""

    def checked(part: Any) -> torch.Tensor:
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            if (flags := torch.as_tensor(part, device="cpu")).dtype == torch.bool:
                return flags.clone()
        raise TypeError(f"{name} must be a bool, or one for each coordinate, got {value!r}.")

    flags = map_position(checked, value)
    if not any(part.any() for part in tensors_of(flags)):
        return False
    return True if isinstance(flags, torch.Tensor) and flags.ndim == 0 else flags


def _require_finite_periods(bounds: torch.Tensor) -> None:
    if not bounds.isfinite().all():
        raise ValueError(
            "A periodic coordinate needs a finite low and high, which are one period apart. For "
            "an angle, give Box(-math.pi, math.pi, periodic=True)."
        )


@dataclass(frozen=True, eq=False, repr=False)
class WhitenedRegion(Region):
    """What `truncation="auto"` chooses when a plain ball or box will not do.

    With `x = center + scale·z`, it keeps `low ≤ z ≤ high`, and `‖z[in_ball]‖ ≤ radius`. `scale` is
    None or a square root of the preconditioner, `(d,)` or `(d, d)`.

    Examples:
        >>> ellipse = tt.WhitenedRegion(center=0, scale=torch.tensor([1.0, 8.0]), radius=2)
        >>> kernel = tt.TEM(tt.targets.DoubleWell(2), truncation=ellipse)
        >>> kernel.init(torch.tensor([[0.0, 64.0]])).position
        tensor([[ 0., 16.]])
    """

    center: Any
    scale: Any = None
    low: Any = -math.inf
    high: Any = math.inf
    radius: float = math.inf
    in_ball: Any = 1.0

    def __post_init__(self) -> None:
        _set_walls(self)
        self._set(
            center=_coordinates("center", self.center),
            scale=None if self.scale is None else real_tensor("scale", self.scale),
            radius=_checked_radius(self.radius),
            in_ball=_coordinates("in_ball", self.in_ball),
        )

    def radius_at(self, step_size: float) -> float:
        return self.radius

    def projection(self, layout: Layout, like: torch.Tensor) -> Projection:
        noise_factor = whiten = None
        if self.scale is not None:
            check_dimension("scale", self.scale, layout.size)
            noise_factor, whiten = moved(self._root(), like), moved(self._root().inverse(), like)
        center = self._center(layout, like)
        in_ball = (_flat("in_ball", self.in_ball, layout, like) != 0).to(like)
        return WhitenedProjection(center, noise_factor, whiten, _walls(self, layout, like), in_ball)

    def _center(self, layout: Layout, like: torch.Tensor) -> torch.Tensor:
        return _flat("center", self.center, layout, like)

    def _root(self) -> Map:
        return as_map(self.scale)


@dataclass(frozen=True, eq=False, repr=False)
class LowRankRegion(WhitenedRegion):
    """One with `x = center + (diag(scale) + leftᵀ·right)·z`, as for a corrected preconditioner."""

    left: Any = None
    right: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(left=real_tensor("left", self.left), right=real_tensor("right", self.right))

    def _root(self) -> Map:
        return LowRank(self.scale, self.left, self.right)


class RowwiseRegion(WhitenedRegion):
    """One whose `center` is `(chains, d)`, for chains that each have a target of their own."""

    def of_rows(self, rows: slice) -> Region:
        return replace(self, center=self.center[rows])

    def _center(self, layout: Layout, like: torch.Tensor) -> torch.Tensor:
        if self.center.shape != like.shape:
            raise ValueError(
                f"This region was chosen for {len(self.center)} chains that each had a target of "
                f'their own, but the batch has shape {tuple(like.shape)}. Use truncation="auto".'
            )
        return moved_like(self.center, like)
