"""Models with known answers, for tests, benchmarks and first steps.

Each Gibbs target is a module that maps a batch to its energies: `tt.TEM(potential=target)`. Its
`mean` and `variance`, at temperature 1, are float64 and shaped like one chain.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import nn

from tem_torch._util.checks import real_tensor, whole_number
from tem_torch.diffusion import checked_covariance
from tem_torch.kernels.tem import TEM
from tem_torch.truncation.growth import GrowthBound

__all__ = [
    "DoubleWell",
    "Gaussian",
    "GaussianMixture",
    "GinzburgLandau",
    "PaperExample",
    "ScalarDrift",
]

_Map = Callable[[torch.Tensor], torch.Tensor]
_GRID_POINTS = 200_001


def _expectation(f: _Map, log_density: _Map, low: float, high: float) -> torch.Tensor:
    """By the midpoint rule, over an interval at whose ends the density is negligible or even."""
    edges = torch.linspace(low, high, _GRID_POINTS, dtype=torch.float64, device="cpu")
    grid = (edges[1:] + edges[:-1]) / 2
    return (log_density(grid).softmax(0) * f(grid)).sum()


class _GibbsTarget(nn.Module):
    event_shape: tuple[int, ...]

    def start(self, chains: int) -> torch.Tensor:
        """A batch at the origin."""
        return torch.zeros(whole_number("chains", chains, 1), *self.event_shape)

    def _checked(self, x: torch.Tensor) -> torch.Tensor:
        if x.shape[x.ndim - len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"{type(self).__name__} takes x of shape (chains, *{self.event_shape}), got "
                f"{tuple(x.shape)}. Its start(chains) gives such a batch."
            )
        return x

    def _filled(self, value: float | torch.Tensor) -> torch.Tensor:
        return torch.full(self.event_shape, float(value), dtype=torch.float64)


class GaussianMixture(_GibbsTarget):
    """Components `N(means[k], covariance)` with the given weights, equal by default.

    `means` is `(components, d)`, and `covariance` a number, `(d,)` or `(d, d)`.
    """

    means: torch.Tensor
    weights: torch.Tensor
    covariance: torch.Tensor
    _precision: torch.Tensor

    def __init__(self, means: Any, covariance: Any = 1.0, weights: Any = None) -> None:
        super().__init__()
        means = real_tensor("means", means)
        if means.ndim != 2:
            raise ValueError(f"means must be (components, d), got {tuple(means.shape)}.")
        components, size = means.shape
        weights = real_tensor("weights", [1.0] * components if weights is None else weights)
        if weights.shape != (components,) or (weights <= 0).any():
            raise ValueError(f"weights must be {components} positive numbers, got {weights}.")
        covariance = checked_covariance("covariance", covariance)
        if covariance.ndim and len(covariance) != size:
            raise ValueError(f"covariance has shape {tuple(covariance.shape)}, but d = {size}.")
        dense = covariance.ndim == 2
        self.event_shape = (size,)
        self.register_buffer("means", means)
        self.register_buffer("weights", weights / weights.sum())
        self.register_buffer("covariance", covariance)
        self.register_buffer("_precision", covariance.inverse() if dense else 1 / covariance)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        offset, precision = self._checked(x)[..., None, :] - self.means.to(x), self._precision.to(x)
        pulled = offset @ precision if precision.ndim == 2 else offset * precision
        energies = (offset * pulled).sum(-1) / 2
        if len(self.means) == 1:
            return energies[..., 0]
        return -(self.weights.log().to(x) - energies).logsumexp(-1)

    @property
    def mean(self) -> torch.Tensor:
        return self.weights @ self.means

    @property
    def variance(self) -> torch.Tensor:
        within = self.covariance.diagonal() if self.covariance.ndim == 2 else self.covariance
        return within + self.weights @ (self.means - self.mean) ** 2

    @property
    def distribution(self) -> torch.distributions.Distribution:
        """The same law as a torch distribution, for exact samples."""
        covariance = self.covariance
        if covariance.ndim < 2:
            covariance = covariance.expand(self.event_shape).diag()
        if len(self.means) == 1:
            return torch.distributions.MultivariateNormal(self.means[0], covariance)
        components = torch.distributions.MultivariateNormal(self.means, covariance)
        choice = torch.distributions.Categorical(self.weights)
        return torch.distributions.MixtureSameFamily(choice, components)


class Gaussian(GaussianMixture):
    """`N(mean, covariance)`, with `mean` a number or `(d,)`."""

    def __init__(self, mean: Any = 0.0, covariance: Any = 1.0) -> None:
        mean, matrix = real_tensor("mean", mean), real_tensor("covariance", covariance)
        if mean.ndim > 1:
            raise ValueError(f"mean must be a number or (d,), got {tuple(mean.shape)}.")
        size = len(mean) if mean.ndim else len(matrix) if matrix.ndim else 1
        super().__init__(mean.expand(1, size), matrix)


class DoubleWell(_GibbsTarget):
    """`‖x‖⁴/4 − ‖x‖²/2` in `d` dimensions. Its moments come from quadrature over the radius."""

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

        return self._filled(_expectation(torch.square, log_density, 0, d**0.25 + 6) / d)


class GinzburgLandau(_GibbsTarget):
    """`Σ (xᵢ⁴/4 − xᵢ²/2) + 0.1·Σ over edges (xᵢ − xⱼ)²` on a periodic 10 × 10 × 10 lattice.

    It has no closed form: `variance` is a simulated value, good to 0.003.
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


