"""OpenMP's threads, which torch uses, do not survive a fork, and a child would wait for them."""

import ctypes
import multiprocessing
import os
import threading
from pathlib import Path

# Linux's PF_FORKNOEXEC, and the place of the flags among the fields that follow a process's name.
_FORKED_FLAG, _FLAGS_FIELD = 0x40, 6
_SOFT_PAUSE = 1


def _began_as_a_fork() -> bool:
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[_FLAGS_FIELD]) & _FORKED_FLAG)
    except (OSError, IndexError, ValueError):
        is_child = multiprocessing.parent_process() is not None
        return is_child and multiprocessing.get_start_method(allow_none=True) == "fork"


class _Pools(threading.local):
    """Each thread has its own, and a child has only the thread that forked."""

    is_released = False


_pool = _Pools()
# The library may be imported only after the fork.
_sound_process = None if _began_as_a_fork() else os.getpid()


def has_lost_threads() -> bool:
    return os.getpid() != _sound_process


def _release_pool() -> None:
    """Parent and child then each start new threads, when they next need them."""
    pause = getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)
    _pool.is_released = pause is not None and not has_lost_threads() and pause(_SOFT_PAUSE) == 0


def _note_child() -> None:
    global _sound_process
    if _pool.is_released:
        _sound_process = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_release_pool, after_in_child=_note_child)
