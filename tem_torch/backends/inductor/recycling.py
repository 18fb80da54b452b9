"""Lets a compiled block reuse its buffers, by giving a copy of its code another allocator."""

import itertools
import types
from typing import Any

import torch

from tem_torch._util.buffers import BufferPool
from tem_torch.backends.inductor.blocks import Compiled

_ALLOCATOR = "empty_strided_cpu"


def _private_copy(block: Compiled) -> tuple[Compiled, dict[str, Any]] | None:
    """`block` with global variables of its own; None if the code is not of the expected form."""
    function = getattr(block, "__func__", block)
    if not isinstance(function, types.FunctionType) or _ALLOCATOR not in function.__code__.co_names:
        return None
    namespace = dict(function.__globals__)
    copy: Any = types.FunctionType(function.__code__, namespace, closure=function.__closure__)
    if isinstance(block, types.MethodType):
        copy = types.MethodType(copy, block.__self__)
    return copy, namespace


def with_pooled_buffers(block: Compiled) -> Compiled:
    """For a large state, where page faults would take two thirds of the time."""
    if (private := _private_copy(block)) is None:
        return block
    private[1][_ALLOCATOR] = BufferPool().empty_strided
    return private[0]


def with_recycled_buffers(block: Compiled) -> Compiled | None:
    """For a small state, where allocating is a quarter of the time. Results last for two calls.

    Inductor's code is a straight line, so every call allocates the same buffers in the same order.
    The copy keeps those of its first two calls and then takes turns with them, so that a call
    never writes over its own inputs.
    """
    if (private := _private_copy(block)) is None:
        return None
    copy, namespace = private
    allocate, buffers, calls = namespace[_ALLOCATOR], list[torch.Tensor](), itertools.count(1)

    def record(*layout: Any) -> torch.Tensor:
        buffers.append(allocate(*layout))
        return buffers[-1]

    def call(inputs: list[torch.Tensor]) -> Any:
        if next(calls) == 3:
            turns = itertools.cycle(buffers)
            namespace[_ALLOCATOR] = lambda *_layout: next(turns)
        return copy(inputs)

    namespace[_ALLOCATOR] = record
    return call
