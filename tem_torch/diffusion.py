"""The diffusion Σ and the preconditioner P: their checks, and the maps that they give a step."""

import contextlib
from typing import Any, NamedTuple

import torch

from tem_torch._util.checks import real_tensor
from tem_torch._util.internals import has_values
from tem_torch.layout import Layout, Position, describe_shape, map_position, tensors_of
from tem_torch.maps import Dense, Diagonal, Map, as_map, moved, transform
from tem_torch.metric import Metric

# Eigenvalues below this share of the largest may be the square of float32's rounding.
_SMALLEST_VARIANCE = 1e-12


def checked_diffusion(value: Any) -> torch.Tensor:
    if callable(value):
        raise TypeError(
            "diffusion must be a number or a tensor, because the noise is additive: it cannot "
            "depend on x. For a diffusion σ(x) in each coordinate, Lamperti's change of variables "
            "y = ∫ dx/σ(x) gives diffusion=1 and the drift b/σ − σ'/2."
        )
    sigma = real_tensor("diffusion", value)
    if sigma.ndim > 2:
        raise ValueError(
            f"diffusion must be a number, (d,) or (d, q), got shape {tuple(sigma.shape)}."
        )
    if not sigma.any():
        raise ValueError(
            f"diffusion is singular in every direction, so there is no noise: got Σ = {value!r}. "
            "For gradient descent, give potential= and temperature=0."
        )
    return sigma


def is_degenerate(sigma: torch.Tensor) -> bool:
    """Whether some direction has no noise, so that `Γ = Σ Σᵀ` has no inverse."""
    if sigma.ndim < 2:
        return bool((sigma == 0).any())
    # Rows are scaled first: coordinates in very different units are not a rank defect.
    rows = torch.nn.functional.normalize(sigma, dim=1, eps=1e-300)
    given_in_float32 = sigma.float().equal(sigma)
    tolerance = 4 * torch.finfo(torch.float32).eps if given_in_float32 else 1e-7
    return int(torch.linalg.matrix_rank(rows, rtol=tolerance)) < len(sigma)


def require_full_rank(sigma: torch.Tensor | None, call: str) -> None:
    if sigma is not None and is_degenerate(sigma):
        raise ValueError(
            f"diffusion is singular, and {call} needs the inverse of Σ Σᵀ. Give every direction "
            "some noise (a matrix needs rank d, so at least d columns)."
        )


def _with_noise_everywhere(covariance: torch.Tensor) -> torch.Tensor:
    """Directions with no noise get the mean variance of the others, so as to have some scale."""
    values, vectors = torch.linalg.eigh(covariance) if covariance.ndim == 2 else (covariance, None)
    noisy = values > (0 if vectors is None else _SMALLEST_VARIANCE * values.max())
    values = values.where(noisy, values[noisy].mean())
    return values if vectors is None else vectors * values @ vectors.mT


def checked_covariance(name: str, value: Any) -> torch.Tensor:
    matrix = real_tensor(name, value)
    if matrix.ndim > 2 or (matrix.ndim == 2 and matrix.shape[0] != matrix.shape[1]):
        raise ValueError(f"{name} must be (d,) or (d, d), got {tuple(matrix.shape)}.")
    if matrix.ndim < 2:
        definite = bool((matrix > 0).all())
    else:
        scale = matrix.diagonal().abs().sqrt()
        if ((matrix - matrix.mT).abs() > 1e-3 * scale * scale[:, None]).any():
            raise ValueError(
                f"{name} must be symmetric. Pass a covariance, not its Cholesky factor."
            )
        matrix = (matrix + matrix.mT) / 2
        definite = not torch.linalg.cholesky_ex(matrix).info
    if not definite:
        raise ValueError(f"{name} must be positive definite, as a covariance is, got {value!r}.")
    return matrix


