"""Lets many calls of one function share a recording."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from tem_torch.compiler.capture import Captured
from tem_torch.compiler.capture.backstop import Backstop, Budget
from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.capture.judge import BatchFunction, Impure, Verdict, judge

# Code that has been checked on a whole batch is checked again on this many chains.
_CHECKED_ROWS = 16
_LONGEST_WAIT = 255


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
        last, self._latest, more = self._latest, None, [] if time is None else [time]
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
