"""A stand-in for the CUDA driver, which runs a kernel's own code on the host, thread by thread.

Each call must fit the signature in the documentation of NVIDIA's bindings, and each address must
lie in a living tensor of the device. A tensor's memory and each buffer of local memory are put
against a guard page, at one end and then at the other, so a stray access ends the process.
"""

import contextlib
import ctypes
import functools
import itertools
import mmap
import re
import sys
import threading
import types
import weakref
from unittest import mock

import numpy as np
import pytest
import torch

from tem_torch._util.cache import Cache
from tem_torch.compiler.jit import ptx
from tem_torch.compiler.jit.builder import Module
from tem_torch.compiler.jit.machine import MachineCode
from tem_torch.compiler.native.cuda import driver, grid, target

from pretend_gpu import GpuTensor

PAGE = mmap.PAGESIZE
CARD = {"major": 8, "minor": 0, "multi_processor_count": 108}


def nvidias_bindings():
    return pytest.importorskip("cuda.bindings.driver")


@functools.cache
def documented(name):
    """The types of its parameters, and the number of its results."""
    text = re.sub(r"(?m)^ +", "", getattr(nvidias_bindings(), name).__doc__)
    given, _, returned = text.partition("Returns\n-------")
    kinds = re.findall(r"(?m)^\w+ : (.+)$", given.partition("Parameters\n----------")[2])
    return kinds, len(re.findall(r"(?m)^\w+ : ", returned.partition("See Also")[0]))


def fits(value, kind):
    if classes := re.findall(r"~\.(CU\w+)", kind):
        return type(value).__name__ in classes
    if kind in ("int", "unsigned int"):
        return type(value) is int and -(2**31) * (kind == "int") <= value < 2**31
    return type(value) in {"bytes": [bytes], "any": [bytes, int], "list[any]": [int]}[kind.lower()]


def forbid(address):
    if sys.platform == "win32":
        no_access, before = 1, ctypes.c_uint32()
        protect = ctypes.windll.kernel32.VirtualProtect
        assert protect(ctypes.c_void_p(address), PAGE, no_access, ctypes.byref(before))
    else:
        assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(address), PAGE, 0)


class Guarded:
    """Whole pages, between two that may not be touched."""

    def __init__(self, pages):
        self.size, self.memory = pages * PAGE, mmap.mmap(-1, (pages + 2) * PAGE)
        self.start = ctypes.addressof(ctypes.c_char.from_buffer(self.memory)) + PAGE
        forbid(self.start - PAGE)
        forbid(self.start + self.size)


_guarded = functools.cache(lambda pages, _number: Guarded(pages))