def checked_preconditioner(value: Any) -> Position:
    """Positive entries may be a diagonal in the shape of one chain, which `as_matrix` can tell."""
    given: Position = map_position(lambda part: real_tensor("preconditioner", part), value)
    is_positive = all((part > 0).all() for part in tensors_of(given))
    if isinstance(given, torch.Tensor) and given.ndim == 2 and given.diagonal().all():
        with contextlib.suppress(*[ValueError] * is_positive):
            return checked_covariance("preconditioner", given)
    if is_positive:
        return given
    raise ValueError(
        f"preconditioner must be positive definite, as a covariance is, got {value!r}. To hold "
        "coordinates fixed, leave them out of x0, and put them back inside the energy, as in "
        "lambda free: energy(torch.cat([fixed.expand(len(free), -1), free], 1))."
    )


def as_matrix(preconditioner: Position, layout: Layout) -> torch.Tensor:
    """As (), (d,) or (d, d)."""
    if isinstance(preconditioner, torch.Tensor):
        if preconditioner.ndim < 2:
            return preconditioner
        if preconditioner.shape == (layout.size, layout.size):
            was_checked = not (preconditioner > 0).all()
            return (
                preconditioner
                if was_checked
                else checked_covariance("preconditioner", preconditioner)
            )
        if (preconditioner.shape,) != layout.shapes or not (preconditioner > 0).all():
            event = layout.unflatten(torch.empty(layout.size, device="meta"))
            raise ValueError(
                f"preconditioner has shape {describe_shape(preconditioner)}, but one chain has "
                f"shape {describe_shape(event)}, with d = {layout.size} coordinates. Give (d,), "
                "(d, d), or a positive diagonal in the shape of one chain."
            )
    return layout.per_coordinate("preconditioner", preconditioner, tensors_of(preconditioner)[0])


def check_dimension(name: str, matrix: torch.Tensor, size: int) -> None:
    if matrix.ndim and len(matrix) != size:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}, but one chain has d = {size} coordinates. "
            f"Its first axis must have length {size}."
        )


class Geometry(NamedTuple):
    """The maps of one run, in its dtype and on its device.

    `noise_factor` turns standard normals into the noise: Σ, or a square root of P.
    `whiten` takes that noise back to unit covariance, in the directions that have any.
    """

    preconditioner: Map | None = None
    noise_factor: Map | None = None
    whiten: Map | None = None

    @classmethod
    def preconditioned(cls, metric: Metric | None, like: torch.Tensor) -> "Geometry":
        if metric is None:
            return cls()
        check_dimension("preconditioner", metric.matrix, like.shape[-1])
        root = metric.root()
        return cls(*(moved(each, like) for each in (metric.covariance(), root, root.inverse())))

    @classmethod
    def diffusing(cls, sigma: torch.Tensor, like: torch.Tensor) -> "Geometry":
        check_dimension("diffusion", sigma, like.shape[-1])
        (covariance,) = as_map(sigma).covariance()
        if is_degenerate(sigma):
            covariance = _with_noise_everywhere(covariance)
        whiten = Metric(covariance).root().inverse()
        return cls(None, moved(as_map(sigma), like), moved(whiten, like))

    @property
    def metric(self) -> Map | None:
        """The map into the preconditioner's coordinates, where there is one."""
        return None if self.preconditioner is None else self.whiten

    @property
    def has_uncorrelated_noise(self) -> bool:
        if not isinstance(self.noise_factor, Dense):
            return isinstance(self.noise_factor, Diagonal | None)
        (covariance,), scale = self.noise_factor.covariance(), self.noise_factor.row_norms()
        correlation = (covariance / scale / scale[:, None]).nan_to_num(0)
        return not has_values(scale) or bool(correlation.triu(1).abs().max() < 1e-6)

    def whiten_force(self, force: torch.Tensor, tracing: bool = False) -> torch.Tensor:
        """The preconditioned force, whitened. With a preconditioner, that is a single product."""
        if self.preconditioner is None or self.noise_factor is None:
            return transform(self.whiten, force, tracing)
        return self.noise_factor.transposed().apply(force, tracing)

    def spread(self, noise_scale: torch.Tensor) -> torch.Tensor:
        """The standard deviation of a step's noise in each coordinate."""
        if self.noise_factor is None:
            return noise_scale
        return noise_scale * self.noise_factor.row_norms()

    def noise_width(self, size: int) -> int:
        return self.noise_factor.matrix.shape[1] if isinstance(self.noise_factor, Dense) else size
