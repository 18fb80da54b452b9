"""A graph as it is being recorded, and which of its operands each tensor is.

Tensors are followed by their storage, so views and writes in place need no special care.
"""

import functools
import math
import os
import sys
import sysconfig
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from tem_torch._util.internals import has_values, is_all_zeros, revived
from tem_torch.compiler.capture.graph import (
    Input,
    Instruction,
    NotCompilable,
    Number,
    Strided,
    Variable,
)
from tem_torch.compiler.capture.operations import FILLS, UNINITIALISED, Traits

aten = torch.ops.aten
_OURS = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
_LIBRARIES = (_OURS, *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), "<f")


@dataclass
class _Storage:
    """`number` is None unless it depends on the arguments.

    It is `writable` if the call made it. `fill` is the value of all its elements, if that is known.
    """

    writable: bool = False
    number: int | None = None
    fill: float | None = None
    views: dict[Strided, Variable | Input] = field(default_factory=dict)


class Tape:
    """Its lists, and `live`, are those of a `Recording`."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.inputs: list[torch.Tensor] = []
        self.numbers: list[float] = []
        self.lines: list[tuple[str, int] | None] = []
        self.live = True
        self._storages = weakref.WeakKeyDictionary[torch.UntypedStorage, _Storage]()
        self._slots = 0
        # The frame that the recorded call was made from.
        self._entry: Any = None

    def note(self, operation: str, args: Any, results: Sequence[torch.Tensor] = ()) -> None:
        """Record a step of our own, which stands for whatever computed the new `results`."""
        self._append(operation, self._encoded(args, False), (), [self._fresh(r) for r in results])

    def varies(self, tensor: torch.Tensor) -> bool:
        return self._storage(tensor).number is not None

    def varying_storages(self) -> set[torch.UntypedStorage]:
        """Those that are still in use."""
        return {revived(key) for key, each in self._storages.items() if each.number is not None}

    def note_export(self, tensor: torch.Tensor) -> None:
        """Python now holds its values, and through NumPy may change them."""
        self.live, self._storage(tensor).fill = False, None

    def _note_if_count(self, index: torch.Tensor) -> None:
        """In `x[arange(len(x)), labels]`, a compiler must see that each chain takes its own row."""
        if index.ndim == 0 or index.numel() != len(index) or self.varies(index):
            return
        counting = torch.arange(len(index), dtype=torch.int64, device=index.device)
        if (
            index.dtype == torch.int64
            and index.device.type == "cpu"
            and index.flatten().equal(counting)
        ):
            variable = self._fresh(torch.empty_like(counting, device="meta"))
            self._append(aten.arange.default, (len(index),), (), [variable])
            view = variable.view._replace(shape=tuple(index.shape), strides=(1,) * index.ndim)
            shaped = self._storage(index).views[Strided.of(index)] = Variable(
                self._slots, variable.storage, view
            )
            self._slots += 1
            self._append(aten.view.default, (variable, view.shape), (), [shaped])

    def _prepare_write(self, tensor: torch.Tensor, varying: bool) -> None:
        storage = self._storage(tensor)
        if storage.number is not None:
            return
        whole = torch.empty(0, dtype=tensor.dtype, device=tensor.device).set_(
            tensor.untyped_storage()
        )
        if storage.views or varying:  # What has been recorded must keep the old values.
            old = whole.clone()
            self._storage(old).fill = storage.fill
            for view, operand in storage.views.items():
                if isinstance(operand, Input):
                    self.inputs[operand.slot] = old.as_strided(*view[:3])
            if varying:
                self._append(aten.clone.default, (self.operand(old),), (), [self._fresh(whole)])
        storage.views, storage.fill = {}, None

    def _note_constant(self, traits: Traits, args: Any, operands: Any, result: Any) -> None:
        if traits.is_view and traits.name != "lift_fresh":
            return
        given = [self._storage(each) for each in operands if traits.name != "lift_fresh"]
        self.live = self.live and all(each.writable for each in given)
        for each in tensors_among([result]):
            storage = self._storage(each) if each.layout == torch.strided else None
            if storage is None or any(storage is other for other in given):
                continue
            # `from_numpy` gives a tensor that shares its memory, which cannot be resized.
            storage.writable = each.untyped_storage().resizable()
            if traits.name in UNINITIALISED:  # Or no two recordings would be the same.
                each.zero_()
            if traits.name in FILLS:
                storage.fill = args[-1] if FILLS[traits.name] is None else FILLS[traits.name]

    def _encoded(self, value: Any, lifted: bool) -> Any:
        if isinstance(value, torch.Tensor):
            return self.operand(value)
        if isinstance(value, list | tuple):
            return tuple([self._encoded(each, lifted) for each in value])
        if isinstance(value, float) and math.isnan(value):
            value = math.nan  # One object, so that equal recordings compare equal.
        if lifted and isinstance(value, float):
            self.numbers.append(value)
            return Number(len(self.numbers) - 1)
        return value

    def operand(self, tensor: torch.Tensor) -> Variable | Input:
        storage, view = self._storage(tensor), Strided.of(tensor)
        if (known := storage.views.get(view)) is not None:
            return known
        if storage.number is not None:  # A view that was taken before the storage was written to.
            variable = self._variable(storage, view)
            base = next(iter(storage.views.values()))
            self._append(aten.as_strided.default, (base, *view[:3]), (), [variable])
            return variable
        if is_all_zeros(tensor):
            storage.fill = 0
        if storage.fill is not None:
            blank = torch.empty(view.shape, dtype=view.dtype, device="meta")
            storage.views[view] = variable = self._fresh(blank)
            options = ("dtype", view.dtype), ("device", tensor.device)
            self._append(
                aten.full.default,
                self._encoded((view.shape, storage.fill), True),
                options,
                [variable],
            )
            return variable
        if tensor.numel() and has_values(tensor) and not tensor.untyped_storage().nbytes():
            raise NotCompilable("uses a tensor whose storage has been freed")
        storage.views[view] = given = Input(len(self.inputs), view._replace(offset=0))
        self.inputs.append(tensor)
        return given

    def _result(self, tensor: torch.Tensor) -> Variable:
        storage = self._storage(tensor)
        if storage.number is None:
            return self._fresh(tensor)
        return self._variable(storage, Strided.of(tensor))

    def _fresh(self, tensor: torch.Tensor, writable: bool = True) -> Variable:
        storage = self._storages[tensor.untyped_storage()] = _Storage(writable, self._slots)
        return self._variable(storage, Strided.of(tensor))

    def _variable(self, storage: _Storage, view: Strided) -> Variable:
        assert storage.number is not None
        storage.views[view] = variable = Variable(self._slots, storage.number, view)
        self._slots += 1
        return variable

    def _storage(self, tensor: torch.Tensor) -> _Storage:
        key = tensor.untyped_storage()
        if (storage := self._storages.get(key)) is None:
            storage = self._storages[key] = _Storage()
        return storage

    def _append(self, operation: Any, args: Any, kwargs: Any, results: Sequence[Any]) -> None:
        self.instructions.append(Instruction(operation, args, kwargs, tuple(results)))
        self.lines.append(self._users_line())

    def _users_line(self) -> tuple[str, int] | None:
        frame: Any = sys._getframe(2)
        while frame and frame is not self._entry:
            if not _is_library(frame.f_code.co_filename):
                return frame.f_code.co_filename, frame.f_lineno
            frame = frame.f_back
        return None


@functools.cache
def _is_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)


def tensors_among(values: Any) -> Iterator[torch.Tensor]:
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_among(value)
