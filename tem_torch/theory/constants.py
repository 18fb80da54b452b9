"""The constants of the contraction theorem. Most underflow any float, so all are logarithms.

With `a = (2L + 1) / (2α₁)`, the weight is `ϕ(u) = exp(−a·(u² + 2u))` and `Φ` is its integral.
Since `α₁ < 1/100`, `a` exceeds 50 and `ϕ(1) < e⁻¹⁵⁰`. So `Φ(s + 1) = Φ(1)` far beyond float64's
precision, and each of the paper's integrals has a closed form.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from scipy import special

from tem_torch._util.checks import positive_number, real_number, real_tensor
from tem_torch.diffusion import checked_diffusion, require_full_rank

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_LARGEST_LOG_STEEPNESS = 600
_PRINTED = (
    "alpha1",
    "alpha2",
    "alpha3",
    "alpha4",
    "alpha5",
    "rate",
    "ergodicity_step_bound",
    "error_step_bound",
)


@dataclass(frozen=True, eq=False, repr=False)
class Constants:
    """Every `log_*` value is a natural logarithm. Print it for a table.

    Args:
        L, K, R: `⟨x − y, b(x) − b(y)⟩` is at most `L|x − y|²` up to a distance of `R`, and
            `−K|x − y|²` beyond.
        diffusion: `Σ` as a number, `(d,)` or `(d, q)`; `√(2T)` for a potential.
        M, theta: those of the `GrowthBound`. `theta` serves as the paper's `θ̄`.

    Examples:
        >>> constants = tt.theory.Constants(L=8, K=1, R=20, diffusion=1.0, M=16, theta=0.25)
        >>> constants.log_rate < -1000
        True
    """

    _: KW_ONLY
    L: float
    K: float
    R: float
    diffusion: Any
    M: float
    theta: float

    def __post_init__(self) -> None:
        for name in "L", "K", "M", "theta":
            object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        object.__setattr__(self, "R", checked_radius(self.R))
        object.__setattr__(self, "diffusion", checked_diffusion(self.diffusion))
        require_full_rank(self.diffusion, "the paper's theory")
        if self.theta >= 0.5:
            raise ValueError(f"theta must lie strictly between 0 and 1/2, got {self.theta}.")
        if (least := max(1, math.sqrt(self.K))) > self.M:
            raise ValueError(
                f"The theorems need M ≥ max(1, √K) = {least:g}, got {self.M}. Raise M."
            )

    @property
    def r1(self) -> float:
        """`2R + 16`, beyond which the distance `f` is linear."""
        return 2 * self.R + 16

    @functools.cached_property
    def log_alpha1(self) -> float:
        def log_mass(sd: float) -> float:
            near, far = special.log_ndtr([-1 / (4 * sd), -3 / (8 * sd)])
            return float(near + _log_one_minus_exp(far - near))

        factor = _log_one_minus_exp(-1 / (8 * max(self._spreads) ** 2)) - math.log(16)
        return factor + self._infimum(log_mass)

    @property
    def log_alpha2(self) -> float:
        log_integral = self._log_inverse_weight_integral(torch.tensor(self.r1, dtype=torch.float64))
        return self.log_alpha1 - math.log(2 * self._total_weight) - log_integral.item()

    @property
    def log_alpha3(self) -> float:
        def log_value(sd: float) -> float:
            exponent = min(-1 / (2 * sd**2), math.log(8) - 32 / sd**2)
            return math.log(5) - 3 * math.log(sd) - _LOG_ROOT_TWO_PI + exponent

        return self._infimum(log_value)

    @property
    def log_alpha4(self) -> float:
        def log_value(sd: float) -> float:
            # The integral of u³·p(u) from 0 to z is 2·P(2, z²/2) / √(2π).
            moment = math.log(2 * special.gammainc(2, 1 / (8 * sd**2))) - _LOG_ROOT_TWO_PI
            return math.log(4) + 3 * math.log(sd) + _log_one_minus_exp(-1 / sd**2) + moment

        return self._infimum(log_value)

    @property
    def log_alpha5(self) -> float:
        far = self.log_weight(self.r1).item() + _log(self.R * self.K / (4 * self.r1))
        return min(far, self._log_shared_factor + self.log_alpha4 - math.log(4))

    @property
    def log_rate(self) -> float:
        """The rate `c` in `E f(|X′ − Y′|) ≤ (1 − c·h)·f(|x − y|)`."""
        return min(math.log(self.M), self.log_alpha5, self.log_alpha2)

    @property
    def log_ergodicity_step_bound(self) -> float:
        """`(K/M²)^(1/(1−2θ)) ∧ 2/K`: up to this step, the chain is proved to be ergodic."""
        log_k = math.log(self.K)
        return min((log_k - 2 * math.log(self.M)) / (1 - 2 * self.theta), math.log(2) - log_k)

    @property
    def log_error_step_bound(self) -> float:
        """Up to this step, the contraction and the errors of order `√h` are proved."""
        log_m, power = math.log(self.M), 1 / (1 - 2 * self.theta)
        return min(
            self.log_ergodicity_step_bound,
            -math.log(max(self.K, self.L)),
            2 * power * (self._log_shared_factor + self.log_alpha3 - math.log(8) - log_m),
            2 * math.log(self.r1 / 18),
            2 * _log(self.R),
            -2 * math.log(4 * self.M),
            -2 * power * math.log(4 * self.M * self.r1),
            -power * log_m,
        )

    def log_weight(self, u: Any) -> torch.Tensor:
        """`log ϕ(u)`, for distances `u`."""
        distances = _distances(u)
        return distances * (distances + 2) * -self._steepness

    def distance(self, u: Any) -> torch.Tensor:
        """The concave distance `f(u)`. In floats it soon stops growing; see `log_slope`."""
        u, a = _distances(u), self._steepness
        root = math.sqrt(a)
        beyond = torch.special.erfcx(root * (u + 1)) / special.erfcx(root)
        value = -self._total_weight * torch.expm1(self.log_weight(u) + beyond.log())
        # The series takes over where u + 1 would round u away.
        return torch.where(a * u < 1e-5, u * (1 - a * u), value)

    def log_slope(self, u: Any) -> torch.Tensor:
        """`log f′(u)`, which is `log ϕ(u) + log ρ(u)` up to `r1`, and constant beyond."""
        u = _distances(u).clamp_max(self.r1)
        whole = self._log_inverse_weight_integral(u.new_tensor(self.r1))
        share = (self._log_inverse_weight_integral(u) - whole).exp()
        return self.log_weight(u) + torch.log1p(-share / 2)

    def __repr__(self) -> str:
        values = {name: getattr(self, f"log_{name}") / math.log(10) for name in _PRINTED}
        return "\n".join(
            f"{name:<22} {f'{10**log10:.6g}' if log10 > -300 else f'10^({log10:.6g})'}"
            for name, log10 in values.items()
        )

    @functools.cached_property
    def _spreads(self) -> tuple[float, float]:
        """The roots of the smallest and the largest eigenvalue of `Γ`."""
        sigma = self.diffusion
        values = torch.linalg.svdvals(sigma) if sigma.ndim == 2 else sigma.abs()
        return values.min().item(), values.max().item()

    def _infimum(self, log_value: Callable[[float], float]) -> float:
        # Each of the paper's functions rises and then falls, so its infimum is at an end.
        return min(map(log_value, self._spreads))

    @property
    def _steepness(self) -> float:
        log_steepness = math.log(self.L + 0.5) - self.log_alpha1
        if log_steepness > _LARGEST_LOG_STEEPNESS:
            raise OverflowError(
                f"With a diffusion as small as {self._spreads[0]:g}, even the logarithm of this "
                "constant is beyond float64. Rescale x so that the diffusion is nearer 1."
            )
        return math.exp(log_steepness)

    @property
    def _total_weight(self) -> float:
        """`Φ(1)`."""
        root = math.sqrt(self._steepness)
        return float(math.sqrt(math.pi) / (2 * root) * special.erfcx(root))

    @property
    def _log_shared_factor(self) -> float:
        """`α₂·Φ(1)/α₁`."""
        return self.log_alpha2 + math.log(self._total_weight) - self.log_alpha1

    def _log_inverse_weight_integral(self, u: torch.Tensor) -> torch.Tensor:
        """The integral of `1/ϕ` from 0 to `u`, through Dawson's function."""
        root, log_weight = math.sqrt(self._steepness), self.log_weight(u)
        upper = torch.as_tensor(special.dawsn(root * (u.numpy() + 1)))
        difference = (upper - special.dawsn(root) * log_weight.exp()).clamp_min(0)
        return torch.log(difference / root) - log_weight


def checked_radius(value: Any) -> float:
    radius = real_number("R", value)
    if not 0 <= radius < math.inf:
        raise ValueError(f"R must be finite and at least 0, got {value!r}.")
    return radius


def _distances(u: Any) -> torch.Tensor:
    distances = real_tensor("u", u)
    if (distances < 0).any():
        raise ValueError(f"u is a distance and must not be negative, got {u!r}.")
    return distances


def _log(value: float) -> float:
    return math.log(value) if value else -math.inf


def _log_one_minus_exp(exponent: float) -> float:
    return math.log(-math.expm1(exponent))
