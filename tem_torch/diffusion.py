"""Constant linear maps of a step: the diffusion Σ and the preconditioner P.

A map is a tensor: () for a multiple of the identity, (d,) for a diagonal, (d, q) for a matrix.
None is the identity.
"""

import contextlib
from typing import Any, NamedTuple

import torch

from tem_torch._util.checks import real_tensor
from tem_torch._util.devices import moved_like, product
from tem_torch.layout import Layout, Position, describe_shape, map_position, tensors_of

_LARGEST_FUSED_MATRIX = 64
# Eigenvalues below this share of the largest may be the square of float32's rounding.
_SMALLEST_VARIANCE = 1e-12


def transform(
    matrix: torch.Tensor | None, rows: torch.Tensor, tracing: bool = False
) -> torch.Tensor:
    """Apply a map to each row."""
    if matrix is None:
        return rows
    if matrix.ndim < 2:
        return rows * matrix
    if tracing and matrix.numel() <= _LARGEST_FUSED_MATRIX:
        # A matrix product would be a library call that splits the compiled loop in two.
        return (rows[..., None, :] * matrix).sum(-1)
    return product(rows, matrix.mT)


def square_root(covariance: torch.Tensor) -> torch.Tensor:
    """L with L Lᵀ = `covariance`."""
    return covariance.sqrt() if covariance.ndim < 2 else torch.linalg.cholesky(covariance)


def inverse(factor: torch.Tensor) -> torch.Tensor:
    return 1 / factor if factor.ndim < 2 else torch.linalg.inv(factor).contiguous()


def covariance_of(factor: torch.Tensor) -> torch.Tensor:
    return factor * factor if factor.ndim < 2 else product(factor, factor.mT)


def is_diagonal(covariance: torch.Tensor) -> bool:
    if covariance.ndim < 2:
        return True
    scale = covariance.diagonal().sqrt()
    correlation = (covariance / scale / scale[:, None]).nan_to_num(0)
    return bool(correlation.triu(1).abs().max() < 1e-6)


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

    preconditioner: torch.Tensor | None = None
    noise_factor: torch.Tensor | None = None
    whiten: torch.Tensor | None = None

    @classmethod
    def preconditioned(cls, matrix: torch.Tensor | None, like: torch.Tensor) -> "Geometry":
        if matrix is None:
            return cls()
        check_dimension("preconditioner", matrix, like.shape[-1])
        root = square_root(matrix).contiguous()
        return cls(*(moved_like(each, like) for each in (matrix, root, inverse(root))))

    @classmethod
    def diffusing(cls, sigma: torch.Tensor, like: torch.Tensor) -> "Geometry":
        check_dimension("diffusion", sigma, like.shape[-1])
        covariance = covariance_of(sigma)
        if is_degenerate(sigma):
            covariance = _with_noise_everywhere(covariance)
        whiten = inverse(square_root(covariance))
        return cls(None, moved_like(sigma.contiguous(), like), moved_like(whiten, like))

    def widened(self, ndim: int, like: torch.Tensor) -> "Geometry":
        """The same preconditioner, with each map as a diagonal or, for an `ndim` of 2, a matrix."""
        ones = like.new_ones(like.shape[-1])
        maps = [ones if each is None else each for each in self]
        return Geometry(*(each.diag() if each.ndim < ndim else each for each in maps))

    @property
    def metric(self) -> torch.Tensor | None:
        """The map into the preconditioner's coordinates, where there is one."""
        return None if self.preconditioner is None else self.whiten

    def spread(self, noise_scale: torch.Tensor) -> torch.Tensor:
        """The standard deviation of a step's noise in each coordinate."""
        if self.noise_factor is None:
            return noise_scale
        if self.noise_factor.ndim < 2:
            return noise_scale * self.noise_factor.abs()
        return noise_scale * self.noise_factor.square().sum(-1).sqrt()

    def noise_width(self, size: int) -> int:
        return (
            size
            if self.noise_factor is None or self.noise_factor.ndim < 2
            else self.noise_factor.shape[1]
        )
