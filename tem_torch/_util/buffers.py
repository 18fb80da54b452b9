"""Reuses large CPU buffers, which the system would take back and then fault in page by page."""

import torch

_SMALLEST_POOLED_BYTES = 2**22


class BufferPool:
    """Hands a storage out again once no tensor refers to it."""

    def __init__(self) -> None:
        self._storages: list[torch.UntypedStorage] = []

    def empty(self, size: int, dtype: torch.dtype) -> torch.Tensor:
        wanted = size * dtype.itemsize
        if wanted < _SMALLEST_POOLED_BYTES or not hasattr(torch._C, "_storage_Use_Count"):
            return torch.empty(size, dtype=dtype, device="cpu")
        for storage in self._storages:
            if storage.nbytes() == wanted and torch._C._storage_Use_Count(storage._cdata) == 1:
                return torch.empty(0, dtype=dtype, device="cpu").set_(storage)
        fresh = torch.empty(size, dtype=dtype, device="cpu")
        self._storages.append(fresh.untyped_storage())
        return fresh
