"""Eager steps of many groups at once: one step, mapped over the settings of each.

The user's function is called outside that map, once for the rows of all groups.
"""

import functools
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from tem_torch._util import turns
from tem_torch._util.devices import is_device_failure, moved_to
from tem_torch._util.trees import map_tensors, tensors_in, with_tensors
from tem_torch.backends import eager
from tem_torch.backends.costs import Price
from tem_torch.backends.eager import EagerStepper
from tem_torch.backends.stepper import Kept
from tem_torch.compiler.costs import Work
from tem_torch.drift import DriftFn, Force
from tem_torch.errors import UNDEFINED
from tem_torch.noise import Stream
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import SKIPPED, Carry, checked_step
from tem_torch.scheme.control import Control, Tensors
from tem_torch.scheme.step import StepContext, StepInputs

# A mapped step has the overhead of about so many plain ones.
OVERHEAD = 3


def price(work: Work, chains: int, groups: int) -> Price:
    """One group's share."""
    alone, together = (eager.price(work, chains * each).step for each in (1, groups))
    return Price(min(alone, (together + (OVERHEAD - 1) * alone) / groups))


class _Request(NamedTuple):
    stepper: "PooledStepper"
    carry: Carry
    steps: range
    keep: range


class _Answer(NamedTuple):
    """The `carry` after so many `steps`, and the `Watch.parts` of the draws among them."""

    carry: Carry
    steps: int
    draws: list[list[torch.Tensor]]


class PooledStepper(EagerStepper):
    def run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, Kept]:
        bound, draws = self.bound, list[list[torch.Tensor]]()
        # Groups differ in their times, and calls that the judge has made already are one group's.
        while steps and not (bound.schedule.clock or bound.drift_fn.stand_ins):
            stats = bound.zero_stats().plus(carry.stats)
            whole = carry._replace(stats=stats, failed_at=carry.failures())
            form = whole, bound.context.fixed, bound.schedule.params_at(steps.start)
            kind = bound.scheme, type(bound.context.projection), map_tensors(_form_of, form)
            if (answer := turns.pooled(_serve, kind, _Request(self, whole, steps, keep))) is None:
                break
            carry, steps = answer.carry, steps[answer.steps :]
            draws += answer.draws
        if steps:
            carry = self.take(carry, steps, keep, draws)
        return carry, self.watch.kept(draws)


def _form_of(tensor: torch.Tensor) -> str:
    return f"{tensor.shape} {tensor.dtype}"


def _serve(requests: list[_Request]) -> Sequence[_Answer | None]:
    """As many steps as most want. Those that want fewer stand still, and the others come back."""
    if len(requests) <= OVERHEAD:
        return [None] * len(requests)
    count = statistics.median_high(len(each.steps) for each in requests)
    bounds, taken = [e.stepper.bound for e in requests], [e.steps[:count] for e in requests]
    pool, carry = _Pool(bounds), _stacked([each.carry for each in requests])
    inputs = _stacked([_inputs(*each, count) for each in zip(bounds, taken, strict=True)], 1)
    draws: list[list[list[torch.Tensor]]] = [[] for _ in requests]
    for number, given in enumerate(zip(*inputs, strict=True)):
        carry = pool.step(carry, given, [steps.start + number for steps in taken])
        for group, (request, steps) in enumerate(zip(requests, taken, strict=True)):
            if number < len(steps) and steps[number] in request.keep:
                draws[group].append([part[group] for part in request.stepper.watch.parts(carry)])
    for bound, steps in zip(bounds, taken, strict=True):
        bound.count_gradients(len(steps))
    columns = zip(*(each.unbind() for each in tensors_in(carry)), strict=True)
    carries = [with_tensors(carry, each) for each in columns]
    return list(map(_Answer, carries, map(len, taken), draws))


def _inputs(bound: BoundKernel, steps: range, count: int) -> tuple[torch.Tensor, ...]:
    """The parameters, the normals and the index of `count` steps, of which only `steps` count."""
    padded = [*steps, *[steps[-1]] * (count - len(steps))]
    index = torch.tensor(padded, dtype=torch.int32, device="cpu") - bound.state.step
    index[len(steps) :] = SKIPPED
    normals = bound.noise.draw(steps.start, count)
    return *bound.schedule.params(padded), normals, moved_to(index, normals.device)


