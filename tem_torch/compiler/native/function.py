"""The user's function as machine code, checked against the function itself."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch._util.cache import Cache
from tem_torch.compiler.capture import Captured
from tem_torch.compiler.capture.comparison import are_close
from tem_torch.compiler.capture.graph import NotCompilable, Recording, Strided
from tem_torch.compiler.costs import Work
from tem_torch.compiler.native.arrays import Array, source_of, where
from tem_torch.compiler.native.cuda.grid import BoundGrid
from tem_torch.compiler.native.lanes import MixesChains
from tem_torch.compiler.native.lower import Lowering, input_values
from tem_torch.compiler.native.memory import load
from tem_torch.compiler.native.nodes import Fault
from tem_torch.compiler.native.plan import Plan
from tem_torch.compiler.native.price import best_schedule, price_on_gpu
from tem_torch.compiler.native.program import (
    BoundFunction,
    BoundProgram,
    Compiled,
    compile_function,
    compile_program,
    write,
)
from tem_torch.compiler.native.rules import control
from tem_torch.compiler.native.schedule import Schedule
from tem_torch.compiler.native.table import ROWS, Outdated
from tem_torch.compiler.random import nearby

# Programs are recorded and planned for this many chains, and then serve any number.
EXAMPLE_CHAINS = 2
# The check is for gross faults. An ill-conditioned function magnifies rounding about this far.
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-4}
# A chain on a discontinuity, or where the function overflows, may fall on either side.
_DISAGREEING_SHARE = 0.1
_MOST_SAMPLED, _ROUNDINGS = 2**17, 64

_functions, _evaluators = Cache[Compiled](64), Cache[Compiled](64)


@dataclass(frozen=True, slots=True)
class Kind:
    shape: tuple[int, ...]
    dtype: torch.dtype

    @classmethod
    def of(cls, batch: torch.Tensor) -> "Kind":
        """For the example batch."""
        return cls((EXAMPLE_CHAINS, *batch.shape[1:]), batch.dtype)

    def empty(self, *leading: int, device: torch.device) -> torch.Tensor:
        return torch.empty((*leading, *self.shape[1:]), dtype=self.dtype, device=device)

    def of_all(self, chains: int) -> "Kind":
        """With so many chains' values as those of one."""
        return Kind((EXAMPLE_CHAINS, chains * math.prod(self.shape[1:])), self.dtype)

    def contiguous(self) -> Strided:
        return Strided.of(torch.empty(self.shape, dtype=self.dtype, device="meta"))


class NativeFunction(BoundFunction):
    """`kinds` are those of its results.

    Functions that one program calls need one `schedule`. By default, it takes the best for so many
    `chains` on all ranks. One that takes the `whole` batch as a single chain need not keep rows
    apart, but then no program can call it.
    """

    def __init__(
        self,
        captured: Captured,
        schedule: Schedule | None = None,
        chains: int | None = None,
        whole: bool = False,
        programs: int = 1,
    ) -> None:
        x, recording = captured.x, captured.recording
        if any(not each.is_cpu and each.device != x.device for each in recording.inputs):
            raise NotCompilable("the function uses a tensor on another device than the chains'")
        self.captured, self.kinds = captured, tuple(map(Kind.of, captured.results))
        self.whole, work = whole, Work.of(captured).as_one_chain() if whole else Work.of(captured)
        self.schedule = schedule or best_schedule(work, 1 if whole else chains or len(x), programs)
        recording = recording._replace(
            inputs=list(map(self.schedule.target.resident, recording.inputs))
        )
        key, values = (recording.graph, work.recorded, self.schedule), input_values(recording)
        is_new = key not in _functions
        make = functools.partial(_compile, recording, work.recorded, self.schedule)
        try:
            super().__init__(_functions.get(key, make), values, work.rows)
        except Outdated:
            _functions.discard(key)
            super().__init__(_functions.get(key, make), values, work.rows)
        given, *kinds = (e.of_all(len(x)) if whole else e for e in (Kind.of(x), *self.kinds))
        form = given, captured.time is not None, tuple(kinds), self.schedule
        evaluator = _evaluators.get(form, lambda: _evaluator(*form))
        self._program = bind(evaluator, {"function": self}, work.rows)
        if not (captured.checked or self._passes(thoroughly=is_new)):
            _functions.discard(key)
            raise NotCompilable("its native code gives other values than the function does")
        captured.checked = True
        if captured.backstop:
            captured.backstop.compare_by(self.agrees, len(x))

    def __call__(
        self, x: torch.Tensor, rows: int | None = None, time: torch.Tensor | None = None
    ) -> list[torch.Tensor]:
        """A row at which the function would raise is NaN, and `take_fault` then tells.

        With `rows`, only so many of the first are evaluated. By default, the `time` is as captured.
        """
        assert (x.shape, x.dtype) == (self.captured.x.shape, self.captured.x.dtype)
        x = x if self.whole else x[:rows]
        results = [kind.empty(len(x), device=x.device) for kind in self.kinds]
        given: dict[Any, Any] = {
            "x": x.detach().contiguous(),
            "time": self.captured.time if time is None else time,
        }
        given |= {ROWS: 1 if self.whole else len(x)}
        self._program.run(given | dict(enumerate(results)), self.compiled.work)
        return [each[:rows] for each in results] if self.whole else results

    def _passes(self, thoroughly: bool) -> bool:
        """At the real chains, and for new code also beside them, since many start at 0."""
        captured = self.captured
        if not self.agrees(captured.x, captured.results):
            return False
        if not thoroughly:
            return True
        beside = self(points := nearby(captured.x, 1.0))
        expected = None if self.take_fault() else captured.replayed(points)
        return expected is None or _agree(points, beside, expected, expected)

    def agrees(
        self, x: torch.Tensor, expected: Sequence[torch.Tensor], to_rounding: bool = False
    ) -> bool:
        """Whether it gives what the function itself gave at the first rows of `x`."""
        found = self(x, len(expected[0]))
        if to_rounding:
            return not self.take_fault() and are_close(found, expected)
        agrees = all(map(_all_close, found, expected)) or _agree(x, found, expected, expected)
        # A drift that vanishes is all rounding, so its size nearby sets the scale.
        agrees = agrees or _agree(x, found, expected, self(nearby(x, 1.0)))
        self.take_fault()
        return agrees


