"""Takes a state through a stretch of steps, in memory that does not grow with their number."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from tem_torch.drift import Field
from tem_torch.engine.backend import Backend
from tem_torch.engine.steppers import EagerStepper, Stepper
from tem_torch.kernels.base import Kernel
from tem_torch.kernels.dynamics import Carry, Counts
from tem_torch.kernels.process import Process
from tem_torch.kernels.state import ChainState

# Looking for failures waits for the device, so it is done at most this often.
_STEPS_BETWEEN_CHECKS = 256

# Takes the next draws, each a flat batch.
Sink = Callable[[list[torch.Tensor]], None]


class Stretch(NamedTuple):
    """`failed_at` counts from the stretch's first step, and is `HEALTHY` for sound chains."""

    state: ChainState
    counts: Counts
    failed_at: torch.Tensor
    process: Process


@dataclass
class Job:
    """What stays the same through one call of `sample` or `estimate`."""

    kernel: Kernel
    field: Field
    backend: Backend
    raises: bool
    progress: Callable[[int], object]

    def advance(
        self,
        state: ChainState,
        count: int,
        *,
        thin: int = 1,
        sink: Sink | None = None,
        backend: str | None = None,
    ) -> Stretch:
        """Take `count` steps, and hand every `thin`-th position to `sink`."""
        process = Process(self.kernel, state, self.field)
        stepper = EagerStepper(process) if backend == "eager" else self.backend.stepper(process)
        end = state.step + count
        carry = good = stepper.begin()
        checked = state.step
        for steps in _chunks(range(state.step, end), stepper.chunk):
            first_kept = steps.start + (state.step - 1 - steps.start) % thin
            keep = range(first_kept, steps.stop, thin) if sink else range(0)
            carry, kept = stepper.run(carry, steps, keep)
            if self.raises and (steps.stop - checked >= _STEPS_BETWEEN_CHECKS or steps.stop == end):
                if carry.first_failure() is not None:
                    raise process.divergence(self._last_good(stepper, good, checked, carry), carry)
                good, checked = carry, steps.stop
            if sink and kept:
                sink(kept)
            self.progress(len(steps))
        final = process.state_after(carry, count, backend=self.backend.name)
        return Stretch(final, carry.counts, carry.failures(), process)

    def _last_good(self, stepper: Stepper, good: Carry, step: int, failed: Carry) -> ChainState:
        """Replay from `good`, at `step`, to just before the failure: the noise is the same."""
        first_step = stepper.process.state.step
        end = first_step + (failed.first_failure() or 0)
        for steps in _chunks(range(step, end), stepper.chunk):
            carry, _ = stepper.run(good, steps, range(0))
            if carry.first_failure() is not None:  # The function is random, and failed sooner.
                break
            good, step = carry, steps.stop
        return stepper.process.state_after(good, step - first_step, backend=self.backend.name)


def _chunks(steps: range, length: int) -> Iterator[range]:
    start = steps.start
    while start < steps.stop:
        stop = min(start - start % length + length, steps.stop)
        yield range(start, stop)
        start = stop
