"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator

_BAR_DELAY_SECONDS = 3
# Shorter runs than this, in steps times elements, are over before a bar would show.
_WORTH_A_BAR = 10**7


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
    with tqdm(total=steps, unit="step", delay=delay, leave=bool(progress)) as bar:

        def update(taken: int) -> None:
            # An automatic warm-up or thinning can make a run longer than was planned.
            bar.total = max(bar.total or 0, bar.n + taken)
            bar.update(taken)

        yield update
