"""The user's function as a graph of torch operations, which every compiler starts from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch.compiler.capture.backstop import Backstop, Budget
from tem_torch.compiler.capture.graph import Recording
from tem_torch.compiler.capture.judge import BatchFunction, judge
from tem_torch.compiler.capture.record import copies_of
from tem_torch.compiler.capture.replay import replay
from tem_torch.errors import UNDEFINED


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