def _stacked(trees: Sequence[Tensors], axis: int = 0) -> Tensors:
    whole: Tensors = map_tensors(lambda *each: torch.stack(each, axis), *trees)
    return whole


class _Unmapped(torch.autograd.Function):
    """Within the map, calls a `function` of all groups' tensors, which have a leading axis."""

    @staticmethod
    def forward(function: Callable[..., Any], *tensors: torch.Tensor) -> Any:
        raise AssertionError("One of the tensors must be mapped.")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Callable[..., Any], *tensors: torch.Tensor) -> Any:
        whole = [
            each.expand(info.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip(tensors, in_dims[1:], strict=True)
        ]
        results = tuple(function(*whole))
        return results, (0,) * len(results)


class _Pool(Control):
    """The settings of groups whose steps have one form."""

    def __init__(self, bounds: list[BoundKernel]) -> None:
        self._bounds, self._fixed = bounds, _stacked([each.context.fixed for each in bounds])
        self._target = DriftFn.of_laws([each.drift_fn for each in bounds])
        references = [each.reference for each in bounds if each.reference]
        self._reference = DriftFn.of_laws(references, all_args=True) if references else None

    def step(self, carry: Carry, inputs: Sequence[torch.Tensor], steps: list[int]) -> Carry:
        given = carry, self._fixed, tuple(inputs)

        def of_one_group(*tensors: torch.Tensor) -> list[torch.Tensor]:
            own, fixed, (*params, index) = with_tensors(given, tensors)
            self._mapped = index
            context = StepContext(functools.partial(self._force, "drift_fn"), *fixed)._replace(
                control=self, reference=functools.partial(self._force, "reference")
            )
            drawn = StepInputs._make((*params, functools.partial(self._substep_noise, steps)))
            return tensors_in(checked_step(self._bounds[0].scheme, context, own, drawn, index))

        return with_tensors(carry, torch.vmap(of_one_group)(*tensors_in(given)))

    def repeat(
        self,
        count: torch.Tensor,
        body: Callable[[torch.Tensor, Tensors], Tensors],
        carried: Tensors,
    ) -> Tensors:
        """As often as the longest wants. The others keep what they had."""
        counts: list[int] = []

        def read(each: torch.Tensor) -> list[torch.Tensor]:
            counts.extend(each.tolist())
            return []

        self._unmapped(read, count)
        for index in torch.arange(max(counts), device="cpu"):
            after = body(index, carried)
            if index >= min(counts):
                wanted = moved_to(index < count, self._mapped.device)
                after = map_tensors(functools.partial(torch.where, wanted), after, carried)
            carried = after
        return carried

    def _unmapped(self, function: Callable[[torch.Tensor], Any], tensor: torch.Tensor) -> Any:
        apply: Any = _Unmapped.apply
        return apply(lambda each, _: function(each), tensor, self._mapped)

    def _force(self, name: str, x: torch.Tensor) -> Force:
        def of_all(x: torch.Tensor) -> list[torch.Tensor]:
            drift_fn = self._target if name == "drift_fn" else self._reference
            assert drift_fn is not None
            try:
                force = drift_fn(x.flatten(0, -2))
            except UNDEFINED as error:  # One group's refusal must not be every group's.
                if is_device_failure(error):
                    raise
                pairs = zip(self._bounds, x, strict=True)
                return tensors_in(_stacked([getattr(b.context, name)(own) for b, own in pairs]))
            return [each.unflatten(0, x.shape[:-1]) for each in tensors_in(force)]

        drift, *energy = self._unmapped(of_all, x)
        return Force(drift, energy[0] if energy else None)

    def _substep_noise(
        self, steps: list[int], index: torch.Tensor, width: int, stream: Stream = Stream.SUBSTEPS
    ) -> torch.Tensor:
        def of_all(indices: torch.Tensor) -> list[torch.Tensor]:
            each = zip(self._bounds, steps, indices, strict=True)
            return [torch.stack([b.substep_noise(step, i, width, stream) for b, step, i in each])]

        normals: torch.Tensor = self._unmapped(of_all, index)[0]
        return normals
