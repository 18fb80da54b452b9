"""Reuses large CPU buffers, which the system would take back and then fault in page by page."""

import torch

_SMALLEST_POOLED_BYTES = 2**22


class BufferPool:
    """Hands a storage out again once no tensor refers to it."""

    def __init__(self) -> None:
        self._storages: list[torch.UntypedStorage] = []

    def empty_strided(
        self, size: tuple[int, ...], stride: tuple[int, ...], dtype: torch.dtype
    ) -> torch.Tensor:
        span = 1 + sum((length - 1) * step for length, step in zip(size, stride, strict=True))
        wanted = span * dtype.itemsize
        if wanted < _SMALLEST_POOLED_BYTES:
            return torch.empty_strided(size, stride, dtype=dtype, device="cpu")
        for storage in self._storages:
            if storage.nbytes() == wanted and torch._C._storage_Use_Count(storage._cdata) == 1:
                return torch.empty(0, dtype=dtype, device="cpu").set_(storage, 0, size, stride)
        fresh = torch.empty_strided(size, stride, dtype=dtype, device="cpu")
        self._storages.append(fresh.untyped_storage())
        return fresh


def is_worth_pooling(tensor: torch.Tensor) -> bool:
    return tensor.device.type == "cpu" and tensor.nbytes >= _SMALLEST_POOLED_BYTES
