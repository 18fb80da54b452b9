"""The few calls that kernels need of the CUDA driver, through NVIDIA's `cuda-bindings`."""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.jit.ptx import ENTRY

# Small blocks spread a few chains over many multiprocessors, and may have all registers.
_BLOCK = 64


def bindings() -> Any:
    try:
        return importlib.import_module("cuda.bindings.driver")
    except ImportError as error:
        raise NotCompilable(
            "CUDA kernels need NVIDIA's bindings: pip install cuda-bindings"
        ) from error


def _call(name: str, *arguments: Any) -> Any:
    """Its result, if it has one. The words "CUDA error" mark a failure as the device's."""
    status, *results = getattr(bindings(), name)(*arguments)
    if status:
        raise RuntimeError(
            f"CUDA error in {name}: {status.name}. `tem-torch check --device cuda` tries this "
            'machine, and compile="auto" runs without the native compiler\'s kernels.'
        )
    return results[0] if results else None


@functools.cache
def _context(index: int) -> Any:
    """The device's primary one, which torch's tensors live in."""
    _call("cuInit", 0)
    return _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", index))


@contextlib.contextmanager
def _on(device: torch.device) -> Iterator[None]:
    """The thread may have another device's context, or none yet."""
    _call("cuCtxPushCurrent", _context(device.index or 0))
    try:
        yield
    finally:
        bindings().cuCtxPopCurrent()


@functools.cache
def load(ptx: str, device: torch.device) -> Any:
    """The kernel's handle. It is never unloaded, since a launch may still be under way."""
    with _on(device):
        module = _call("cuModuleLoadData", ptx.encode() + b"\0")
        return _call("cuModuleGetFunction", module, ENTRY.encode())


def launch(handle: Any, device: torch.device, words: np.ndarray[Any, Any], threads: int) -> None:
    """On torch's current stream, which orders it with torch's work and with the reuse of memory."""
    stream = bindings().CUstream(torch.cuda.current_stream(device).cuda_stream)
    places = words.ctypes.data + words.itemsize * np.arange(len(words), dtype=np.uint64)
    grid, block = (-(-threads // _BLOCK), 1, 1), (_BLOCK, 1, 1)
    with _on(device):
        _call("cuLaunchKernel", handle, *grid, *block, 0, stream, places.ctypes.data, 0)


def wait(device: torch.device) -> None:
    torch.cuda.current_stream(device).synchronize()
