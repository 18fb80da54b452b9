"""What passes from step to step, and the bookkeeping that every scheme and backend shares."""

import functools
import math
import operator
from typing import Any, NamedTuple

import torch

from tem_torch._util.internals import has_values
from tem_torch._util.trees import map_tensors
from tem_torch.layout import select_chains
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.stats import Stats
from tem_torch.scheme.step import Aux, StepContext, StepInputs

NEVER_FAILED = 2**31 - 1
SKIPPED = -1


class Carry(NamedTuple):
    """`failed_at` is the first step of the run that failed, or `NEVER_FAILED`, for each chain.

    Eager runs leave it None until they need it.
    """

    position: torch.Tensor
    aux: Aux
    stats: Stats
    failed_at: torch.Tensor | None = None

    def part(self, name: str) -> Any:
        """A field of `aux`, or else of `stats`."""
        return getattr(self.aux if hasattr(self.aux, name) else self.stats, name)

    def failures(self) -> torch.Tensor:
        if self.failed_at is not None:
            return self.failed_at
        return self.position.new_full(self.position.shape[:1], NEVER_FAILED, dtype=torch.int32)

    def first_failure(self) -> int | None:
        """The earliest step of this run that failed. Chains flagged before it are `SKIPPED`."""
        if (failed_at := self.failed_at) is None or not has_values(failed_at):
            return None
        if (first := int(failed_at.min())) == SKIPPED:
            first = int(failed_at.masked_fill(failed_at == SKIPPED, NEVER_FAILED).min())
        return None if first == NEVER_FAILED else first


def checked_step(
    scheme: Scheme,
    context: StepContext,
    carry: Carry,
    inputs: StepInputs,
    index: torch.Tensor | int,
) -> Carry:
    """Step `index` of a run, or none if that is `SKIPPED`. A chain that fails stays put."""
    aux = carry.aux
    if context.set_time:
        context.set_time(inputs.time)
        aux = scheme.at_new_time(context, carry.position, aux)
    result = scheme.step(context, carry.position, aux, inputs)
    if context.periods:
        result = result._replace(position=context.periods.wrap(result.position))
    checked = [each for each in result.must_be_finite if each is not None]
    if not checked or (
        context.can_sync
        and carry.failed_at is None
        and all(math.isfinite(each.sum().item()) for each in checked)
    ):
        return Carry(result.position, result.aux, carry.stats.plus(result.stats), carry.failed_at)

    failed_at = carry.failures()
    running = failed_at == NEVER_FAILED
    running = running & (index != SKIPPED) if isinstance(index, torch.Tensor) else running
    finite = functools.reduce(operator.and_, [each.abs() < math.inf for each in checked])
    moves = running & finite

    def with_failures() -> Carry:
        failures = torch.where(running ^ moves, index, failed_at)
        chosen = functools.partial(select_chains, moves)
        position, aux = map_tensors(chosen, (result.position, result.aux), carry[:2])
        stats = result.stats.map(lambda count: chosen(count, count.new_zeros(())))
        return Carry(position, aux, stats, failures)

    step = context.control.rarely(
        lambda: ~moves,
        lambda: Carry(*result[:3], failed_at),
        with_failures,
    )
    return step._replace(stats=carry.stats.plus(step.stats))
