"""The user's function as a graph of torch operations, which every compiler starts from."""

import abc
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from tem_torch._util.devices import is_device_failure
from tem_torch.backends.capture.backstop import Backstop, Budget
from tem_torch.backends.capture.graph import NotCompilable, Recording
from tem_torch.backends.capture.judge import BatchFunction, Impure, Verdict, judge
from tem_torch.backends.capture.libraries import is_users_own
from tem_torch.backends.capture.record import copies_of
from tem_torch.backends.capture.replay import replay
from tem_torch.drift import UNDEFINED, DriftFn
from tem_torch.layout import tensors_of
from tem_torch.scheme.observer import Observer

# Code that has been checked on a whole batch is checked again on this many chains.
_CHECKED_ROWS = 16
_LONGEST_WAIT = 255


@dataclass(eq=False)
class Captured:
    """A function of a flat batch, and its `results` at the first rows of the batch `x`.

    If `of_one_chain`, the recording is of a single row. If `tolerant`, a row at which the function
    raises is NaN. `evaluate` runs the function itself, on any batch like `x`.
    It is `checked` once its compiled form has been compared with that. A recording with a second
    argument was made at that `time`. The `backstop` compares it with the function during a run.
    """

    recording: Recording
    x: torch.Tensor
    results: Sequence[torch.Tensor]
    evaluate: BatchFunction
    of_one_chain: bool = False
    tolerant: bool = False
    checked: bool = False
    time: torch.Tensor | None = None
    backstop: Backstop | None = None

    def replayed(self, x: torch.Tensor) -> list[torch.Tensor] | None:
        """The recording's results at the first rows of `x`, or None where it is not defined.

        Unlike `evaluate`, this may be used at points that no chain has visited.
        """
        graph, inputs, numbers, *_ = self.recording
        arguments = [x[:1] if self.of_one_chain else x, *_listed(self.time)]
        try:
            with torch.no_grad():
                return replay(graph, copies_of(arguments), inputs, numbers)
        except (*UNDEFINED, IndexError):
            return None


class RecordsItself(abc.ABC):
    """A potential that is not for `capture` to call, such as a Pyro model's."""

    @abc.abstractmethod
    def capture(self, drift_fn: DriftFn, x: torch.Tensor) -> Captured:
        """As `capture_drift`."""


def capture(
    function: BatchFunction, x: torch.Tensor, *reach: Any, time: torch.Tensor | None = None
) -> Captured:
    """Record `function`, which calls nothing of the user's but what is within `reach`."""
    verdict = judge(function, [x, *_listed(time)], reach)
    recording, budget = verdict.recording, Budget(verdict.seconds)
    backstop = Backstop(function, verdict.as_read, recording.inputs, budget, _listed(time))
    return Captured(recording, x, recording.results, function, time=time, backstop=backstop)


def _listed(time: torch.Tensor | None) -> list[torch.Tensor]:
    return [] if time is None else [time]


class _Latest(NamedTuple):
    """Of a training loop's calls. If it `follows_values`, new weights need no new recording."""

    captured: Captured
    backstop: Backstop
    verdict: Verdict
    reach: Sequence[Any]
    follows_values: bool

    def serves(self, x: torch.Tensor, reach: Sequence[Any]) -> bool:
        was = self.captured.x
        return (
            self.follows_values
            and self.captured.checked
            and (x.shape, x.dtype, x.device) == (was.shape, was.dtype, was.device)
            and len(reach) == len(self.reach)
            and all(map(operator.is_, reach, self.reach))
            and self.verdict.fingerprint.holds_the_same()
        )


