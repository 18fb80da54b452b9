"""How closely a call is checked, which follows from what it claims about its draws."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch

from tem_torch.adaptation.warmup import Outcome
from tem_torch.convergence import faults
from tem_torch.convergence.advice import fix_for
from tem_torch.convergence.evidence import Evidence
from tem_torch.convergence.faults import GROSS_R_HAT, MIXED_R_HAT, Cause, Fault, Standard
from tem_torch.convergence.monitor import Monitor
from tem_torch.convergence.symmetry import first_angle
from tem_torch.drift import DriftFn
from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.results.report import is_frozen
from tem_torch.runtime.loop import RunnerResult
from tem_torch.scheme.settings import Settings

# With fewer draws and steps than these, and nothing learnt, a run is a training loop's: it does not
# claim to be in equilibrium, and cannot afford a check.
DRAWS_TO_TELL, _STEPS_TO_TELL = 100, 1000

Kept = Literal["positions", "observations", "averages"]
# Runs a task on the drift and the last positions of all ranks' chains.
Probe = Callable[[Callable[[DriftFn, torch.Tensor], Any]], Any]


class Verdict(NamedTuple):
    findings: tuple[Finding, ...] = ()
    odd_chains: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Scrutiny:
    """Of one call, which has `learnt` a setting or not, in a warm-up with that `outcome`."""

    settings: Settings
    learnt: bool
    outcome: Outcome
    warmup_steps: int
    draws: int
    thin: int

    @property
    def watches(self) -> bool:
        return self.learnt or self.warmup_steps + self.draws * self.thin >= _STEPS_TO_TELL

    def window(self, frozen: int, warm: int) -> tuple[int, int]:
        """The steps that the draws span, and at least half of those since the step `frozen`."""
        last = warm + self.draws * self.thin
        return min(warm + self.thin, (frozen + last + 1) // 2), last

    def verdict(
        self,
        result: RunnerResult,
        monitor: Monitor | None,
        kept: Kept,
        values: Callable[[], Evidence],
        probe: Probe,
        warned: bool,
    ) -> Verdict:
        """From what the `monitor` has seen of the chains, and from the `values` that are kept."""
        observed, watched = kept != "positions", None
        if monitor:
            watched = monitor.evidence(~result.state.nonfinite)
        fault = self._runaway(watched, probe) if watched else None
        if not fault and self.draws >= DRAWS_TO_TELL and (observed or not watched):
            fault = faults.first_fault(values(), self._for_values(kept == "averages"))
        if not fault and watched:
            fault = faults.first_fault(watched, self._for_chains(result, observed))
        if self.outcome.obstacle:
            fault = faults.put_down_to(Cause[self.outcome.obstacle], fault)
        bounds = self.settings.bounds(result.bound.layout, result.bound.start) if fault else None
        if fault and (angle := probe(lambda each, x: first_angle(each, x, bounds))) is not None:
            fault = faults.undeclared_angle(result.bound.layout.name_coordinate(angle))
        shown = [fault] if fault and not self._is_explained(fault, result, warned) else []
        if monitor and monitor.symmetry.free and not observed:
            shown.append(faults.free_translation(monitor.symmetry.dimension))
        fixes = (fix_for(fault.cause, self.settings, self.outcome.is_random) for fault in shown)
        return Verdict(
            tuple((ConvergenceWarning, f"{fault.what} {next(fixes)}") for fault in shown),
            tuple(sorted({chain for fault in shown for chain in fault.chains})),
        )

    def _is_explained(self, fault: Fault, result: RunnerResult, warned: bool) -> bool:
        """One cause gets one warning. Warm-up may have `warned` of it, or the report may."""
        if fault.cause is not Cause.RUNAWAY and is_frozen(result, self.draws * self.thin):
            return True
        own_cause = fault.lasting or fault.cause is Cause.ON_THE_WAY
        return warned and (self.settings.is_tempered or not own_cause)

    def _for_chains(self, result: RunnerResult, observed: bool) -> Standard:
        settings, contacts = self.settings, result.carry.stats.truncated
        # A boundary does part of the confining, which the virial does not count.
        walled = settings.is_bounded or self.outcome.walled
        walled = walled or (contacts is not None and bool(contacts.any()))
        if self.learnt:
            r_hat = {True: math.inf, None: GROSS_R_HAT, False: MIXED_R_HAT}[self.outcome.mixed]
            # A given step's bias is the user's choice.
            bias = 2 * settings.tolerance if settings.step_size == "auto" else math.inf
            return Standard(r_hat, True, None if walled else bias)
        if observed:  # The function may not depend on what is slow.
            return Standard(math.inf, False)
        # With no warm-up, the way to equilibrium may be just what is wanted.
        warmed = self.warmup_steps > 0
        r_hat = MIXED_R_HAT if self.draws >= DRAWS_TO_TELL else GROSS_R_HAT if warmed else math.inf
        spanned = warmed and 2 * (self.draws - 1) * self.thin >= self.warmup_steps
        return Standard(r_hat, spanned)

    def _for_values(self, averaged: bool) -> Standard:
        # An average's standard error allows for slow chains, so only chains far apart count.
        r_hat = GROSS_R_HAT if averaged else MIXED_R_HAT
        return Standard(math.inf if self.outcome.mixed else r_hat, averaged or self.learnt)

    def _runaway(self, watched: Evidence, probe: Probe) -> Fault | None:
        settings = self.settings
        suspect = settings.truncation == "auto" or faults.spreads_explosively(watched)
        return (
            probe(faults.runaway) if suspect and not (settings.is_bounded or self.learnt) else None
        )
