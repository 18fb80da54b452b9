"""Judges a call that has ended, as closely as what it claims about its draws calls for."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal, TypeVar

import torch

from tem_torch._util.generators import borrowed_generators
from tem_torch._util.isolation import safe_after_fork
from tem_torch.adaptation.outgrown import outgrown_step
from tem_torch.backends.choice import Backend
from tem_torch.convergence import faults
from tem_torch.convergence.chain_statistics import ChainStatistics
from tem_torch.convergence.faults import GROSS_R_HAT, MIXED_R_HAT, Cause, Fault, Thresholds
from tem_torch.convergence.monitor import Monitor
from tem_torch.convergence.step_faults import has_stuck_chains
from tem_torch.convergence.symmetry import first_angle, has_one_target
from tem_torch.drift import DriftFn
from tem_torch.errors import Finding
from tem_torch.kernels.base import AnyKernel, filled_in
from tem_torch.results.effective_size import EffectiveSize
from tem_torch.results.report import (
    Report,
    make_report,
    report_without_draws,
)
from tem_torch.runtime.loop import RunnerResult
from tem_torch.sampling.checkpoint import Progress
from tem_torch.sampling.plan import STEPS_THAT_CLAIM, Plan
from tem_torch.state import ChainState

# With fewer draws and steps than these, and nothing learnt, a run is a training loop's: it does not
# claim to be in equilibrium, and cannot afford a check.
_DRAWS_TO_TELL, _STEPS_TO_TELL = 100, 1000
# So many draws, in all and of each chain, look like plenty. Fewer effective ones than this leave an
# sd 7% off or more.
_MANY_DRAWS, _LONG_CHAIN, _FEW_EFFECTIVE = 4000, 250, 100
_STALE_LADDER = Fault(
    Cause.STALE_LADDER,
    "The energy, its arguments or the reference have changed since this ladder was learnt, so its "
    "first draws and log Z are off.",
)

Kept = Literal["positions", "observations", "averages"]
T = TypeVar("T")


def watched_steps(plan: Plan, frozen: int, warm: int, draws: int, thin: int) -> tuple[int, int]:
    """Those that the first `draws` span, and at least half of those since the step `frozen`.

    Both are 0 for a run that is not watched.
    """
    is_long = warm - plan.steps.start + plan.draws * thin >= _STEPS_TO_TELL
    if not (plan.comparable and (plan.learns or is_long)):
        return 0, 0
    last = warm + draws * thin
    return min(warm + thin, (frozen + last + 1) // 2), last


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """Of a run that has `reached` its end, after the warnings `given` in its warm-up.

    It has no `last` result if the time ran out before the settings were learnt.
    """

    plan: Plan
    backend: Backend
    reached: Progress
    last: RunnerResult | None
    monitor: Monitor | None
    given: list[Finding]
    warmup_steps: int
    thin: int

    @property
    def state(self) -> ChainState:
        return self.reached.state

    @property
    def result(self) -> RunnerResult:
        assert self.last is not None
        return self.last

    @property
    def steps(self) -> int:
        """Those after warm-up."""
        return (
            max(0, self.state.step - self.plan.steps.start - self.warmup_steps) if self.last else 0
        )

    @property
    def draws(self) -> int:
        return self.steps // self.thin

    def filled_in(self, kernel: AnyKernel) -> AnyKernel:
        return filled_in(kernel, self.state) if self.last else kernel

    @safe_after_fork()
    def faults(
        self,
        kept: Kept,
        values: Callable[[], ChainStatistics | None],
        effective: Callable[[], EffectiveSize] | None = None,
    ) -> list[Fault]:
        """From what the monitor has seen of the chains, and from the `values` that are kept."""
        if not (self.plan.comparable and self.draws) or self.state.nonfinite.all():
            return []
        monitor, observed, bound = self.monitor, kept != "positions", self.result.bound
        watched = monitor.statistics(~self.state.nonfinite) if monitor else None
        fault = self._runaway(watched) if watched else None
        if not fault and self.draws >= _DRAWS_TO_TELL and (observed or not watched):
            fault = (drawn := values()) and faults.first_fault(
                drawn, self._for_values(kept == "averages")
            )
        if not fault and watched:
            fault = faults.first_fault(watched, self._for_chains(observed))
        if obstacle := self.reached.outcome.obstacle:
            fault = faults.put_down_to(Cause[obstacle], fault)
        if not fault and effective and (observed or not (monitor and monitor.symmetry.matters)):
            fault = self._too_few_effective(effective)
        if fault:
            bounds = self.plan.settings.bounds(bound.layout, bound.start)
            if (angle := self._probe(lambda each, x: first_angle(each, x, bounds))) is not None:
                fault = faults.undeclared_angle(bound.layout.name_coordinate(angle))
        shown = [fault] if fault and not self._is_explained(fault) else []
        if monitor and monitor.symmetry.free and not observed:
            shown.append(faults.free_translation(monitor.symmetry.dimension))
        is_one_target = bool(shown) and self._probe(has_one_target)
        return shown if is_one_target else []

    def report(self, found: Sequence[Fault] = (), own: Sequence[Finding] = ()) -> Report:
        """Give the warnings for the faults `found`, and the caller's `own`."""
        plan, steps, reached = self.plan, self.steps, self.reached
        taken, found = self.state.step - plan.steps.start, list(found)
        if self.draws:
            if steps >= STEPS_THAT_CLAIM:
                found += self._outgrown_step(bool(found)) + [_STALE_LADDER] * plan.has_stale_ladder
            random = reached.outcome.is_random
            report = make_report(
                self.result, steps, self.backend, list(own), self.given, found, random
            )
        else:
            report = report_without_draws(self.state, self.backend, self.given, self._out_of_time())
        if plan.has_stale_ladder:
            report = dataclasses.replace(report, log_normalizer_stderr=math.inf)
        gradients = plan.gradients()
        warmup_gradients = (
            gradients if reached.warmup_gradients is None else reached.warmup_gradients
        )
        return dataclasses.replace(
            report,
            warmup_steps=min(self.warmup_steps, taken) if self.last else taken,
            thin=self.thin,
            gradients=round(gradients),
            warmup_gradients=round(warmup_gradients),
        )

    def _out_of_time(self) -> str:
        if self.last and self.state.step - self.plan.steps.start >= self.warmup_steps:
            return "max_seconds ran out before the first draw. Raise it, or lower thin."
        return (
            "max_seconds ran out in warm-up, so there are no draws. Raise it, or give checkpoint=, "
            "with which the same call carries on. The state holds the chains where they are."
        )

    def _probe(self, task: Callable[[DriftFn, torch.Tensor], T]) -> T:
        """On the drift and the last positions of all ranks' chains."""
        x = self.result.carry.position
        with borrowed_generators():
            return self.plan.group.lead(self.plan.drift_fn, lambda each: task(each, x))

    def _outgrown_step(self, has_faults: bool) -> list[Fault]:
        """An exact kernel is only slowed by it, which matters if that has shown."""
        settings = self.plan.settings
        if self.plan.learns or settings.step_size != "auto":
            return []
        if settings.is_exact and not (has_faults or has_stuck_chains(self.result, self.steps)):
            return []
        task = functools.partial(outgrown_step, settings, self.state)
        return [fault] if (fault := self.plan.group.lead(self.plan.drift_fn, task)) else []

    def _is_explained(self, fault: Fault) -> bool:
        """By a warning that warm-up has given."""
        own_cause = fault.lasting or fault.cause is Cause.ON_THE_WAY
        return bool(self.given) and (self.plan.settings.is_tempered or not own_cause)

    def _too_few_effective(self, effective: Callable[[], EffectiveSize]) -> Fault | None:
        chains = int((~self.state.nonfinite).sum())
        # Each chain that has been through warm-up is worth at least one draw.
        if (
            self.draws < _LONG_CHAIN
            or not chains < _FEW_EFFECTIVE
            or chains * self.draws < _MANY_DRAWS
        ):
            return None
        size, name = effective()
        return (
            faults.too_few_effective(chains * self.draws, size, name)
            if size < _FEW_EFFECTIVE
            else None
        )

    def _for_chains(self, observed: bool) -> Thresholds:
        settings, outcome = self.plan.settings, self.reached.outcome
        contacts = self.result.carry.stats.truncated
        # A boundary does part of the confining, which the virial does not count.
        walled = settings.is_bounded or outcome.walled
        walled = walled or (contacts is not None and bool(contacts.any()))
        if self.plan.learns:
            r_hat = {True: math.inf, None: GROSS_R_HAT, False: MIXED_R_HAT}[outcome.mixed]
            # A given step's bias is the user's choice.
            bias = 2 * settings.tolerance if settings.step_size == "auto" else math.inf
            return Thresholds(r_hat, True, None if walled else bias)
        if observed:  # The function may not depend on what is slow.
            return Thresholds(math.inf, False)
        # With no warm-up, the way to equilibrium may be just what is wanted.
        warmed = self.warmup_steps > 0
        r_hat = MIXED_R_HAT if self.draws >= _DRAWS_TO_TELL else GROSS_R_HAT if warmed else math.inf
        spanned = warmed and 2 * (self.draws - 1) * self.thin >= self.warmup_steps
        return Thresholds(r_hat, spanned)

    def _for_values(self, averaged: bool) -> Thresholds:
        # An average's standard error allows for slow chains, so only chains far apart count.
        r_hat = GROSS_R_HAT if averaged else MIXED_R_HAT
        mixed, learns = self.reached.outcome.mixed, self.plan.learns
        return Thresholds(math.inf if mixed else r_hat, averaged or learns)

    def _runaway(self, watched: ChainStatistics) -> Fault | None:
        settings = self.plan.settings
        suspect = settings.truncation == "auto" or faults.spreads_explosively(watched)
        is_open = not (settings.is_bounded or self.plan.learns)
        return self._probe(faults.runaway) if suspect and is_open else None
