"""The one loop of every warm-up: run a window, update the adapters, test for the end, save."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

_GROWTH = 1.6

# A warm-up between two windows, as plain values and tensors. Its keys are the file format.
Snapshot = dict[str, Any]
Seen = TypeVar("Seen")


class Stage(Protocol[Seen]):
    """Windows of one kind of step. All that lasts between windows belongs to its warm-up."""

    def init(self, earlier: Seen) -> None:
        """Take over from the stage before, if there is one."""
        return

    def length(self, window: int) -> int:
        """The steps of the window with that number, or 0 if the stage has no room for it."""
        ...

    def run(self, steps: int) -> Seen: ...

    def update(self, seen: Seen, window: int) -> bool:
        """Learn from a window, and say whether the stage is done."""
        ...

    def final(self, seen: Seen) -> Seen:
        """What is handed on, from the last window."""
        return seen


class Place(NamedTuple):
    stage: int = 0
    window: int = 0


def run_windows(stages: Sequence[Stage[Any]], start: Place, save: Callable[[Place], None]) -> Any:
    """What the last window saw. `save` is called before each, with a place to `start` from."""
    seen = None
    for number, stage in list(enumerate(stages))[start.stage :]:
        window = start.window if number == start.stage else 0
        if seen is not None:
            stage.init(seen)
        steps = max(1, stage.length(window))
        while steps:
            save(Place(number, window))
            seen = None  # Frees the last window's.
            seen = stage.run(steps)
            is_done, window = stage.update(seen, window), window + 1
            steps = 0 if is_done else stage.length(window)
        seen = stage.final(seen)
    return seen


def growing(first: int, window: int, room: int) -> int:
    """A window's length. It takes all the `room` that is left, if its successor would not fit."""
    steps = round(first * _GROWTH**window)
    return steps if (1 + _GROWTH) * steps <= room else max(room, 0)
