"""Records the torch operations of one real call, its backward pass included.

Only what depends on the arguments is recorded. All else is computed by that call, and becomes an
input.
"""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from tem_torch._util.generators import borrowed_generators
from tem_torch._util.internals import DispatchMode
from tem_torch._util.isolation import uncompiled
from tem_torch.backends.capture.graph import (
    Graph,
    NotCompilable,
    Recording,
    Strided,
    Variable,
    describe,
)
from tem_torch.backends.capture.operations import (
    Traits,
    is_simple_power,
    out_of_place,
    traits_of,
)
from tem_torch.backends.capture.tape import Tape, tensors_among

aten = torch.ops.aten
_EXPORTS = {
    getattr(torch.Tensor, name)
    for name in ("tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "__repr__", "__format__")
}
_DISTRIBUTIONS = ("torch.distributions.", "pyro.distributions.")
_INDEXING = {"index", "index_put", "_index_put_impl"}


class Recorder(Tape, DispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or torch would import its compiler, which takes seconds.

    def __init__(self) -> None:
        DispatchMode.__init__(self)
        Tape.__init__(self)
        self.refusal: NotCompilable | None = None
        self._cleanup = contextlib.ExitStack()
        self._validations: set[Variable | None] = set()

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
        tensors = list(tensors_among([*args, *kwargs.values()]))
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
            for each in tensors_among(
                [args[position] if position < len(args) else kwargs.get(name)]
            ):
                if not self._storage(each).writable:
                    raise self.refuse(
                        operation, "changes x, or a tensor that outlives the call, in place"
                    )
                self._prepare_write(each, varying)
        if not varying:
            result = operation(*args, **kwargs)
            self._note_constant(traits, args, tensors, result)
            return result
        if traits.reads_values and self._is_validation(operation, traits, args):
            return operation(*args, **kwargs)
        if traits.name in _INDEXING:
            self.live = False  # Masks and counts are told by their values.
            args = (args[0], self._without_masks(args[1]), *args[2:])
            for index in tensors_among(args[1]):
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
        indices = tensors_among([args[1]]) if traits.name == "index" else None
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


def _called_by_a_distribution() -> bool:
    """Some validate with `if not valid.all()`."""
    frame: Any = sys._getframe()
    while frame.f_globals.get("__name__") == __name__:
        frame = frame.f_back
    return bool(frame.f_globals.get("__name__", "").startswith(_DISTRIBUTIONS))


def record(
    function: Callable[..., Sequence[torch.Tensor]], arguments: Sequence[torch.Tensor]
) -> Recording:
    """Of `function` at copies of `arguments`."""
    copies = [each.detach().clone(memory_format=torch.contiguous_format) for each in arguments]
    return Recorder().record(function, copies)
