"""The user's function as a graph of torch operations, which every compiler starts from."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch.backends.capture.graph import NotCompilable, Recording
from tem_torch.backends.capture.purity import Footprint
from tem_torch.backends.capture.record import record
from tem_torch.drift import DriftFn


@dataclass(eq=False)
class Captured:
    """A function of a flat batch, and its `results` at the first rows of the batch `x`.

    If `of_one_chain`, the recording is of a single row. If `tolerant`, a row at which the function
    raises is NaN. `evaluate` runs the function itself, on any batch like `x`.
    It is `checked` once its compiled form has been compared with that.
    """

    recording: Recording
    x: torch.Tensor
    results: Sequence[torch.Tensor]
    evaluate: Callable[[torch.Tensor], Sequence[torch.Tensor]]
    of_one_chain: bool = False
    tolerant: bool = False
    checked: bool = False


class RecordsItself(abc.ABC):
    """A potential that is not for `capture` to call, such as a Pyro model's."""

    @abc.abstractmethod
    def capture(self, drift_fn: DriftFn, x: torch.Tensor) -> Captured:
        """As `capture_drift`."""


def capture(
    function: Callable[[torch.Tensor], Sequence[torch.Tensor]], x: torch.Tensor, *reach: Any
) -> Captured:
    """Record `function`, which calls nothing of the user's but what is within `reach`."""
    first = footprint = Footprint(*reach)
    try:
        recording = record(function, [x])
        if footprint.change():  # A function may fill a cache in its first call, and then be pure.
            footprint = Footprint(*reach)
            recording = record(function, [x])
            if changed := footprint.change():
                raise NotCompilable(f"the function changes Python state at each call: {changed}")
    except Exception:
        footprint.restore()
        first.restore()
        raise
    return Captured(recording, x, recording.results, function)


def records_itself(drift_fn: DriftFn) -> RecordsItself | None:
    owner = getattr(drift_fn.function, "__self__", None)
    return owner if isinstance(owner, RecordsItself) else None


def capture_drift(drift_fn: DriftFn, x: torch.Tensor) -> Captured:
    """The results are the drift and, if it is known, the energy."""
    if owner := records_itself(drift_fn):
        return owner.capture(drift_fn, x)

    def force(x: torch.Tensor) -> list[torch.Tensor]:
        return [each for each in drift_fn(x) if each is not None]

    functions = drift_fn.potential, drift_fn.given_drift
    return capture(force, x, *functions, drift_fn.args, drift_fn.chain_args)
