"""A Gibbs measure in one or two dimensions, by quadrature."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.distributions import Distribution, constraints
from torch.overrides import TorchFunctionMode

from tem_torch._util.checks import positive_number, real_tensor, whole_number
from tem_torch._util.devices import summing_dtype
from tem_torch._util.isolation import plain_torch
from tem_torch._util.layers import steady_layers
from tem_torch._util.trees import tensors_in
from tem_torch.drift import DriftFn, Function, GradientDrift
from tem_torch.errors import TruncationWarning, warn
from tem_torch.layout import Layout

_DEFAULT_CELLS = {1: 2**16, 2: 2**10}
_MOST_CELLS = 2**26
_POINTS_AT_ONCE = 2**16
# A marginal's density at a wall, times its standard deviation: about the mass beyond the wall.
_EDGE_THAT_MATTERS = 1e-3
_HEAVIEST_SLICE = 0.1


class GibbsReference(Distribution):
    """A density that is constant on each cell of a grid. It is float64, and on the CPU.

    Attributes:
        low, high: the corners of the grid, shaped like one sample.
        masses: the probability of each cell, with one axis per coordinate.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, low: torch.Tensor, high: torch.Tensor, masses: torch.Tensor) -> None:
        super().__init__(event_shape=low.shape, validate_args=False)
        self.low, self.high, self.masses = low, high, masses
        self._width = (high - low) / len(masses)
        self._levels = nn.functional.pad(masses.flatten().cumsum(0), (1, 0))

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.interval(self.low, self.high), self.low.ndim)

    @property
    def mean(self) -> torch.Tensor:
        return self.expectation(lambda x: x).reshape(self.event_shape)

    @property
    def variance(self) -> torch.Tensor:
        mean = self.mean
        return self.expectation(lambda x: (x - mean).square()).reshape(self.event_shape)

    def expectation(self, f: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor:
        """`E f(X)`, for an `f` from `(n, d)` to `(n, ...)`."""
        values = f(_midpoints(self.low, self.high, len(self.masses))).cpu()
        return torch.einsum("n,n...->...", self.masses.flatten(), values.double())

    def marginal(self, coordinate: int) -> "GibbsReference":
        """The law of one coordinate."""
        masses = self.masses.movedim(coordinate, 0).reshape(len(self.masses), -1).sum(1)
        low, high = self.low.reshape(-1)[coordinate], self.high.reshape(-1)[coordinate]
        return GibbsReference(low, high, masses)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        count, size = math.prod(sample_shape), self.masses.ndim
        uniform = torch.rand(count, 1 + size, dtype=torch.float64, device="cpu")
        cells = torch.stack(torch.unravel_index(self._cell(uniform[:, 0]), self.masses.shape), -1)
        points = self.low + (cells + uniform[:, 1:]) * self._width
        return points.reshape((*sample_shape, *self.event_shape))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        place = self._place(value) if self.event_shape else self._place(value)[..., None]
        cells = place.nan_to_num().clamp(0, len(self.masses) - 1).long()
        density = self.masses[cells.unbind(-1)] / self._width.prod()
        outside = ((place < 0) | (place > len(self.masses))).any(-1)
        density = density.masked_fill(outside, 0).masked_fill(place.isnan().any(-1), math.nan)
        return density.log().to(value.device)

    def cdf(self, value: torch.Tensor) -> torch.Tensor:
        self._require_scalar("cdf")
        place = self._place(value).clamp(0, len(self.masses))
        cell = place.nan_to_num().long().clamp_max(len(self.masses) - 1)
        return (self._levels[cell] + (place - cell) * self.masses[cell]).to(value.device)

    def icdf(self, value: torch.Tensor) -> torch.Tensor:
        self._require_scalar("icdf")
        level = value.cpu().double()
        cell = self._cell(level)
        within = ((level - self._levels[cell]) / self.masses[cell]).nan_to_num().clamp(0, 1)
        return (self.low + (cell + within) * self._width).to(value.device)

    def __repr__(self) -> str:
        return f"GibbsReference(low={self.low.tolist()}, high={self.high.tolist()})"

    def _place(self, value: torch.Tensor) -> torch.Tensor:
        return (value.cpu().double() - self.low) / self._width

    def _cell(self, level: torch.Tensor) -> torch.Tensor:
        return torch.searchsorted(self._levels[1:-1], level.contiguous(), right=True)

    def _require_scalar(self, name: str) -> None:
        if self.masses.ndim > 1:
            raise NotImplementedError(f"{name} needs d = 1. Use .marginal(coordinate).{name}.")


def gibbs_reference(
    U: Function,
    low: Any,
    high: Any,
    *,
    temperature: float = 1.0,
    cells: int | None = None,
    support: bool = False,
) -> GibbsReference:
    """The law `∝ exp(−U/T)` on a box, as a distribution, by the midpoint rule.

    Args:
        U: a potential from `(n, d)` to `(n,)` or `(n, 1)`.
        low, high: numbers for `d = 1`, and pairs for `d = 2`.
        temperature: `T`.
        cells: along each axis; 65,536 for `d = 1` and 1,024 for `d = 2` by default.
        support: the target itself ends at the box. Otherwise mass at its walls gives a warning.

    Examples:
        >>> law = tt.diagnostics.gibbs_reference(lambda x: (x**4).sum(-1) / 4, -5, 5)
        >>> round(law.variance.item(), 3)
        0.676
    """
    low, high = _checked_corners(low, high, getattr(U, "event_shape", ()))
    temperature, size = positive_number("temperature", temperature), low.numel()
    cells = _DEFAULT_CELLS[size] if cells is None else whole_number("cells", cells, 2)
    if cells**size > _MOST_CELLS:
        raise ValueError(f"cells={cells} gives more than {_MOST_CELLS:,} cells in all. Lower it.")
    points = _midpoints(low, high, cells)
    energy = _energies(U, points)
    if (undefined := ~(energy > -math.inf)).any() or not energy.isfinite().any():
        where = int(undefined.int().argmax())
        raise ValueError(
            f"U is {energy[where].item()} at {points[where].tolist()}. It must be finite "
            "somewhere, and +inf where the target has no mass. Move low and high, or mend U."
        )
    reference = GibbsReference(low, high, (-energy / temperature).softmax(0).view([cells] * size))
    for coordinate in range(size):
        _check_grid(reference.marginal(coordinate), coordinate, support)
    return reference


def _checked_corners(low: Any, high: Any, event: tuple[int, ...]) -> tuple[torch.Tensor, ...]:
    corners = real_tensor("low", low), real_tensor("high", high)
    shapes = {tuple(each) for each in (corners[0].shape, corners[1].shape, event) if each}
    if len(shapes) > 1 or not shapes <= {(1,), (2,)}:
        raise ValueError(
            f"gibbs_reference needs d ≤ 2, with low and high numbers or pairs, got shapes "
            f"{sorted(shapes)}. In more dimensions, take tt.MALA's samples as the reference."
        )
    if not (corners[0] < corners[1]).all():
        raise ValueError(f"low must be below high, got low={low!r} and high={high!r}.")
    stated = corners[0].ndim or corners[1].ndim or shapes == {(2,)}
    return tuple(corner.expand(*shapes) if stated else corner for corner in corners)


def _midpoints(low: torch.Tensor, high: torch.Tensor, cells: int) -> torch.Tensor:
    shares = (torch.arange(cells, dtype=torch.float64, device="cpu") + 0.5) / cells
    grid = torch.cartesian_prod(*[shares] * low.numel()).reshape(-1, low.numel())
    return low + grid * (high - low)


class _DeviceFinder(TorchFunctionMode):
    """Notes the device of the tensors that a function holds, wherever it keeps them."""

    found = torch.device("cpu")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for each in tensors_in([*args, *(kwargs or {}).values()]):
            if isinstance(each, torch.Tensor) and each.device.type != "cpu":
                self.found = each.device
        return func(*args, **(kwargs or {}))


def _energies(potential: Function, points: torch.Tensor) -> torch.Tensor:
    source = GradientDrift(potential)
    like, finder = next(source.parameters(), points), _DeviceFinder()

    def evaluate(device: torch.device, dtype: torch.dtype) -> torch.Tensor:
        drift_fn = DriftFn(source, Layout.of(points), dtype)
        batches = points.to(summing_dtype(device)).to(device).split(_POINTS_AT_ONCE)
        energies: list[Any] = [drift_fn.evaluate(batch)[1] for batch in batches]
        return torch.cat(energies).cpu().double()

    with plain_torch(like.device), steady_layers(potential):
        with contextlib.suppress(RuntimeError, TypeError), finder:
            return evaluate(like.device, like.dtype)
        with contextlib.suppress(RuntimeError, TypeError):
            return evaluate(finder.found, like.dtype)
        # It may hold float32 tensors that a matrix product will not promote.
        return evaluate(finder.found, torch.float32)


def _check_grid(marginal: GibbsReference, coordinate: int, support: bool) -> None:
    masses = marginal.masses
    if masses.max() > max(_HEAVIEST_SLICE, 2 / len(masses)):
        warn(
            f"The grid is too coarse: one cell holds {masses.max():.0%} of coordinate "
            f"{coordinate}'s mass. Bring low and high closer to the target, or raise cells."
        )
    at_walls = masses[[0, -1]].max() / marginal._width * marginal.stddev
    if not support and at_walls > _EDGE_THAT_MATTERS:
        warn(
            f"The target has mass at the walls {marginal.low:g} or {marginal.high:g} of coordinate "
            f"{coordinate}, so the reference is cut off. Widen low and high, or pass support=True "
            "if the target ends there.",
            TruncationWarning,
        )
