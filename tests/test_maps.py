"""The linear maps and the metric, against plain matrices."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from tem_torch.maps import Dense, Diagonal, LowRank
from tem_torch.metric import Metric

CASES = given(st.integers(0, 999), st.integers(2, 12), st.integers(1, 6))


def normals(seed, *shapes):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, dtype=torch.float64, generator=generator) for shape in shapes]


def matrix_of(linear, size):
    return linear.apply(torch.eye(size, dtype=torch.float64)).T


@CASES
def test_each_map_is_its_matrix(seed, size, rank):
    logs, left, right, full = normals(seed, size, (rank, size), (rank, size), (size, size))
    entries = logs.exp()
    for linear, matrix in (
        (Diagonal(entries), entries.diag()),
        (Dense(full), full),
        (LowRank(entries, left, right), entries.diag() + left.T @ right),
    ):
        close = {"rtol": 1e-6, "atol": 1e-6}
        torch.testing.assert_close(matrix_of(linear, size), matrix)
        torch.testing.assert_close(matrix_of(linear.transposed(), size), matrix.T)
        torch.testing.assert_close(matrix_of(linear.inverse(), size), matrix.inverse(), **close)
        torch.testing.assert_close(linear.row_norms(), matrix.norm(dim=1))
        torch.testing.assert_close(linear.log_determinant(size), matrix.det().abs().log(), **close)
        assert (matrix_of(linear.absolute(), size) >= matrix.abs() - 1e-12).all()


@CASES
def test_a_corrected_metric_has_its_variances_along_its_axes(seed, size, rank):
    logs, directions, stretches = normals(seed, size, (size, size), min(rank, size))
    axes, scales = torch.linalg.qr(directions).Q[: len(stretches)], logs.exp()
    metric = Metric(scales**2, (axes, stretches.exp()))
    inner = torch.eye(size) + axes.T * (stretches.exp() - 1) @ axes
    expected, root = scales[:, None] * inner * scales, matrix_of(metric.root(), size)
    torch.testing.assert_close(matrix_of(metric.covariance(), size), expected)
    torch.testing.assert_close(root @ root.T, expected)
    torch.testing.assert_close(metric.as_dense().matrix, expected)
