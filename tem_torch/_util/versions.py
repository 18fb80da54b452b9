"""Brings stored data of any earlier format version up to the current one."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Format(NamedTuple):
    """`migrations[0]` turns version 1 into version 2, and so on. A new version adds one.

    A new key that readers can do without needs no new version.
    """

    migrations: tuple[Callable[[Any], Any], ...] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def reads(self, version: Any) -> bool:
        return version in range(1, self.version + 1)

    def upgraded(self, data: Any, version: int) -> Any:
        for migrate in self.migrations[version - 1 :]:
            data = migrate(data)
        return data