class Repeats:
    """For calls in a training loop, which record again only if more than values have changed."""

    def __init__(self) -> None:
        self._rows: int | None = None
        self._latest: _Latest | None = None
        # Judging a function that was refused is put off, for twice as many calls each time.
        self._refusal, self._wait, self._waited = "", 0, 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Repeats, ()

    def judge_again(self) -> None:
        self._wait = 0

    def capture(
        self,
        function: BatchFunction,
        x: torch.Tensor,
        *reach: Any,
        time: torch.Tensor | None = None,
    ) -> Captured:
        if self._waited < self._wait:
            self._waited += 1
            raise NotCompilable(self._refusal)
        last, self._latest, more = self._latest, None, _listed(time)
        last = None if last and last.backstop.refuted else last
        if last and last.serves(x, reach):
            verdict, follows_values = last.verdict, True
            recording, results = verdict.recording, function(x[: self._rows], *more)
        else:
            verdict = self._judged(function, [x, *more], reach, last and last.verdict)
            recording, results = verdict.as_read, verdict.recording.results
            follows_values = _follows_values(verdict)
            is_known = (
                last and last.follows_values and last.verdict.recording.graph == recording.graph
            )
            if follows_values and not is_known:
                self._rows = _CHECKED_ROWS if _takes_fewer_rows(function, x, results) else None
        budget = last.backstop.budget if last else Budget(verdict.seconds)
        data = verdict.recording.inputs
        backstop = Backstop(function, recording, data, budget, more, reused=last is not None)
        captured = Captured(verdict.recording, x, results, function, time=time, backstop=backstop)
        self._latest = _Latest(captured, backstop, verdict, reach, follows_values)
        return captured

    def _judged(self, *arguments: Any) -> Verdict:
        try:
            verdict = judge(*arguments)
        except Impure as error:
            self._refusal, self._waited = str(error), 0
            self._wait = min(2 * self._wait + 1, _LONGEST_WAIT)
            raise
        self._wait = 0
        return verdict


def _follows_values(verdict: Verdict) -> bool:
    dense = (each for _, each in verdict.fingerprint.tensors if each.layout == torch.strided)
    held = {each.untyped_storage() for each in dense}
    recording = verdict.recording
    return recording.live and all(each.untyped_storage() in held for each in recording.inputs)


def _takes_fewer_rows(
    function: BatchFunction, x: torch.Tensor, results: Sequence[torch.Tensor]
) -> bool:
    """It does not if it uses the batch's length, or holds a tensor with a row for each chain."""
    try:
        pairs = zip(function(x[:_CHECKED_ROWS]), results, strict=True)
        return all(torch.allclose(new, old[:_CHECKED_ROWS], 1e-3, 1e-5) for new, old in pairs)
    except Exception:
        return False


def records_itself(drift_fn: DriftFn) -> RecordsItself | None:
    owner = getattr(drift_fn.function, "__self__", None)
    return owner if isinstance(owner, RecordsItself) else None


def capture_drift(drift_fn: DriftFn, x: torch.Tensor, repeats: Repeats | None = None) -> Captured:
    """The results are the drift and, if it is known, the energy."""
    if owner := records_itself(drift_fn):
        return owner.capture(drift_fn, x)

    def force(x: torch.Tensor, time: torch.Tensor | None = drift_fn.time) -> list[torch.Tensor]:
        now = drift_fn.time
        drift_fn.set_time(time)
        try:
            return [each for each in drift_fn(x) if each is not None]
        finally:
            drift_fn.set_time(now)

    reach = drift_fn.potential, drift_fn.given_drift, *drift_fn.chain_args, None, *drift_fn.args
    waiting, drift_fn.stand_ins = drift_fn.stand_ins, []
    try:
        recorder = repeats.capture if repeats else capture
        return recorder(force, x, *reach, drift_fn.dtype, time=drift_fn.time)
    except Impure as error:
        drift_fn.stand_ins = waiting + error.stand_ins
        raise


def judge_observer(observer: Observer, x: torch.Tensor) -> None:
    """Once for each. Only a pure function may be compiled, or called on many draws at once."""
    if (function := observer.function) is None or observer.judged:
        return

    def observe(x: torch.Tensor) -> list[torch.Tensor]:
        return tensors_of(function(observer.layout.unflatten(x.clone())))

    observer.judged = True
    try:
        observer.captured = capture(observe, x, function)
    except Impure as error:
        observer.call_for_each_draw(error.stand_ins)
    except Exception as error:  # A fault of the recorder's only leaves the function to torch.
        if is_device_failure(error) or is_users_own(error):
            raise
