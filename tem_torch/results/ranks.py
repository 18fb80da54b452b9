"""The rank-normalised R-hat and effective sample sizes that ArviZ and Stan report.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Draws are (chains, draws, d).
"""

import math

import numpy as np
import torch

from tem_torch.convergence.halves import Halves

FEWEST_DRAWS = 4
_TAILS = (0.05, 0.95)


def rank_diagnostics(draws: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The bulk and the tail effective sample sizes, and R-hat."""
    whole, pooled = _of_even_length(draws), draws.flatten(0, 1)
    scores = _normal_scores(whole)
    folded = _normal_scores((whole - quantile(whole.flatten(0, 1), 0.5)).abs())
    r_hat = torch.maximum(Halves.of(scores).r_hat(), Halves.of(folded).r_hat())
    low, high = (_split_ess((whole <= each).double()) for each in quantile(pooled, _TAILS))
    return _split_ess(scores), torch.fmin(low, high), r_hat


def bulk_ess(draws: torch.Tensor) -> torch.Tensor:
    return _split_ess(_normal_scores(_of_even_length(draws)))


def monte_carlo_errors(draws: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The standard errors of the mean, and of the sd by the delta method."""
    squares = (draws - draws.mean((0, 1))).square()
    of_mean, of_variance = (
        (each.var((0, 1)) / _split_ess(_of_even_length(each))).sqrt() for each in (draws, squares)
    )
    return of_mean, of_variance / (2 * squares.mean((0, 1)).sqrt())


def _of_even_length(draws: torch.Tensor) -> torch.Tensor:
    half = draws.shape[1] // 2
    return torch.cat([draws[:, :half], draws[:, -half:]], 1)


def quantile(rows: torch.Tensor, share: float | tuple[float, ...]) -> torch.Tensor:
    # Torch's own takes at most 2²⁴ values.
    with np.errstate(invalid="ignore"):  # Between infinite values.
        return torch.from_numpy(np.quantile(rows.numpy(), share, 0))


def _normal_scores(draws: torch.Tensor) -> torch.Tensor:
    """Ties share the mean of their ranks."""
    pooled = draws.flatten(0, 1).T.contiguous()
    # NumPy sorts several times faster, and a search for values in order stays in the cache.
    order = torch.from_numpy(pooled.numpy().argsort())
    ordered = pooled.gather(1, order)
    below, up_to = (torch.searchsorted(ordered, ordered, right=right) for right in (False, True))
    ranks = (below + up_to + 1).double() / 2
    scores = torch.special.ndtri((ranks - 3 / 8) / (pooled.shape[1] + 1 / 4))
    return pooled.scatter(1, order, scores).T.reshape(draws.shape)


def plain_ess(draws: torch.Tensor) -> torch.Tensor:
    """Of the values themselves, in whole chains, as Pyro defines it."""
    chains, length = draws.shape[:2]
    lags = torch.arange(length, device="cpu")[:, None]
    covariance = _autocovariance(draws) * length / (length - lags)
    within = total = covariance[0]
    if chains > 1:
        within, total = within * length / (length - 1), total + draws.mean(1).var(0)
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    time = 2 * (pairs[0] + pairs[1:].clamp_min(0).cummin(0).values.sum(0)) - 1
    ess: torch.Tensor = chains * length / time
    return ess


def _autocovariance(draws: torch.Tensor) -> torch.Tensor:
    """The mean over the chains, (lags, d), of the sums of products over the number of draws."""
    length = draws.shape[1]
    spectrum = torch.fft.rfft(draws - draws.mean(1, keepdim=True), 2 * length, 1)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(0)
    covariance: torch.Tensor = torch.fft.irfft(power, 2 * length, 0)[:length] / length
    return covariance


def _split_ess(draws: torch.Tensor) -> torch.Tensor:
    """With each half of a chain as a chain, and Geyer's initial monotone sequence."""
    halves = torch.cat(draws.chunk(2, 1))
    chains, length = halves.shape[:2]
    covariance = _autocovariance(halves)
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
