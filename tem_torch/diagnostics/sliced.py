"""The sliced Wasserstein-1 distance."""

from collections.abc import Iterator
from typing import Any

import torch
from torch.autograd.function import once_differentiable

from tem_torch._util.checks import whole_number
from tem_torch._util.devices import exact_operand, moved_like, product, where_float64_is
from tem_torch._util.isolation import plain_torch
from tem_torch.diagnostics.line import equal_weights_w1, weighted_w1
from tem_torch.diagnostics.sample_sets import (
    EventDims,
    SampleSet,
    derived_seed,
    normalised,
    partner,
    sample_set_of,
)
from tem_torch.noise import resolve_seed

_ELEMENTS_AT_ONCE = 2**22


def sliced_w1(
    x: Any,
    y: Any,
    num_projections: int = 256,
    seed: int | None = None,
    *,
    x_weights: Any = None,
    y_weights: Any = None,
    event_dims: EventDims = None,
) -> torch.Tensor:
    """The mean of W1 between the projections of `x` and `y` on random unit directions.

    It is at most `w1`, and differentiable in the samples and their weights. Its memory does not
    grow with `num_projections`. `seed` decides the directions, and the samples of a distribution,
    which gives as many as `x` has. The other arguments are those of `w1`.

    Examples:
        >>> x = torch.randn(500, 3)
        >>> round(tt.diagnostics.sliced_w1(x, x + torch.tensor([1.0, 0, 0]), seed=0).item(), 1)
        0.5
    """
    count, seed = whole_number("num_projections", num_projections, 1), resolve_seed(seed)
    first, second = partner(
        sample_set_of("x", x, event_dims, x_weights), y, event_dims, y_weights, seed
    )
    masses = _masses_with_graph(x_weights, first), _masses_with_graph(y_weights, second)
    distance: torch.Tensor = _SlicedW1.apply(  # type: ignore[no-untyped-call]
        first.points, second.points, *masses, first, second, count, seed
    )
    return distance


def _masses_with_graph(weights: Any, samples: SampleSet) -> torch.Tensor | None:
    if not getattr(weights, "requires_grad", False):
        return None
    return normalised(where_float64_is(weights).double()).to(samples.draws.device)


def directions(like: torch.Tensor, count: int, seed: int, points: int) -> Iterator[torch.Tensor]:
    """`count` unit rows in all, as many at a time as `points` points can be projected on."""
    size = like.shape[-1]
    if size == 1:
        yield like.new_ones(1, 1)
        return
    # Drawn singly in float32 on the CPU, they are the same for any batch, dtype and device.
    generator = torch.Generator().manual_seed(derived_seed(seed, "directions"))
    at_once = max(1, _ELEMENTS_AT_ONCE // max(points, size))
    for start in range(0, count, at_once):
        rows = [
            torch.randn(size, generator=generator, dtype=torch.float32, device="cpu")
            for _ in range(min(at_once, count - start))
        ]
        yield torch.nn.functional.normalize(moved_like(torch.stack(rows), like), dim=-1)


def centered(x: torch.Tensor, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Far from 0, a projection would round the differences between points away."""
    center = x[:: max(1, len(x) // 64)].nanmedian(0).values
    return x - center, y - center


def projected_w1(
    x: torch.Tensor, y: torch.Tensor, first: SampleSet, second: SampleSet
) -> torch.Tensor:
    """W1 for each row of projections of the two clouds."""
    if first.weights is None and second.weights is None:
        return equal_weights_w1(x, y)
    return weighted_w1(x, y, torch.cat([first.masses(), -second.masses()]))


class _SlicedW1(torch.autograd.Function):
    """The backward pass sorts again, since keeping the orders would take memory a direction."""

    @staticmethod
    def forward(
        ctx: Any,
        x: torch.Tensor,
        y: torch.Tensor,
        _x_masses: torch.Tensor | None,
        _y_masses: torch.Tensor | None,
        first: SampleSet,
        second: SampleSet,
        count: int,
        seed: int,
    ) -> torch.Tensor:
        ctx.save_for_backward(x, y)
        with plain_torch(x.device):
            like, (x, y) = x, map(exact_operand, centered(x, y))
            distances = torch.cat(
                [
                    projected_w1(product(rows, x.T), product(rows, y.T), first, second)
                    for rows in directions(like, count, seed, len(x) + len(y))
                ]
            )
        ctx.settings = first, second, len(distances), seed
        return distances.mean()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        first, second, count, seed = ctx.settings
        x, y = centered(*ctx.saved_tensors)
        gradients = torch.zeros_like(x), torch.zeros_like(y)
        wide = exact_operand(x), exact_operand(y)
        first, second = (
            each._replace(weights=each.masses().clone().requires_grad_()) if needed else each
            for each, needed in zip((first, second), ctx.needs_input_grad[2:4], strict=True)
        )
        with plain_torch(x.device):
            for rows in directions(x, count, seed, len(x) + len(y)):
                projections = [product(rows, each.T).requires_grad_() for each in wide]
                with torch.enable_grad():
                    projected_w1(projections[0], projections[1], first, second).sum().backward()
                for gradient, projection in zip(gradients, projections, strict=True):
                    assert projection.grad is not None
                    gradient += product(projection.grad.T, rows)
        of_masses = (None if e.weights is None else e.weights.grad for e in (first, second))
        found = (None if e is None else e.mul_(upstream / count) for e in (*gradients, *of_masses))
        return *found, None, None, None, None
