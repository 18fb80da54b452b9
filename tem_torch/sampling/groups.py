"""Many targets in one batch: each group of chains is a run of its own, and they take turns."""

import contextlib
import dataclasses
import functools
import hashlib
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch

from tem_torch._util.checks import real_tensor, whole_number
from tem_torch._util.generators import borrowed_generators
from tem_torch._util.internals import has_values
from tem_torch._util.turns import Turns
from tem_torch.convergence.symmetry import has_one_target
from tem_torch.drift import DriftFn
from tem_torch.errors import DivergenceError, warn, warning_only_if
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.layout import tensors_of
from tem_torch.state import ChainState, blocks, state_of_groups
from tem_torch.truncation.regions import Region

T = TypeVar("T")


def checked_groups(groups: Any, init: Any, chains: int) -> int:
    count = whole_number("groups", groups, 1)
    if chains % count:
        raise ValueError(
            f"groups={count} needs equal blocks of chains, but there are {chains}. Give x0 a "
            f"multiple of {count} rows."
        )
    if isinstance(init, ChainState) and (had := len(init.groups)) not in (0, count):
        raise ValueError(
            f"This state has {had} groups, each with settings of its own. Carry on with "
            f"groups={had}, from run.group(i).state for one, or from state.position afresh."
        )
    return count


def _group_seed(seed: int, group: int) -> int:
    """Hashed, so that runs with neighbouring seeds share no group's noise."""
    digest = hashlib.blake2b(f"{seed} {group}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1 if group else seed


def split(
    kernel: Kernel, whole: ChainState, drift_fn: DriftFn, count: int, reseeds: bool
) -> list[tuple[Kernel, ChainState, DriftFn]]:
    """What a state without groups has learnt was pooled over them, and is dropped."""
    if not whole.groups:
        _require_laws_from_arguments(drift_fn, drift_fn.layout.flatten(whole.position))
    plain, parts = dataclasses.replace(settings_of(kernel).forget(whole), region=None), []
    for number, rows in enumerate(blocks(chains := len(whole.nonfinite), count)):
        for place, each in enumerate(drift_fn.chain_args):
            _require_one_law(f"chain_args[{place}]", each, rows)
        state = plain.map_batches(operator.itemgetter(rows))
        if whole.groups:
            state = dataclasses.replace(whole.groups[number], position=state.position)
        if reseeds or not whole.groups:
            state = dataclasses.replace(state, seed=_group_seed(whole.seed, number))
        parts.append((_kernel_of(kernel, rows, chains), state, drift_fn.for_law_of(rows.start)))
    return parts


def _require_laws_from_arguments(drift_fn: DriftFn, x: torch.Tensor) -> None:
    with borrowed_generators():
        if has_values(x) and not has_one_target(drift_fn.for_law_of(0), x):
            raise ValueError(
                "The function tells chains apart by their place in the batch, as when it holds a "
                "tensor with a row for each. With groups= it is called on some groups at a time, "
                "so pass such tensors in chain_args."
            )


def _kernel_of(kernel: Kernel, rows: slice, chains: int) -> Kernel:
    """With the temperature and the region of these rows."""

    def own(temperature: Any) -> Any:
        if (values := real_tensor("temperature", temperature)).ndim == 0:
            return temperature
        if values.shape != (chains,):
            raise ValueError(
                f"temperature has shape {tuple(values.shape)}, but there are {chains} chains. "
                "Give one for each chain, as with temperatures.repeat_interleave(chains_a_group)."
            )
        _require_one_law("temperature", values, rows)
        return values[rows.start].item()

    changes: dict[str, Any] = {}
    if callable(schedule := kernel.temperature):
        changes["temperature"] = lambda step: own(schedule(step))
    elif isinstance(schedule, torch.Tensor):
        changes["temperature"] = own(schedule)
    if isinstance(region := kernel.truncation, Region) and region.of_rows(rows) is not region:
        changes["truncation"] = region.of_rows(rows)
    return kernel.replace(**changes) if changes else kernel


def are_alike(batch: Any, rows: slice = slice(None)) -> bool:
    """Whether these rows are all the same. NaN may stand for missing data."""
    parts = (part[rows] for part in tensors_of(batch) if has_values(part))
    return all(((part == part[0]) | (part.isnan() & part[0].isnan())).all() for part in parts)


def _require_one_law(name: str, batch: Any, rows: slice) -> None:
    if not are_alike(batch, rows):
        size = rows.stop - rows.start
        raise ValueError(
            f"{name} differs within group {rows.start // size}, which is chains {rows.start} to "
            f"{rows.stop - 1} and needs one law. Give each group's value {size} times in a row, as "
            f"values.repeat_interleave({size}, 0) does."
        )


class GroupWarnings:
    """The first of each kind is given at once. The others wait, to be given as one."""

    def __init__(self) -> None:
        self.given: list[str] = []
        self._due: list[tuple[str, type[Warning]]] = []
        self._kinds = defaultdict[tuple[type[Warning], str], dict[int, str]](dict)

    def of_group(self, group: int) -> contextlib.AbstractContextManager[None]:
        return warning_only_if(functools.partial(self._hold, group))

    def give_due(self) -> None:
        while self._due:
            message, category = self._due.pop(0)
            self.given.append(message)
            warn(message, category)

    def give_all(self) -> None:
        for (category, _), messages in self._kinds.items():
            if others := sorted(list(messages)[1:]):
                listed = ", ".join(map(str, others[1:]))
                more = f", and likewise in group{'s' * (len(others) > 2)} {listed}" * bool(listed)
                self._due.append((f"In group {others[0]}{more}: {messages[others[0]]}", category))
        self.give_due()

    def _hold(self, group: int, message: str, category: type[Warning]) -> bool:
        # Its opening words tell a warning's kind.
        messages = self._kinds[category, " ".join(re.findall("[A-Za-z]{2,}", message)[:4])]
        if not messages or group in messages:
            self._due.append((f"In group {group}: {message}", category))
        messages.setdefault(group, message)
        return False


def run_groups(
    tasks: Sequence[Callable[[], T]], latest: Callable[[], list[ChainState]], shares: bool
) -> tuple[list[T], tuple[str, ...]]:
    """Each task's result, and the warnings that were given. `latest` has the states so far."""
    if len(tasks) == 1:
        return [tasks[0]()], ()
    warnings = GroupWarnings()

    def warning_by_name(group: int) -> T:
        with warnings.of_group(group):
            return tasks[group]()

    turns = Turns(shares, warnings.give_due)
    try:
        results = turns.run([functools.partial(warning_by_name, n) for n in range(len(tasks))])
    except DivergenceError as error:
        group, states = turns.current, latest()
        states[group] = error.state or states[group]
        chains = [group * len(states[0].nonfinite) + each for each in error.chains]
        whole = type(error)(
            f"In group {group}: {error}", state_of_groups(states), error.step, chains
        )
        raise whole.with_traceback(error.__traceback__) from None
    warnings.give_all()
    return results, tuple(warnings.given)
