"""What a call has been asked to do, which does not change as it runs."""

import contextlib
import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

import torch

from tem_torch._util.internals import has_values
from tem_torch.adaptation.thinning import AutoThin
from tem_torch.backends.choice import Compile, checked_compile
from tem_torch.drift import DriftFn
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.layout import map_position
from tem_torch.runtime.distributed import Sharded, SingleProcess
from tem_torch.runtime.pace import Pace, checked_pace
from tem_torch.sampling import fingerprint
from tem_torch.sampling.arguments import first_state, require_agreement, start_of
from tem_torch.sampling.groups import are_alike, checked_groups, split
from tem_torch.sampling.progress import progress_bar
from tem_torch.scheme.bound import bound_drift
from tem_torch.scheme.observer import Observer, given_its_rows
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.tempering.settings import TemperedSettings
from tem_torch.tempering.witness import has_changed

# What an automatic thinning is taken for, until it is known; and the draws of a run that may stop.
_LIKELY_THIN, _LIKELY_DRAWS = 8, 4000
# A shorter call is a move of some outer loop, such as a Gibbs sweep, and claims no equilibrium.
STEPS_THAT_CLAIM = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """`drift_fn` serves this rank's chains, and `whole_drift_fn` all.

    `steps` and `warmup` are as expected beforehand. An `automatic` warm-up that `learns` a setting
    takes the steps that it needs, and a run may end before it has all its `draws`. It is the plan
    of one of so many `groups`.
    """

    kernel: Kernel
    settings: Settings
    drift_fn: DriftFn
    whole_drift_fn: DriftFn
    compile: Compile
    group: SingleProcess
    raises: bool
    pace: Pace
    chains: int
    steps: range
    likely_steps: int
    warmup: int
    automatic: bool
    learns: bool
    draws: int
    thin: int | AutoThin
    has_stale_ladder: bool
    # Whether comparing the chains means something.
    comparable: bool
    groups: int

    @property
    def pools_laws(self) -> bool:
        temperature = self.settings.temperature
        if callable(temperature):
            temperature = torch.as_tensor(temperature(self.steps.stop - 1))
        rows = [temperature] if isinstance(temperature, torch.Tensor) and temperature.ndim else []
        return not all(map(are_alike, [*rows, *self.whole_drift_fn.chain_args]))

    def observer(self, name: str, function: Any, state: ChainState) -> Observer:
        """`function` for this rank's chains."""
        with self.group.together():
            start = map_position(lambda batch: batch[self.group.rows], state.position)
            own = self.drift_fn.chain_args_for(len(state.nonfinite[self.group.rows]))
            return Observer(name, given_its_rows(function, own), self.drift_fn.layout, start)

    def gradients(self) -> float:
        """The evaluations for each chain that this call has made, on all ranks."""
        return sum(self.group.collect(self.drift_fn.evaluations.rows)) / self.chains


@contextlib.contextmanager
def planning(
    kernel: Kernel,
    init: Any,
    draws: int,
    *,
    thin: int | AutoThin,
    warmup_steps: int | str,
    seed: int | None,
    args: Any,
    chain_args: Any,
    compile: Compile,
    progress: bool | None,
    nonfinite: str,
    distributed: bool,
    max_seconds: float | None = None,
    target: float | None = None,
    groups: int = 1,
) -> Iterator[list[tuple[Plan, ChainState]]]:
    """Check a call's arguments, and set up its context. Each group gets a plan and a start."""
    pace, whole = checked_pace(max_seconds), first_state(kernel, init, seed, nonfinite)
    total = len(whole.nonfinite)
    groups = checked_groups(groups, init, total)
    chains, stride = total // groups, thin if isinstance(thin, int) else _LIKELY_THIN
    steps, may_stop = draws * stride, target is not None or max_seconds is not None
    group = Sharded(chains, whole.nonfinite.device) if distributed else SingleProcess()

    def planned(kernel: Kernel, state: ChainState, drift_fn: DriftFn) -> tuple[Plan, ChainState]:
        settings = settings_of(kernel)
        state, warmup = start_of(settings, state, warmup_steps, thin)
        is_stale = (
            isinstance(settings, TemperedSettings)
            and not settings.unlearnt(state)
            and has_changed(settings, state, drift_fn)
        )
        if is_stale and warmup_steps == "auto" and steps >= STEPS_THAT_CLAIM:
            state, is_stale, warmup = settings.forget(state), False, settings.default_warmup
        expected = range(state.step, state.step + warmup + steps)
        if distributed:
            call: dict[str, Any] = {"warmup_steps": warmup_steps, "num_steps": steps, "thin": thin}
            call |= {"max_seconds": max_seconds is not None, "the target": target, "groups": groups}
            digests = fingerprint.digests_of(
                kernel, state, expected, seed=seed, nonfinite=nonfinite, **call
            )
            require_agreement(group, digests)
            state = dataclasses.replace(state, seed=group.collect(state.seed)[0])
        plan = Plan(
            kernel=kernel,
            settings=settings,
            drift_fn=group.own_drift(drift_fn),
            whole_drift_fn=drift_fn,
            compile=checked_compile(compile),
            group=group,
            raises=nonfinite == "raise",
            pace=copy.copy(pace),
            chains=chains,
            steps=expected,
            likely_steps=warmup + (min(draws, _LIKELY_DRAWS) * stride if may_stop else steps),
            warmup=warmup,
            automatic=isinstance(warmup_steps, str),
            learns=bool(settings.unlearnt(state)),
            draws=draws,
            thin=thin,
            has_stale_ladder=is_stale,
            comparable=settings.has_one_law(drift_fn) and has_values(state.nonfinite),
            groups=groups,
        )
        return plan, state

    with bound_drift(settings_of(kernel), whole, args, chain_args) as drift_fn:
        if groups > 1:
            parts = split(kernel, whole, drift_fn, groups, reseeds=seed is not None)
        else:  # A move of some outer loop keeps one form, whatever its chain_args happen to be.
            is_one_law = (
                steps >= STEPS_THAT_CLAIM and chain_args and all(map(are_alike, chain_args))
            )
            parts = [(kernel, whole, drift_fn.for_law_of(0) if is_one_law else drift_fn)]
        plans = [planned(*each) for each in parts]
        likely = sum(plan.likely_steps for plan, _ in plans)
        with progress_bar(progress if group.leads else False, likely) as advance:
            for plan, _ in plans:
                plan.pace.advance = advance
            yield plans
