"""Keeps a run and its caller apart: autograd modes, autocast, `torch.compile` and forks."""

import contextlib
import functools
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch.overrides import TorchFunctionMode

from tem_torch._util.checks import HALF_DTYPES
from tem_torch._util.forks import has_lost_threads
from tem_torch._util.internals import hidden_from_dynamo
from tem_torch._util.overlap import in_turn
from tem_torch._util.trees import map_only

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def plain_torch(device: torch.device | None = None) -> Iterator[None]:
    """Leave inference mode and autocast, and record no graph unless a potential asks for one."""
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        for kind in autocast_types(device):
            # With the cache on, weights cast here would reach the caller's loss without a graph.
            stack.enter_context(torch.autocast(kind, enabled=False, cache_enabled=False))
        stack.enter_context(torch.no_grad())
        if not torch.compiler.is_compiling() and has_lost_threads():
            stack.enter_context(safe_after_fork())
        yield


def autocast_types(device: torch.device | None = None) -> list[str]:
    """The kinds of device that autocast is on for, among the CPU, CUDA and `device`."""
    kinds = {"cpu", "cuda", device.type if device else "cpu"}
    return [k for k in kinds if torch.amp.is_autocast_available(k) and torch.is_autocast_enabled(k)]


def plain_tensors(values: Any, widened: torch.dtype | None = None) -> Any:
    """`values` with no inference tensor in it, and with half precision cast to `widened`."""

    def plain(tensor: torch.Tensor) -> torch.Tensor:
        if tensor.is_inference():
            tensor = tensor.detach().clone()
        return tensor.to(widened) if widened and tensor.dtype in HALF_DTYPES else tensor

    return map_only(torch.Tensor, plain, values)


def plain_arguments(arguments: tuple[Any, ...], like: torch.Tensor) -> tuple[Any, ...]:
    """Arguments fit for `plain_torch`, though made in inference mode or under autocast."""
    if not arguments:
        return arguments
    widened = like.dtype if autocast_types(like.device) else None
    # Leaving inference mode turns grad on, so a widened argument keeps its graph.
    with torch.inference_mode(False):
        converted: tuple[Any, ...] = plain_tensors(arguments, widened)
    return converted


class PlainOperands(TorchFunctionMode):
    """`plain_arguments` for the tensors that a function holds itself, an operation at a time."""

    def __init__(self, widened: torch.dtype | None) -> None:
        super().__init__()
        self.widened = widened

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = plain_tensors((args, kwargs or {}), self.widened)
        return func(*args, **kwargs)

    def mends(self, error: RuntimeError) -> bool:
        names = ("BFloat16", "Half") if self.widened else ()
        return any(sign in str(error) for sign in ("Inference tensors cannot be saved", *names))


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """Run what `torch.compile` has wrapped as plain Python, which alone has second derivatives."""
    if torch.compiler.is_compiling() or "torch._dynamo" not in sys.modules:
        return contextlib.nullcontext()
    return in_turn(torch.compiler, lambda: torch.compiler.set_stance("force_eager"))


def without_reentrant_checkpoints() -> contextlib.AbstractContextManager[Any]:
    """They give gradients only to `backward()`, which would also add to the weights' `.grad`."""
    from unittest import mock

    from torch.utils import checkpoint

    def apply(function: Callable[..., Any], preserve_rng_state: bool, *args: Any) -> Any:
        options: Any = {"use_reentrant": False, "preserve_rng_state": preserve_rng_state}
        return checkpoint.checkpoint(function, *args, **options)

    patch = mock.patch.object(checkpoint, "CheckpointFunction", types.SimpleNamespace(apply=apply))
    return in_turn(checkpoint, lambda: patch)


def untraced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep `torch.compile` out of `function`, when it compiles a training step that calls it."""
    hidden: Callable[Arguments, Result] = hidden_from_dynamo(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (hidden if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call


@contextlib.contextmanager
def safe_after_fork() -> Iterator[None]:
    """Torch's threads do not survive a fork, so a child that waited for them would hang."""
    if not has_lost_threads() or torch.get_num_threads() == 1:
        yield
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
