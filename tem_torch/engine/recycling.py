"""Lets a small compiled block reuse its buffers: allocating them is a quarter of its time."""

import itertools
import types
from typing import Any

import torch

from tem_torch.engine.blocks import Compiled

_ALLOCATOR = "empty_strided_cpu"


def with_recycled_buffers(block: Compiled) -> Compiled | None:
    """A private copy of `block` whose results last until its next call but one.

    Inductor's code is a straight line, so every call allocates the same buffers in the same order.
    The copy keeps those of its first two calls and then takes turns with them, so that a call
    never writes over its own inputs. None if the code is not of the expected form.
    """
    function = getattr(block, "__func__", block)
    if not isinstance(function, types.FunctionType) or _ALLOCATOR not in function.__code__.co_names:
        return None
    namespace = dict(function.__globals__)
    allocate, buffers, calls = namespace[_ALLOCATOR], list[torch.Tensor](), itertools.count(1)

    def record(*layout: Any) -> torch.Tensor:
        buffers.append(allocate(*layout))
        return buffers[-1]

    namespace[_ALLOCATOR] = record
    copy: Any = types.FunctionType(function.__code__, namespace, closure=function.__closure__)
    if isinstance(block, types.MethodType):
        copy = types.MethodType(copy, block.__self__)

    def call(inputs: list[torch.Tensor]) -> Any:
        if next(calls) == 3:
            turns = itertools.cycle(buffers)
            namespace[_ALLOCATOR] = lambda *_layout: next(turns)
        return copy(inputs)

    return call
