"""Steps as plain torch operations, one at a time."""

import functools
import itertools
from collections.abc import Iterable

import torch

from tem_torch.backends.costs import Price, least_step_cost
from tem_torch.backends.stepper import Kept, Watch, steps_of_noise
from tem_torch.compiler.costs import Work
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import Carry, checked_step
from tem_torch.scheme.step import StepInputs


@functools.lru_cache(maxsize=16)
def price(work: Work, chains: int) -> Price:
    function = sum(size.eager(work.device, chains) for size in work.sizes)
    return Price(function + least_step_cost(work.device, chains * work.size))


class EagerStepper:
    def __init__(self, bound: BoundKernel, watch: Watch) -> None:
        self.bound, self.watch = bound, watch
        self.chunk = steps_of_noise(bound)
        self._fixed_params = bound.schedule.params_at(0) if bound.schedule.constant else None

    def begin(self) -> Carry:
        return self.bound.begin()

    def run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, Kept]:
        draws: list[list[torch.Tensor]] = []
        return self.take(carry, steps, keep, draws), self.watch.kept(draws)

    def take(
        self, carry: Carry, steps: range, keep: range, draws: list[list[torch.Tensor]]
    ) -> Carry:
        """It adds to the `draws`."""
        bound = self.bound
        normals = bound.noise.draw(steps.start, len(steps)).unbind()
        params: Iterable[tuple[torch.Tensor, ...]]
        if self._fixed_params:
            params = itertools.repeat(self._fixed_params)
        else:
            params = zip(*bound.schedule.params(steps), strict=True)
        for step, noise, row in zip(steps, normals, params, strict=False):
            inputs = StepInputs._make((*row, noise, functools.partial(bound.substep_noise, step)))
            carry = checked_step(
                bound.scheme, bound.context, carry, inputs, step - bound.state.step
            )
            if step in keep:
                draws.append(self.watch.parts(carry))
        return carry
