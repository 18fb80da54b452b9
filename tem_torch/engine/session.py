"""The course of a call that `sample` and `estimate` share: checks, warm-up, steps, report."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from tem_torch.checks import whole_number
from tem_torch.engine.backend import Backend
from tem_torch.engine.loop import Job, Sink, Stretch
from tem_torch.engine.warmup import DEFAULT_WARMUP, SHORTEST_WARMUP, adapt
from tem_torch.errors import name_chains
from tem_torch.kernels.base import Kernel
from tem_torch.kernels.dynamics import HEALTHY
from tem_torch.kernels.process import bound_field
from tem_torch.kernels.region_choice import with_region
from tem_torch.kernels.state import ChainState
from tem_torch.noise import resolve_seed

_BAR_DELAY_SECONDS = 3
# Shorter runs than this, in steps times elements, are over before a bar would show.
_WORTH_A_BAR = 10**7


@dataclasses.dataclass
class Session:
    job: Job
    state: ChainState
    warmup_steps: int
    steps: int

    def run(self, thin: int, sink: Sink) -> Stretch:
        """Warm up, then take the steps that count."""
        job, state = self.job, self.state
        warm = state.step + self.warmup_steps
        all_steps = range(state.step, warm + self.steps)
        if len(all_steps) >= HEALTHY:
            raise ValueError(
                f"One call takes fewer than 2**31 steps, got {len(all_steps)}. Split the run, and "
                "carry on from run.state."
            )
        if job.kernel._unlearnt(state):
            state = adapt(job, state, self.warmup_steps, all_steps)
        state = with_region(job.kernel, state, job.field, all_steps, warming=self.warmup_steps > 0)
        if warm > state.step:
            state = job.advance(state, warm - state.step).state
        return job.advance(state, self.steps, thin=thin, sink=sink)

    def expects_agreement(self) -> bool:
        """Whether all chains sample one law throughout, so that comparing them means something."""
        temperature = self.job.kernel.temperature
        one_law = temperature is None or (isinstance(temperature, float) and temperature > 0)
        return one_law and not self.job.field.chain_args


@contextlib.contextmanager
def session(
    kernel: Kernel,
    init: Any,
    steps: int,
    *,
    warmup_steps: int | str,
    seed: int | None,
    args: Any,
    chain_args: Any,
    compile: bool | str,
    progress: bool | None,
    nonfinite: str,
) -> Iterator[Session]:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a kernel such as tt.TEM(potential=U), got {type(kernel).__name__}."
        )
    if nonfinite not in ("raise", "flag"):
        raise ValueError(f'nonfinite must be "raise" or "flag", got {nonfinite!r}.')
    state = _first_state(kernel, init, seed, nonfinite)
    warmup = _warmup_length(kernel, state, warmup_steps)
    with bound_field(kernel, state, args, chain_args) as field:
        elements = len(state.nonfinite) * field.layout.size
        backend = Backend.choose(compile, state.backend, warmup + steps, elements)
        with _progress_bar(progress, warmup + steps, elements) as update:
            job = Job(kernel, field, backend, nonfinite == "raise", update)
            yield Session(job, state, warmup, steps)


def _first_state(kernel: Kernel, init: Any, seed: int | None, nonfinite: str) -> ChainState:
    if not isinstance(init, ChainState):
        if isinstance(getattr(init, "state", None), ChainState):
            raise TypeError("To carry on from a run, pass run.state.")
        return kernel.init(init, seed)
    if nonfinite == "raise" and init.nonfinite.any():
        flagged = name_chains(init.nonfinite)
        raise ValueError(f'This state has failed {flagged}. Carry on with nonfinite="flag".')
    state = kernel._adopt(init)
    return state if seed is None else dataclasses.replace(state, seed=resolve_seed(seed))


def _warmup_length(kernel: Kernel, state: ChainState, warmup_steps: int | str) -> int:
    unlearnt = kernel._unlearnt(state)
    if isinstance(warmup_steps, str) and warmup_steps == "auto":
        return DEFAULT_WARMUP if unlearnt else 0
    length = whole_number("warmup_steps", warmup_steps, 0)
    if length == 0:
        kernel._require_learnt(state)
    if unlearnt and length < SHORTEST_WARMUP:
        raise ValueError(
            f"{' and '.join(unlearnt)} cannot be learnt in warmup_steps={length}. Give at least "
            f"{SHORTEST_WARMUP}; the default is {DEFAULT_WARMUP}."
        )
    return length


@contextlib.contextmanager
def _progress_bar(
    progress: bool | None, steps: int, elements: int
) -> Iterator[Callable[[int], object]]:
    brief = steps < 1000 and steps * elements < _WORTH_A_BAR
    if progress is False or (progress is None and brief):
        yield lambda _steps: None
        return
    from tqdm.auto import tqdm

    delay = 0 if progress else _BAR_DELAY_SECONDS
    with tqdm(total=steps, unit="step", delay=delay, leave=bool(progress)) as bar:
        yield bar.update
