"""Decides whether one recorded call can stand for all later ones, from what ran in a few calls.

Calls that agree prove nothing, since a function may count to 3000 before it changes. So a call
must also leave the state that it used as it was. Nothing is undone: if the function is not pure,
these calls stand for the first ones of the eager run.
"""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from tem_torch.compiler.capture import tracing
from tem_torch.compiler.capture.comparison import are_close, are_equal, are_one_function
from tem_torch.compiler.capture.fingerprint import Fingerprint
from tem_torch.compiler.capture.graph import Input, NotCompilable, Recording, Strided, Variable
from tem_torch.compiler.capture.record import Recorder, Refusal, copies_of
from tem_torch.compiler.capture.replay import is_random, replay

BatchFunction = Callable[..., Sequence[torch.Tensor]]
# Gives the results of a call that has been made already, or None if it cannot at these arguments.
StandIn = Callable[..., Sequence[torch.Tensor] | None]

# The first may fill a cache, and the second find out what is used once that is full.
_MOST_CALLS = 3
_LARGEST_COPIED_INPUT = 2**14


class Impure(NotCompilable):
    """The eager run takes the `stand_ins`, in order, in place of its first calls."""

    def __init__(self, reason: str, stand_ins: list[StandIn]) -> None:
        super().__init__(reason)
        self.stand_ins = stand_ins


class Verdict(NamedTuple):
    """Of a pure function. `as_read` is its `recording`, with the inputs as the call found them."""

    recording: Recording
    as_read: Recording
    fingerprint: Fingerprint
    seconds: float


class _Witness(Recorder):
    """It keeps the inputs as they are `read`, since the function may go on to change them."""

    def __init__(self, earlier: "_Witness | None") -> None:
        super().__init__()
        self.read: dict[int, torch.Tensor] = {}
        self._leftovers = earlier.varying_storages() if earlier else set()

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        # Any other operation may be written in Python, by the user.
        is_torchs = getattr(operation, "namespace", None) == "aten"
        tracing.pause(is_torchs)
        try:
            return super().__torch_dispatch__(operation, types, args, kwargs)
        finally:
            tracing.pause(False)

    def varies(self, tensor: torch.Tensor) -> bool:
        if self._leftovers and tensor.untyped_storage() in self._leftovers:
            self.refuse("the function", "uses a value that its last call computed from x")
        return super().varies(tensor)

    def operand(self, tensor: torch.Tensor) -> Variable | Input:
        operand = super().operand(tensor)
        if isinstance(operand, Input) and operand.slot not in self.read:
            is_small = tensor.numel() <= _LARGEST_COPIED_INPUT and tensor.is_cpu
            self.read[operand.slot] = _copy_of(tensor) if is_small else tensor.detach()
        return operand

    def _prepare_write(self, tensor: torch.Tensor, varying: bool) -> None:
        before = list(self.inputs)
        super()._prepare_write(tensor, varying)
        self.read |= {
            i: self.inputs[i] for i, old in enumerate(before) if self.inputs[i] is not old
        }


def _copy_of(tensor: torch.Tensor) -> torch.Tensor:
    copy = tensor.detach().clone()
    return copy if copy.stride() == tensor.stride() else tensor.detach()


@dataclass
class _Call:
    witness: _Witness
    recording: Recording
    as_read: Recording
    trace: tracing.Trace
    seconds: float


def judge(
    function: BatchFunction,
    arguments: Sequence[torch.Tensor],
    reach: Sequence[Any],
    earlier: Verdict | None = None,
    may_keep_values: bool = False,
) -> Verdict:
    """`function` calls nothing of the user's but what is within `reach`.

    One call is enough if it does what an `earlier` one did. Unless the function `may_keep_values`
    that it computed from its arguments, other code is taken to be waiting for them.
    """
    stand_ins: list[StandIn] = []
    try:
        return _verdict(function, arguments, reach, earlier, may_keep_values, stand_ins)
    except Refusal as refusal:
        stand_ins.append(functools.partial(_at_the_same_point, arguments, refusal.results))
        raise Impure(str(refusal), stand_ins) from None
    except NotCompilable as error:
        raise Impure(f"the function {error}", stand_ins) from None


