"""The integers, floats and addresses that compiled code is given, each in 8 bytes."""

import abc
from collections.abc import Hashable, Mapping
from typing import Any

import torch

from tem_torch.jit.builder import Function, Pointer
from tem_torch.jit.values import Value

# The entries for the number of chains, and for the flag that a `Fault` sets.
ROWS, FAULT = "rows", "fault"


class Table:
    """As the code that is being written sees it."""

    def __init__(self, code: Function, pointer: Pointer) -> None:
        self.code, self.pointer = code, pointer
        self.slots: dict[Hashable, int] = {}

    def place(self, slot: Hashable) -> int:
        return self.slots.setdefault(slot, len(self.slots))

    def value(self, slot: Hashable, dtype: torch.dtype = torch.int64) -> Value:
        return self.code.load(self.pointer, self.place(slot), dtype)

    def address(self, slot: Hashable) -> Pointer:
        return self.code.pointer(self.value(slot))

    def entry(self, slot: Hashable) -> Pointer:
        return self.code.renewed(self.pointer, 8 * self.place(slot))


class Derived(abc.ABC):
    """A slot whose value is made from those of others, once for each call of the sampler."""

    @abc.abstractmethod
    def value(self, values: Mapping[Any, Any]) -> Any:
        """A tensor, or anything else that has a `data_ptr`."""

    def identity(self, values: Mapping[Any, Any]) -> Hashable:
        """Slots for which this is equal can share one value."""
        return self


class Outdated(Exception):
    """The code relies on something about its inputs' values that is no longer so."""
