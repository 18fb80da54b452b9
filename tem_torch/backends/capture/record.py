"""Records the torch operations of one real call, its backward pass included.

Only what depends on the arguments is recorded. All else is computed by that call, and becomes an
input. Tensors are followed by their storage, so views and writes in place need no special care.
"""

import contextlib
import functools
import os
import sys
import sysconfig
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tem_torch._util.isolation import borrowed_generators, uncompiled
from tem_torch.backends.capture.graph import (
    Graph,
    Input,
    Instruction,
    NotCompilable,
    Number,
    Recording,
    Strided,
    Variable,
    describe,
)
from tem_torch.backends.capture.operations import (
    FILLS,
    Traits,
    is_simple_power,
    out_of_place,
    traits_of,
)

aten = torch.ops.aten
_EXPORTS = {
    getattr(torch.Tensor, name)
    for name in ("tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "__repr__", "__format__")
}
_DISTRIBUTIONS = ("torch.distributions.", "pyro.distributions.")
_INDEXING = {"index", "index_put", "_index_put_impl"}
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


class Recorder(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or torch would import its compiler, which takes seconds.

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.instructions: list[Instruction] = []
        self.inputs: list[torch.Tensor] = []
        self.numbers: list[float] = []
        self.lines: list[tuple[str, int] | None] = []
        self.live = True
        self.refusal: NotCompilable | None = None
        self._storages = weakref.WeakKeyDictionary[torch.UntypedStorage, _Storage]()
        self._slots, self._cleanup = 0, contextlib.ExitStack()
        self._validations: set[Variable | None] = set()
        self._entry: Any = None

    def record(
        self, function: Callable[..., Sequence[torch.Tensor]], arguments: Sequence[torch.Tensor]
    ) -> Recording:
        """Each of `arguments` must be all of its storage. Torch's generators are left as found."""
        variables = tuple(self._fresh(each, writable=False) for each in arguments)
        self._entry = sys._getframe()
        try:
            with self._cleanup, uncompiled(), _KeepValuesInTorch(self), self:
                results = list(function(*arguments))
        finally:
            self._entry = None
            if self.refusal:  # Whatever the function made of it.
                raise self.refusal from None
        outputs = tuple(map(self.operand, results))
        graph = Graph(variables, tuple(self.instructions), outputs)
        return Recording(graph, self.inputs, self.numbers, results, self.lines, self.live)

    def note(self, operation: str, args: Any, results: Sequence[torch.Tensor] = ()) -> None:
        """Record a step of our own, which stands for whatever computed the new `results`."""
        self._append(operation, self._encoded(args, False), (), [self._fresh(r) for r in results])

    def varies(self, tensor: torch.Tensor) -> bool:
        return self._storage(tensor).number is not None

    def note_export(self, tensor: torch.Tensor) -> None:
        """Python now holds its values, and through NumPy may change them."""
        self.live, self._storage(tensor).fill = False, None

    def refuse(self, operation: Any, reason: str) -> NotCompilable:
        error = NotCompilable(f"{describe(operation, self._users_line())} {reason}")
        self.refusal = self.refusal or error
        return error

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunction():  # Or each look at a tensor would pass through it.
            return self._dispatch(operation, types, args, kwargs or {})

    def _dispatch(self, operation: Any, types: Any, args: Any, kwargs: Any) -> Any:
        traits = traits_of(operation)
        tensors = list(_tensors_in([*args, *kwargs.values()]))
        if set(types) - {torch.Tensor, torch.nn.Parameter} or any(
            each.layout != torch.strided for each in tensors
        ):
            raise self.refuse(operation, "takes a sparse tensor, or a subclass of Tensor")
        varying = traits.is_random or any(map(self.varies, tensors))
        if traits.is_random:
            if kwargs.get("generator") is not None:
                raise self.refuse(operation, "draws from a generator of its own")
            self._cleanup.enter_context(borrowed_generators())
        for position, name in traits.writes:
            for each in _tensors_in([args[position] if position < len(args) else kwargs.get(name)]):
                self._prepare_write(operation, each, varying)
        if not varying:
            result = operation(*args, **kwargs)
            self._note_constant(traits, args, tensors, result)
            return result
        if traits.reads_values and self._is_validation(operation, traits, args):
            return operation(*args, **kwargs)
        if traits.name in _INDEXING:
            self.live = False  # Masks and counts are told by their values.
            args = (args[0], self._without_masks(args[1]), *args[2:])
            for index in _tensors_in(args[1]):
                self._note_if_count(index)
        lifted = traits.takes_numbers and not (
            traits.name == "pow" and isinstance(args[1], float) and is_simple_power(args[1])
        )
        operands = self._encoded(args, lifted)
        options = tuple([(name, self._encoded(value, lifted)) for name, value in kwargs.items()])
        result = operation(*args, **kwargs)
        returned = result if isinstance(result, tuple | list) else [result]
        if traits.is_view and all(Strided.of(r) in self._storage(r).views for r in returned):
            return result
        results = [None if each is None else self._result(each) for each in returned]
        if traits.name == "_is_all_true" and (result.is_meta or result):
            self._validations.update(results)
        elif operation is aten.all.default and _called_by_a_distribution() and result:
            self._append(aten._is_all_true.default, operands, (), [None])
            self._validations.update(results)
        self._append(
            out_of_place(operation) if traits.reshapes else operation, operands, options, results
        )
        return result

    def _is_validation(self, operation: Any, traits: Traits, args: Any) -> bool:
        """Of an operation that may read values. A distribution's check is the only one allowed."""
        if traits.name == "_local_scalar_dense" and self.operand(args[0]) in self._validations:
            return True
        indices = _tensors_in([args[1]]) if traits.name == "index" else None
        if indices is None or any(
            each.dtype == torch.bool and self.varies(each) for each in indices
        ):
            raise self.refuse(
                operation,
                "needs a tensor's value in Python, as .item(), a branch and a boolean mask do; "
                "torch.where does not",
            )
        return False

    def _without_masks(self, indices: Any) -> list[torch.Tensor | None]:
        """A mask that never changes is the list of where it is true."""
        fixed = [e is not None and e.dtype == torch.bool and not self.varies(e) for e in indices]
        return [
            index
            for each, is_mask in zip(indices, fixed, strict=True)
            for index in (each.nonzero().unbind(1) if is_mask and each.ndim else [each])
        ]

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

    def _prepare_write(self, operation: Any, tensor: torch.Tensor, varying: bool) -> None:
        storage = self._storage(tensor)
        if not storage.writable:
            raise self.refuse(operation, "changes x, or a tensor that outlives the call, in place")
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
        for each in _tensors_in([result]):
            storage = self._storage(each) if each.layout == torch.strided else None
            if storage is None or any(storage is other for other in given):
                continue
            # `from_numpy` gives a tensor that shares its memory, which cannot be resized.
            storage.writable = each.untyped_storage().resizable()
            if traits.name in FILLS:
                storage.fill = args[-1] if FILLS[traits.name] is None else FILLS[traits.name]

    def _encoded(self, value: Any, lifted: bool) -> Any:
        if isinstance(value, torch.Tensor):
            return self.operand(value)
        if isinstance(value, list | tuple):
            return tuple([self._encoded(each, lifted) for each in value])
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


class _KeepValuesInTorch(TorchFunctionMode):
    """A value that left torch this way would come back as an input, and so never change."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _EXPORTS:
            if self.recorder.varies(args[0]):
                raise self.recorder.refuse(f"Tensor.{func.__name__}", "takes values out of torch")
            self.recorder.note_export(args[0])
        return func(*args, **(kwargs or {}))


@functools.cache
def _is_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)


def _called_by_a_distribution() -> bool:
    """Some validate with `if not valid.all()`."""
    frame: Any = sys._getframe()
    while frame.f_globals.get("__name__") == __name__:
        frame = frame.f_back
    return bool(frame.f_globals.get("__name__", "").startswith(_DISTRIBUTIONS))


def _tensors_in(values: Any) -> Iterator[torch.Tensor]:
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def record(
    function: Callable[..., Sequence[torch.Tensor]], arguments: Sequence[torch.Tensor]
) -> Recording:
    """Of `function` at copies of `arguments`."""
    copies = [each.detach().clone(memory_format=torch.contiguous_format) for each in arguments]
    return Recorder().record(function, copies)
