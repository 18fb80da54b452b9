"""Checks the arguments that `sample` and `estimate` share, and finds where a call starts."""

import dataclasses
from typing import Any

from tem_torch._util.checks import whole_number
from tem_torch._util.internals import has_values
from tem_torch.adaptation.thinning import AutoThin
from tem_torch.adaptation.warmup import SHORTEST_WARMUP
from tem_torch.errors import name_chains
from tem_torch.kernels.base import Kernel, checked_kernel
from tem_torch.noise import resolve_seed
from tem_torch.runtime.distributed import SingleProcess
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState


def start_of(
    settings: Settings, state: ChainState, warmup_steps: int | str, thin: int | AutoThin
) -> tuple[ChainState, int]:
    """The state to start from, and the length of the warm-up unless it is extended."""
    state = settings.adopt(state)
    if isinstance(warmup_steps, int) and warmup_steps < SHORTEST_WARMUP:
        state = settings.without_warmup(state)
    warmup = _warmup_length(settings, state, warmup_steps, isinstance(thin, AutoThin))
    return settings.forget(state) if warmup >= SHORTEST_WARMUP else state, warmup


def checked_thin(thin: Any, kernel: Any) -> int | AutoThin:
    if isinstance(thin, str) and thin == "auto":
        thin = AutoThin()
    if not isinstance(thin, AutoThin):
        return whole_number("thin", thin, 1)
    if callable(checked_kernel(kernel).step_size):
        raise ValueError('thin="auto" needs a constant step_size, got a schedule. Give a number.')
    return thin


def require_agreement(group: SingleProcess, digests: dict[str, str]) -> None:
    everyone = group.collect(digests)
    for name in everyone[0]:
        if len({each.get(name) for each in everyone}) > 1:
            raise ValueError(
                f"distributed=True needs the same call on every rank, but {name} differs. Give "
                "every rank the whole batch, and seed it if it is random."
            )


def first_state(kernel: Kernel, init: Any, seed: int | None, nonfinite: str) -> ChainState:
    checked_kernel(kernel)
    if nonfinite not in ("raise", "flag"):
        raise ValueError(f'nonfinite must be "raise" or "flag", got {nonfinite!r}.')
    if not isinstance(init, ChainState):
        if isinstance(getattr(init, "state", None), ChainState):
            raise TypeError("To carry on from a run, pass run.state.")
        return kernel.init(init, seed)
    if nonfinite == "raise" and has_values(init.nonfinite) and init.nonfinite.any():
        flagged = name_chains(init.nonfinite)
        raise ValueError(f'This state has failed {flagged}. Carry on with nonfinite="flag".')
    return init if seed is None else dataclasses.replace(init, seed=resolve_seed(seed))


def _warmup_length(
    settings: Settings, state: ChainState, warmup_steps: int | str, learns_thin: bool
) -> int:
    unlearnt = settings.unlearnt(state) + ['thin="auto"'] * learns_thin
    if isinstance(warmup_steps, str) and warmup_steps == "auto":
        return settings.default_warmup if unlearnt else 0
    length = whole_number("warmup_steps", warmup_steps, 0)
    if length == 0:
        settings.require_learnt(state)
    if unlearnt and length < SHORTEST_WARMUP:
        raise ValueError(
            f"{' and '.join(unlearnt)} cannot be learnt in warmup_steps={length}. Give at least "
            f"{SHORTEST_WARMUP}; the default is {settings.default_warmup}."
        )
    return length
