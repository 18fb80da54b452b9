"""Refuses an output that would not fit, before anything is allocated."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

_ALWAYS_FITS = 2**26
_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each version of cgroups, by its controller: the files of the limit and of the use, and the
# counts of cached pages, which the system gives back on demand.
_ACCOUNTS = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    return min([psutil.virtual_memory().available, *_room_in_groups(), *_room_under_ulimits()])


def _room_in_groups() -> Iterator[float]:
    """A limit on any cgroup above this process's own binds it too, as a Slurm job's does."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controllers, own = line.split(":", 2)
        for controller in _ACCOUNTS.keys() & controllers.split(","):
            limit, use, cached = _ACCOUNTS[controller]
            for group in Path(own), *Path(own).parents:
                folder = _GROUPS / controller / group.relative_to("/")
                with contextlib.suppress(OSError, ValueError):  # It is hidden, or has no limit.
                    room = int((folder / limit).read_text()) - int((folder / use).read_text())
                    counts = map(str.split, (folder / "memory.stat").read_text().splitlines())
                    yield room + sum(int(count) for name, count in counts if name in cached)


def _room_under_ulimits() -> Iterator[float]:
    import psutil

    if sys.platform == "linux":
        process = psutil.Process()
        held = process.memory_info()
        for kind, used in (psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - used


def require_room(size: int, device: torch.device, what: str, advice: str) -> None:
    if size > _ALWAYS_FITS and size > (available := available_bytes(device)):
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, but {available / 2**30:,.1f} GiB of "
            f"memory is free on {device}. {advice}"
        )