def bind(
    compiled: Compiled, callees: Mapping[str, BoundFunction], rows: int
) -> BoundProgram | BoundGrid:
    return (BoundGrid if compiled.schedule.target.is_gpu else BoundProgram)(compiled, callees, rows)


def is_served_by_a_kernel(captured: Captured, budget: float) -> bool:
    """For at most that price a step. It raises `NotCompilable` if none could take it at all."""
    work = Work.of(captured)
    schedule = best_schedule(work, work.rows)
    if price_on_gpu(work, schedule) > budget:
        return False
    _compile(captured.recording, work.recorded, schedule)
    return True


def _all_close(new: torch.Tensor, old: torch.Tensor) -> bool:
    """The usual case of `_agree`, in a few operations."""
    if not (old.is_floating_point() and old.numel()):
        return False
    gap = (new - old).abs_().max().item()
    sample = old.flatten()[:: 1 + 2 * (old.numel() // _MOST_SAMPLED)]
    return gap <= _TOLERANCES[old.dtype] * sample.abs().median().item()


def _agree(
    x: torch.Tensor,
    found: Sequence[torch.Tensor],
    expected: Sequence[torch.Tensor],
    sizes: Sequence[torch.Tensor],
) -> bool:
    # On a plateau a gradient is all rounding, here and nearby, and only the height gives a scale.
    # That is capped, or a huge constant in an energy would excuse any gradient.
    heights = [
        _largest(each).clamp_max(1)
        for each in expected
        if each.is_floating_point() and each.numel()
    ]
    for new, old, size in zip(found, expected, sizes, strict=True):
        new, old, size = (each[: len(old)].reshape(len(old), -1) for each in (new, old, size))
        wrong = new != old
        if old.is_floating_point() and old.numel():
            scale, reach = _largest(size), _largest(x[: len(old)]).clamp_min(1)
            unseen = _ROUNDINGS * torch.finfo(old.dtype).eps * sum(heights) / reach
            close = (new - old).abs() <= _TOLERANCES[old.dtype] * (scale + scale.median()) + unseen
            wrong &= ~close & (new.isfinite() | old.isfinite())
        if wrong.any(1).sum() > _DISAGREEING_SHARE * len(old):
            return False
    return True


def _largest(batch: torch.Tensor) -> torch.Tensor:
    """The largest finite magnitude in each row, as a column."""
    return batch.reshape(len(batch), -1).abs().nan_to_num(0, 0).amax(1, keepdim=True)


def _compile(recording: Recording, chains: int, schedule: Schedule, flat: bool = False) -> Compiled:
    """Only a function that seems to mix the chains is tried as a `flat` batch."""
    lowering = Lowering(schedule, chains, input_values(recording) if flat else None)
    arguments = control.arguments([each.view for each in recording.graph.arguments])
    results = lowering.lower(recording, arguments)
    # The recorded call has passed the checks that do not depend on x.
    if faults := dict.fromkeys(each.node for each in lowering.faults if each.node.varies):
        flags = (Array(Fault.make([chains], torch.bool, [fault])) for fault in faults)
        failed = functools.reduce(operator.or_, flags)
        results = [_unless(failed, each) for each in results]
    results = [_as_stored(each, chains) for each in results]
    try:
        plan = Plan([each.node for each in results], chains, schedule.tile)
    except MixesChains as error:
        if not flat and not all(each.is_floating_point() for each in recording.inputs):
            return _compile(recording, chains, schedule, flat=True)
        raise NotCompilable(f"{lowering.origin(error.args[0])} mixes the chains' rows") from None
    return compile_function(plan, arguments, results, lowering.constants, schedule)


def _as_stored(result: Array, chains: int) -> Array:
    """A buffer has no shape, so a result that is only reshaped needs no copy."""
    source = Array(source_of(result.node))
    alike = math.prod(source.shape) == math.prod(result.shape) and source.shape[:1] == (chains,)
    return source if alike and source.reshape(result.shape).node is result.node else result


def _unless(failed: Array, result: Array) -> Array:
    blank = math.nan if result.dtype.is_floating_point else 0
    return where(failed.reshape((*failed.shape, *[1] * (result.ndim - 1))), blank, result)


def _evaluator(x: Kind, timed: bool, kinds: Sequence[Kind], schedule: Schedule) -> Compiled:
    time = [load("time", Kind((), x.dtype).contiguous())] * timed
    results = control.call("function", [load("x", x.contiguous()), *time], kinds)
    return compile_program(
        [write(*pair) for pair in enumerate(results)], EXAMPLE_CHAINS, {}, schedule
    )
