"""Runs a compiled function on several threads at once."""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tem_torch._util.forks import has_lost_threads


@functools.cache
def _openmp() -> Any:
    """Torch's own threads spin for a while after each operation, and would hold up any others."""
    try:
        parallel = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


@functools.cache
def _helpers(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "tem-torch")


def run_on_threads(entry: Callable[[int], None], table: int, threads: int, owner: object) -> None:
    """Call `entry(table)` on up to `threads`. It must share its task among however many come.

    `owner` keeps the memory alive, for helpers that outlast a call which Ctrl-C has ended.
    """
    process = os.getpid()
    if threads == 1:
        entry(table)
    elif not has_lost_threads() and _openmp():  # OpenMP's threads do not survive a fork.
        _openmp()(ctypes.cast(entry, ctypes.c_void_p), table, threads, 0)  # type: ignore[arg-type]
    else:
        pool = _helpers(process)
        helpers = [pool.submit(lambda _owner: entry(table), owner) for _ in range(threads - 1)]
        entry(table)
        for helper in helpers:
            if not helper.cancel():
                helper.result()
