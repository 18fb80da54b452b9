"""Whether a run went well, and the warnings when it did not."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from tem_torch.backends.choice import Backend
from tem_torch.convergence.advice import warning_for
from tem_torch.convergence.faults import Fault, unexplained
from tem_torch.convergence.step_faults import step_faults
from tem_torch.errors import ConvergenceWarning, Finding, name_chains, warn
from tem_torch.runtime.loop import RunnerResult
from tem_torch.scheme.schedule import step_size_at
from tem_torch.state import ChainState
from tem_torch.tempering.results import ladder_fields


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
        backend_reason: why the run was eager; on a GPU, also whether CUDA kernels would serve it.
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
        failed = name_chains(self.nonfinite) if self.nonfinite.any() else "none"
        rows = {
            "backend": self._backend(),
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
        return printable([*lines, *(f"warning     {text}" for text in self.warnings)])

    def _backend(self) -> str:
        detail = self.compiler or self.backend_reason
        return f"{self.backend} ({detail})" if detail else self.backend


def printable(lines: list[str]) -> str:
    """Printing must not fail where the output's encoding has no π, as in a file on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "\n".join(lines).encode(encoding, "backslashreplace").decode(encoding)


def make_report(
    result: RunnerResult,
    steps: int,
    backend: Backend,
    findings: list[Finding],
    given: Sequence[Finding] = (),
    faults: Sequence[Fault] = (),
    is_random: bool = False,
) -> Report:
    """Check the run. Warn of its faults and of those passed, and give the caller's `findings`.

    Those `given` are out already.
    """
    bound, stats = result.bound, result.carry.stats
    taken = result.carry.failures().clamp(1, steps).to(bound.start.dtype)
    truncated = torch.zeros_like(taken) if stats.truncated is None else stats.truncated / taken
    acceptance = None if stats.accepted is None else stats.accepted / taken
    (cut_mass, own), (ladder, untravelled) = (
        step_faults(result, steps),
        ladder_fields(result, steps),
    )
    shown = unexplained([*own, *untravelled, *faults])
    found = findings + [warning_for(each, bound.settings, is_random) for each in shown]
    for category, message in found:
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
        odd_chains=tuple(sorted({chain for each in shown for chain in each.chains})),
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
