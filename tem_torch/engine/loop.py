"""Takes a state through a stretch of steps, in memory that does not grow with their number."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch

from tem_torch.drift import Field
from tem_torch.engine.backend import Backend
from tem_torch.engine.ranks import Alone
from tem_torch.engine.steppers import EagerStepper, Stepper
from tem_torch.errors import DivergenceError, Finding, warn
from tem_torch.kernels.base import Kernel
from tem_torch.kernels.dynamics import HEALTHY, Carry, Counts
from tem_torch.kernels.process import Process
from tem_torch.kernels.state import ChainState

# Looking for failures waits for the device and for other ranks, so it is done once a segment.
_SEGMENT = 256
# A checkpoint can only be written between segments, and a step may be slow.
_SAVED_SEGMENT = 32

# Takes the next draws, each a flat batch of this rank's chains.
Sink = Callable[[list[torch.Tensor]], None]


class Stretch(NamedTuple):
    """`failed_at` counts from the stretch's first step, and is `HEALTHY` for sound chains."""

    state: ChainState
    counts: Counts
    failed_at: torch.Tensor
    process: Process


class Saver(Protocol):
    def due(self) -> bool: ...

    def __call__(self, stretch: Stretch) -> None: ...


@dataclasses.dataclass
class Job:
    """What stays the same through one call. `field` serves this rank's chains."""

    kernel: Kernel
    field: Field
    backend: Backend
    raises: bool
    progress: Callable[[int], object]
    ranks: Alone = dataclasses.field(default_factory=Alone)
    findings: list[Finding] = dataclasses.field(default_factory=list)

    def note(self, message: str, category: type[Warning]) -> None:
        """Warn now, since a long run may follow, and keep the warning for the report."""
        self.findings.append((category, message))
        warn(message, category)

    def advance(
        self,
        state: ChainState,
        count: int,
        *,
        thin: int = 1,
        sink: Sink | None = None,
        backend: str | None = None,
        save: Saver | None = None,
    ) -> Stretch:
        """Take `count` steps. `sink` gets the last position, and every `thin`-th before it."""
        with self.ranks.together():
            whole = Process(self.kernel, state, self.field)
            own = self.ranks.own_process(whole)
            stepper = EagerStepper(own) if backend == "eager" else self.backend.stepper(own)
            carry, reached, end = stepper.begin(), state.step, state.step + count
        for segment in _aligned(range(state.step, end), _SAVED_SEGMENT if save else _SEGMENT):
            good = carry
            try:
                with self.ranks.together():
                    for steps in _aligned(segment, stepper.chunk):
                        first_kept = steps.start + (end - 1 - steps.start) % thin
                        keep = range(first_kept, steps.stop, thin) if sink else range(0)
                        carry, kept = stepper.run(carry, steps, keep)
                        if sink and kept:
                            sink(kept)
                        del kept
                        self.progress(len(steps))
            except KeyboardInterrupt:
                # Other ranks may be anywhere in their segment, so only one process can save now.
                if save and type(self.ranks) is Alone and reached > state.step:
                    save(self._stretch(whole, good, reached))
                raise
            if self.raises and (failure := self._first_failure(carry)) is not None:
                raise self._divergence(
                    whole, stepper, good, range(reached, state.step + failure), carry
                )
            reached = segment.stop
            if save and reached < end and self.ranks.collect(save.due())[0]:
                save(self._stretch(whole, carry, reached))
        return self._stretch(whole, carry, end)

    def _stretch(self, whole: Process, carry: Carry, step: int) -> Stretch:
        carry = self.ranks.whole_carry(carry)
        state = whole.state_after(carry, step - whole.state.step, backend=self.backend.name)
        return Stretch(state, carry.counts, carry.failures(), whole)

    def _first_failure(self, carry: Carry) -> int | None:
        own = carry.first_failure()
        first = min(self.ranks.collect(HEALTHY if own is None else own))
        return None if first == HEALTHY else first

    def _divergence(
        self, whole: Process, stepper: Stepper, good: Carry, sound_steps: range, failed: Carry
    ) -> DivergenceError:
        """Replay from `good` to just before the failure, which meets the same noise again."""
        replayed, step = good, sound_steps.stop
        with self.ranks.together():
            for steps in _aligned(sound_steps, stepper.chunk):
                replayed, _ = stepper.run(replayed, steps, range(0))
        if self._first_failure(replayed) is not None:  # The function is random, and failed sooner.
            replayed, step = good, sound_steps.start
        last_good = self._stretch(whole, replayed, step).state
        return whole.divergence(last_good, self.ranks.whole_carry(failed))


def _aligned(steps: range, length: int) -> Iterator[range]:
    """`steps`, cut at the multiples of `length`."""
    start = steps.start
    while start < steps.stop:
        stop = min(start - start % length + length, steps.stop)
        yield range(start, stop)
        start = stop
