"""Constant linear maps of a chain's coordinates. They hold tensors only, so they can be traced.

All have the same methods. Where a map is optional, None is the identity.
"""

from typing import NamedTuple

import torch

from tem_torch._util.devices import moved_like, product
from tem_torch._util.trees import map_tensors

_LARGEST_FUSED_MATRIX = 64


class Diagonal(NamedTuple):
    """The `entries` are (d,), or () for a multiple of the identity."""

    entries: torch.Tensor

    def apply(self, rows: torch.Tensor, tracing: bool = False) -> torch.Tensor:
        return rows * self.entries

    def transposed(self) -> "Diagonal":
        return self

    def inverse(self) -> "Diagonal":
        return Diagonal(1 / self.entries)

    def covariance(self) -> "Diagonal":
        """That of standard normals, once they are mapped."""
        return Diagonal(self.entries * self.entries)

    def row_norms(self) -> torch.Tensor:
        return self.entries.abs()

    def absolute(self) -> "Diagonal":
        """It takes a bound on each coordinate to one on its image."""
        return Diagonal(self.entries.abs())

    def log_determinant(self, size: int) -> torch.Tensor:
        return self.entries.abs().log().expand(size).sum()


class Dense(NamedTuple):
    """The `matrix` is (d, q)."""

    matrix: torch.Tensor

    def apply(self, rows: torch.Tensor, tracing: bool = False) -> torch.Tensor:
        if tracing and self.matrix.numel() <= _LARGEST_FUSED_MATRIX:
            # A matrix product would be a library call that splits the compiled loop in two.
            return (rows[..., None, :] * self.matrix).sum(-1)
        return product(rows, self.matrix.mT)

    def transposed(self) -> "Dense":
        return Dense(self.matrix.mT)

    def inverse(self) -> "Dense":
        return Dense(torch.linalg.inv(self.matrix))

    def covariance(self) -> "Dense":
        return Dense(product(self.matrix, self.matrix.mT))

    def row_norms(self) -> torch.Tensor:
        return self.matrix.square().sum(-1).sqrt()

    def absolute(self) -> "Dense":
        return Dense(self.matrix.abs())

    def log_determinant(self, size: int) -> torch.Tensor:
        logarithm: torch.Tensor = torch.linalg.slogdet(self.matrix).logabsdet
        return logarithm


class LowRank(NamedTuple):
    """`diag(entries) + leftᵀ·right`, from two (rank, d) factors, in time linear in `d`."""

    entries: torch.Tensor
    left: torch.Tensor
    right: torch.Tensor

    def apply(self, rows: torch.Tensor, tracing: bool = False) -> torch.Tensor:
        return rows * self.entries + product(product(rows, self.right.mT), self.left)

    def transposed(self) -> "LowRank":
        return LowRank(self.entries, self.right, self.left)

    def inverse(self) -> "LowRank":
        """By Woodbury's identity."""
        right = -torch.linalg.solve(self._capacitance(), self.right / self.entries)
        return LowRank(1 / self.entries, self.left / self.entries, right)

    def row_norms(self) -> torch.Tensor:
        outer = product(product(self.right, self.right.mT), self.left)
        added = (self.left * (2 * self.entries * self.right + outer)).sum(0)
        return (self.entries.square() + added).clamp_min(0).sqrt()

    def absolute(self) -> "LowRank":
        return LowRank(self.entries.abs(), self.left.abs(), self.right.abs())

    def log_determinant(self, size: int) -> torch.Tensor:
        diagonal, capacitance = Diagonal(self.entries), Dense(self._capacitance())
        return diagonal.log_determinant(size) + capacitance.log_determinant(len(self.left))

    def _capacitance(self) -> torch.Tensor:
        inner = product(self.right / self.entries, self.left.mT)
        return inner + torch.ones_like(inner[0]).diag()


Map = Diagonal | Dense | LowRank


def as_map(tensor: torch.Tensor) -> Diagonal | Dense:
    return Dense(tensor) if tensor.ndim == 2 else Diagonal(tensor)


def transform(linear: Map | None, rows: torch.Tensor, tracing: bool = False) -> torch.Tensor:
    """Apply a map to each row."""
    return rows if linear is None else linear.apply(rows, tracing)


def moved(linear: Map, like: torch.Tensor) -> Map:
    placed: Map = map_tensors(lambda each: moved_like(each.contiguous(), like), linear)
    return placed
