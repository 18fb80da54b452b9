"""The integers, floats and addresses that compiled code is given, each in 8 bytes."""

import abc
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import torch

from tem_torch.compiler.jit.builder import Function, Pointer
from tem_torch.compiler.jit.values import Value

# The entries for the number of chains, and for the address of the flag that a `Fault` sets.
ROWS, FAULT = "rows", "fault"
# The entry for where a callee's scratch begins.
OWN_SCRATCH = "own scratch"


class Table:
    """As the code that is being written sees it. Some slots hold `addresses`."""

    def __init__(self, code: Function, pointer: Pointer) -> None:
        self.code, self.pointer = code, pointer
        self.slots: dict[Hashable, int] = {}
        self.addresses: set[Hashable] = set()

    def place(self, slot: Hashable) -> int:
        return self.slots.setdefault(slot, len(self.slots))

    def value(self, slot: Hashable, dtype: torch.dtype = torch.int64) -> Value:
        return self.code.load(self.pointer, self.place(slot), dtype)

    def address(self, slot: Hashable) -> Pointer:
        self.addresses.add(slot)
        return self._pointer_to(self.value(slot))

    def _pointer_to(self, word: Value) -> Pointer:
        return self.code.pointer(word)

    def entry(self, slot: Hashable) -> Pointer:
        return self.code.renewed(self.pointer, 8 * self.place(slot))

    def caller(
        self, slot: Hashable, first: Value, scratch: Pointer, team: Pointer | None
    ) -> Callable[..., None]:
        """It writes a call of the compiled function at `slot`, given its buffers."""
        code = self.code
        own = code.pointer(code.address_of(scratch) + self.value(OWN_SCRATCH))
        function, table = self.address((slot, "code")), self.address((slot, "table"))
        return functools.partial(code.call, function.name, first, table, own, team or own)


class Derived(abc.ABC):
    """A slot whose value is made from those of others, once for each binding of the code."""

    @abc.abstractmethod
    def value(self, values: Mapping[Any, Any]) -> Any:
        """A tensor, or anything else that has a `data_ptr`."""

    def identity(self, values: Mapping[Any, Any]) -> Hashable:
        """Slots for which this is equal can share one value."""
        return self


class Outdated(Exception):
    """The code relies on something about its inputs' values that is no longer so."""
