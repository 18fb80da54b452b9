"""The private names of torch that `import tem_torch` needs, each with a way to do without it.

Inductor's are imported with that backend, and a failure there means eager steps.
"""

import contextlib
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import torch


def _found(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


_run_backward = _found("torch.autograd.graph", "_engine_run_backward")
_disable_dynamo = _found("torch._compile", "_disable_dynamo")
_FakeTensor = _found("torch._subclasses", "FakeTensor")
_foreach_copy = _found("torch", "_foreach_copy_")
_push_mode = _found("torch.utils._python_dispatch", "_push_mode")
_pop_mode = _found("torch.utils._python_dispatch", "_pop_mode")
_use_count = _found("torch._C", "_storage_Use_Count")


class _NoDispatchMode:
    def __enter__(self) -> None:
        raise RuntimeError("this release of torch has no TorchDispatchMode to record with")

    def __exit__(self, *_error: Any) -> None:
        pass


if TYPE_CHECKING:
    from torch.utils._python_dispatch import TorchDispatchMode as _TorchsMode
else:
    _TorchsMode = _found("torch.utils._python_dispatch", "TorchDispatchMode") or _NoDispatchMode


class DispatchMode(_TorchsMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or torch would import its compiler, which takes seconds.


@contextlib.contextmanager
def on_this_thread(mode: DispatchMode) -> Iterator[None]:
    """Entering a mode also sets global flags, which two threads would leave set."""
    if isinstance(mode, _NoDispatchMode) or None in (_push_mode, _pop_mode):
        with mode:
            yield
        return
    _push_mode(mode)
    try:
        yield
    finally:
        _pop_mode()


def is_all_zeros(tensor: torch.Tensor) -> bool:
    """Whether it is one of autograd's zeros, which have no memory behind them."""
    return hasattr(tensor, "_is_zerotensor") and tensor._is_zerotensor()


def unchecked_grad(output: torch.Tensor, x: torch.Tensor, weights: torch.Tensor) -> Any:
    """`torch.autograd.grad` without its checks, which a small network would notice."""
    if _run_backward is None:
        return torch.autograd.grad(output, x, weights, allow_unused=True)[0]
    return _run_backward((output,), (weights,), False, False, (x,), True, accumulate_grad=False)[0]


def hidden_from_dynamo(function: Callable[..., Any]) -> Any:
    """Unlike `torch.compiler.disable`, this imports the compiler only when it is called."""
    if _disable_dynamo is None:
        return lambda *args, **kwargs: torch.compiler.disable(function)(*args, **kwargs)
    return _disable_dynamo(function)


def is_fake(tensor: torch.Tensor) -> bool:
    return _FakeTensor is not None and isinstance(tensor, _FakeTensor)


def has_values(tensor: torch.Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and nothing to check."""
    return not (tensor.is_meta or is_fake(tensor))


def copy_all(targets: Sequence[torch.Tensor], sources: Sequence[torch.Tensor]) -> None:
    """In one launch."""
    if _foreach_copy is not None:
        _foreach_copy(targets, sources)
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def is_unused(storage: torch.UntypedStorage) -> bool:
    """Whether it is known that no tensor refers to it."""
    return _use_count is not None and _use_count(storage._cdata) == 1


def revived(storage: torch.UntypedStorage) -> torch.UntypedStorage:
    """One from a weak reference. Torch 2.6 must be told that Python holds it again."""
    getattr(storage, "_fix_weakref", lambda: None)()
    return storage
