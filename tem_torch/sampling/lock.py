"""Keeps a second run from writing to a checkpoint."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """The system holds the lock, and so frees it when a process is killed."""
    import filelock

    if path.is_dir():
        raise ValueError(f"checkpoint must name a file, but {path} is a folder.")
    name = Path(f"{path.resolve()}.lock")
    lock = filelock.FileLock(name)
    try:
        if name.parent.is_dir():  # The lock would create a misspelt folder.
            lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another run is writing the checkpoint {path}, which was left as it is. Wait for that "
            "run, stop it, or give this one another path."
        ) from None
    except (OSError, NotImplementedError):
        pass  # A folder that is read-only or has no locks can still hold a run's checkpoint.
    try:
        yield
    finally:
        if lock.is_locked:
            with contextlib.suppress(OSError):  # On Windows, releasing removes it.
                name.unlink()
            lock.release()
