"""The paper's region: a ball that grows as the step shrinks."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch

from tem_torch._util.checks import positive_number, real_number
from tem_torch.layout import Layout
from tem_torch.truncation.projections import BallProjection, Projection
from tem_torch.truncation.regions import Region


@dataclass(frozen=True)
class _Polynomial:
    lipschitz: float
    degree: float

    def __call__(self, u: float) -> float:
        return float(self.lipschitz * (1 + 2 * u**self.degree))

    def inverse(self, value: float) -> float:
        return float(((value - self.lipschitz) / (2 * self.lipschitz)) ** (1 / self.degree))


@dataclass(frozen=True, eq=False, repr=False)
class GrowthBound(Region):
    """The ball about 0 of radius `φ⁻¹(M·h^(−θ))`, which follows the step size `h ≤ 1`.

    Args:
        phi: an increasing, unbounded function; `phi(u)` bounds the drift's Lipschitz constant on
            the ball of radius `u`.
        M: above both `phi(0)` and `|b(0)|`.
        theta: in (0, ½).

    Examples:
        >>> round(tt.GrowthBound(lambda u: 4 * u + 8, M=16, theta=0.25).radius_at(2**-8), 6)
        14.0
    """

    phi: Callable[[Any], Any]
    _: KW_ONLY
    M: float
    theta: float

    def __post_init__(self) -> None:
        if not callable(self.phi):
            raise TypeError(f"phi must be a function of the radius, got {self.phi!r}.")
        self._set(M=positive_number("M", self.M), theta=real_number("theta", self.theta))
        if not 0 < self.theta < 0.5:
            raise ValueError(f"theta must lie strictly between 0 and 1/2, got {self.theta}.")
        self.require_above("phi(0)", self.phi_at(0.0))

    @classmethod
    def polynomial(
        cls, lipschitz: float, lipschitz_degree: float, *, M: float, theta: float
    ) -> "GrowthBound":
        """For `|b(x) − b(y)| ≤ L*·(1 + |x|^ℓ + |y|^ℓ)·|x − y|`, where `φ(u) = L*·(1 + 2u^ℓ)`.

        `lipschitz` is L* and `lipschitz_degree` is ℓ, which is 2 for a cubic drift.
        """
        phi = _Polynomial(
            positive_number("lipschitz", lipschitz),
            positive_number("lipschitz_degree", lipschitz_degree),
        )
        return cls(phi, M=M, theta=theta)

    def radius_at(self, step_size: float) -> float:
        if positive_number("step_size", step_size) > 1:
            raise ValueError(
                f"GrowthBound needs step_size ≤ 1, got {step_size}. Lower it, or use a Ball."
            )
        return _inverse(self, self.M * step_size**-self.theta)

    def projection(self, layout: Layout, like: torch.Tensor) -> Projection:
        return BallProjection(None)

    def require_above(self, name: str, value: float) -> None:
        if value >= self.M:
            raise ValueError(
                f"GrowthBound needs M > max(phi(0), |b(0)|), but M = {self.M:g} and "
                f"{name} = {value:g}. Raise M."
            )

    def phi_at(self, u: float) -> float:
        try:
            try:
                value = self.phi(u)
            except (TypeError, AttributeError):  # It is written with torch functions.
                value = self.phi(torch.tensor(u, dtype=torch.float64))
        except OverflowError:
            return math.inf
        number = real_number(f"phi({u:g})", value)
        if math.isnan(number):
            raise ValueError(f"phi({u:g}) is NaN. phi must be defined for every radius from 0.")
        return number


@functools.lru_cache(maxsize=64)
def _inverse(bound: GrowthBound, level: float) -> float:
    if isinstance(bound.phi, _Polynomial):
        return bound.phi.inverse(level)
    low, high = 0.0, 1.0
    while (value := bound.phi_at(high)) < level:
        if value < bound.phi_at(low) or high > 1e300:
            raise ValueError(
                f"phi must increase without bound, but phi({high:g}) = {value:g} and it never "
                f"reaches M·h^(−θ) = {level:g}. A globally Lipschitz drift needs no region: use "
                "truncation=None."
            )
        low, high = high, 2 * high
    # Bisection copes with an overflowing phi, and SciPy takes longer to import than this to run.
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if bound.phi_at(middle) <= level else (low, middle)
    return low
