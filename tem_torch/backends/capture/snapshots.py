"""Shallow copies of Python's containers, which show a change and can undo it."""

import contextlib
import functools
import operator
import types
import zlib
from typing import Any, NamedTuple

import numpy as np

_LARGEST_COPIED_ARRAY = 2**16
_ABSENT = object()


class Entries(NamedTuple):
    """Some of the entries of a dict, or some of the attributes of an object."""

    owner: Any
    keys: tuple[str, ...]


class Snapshot:
    """Of a dict, list, set, deque, array, closure cell, class or `Entries`."""

    def __init__(self, name: str, value: Any) -> None:
        self.name, self._value, self._was = name, value, contents_of(value)

    def has_changed(self) -> bool:
        return not _same(contents_of(self._value), self._was)

    def restore(self) -> None:
        if self.has_changed():
            _put_back(self._value, self._was)


def contents_of(value: Any) -> Any:
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, Entries):
        owner = value.owner
        get = owner.get if isinstance(owner, dict) else functools.partial(getattr, owner)
        return [get(key, _ABSENT) for key in value.keys]
    if isinstance(value, types.CellType):
        with contextlib.suppress(ValueError):  # The variable is not assigned yet.
            return [value.cell_contents]
        return []
    if isinstance(value, np.ndarray):
        return (
            value.tobytes()
            if value.nbytes <= _LARGEST_COPIED_ARRAY
            else zlib.adler32(value.tobytes())
        )
    return contents_of(dict(vars(value))) if isinstance(value, type) else list(value)


def _same(now: Any, was: Any) -> bool:
    if not isinstance(now, list):
        return bool(now == was)
    return len(now) == len(was) and all(map(operator.is_, now, was))


def _put_back(value: Any, was: Any) -> None:
    if isinstance(value, dict | type):
        entries = dict(zip(was[: len(was) // 2], was[len(was) // 2 :], strict=True))
        now = value if isinstance(value, dict) else vars(value)
        for key in [*now, *entries]:
            if now.get(key, _ABSENT) is not entries.get(key, _ABSENT):
                _assign(value, key, entries.get(key, _ABSENT))
    elif isinstance(value, Entries):
        for key, now, old in zip(value.keys, contents_of(value), was, strict=True):
            if now is not old:
                _assign(value.owner, key, old)
    elif isinstance(value, types.CellType):
        _assign(value, "cell_contents", was[0] if was else _ABSENT)
    elif isinstance(value, np.ndarray):
        if isinstance(was, bytes) and not value.dtype.hasobject:
            value[...] = np.frombuffer(was, value.dtype).reshape(value.shape)
    else:
        value.clear()
        (value.update if isinstance(value, set) else value.extend)(was)


def _assign(owner: Any, key: Any, value: Any) -> None:
    if value is _ABSENT:
        (operator.delitem if isinstance(owner, dict) else delattr)(owner, key)
    else:
        (operator.setitem if isinstance(owner, dict) else setattr)(owner, key, value)
