"""What differs between devices: float64, the precision of products, copies, and failures."""

import contextlib
import contextvars
import re
from collections.abc import Iterator

import torch

_FAILURE = re.compile(r"CUDA error|CUBLAS_|CUDNN_|cuDNN error|HIP error|NCCL|out of memory")
_products_are_exact = contextvars.ContextVar("products_are_exact", default=False)


def has_float64(device: torch.device) -> bool:
    """Apple's GPUs have none."""
    if device.type in ("cpu", "cuda", "meta"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def summing_dtype(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def where_float64_is(tensor: torch.Tensor) -> torch.Tensor:
    return tensor if has_float64(tensor.device) else tensor.cpu()


def moved_like(tensor: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """In the dtype of `like` and on its device. A copy from the host does not wait for that."""
    return moved_to(tensor.to(like.dtype), like.device)


def moved_to(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    return tensor.to(device, non_blocking=tensor.device.type == "cpu")


def allows_tf32() -> bool:
    try:
        return bool(torch.backends.cuda.matmul.allow_tf32)
    except RuntimeError:  # It was set through the newer `fp32_precision`.
        return True


def exact_operand(x: torch.Tensor) -> torch.Tensor:
    """`x` in a dtype whose matrix products keep all of float32's digits.

    TF32 keeps 10 bits, which loses a preconditioner's narrow directions. The switch is global, and
    is the user's. Only CUDA's can be relied on: oneDNN also reads one from the environment.
    """
    if x.dtype != torch.float32 or _products_are_exact.get():
        return x
    if x.device.type == "cuda" and not allows_tf32():
        return x
    return x.to(summing_dtype(x.device))


def product(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """`a @ b` at full precision, in the narrower dtype of the two."""
    dtype = min(a.dtype, b.dtype, key=lambda each: each.itemsize)
    return (exact_operand(a) @ exact_operand(b)).to(dtype)


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """For code that is recorded for our own compiler, which has no such switch."""
    token = _products_are_exact.set(True)
    try:
        yield
    finally:
        _products_are_exact.reset(token)


def is_device_failure(error: Exception) -> bool:
    """Torch raises these as it does for a function that is not defined at some point."""
    is_accelerators = type(error).__name__ in ("AcceleratorError", "OutOfMemoryError")
    return is_accelerators or bool(_FAILURE.search(str(error)))
