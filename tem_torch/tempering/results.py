"""What a ladder's counts show: `log Z`, the barrier, and whether states have travelled."""

import math
from typing import Any

import torch

from tem_torch.convergence.faults import Cause, Fault
from tem_torch.runtime.loop import RunnerResult
from tem_torch.tempering.ladder import log_ratios, rungs_for
from tem_torch.tempering.settings import TemperedSettings

# A ladder forgets its start once about this share of its states have made a round trip.
_FEWEST_TRIPS_PER_STATE = 0.75


def ladder_fields(result: RunnerResult, steps: int) -> tuple[dict[str, Any], list[Fault]]:
    """The fields that a report gains, and the faults."""
    settings, stats, finite = result.bound.settings, result.carry.stats, ~result.state.nonfinite
    if not (isinstance(settings, TemperedSettings) and finite.any()):
        return {}, []
    assert stats.round_trips is not None
    assert stats.refused_swaps is not None
    assert stats.bridge is not None
    ladder, trips = settings.ladder_in(result.state), int(stats.round_trips[finite].sum())
    refused = stats.refused_swaps[finite].cpu().double().mean(0) / (steps * ladder.sweeps)
    log_mass, its_stderr = settings.log_mass_of_reference(result.bound.layout)
    stderr = math.hypot(_stderr(stats.bridge[finite].cpu().double()), its_stderr)
    fields = {
        "log_normalizer": log_ratios(stats, ladder, finite).sum().item() + log_mass,
        "log_normalizer_stderr": stderr,
        "round_trips": trips,
        "barrier": refused.sum().item(),
        "betas": ladder.betas.clone(),
        "swap_rates": 1 - refused,
    }
    rungs, chains = len(ladder.betas), int(finite.sum())
    # Trips during the run come too late for its first draws.
    travelled = (ladder.trips + trips / chains / 2) / rungs
    if travelled >= _FEWEST_TRIPS_PER_STATE:
        return fields, []
    what = (
        f"Too few states have travelled the ladder: each has made {travelled:.2g} round trips "
        "between the reference and the target, so the wells' weights and log Z still depend on "
        "the start."
    )
    if refused.max() > 0.9 and settings.num_rungs != "auto":
        wanted = max(rungs_for(refused.sum().item()), 2 * rungs)
        return fields, [Fault(Cause.FEW_RUNGS, f"{what} It needs at least {wanted} rungs.")]
    return fields, [Fault(Cause.UNTRAVELLED, what)]


def _stderr(bridge: torch.Tensor) -> float:
    """By the delta method, from each ladder's sums. It is wider where there are few ladders."""
    if (chains := len(bridge)) == 1:
        return math.inf
    hotter, colder = (bridge / bridge.mean(0)).sum(-1).unbind(1)
    # Student's 97.5% point over the normal's, to second order in 1/(chains − 1).
    widening = 1 + 1.21 / (chains - 1) + 1.44 / (chains - 1) ** 2
    return widening * (hotter - colder).std().item() / math.sqrt(chains)
