"""Learns the `P` that solves `P·Cov(∇U)·P = Cov(x)`, in float64 on the CPU.

On a Gaussian this is the inverse Hessian whether or not the chains have mixed, which the covariance
of `x` alone is not. The diagonal comes first. Then each half of the chains chooses axes, and the
other half measures their widths, so that an axis which chance has chosen gets no correction.
"""

import math
from typing import NamedTuple

import torch

from tem_torch.adaptation.draws import most_rows
from tem_torch.metric import RANKS, Metric

LARGEST_DENSE = 4096
# "auto" is always dense up to the first d, where that costs next to nothing, and never beyond the
# second. Up to the third, all directions are always searched.
_ALWAYS_DENSE, _LARGEST_AUTO_DENSE, _ALWAYS_SEARCHED = 16, 512, 128
# A correction of this rank doubles the cost of a step on a cheap energy.
_RANK_OF_A_STEP = 32
# Each half needs about twice as many rows as there are coordinates.
_ROWS_PER_COORDINATE = 4
# One window may rescale a coordinate by no more, since a flat one would ask for infinity.
_LARGEST_RESCALING = 1e4
# Between walls, a preconditioner is at most this many times the variance that chains have shown.
_WALLED_EXCESS = 100.0
# As a share of the mean variance. It is above the square of float32's rounding.
_RIDGE = 1e-10