def _verdict(
    function: BatchFunction,
    arguments: Sequence[torch.Tensor],
    reach: Sequence[Any],
    earlier: Verdict | None,
    may_keep_values: bool,
    stand_ins: list[StandIn],
) -> Verdict:
    calls: list[_Call] = []
    before = _fingerprint(reach, earlier.fingerprint.trace) if earlier else None
    while len(calls) < _MOST_CALLS:
        call = _observed(function, arguments, calls[-1].witness if calls else None)
        stand_ins.append(functools.partial(_replayed, arguments, call.as_read))
        if not call.trace.library:
            raise NotCompilable("could not be watched, since a debugger took over")
        if before:
            change, is_covered = before.change(), before.trace.covers(call.trace)
            if is_covered and not (change or before.doubt) and _repeats(call, calls, earlier):
                return Verdict(call.recording, call.as_read, before, call.seconds)
            # A doubt may be about code that only filled a cache.
            is_steady = is_covered and call.trace.covers(before.trace)
            if calls and (reason := change or (is_steady and before.doubt)):
                raise NotCompilable(reason)
        calls.append(call)
        before = _fingerprint(reach, call.trace)
        if not may_keep_values and (name := _kept_value(before, call.witness)):
            stand_ins[-1] = functools.partial(_at_the_same_point, arguments, call.recording.results)
            raise NotCompilable(f"keeps a value that depends on x in `{name}`")
    raise NotCompilable("does not do the same at each call")


def _fingerprint(reach: Sequence[Any], trace: tracing.Trace) -> Fingerprint:
    try:
        return Fingerprint(reach, trace)
    except Exception as error:
        raise NotCompilable(f"uses an object that cannot be looked into ({error})") from error


def _observed(
    function: BatchFunction, arguments: Sequence[torch.Tensor], earlier: _Witness | None
) -> _Call:
    witness, start = _Witness(earlier), time.perf_counter()
    # A device's backward pass would run on a thread of its own, out of sight.
    with torch.autograd.set_multithreading_enabled(False):
        recording, trace = tracing.traced(lambda: witness.record(function, copies_of(arguments)))
    inputs = [witness.read[slot] for slot in range(len(recording.inputs))]
    as_read = recording._replace(inputs=inputs)
    return _Call(witness, recording, as_read, trace, time.perf_counter() - start)


def _repeats(call: _Call, calls: list[_Call], earlier: Verdict | None) -> bool:
    if not calls:  # Weights and data may have changed since the earlier verdict.
        return earlier is not None and earlier.recording.graph == call.recording.graph
    return are_one_function(calls[-1].as_read, call.as_read) and (
        len(calls) == 1 or are_close(calls[0].recording.results, call.recording.results)
    )


def _kept_value(fingerprint: Fingerprint, witness: _Witness) -> str | None:
    varying = witness.varying_storages()
    for name, tensor in fingerprint.tensors:
        if tensor.layout == torch.strided and tensor.untyped_storage() in varying:
            return name
    return None


def _at_the_same_point(
    point: Sequence[torch.Tensor], results: Sequence[torch.Tensor] | None, *given: torch.Tensor
) -> Sequence[torch.Tensor] | None:
    return results if all(map(are_equal, point, given)) else None


def _replayed(
    point: Sequence[torch.Tensor], recording: Recording, *given: torch.Tensor
) -> Sequence[torch.Tensor] | None:
    """Torch's generator was only borrowed, so a random function has yet to move it."""
    if not is_random(recording) and all(map(are_equal, point, given)):
        return recording.results
    copies = copies_of(given)
    if [*map(Strided.of, copies)] != [each.view for each in recording.graph.arguments]:
        return None
    with torch.no_grad():
        return replay(recording.graph, copies, recording.inputs, recording.numbers)
