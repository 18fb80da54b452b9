"""What a GPU's thread has in place of a CPU's vectors, scratch memory and tables."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar

import torch

from tem_torch._util.devices import moved_to
from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.jit import ptx
from tem_torch.compiler.jit.builder import Function, Module, Pointer
from tem_torch.compiler.jit.values import Value
from tem_torch.compiler.native.interleaving import as_stored
from tem_torch.compiler.native.storage import Buffer, Scratch, Storage
from tem_torch.compiler.native.table import Table
from tem_torch.compiler.native.target import Target

DEVICE_TYPE = "cuda"
# The driver reserves this much for every thread that the card could run: 14 GB on an A100.
_LARGEST_LOCAL_MEMORY = 2**16
# A thread takes about this many nanoseconds for an instruction. That is a typical figure, and has
# not been measured with this library.
INSTRUCTION = 5
# In a thread's instructions. A launch is meant to take a tenth of a second or less, and one that
# cannot be cut must stay well below the two seconds that a display's watchdog allows.
WORK_PER_LAUNCH, _MOST_WORK = 2**24, 2**27
# A multiprocessor runs so many threads at that pace. Consumer cards have few units for float64.
_THREADS_AT_FULL_PACE = {torch.float32: 512, torch.float64: 16}
_USE_INDUCTOR = 'Large networks, states and data are for compile="inductor"'


@dataclass(frozen=True)
class Gpu(Target):
    multiprocessors: int
    is_gpu: ClassVar[bool] = True

    @classmethod
    def of(cls, device: torch.device) -> "Gpu":
        if device.type != DEVICE_TYPE or torch.version.hip:
            raise NotCompilable("native code runs only on the CPU and on NVIDIA's GPUs")
        card = torch.cuda.get_device_properties(device)
        if 10 * card.major + card.minor < ptx.OLDEST_CARD:
            raise NotCompilable(
                f"CUDA kernels need compute capability {ptx.OLDEST_CARD / 10}, and this card has "
                f"{card.major}.{card.minor}"
            )
        return cls(ptx.PROCESSOR, device, card.multi_processor_count)

    def lanes(self, dtype: torch.dtype) -> int:
        return 1

    @property
    def registers(self) -> int:
        """For one sum. The rest of a thread's 255 hold the step's own values."""
        return 16

    def wave(self, dtype: torch.dtype) -> int:
        """How many chains take no longer than one does."""
        return self.multiprocessors * _THREADS_AT_FULL_PACE[dtype]

    def module(self) -> Module:
        return Module(alignment=8)

    def table(self, code: Function, pointer: Pointer) -> Table:
        return _KernelTable(code, pointer)

    def resident(self, tensor: torch.Tensor) -> torch.Tensor:
        """Torch lets a number or an index that lies on the host meet a tensor on the device."""
        if tensor.device == self.device:
            return tensor
        pairs = zip(tensor.shape, tensor.stride(), strict=True)
        reach = 1 + sum((size - 1) * stride for size, stride in pairs) if tensor.numel() else 0
        memory = moved_to(as_stored(tensor.detach().as_strided([reach], [1])), self.device)
        return memory.as_strided(tensor.shape, tensor.stride(), 0)

    def require_room(self, scratch: int, work: int) -> None:
        if scratch > _LARGEST_LOCAL_MEMORY:
            raise NotCompilable(
                f"a CUDA kernel would need {scratch / 2**10:.0f} KiB of local memory for each "
                f"chain, and may have {_LARGEST_LOCAL_MEMORY // 2**10}. {_USE_INDUCTOR}"
            )
        if work > _MOST_WORK:
            raise NotCompilable(
                f"one step would take a GPU's thread about {work:.1e} instructions, which is too "
                f"long for a launch. {_USE_INDUCTOR}"
            )

    def scratch(self, code: Function, base: Pointer, lanes: int) -> Scratch:
        return _LocalMemory(code, base, lanes)

    def build(self, module: Module) -> Module:
        """It stays text until the program that calls it is known."""
        return module


class _KernelTable(Table):
    def _pointer_to(self, word: Value) -> Pointer:
        """Saying that it is global memory spares each access the test of where it lies."""
        compute, kind = self.code.compute, ptx.GLOBAL_POINTER
        far = compute(f"inttoptr {word} to {kind}", torch.int64, 0, word)
        generic = compute(f"addrspacecast {kind} {far.name} to ptr", torch.int64, 0, far)
        return Pointer(generic.name, generic.depth)

    def caller(
        self, slot: Hashable, first: Value, scratch: Pointer, team: Pointer | None
    ) -> Callable[..., None]:
        """By name, so that it is inlined. The kernel defines that name."""
        return functools.partial(self.code.call, f"@{slot}", first, self.pointer)


class _LocalMemory(Scratch):
    """Each buffer is an object of its own, so that one with constant indices becomes registers.

    The hardware interleaves the threads' local memory, so its accesses coalesce.
    """

    def __init__(self, code: Function, base: Pointer, lanes: int) -> None:
        super().__init__(code, base, lanes)
        self._spare: dict[tuple[int, torch.dtype], list[Pointer]] = {}

    def buffer(self, elements: int, dtype: torch.dtype, lanes: int | None = None) -> Buffer:
        length = elements * dtype.itemsize
        if spare := self._spare.get((length, dtype)):
            base = spare.pop()
        else:
            base, self.size = self.code.local(length, 0), self.size + length
        return Buffer(self.code, base, dtype, self.lanes, 0, length)

    def free(self, storage: Storage) -> None:
        if isinstance(storage, Buffer) and storage.length:
            self._spare.setdefault((storage.length, storage.dtype), []).append(storage.base)
