"""Thins chains until their draws are as good as independent."""

import torch

from tem_torch.diagnostics.sliced import directions

_DIRECTIONS = 16
# What the remaining correlation may add to the variance of a mean.
_INFLATION = 0.05
# A correlation this large is taken as real, even after an earlier zero: momentum makes it swing.
_ECHO = 0.2


def independent_points(draws: torch.Tensor, seed: int) -> tuple[torch.Tensor, int]:
    """Points (n, d) from (chains, draws, d), and the thinning. Each chain keeps its last draw."""
    length = draws.shape[1]
    thin = 1 if length == 1 else max(map(_thinning, _autocorrelations(draws, seed)))
    return draws[:, (length - 1) % thin :: thin].flatten(0, 1), thin


def _autocorrelations(draws: torch.Tensor, seed: int) -> torch.Tensor:
    """Of the projections and of their sizes, pooled over directions: (2, lags).

    They are taken about the mean of all chains, so chains that differ count as correlated.
    """
    chains, length, _ = draws.shape
    offsets, sums = draws - draws.mean((0, 1)), torch.zeros(2, length, device="cpu")
    scale = offsets.abs().max().clamp_min(torch.finfo(draws.dtype).tiny)
    for rows in directions(draws, _DIRECTIONS, seed, 8 * chains * length):
        shadows = offsets @ rows.T / scale
        series = torch.stack([shadows, shadows.abs() - shadows.abs().mean((0, 1))])
        power = torch.fft.rfft(series, 2 * length, dim=2).abs().square().sum((1, 3))
        sums += torch.fft.irfft(power, 2 * length)[:, :length].cpu()
    covariances = sums / torch.arange(length, 0, -1, device="cpu")
    # Chains that never move show no variance, and are wholly correlated.
    return (covariances / covariances[:, :1]).nan_to_num(1.0)


def _thinning(correlation: torch.Tensor) -> int:
    length = len(correlation)
    zeros = (correlation <= 0).nonzero()
    last_echo = int((correlation[: length // 2 + 1].abs() > _ECHO).nonzero()[-1])
    reach = max(int(zeros[0]) if len(zeros) else length, last_echo + 1)
    real = correlation[:reach].abs()
    thin = 1
    while 2 * real[thin::thin].sum() > _INFLATION:
        thin += 1 + thin // 16
    return min(thin, length)
