"""A bounded cache that threads can share."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    """Keeps the `size` values that were used last. Two threads may each make a missing one."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, dict[Hashable, T]()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        value = self._values.pop(key, None)
        self._values[key] = value = make() if value is None else value
        for oldest in list(self._values)[: -self._size]:
            self.discard(oldest)
        return value

    def discard(self, key: Hashable) -> None:
        self._values.pop(key, None)
