"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_BAR_DELAY_SECONDS = 3
# Shorter runs than this, in steps times elements, are over before a bar would show.
_WORTH_A_BAR = 10**7
# A log keeps every redraw, so each waits this long, and for this share of the time so far.
_LOG_SECONDS, _LOG_SHARE = 10.0, 0.2


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, steps: int, elements: int
) -> Iterator[Callable[[int], object]]:
    brief = steps < 1000 and steps * elements < _WORTH_A_BAR
    if progress is False or (progress is None and brief):
        yield lambda _steps: None
        return
    from tqdm.auto import tqdm

    delay = 0 if progress else _BAR_DELAY_SECONDS
    logs = not _redraws_in_place()
    # With a miniters of its own choice, tqdm's watchdog would redraw a slow bar regardless.
    with tqdm(total=steps, unit="step", delay=delay, leave=bool(progress), miniters=1) as bar:

        def update(taken: int) -> None:
            # An automatic warm-up or thinning can make a run longer than was planned.
            bar.total = max(bar.total or 0, bar.n + taken)
            if logs:
                bar.mininterval = max(_LOG_SECONDS, _LOG_SHARE * bar.format_dict["elapsed"])
            bar.update(taken)

        yield update


def _redraws_in_place() -> bool:
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return is_terminal or type(sys.stderr).__module__.startswith("ipykernel")
