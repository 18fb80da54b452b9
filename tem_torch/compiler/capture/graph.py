"""A record of torch operations that holds no values, so that it cannot go stale."""

import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch


class NotCompilable(Exception):
    """The function has to run eagerly, for the reason given."""


class Strided(NamedTuple):
    """Where a tensor's elements lie in its storage, and whether it shows them changed."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype
    conjugated: bool = False
    negated: bool = False

    @classmethod
    def of(cls, tensor: torch.Tensor) -> "Strided":
        place = tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())
        return cls(*place, tensor.dtype, tensor.is_conj(), tensor.is_neg())


@dataclass(frozen=True, slots=True)
class Variable:
    """A tensor that depends on the arguments. Views of one another have the same `storage`."""

    slot: int
    storage: int
    view: Strided


@dataclass(frozen=True, slots=True)
class Input:
    """A tensor that does not, such as a weight, data, or anything computed from those."""

    slot: int
    view: Strided


@dataclass(frozen=True, slots=True)
class Number:
    """A Python float."""

    slot: int


class Instruction(NamedTuple):
    """`results` has a `Variable` or None for each tensor that the operation returns."""

    operation: Any
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[Variable | None, ...]


@dataclass(frozen=True)
class Graph:
    """Equal graphs compute the same function of their arguments, inputs and numbers."""

    arguments: tuple[Variable, ...]
    instructions: tuple[Instruction, ...]
    outputs: tuple[Variable | Input, ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.arguments, self.instructions, self.outputs))


class Recording(NamedTuple):
    """A graph, the present values of its inputs and numbers, and the results of the recorded call.

    `lines` has the user's line behind each instruction, or None in a backward pass. It is
    `live` if its inputs are views of tensors that outlive the call, and nothing was computed from
    those, so that it follows changes to their values.
    """

    graph: Graph
    inputs: list[torch.Tensor]
    numbers: list[float]
    results: list[torch.Tensor]
    lines: list[tuple[str, int] | None]
    live: bool

    def describe(self, index: int) -> str:
        return describe(self.graph.instructions[index].operation, self.lines[index])


def describe(operation: Any, line: tuple[str, int] | None) -> str:
    return name_of(operation) + (f" at {line[0]}:{line[1]}" if line else " in the gradient")


def name_of(operation: Hashable) -> str:
    return str(getattr(operation, "overloadpacket", operation)).removeprefix("aten.")


def map_operands(function: Callable[[Any], Any], value: Any) -> Any:
    """`value`, with `function` applied to each variable, input and number in it."""
    if isinstance(value, tuple):
        return tuple([map_operands(function, each) for each in value])
    return function(value) if isinstance(value, Variable | Input | Number) else value


def operands_in(value: Any) -> Iterator[Variable | Input | Number]:
    if isinstance(value, tuple):
        for each in value:
            yield from operands_in(each)
    elif isinstance(value, Variable | Input | Number):
        yield value
