"""Fits a box, a ball or both to the limits that a scan finds.

Everything here is in the preconditioner's coordinates, relative to the centre.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch

from tem_torch.adaptation.region.scan import Scanner
from tem_torch.maps import Dense, LowRank, Map
from tem_torch.truncation.regions import (
    Ball,
    Box,
    LowRankRegion,
    Region,
    RowwiseRegion,
    WhitenedRegion,
)

_SPARSE_GROUPS = 16
# Beyond this, evaluations are costly enough to make do with fewer groups.
_MANY_COORDINATES = 2**16
_AXES_TRIED = 4
# How many times the bulk's extent a region should span, so as to cut none of it.
_MARGIN = 2.5
# A few draws understate the bulk's extent, so it counts as at least this many standard deviations.
_BULK_IN_SDS = 3
# A limit that falls to this share when other coordinates move is beyond the scan's own error.
_COUPLED = 0.8
# Limits count as those of one ball if they lie within these factors of its radius.
_ROUND_BELOW, _ROUND_ABOVE = 1.5, 2
# Walls this near in distance are not worth a number each.
_NEARLY_EQUAL = 1.1


class Shape(NamedTuple):
    """`sides` is (2, d): the distances to the lower and the upper walls."""

    sides: torch.Tensor
    in_ball: torch.Tensor
    radius: float = math.inf


def _by_side(directions: torch.Tensor, limits: torch.Tensor) -> torch.Tensor:
    return torch.stack(
        [torch.where(directions == sign, limits, math.inf).amin(0) for sign in (-1, 1)]
    )


def _both_ways(scanner: Scanner, directions: Iterable[torch.Tensor]) -> torch.Tensor:
    """The (2, d) limits over these directions and their opposites, a batch at a time."""
    both = (sign * direction for direction in directions for sign in (1, -1))
    sides = None
    while rows := list(itertools.islice(both, scanner.rows)):
        batch = torch.stack(rows)
        del rows
        found = _by_side(batch, scanner.limits(batch))
        sides = found if sides is None else torch.minimum(sides, found)
    assert sides is not None
    return sides


def stable_shape(scanner: Scanner, signs: torch.Tensor, bulk: torch.Tensor, frugal: bool) -> Shape:
    """The largest stable shape. `signs` are random rows of ±1, and `bulk` typical points.

    A coordinate whose limit is the same alone as with all others moving gets walls. Coordinates
    that limit each other equally in all directions get a ball. Any others get walls too, which give
    way to the bulk: such corners are rarely met, and cutting the bulk would be a bias.
    """
    size = signs.shape[1]
    corners = _both_ways(scanner, [torch.ones_like(signs[0]), *signs][:size])
    nowhere = torch.zeros_like(signs[0], dtype=torch.bool)
    if size == 1 or corners.isinf().all():
        return Shape(corners, nowhere)

    index = torch.arange(size, device=signs.device)
    groups = min(
        size, _SPARSE_GROUPS // 4 if frugal or size > _MANY_COORDINATES else _SPARSE_GROUPS
    )
    sparse = (signs[0] * (index % groups == group) for group in range(groups))
    alone = _both_ways(scanner, sparse)
    coupled = (corners < _COUPLED * alone).any(0)
    sides = torch.minimum(corners, alone)
    if not coupled.any():
        return Shape(sides, nowhere)

    members = index[coupled]
    diagonal = corners[:, coupled].min().item() * math.sqrt(len(members))
    tried = members[:: math.ceil(len(members) / (1 if frugal else _AXES_TRIED))]
    axes = _both_ways(scanner, ((index == axis).to(signs) for axis in tried))[:, tried]
    alike = corners[:, coupled].max() <= _ROUND_ABOVE * corners[:, coupled].min()
    if alike and axes.min() >= diagonal / _ROUND_BELOW and axes.max() <= diagonal * _ROUND_ABOVE:
        return Shape(
            torch.where(coupled, math.inf, sides), coupled, min(diagonal, axes.min().item())
        )

    spread = _BULK_IN_SDS * bulk.square().mean(0).sqrt()
    needed = _MARGIN * torch.stack([-bulk.amin(0), bulk.amax(0)]).clamp_min(spread)
    widened = torch.where(coupled, torch.minimum(torch.maximum(sides, needed), alone), sides)
    if (widened <= sides).all():
        return Shape(sides, nowhere)
    farthest = torch.linalg.vector_norm(bulk * coupled, dim=-1).max().item()
    return Shape(widened, coupled, max(diagonal, _MARGIN * farthest))


def reach(shape: Shape, points: torch.Tensor) -> torch.Tensor:
    """How far out each point lies: 0 at the centre, 1 on the boundary."""
    walls = torch.maximum(-points / shape.sides[0], points / shape.sides[1]).amax(-1)
    return walls.maximum(torch.linalg.vector_norm(points * shape.in_ball, dim=-1) / shape.radius)


def covering(shape: Shape, homes: torch.Tensor) -> Shape:
    """`shape`, stretched to leave as much room round each of `homes` that lies outside it."""
    outside = homes[reach(shape, homes) > 1]
    if not len(outside):
        return shape
    beyond = torch.stack([-outside.amin(0), outside.amax(0)]).clamp_min(0)
    distance = torch.linalg.vector_norm(outside * shape.in_ball, dim=-1).max().item()
    return Shape(shape.sides + beyond, shape.in_ball, shape.radius + distance)


def enclosing(shapes: Sequence[Shape], centers: Sequence[torch.Tensor]) -> Shape:
    """One about 0 that holds each of the `shapes` about its centre."""
    in_ball = torch.stack([shape.in_ball for shape in shapes]).all(0)
    sides, radius = [], 0.0
    for shape, center in zip(shapes, centers, strict=True):
        # A coordinate that leaves the ball gets walls that touch it.
        walls = shape.sides.where(in_ball | ~shape.in_ball, shape.sides.clamp_max(shape.radius))
        sides.append(walls + torch.stack([-center, center]))
        radius = max(radius, shape.radius + torch.linalg.vector_norm(center * in_ball).item())
    return Shape(torch.stack(sides).amax(0), in_ball, radius if in_ball.any() else math.inf)


def as_region(shape: Shape, center: torch.Tensor, root: Map | None) -> Region:
    """The simplest public region that is `shape` about `center`."""

    def tidy(vector: torch.Tensor) -> object:
        vector = vector.cpu()  # In one wait for the device.
        return vector[0].item() if (vector == vector[0]).all() else vector

    has_ball, has_walls = shape.radius < math.inf, bool(shape.sides.isfinite().any())
    low, high = -shape.sides[0], shape.sides[1]
    if not (has_ball or has_walls):
        return Ball(math.inf)
    scale = root and root[0]
    limits = tidy(low), tidy(high), shape.radius, tidy(shape.in_ball.to(center))
    if isinstance(root, LowRank):
        return LowRankRegion(tidy(center), scale, *limits, root.left, root.right)
    if center.ndim == 2:  # One for each chain.
        return RowwiseRegion(center, scale, *limits)
    if not (has_ball or isinstance(root, Dense)):
        stretch = 1 if scale is None else scale
        return Box(tidy(center + stretch * low), tidy(center + stretch * high))
    if not has_walls and scale is None and shape.in_ball.all():
        return Ball(shape.radius, tidy(center))
    return WhitenedRegion(tidy(center), scale, *limits)


def evened(shape: Shape, symmetric: bool) -> Shape:
    """Give nearly equal walls one distance. `symmetric` also mirrors the nearer of each pair."""
    sides = shape.sides.amin(0).expand(2, -1) if symmetric else shape.sides
    if sides.max() <= _NEARLY_EQUAL * sides.min():
        sides = sides.min().expand_as(sides)
    return shape._replace(sides=sides)
