"""The rank-normalised R-hat and effective sample sizes that ArviZ and Stan report.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Draws are (chains, draws, d).
"""

import math

import numpy as np
import torch

from tem_torch.convergence.halves import Halves

_TAILS = (0.05, 0.95)


def rank_diagnostics(draws: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The bulk and the tail effective sample sizes, and R-hat."""
    half, pooled = draws.shape[1] // 2, draws.flatten(0, 1)
    whole = torch.cat([draws[:, :half], draws[:, -half:]], 1)
    scores = _normal_scores(whole)
    folded = _normal_scores((whole - _quantile(whole.flatten(0, 1), 0.5)).abs())
    r_hat = torch.maximum(Halves.of(scores).r_hat(), Halves.of(folded).r_hat())
    low, high = (_split_ess((whole <= _quantile(pooled, each)).double()) for each in _TAILS)
    return _split_ess(scores), torch.fmin(low, high), r_hat


def _quantile(rows: torch.Tensor, share: float) -> torch.Tensor:
    # Torch's own takes at most 2²⁴ values.
    return torch.from_numpy(np.quantile(rows.numpy(), share, 0))


def _normal_scores(draws: torch.Tensor) -> torch.Tensor:
    """Ties share the mean of their ranks."""
    pooled = draws.flatten(0, 1).T.contiguous()
    ordered = pooled.sort().values
    below, up_to = (torch.searchsorted(ordered, pooled, right=right) for right in (False, True))
    ranks = (below + up_to + 1).double() / 2
    scores: torch.Tensor = torch.special.ndtri((ranks - 3 / 8) / (pooled.shape[1] + 1 / 4))
    return scores.T.reshape(draws.shape)


def _split_ess(draws: torch.Tensor) -> torch.Tensor:
    """With each half of a chain as a chain, and Geyer's initial monotone sequence."""
    halves = torch.cat(draws.chunk(2, 1))
    chains, length = halves.shape[:2]
    spectrum = torch.fft.rfft(halves - halves.mean(1, keepdim=True), 2 * length, 1)
    covariance = torch.fft.irfft(spectrum.abs().square().mean(0), 2 * length, 0)[:length] / length
    within = covariance[0] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + halves.mean(1).var(0))
    correlation[0] = 1
    even, odd = correlation[: max(2, (length - 1) // 2 * 2)].unflatten(0, (-1, 2)).unbind(1)
    pairs = even + odd
    # The first pair that is not positive ends the sum, and adds only its even lag.
    end = (pairs > 0).cumprod(0).sum(0).clamp_max(len(pairs) - 1)
    counted = torch.arange(len(pairs), device="cpu")[:, None] < end
    last = even.gather(0, end[None])[0].clamp_min(0)
    time = 2 * (pairs.cummin(0).values * counted).sum(0) - 1 + last
    ess: torch.Tensor = chains * length / time.clamp_min(1 / math.log10(chains * length))
    return ess.masked_fill(within == 0, math.nan)
