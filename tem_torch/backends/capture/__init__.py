"""The user's function as a graph of torch operations, which every compiler starts from."""

import abc
import dataclasses
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch.backends.capture.graph import NotCompilable, Recording, Strided
from tem_torch.backends.capture.purity import Footprint
from tem_torch.backends.capture.record import record
from tem_torch.drift import DriftFn

BatchFunction = Callable[..., Sequence[torch.Tensor]]

# Code that has been checked on a whole batch is checked again on this many chains.
_CHECKED_ROWS = 16


@dataclass(eq=False)
class Captured:
    """A function of a flat batch, and its `results` at the first rows of the batch `x`.

    If `of_one_chain`, the recording is of a single row. If `tolerant`, a row at which the function
    raises is NaN. `evaluate` runs the function itself, on any batch like `x`.
    It is `checked` once its compiled form has been compared with that. A recording with a second
    argument was made at that `time`.
    """

    recording: Recording
    x: torch.Tensor
    results: Sequence[torch.Tensor]
    evaluate: BatchFunction
    of_one_chain: bool = False
    tolerant: bool = False
    checked: bool = False
    time: torch.Tensor | None = None


class RecordsItself(abc.ABC):
    """A potential that is not for `capture` to call, such as a Pyro model's."""

    @abc.abstractmethod
    def capture(self, drift_fn: DriftFn, x: torch.Tensor) -> Captured:
        """As `capture_drift`."""


def capture(function: BatchFunction, x: torch.Tensor, *reach: Any) -> Captured:
    """Record `function`, which calls nothing of the user's but what is within `reach`."""
    return _recorded(function, x, reach)[0]


def _recorded(
    function: BatchFunction, x: torch.Tensor, reach: Sequence[Any], *more: torch.Tensor
) -> tuple[Captured, Footprint]:
    first = footprint = Footprint(*reach)
    try:
        recording = record(function, [x, *more])
        if footprint.change():  # A function may fill a cache in its first call, and then be pure.
            footprint = Footprint(*reach)
            recording = record(function, [x, *more])
            if changed := footprint.change():
                raise NotCompilable(f"the function changes Python state at each call: {changed}")
    except Exception:
        footprint.restore()
        first.restore()
        raise
    return Captured(recording, x, recording.results, function), footprint


class Repeats:
    """For calls in a training loop, which record again only if more than values have changed."""

    def __init__(self) -> None:
        self._rows: int | None = None
        self._last: tuple[Captured, Footprint, Sequence[Any], Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Repeats, ()

    def capture(self, function: BatchFunction, x: torch.Tensor, *reach: Any) -> Captured:
        if self._last:
            last, footprint, last_reach, layout = self._last
            same = len(reach) == len(last_reach) and all(map(operator.is_, reach, last_reach))
            if same and last.checked and _layout(footprint, x) == layout and not footprint.change():
                captured = Captured(last.recording, x, function(x[: self._rows]), function)
                self._last = captured, footprint, reach, layout
                return captured
        captured, footprint = _recorded(function, x, reach)
        held = {
            each.untyped_storage() for each in footprint.tensors if each.layout == torch.strided
        }
        recording, self._last = captured.recording, None
        if recording.live and all(each.untyped_storage() in held for each in recording.inputs):
            self._last = captured, footprint, reach, _layout(footprint, x)
            self._rows = _CHECKED_ROWS if _takes_fewer_rows(captured) else None
        return captured


def _takes_fewer_rows(captured: Captured) -> bool:
    """It does not if it uses the batch's length, or holds a tensor with a row for each chain."""
    try:
        found = captured.evaluate(captured.x[:_CHECKED_ROWS])
        pairs = zip(found, captured.results, strict=True)
        return all(torch.allclose(new, old[:_CHECKED_ROWS], 1e-3, 1e-5) for new, old in pairs)
    except Exception:
        return False


def _layout(footprint: Footprint, x: torch.Tensor) -> Any:
    dense = [each for each in footprint.tensors if each.layout == torch.strided]
    return [(each.data_ptr(), Strided.of(each)) for each in dense], x.shape, x.dtype, x.device


def records_itself(drift_fn: DriftFn) -> RecordsItself | None:
    owner = getattr(drift_fn.function, "__self__", None)
    return owner if isinstance(owner, RecordsItself) else None


def capture_drift(drift_fn: DriftFn, x: torch.Tensor, repeats: Repeats | None = None) -> Captured:
    """The results are the drift and, if it is known, the energy."""
    if owner := records_itself(drift_fn):
        return owner.capture(drift_fn, x)

    def force(x: torch.Tensor, time: torch.Tensor | None = drift_fn.time) -> list[torch.Tensor]:
        drift_fn.set_time(time)
        return [each for each in drift_fn(x) if each is not None]

    reach = drift_fn.potential, drift_fn.given_drift, *drift_fn.chain_args, None, *drift_fn.args
    if drift_fn.time is not None:
        return dataclasses.replace(_recorded(force, x, reach, drift_fn.time)[0], time=drift_fn.time)
    return (repeats.capture if repeats else capture)(force, x, *reach, drift_fn.dtype)
