"""The one loop that takes steps, in memory that does not grow with their number."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch

from tem_torch.backends.capture import judge_observer
from tem_torch.backends.choice import Backend
from tem_torch.backends.eager import EagerStepper
from tem_torch.backends.stepper import Watch, power_of_two, with_drift
from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.layout import Layout
from tem_torch.runtime.distributed import SingleProcess
from tem_torch.runtime.pace import Pace
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import NEVER_FAILED, Carry
from tem_torch.scheme.observer import Observer
from tem_torch.state import ChainState

# Looking for failures waits for the device and for other ranks, so it is done once a segment.
_SEGMENT = 256
# A checkpoint can only be written between segments, and a step may be slow.
_SAVED_SEGMENT = 32

# A backend hands over at most about this many kept elements at once.
_KEPT_AT_ONCE = 2**20

# Takes the parts that a `Watch` keeps of this rank's next draws.
Sink = Callable[..., None]


class RunnerResult(NamedTuple):
    """Where all ranks' chains have got to. The carry counts steps from `bound.state`."""

    state: ChainState
    carry: Carry
    bound: BoundKernel


class Saver(Protocol):
    def due(self) -> bool: ...

    def save(self, result: RunnerResult) -> None: ...


class Callback(Protocol):
    """`look` takes the first step off `due`, and is given the carry there."""

    due: list[int]

    def look(self, carry: Carry) -> None: ...


