"""What code is written for: the size of its vectors, its maths, its memory, and how it is run."""

import contextlib
import ctypes
import functools
import mmap
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch

from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.jit.builder import Function, Module, Pointer
from tem_torch.compiler.jit.machine import MachineCode, Processor, processor
from tem_torch.compiler.jit.threads import run_on_threads
from tem_torch.compiler.jit.values import Value
from tem_torch.compiler.native.pointwise import FUNCTIONS
from tem_torch.compiler.native.storage import Scratch
from tem_torch.compiler.native.table import Table

_HUGE_PAGE = 2**21
_LARGEST_SCRATCH = 2**31


@dataclass(frozen=True)
class Target:
    """A CPU, unless it `is_gpu`."""

    processor: Processor
    device: torch.device
    is_gpu: ClassVar[bool] = False

    @classmethod
    def host(cls) -> "Target":
        return cls(processor(), torch.device("cpu"))

    def lanes(self, dtype: torch.dtype) -> int:
        """In one register."""
        return self.processor.vector_bytes // dtype.itemsize

    @property
    def registers(self) -> int:
        return self.processor.vector_registers

    @property
    def threads(self) -> int:
        return torch.get_num_threads()

    def function(self, name: str) -> Callable[..., Value]:
        return FUNCTIONS[name][0]

    def module(self) -> Module:
        return Module()

    def table(self, code: Function, pointer: Pointer) -> Table:
        return Table(code, pointer)

    def resident(self, tensor: torch.Tensor) -> torch.Tensor:
        """With the same strides, where the code can read it."""
        return tensor

    def require_room(self, scratch: int, work: int) -> None:
        """For so many bytes of working memory, and instructions, of one tile."""
        if scratch > _LARGEST_SCRATCH:
            raise NotCompilable(f"it would need {scratch / 2**30:.1f} GiB of working memory")

    def scratch(self, code: Function, base: Pointer, lanes: int) -> Scratch:
        return Scratch(code, base, lanes)

    def allocate(self, size: int) -> torch.Tensor:
        """Bytes of scratch memory. Huge pages spare a large array most of its faults and misses."""
        if size < _HUGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
            return torch.empty(size + 1, dtype=torch.uint8, device="cpu")
        memory = mmap.mmap(-1, size + _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        whole = torch.frombuffer(memory, dtype=torch.uint8)
        return whole[-whole.data_ptr() % _HUGE_PAGE :]

    def build(self, module: Module) -> MachineCode | Module:
        return MachineCode(module)

    def launch(self, entry: Callable[[int], None], table: int, threads: int, owner: object) -> None:
        run_on_threads(entry, table, threads, owner)

    def yielder(self) -> int:
        """The address of a function by which a waiting thread lets another have its core."""
        return _yielder()


@functools.cache
def _yielder() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0
