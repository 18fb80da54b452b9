"""Whether this process is a fork, in which the threads that torch had started are gone."""

import multiprocessing
import os
from pathlib import Path

# Linux's PF_FORKNOEXEC, and the place of the flags among the fields that follow a process's name.
_FORKED_FLAG, _FLAGS_FIELD = 0x40, 6


def _began_as_a_fork() -> bool:
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[_FLAGS_FIELD]) & _FORKED_FLAG)
    except (OSError, IndexError, ValueError):
        is_child = multiprocessing.parent_process() is not None
        return is_child and multiprocessing.get_start_method(allow_none=True) == "fork"


# The library may be imported only after the fork.
_UNFORKED = None if _began_as_a_fork() else os.getpid()


def is_forked() -> bool:
    return os.getpid() != _UNFORKED
