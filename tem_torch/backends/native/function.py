"""The user's function as machine code, checked against the function itself."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch._util.cache import Cache
from tem_torch.backends.capture import Captured
from tem_torch.backends.capture.graph import NotCompilable, Strided
from tem_torch.backends.native.arrays import Array, where
from tem_torch.backends.native.elements import ROWS
from tem_torch.backends.native.lanes import MixesChains
from tem_torch.backends.native.lower import Lowering, load
from tem_torch.backends.native.nodes import Fault
from tem_torch.backends.native.plan import Plan
from tem_torch.backends.native.program import (
    BoundFunction,
    BoundProgram,
    Compiled,
    compile_function,
    compile_program,
    write,
)
from tem_torch.backends.native.rules import control
from tem_torch.jit.machine import processor
from tem_torch.noise import nearby

# Programs are recorded and planned for this many chains, and then serve any number.
EXAMPLE_CHAINS = 2
# Two vectors at once keep a core busy while each waits on its last result, if this many are left.
_FEWEST_DOUBLE_TILES = 4
_LARGEST_DOUBLED_STATE = 64
# The check is for gross faults. An ill-conditioned function magnifies rounding about this far.
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-4}
# A chain on a discontinuity, or where the function overflows, may fall on either side.
_DISAGREEING_SHARE = 0.1

_functions, _evaluators = Cache[Compiled](64), Cache[Compiled](64)


@dataclass(frozen=True, slots=True)
class Kind:
    shape: tuple[int, ...]
    dtype: torch.dtype

    @classmethod
    def of(cls, batch: torch.Tensor) -> "Kind":
        """For the example batch."""
        return cls((EXAMPLE_CHAINS, *batch.shape[1:]), batch.dtype)

    def empty(self, *leading: int) -> torch.Tensor:
        return torch.empty((*leading, *self.shape[1:]), dtype=self.dtype, device="cpu")

    def contiguous(self) -> Strided:
        return Strided.of(torch.empty(self.shape, dtype=self.dtype, device="meta"))


def lanes_for(x: torch.Tensor) -> int:
    """How many chains go in a vector. No result depends on it."""
    chains, size = x.shape
    width = processor().vector_bytes // x.itemsize
    if chains >= 2 * width * _FEWEST_DOUBLE_TILES and size <= _LARGEST_DOUBLED_STATE:
        return 2 * width
    return min(width, 1 << (chains - 1).bit_length())


class NativeFunction(BoundFunction):
    """`kinds` are those of its results."""

    def __init__(self, captured: Captured) -> None:
        x, recording = captured.x, captured.recording
        if x.device.type != "cpu" or any(each.device.type != "cpu" for each in recording.inputs):
            raise NotCompilable("native code runs on the CPU only")
        self.captured, self.kinds = captured, tuple(map(Kind.of, captured.results))
        key = recording.graph, captured.of_one_chain, lanes_for(x), processor()
        is_new = key not in _functions
        compiled = _functions.get(key, lambda: _compile(captured, lanes_for(x)))
        # An alias keeps the memory alive, even if the tensor's `.data` is replaced during the run.
        values: dict[Any, Any] = {("input", i): t.detach() for i, t in enumerate(recording.inputs)}
        values |= {("number", i): each for i, each in enumerate(recording.numbers)}
        super().__init__(compiled, values, len(x))
        form = Kind.of(x), captured.time is not None, self.kinds, compiled.lanes
        evaluator = _evaluators.get((*form, processor()), lambda: _evaluator(*form))
        self._program = BoundProgram(evaluator, {"function": self}, len(x))
        if not (captured.checked or self._passes(thoroughly=is_new)):
            _functions.discard(key)
            raise NotCompilable("its native code gives other values than the function does")
        captured.checked = True
        if captured.backstop:
            captured.backstop.compare_by(self.agrees)

    def __call__(
        self, x: torch.Tensor, rows: int | None = None, time: torch.Tensor | None = None
    ) -> list[torch.Tensor]:
        """A row at which the function would raise is NaN, and `take_fault` then tells.

        With `rows`, only so many of the first are evaluated. By default, the `time` is as captured.
        """
        assert (x.shape, x.dtype) == (self.captured.x.shape, self.captured.x.dtype)
        x = x[:rows]
        results = [kind.empty(len(x)) for kind in self.kinds]
        given = {"x": x.detach().contiguous(), "time": self.captured.time if time is None else time}
        self._program.run({**given, ROWS: len(x), **dict(enumerate(results))}, self.compiled.work)
        return results

    def _passes(self, thoroughly: bool) -> bool:
        """At the real chains, and for new code also beside them, since many start at 0."""
        captured = self.captured
        if not self.agrees(captured.x, captured.results):
            return False
        if not thoroughly:
            return True
        beside = self(points := nearby(captured.x, 1.0))
        expected = None if self.take_fault() else captured.replayed(points)
        return expected is None or _agree(beside, expected, expected)

    def agrees(self, x: torch.Tensor, expected: Sequence[torch.Tensor]) -> bool:
        """Whether it gives what the function itself gave at the first rows of `x`."""
        found = self(x, len(expected[0]))
        agrees = all(map(_all_close, found, expected)) or _agree(found, expected, expected)
        # A drift that vanishes is all rounding, so its size nearby sets the scale.
        agrees = agrees or _agree(found, expected, self(nearby(x, 1.0)))
        self.take_fault()
        return agrees


def _all_close(new: torch.Tensor, old: torch.Tensor) -> bool:
    """The usual case of `_agree`, in a few operations."""
    if not (old.is_floating_point() and old.numel()):
        return False
    gap = (new - old).abs_().max().item()
    return gap <= _TOLERANCES[old.dtype] * old.abs().median().item()


def _agree(
    found: Sequence[torch.Tensor], expected: Sequence[torch.Tensor], sizes: Sequence[torch.Tensor]
) -> bool:
    for new, old, size in zip(found, expected, sizes, strict=True):
        new, old, size = (each[: len(old)].reshape(len(old), -1) for each in (new, old, size))
        wrong = new != old
        if old.is_floating_point() and old.numel():
            scale = size.abs().nan_to_num(0, 0).amax(1, keepdim=True)
            close = (new - old).abs() <= _TOLERANCES[old.dtype] * (scale + scale.median())
            wrong &= ~close & (new.isfinite() | old.isfinite())
        if wrong.any(1).sum() > _DISAGREEING_SHARE * len(old):
            return False
    return True


def _compile(captured: Captured, lanes: int) -> Compiled:
    recording, lowering = captured.recording, Lowering()
    chains = 1 if captured.of_one_chain else len(captured.x)
    arguments = control.arguments([each.view for each in recording.graph.arguments])
    results = lowering.lower(recording, arguments)
    # The recorded call has passed the checks that do not depend on x.
    if faults := dict.fromkeys(each.node for each in lowering.faults if each.node.varies):
        flags = (Array(Fault.make([chains], torch.bool, [fault])) for fault in faults)
        failed = functools.reduce(operator.or_, flags)
        results = [_unless(failed, each) for each in results]
    try:
        plan = Plan([each.node for each in results], chains)
    except MixesChains as error:
        raise NotCompilable(f"{lowering.origin(error.args[0])} mixes the chains' rows") from None
    return compile_function(plan, arguments, results, lowering.constants, lanes)


def _unless(failed: Array, result: Array) -> Array:
    blank = math.nan if result.dtype.is_floating_point else 0
    return where(failed.reshape((*failed.shape, *[1] * (result.ndim - 1))), blank, result)


def _evaluator(x: Kind, timed: bool, kinds: Sequence[Kind], lanes: int) -> Compiled:
    time = [load("time", Kind((), x.dtype).contiguous())] * timed
    results = control.call("function", [load("x", x.contiguous()), *time], kinds)
    return compile_program([write(*pair) for pair in enumerate(results)], EXAMPLE_CHAINS, {}, lanes)
