"""Where a stored node's elements are kept: a vector of chains for each, in row-major order."""

import copy
from collections import defaultdict

import torch

from tem_torch.jit.builder import Function, Pointer
from tem_torch.jit.values import Value

CACHE_LINE = 64


class Buffer:
    """Memory. `place` is its offset and length in the scratch space, if it may be used again."""

    def __init__(
        self,
        code: Function,
        pointer: Pointer,
        dtype: torch.dtype,
        lanes: int,
        place: tuple[int, int] | None = None,
    ) -> None:
        self.code, self.pointer, self.dtype, self.lanes = code, pointer, dtype, lanes
        self.place, self.origin = place, self

    def get(self, element: Value | int, changing: bool = False) -> Value:
        offset = self._offset(element)
        return self.code.load(self.pointer, offset, self.dtype, self.lanes, changing=changing)

    def set(self, element: Value | int, value: Value) -> None:
        self.code.store(self.pointer, self._offset(element), value.spread(self.lanes))

    def finished(self) -> "Buffer":
        """To be read from here on, now that it is written."""
        renewed = copy.copy(self)
        renewed.pointer = self.code.renewed(self.pointer)
        return renewed

    def _offset(self, element: Value | int) -> Value | int:
        if isinstance(element, Value) and element.lanes:  # Each chain wants another element.
            return element * self.lanes + self.code.lane_numbers(range(self.lanes), torch.int64)
        return element * self.lanes


class Registers:
    """A few values. They are copied to memory only if a loop's counter comes to index them."""

    def __init__(self, code: Function, values: list[Value], lanes: int) -> None:
        self.code, self.values, self.lanes = code, values, lanes
        self._depth = code.depth
        self._spilled: Buffer | None = None

    def get(self, element: Value | int, changing: bool = False) -> Value:
        return self.values[element] if isinstance(element, int) else self.spilled().get(element)

    def set(self, element: Value | int, value: Value) -> None:
        assert isinstance(element, int)
        self.values[element] = value

    def finished(self) -> "Registers":
        return self

    def spilled(self) -> Buffer:
        if self._spilled is None:
            dtype = self.values[0].dtype
            pointer = self.code.local(len(self.values) * self.lanes * dtype.itemsize, self._depth)
            self._spilled = Buffer(self.code, pointer, dtype, self.lanes)
            with self.code.outside(self._depth):
                for element, value in enumerate(self.values):
                    self._spilled.set(element, value)
        return self._spilled


Storage = Buffer | Registers


class Scratch:
    """One thread's working memory. Freed buffers are used again, and so stay in the cache."""

    def __init__(self, code: Function, base: Pointer, lanes: int) -> None:
        self.code, self.base, self.lanes, self.size = code, base, lanes, 0
        self._free: dict[int, list[int]] = defaultdict(list)

    def buffer(self, elements: int, dtype: torch.dtype) -> Buffer:
        length = -(-elements * self.lanes * dtype.itemsize // CACHE_LINE) * CACHE_LINE
        if self._free[length]:
            offset = self._free[length].pop()
        else:
            offset, self.size = self.size, self.size + length
        pointer = self.code.renewed(self.base, offset)
        return Buffer(self.code, pointer, dtype, self.lanes, (offset, length))

    def free(self, storage: Storage) -> None:
        if isinstance(storage, Buffer) and storage.place:
            self._free[storage.place[1]].append(storage.place[0])
