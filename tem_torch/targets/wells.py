"""Energies with several wells."""

import functools
import math

import torch

from tem_torch._util.checks import positive_number, whole_number
from tem_torch.targets.base import GibbsTarget, Map, expectation, midpoints

_WELL_EDGE = 5
# Each term's height, its centre, and the coefficients of its quadratic form.
_MUELLER_BROWN_TERMS = (
    (-200, (1, 0), (-1, 0, -10)),
    (-100, (0, 0.5), (-1, 0, -10)),
    (-170, (-0.5, 1.5), (-6.5, 11, -6.5)),
    (15, (-1, 1), (0.7, 0.6, 0.7)),
)


class DoubleWell(GibbsTarget):
    """`‖x‖⁴/4 − ‖x‖²/2` in `d` dimensions. Its moments come from quadrature over the radius.

    Examples:
        >>> round(tt.targets.DoubleWell(100).variance.sum().item(), 2)
        10.46
    """

    def __init__(self, d: int = 1) -> None:
        super().__init__()
        self.event_shape = (whole_number("d", d, 1),)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self._of_squared_norm(self._checked(x).square().sum(-1))

    @staticmethod
    def _of_squared_norm(squared: torch.Tensor) -> torch.Tensor:
        return squared * squared / 4 - squared / 2

    @property
    def mean(self) -> torch.Tensor:
        return self._filled(0)

    @functools.cached_property
    def variance(self) -> torch.Tensor:
        (d,) = self.event_shape

        def log_density(r: torch.Tensor) -> torch.Tensor:
            return (d - 1) * r.log() - self._of_squared_norm(r * r)

        return self._filled(expectation(torch.square, log_density, 0, d**0.25 + 6) / d)


class GinzburgLandau(GibbsTarget):
    """`Σ (xᵢ⁴/4 − xᵢ²/2) + 0.1·Σ over edges (xᵢ − xⱼ)²` on a periodic 10 × 10 × 10 lattice.

    It has no closed form: `variance` is a simulated value, good to 0.003.

    Examples:
        >>> tt.targets.GinzburgLandau().start(4).shape
        torch.Size([4, 10, 10, 10])
    """

    event_shape = (10, 10, 10)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        sites = self._checked(x) ** 4 / 4 - x**2 / 2
        edges = sum((x - x.roll(1, axis)) ** 2 for axis in (-3, -2, -1))
        return (sites + 0.1 * edges).sum((-3, -2, -1))

    @property
    def mean(self) -> torch.Tensor:
        return self._filled(0)

    @property
    def variance(self) -> torch.Tensor:
        return self._filled(0.668)


class ManyWell(GibbsTarget):
    """`Σ (a⁴ − 6a² − a/2 + b²/2)` over the `d/2` pairs `(a, b)` of neighbouring coordinates.

    It has `2^(d/2)` wells. `weight` is the chance that any one `a` is positive. That, the moments
    and `log_normalizer` come from quadrature.

    Examples:
        >>> round(tt.targets.ManyWell(32).log_normalizer, 3)
        164.696
    """

    def __init__(self, d: int = 32) -> None:
        super().__init__()
        if whole_number("d", d, 2) % 2:
            raise ValueError(f"d must be even, since the coordinates come in pairs, got {d}.")
        self.event_shape = (d,)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self._tilted_well(self._checked(x)[..., ::2]) + x[..., 1::2] ** 2 / 2).sum(-1)

    @staticmethod
    def _tilted_well(a: torch.Tensor) -> torch.Tensor:
        return a**4 - 6 * a**2 - a / 2

    def _moment(self, f: Map) -> float:
        return expectation(f, lambda a: -self._tilted_well(a), -_WELL_EDGE, _WELL_EDGE).item()

    def _of_pairs(self, a: float, b: float) -> torch.Tensor:
        return torch.tensor([a, b], dtype=torch.float64).repeat(self.event_shape[0] // 2)

    @property
    def weight(self) -> float:
        return self._moment(lambda a: a > 0)

    @property
    def mean(self) -> torch.Tensor:
        return self._of_pairs(self._moment(lambda a: a), 0)

    @property
    def variance(self) -> torch.Tensor:
        return self._of_pairs(self._moment(torch.square), 1) - self.mean**2

    @property
    def log_normalizer(self) -> float:
        grid = midpoints(-_WELL_EDGE, _WELL_EDGE)
        well = (-self._tilted_well(grid)).logsumexp(0) + (grid[1] - grid[0]).log()
        return self.event_shape[0] / 2 * (well.item() + math.log(2 * math.pi) / 2)


class MuellerBrown(GibbsTarget):
    """Müller and Brown's surface, over the thermal energy `kT`: one deep well, and two others.

    `weight` is the mass outside the deep well, where `y − x < 1.2`. That, the moments and
    `log_normalizer` come from quadrature. `start` is in the second deepest well.

    Examples:
        >>> round(tt.targets.MuellerBrown().weight, 4)
        0.0256
    """

    event_shape = (2,)

    def __init__(self, kT: float = 10.0) -> None:
        super().__init__()
        self.kT = positive_number("kT", kT)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        first, second = self._checked(x).unbind(-1)
        total = torch.zeros_like(first)
        for height, (u0, v0), (uu, uv, vv) in _MUELLER_BROWN_TERMS:
            u, v = first - u0, second - v0
            total = total + height * torch.exp(uu * u * u + uv * u * v + vv * v * v)
        return total / self.kT

    def start(self, chains: int) -> torch.Tensor:
        return super().start(chains) + torch.tensor([0.62, 0.03])

    @functools.cached_property
    def _quadrature(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The points of a grid, and the log of the mass in each one's cell."""
        # The two axes are staggered, so that no point lies on the edge of the deep well.
        first, second = midpoints(-6, 4, 1000), midpoints(-4.005, 5.995, 1000)
        points = torch.cartesian_prod(first, second)
        return points, 2 * (first[1] - first[0]).log() - self(points)

    def _moment(self, f: Map) -> torch.Tensor:
        points, log_masses = self._quadrature
        return log_masses.softmax(0) @ f(points).double()

    @property
    def weight(self) -> float:
        return self._moment(lambda z: z[:, 1] - z[:, 0] < 1.2).item()

    @property
    def mean(self) -> torch.Tensor:
        return self._moment(lambda z: z)

    @property
    def variance(self) -> torch.Tensor:
        return self._moment(torch.square) - self.mean**2

    @property
    def log_normalizer(self) -> float:
        return self._quadrature[1].logsumexp(0).item()
