"""What a call has been asked to do, which does not change as it runs."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from tem_torch._util.internals import has_values
from tem_torch.adaptation.thinning import AutoThin
from tem_torch.backends.choice import Compile, checked_compile
from tem_torch.drift import DriftFn
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.layout import map_position
from tem_torch.runtime.distributed import Sharded, SingleProcess
from tem_torch.runtime.pace import Pace, checked_pace
from tem_torch.sampling import fingerprint
from tem_torch.sampling.arguments import require_agreement, start_of
from tem_torch.sampling.progress import progress_bar
from tem_torch.scheme.bound import bound_drift
from tem_torch.scheme.observer import Observer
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
    takes the steps that it needs, and a run may end before it has all its `draws`.
    """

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

    def observer(self, name: str, function: Any, state: ChainState) -> Observer:
        """`function` for this rank's chains."""
        with self.group.together():
            start = map_position(lambda batch: batch[self.group.rows], state.position)
            return Observer(name, function, self.drift_fn.layout, start)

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
) -> Iterator[tuple[Plan, ChainState]]:
    """Check a call's arguments, and set up the context that it runs in."""
    pace = checked_pace(max_seconds)
    state, warmup = start_of(kernel, init, warmup_steps, thin, seed, nonfinite)
    settings, chains = settings_of(kernel), len(state.nonfinite)
    stride = thin if isinstance(thin, int) else _LIKELY_THIN
    steps, may_stop = draws * stride, target is not None or max_seconds is not None
    group = Sharded(chains, state.nonfinite.device) if distributed else SingleProcess()
    with bound_drift(settings, state, args, chain_args) as drift_fn:
        is_stale = (
            isinstance(settings, TemperedSettings)
            and not settings.unlearnt(state)
            and has_changed(settings, state, drift_fn)
        )
        if is_stale and warmup_steps == "auto" and steps >= STEPS_THAT_CLAIM:
            state, is_stale, warmup = settings.forget(state), False, settings.default_warmup
        planned = range(state.step, state.step + warmup + steps)
        if distributed:
            call: dict[str, Any] = {"warmup_steps": warmup_steps, "num_steps": steps, "thin": thin}
            call |= {"max_seconds": max_seconds is not None, "the target": target}
            digests = fingerprint.digests_of(
                kernel, state, planned, seed=seed, nonfinite=nonfinite, **call
            )
            require_agreement(group, digests)
            state = dataclasses.replace(state, seed=group.collect(state.seed)[0])
        likely = warmup + (min(draws, _LIKELY_DRAWS) * stride if may_stop else steps)
        shown, elements = progress if group.leads else False, chains * drift_fn.layout.size
        with progress_bar(shown, likely, elements) as pace.advance:
            plan = Plan(
                settings=settings,
                drift_fn=group.own_drift(drift_fn),
                whole_drift_fn=drift_fn,
                compile=checked_compile(compile),
                group=group,
                raises=nonfinite == "raise",
                pace=pace,
                chains=chains,
                steps=planned,
                likely_steps=likely,
                warmup=warmup,
                automatic=isinstance(warmup_steps, str),
                learns=bool(settings.unlearnt(state)),
                draws=draws,
                thin=thin,
                has_stale_ladder=is_stale,
                comparable=settings.has_one_law(drift_fn) and has_values(state.nonfinite),
            )
            yield plan, state
