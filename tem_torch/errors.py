"""The library's warnings and errors."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

# A warning that is yet to be given.
Finding = tuple[type[Warning], str]
# Gives a warning at once, as `warn` does, and may also keep it for a report.
Note = Callable[[str, type[Warning]], None]
_WarningFilter = Callable[[str, type[Warning]], bool]
_warning_filter = contextvars.ContextVar[_WarningFilter | None]("warning_filter", default=None)

# What a function raises where it is not defined, such as a failed Cholesky factorisation.
UNDEFINED = (ValueError, RuntimeError, ArithmeticError)
SIGN_ADVICE = (
    "Check the sign: the potential is an energy, so give -log_prob, and not a log-density. If the "
    "sign is right, add a confining term, or give Box(low, high, support=True)."
)


class TruncationWarning(UserWarning):
    """The region holds a chain, or cuts off enough of the target to bias the samples."""


class ConvergenceWarning(UserWarning):
    """The chains are stuck, disagree, or have not reached the target."""


class DivergenceError(RuntimeError):
    """A chain met a non-finite value.

    Attributes:
        state: the last `ChainState` in which every chain was finite.
        step: the step that failed, counted from 0.
        chains: the chains that failed in that step.
    """

    def __init__(
        self, message: str, state: Any = None, step: int = 0, chains: Sequence[int] = ()
    ) -> None:
        super().__init__(message)
        self.state = state
        self.step = step
        self.chains = list(chains)


class StartError(DivergenceError, ValueError):
    """The function is not finite at `x0`, which is thus a bad argument too."""


@contextlib.contextmanager
def warning_only_if(is_wanted: _WarningFilter) -> Iterator[None]:
    """It is asked about each of the library's warnings, in this thread alone."""
    token = _warning_filter.set(is_wanted)
    try:
        yield
    finally:
        _warning_filter.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called the library."""
    if (is_wanted := _warning_filter.get()) and not is_wanted(message, category):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("tem_torch.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def name_chains(marked: torch.Tensor | Sequence[int]) -> str:
    """'chain 3', or 'chains 1, 2, 3, 4, 5 and 7 more', from their numbers or a bool a chain."""
    chains = marked.nonzero().flatten().tolist() if isinstance(marked, torch.Tensor) else marked
    listed = ", ".join(map(str, chains[:5]))
    more = f" and {len(chains) - 5} more" if len(chains) > 5 else ""
    return f"chain{'s' if len(chains) > 1 else ''} {listed}{more}"
