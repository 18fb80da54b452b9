"""Stand-ins for parts of Pyro and torch that have no hook, for the length of a block."""

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import Any

from tem_torch._util.overlap import in_turn


def patched(owner: Any, name: str, value: Any) -> contextlib.AbstractContextManager[None]:
    return in_turn((owner, name), functools.partial(_assigned, owner, name, value))


@contextlib.contextmanager
def _assigned(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = inspect.getattr_static(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