class Runner:
    """Moves the chains of `bound` on. `carry` is this rank's, after `step` steps.

    Steps are numbered as in `ChainState.step`. Unless `raises`, a chain that fails is only flagged.
    """

    def __init__(
        self,
        bound: BoundKernel,
        backend: Backend,
        *,
        watch: Watch | None = None,
        raises: bool = True,
        group: SingleProcess = SingleProcess(),  # noqa: B008  It has no state.
        pace: Pace | None = None,
        callback: Callback | None = None,
    ) -> None:
        self.bound, self.backend, self.raises = bound, backend, raises
        self.group, self.pace, self._callback = group, pace or Pace(), callback
        self._is_watching = watch is not None
        with group.together():
            self._own = own = group.own_part(bound)
            self._watch = watch or Watch(Observer("", None, own.layout, own.state.position))
            judge_observer(self._watch.observer, own.start)
            self.stepper = backend.stepper(own, self._watch)
            self.carry, self.step = self.stepper.begin(), bound.state.step
        # A native call lasts no longer than a few eager steps, so no segment cuts it.
        native = self.stepper.chunk if backend.compiler == "native" else 1
        self._shortest_segment, self._stretch = min(group.collect(native)), 0
        # The latest step at which no chain had failed, and the carry there.
        self._checked = self.step, self.carry
        # The draws so far; and the step and that count when compiled code was last found right.
        self._draws, self._verified = 0, (self.step, 0)

    def advance_to(
        self, end: int, *, thin: int = 1, sink: Sink | None = None, saver: Saver | None = None
    ) -> None:
        """`sink` gets what is kept at `end`, and at every `thin`-th step before it."""
        length = max(_SAVED_SEGMENT if saver else _SEGMENT, self._shortest_segment)
        while self.step < end:
            self._stretch = self.pace.next_stretch(self._stretch, length, self.group)
            segment = next(_aligned(range(self.step, end), self._stretch))
            try:
                with self.group.together():
                    self._run(segment.stop, end, thin, sink)
            except KeyboardInterrupt:
                # Other ranks may be anywhere in their segment, so only one process can save now.
                if saver and self.group.is_alone and self._checked[0] > self.bound.state.step:
                    saver.save(self._result(*self._checked))
                raise
            if self.step % length == 0:
                self.check()
            if saver and self.step < end and self.group.collect(saver.due())[0]:
                self.check()
                saver.save(self._result(self.step, self.carry))

    def next_chunk(self, end: int) -> range:
        """The next steps towards `end`, as far as the backend takes at once."""
        return next(_aligned(range(self.step, end), self.stepper.chunk), range(0))

    def check(self) -> None:
        """Raise for the first failure so far, with the state just before it."""
        if self._checked[0] == self.step:
            return
        if self.raises and (failure := self._first_failure(self.carry)) is not None:
            last_good = self._result(*self._replayed(self.bound.state.step + failure)).state
            failed = self.group.whole_carry(self.carry)
            raise self.bound.divergence(last_good, failed, evaluates=self.group.is_alone)
        self._checked = self.step, self.carry

    def result(self) -> RunnerResult:
        self.check()
        with self.group.together():
            self._verify(at_the_end=True)
        return self._result(self.step, self.carry)

    def reset_stats(self) -> None:
        """Leave the steps so far out of the counts, as a warm-up is."""
        self.carry = self.carry._replace(stats=self.carry.stats.map(torch.zeros_like))

    def _run(self, stop: int, end: int, thin: int, sink: Sink | None) -> None:
        observer, longest = self._watch.observer, stop
        if sink:
            size = len(self.carry.position) * max(
                observer.layout.size, Layout.of(observer.example).size
            )
            longest = power_of_two(thin * max(1, _KEPT_AT_ONCE // size))
        while self.step < stop:
            length = min(self.stepper.chunk, longest) if sink else self.stepper.chunk
            due = self._callback.due[:1] if self._callback else []
            steps = next(_aligned(range(self.step, min([stop, *due])), length))
            first_kept = steps.start + (end - 1 - steps.start) % thin
            keep = range(first_kept, steps.stop, thin) if sink else range(0)
            try:
                self.carry, kept = self.stepper.run(self.carry, steps, keep)
            except NotCompilable as error:
                self.backend.go_eager(str(error))
                self.stepper = self.backend.stepper(self._own, self._watch)
                continue
            self.step = steps.stop
            if not isinstance(self.stepper, EagerStepper):  # Eager steps call what counts itself.
                self._own.count_gradients(len(steps))
            if sink and kept:
                sink(*kept)
            del kept
            self._draws += len(keep)
            self._verify()
            if self._callback and self.step in due:
                self._callback.look(self.carry)
            self.pace.advance(len(steps))

    def _verify(self, at_the_end: bool = False) -> None:
        """Compare the compiled functions with the user's own, if the time for that has come."""
        backend, (step, draws) = self.backend, self._verified
        backstop = backend.captured.backstop if backend.compiler and backend.captured else None
        if backstop is None or step == self.step:
            return
        # A runner that watches but has kept nothing is warming up, so its end is not the run's.
        is_last = self._draws or not (self._is_watching or backstop.has_looked)
        is_owed = at_the_end and is_last and not backstop.reused
        if not (is_owed or backstop.budget.allows_a_check()):
            return
        watched, observed = {"the function": backstop}, self._watch.observer.captured
        if self._draws and observed and observed.checked:
            watched["the observed function"] = observed.backstop
        with backstop.budget.spent():
            found = {name: each.mismatch(self.carry.position) for name, each in watched.items()}
        self._verified = self.step, self._draws
        if reason := next((f"{name} {why}" for name, why in found.items() if why), None):
            suspects = f"Steps {step} to {self.step - 1}"
            if self._draws > draws:
                suspects += (
                    f", and so draws {draws} to {self._draws - 1} of those kept since step "
                    f"{self.bound.state.step},"
                )
            backend.refute(reason, suspects)
            self._carry_on_eagerly()

    def _carry_on_eagerly(self) -> None:
        """What the carry remembers of the function, such as its energy, is computed anew."""
        self.stepper = self.backend.stepper(self._own, self._watch)
        resumed = with_drift(self._own, self.backend.drift_fn)
        resumed.state = resumed.state_after(self.carry, self.step, None, None)
        resumed.start = self.carry.position
        self.carry = self.carry._replace(aux=resumed.begin().aux)

    def _result(self, step: int, carry: Carry) -> RunnerResult:
        carry = self.group.whole_carry(carry)
        stats = carry.stats.map(torch.Tensor.detach)
        state = self.bound.state_after(carry, step, self.backend.name, self.backend.compiler)
        return RunnerResult(state, carry._replace(stats=stats), self.bound)

    def _first_failure(self, carry: Carry) -> int | None:
        own = carry.first_failure()
        first = min(self.group.collect(NEVER_FAILED if own is None else own))
        return None if first == NEVER_FAILED else first

    def _replayed(self, failed_step: int) -> tuple[int, Carry]:
        """Run again from the last check to just before the failure, with the same noise."""
        if not self.bound.noise.replayable:
            return self._checked
        step, carry = self._checked
        with self.group.together():
            for steps in _aligned(range(step, failed_step), self.stepper.chunk):
                carry, _ = self.stepper.run(carry, steps, range(0))
        if self._first_failure(carry) is not None:  # The function is random, and failed sooner.
            return self._checked
        return failed_step, carry


def _aligned(steps: range, length: int) -> Iterator[range]:
    """`steps`, cut at the multiples of `length`."""
    start = steps.start
    while start < steps.stop:
        stop = min(start - start % length + length, steps.stop)
        yield range(start, stop)
        start = stop
