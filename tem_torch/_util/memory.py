"""Refuses an output that would not fit, before anything is allocated."""

import contextlib
from pathlib import Path

import torch

_ALWAYS_FITS = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # No container, or no limit on it.
            unused = int(Path(path).read_text()) - psutil.Process().memory_info().rss
            available = min(available, unused)
    return available


def require_room(size: int, device: torch.device, what: str, advice: str) -> None:
    if size > _ALWAYS_FITS and size > (available := available_bytes(device)):
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, but {available / 2**30:,.1f} GiB of "
            f"memory is free on {device}. {advice}"
        )
