"""Gaussians and their mixtures."""

import math
from typing import Any

import torch

from tem_torch._util.checks import real_tensor
from tem_torch._util.devices import moved_like
from tem_torch.diffusion import checked_covariance
from tem_torch.targets.base import GibbsTarget


class GaussianMixture(GibbsTarget):
    """Components `N(means[k], covariance)` with the given weights, equal by default.

    `means` is `(components, d)`, and `covariance` a number, `(d,)` or `(d, d)`.

    Examples:
        >>> tt.targets.GaussianMixture([[-2.0], [2.0]], weights=[1, 3]).mean.tolist()
        [1.0]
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
        energies = self._energies(x)
        if len(self.means) == 1:
            return energies[..., 0]
        return -(moved_like(self.weights.log(), x) - energies).logsumexp(-1)

    def responsibilities(self, x: torch.Tensor) -> torch.Tensor:
        """The chance that each point came from each component. Their means are the `weights`."""
        return (moved_like(self.weights.log(), x) - self._energies(x)).softmax(-1)

    def _energies(self, x: torch.Tensor) -> torch.Tensor:
        offset = self._checked(x)[..., None, :] - moved_like(self.means, x)
        precision = moved_like(self._precision, x)
        pulled = offset @ precision if precision.ndim == 2 else offset * precision
        return (offset * pulled).sum(-1) / 2

    @property
    def log_normalizer(self) -> float:
        covariance = 2 * math.pi * self.covariance
        if covariance.ndim == 2:
            return covariance.logdet().item() / 2
        return covariance.expand(self.event_shape).log().sum().item() / 2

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
    """`N(mean, covariance)`, with `mean` a number or `(d,)`.

    Examples:
        >>> tt.targets.Gaussian(0.0, 4.0)(torch.tensor([[2.0]]))
        tensor([0.5000])
    """

    def __init__(self, mean: Any = 0.0, covariance: Any = 1.0) -> None:
        mean, matrix = real_tensor("mean", mean), real_tensor("covariance", covariance)
        if mean.ndim > 1:
            raise ValueError(f"mean must be a number or (d,), got {tuple(mean.shape)}.")
        size = len(mean) if mean.ndim else len(matrix) if matrix.ndim else 1
        super().__init__(mean.expand(1, size), matrix)


class FortyGaussians(GaussianMixture):
    """40 equal Gaussians of standard deviation `log(1 + e)`, scattered over `[−40, 40]²`.

    A test of whether a sampler finds every mode. The means are those that torch's generator draws
    from the seed 0.

    Examples:
        >>> tt.targets.FortyGaussians().means.shape
        torch.Size([40, 2])
    """

    def __init__(self) -> None:
        generator = torch.Generator().manual_seed(0)
        uniform = torch.rand(40, 2, generator=generator, dtype=torch.float32, device="cpu")
        super().__init__(80 * (uniform - 0.5), math.log1p(math.e) ** 2)
