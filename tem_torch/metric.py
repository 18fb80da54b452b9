"""A preconditioner `P`, in the form in which kernels and states hold it."""

from typing import Any, NamedTuple

import torch

from tem_torch._util.checks import real_tensor
from tem_torch.maps import Dense, Diagonal, LowRank, Map, as_map

# A correction is padded to one of these ranks, since each new rank costs a compilation.
RANKS = (4, 16, 64)

# Orthonormal axes, (rank, d), and the variance along each, (rank,). It is stored as it is.
Correction = tuple[torch.Tensor, torch.Tensor]


class Metric(NamedTuple):
    """`matrix` is (), (d,) or (d, d). A diagonal `D` may have a `correction`, which gives

    `P = √D·(I + axesᵀ·diag(variances − 1)·axes)·√D`.
    """

    matrix: torch.Tensor
    correction: Correction | None = None

    @property
    def is_dense(self) -> bool:
        return self.matrix.ndim == 2

    def covariance(self) -> Map:
        if self.correction is None:
            return as_map(self.matrix)
        left, right = self._factors(1)
        return LowRank(self.matrix, left, right * self.matrix.sqrt())

    def root(self) -> Map:
        """An `L` with `L Lᵀ = P`."""
        if self.correction is not None:
            return LowRank(self.matrix.sqrt(), *self._factors(0.5))
        if self.is_dense:
            return Dense(torch.linalg.cholesky(self.matrix))
        return Diagonal(self.matrix.sqrt())

    def as_dense(self) -> "Metric":
        if self.is_dense:
            return self
        matrix = self.covariance().apply(torch.ones_like(self.matrix).diag())
        return Metric((matrix + matrix.T) / 2)

    def _factors(self, power: float) -> tuple[torch.Tensor, torch.Tensor]:
        assert self.correction is not None
        axes, variances = (each.to(self.matrix) for each in self.correction)
        rank = next((each for each in RANKS if each >= len(axes)), len(axes))
        both = torch.stack([axes * self.matrix.sqrt(), axes * (variances[:, None] ** power - 1)])
        left, right = torch.nn.functional.pad(both, (0, 0, 0, rank - len(axes)))
        return left, right


def checked_correction(value: Any) -> Correction:
    advice = 'low_rank must be "auto", None, or what run.kernel.low_rank holds'
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise ValueError(f"{advice}, got {value!r}. Warm-up chooses the rank itself.")
    axes, variances = (real_tensor("low_rank", each) for each in value)
    is_sound = axes.ndim == 2 and variances.shape == axes.shape[:1] and (variances > 0).all()
    if not (is_sound and torch.allclose(axes @ axes.T, torch.ones_like(variances).diag(), 0, 1e-4)):
        raise ValueError(
            f"{advice}: orthonormal axes of shape (rank, d), and a positive variance for each."
        )
    return axes, variances
