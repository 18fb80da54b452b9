"""A device that computes on the CPU but keeps CUDA's rules, and counts launches and waits.

Registering it changes the whole process, so its tests have the marker `pretend_gpu` and run apart.
A launch is an operation that is neither a view nor an allocation, which is a lower bound.
"""

import collections
import contextlib
import functools
import traceback
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from tem_torch.compiler.capture import libraries, record

CPU = torch.device("cpu")
NAME = "pretend"
ALLOCATIONS = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "_local_scalar_dense")
COPIES = ("_to_copy", "copy_")
INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
PRODUCTS = ("mm", "bmm", "addmm", "addmm_", "baddbmm")


@dataclass
class Gpu:
    """`waits` are counted by the library's line. `tf32` rounds the operands of products."""

    device: torch.device
    has_float64: bool
    tf32: bool
    launches: int = 0
    waits: collections.Counter = field(default_factory=collections.Counter)

    def reset(self):
        self.launches, self.waits = 0, collections.Counter()

    def wait(self):
        frames = (pair for pair in traceback.walk_stack(None) if _is_ours(pair[0]))
        frame, line = next(frames, (None, 0))
        self.waits[f"{frame.f_globals['__name__']}:{line}" if frame else "the caller"] += 1


def _is_ours(frame):
    return frame.f_globals.get("__name__", "").startswith("tem_torch")


_open = []


class GpuTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        device = _open[-1].device
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=device
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {})

    def untyped_storage(self):
        return self.host.untyped_storage()

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on a GPU is no NumPy array. Call .cpu() first.")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"GpuTensor({self.host})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __deepcopy__(self, memo):
        copied = self.detach().clone()
        is_weight = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copied, self.requires_grad) if is_weight else copied


class _Traits(NamedTuple):
    name: str
    launches: bool
    waits: bool
    takes_numbers: bool
    writes_first: bool
    changes_shape: bool


@functools.cache
def _traits_of(operation):
    name, tags = operation.overloadpacket.__name__, set(operation.tags)
    first = next(iter(operation._schema.arguments), None)
    return _Traits(
        name,
        launches=not (operation.is_view or name.startswith(ALLOCATIONS)),
        waits=bool(READS_VALUES & tags) or name == "_linalg_check_errors",
        takes_numbers=torch.Tag.pointwise in tags or name in ("fill_", "masked_fill"),
        writes_first=bool(first and first.alias_info and first.alias_info.is_write),
        changes_shape=torch.Tag.inplace_view in tags,
    )


def _on_gpu(value):
    return isinstance(value, GpuTensor)


def _unwrapped(value, on_gpu, on_host):
    """`value` on the CPU. Its tensors are added to one list or the other."""
    if isinstance(value, torch.Tensor):
        (on_gpu if _on_gpu(value) else on_host).append(value)
        return getattr(value, "host", value)
    if isinstance(value, list | tuple):
        return [_unwrapped(each, on_gpu, on_host) for each in value]
    return value


def _wrapped(value):
    if isinstance(value, list | tuple):
        return type(value)(map(_wrapped, value))
    if not isinstance(value, torch.Tensor):
        return value
    if value.dtype == torch.float64 and not _open[-1].has_float64:
        raise TypeError("This GPU has no float64.")
    return GpuTensor(value)


def _check_and_count(gpu, traits, args, kwargs, on_host, result_on_gpu):
    if traits.name in COPIES:
        source = args[1] if traits.name == "copy_" else args[0]
        hurried = kwargs.get("non_blocking") or args[2:] == (True,)
        assert result_on_gpu or not hurried, "a copy to the host would be read before it is done"
        mixed, waits = False, _on_gpu(source) != result_on_gpu and not hurried
    elif traits.name in INDEXING:
        mixed = not all(map(_on_gpu, [args[0], *(each for each in args[2:3] if each.ndim)]))
        indices = [each for each in args[1] if each is not None]
        waits = any(each.dtype == torch.bool or not _on_gpu(each) for each in indices)
    else:
        # Only an elementwise operation takes a number from the host, and never to write to it.
        written = args[0] if traits.writes_first else None
        mixed = "device" not in kwargs and any(
            each.ndim or not traits.takes_numbers or each is written for each in on_host
        )
        waits = traits.waits
    if mixed or kwargs.get("generator") is not None:
        raise RuntimeError(f"{traits.name} expected all tensors to be on the same device")
    if waits:
        gpu.wait()
    gpu.launches += traits.launches


def _ten_bits(x):
    if x.dtype != torch.float32:
        return x
    fraction, exponent = x.frexp()
    return torch.ldexp((fraction * 2**11).round() / 2**11, exponent)


def _execute(operation, args, kwargs):
    on_gpu, on_host, traits = [], [], _traits_of(operation)
    plain = _unwrapped(args, on_gpu, on_host)
    options = {name: _unwrapped(each, on_gpu, on_host) for name, each in kwargs.items()}
    result_on_gpu = kwargs["device"].type == NAME if kwargs.get("device") else bool(on_gpu)
    if not (on_gpu or result_on_gpu):
        return operation(*args, **kwargs)
    gpu, result_on_gpu = _open[-1], _on_gpu(args[0]) if traits.name == "copy_" else result_on_gpu
    _check_and_count(gpu, traits, args, kwargs, on_host, result_on_gpu)
    if "device" in options:
        options["device"] = CPU
    if gpu.tf32 and traits.name in PRODUCTS:
        plain[-2:] = map(_ten_bits, plain[-2:])
    result = operation(*plain, **options)
    if traits.changes_shape:
        return return_and_correct_aliasing(operation, args, kwargs, _wrapped(result))
    if traits.writes_first:
        return None if result is None else args[0]
    return _wrapped(result) if result_on_gpu else result


class _Factories(TorchDispatchMode):
    """A new tensor has no operand that could bring its operation to `GpuTensor`."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Or each operation would pass through the compiler's guard.

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {})


@functools.cache
def _register():
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16]
    # The compiler must take this module for a part of torch, as a real device is.
    record._PLAIN_TYPES.add(GpuTensor)
    libraries._NUMERICAL.update([__name__, "pretend_driver"])
    torch._C._set_only_lift_cpu_tensors(True)
    # Autograd would start a thread for the device.
    torch.autograd.set_multithreading_enabled(False)


@contextlib.contextmanager
def pretend_gpu(has_float64=True, tf32=False):
    _register()
    _open.append(Gpu(torch.device(NAME, 0), has_float64, tf32))
    try:
        with _Factories():
            yield _open[-1]
    finally:
        _open.pop()
