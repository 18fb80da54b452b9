"""Reuses large CPU buffers, which the system would take back and then fault in page by page."""

import torch

from tem_torch._util.internals import is_unused

SMALLEST_POOLED_BYTES, _MOST_POOLED = 2**22, 3


class BufferPool:
    """Hands a storage out again once no tensor refers to it."""

    def __init__(self) -> None:
        self._storages: list[torch.UntypedStorage] = []

    def empty(self, size: int, dtype: torch.dtype) -> torch.Tensor:
        wanted = size * dtype.itemsize
        if wanted < SMALLEST_POOLED_BYTES:
            return torch.empty(size, dtype=dtype, device="cpu")
        for storage in self._storages:
            if storage.nbytes() == wanted and is_unused(storage):
                return torch.empty(0, dtype=dtype, device="cpu").set_(storage)
        fresh = torch.empty(size, dtype=dtype, device="cpu")
        self._storages = [*self._storages[1 - _MOST_POOLED :], fresh.untyped_storage()]
        return fresh
