"""Whether a run went well, and the warnings when it did not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from tem_torch.backends.choice import Backend
from tem_torch.convergence.advice import fix_for
from tem_torch.convergence.faults import Cause
from tem_torch.errors import ConvergenceWarning, Finding, TruncationWarning, name_chains, warn
from tem_torch.layout import has_values
from tem_torch.runtime.loop import RunnerResult
from tem_torch.scheme.schedule import step_size_at
from tem_torch.scheme.stats import CONTACT_STATS
from tem_torch.state import ChainState
from tem_torch.tempering.results import ladder_fields

# Cutting a normal's tails at this mass takes about 1% off its variance.
_MASS_THAT_MATTERS = 1e-3
_CONTACTS_TO_TELL = 10
_STEPS_TO_TELL = 100
_STUCK = 0.01


@dataclass(frozen=True, eq=False)
class Report:
    """What happened after warm-up.

    Attributes:
        truncated_fraction: for each chain, the share of steps at which the region acted.
        cut_mass: an estimate of the target's mass outside the region, over the mass inside.
        nonfinite: for each chain, whether it met a non-finite value.
        step_size: the size of the last step.
        acceptance_rate: for each chain; None for unadjusted kernels.
        backend: "eager" or "compiled".
        backend_reason: why the run was eager.
        warnings: the run's warnings about its samples.
        compiler: "native" or "inductor"; None for an eager run.
        restarts: how many times warm-up restarted a chain that was stranded where the target has
            next to no mass.
        warmup_steps: how many steps the warm-up took.
        thin: steps per draw.
        odd_chains: the chains that the warnings single out.
        log_normalizer: with `ParallelTempering`, the estimate of `log ∫ exp(−U/T) dx`. This and
            the next five fields are None for other kernels.
        log_normalizer_stderr: its standard error, from the spread between the chains.
        round_trips: how often a state went from the reference to the target and back, in all.
        barrier: the sum, over neighbouring rungs, of the share of swaps that were refused.
        betas: each rung's weight on the target, from 0 to 1.
        swap_rates: for each pair of neighbouring rungs, the share of swaps that were accepted.
        gradients: how often the function was evaluated for each chain, in steps and in probes.
        warmup_gradients: how many of those came before the first step that counts.
    """

    truncated_fraction: torch.Tensor
    cut_mass: float
    nonfinite: torch.Tensor
    step_size: float
    acceptance_rate: torch.Tensor | None
    backend: str
    backend_reason: str | None
    warnings: tuple[str, ...]
    compiler: str | None = None
    restarts: int = 0
    warmup_steps: int = 0
    thin: int = 1
    odd_chains: tuple[int, ...] = ()
    log_normalizer: float | None = None
    log_normalizer_stderr: float | None = None
    round_trips: int | None = None
    barrier: float | None = None
    betas: torch.Tensor | None = None
    swap_rates: torch.Tensor | None = None
    gradients: int = 0
    warmup_gradients: int = 0

    def __repr__(self) -> str:
        detail = self.compiler or self.backend_reason
        reason = f" ({detail})" if detail else ""
        failed = name_chains(self.nonfinite) if self.nonfinite.any() else "none"
        rows = {
            "backend": self.backend + reason,
            "step size": f"{self.step_size:.4g}",
            "truncated": f"{self.truncated_fraction.mean():.3%} of steps",
            "non-finite": failed,
        }
        if self.warmup_steps:
            rows["warm-up"] = f"{self.warmup_steps} steps"
        if self.gradients:
            in_warm_up = f", {self.warmup_gradients} of them in warm-up" * bool(self.warmup_steps)
            rows["gradients"] = f"{self.gradients} a chain{in_warm_up}"
        if self.acceptance_rate is not None:
            rows["accepted"] = f"{self.acceptance_rate.mean():.1%} of proposals"
        if self.betas is not None:
            rows["ladder"] = f"{len(self.betas)} rungs, with a barrier of {self.barrier:.3g}"
            rows["round trips"] = str(self.round_trips)
            rows["log Z"] = f"{self.log_normalizer:.3f} ± {self.log_normalizer_stderr:.2g}"
        if self.restarts:
            rows["restarted"] = f"{self.restarts} times in warm-up, from basins of negligible mass"
        if self.odd_chains:
            rows["odd ones"] = name_chains(self.odd_chains)
        lines = [f"{name:<11} {value}" for name, value in rows.items()]
        return "\n".join([*lines, *(f"warning     {text}" for text in self.warnings)])


def make_report(
    result: RunnerResult,
    steps: int,
    backend: Backend,
    findings: list[Finding],
    given: Sequence[Finding] = (),
    own: Sequence[Finding] = (),
) -> Report:
    """Check the run, and give its warnings, with `findings` on convergence and the caller's `own`.

    `given` are out already.
    """
    bound, stats, finite = result.bound, result.carry.stats, ~result.state.nonfinite
    taken = result.carry.failures().clamp(1, steps).to(bound.start.dtype)
    truncated = torch.zeros_like(taken) if stats.truncated is None else stats.truncated / taken
    cut_mass, acceptance, found, odd = 0.0, None, list[Finding](), list[int]()
    if stats.accepted is not None:
        acceptance = stats.accepted / taken
    if has_values(finite) and finite.any():
        if acceptance is not None:
            found, odd = _check_proposals(result, acceptance, steps)
        elif truncated.any():
            cut_mass, found, odd = _check_region(result, steps)
        found += _check_walls(result) + _check_rounding(result)
    ladder, untravelled = ladder_fields(result, steps)
    # Chains that disagree are an effect of that, and one cause gets one warning.
    for category, message in (found := [*found, *own, *(untravelled or findings)]):
        warn(message, category)
    return Report(
        truncated,
        cut_mass,
        result.state.nonfinite,
        step_size_at(bound.schedule.step_size, result.state.step - 1),
        acceptance,
        backend.name,
        backend.reason,
        tuple(message for _, message in (*given, *backend.findings, *found)),
        backend.compiler,
        result.state.restarts,
        odd_chains=tuple(odd),
        **ladder,
    )


def report_without_draws(
    state: ChainState, backend: Backend, given: Sequence[Finding], why: str
) -> Report:
    warn(why, ConvergenceWarning)
    return Report(
        torch.zeros_like(state.nonfinite, dtype=torch.float32),
        0.0,
        state.nonfinite,
        state.step_size or math.nan,
        None,
        backend.name,
        backend.reason,
        (*(message for _, message in (*given, *backend.findings)), why),
        backend.compiler,
        state.restarts,
    )


def has_stuck_chains(result: RunnerResult, steps: int) -> bool:
    accepted = result.carry.stats.accepted
    return accepted is not None and has_values(accepted) and bool(accepted.min() < _STUCK * steps)


def is_frozen(result: RunnerResult, steps: int) -> bool:
    """Whether the report will say that the chains cannot move at all."""
    accepted = result.carry.stats.accepted
    stuck = accepted is not None and steps >= _STEPS_TO_TELL and accepted.max() < _STUCK * steps
    return bool(stuck or _check_rounding(result))


def _check_region(result: RunnerResult, steps: int) -> tuple[float, list[Finding], list[int]]:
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

    advice = f"{fix_for(Cause.CUT_OFF, result.bound.settings)} It is {result.bound.region}."
    if held.any():
        share = contacts[held].sum() / (steps * held.sum())
        verb, verdict = ("holds", "wrong") if share > 0.1 else ("keeps turning back", "biased")
        message = (
            f"The region {verb} {name_chains(held)} at its boundary, on {share:.1%} of steps, so "
            f"the samples are {verdict}. Either the target has mass beyond it, or the step "
            f"overshoots there, which a smaller step_size cures. {advice}"
        )
        return math.inf, [(TruncationWarning, message)], held.nonzero()[:, 0].tolist()
    if mass <= _MASS_THAT_MATTERS:
        return mass, [], []
    amount = f"about {mass / (1 + mass):.2%}" if mass < 1 else "much"
    message = (
        f"The region cuts off {amount} of the target's mass, or the step overshoots near its "
        f"boundary, so the samples are biased. {advice}"
    )
    return mass, [(TruncationWarning, message)], []


def _check_proposals(
    result: RunnerResult, acceptance: torch.Tensor, steps: int
) -> tuple[list[Finding], list[int]]:
    finite, found = ~result.state.nonfinite, list[Finding]()
    stuck = finite & (acceptance < _STUCK)
    stuck &= steps >= _STEPS_TO_TELL or (steps >= 20 and stuck.equal(finite))
    if stuck.any():
        advice = fix_for(Cause.STUCK, result.bound.settings)
        message = f"Stuck: {name_chains(stuck)} accepted under 1% of proposals. {advice}"
        found.append((ConvergenceWarning, message))
    counted = result.carry.stats.undefined
    if counted is not None and (undefined := int(counted[finite].sum())):
        message = (
            f"{undefined} proposals had NaN energy and were rejected, so the samples leave out "
            "wherever the energy is NaN. If that is meant, return inf there, or give "
            "Box(low, high, support=True)."
        )
        found.append((RuntimeWarning, message))
    return found, stuck.nonzero()[:, 0].tolist()


def _check_walls(result: RunnerResult) -> list[Finding]:
    counted = result.carry.stats.wall_kicks
    if counted is None or not (kicks := int(counted.sum())):
        return []
    message = (
        f"The drift is singular at a wall of the support, and flung chains from it {kicks} times, "
        "so the tails are wrong. Use MALA, or sample an unbounded variable such as log(x)."
    )
    return [(ConvergenceWarning, message)]


def _check_rounding(result: RunnerResult) -> list[Finding]:
    bound, state = result.bound, result.state
    x, finite = bound.layout.flatten(state.position), ~state.nonfinite
    eps, params = torch.finfo(x.dtype).eps, bound.schedule.params_at(state.step - 1)
    diffused = 2 * params.temperature * bound.scheme.euler_step(params.size.item())
    noise = bound.context.geometry.spread(diffused.sqrt())
    advice = "Use float64, or shift and scale the problem."
    # Rounding to a grid of spacing eps·|x| adds about 2% to the noise's variance at this point.
    is_even = noise.shape[-1:] in ((), (1,))
    sizes = torch.linalg.vector_norm(x, math.inf, -1, keepdim=True) if is_even else x.abs()
    swamped = ((2 * eps * sizes > noise) & (noise > 0)).any(-1) & finite
    if swamped.any():
        message = (
            f"The noise of a step is lost in {x.dtype} rounding in {name_chains(swamped)}, where "
            f"|x| reaches {x[swamped].abs().max():.3g}, so the samples are wrong. If the chains "
            f"have not run away: {advice[0].lower()}{advice[1:]}"
        )
        return [(ConvergenceWarning, message)]
    if (compared := bound.scheme.compared_energy(result.carry.aux)) is not None:
        energy = (compared.abs() / params.temperature.reshape(-1))[finite].median()
        if eps * energy > 0.25:
            message = (
                f"Energies of about {energy:.3g}·T are too large for {x.dtype} to resolve the "
                f"differences that {bound.settings.kernel_name} accepts by. {advice}"
            )
            return [(ConvergenceWarning, message)]
    return []
