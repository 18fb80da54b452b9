"""Compiles a module for this processor."""

import ctypes
import functools
import mmap
import os
import threading
from collections.abc import Callable
from typing import NamedTuple

from tem_torch.compiler.jit.builder import Module

# LLVM's global context serves one thread at a time.
compiling = threading.Lock()
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Processor(NamedTuple):
    """As LLVM names it."""

    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16

    @property
    def vector_registers(self) -> int:
        return 32 if {"+avx512f", "+neon"} & set(self.features.split(",")) else 16


def processor() -> Processor:
    """The one that code is written for."""
    return _without_scalable_vectors(_host())


@functools.cache
def _without_scalable_vectors(host: Processor) -> Processor:
    """No code here uses ARM's. A virtual machine may list SVE2, and yet trap its instructions."""
    features = host.features.split(",")
    if "+neon" not in features:
        return host
    others = [each for each in features if not each[1:].startswith(("sve", "sme"))]
    return host._replace(features=",".join([*others, "-sve", "-sme"]))


@functools.cache
def _host() -> Processor:
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell, and then the name implies them.
        features = ""
    if not features and binding.get_process_triple().startswith(("aarch64", "arm64")):
        features = "+neon"
    return Processor(binding.get_host_cpu_name(), features)


def _is_execution_allowed() -> bool:
    """LLVM does not notice a refusal, and the process would end at its code's first instruction."""
    if os.name != "posix":
        return True
    protect = ctypes.CDLL(None).mprotect
    protect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    with mmap.mmap(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE) as page:
        address = ctypes.addressof(ctypes.c_char.from_buffer(page))
        return not protect(address, mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_EXEC)


@functools.cache
def runs_machine_code() -> bool:
    """Whether this process may make memory executable, as far as is known."""
    return _is_execution_allowed()


class ExecutionDenied(RuntimeError):
    pass


class MachineCode:
    """A compiled module. Its addresses are valid for as long as this object lives."""

    def __init__(self, module: Module) -> None:
        from llvmlite import binding

        if not _is_execution_allowed():
            runs_machine_code.cache_clear()
            raise ExecutionDenied("this process may not make memory executable")
        target = processor()
        bits = 8 * target.vector_bytes
        attributes = f'nounwind "prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}"'
        with compiling:
            binding.initialize_native_target()
            binding.initialize_native_asmprinter()
            machine = binding.Target.from_triple(
                binding.get_process_triple()
            ).create_target_machine(cpu=target.name, features=target.features, opt=1, jit=True)
            parsed = binding.parse_assembly(f"{module}\nattributes #0 = {{ {attributes} }}")
            parsed.verify()  # Malformed code would end the process, where this raises.
            self._engine = binding.create_mcjit_compiler(parsed, machine)
            self._engine.finalize_object()
        self._addresses: dict[str, int] = {}

    def address(self, name: str) -> int:
        if name not in self._addresses:
            self._addresses[name] = int(self._engine.get_function_address(name))
        return self._addresses[name]

    def entry(self, name: str) -> Callable[[int], None]:
        """A function of one pointer. Python's other threads run while it does."""
        function = _Entry(self.address(name))
        function.owner = self  # type: ignore[attr-defined]
        return function


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=compiling.acquire,
        after_in_parent=compiling.release,
        after_in_child=compiling.release,
    )
