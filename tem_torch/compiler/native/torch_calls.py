"""Has torch run an operation that has no rule, on a tile's chains, between two native stages."""

import ctypes
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch.compiler.capture.graph import (
    Input,
    Instruction,
    NotCompilable,
    Strided,
    Variable,
    map_operands,
    operands_in,
)
from tem_torch.compiler.capture.operations import listed_results, out_of_place, traits_of
from tem_torch.compiler.native.arrays import Array
from tem_torch.compiler.native.complex_arrays import Complex
from tem_torch.compiler.native.nodes import TorchCall
from tem_torch.compiler.native.table import Derived

# With fewer axes, the first one of a matrix or an image may be no axis of a batch.
_LEAST_BATCHED = 3


def call_torch(
    instruction: Instruction, read: Callable[[Any], Any], chains: int, tile: int
) -> list[Array | Complex | None]:
    """`read` gives an operand's present value."""
    results = [each for each in instruction.results if each and math.prod(each.view.shape)]
    batch = results[0].view.shape[:1] if results and chains > 1 else None
    given = [
        each
        for each in dict.fromkeys(operands_in(instruction[1:3]))
        if isinstance(each, Variable) or (isinstance(each, Input) and each.view.shape[:1] == batch)
    ]
    has_values = given and results and all(math.prod(each.view.shape) for each in given)
    if not has_values or (
        chains > 1 and not _keeps_rows_apart(instruction, given, results, chains)
    ):
        raise NotCompilable("has no native form")
    pairs = (each.paired() if isinstance(each, Complex) else each for each in map(read, given))
    operands = [each.reshape((chains, math.prod(each.shape) // chains)).node for each in pairs]
    kinds = tuple(
        ((chains, _size(each.view) // chains), _real(each.view.dtype)) for each in results
    )
    slot = _Operation(instruction, tuple(given), tuple(results), chains, tile)
    items = TorchCall.make((), torch.bool, operands, kinds=kinds, slot=slot).items()
    found: dict[Variable | None, Array | Complex] = {}
    for result, item in zip(results, map(Array, items), strict=True):
        shape, is_complex = result.view.shape, result.view.dtype.is_complex
        found[result] = (
            Complex.of_pairs(item.reshape((*shape, 2))) if is_complex else item.reshape(shape)
        )
    return [found.get(each) for each in instruction.results]


def _real(dtype: torch.dtype) -> torch.dtype:
    return dtype.to_real() if dtype.is_complex else dtype


def _size(view: Strided) -> int:
    return math.prod(view.shape) * (1 + view.dtype.is_complex)


def _keeps_rows_apart(
    instruction: Instruction,
    given: Sequence[Variable | Input],
    results: Sequence[Variable],
    chains: int,
) -> bool:
    """Whether, by its signature, its first axis is that of a batch, which the chains divide."""
    operation, args, kwargs, _ = instruction
    shapes = [each.view.shape for each in (*given, *results)]
    leading = {shape[:1] for shape in shapes}
    if len(leading) > 1 or not shapes[0] or shapes[0][0] % chains:
        return False
    if torch.Tag.pointwise in operation.tags:
        return len(set(map(len, shapes))) == 1
    parameters = operation._schema.arguments
    values = {each.name: each.default_value for each in parameters}
    values |= dict(zip(values, args, strict=False)) | dict(kwargs)
    if "dim" not in values:
        return max(map(len, shapes[: len(given)])) >= _LEAST_BATCHED
    axes = values["dim"] if isinstance(values["dim"], tuple | list) else [values["dim"]]
    return bool(axes) and all(axis is not None and axis % len(shapes[0]) for axis in axes)


@dataclass(frozen=True, eq=False)
class _Operation(Derived):
    """As it was recorded for so many `chains`."""

    instruction: Instruction
    given: tuple[Variable | Input, ...]
    results: tuple[Variable, ...]
    chains: int
    tile: int

    def value(self, values: Mapping[Any, Any]) -> "Callback":
        return Callback(self, values)


class Callback:
    """What the native code calls: `(rows, fault flag, *operands, *results)`."""

    def __init__(self, operation: _Operation, values: Mapping[Any, Any]) -> None:
        self._operation, self._interruption = operation, list[BaseException]()
        fixed = [
            each for each in operands_in(operation.instruction[1:3]) if each not in operation.given
        ]
        self._fixed = {
            e: values["input" if isinstance(e, Input) else "number", e.slot] for e in fixed
        }
        self._tensor = functools.cache(_tensor_at)
        pointers = [ctypes.c_void_p] * (1 + len(operation.given) + len(operation.results))
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_int64, *pointers)(self._run)

    def data_ptr(self) -> int:
        return ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def raise_interruption(self) -> None:
        """Ctrl-C cannot pass through native code, so it waits here."""
        if self._interruption:
            raise self._interruption.pop()

    def _run(self, rows: int, fault: int, *addresses: int) -> None:
        try:
            operation, count = self._operation, len(self._operation.given)
            pairs = zip(addresses, (*operation.given, *operation.results), strict=True)
            tensors = [
                self._tensor(at, e.view, operation.chains, operation.tile) for at, e in pairs
            ]
            with torch.no_grad():
                if not self._fill(tensors[count:], tensors[:count], slice(rows)):
                    # A chain must not fail for the others in its tile.
                    for row in range(rows):
                        if not self._fill(tensors[count:], tensors[:count], slice(row, row + 1)):
                            ctypes.c_int64.from_address(fault).value = 1
                for out in tensors[count:] if rows < operation.tile else ():
                    out[rows:] = out[rows - 1]
        except BaseException as error:
            self._interruption[:] = [error]

    def _fill(
        self, outs: Sequence[torch.Tensor], given: Sequence[torch.Tensor], rows: slice
    ) -> bool:
        """Whether torch took those rows."""
        operation, given = self._operation, [each[rows] for each in given]
        given = [
            torch.view_as_complex(each.contiguous()) if variable.view.dtype.is_complex else each
            for each, variable in zip(given, operation.given, strict=True)
        ]
        try:
            pairs = list(zip(given, (each.view.strides for each in operation.given), strict=True))
            if operation.chains > 1:
                found = self._apply(*(_strided(e.flatten(0, 1), strides) for e, strides in pairs))
            elif len(given[0]) > 1:
                found = torch.vmap(self._apply)(*itertools.starmap(_strided, pairs))
            else:
                found = self._apply(*(_strided(each[0], strides) for each, strides in pairs))
            for out, value in zip(outs, found, strict=True):
                value = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
                out[rows] = value.reshape(out[rows].shape)
        except (RuntimeError, ValueError, IndexError):
            for out in outs:
                out[rows] = math.nan if out.is_floating_point() else 0
            return False
        return True

    def _apply(self, *tensors: torch.Tensor) -> list[torch.Tensor]:
        function, args, kwargs, results = self._operation.instruction
        function = out_of_place(function) if traits_of(function).writes else function
        value_of = (
            self._fixed | dict(zip(self._operation.given, tensors, strict=True))
        ).__getitem__
        found = function(*map_operands(value_of, args), **dict(map_operands(value_of, kwargs)))
        pairs = zip(listed_results(found), results, strict=True)
        return [value for value, result in pairs if result in self._operation.results]


def _strided(tensor: torch.Tensor, strides: tuple[int, ...]) -> torch.Tensor:
    """A copy, laid out as the recorded one was: `det` factorises a matrix or its transpose by that.

    It may have a first axis more.
    """
    if tensor.ndim > len(strides):
        reach = sum((size - 1) * step for size, step in zip(tensor.shape[1:], strides, strict=True))
        strides = reach + 1, *strides
    once = tensor[tuple(slice(None if stride else 1) for stride in strides)]
    return once.new_empty_strided(once.shape, strides).copy_(once).expand(tensor.shape)


def _tensor_at(address: int, view: Strided, chains: int, tile: int) -> torch.Tensor:
    """A buffer of native code, with a row for each chain of the tile."""
    shape = [view.shape[0] // chains, *view.shape[1:]] if chains > 1 else list(view.shape)
    shape, dtype = shape + [2] * view.dtype.is_complex, _real(view.dtype)
    memory = (ctypes.c_char * (math.prod(shape) * tile * dtype.itemsize)).from_address(address)
    return torch.frombuffer(memory, dtype=dtype).view(*shape, tile).movedim(-1, 0)
