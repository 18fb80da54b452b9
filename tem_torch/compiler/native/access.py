"""Loads and stores of vectors whose lanes run along an axis of an array."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from tem_torch.compiler.jit.builder import Function, Pointer
from tem_torch.compiler.jit.values import Value

# Up to this step, whole vectors and a shuffle are faster than taking each lane's element alone.
WIDEST_STEP = 4


class Run(NamedTuple):
    """Elements `step` apart, one for each lane; but where it is `broken`, those that are `listed`.

    That happens where the lanes pass the end of a row, or wrap round.
    """

    start: Value
    step: int
    lanes: int
    broken: Value | None
    listed: Callable[[], Value]

    def vectors(self) -> list[tuple[int, dict[int, int]]]:
        """Those that cover it: how far from `start` each begins, and where in it each lane lies."""
        offsets = [lane * self.step for lane in range(self.lanes)]
        low, last = min(offsets), max(offsets) + 1 - self.lanes
        firsts = sorted({min(each, last) for each in range(low, last + self.lanes, self.lanes)})
        return [
            (first, {n: at - first for n, at in enumerate(offsets) if 0 <= at - first < self.lanes})
            for first in firsts
        ]


# An element's number, a number for each lane, or a run.
Place = int | Value | Run


def load(
    code: Function,
    pointer: Pointer,
    place: Place,
    dtype: torch.dtype,
    lanes: int = 0,
    changing: bool = False,
) -> Value:
    """`lanes` are read from a single place on."""
    if not isinstance(place, Run):
        return code.load(pointer, place, dtype, lanes, changing=changing)
    run = place

    def whole() -> Value:
        found = None
        for first, within in run.vectors():
            vector = code.load(pointer, run.start + first, dtype, run.lanes, changing=changing)
            order = [run.lanes + within[n] if n in within else n for n in range(run.lanes)]
            found = vector if run.step == 1 else (found or vector).shuffled(order, vector)
        assert found is not None
        return found

    if run.broken is None:
        return whole()
    # A broken run might reach past the array's end, so it must not be loaded at all.
    blank = code.constant(0, dtype).spread(run.lanes)
    usual = code.when(~run.broken, lambda: [whole()], [blank], rarely=False, sealed=True)
    (found,) = code.when(
        run.broken, lambda: [code.load(pointer, run.listed(), dtype, changing=changing)], usual
    )
    return found


def store(code: Function, pointer: Pointer, place: Place, value: Value) -> None:
    if isinstance(place, Run) and place.broken is not None:
        place = place.listed()
    if not isinstance(place, Run):
        lanes = place.lanes if isinstance(place, Value) else 0
        code.store(pointer, place, value.spread(lanes) if lanes else value)
        return
    value = value.spread(place.lanes)
    if place.step == 1:
        code.store(pointer, place.start, value)
        return
    for first, within in place.vectors():
        source = {at: lane for lane, at in within.items()}
        moved = value.shuffled([source.get(at, 0) for at in range(place.lanes)])
        code.store_some(pointer, place.start + first, moved, set(source))