class Form(NamedTuple):
    """What the fit may give: a matrix, which it may be `bound` to, or a correction of low rank."""

    dense: bool
    bound: bool
    low_rank: bool

    @classmethod
    def of(cls, name: str, size: int, low_rank: bool) -> "Form":
        if name == "dense" and size > LARGEST_DENSE:
            raise ValueError(
                f'preconditioner="dense" is limited to d = {LARGEST_DENSE}, got d = {size}. '
                'Use "auto", which adds a correction of low rank to a diagonal.'
            )
        bound = name == "dense" or (name == "auto" and size <= _ALWAYS_DENSE)
        return cls(bound or (name == "auto" and size <= _LARGEST_AUTO_DENSE), bound, low_rank)

    def identity(self, size: int) -> Metric:
        metric = Metric(torch.ones(size, dtype=torch.float64, device="cpu"))
        return metric.as_dense() if self.bound else metric

    def rows_wanted(self, size: int) -> int:
        if not (self.dense or self.low_rank):
            return 0
        return min(_ROWS_PER_COORDINATE * min(size, _LARGEST_AUTO_DENSE), most_rows(size) // 2)


class _Spectrum(NamedTuple):
    """The logs of the widths: along (rank, d) `axes`, farthest from 0 first, over the `bulk`'s."""

    axes: torch.Tensor
    logs: torch.Tensor
    bulk: torch.Tensor


def fit_metric(
    moves: torch.Tensor, changes: torch.Tensor, current: Metric, form: Form, walled_at: float | None
) -> Metric:
    """From (snapshots, chains, d) displacements, and the force's changes over them.

    If there are walls, `walled_at` is the temperature.
    """
    both = torch.stack([moves, changes]).cpu().double()
    old = current.matrix.diagonal() if current.is_dense else current.matrix
    squares = both.square().mean((1, 2))
    widest = None if walled_at is None else _WALLED_EXCESS / walled_at
    limit = _LARGEST_RESCALING
    diagonal = old * (_variance(squares, widest) / old).nan_to_num(1, limit).clamp(1 / limit, limit)
    metric, size = Metric(diagonal), len(diagonal)
    both *= torch.stack([diagonal.rsqrt(), diagonal.sqrt()])[:, None, None]
    halves = [each.flatten(1, 2) for each in both.chunk(2, 2 if both.shape[2] > 1 else 1)]
    is_usable = len(halves) == 2 and all(each.isfinite().all() and each.any() for each in halves)
    if (form.dense or form.low_rank) and size > 1 and is_usable:
        spectrum = _spectrum(halves, form.bound or size <= _ALWAYS_SEARCHED, widest)
        if form.dense and not form.bound and size > _ALWAYS_SEARCHED:
            is_crowded = len(spectrum.logs) > RANKS[-1] / 2
            spectrum = _spectrum(halves, True, widest) if is_crowded else spectrum
        metric = _cheapest(diagonal, spectrum, form)
    metric = metric.as_dense() if form.bound else metric
    # Chains that have run far off can make it singular. Later checks say why they did.
    is_singular = metric.is_dense and torch.linalg.cholesky_ex(metric.matrix).info
    return current if is_singular else metric


def _variance(squares: torch.Tensor, widest: float | None) -> torch.Tensor:
    """From mean squares. Walls may do all the confining, and then the force says nothing."""
    of_x, of_force = squares
    variance: torch.Tensor = (of_x / of_force).sqrt()
    return variance if widest is None else variance.fmin(widest * of_x)


def _spectrum(halves: list[torch.Tensor], whole: bool, widest: float | None) -> _Spectrum:
    """Each half is (2, rows, d). Only axes on which the two agree are kept."""
    found = []
    for choosing, measuring in halves, halves[::-1]:
        span = None if whole else _misfit_span(choosing)
        axes = _best_axes(choosing) if span is None else _best_axes(choosing @ span.T) @ span
        along, total = (measuring @ axes.T).square().mean(1), measuring.square().mean(1).sum(1)
        ridge = _RIDGE * total.mean() / axes.shape[1]
        logs = _variance(along + ridge, widest).log() / 2
        rest = (total - along.sum(1)).clamp_min(0) / max(axes.shape[1] - len(axes), 1)
        bulk = logs.median() if whole else _variance(rest + ridge, widest).log() / 2
        found.append(_Spectrum(axes, logs, bulk))
    bulk = (found[0].bulk + found[1].bulk) / 2
    basis = None if whole else torch.linalg.qr(torch.cat([each.axes for each in found]).T).Q
    inside = [each.axes if basis is None else each.axes @ basis for each in found]
    first, second = (
        axes.T * (each.logs - bulk) @ axes for axes, each in zip(inside, found, strict=True)
    )
    logs, vectors = torch.linalg.eigh((first + second) / 2)
    # If both were noise, their mean's largest eigenvalue would be about this size.
    noise = torch.linalg.vector_norm((first - second) @ vectors, dim=0)
    kept = (logs.abs() > noise).nonzero()[:, 0]
    kept = kept[logs[kept].abs().argsort(descending=True)]
    axes = vectors[:, kept] if basis is None else basis @ vectors[:, kept]
    return _Spectrum(axes.T, logs[kept], bulk)


def _misfit_span(half: torch.Tensor) -> torch.Tensor:
    """The main directions of `x + force`, which is 0 where the diagonal alone is right."""
    misfit = half.sum(0)
    span = misfit[:: math.ceil(len(misfit) / RANKS[-1])]
    for _ in range(2):
        span = torch.linalg.qr(misfit.T @ (misfit @ span.T)).Q.T
    return span


def _best_axes(half: torch.Tensor) -> torch.Tensor:
    """The eigenvectors, as rows, of the `P` that fits these rows."""
    moments = half.mT @ half
    variances = moments.diagonal(0, 1, 2)
    variances += _RIDGE * variances.mean()
    root = torch.linalg.cholesky(moments[1])
    values, vectors = torch.linalg.eigh(root.T @ moments[0] @ root)
    vectors = torch.linalg.solve_triangular(root.T, vectors, upper=True)
    axes: torch.Tensor = torch.linalg.eigh(vectors * values.abs().sqrt() @ vectors.T).eigenvectors
    return axes.T


def _cheapest(diagonal: torch.Tensor, spectrum: _Spectrum, form: Form) -> Metric:
    """Steps to an independent draw grow with the ratio of the widths that are left uncorrected."""
    axes, logs, bulk = spectrum

    def cost(rank: int, price: float) -> float:
        left = [0, *logs[rank:].tolist()]
        return math.log(_RANK_OF_A_STEP + price) + max(left) - min(left)

    costs = {rank: cost(rank, rank) for rank in (0, *RANKS * form.low_rank)}
    # A correction takes two products with its axes, where a matrix takes one.
    is_dense = form.bound or (
        form.dense and cost(len(logs), len(diagonal) / 2) < min(costs.values())
    )
    rank = len(logs) if is_dense else min(min(costs, key=lambda each: costs[each]), len(logs))
    if not rank:
        return Metric(diagonal)
    metric = Metric(diagonal * (2 * bulk).exp(), (axes[:rank].clone(), (2 * logs[:rank]).exp()))
    return metric.as_dense() if is_dense else metric