def _rough_factor(r: torch.Tensor) -> torch.Tensor:
    return 6 - r - 2 * r.cos()


def _modulated_integral(x: torch.Tensor) -> torch.Tensor:
    fast, slow = 2.25 * math.pi, 1.75 * math.pi
    beats = (fast * x).cos() / fast + (slow * x).cos() / slow
    return -(x**2) / 2 - (2 * math.pi * x).cos() / math.pi + beats / 2


# Each drift b, with an integral of it.
_SCALAR_DRIFTS: dict[str, tuple[_Map, _Map]] = {
    "linear": (lambda x: -x, lambda x: -(x**2) / 2),
    "cubic": (lambda x: x - x**3, lambda x: x**2 / 2 - x**4 / 4),
    "quadratic": (lambda x: x * (6 - x.abs()), lambda x: 3 * x**2 - x.abs() ** 3 / 3),
    "sine": (lambda x: (2 * x).sin() - x, lambda x: -(2 * x).cos() / 2 - x**2 / 2),
    "logarithmic": (
        lambda x: x.abs().log1p() - 1.5 * x - 2 * x.sin(),
        lambda x: (x + x.sign()) * x.abs().log1p() - x - 0.75 * x**2 + 2 * x.cos(),
    ),
    "modulated": (
        lambda x: (2 - (math.pi * x / 4).cos()) * (2 * math.pi * x).sin() - x,
        _modulated_integral,
    ),
    "rough": (
        lambda x: x * _rough_factor(x.abs()),
        lambda x: 3 * x**2 - x.abs() ** 3 / 3 - 2 * (x * x.sin() + x.cos()),
    ),
}


class ScalarDrift(_GibbsTarget):
    """One of the one-dimensional drifts that Huang and Li list, by its name in `names`.

    `drift` is `b`, and the module is the potential `U` with `b = −U′`, so its moments are those of
    `dx = b dt + √2 dB`. They come from quadrature.
    """

    names: ClassVar[tuple[str, ...]] = tuple(_SCALAR_DRIFTS)
    event_shape = (1,)

    def __init__(self, name: str) -> None:
        super().__init__()
        if name not in self.names:
            raise ValueError(f"name must be one of {', '.join(self.names)}, got {name!r}.")
        self.name = name

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return -_SCALAR_DRIFTS[self.name][1](self._checked(x)[..., 0])

    def drift(self, x: torch.Tensor) -> torch.Tensor:
        return _SCALAR_DRIFTS[self.name][0](x)

    def expectation(self, f: _Map) -> torch.Tensor:
        """`E f(X)`, for an `f` that works element by element."""
        return _expectation(f, _SCALAR_DRIFTS[self.name][1], -20, 20)

    @property
    def mean(self) -> torch.Tensor:
        return self._filled(self.expectation(lambda x: x))

    @property
    def variance(self) -> torch.Tensor:
        return self.expectation(torch.square) - self.mean**2


class PaperExample:
    """Huang and Li's rough potential: `b(z) = z·(6 − |z| − 2cos|z|)` with correlated noise.

    The noise is not isotropic, so the invariant law is no Gibbs measure. The `mean_*` values are
    its moments, from the Fokker–Planck equation by fourth-order differences. `L`, `K` and `R` are
    the drift's dissipativity constants.
    """

    event_shape = (2,)
    truncation = GrowthBound(lambda u: 4 * u + 8, M=16, theta=0.25)
    L, K, R = 8.0, 1.0, 20.0
    mean_cos_norm = 0.421908
    mean_norm = 5.156184
    mean_squared_norm = 26.62131
    mean_product = 0.04797

    @property
    def diffusion(self) -> torch.Tensor:
        return torch.tensor([[1.0, 0.0], [0.6, 0.8]], dtype=torch.float64)

    @staticmethod
    def drift(z: torch.Tensor) -> torch.Tensor:
        return z * _rough_factor(torch.linalg.vector_norm(z, dim=-1, keepdim=True))

    def start(self, chains: int) -> torch.Tensor:
        """A batch at the paper's starting point, (1, 0.5)."""
        return torch.tensor([1.0, 0.5]).repeat(whole_number("chains", chains, 1), 1)

    def kernel(self, step_size: float = 2**-10) -> TEM:
        """TEM with the paper's ball."""
        return TEM(
            drift=self.drift,
            diffusion=self.diffusion,
            step_size=step_size,
            truncation=self.truncation,
        )
