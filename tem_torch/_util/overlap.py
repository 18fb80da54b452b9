"""Changes to global state by calls that overlap on threads."""

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

Context = contextlib.AbstractContextManager[Any]


@dataclass
class _Change:
    undo: contextlib.ExitStack
    # The thread that still needs it.
    thread: int | None


_lock = threading.RLock()
_changes: dict[Hashable, list[_Change]] = {}


@contextlib.contextmanager
def in_turn(subject: Hashable, change: Callable[[], Context]) -> Iterator[None]:
    """Enter `change()`, and leave it only once all later changes to `subject` have been left.

    A context that restores what it found would otherwise restore another thread's change, for good.
    """
    own = _Change(contextlib.ExitStack(), threading.get_ident())
    with _lock:
        own.undo.enter_context(change())
        _changes.setdefault(subject, []).append(own)
    try:
        yield
    finally:
        with _lock:
            own.thread = None
            _unwind(subject)


def is_changed(subject: Hashable) -> bool:
    return subject in _changes


def _unwind(subject: Hashable) -> None:
    changes = _changes.get(subject, [])
    while changes and changes[-1].thread is None:
        changes.pop().undo.close()
    if not changes:
        _changes.pop(subject, None)


@contextlib.contextmanager
def ignoring_warnings(message: str = "") -> Iterator[None]:
    with in_turn(warnings, warnings.catch_warnings):
        warnings.filterwarnings("ignore", message)
        yield


def _forget_other_threads() -> None:
    global _lock
    _lock = threading.RLock()
    for subject, changes in list(_changes.items()):
        for each in changes:
            if each.thread != threading.get_ident():
                each.thread = None
        _unwind(subject)


class Lock:
    """Reentrant. A forked child gets a new one, since it lacks the thread that may hold this."""

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            yield


_inductor = Lock()


@contextlib.contextmanager
def compiling_alone() -> Iterator[None]:
    """Inductor patches many globals while it works, and warns only about its own internals."""
    with _inductor.held(), ignoring_warnings():
        yield


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
