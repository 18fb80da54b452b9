"""The drifts of Huang and Li's paper."""

import math
from typing import ClassVar

import torch

from tem_torch._util.checks import whole_number
from tem_torch.kernels.tem import TEM
from tem_torch.targets.base import GibbsTarget, Map, expectation
from tem_torch.truncation.growth import GrowthBound


def _rough_factor(r: torch.Tensor) -> torch.Tensor:
    return 6 - r - 2 * r.cos()


def _modulated_integral(x: torch.Tensor) -> torch.Tensor:
    fast, slow = 2.25 * math.pi, 1.75 * math.pi
    beats = (fast * x).cos() / fast + (slow * x).cos() / slow
    return -(x**2) / 2 - (2 * math.pi * x).cos() / math.pi + beats / 2


# Each drift b, with an integral of it.
_SCALAR_DRIFTS: dict[str, tuple[Map, Map]] = {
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


class ScalarDrift(GibbsTarget):
    """One of the one-dimensional drifts that Huang and Li list, by its name in `names`.

    `drift` is `b`, and the module is the potential `U` with `b = −U′`, so its moments are those of
    `dx = b dt + √2 dB`. They come from quadrature.

    Examples:
        >>> tt.targets.ScalarDrift("cubic").drift(torch.tensor(2.0))
        tensor(-6.)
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

    def expectation(self, f: Map) -> torch.Tensor:
        """`E f(X)`, for an `f` that works element by element."""
        return expectation(f, _SCALAR_DRIFTS[self.name][1], -20, 20)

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

    Examples:
        >>> example = tt.targets.PaperExample()
        >>> tt.sample(example.kernel(), example.start(8), thin=100, seed=0).samples.shape
        torch.Size([8, 1, 2])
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
