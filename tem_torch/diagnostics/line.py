"""W1 on the real line: the area between two distribution functions."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import distributions
from torch.distributions import Distribution

from tem_torch._util.devices import summing_dtype

Cdf = Callable[[torch.Tensor], torch.Tensor]

_FARTHEST = 1e30
# The integral's knots are quantiles, evenly spaced in log-odds up to this.
_LOG_ODDS, _QUANTILES = 30.0, 2049
_BISECTIONS, _REFINEMENTS = 60, 12


def sorted_rows(rows: torch.Tensor) -> torch.Tensor:
    # NumPy's vectorised sort is ten times as fast as torch's, which also finds the indices.
    if type(rows) is torch.Tensor and rows.device.type == "cpu" and not rows.requires_grad:
        return torch.from_numpy(np.sort(rows.numpy()))
    return rows.sort().values


def equal_weights_w1(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """Row by row, for (rows, n) and (rows, m)."""
    n, m = x.shape[-1], y.shape[-1]
    x, y = sorted_rows(x), sorted_rows(y)
    if n == m:
        return (x - y).abs().mean(-1)
    # In units of 1/(nm), the levels at which either quantile function jumps are whole numbers.
    levels = torch.cat([torch.arange(0, n * m, gap, device=x.device) for gap in (n, m)])
    levels = sorted_rows(levels)
    widths = levels.diff(append=levels.new_full((1,), n * m)).to(x.dtype) / (n * m)
    return ((x[:, levels // m] - y[:, levels // n]).abs() * widths).sum(-1)


def weighted_w1(x: torch.Tensor, y: torch.Tensor, surplus: torch.Tensor) -> torch.Tensor:
    """Row by row. `surplus` holds the masses of `x`, then minus those of `y`."""
    pooled, order = torch.cat([x, y], -1).sort()
    return (surplus[order[:, :-1]].cumsum(-1).abs().to(x.dtype) * pooled.diff()).sum(-1)


def cdf_of(target: Distribution) -> Cdf | None:
    """The distribution function of a scalar law, on float64 numbers on the CPU, if it has one."""
    while isinstance(target, distributions.Independent):
        target = target.base_dist
    if isinstance(target, distributions.MultivariateNormal):
        target = distributions.Normal(target.mean.reshape(()), target.stddev.reshape(()))
    support = target.support
    if support is None or support.is_discrete:
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    low = float(torch.as_tensor(getattr(support, "lower_bound", -_FARTHEST)).min())
    high = float(torch.as_tensor(getattr(support, "upper_bound", _FARTHEST)).max())
    ends = math.nextafter(low, high), math.nextafter(high, low)
    device = _device_of(target)
    axes = [1] * len(target.batch_shape + target.event_shape)

    def raw(x: torch.Tensor) -> torch.Tensor:
        inside = x.clamp(*ends).reshape(-1, *axes).to(summing_dtype(device)).to(device)
        return target.cdf(inside).reshape(x.shape).cpu().double()

    try:
        # Weights that were normalised in float32 do not add up to 1 in float64.
        total = raw(torch.tensor(_FARTHEST, dtype=torch.float64, device="cpu"))
    except NotImplementedError:
        return None
    return lambda x: raw(x) / total


def _device_of(law: Distribution) -> torch.device:
    """That of its parameters, which may lie in the laws that it is made from."""
    parts = vars(law).values()
    inner = (_device_of(each) for each in parts if isinstance(each, Distribution))
    devices = [*(each.device for each in parts if isinstance(each, torch.Tensor)), *inner]
    return next((each for each in devices if each.type != "cpu"), torch.device("cpu"))


def cdf_w1(x: torch.Tensor, masses: torch.Tensor, cdf: Cdf) -> torch.Tensor:
    """By Gauss–Legendre quadrature, between knots that hold every kink of `|Fₙ − F|`."""
    x, order = x.double().sort()
    levels = torch.cat([masses.new_zeros(1), masses[order].cumsum(0)])

    def empirical(knots: torch.Tensor) -> torch.Tensor:
        return levels[torch.searchsorted(x, knots[:-1], right=True)]

    knots = torch.cat([x, _refined(_quantiles(cdf, x), cdf)]).unique()
    level, values = empirical(knots), cdf(knots)
    share = (level - values[:-1]) / values.diff()
    crossings = (knots[:-1] + share * knots.diff())[(share > 0) & (share < 1)]
    knots = torch.cat([knots, crossings]).unique()
    level, half = empirical(knots), knots.diff() / 2
    areas = [
        weight * (half * (cdf(knots[:-1] + half * (1 + node)) - level).abs()).sum()
        for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True)
    ]
    return torch.stack(areas).sum()


def _quantiles(cdf: Cdf, like: torch.Tensor) -> torch.Tensor:
    levels = torch.linspace(-_LOG_ODDS, _LOG_ODDS, _QUANTILES).to(like).sigmoid()
    # Bisecting asinh(x) finds a quantile of any size; few distributions have an icdf.
    middle, reach = torch.zeros_like(levels), math.asinh(_FARTHEST)
    for halvings in range(1, _BISECTIONS):
        middle = middle + (levels - cdf(middle.sinh())).sign() * (reach / 2**halvings)
    return middle.sinh()


def _refined(knots: torch.Tensor, cdf: Cdf) -> torch.Tensor:
    """More knots between separate modes, where quantiles leave wide gaps."""
    for _ in range(_REFINEMENTS):
        widths = knots.diff()
        areas = widths * cdf(knots).diff()
        knots = torch.cat([knots, (knots[:-1] + widths / 2)[areas > areas.sum() / 256]]).unique()
    return knots
