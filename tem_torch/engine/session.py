"""The set-up that `sample` and `estimate` share."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from tem_torch.checks import whole_number
from tem_torch.engine.backend import Backend, evaluation_cost
from tem_torch.engine.course import Course
from tem_torch.engine.fingerprint import settings_of
from tem_torch.engine.loop import Job
from tem_torch.engine.observer import Observer
from tem_torch.engine.ranks import Alone, Ranks
from tem_torch.engine.warmup import DEFAULT_WARMUP, SHORTEST_WARMUP
from tem_torch.errors import name_chains
from tem_torch.kernels.base import Kernel, checked_kernel
from tem_torch.kernels.process import bound_field
from tem_torch.kernels.state import ChainState
from tem_torch.layout import has_values, map_position
from tem_torch.noise import resolve_seed

_BAR_DELAY_SECONDS = 3
# Shorter runs than this, in steps times elements, are over before a bar would show.
_WORTH_A_BAR = 10**7


@contextlib.contextmanager
def session(
    kernel: Kernel,
    init: Any,
    steps: int,
    *,
    thin: int,
    warmup_steps: int | str,
    seed: int | None,
    args: Any,
    chain_args: Any,
    compile: bool | str,
    progress: bool | None,
    nonfinite: str,
    distributed: bool,
) -> Iterator[Course]:
    """Check a call's arguments, and set up the context that its course runs in."""
    checked_kernel(kernel)
    if nonfinite not in ("raise", "flag"):
        raise ValueError(f'nonfinite must be "raise" or "flag", got {nonfinite!r}.')
    state = _first_state(kernel, init, seed, nonfinite)
    warmup = _warmup_length(kernel, state, warmup_steps)
    if warmup >= SHORTEST_WARMUP and (kernel.step_size == "auto" or kernel._learnt_form()):
        # What a state has learnt may be for another energy, other arguments or another tolerance.
        state = dataclasses.replace(state, step_size=None, preconditioner=None, region=None)
    chains = len(state.nonfinite)
    ranks = Ranks(chains, state.nonfinite.device) if distributed else Alone()
    if distributed:
        call = {"warmup_steps": warmup, "num_steps": steps, "thin": thin, "nonfinite": nonfinite}
        all_steps = range(state.step, state.step + warmup + steps)
        _require_agreement(ranks, settings_of(kernel, state, all_steps, seed=seed, **call))
        state = dataclasses.replace(state, seed=ranks.collect(state.seed)[0])
    with bound_field(kernel, state, args, chain_args) as field:
        own, elements = ranks.own_field(field), chains * field.layout.size

        def function_cost() -> float:
            return evaluation_cost(own, field.layout.flatten(state.position)[ranks.rows])

        with ranks.together():
            backend = Backend.choose(
                compile, state.backend, warmup + steps, elements, function_cost
            )
        backend = ranks.collect(backend)[0]
        with _progress_bar(progress if ranks.leads else False, warmup + steps, elements) as update:
            job = Job(kernel, own, backend, nonfinite == "raise", update, ranks)
            yield Course(job, state, warmup, steps, thin)


def own_observer(name: str, function: Any, course: Course) -> Observer:
    """`function` for this rank's chains."""
    job = course.job
    with job.ranks.together():
        start = map_position(lambda batch: batch[job.ranks.rows], course.state.position)
        return Observer(name, function, job.field.layout, start)


def _require_agreement(ranks: Alone, settings: dict[str, str]) -> None:
    everyone = ranks.collect(settings)
    for name in everyone[0]:
        if len({each.get(name) for each in everyone}) > 1:
            raise ValueError(
                f"distributed=True needs the same call on every rank, but {name} differs. Give "
                "every rank the whole batch, and seed it if it is random."
            )


def _first_state(kernel: Kernel, init: Any, seed: int | None, nonfinite: str) -> ChainState:
    if not isinstance(init, ChainState):
        if isinstance(getattr(init, "state", None), ChainState):
            raise TypeError("To carry on from a run, pass run.state.")
        return kernel.init(init, seed)
    if nonfinite == "raise" and has_values(init.nonfinite) and init.nonfinite.any():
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
