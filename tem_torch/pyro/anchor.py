"""Finds a point in the bulk of a posterior, from its exact energy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

# The energies and the gradients at a flat batch.
Evaluate = Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]

_MOST_EVALUATIONS = 200
# A mode that is narrower than the last of these may be the end of a funnel's neck.
_WIDTHS = tuple(4.0**-power for power in range(11))
_FIRST_SPREAD = 0.1


class Centre(NamedTuple):
    """`beside` is about a standard deviation from `point`, at which the `energy` is."""

    point: torch.Tensor
    beside: torch.Tensor
    energy: float


def centre_from(start: torch.Tensor, evaluate: Evaluate) -> Centre:
    """A mode, or where that is no good, the mean of a fitted normal."""
    mode, energy = _minimised(lambda x: tuple(each[0] for each in evaluate(x[None])), start)
    for width in _WIDTHS:
        if width * evaluate(mode[None] + width)[1].norm() <= 1:
            return Centre(mode, mode + width, energy)
    mean, spread = _fitted_normal(start, evaluate)
    return Centre(mean, mean + spread / 2, evaluate(mean[None])[0].item())


def _fitted_normal(start: torch.Tensor, evaluate: Evaluate) -> tuple[torch.Tensor, torch.Tensor]:
    """By variational inference on four fixed draws. Its entropy keeps it out of a neck."""
    normals = start.new_tensor(np.random.default_rng(0).standard_normal((2, len(start))))
    normals = torch.cat([normals, -normals]) / normals.square().mean(0).sqrt()

    def free_energy(parameters: torch.Tensor) -> tuple[torch.Tensor, ...]:
        mean, log_spread = parameters.chunk(2)
        offsets = log_spread.exp() * normals
        energies, slopes = evaluate(mean + offsets)
        gradient = torch.cat([slopes.mean(0), (slopes * offsets).mean(0) - 1])
        return energies.mean() - log_spread.sum(), gradient

    first = torch.cat([start, torch.full_like(start, math.log(_FIRST_SPREAD))])
    mean, log_spread = _minimised(free_energy, first)[0].chunk(2)
    return mean, log_spread.exp()


def _minimised(
    function: Callable[[torch.Tensor], tuple[torch.Tensor, ...]], start: torch.Tensor
) -> tuple[torch.Tensor, float]:
    """The lowest point that L-BFGS finds, and the value there."""
    from scipy.optimize import minimize

    best, lowest = start, math.inf

    def for_scipy(values: Any) -> tuple[float, Any]:
        nonlocal best, lowest
        value, slope = function(x := start.new_tensor(values))
        if not (value.isfinite() and slope.isfinite().all()):  # SciPy would give up.
            return lowest + abs(lowest) + 1, np.zeros_like(values)
        if value < lowest:
            best, lowest = x, value.item()
        return value.item(), slope.cpu().double().numpy()

    options = {"maxfun": _MOST_EVALUATIONS}
    minimize(for_scipy, start.cpu().double().numpy(), jac=True, method="L-BFGS-B", options=options)
    return best, lowest