def against_a_guard(size, number, at_the_end):
    """The address of so many bytes, which are NaN as floats."""
    pages = _guarded(1 << (size // PAGE).bit_length(), number)
    address = pages.start + (pages.size - size) * at_the_end
    ctypes.memset(address, 0xFF, size)
    return address


class HostKernel:
    """From the module that `code` was assembled from. Its parameters are those in `code`."""

    def __init__(self, module, code):
        parameters = re.search(rf"\.entry {ptx.ENTRY}\((.*?)\)", code, re.DOTALL)[1].split(",")
        assert all(".param .u64" in each for each in parameters)
        self.are_addresses = [".ptr .global" in each for each in parameters]
        self.buffers, count = [], len(parameters)

        def moved(alloca):
            self.buffers.append(int(alloca[1]))
            return f"load ptr, ptr {self.slot(count + len(self.buffers))}"

        text = str(module).replace("ptx_kernel ", "")
        self.table = np.zeros(1 + count + text.count("alloca"), np.int64)
        kinds = [ptx.GLOBAL_POINTER if each else "i64" for each in self.are_addresses]
        loads = [f"%w{n} = load {kind}, ptr {self.slot(1 + n)}" for n, kind in enumerate(kinds)]
        listed = ", ".join(f"{kind} %w{n}" for n, kind in enumerate(kinds))
        twin, newline = Module(), "\n"
        twin.parts["kernel"] = re.sub(r"alloca i8, i64 (\d+), align \d+", moved, text)
        # The last thread goes first, so that none can rely on what a lower one has done.
        twin.parts["grid"] = f"""
            define i64 @{ptx.THREAD_NUMBER}() {{
              %number = load i64, ptr {self.slot(0)}
              ret i64 %number
            }}
            define void @grid(ptr %unused) {{
              {newline.join(loads)}
              br label %next
            next:
              %left = load i64, ptr {self.slot(0)}
              %thread = sub i64 %left, 1
              store i64 %thread, ptr {self.slot(0)}
              call void @{ptx.ENTRY}({listed})
              %more = icmp sgt i64 %thread, 0
              br i1 %more, label %next, label %done
            done:
              ret void
            }}"""
        self.entry = MachineCode(twin).entry("grid")

    def slot(self, place):
        return f"inttoptr (i64 {self.table.ctypes.data + 8 * place} to ptr)"

    def run(self, threads, words, storages):
        """`storages` has the start and the size of the memory that each address lies in."""
        distinct, outcomes = sorted(set(storages.values())), []
        sizes = [size for _, size in distinct] + self.buffers
        for at_the_end in False, True:
            places = [against_a_guard(size, n, at_the_end) for n, size in enumerate(sizes)]
            moves = dict(zip(distinct, places, strict=False))
            for (start, size), place in moves.items():
                ctypes.memmove(place, start, size)
            given = list(words)
            for number, storage in storages.items():
                given[number] += moves[storage] - storage[0]
            self.table[:] = threads, *given, *places[len(distinct) :]
            self.entry(0)
            outcomes.append([ctypes.string_at(at, size) for (_, size), at in moves.items()])
        assert outcomes[0] == outcomes[1], "the results depend on where the memory lies"
        for (start, size), contents in zip(distinct, outcomes[0], strict=True):
            ctypes.memmove(start, contents, size)


class PretendDriver:
    """`kernels` has the PTX that was loaded, and `grids` the threads of each launch.

    A call that is named in `failures` returns that status.
    """

    def __init__(self, device, gpu):
        self.device, self.gpu, self.real = device, gpu, nvidias_bindings()
        self.CUstream, self.stream = self.real.CUstream, 0
        self.modules, self.kernels, self.grids, self.failures, self.waits = {}, [], [], {}, 0
        self.storages = weakref.WeakSet()
        self._hosted, self._ready, self._threads = [], False, threading.local()

    def __getattr__(self, name):
        (kinds, results), function = documented(name), getattr(type(self), f"_{name}")

        def call(*arguments):
            assert all(itertools.starmap(fits, zip(arguments, kinds, strict=True))), name
            assert self._ready or name == "cuInit"
            if name in self.failures:
                return getattr(self.real.CUresult, self.failures[name]), *[None] * results
            return self.real.CUresult.CUDA_SUCCESS, *[function(self, *arguments)][:results]

        return call

    @property
    def contexts(self):
        return vars(self._threads).setdefault("stack", [])

    def hosted(self, handle):
        return self._hosted[handle - 1]()

    def _cuInit(self, flags):
        assert flags == 0
        self._ready = True

    def _cuDeviceGet(self, ordinal):
        assert ordinal == (self.device.index or 0)
        return self.real.CUdevice(ordinal)

    def _cuDevicePrimaryCtxRetain(self, device):
        return self.real.CUcontext(1 + int(device))

    def _cuCtxPushCurrent(self, context):
        self.contexts.append(context)

    def _cuCtxPopCurrent(self):
        return self.contexts.pop()

    def _cuModuleLoadData(self, image):
        assert self.contexts
        assert image.index(0) == len(image) - 1
        self.kernels.append(code := image[:-1].decode("ascii"))
        self._hosted.append(functools.cache(lambda: HostKernel(self.modules[code], code)))
        return self.real.CUmodule(len(self.kernels))

    def _cuModuleGetFunction(self, module, name):
        assert f".visible .entry {name.decode()}(" in self.kernels[int(module) - 1]
        return self.real.CUfunction(int(module))

    def _cuLaunchKernel(self, function, *arguments):
        blocks, *grid, length, height, depth, shared, stream, parameters, extra = arguments
        assert (*grid, height, depth, shared, extra) == (1, 1, 1, 1, 0, 0)
        assert self.contexts
        assert blocks > 0
        assert 0 < length <= 256, "a block has 65,536 registers, and a thread may take 255"
        assert int(stream) == self.stream, "it is not torch's current stream"
        kernel = self.hosted(int(function))
        assert 8 * len(kernel.are_addresses) <= 4096
        places = (ctypes.c_void_p * len(kernel.are_addresses)).from_address(parameters)
        words = [ctypes.c_int64.from_address(each).value for each in places]
        living = [(each.data_ptr(), each.nbytes()) for each in self.storages]
        storages = {}
        for number in itertools.compress(itertools.count(), kernel.are_addresses):
            if words[number]:  # An empty tensor has no address.
                around = (e for e in living if e[0] <= words[number] < e[0] + e[1])
                storages[number] = max(around, key=lambda each: each[1], default=None)
                assert storages[number], f"parameter {number} is in no living tensor of the device"
        kernel.run(blocks * length, words, storages)
        self.grids.append(blocks * length)
        if self.gpu:
            self.gpu.launches += 1

    def wait(self):
        self.waits += 1
        if self.gpu:
            self.gpu.wait()


@contextlib.contextmanager
def pretend_driver(gpu=None, **card):
    """For the device of a `pretend_gpu`. Without one, tensors on the CPU count as the device's."""
    stand_in = PretendDriver(gpu.device if gpu else torch.device("cpu"), gpu)
    assemble, address_of = ptx.assemble, torch.Tensor.data_ptr

    def assembled(module, **options):
        stand_in.modules[code := assemble(module, **options)] = module
        return code

    def noted(tensor):
        host = getattr(tensor, "host", tensor)
        if tensor.device == stand_in.device:
            stand_in.storages.add(host.untyped_storage())
        return address_of(host)

    def current_stream(device):
        assert device == stand_in.device
        return types.SimpleNamespace(cuda_stream=stand_in.stream, synchronize=stand_in.wait)

    fresh = {name: functools.cache(vars(driver)[name].__wrapped__) for name in ("_context", "load")}
    with (
        mock.patch.multiple(driver, bindings=lambda: stand_in, **fresh),
        mock.patch.object(grid, "_kernels", Cache(64)),
        mock.patch.object(ptx, "assemble", assembled),
        mock.patch.object(target, "DEVICE_TYPE", stand_in.device.type),
        mock.patch.object(GpuTensor if gpu else torch.Tensor, "data_ptr", noted),
        mock.patch.multiple(
            torch.cuda,
            current_stream=current_stream,
            get_device_properties=lambda _device: types.SimpleNamespace(**CARD | card),
        ),
    ):
        yield stand_in
    assert not stand_in.contexts
