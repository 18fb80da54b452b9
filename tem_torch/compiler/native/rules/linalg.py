"""Rules for matrix products, distances, Cholesky factors and triangular solves."""

import math
from typing import Any

import torch

from tem_torch.compiler.native.arrays import Array, constant, position, where
from tem_torch.compiler.native.nodes import Triangular
from tem_torch.compiler.native.rules.pointwise import power, sign
from tem_torch.compiler.native.rules.reductions import norm
from tem_torch.compiler.native.rules.table import RULES, Site, rule

_LARGEST_SUBSTITUTED = 24


def product(a: Array, b: Array) -> Array:
    if b.ndim == 1:
        return (a * b).sum(-1).reshape(a.shape[:-1])
    summed = (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)
    return summed.reshape((*summed.shape[:-2], b.shape[-1]))


RULES.update(dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), lambda site, a, b: product(a, b)))


@rule("addmm", "baddbmm", "addmv")
def _added_product(site: Site, x: Array, a: Array, b: Array, beta: Any = 1, alpha: Any = 1) -> Any:
    scaled = product(a, b) * alpha
    return scaled + x * beta if beta else scaled


def _differences(a: Array, b: Array) -> Array:
    return a.unsqueeze(-2) - b.unsqueeze(-3)


@rule("_cdist_forward", "_euclidean_dist")
def _distances(site: Site, a: Array, b: Array, p: float = 2, _mode: Any = None) -> Array | None:
    return None if 0 in a.shape else norm(_differences(a, b), p, [-1])


@rule("_cdist_backward")
def _distances_backward(
    site: Site, grad: Array, a: Array, b: Array, p: float, length: Array
) -> Any:
    gaps, grad, length = _differences(a, b), grad.unsqueeze(-1), length.unsqueeze(-1)
    if p == 0:
        return constant(0, site.dtype)
    if p == 2:
        return (gaps * where(length.eq(0), 0, grad / length)).sum(-2)
    size = (
        abs(gaps).eq(length).to(site.dtype) if p == math.inf else power(abs(gaps) / length, p - 1)
    )
    return where(gaps.eq(0), 0, sign(gaps) * size * grad).sum(-2)


def _below(x: Array) -> Array:
    """How far each element lies below the diagonal."""
    return position(x.shape[-2:], 0) - position(x.shape[-2:], 1)


RULES["tril"] = lambda site, x, diagonal=0: where(_below(x) >= -diagonal, x, 0)
RULES["triu"] = lambda site, x, diagonal=0: where(_below(x) <= -diagonal, x, 0)


def _is_for_lapack(site: Site, matrix: Array) -> bool:
    """Substitution fills the lanes only with chains."""
    return not site.context.schedule.lanes and matrix.shape[-1] > _LARGEST_SUBSTITUTED


@rule("linalg_cholesky_ex")
def _cholesky(site: Site, x: Array, upper: bool = False, check_errors: bool = False) -> Any:
    if _is_for_lapack(site, x):
        return None
    x, size = x.transpose() if upper else x, x.shape[-1]
    factor = Array(Triangular.make(x.shape, x.dtype, [x.node]))
    diagonal = factor.view(x.shape[:-1], lambda *i: [*i, i[-1]])
    failed = where(diagonal > 0, size + 1, position([size], 0) + 1).reduce("min", [-1])
    if check_errors:
        site.faults.append(failed <= size)
    factor = where(_below(x) >= 0, factor, 0)
    return factor.transpose() if upper else factor, where(failed <= size, failed, 0).to(torch.int32)


@rule("linalg_solve_triangular")
def _solve(
    site: Site, a: Array, b: Array, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    if _is_for_lapack(site, a):
        return None
    if not left:
        turned = site._replace(shape=(*site.shape[:-2], site.shape[-1], site.shape[-2]))
        options = {"upper": not upper, "unitriangular": unitriangular}
        return _solve(turned, a.transpose(), b.transpose(), **options).transpose()
    if upper:  # Read backwards, it is lower triangular.
        a, b = a.flip(-2, -1), b.flip(-2)
    a = where(_below(a).eq(0), 1, a) if unitriangular else a
    solution = Array(Triangular.make(site.shape, site.dtype, [b.node, a.node]))
    return solution.flip(-2) if upper else solution


@rule("cholesky_solve")
def _cholesky_solve(site: Site, b: Array, factor: Array, upper: bool = False) -> Any:
    if _is_for_lapack(site, factor):
        return None
    lower = factor.transpose() if upper else factor
    return _solve(site, lower.transpose(), _solve(site, lower, b, upper=False), upper=True)
