"""The faults that the steps' own counts show: a region that cuts, stuck chains, and rounding."""

import math

import torch

from tem_torch._util.internals import has_values
from tem_torch.convergence.faults import Cause, Fault
from tem_torch.errors import name_chains
from tem_torch.runtime.loop import RunnerResult
from tem_torch.scheme.stats import CONTACT_STATS

# Cutting a normal's tails at this mass takes about 1% off its variance.
_MASS_THAT_MATTERS = 1e-3
_CONTACTS_TO_TELL = 10
_STEPS_TO_TELL = 100
_STUCK = 0.01


def step_faults(result: RunnerResult, steps: int) -> tuple[float, list[Fault]]:
    """The mass that the region cuts off, and the faults."""
    stats, finite, cut_mass, found = result.carry.stats, ~result.state.nonfinite, 0.0, list[Fault]()
    if not (has_values(finite) and finite.any()):
        return cut_mass, found
    if stats.accepted is not None:
        found = _check_proposals(result, stats.accepted / steps, steps)
    elif stats.truncated is not None and stats.truncated.any():
        cut_mass, found = _check_region(result, steps)
    return cut_mass, found + _check_walls(result) + _check_rounding(result)


def has_stuck_chains(result: RunnerResult, steps: int) -> bool:
    accepted = result.carry.stats.accepted
    return accepted is not None and has_values(accepted) and bool(accepted.min() < _STUCK * steps)


def _check_region(result: RunnerResult, steps: int) -> tuple[float, list[Fault]]:
    """Estimate the mass cut off, as the boundary's mean push over the drift's mean pull there.

    The push a step is `h·γ·p/2`, for a density `p` at the boundary and noise `γ` across it. Beyond
    the boundary the density would decay over a length `γ/(2|b|)`. Their product, the mass, is
    `push/(h|b|)`, which does not depend on `h`.
    """
    finite, stats = (~result.state.nonfinite).cpu(), result.carry.stats
    contacts, depth, inward = (
        getattr(stats, name).cpu().double().masked_fill(~finite, 0) for name in CONTACT_STATS
    )
    outward = ~(inward > 0) & (contacts >= min(_CONTACTS_TO_TELL, steps))
    held = finite & (outward | ((contacts > steps / 2) & (contacts >= _CONTACTS_TO_TELL)))
    if steps < _CONTACTS_TO_TELL:  # Noise alone can press a chain once, but not by a whole pull.
        held &= depth**2 <= -4 * inward * steps
    free = ~held
    push, pull = depth[free].sum().item(), inward[free].sum().item()
    mass = push**2 / (pull * steps * int(finite.sum())) if pull > 0 else 0.0
    if not pull > 0 and contacts[free].sum() >= _CONTACTS_TO_TELL:
        mass = math.inf

    which = f"It is {result.bound.region}."
    if held.any():
        share = contacts[held].sum() / (steps * held.sum())
        verb, verdict = ("holds", "wrong") if share > 0.1 else ("keeps turning back", "biased")
        message = (
            f"The region {verb} {name_chains(held)} at its boundary, on {share:.1%} of steps, so "
            f"the samples are {verdict}. Either the target has mass beyond it, or the step "
            f"overshoots there, which a smaller step_size cures. {which}"
        )
        return math.inf, [Fault(Cause.CUT_OFF, message, tuple(held.nonzero()[:, 0].tolist()))]
    if mass <= _MASS_THAT_MATTERS:
        return mass, []
    amount = f"about {mass / (1 + mass):.2%}" if mass < 1 else "much"
    message = (
        f"The region cuts off {amount} of the target's mass, or the step overshoots near its "
        f"boundary, so the samples are biased. {which}"
    )
    return mass, [Fault(Cause.CUT_OFF, message)]


def _check_proposals(result: RunnerResult, acceptance: torch.Tensor, steps: int) -> list[Fault]:
    finite, found = ~result.state.nonfinite, list[Fault]()
    stuck = finite & (acceptance < _STUCK)
    stuck &= steps >= _STEPS_TO_TELL or (steps >= 20 and stuck.equal(finite))
    if stuck.any():
        cause = Cause.FROZEN if steps >= _STEPS_TO_TELL and stuck.equal(finite) else Cause.STUCK
        message = f"Stuck: {name_chains(stuck)} accepted under 1% of proposals."
        found.append(Fault(cause, message, tuple(stuck.nonzero()[:, 0].tolist())))
    counted = result.carry.stats.undefined
    if counted is not None and (undefined := int(counted[finite].sum())):
        message = (
            f"{undefined} proposals had NaN energy and were rejected, so the samples leave out "
            "wherever the energy is NaN."
        )
        found.append(Fault(Cause.UNDEFINED, message))
    return found


def _check_walls(result: RunnerResult) -> list[Fault]:
    counted = result.carry.stats.wall_kicks
    if counted is None or not (kicks := int(counted.sum())):
        return []
    message = (
        f"The drift is singular at a wall of the support, and flung chains from it {kicks} times, "
        "so the tails are wrong."
    )
    return [Fault(Cause.SINGULAR_WALL, message)]


def _check_rounding(result: RunnerResult) -> list[Fault]:
    bound, state = result.bound, result.state
    x, finite = bound.layout.flatten(state.position), ~state.nonfinite
    eps, params = torch.finfo(x.dtype).eps, bound.schedule.params_at(state.step - 1)
    diffused = 2 * params.temperature * bound.scheme.euler_step(params.size.item())
    noise = bound.context.geometry.spread(diffused.sqrt())
    # Rounding to a grid of spacing eps·|x| adds about 2% to the noise's variance at this point.
    is_even = noise.shape[-1:] in ((), (1,))
    sizes = torch.linalg.vector_norm(x, math.inf, -1, keepdim=True) if is_even else x.abs()
    swamped = ((2 * eps * sizes > noise) & (noise > 0)).any(-1) & finite
    if swamped.any():
        message = (
            f"The noise of a step is lost in {x.dtype} rounding in {name_chains(swamped)}, where "
            f"|x| reaches {x[swamped].abs().max():.3g}, so the samples are wrong."
        )
        return [Fault(Cause.ROUNDED_NOISE, message)]
    if (compared := bound.scheme.compared_energy(result.carry.aux)) is not None:
        energy = (compared.abs() / params.temperature.reshape(-1))[finite].median()
        if eps * energy > 0.25:
            message = (
                f"Energies of about {energy:.3g}·T are too large for {x.dtype} to resolve the "
                f"differences that {bound.settings.kernel_name} accepts by."
            )
            return [Fault(Cause.ROUNDED_ENERGY, message)]
    return []
