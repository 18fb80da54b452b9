"""Where a stored node's elements are kept: in row-major order, with a tile's chains innermost."""

import copy
from collections import defaultdict

import torch

from tem_torch.compiler.jit.builder import Function, Pointer
from tem_torch.compiler.jit.values import Value
from tem_torch.compiler.native import access
from tem_torch.compiler.native.access import Place

CACHE_LINE = 64


class Buffer:
    """Memory, `offset` bytes from `base`. It has a `length` if it may be used again once freed."""

    def __init__(
        self,
        code: Function,
        base: Pointer,
        dtype: torch.dtype,
        lanes: int,
        offset: int = 0,
        length: int = 0,
    ) -> None:
        self.code, self.base, self.dtype, self.lanes = code, base, dtype, lanes
        self.offset, self.length, self.origin = offset, length, self
        self._pointer, self._part = code.renewed(base, offset), code.parts

    @property
    def pointer(self) -> Pointer:
        if self._part != self.code.parts:
            with self.code.outside(0):
                self._pointer = self.code.renewed(self.base, self.offset)
            self._part = self.code.parts
        return self._pointer

    def get(self, element: Place, changing: bool = False) -> Value:
        place = self._place(element)
        return access.load(self.code, self.pointer, place, self.dtype, self.lanes, changing)

    def set(self, element: Place, value: Value) -> None:
        value = value.spread(self.lanes) if self.lanes else value
        access.store(self.code, self.pointer, self._place(element), value)

    def finished(self) -> "Buffer":
        """To be read from here on, now that it is written."""
        renewed = copy.copy(self)
        renewed._pointer, renewed._part = self.code.renewed(self.pointer), self.code.parts
        return renewed

    def _place(self, element: Place) -> Place:
        if not self.lanes:
            return element
        assert not isinstance(element, access.Run)
        if isinstance(element, Value) and element.lanes:  # Each chain wants another element.
            return element * self.lanes + self.code.lane_numbers(range(self.lanes), torch.int64)
        return element * self.lanes


class Registers:
    """A few values. They are copied to memory only if a loop's counter comes to index them."""

    def __init__(self, code: Function, values: list[Value], lanes: int) -> None:
        self.code, self.values, self.lanes = code, values, lanes
        self._depth = code.depth
        self._spilled: Buffer | None = None

    def get(self, element: Place, changing: bool = False) -> Value:
        return self.values[element] if isinstance(element, int) else self.spilled().get(element)

    def set(self, element: Place, value: Value) -> None:
        assert isinstance(element, int)
        self.values[element] = value

    def finished(self) -> "Registers":
        return self

    def spilled(self) -> Buffer:
        if self._spilled is None:
            dtype = self.values[0].dtype
            size = len(self.values) * max(1, self.lanes) * dtype.itemsize
            with self.code.outside(self._depth):
                pointer = self.code.local(size, self._depth)
                self._spilled = Buffer(self.code, pointer, dtype, self.lanes)
                for element, value in enumerate(self.values):
                    self._spilled.set(element, value)
        return self._spilled


Storage = Buffer | Registers


class Scratch:
    """One team's working memory. Freed buffers are used again, and so stay in the cache."""

    def __init__(self, code: Function, base: Pointer, lanes: int) -> None:
        self.code, self.base, self.lanes, self.size = code, base, lanes, 0
        self._free: dict[int, list[int]] = defaultdict(list)

    def buffer(self, elements: int, dtype: torch.dtype, lanes: int | None = None) -> Buffer:
        lanes = self.lanes if lanes is None else lanes
        length = -(-elements * max(1, lanes) * dtype.itemsize // CACHE_LINE) * CACHE_LINE
        # Nearly equal lengths, as of an image with and without its border, serve each other.
        grain = max(CACHE_LINE, 1 << max(0, length.bit_length() - 3))
        # An odd number of lines keeps equal places in two buffers from sharing a set of the cache.
        length = -(-length // grain) * grain | CACHE_LINE
        if self._free[length]:
            offset = self._free[length].pop()
        else:
            offset, self.size = self.size, self.size + length
        return Buffer(self.code, self.base, dtype, lanes, offset, length)

    def free(self, storage: Storage) -> None:
        if isinstance(storage, Buffer) and storage.length:
            self._free[storage.length].append(storage.offset)
