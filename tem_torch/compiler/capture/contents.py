"""Reads what an object holds, without running any of the user's code."""

import collections
import contextlib
import functools
import operator
import random
import sys
import types
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from tem_torch._util.internals import has_values

Reader = Callable[[Any], list[Any]]
ABSENT = object()
PLAIN = {
    *(types.NoneType, bool, int, float, complex, str, bytes, range, object, types.EllipsisType),
    *(torch.dtype, torch.device, torch.Size, torch.layout, torch.memory_format, types.CodeType),
}
_CONTAINERS = (list, tuple, set, frozenset, collections.deque)
_COMPILED_METHODS = (types.MethodDescriptorType, types.WrapperDescriptorType)


def entries(keys: Sequence[str]) -> Reader:
    blanks = [ABSENT] * len(keys)
    return lambda mapping: [*map(mapping.get, keys, blanks)]


def attributes(keys: Sequence[str]) -> Reader:
    """Their number comes last, since a new one may hide one of a class."""
    blanks = [ABSENT] * len(keys)
    return lambda owner: [*map((scope := vars(owner)).get, keys, blanks), len(scope)]


def members(descriptors: Sequence[Any]) -> Reader:
    def read(owner: Any) -> list[Any]:
        found = [ABSENT] * len(descriptors)
        for place, each in enumerate(descriptors):
            with contextlib.suppress(AttributeError):
                found[place] = each.__get__(owner)
        return found

    return read


def items_of(mapping: dict[Any, Any]) -> list[Any]:
    base: Any = collections.OrderedDict if isinstance(mapping, collections.OrderedDict) else dict
    return [*base.keys(mapping), *base.values(mapping)]


def elements_of(kind: type) -> Reader | None:
    """For Python's containers and NumPy's arrays, and their subclasses."""
    if issubclass(kind, dict):
        return items_of
    if issubclass(kind, np.ndarray | bytearray | memoryview):
        return array_contents
    base: Any = next((each for each in _CONTAINERS if issubclass(kind, each)), None)
    return None if base is None else lambda container: [*base.__iter__(container)]


def is_compiled(kind: type) -> bool:
    """Whether C code defines it. Its objects may then hold anything, out of sight."""
    return kind is not object and any(
        isinstance(each, _COMPILED_METHODS) and each.__objclass__ is kind
        for each in vars(kind).values()
    )


class Form(NamedTuple):
    """Where the objects of a class keep what they hold.

    Those that are `compiled` have a part in C, of which only the garbage collector can tell.
    """

    elements: Reader | None
    slots: dict[str, Any]
    has_attributes: bool
    compiled: bool


@functools.lru_cache(maxsize=1024)
def form_of(kind: type) -> Form:
    elements = elements_of(kind)
    slots = {
        key: each
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for key, each in vars(base).items()
        if isinstance(each, types.MemberDescriptorType)
    }
    is_known = elements or issubclass(kind, torch.Tensor | types.SimpleNamespace)
    compiled = not is_known and any(map(is_compiled, kind.__mro__))
    return Form(elements, slots, kind.__dictoffset__ != 0, compiled)


def array_contents(array: Any) -> list[Any]:
    array = np.asarray(array)
    if array.dtype.hasobject:
        return [*array.shape, *array.flat]
    return [*array.shape, array.dtype.str, zlib.crc32(array.ravel().view(np.uint8).data)]


def tensor_place(tensor: torch.Tensor) -> list[Any]:
    """Where its values are, which an assignment to `.data` changes."""
    try:
        return [hash((tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype))]
    except RuntimeError:  # It is sparse, or wraps another.
        return []


def tensor_writes(tensor: torch.Tensor) -> list[Any]:
    """What a write changes. NumPy's go uncounted, and its memory cannot be resized."""
    count = 0 if tensor.is_inference() else tensor._version
    with contextlib.suppress(RuntimeError, TypeError):
        if tensor.is_cpu and has_values(tensor) and not tensor.untyped_storage().resizable():
            return [count, *array_contents(tensor.detach().numpy())]
    return [count]


def is_generator(kind: type) -> bool:
    """Of random numbers, with a state that can be read."""
    numpys = sys.modules.get("numpy.random")
    kinds = (numpys.Generator, numpys.RandomState, numpys.BitGenerator) if numpys else ()
    return kind in (random.Random, torch.Generator) or issubclass(kind, kinds)


def generator_state(generator: Any) -> list[Any]:
    if isinstance(generator, random.Random):
        return [hash(generator.getstate())]
    if isinstance(generator, torch.Generator):
        return array_contents(generator.get_state())
    if isinstance(generator, np.random.RandomState):
        return _flattened(generator.get_state(legacy=False))
    return _flattened(getattr(generator, "bit_generator", generator).state)


def _flattened(state: Any) -> list[Any]:
    if isinstance(state, dict):
        return [part for each in state.values() for part in _flattened(each)]
    return [state.tobytes() if isinstance(state, np.ndarray) else state]


def global_generators() -> list[Any]:
    """Python's and NumPy's, which any library may draw from."""
    numpys: Any = sys.modules.get("numpy.random")
    methods = [random.random, *([numpys.get_state] if numpys else [])]
    return [each.__self__ for each in methods if hasattr(each, "__self__")]


def are_same(now: list[Any], was: list[Any]) -> bool:
    return len(now) == len(was) and (
        all(map(operator.is_, now, was)) or all(map(is_same, now, was))
    )


def is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    return (type(a) in PLAIN or isinstance(a, np.generic)) and bool(a == b)
