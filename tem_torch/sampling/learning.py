"""Learns a call's automatic settings. It runs on the leading rank, with a drift for all chains."""

import dataclasses
import math
from collections.abc import Callable

from tem_torch.adaptation.outgrown import with_stiffness
from tem_torch.adaptation.region.choose import with_region
from tem_torch.adaptation.thinning import AutoThin
from tem_torch.adaptation.tuning import Call
from tem_torch.adaptation.warmup import SHORTEST_WARMUP, Outcome, Warmup
from tem_torch.adaptation.windows import Snapshot
from tem_torch.backends.choice import Backend
from tem_torch.errors import Note
from tem_torch.runtime.pace import OutOfTime
from tem_torch.sampling.checkpoint import Progress
from tem_torch.sampling.plan import Plan
from tem_torch.scheme.mistakes import require_batched
from tem_torch.tempering.settings import TemperedSettings
from tem_torch.tempering.warmup import LadderWarmup

# An automatic thinning is measured on frozen steps that take at least so many gradients.
_GRADIENTS_FOR_THINNING = 512


def learn(
    plan: Plan,
    backend: Backend,
    start: Progress,
    note: Note,
    offer: Callable[[Snapshot], None] | None,
) -> Progress:
    """The result is not `tuned` if the time runs out."""
    settings, state, outcome = plan.settings, start.state, Outcome()
    if state.step == 0 and "auto" in (settings.step_size, settings.truncation):
        require_batched(plan.whole_drift_fn, state.position)
    if settings.unlearnt(state):
        call = Call(backend, plan.warmup, plan.automatic, plan.raises, note, plan.pace)
        warmup: Warmup | LadderWarmup
        if isinstance(settings, TemperedSettings):
            warmup = LadderWarmup(settings, state, call)
        else:
            warmup = Warmup(settings, state, call)
        try:
            state, outcome = warmup.learn(plan.steps, start.snapshot, offer)
        except OutOfTime:
            return Progress(warmup.so_far())
        if not (outcome.is_random or settings.is_tempered):
            state = with_stiffness(settings, state, backend.drift_fn)
    elif plan.warmup >= SHORTEST_WARMUP and not settings.is_tempered:
        state = dataclasses.replace(state, region=None)  # It may be another target's.
    if plan.automatic and isinstance(plan.thin, AutoThin):
        wanted = state.step + math.ceil(_GRADIENTS_FOR_THINNING / settings.gradients_per_step)
        extra = max(outcome.extra_steps, wanted - plan.steps.start - plan.warmup)
        outcome = outcome._replace(extra_steps=extra)
    plan.pace.advance(max(0, -outcome.extra_steps))
    options = {"warming": plan.warmup > 0, "keeps_rows": True}
    state = with_region(settings, state, backend.drift_fn, plan.steps, note=note, **options)
    return Progress(state, tuned=True, outcome=outcome)
