"""The progress bar."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

_BAR_DELAY_SECONDS = 3
# A log keeps every redraw, so each waits this long, and for this share of the time so far.
_LOG_SECONDS, _LOG_SHARE = 10.0, 0.2


@contextlib.contextmanager
def progress_bar(progress: bool | None, steps: int) -> Iterator[Callable[[int], object]]:
    """By default it is made once the run has lasted a while, since tqdm is slow to import."""
    due = math.inf if progress is False else monotonic() + _BAR_DELAY_SECONDS
    bar: Any = _bar(steps, 0, leave=True) if progress else None
    done, logs = 0, not _redraws_in_place()

    def update(taken: int) -> None:
        nonlocal bar, done
        done += taken
        # An automatic warm-up or thinning can make a run longer than was planned.
        total = max(steps, done)
        if bar is not None:
            bar.total = total
            if logs:
                bar.mininterval = max(_LOG_SECONDS, _LOG_SHARE * bar.format_dict["elapsed"])
            bar.update(taken)
        elif monotonic() >= due:
            bar = _bar(total, done, leave=False)

    try:
        yield update
    finally:
        if bar is not None:
            bar.close()


def _bar(total: int, done: int, leave: bool) -> Any:
    from tqdm.auto import tqdm

    # With a miniters of its own choice, tqdm's watchdog would redraw a slow bar regardless.
    return tqdm(total=total, initial=done, unit="step", leave=leave, miniters=1)


def _redraws_in_place() -> bool:
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return is_terminal or type(sys.stderr).__module__.startswith("ipykernel")
