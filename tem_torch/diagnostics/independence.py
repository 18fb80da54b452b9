"""Thins chains until their draws are as good as independent."""

import math

import torch

from tem_torch._util.devices import product
from tem_torch.diagnostics.sliced import directions

_DIRECTIONS = 16
# What the remaining correlation may add to the variance of a mean.
_INFLATION = 0.05
# A correlation that stands clear of the noise in its estimate.
_CLEAR = 0.2


def independent_points(draws: torch.Tensor, seed: int) -> tuple[torch.Tensor, int]:
    """Points (n, d) from (chains, draws, d), and the thinning. Each chain keeps its last draw."""
    chains, length, _ = draws.shape
    if length == 1:
        return draws[:, 0], 1
    thin = max(_thinning(each, chains) for each in _autocorrelations(draws, seed))
    return draws[:, (length - 1) % thin :: thin].flatten(0, 1), thin


def _autocorrelations(draws: torch.Tensor, seed: int) -> torch.Tensor:
    """Of the projections and of their sizes, pooled over directions: (2, lags).

    They are taken about the mean of all chains, so chains that differ count as correlated.
    """
    chains, length, _ = draws.shape
    offsets, sums = draws - draws.mean((0, 1)), torch.zeros(2, length, device="cpu")
    scale = offsets.abs().max().clamp_min(torch.finfo(draws.dtype).tiny)
    for rows in directions(draws, _DIRECTIONS, seed, 8 * chains * length):
        projections = product(offsets, rows.T) / scale
        series = torch.stack([projections, projections.abs() - projections.abs().mean((0, 1))])
        power = torch.fft.rfft(series, 2 * length, dim=2).abs().square().sum((1, 3))
        sums += torch.fft.irfft(power, 2 * length)[:, :length].cpu()
    covariances = sums / torch.arange(length, 0, -1, device="cpu")
    # Chains that never move show no variance, and are wholly correlated.
    return (covariances / covariances[:, :1]).nan_to_num(1.0)


def _thinning(correlation: torch.Tensor, chains: int) -> int:
    length = len(correlation)

    def first_below(level: float) -> int:
        return int(torch.cat([correlation <= level, correlation.new_ones(1)]).nonzero()[0])

    clear = first_below(_CLEAR)
    # Bartlett's standard error of a correlation that is truly 0.
    noise = math.sqrt((2 * correlation[:clear].square().sum() - 1) / (chains * length))
    # With momentum, the correlation swings back after a zero.
    echoes = (correlation[: length // 2].abs() > max(_CLEAR, 4 * noise)).nonzero()
    clear = max(clear, int(echoes[-1]) if len(echoes) else 0)
    # Noise can hide the rest of an exponential decay, so the estimate is heeded that far at least.
    decay = math.log(_INFLATION / 2) / math.log(_CLEAR)
    real = correlation[: max(first_below(noise), math.ceil(decay * clear))].abs()
    thin = 1
    while 2 * real[thin::thin].sum() > _INFLATION:
        thin += 1 + thin // 16
    return min(thin, length)
