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

from tem_torch._util.generators import borrowed_generators, generator_states
from tem_torch._util.internals import DispatchMode, on_this_thread
from tem_torch._util.isolation import uncompiled
from tem_torch.compiler.capture.graph import (
    Graph,
    NotCompilable,
    Recording,
    Strided,
    Variable,
    describe,
)
from tem_torch.compiler.capture.libraries import is_users_own
from tem_torch.compiler.capture.operations import (
    Traits,
    is_simple_power,
    listed_results,
    out_of_place,
    traits_of,
)
from tem_torch.compiler.capture.tape import Tape, tensors_among

aten = torch.ops.aten
_EXPORTS = {
    getattr(torch.Tensor, name)
    for name in ("tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "__repr__", "__format__")
}
# They read the tensors in a list where no recorder sees it.
_CONSTRUCTORS = {
    torch.tensor,
    torch.as_tensor,
    torch.asarray,
    torch.Tensor.new_tensor,
    torch.Tensor.new,
}
_CONVERSIONS = {torch.Tensor.__float__, torch.Tensor.__int__, torch.Tensor.__index__}
_SUBSCRIPTS = {torch.Tensor.__getitem__, torch.Tensor.__setitem__}
# A run has its own ways with values that are not finite.
_ONLY_WARN = {("pyro.util", "warn_if_nan"), ("pyro.util", "warn_if_inf")}
_DISTRIBUTIONS = ("torch.distributions.", "pyro.distributions.")
_PLAIN_TYPES = {torch.Tensor, torch.nn.Parameter}
_INDEXING = {"index", "index_put", "_index_put_impl"}


class Refusal(NotCompilable):
    """The call cannot be recorded. It ran to its end, with these `results`, unless it raised."""

    results: list[torch.Tensor] | None = None


class Recorder(Tape, DispatchMode):
    def __init__(self) -> None:
        DispatchMode.__init__(self)  # type: ignore[no-untyped-call]
        Tape.__init__(self)
        self.refusal: Refusal | None = None
        self._cleanup = contextlib.ExitStack()
        self._validations: set[Variable | None] = set()
        # Where torch's generators stood at the start, or after the latest draw.
        self._generators: dict[Any, torch.Tensor] = {}
        self._has_drawn = False

    def record(
        self, function: Callable[..., Sequence[torch.Tensor]], arguments: Sequence[torch.Tensor]
    ) -> Recording:
        """Each of `arguments` must be all of its storage.

        What the function draws from torch's generators is only borrowed, unless it is refused.
        """
        variables = tuple(self._fresh(each, writable=False) for each in arguments)
        self._entry, self._generators, results = sys._getframe(), generator_states(), None
        try:
            with self._cleanup:
                with uncompiled(), _KeepValuesInTorch(self), on_this_thread(self):
                    results = list(function(*arguments))
                if self._has_drawn:
                    self._require_generators_unmoved()
        except Exception as error:
            if not self.refusal or is_users_own(error):
                raise
        finally:
            self._entry = None
        if self.refusal:
            self.refusal.results = results
            for generator, state in self._generators.items() if self._has_drawn else ():
                generator.set_state(state)
            raise self.refusal
        assert results is not None
        outputs = tuple(map(self.operand, results))
        graph = Graph(variables, tuple(self.instructions), outputs)
        return Recording(graph, self.inputs, self.numbers, results, self.lines, self.live)

    def refuse(self, operation: Any, reason: str) -> Refusal:
        """The call goes on unrecorded, as it would have in an eager run."""
        line = self._users_line()
        culprit = describe(operation, line) if line or not isinstance(operation, str) else operation
        self.refusal = self.refusal or Refusal(f"{culprit} {reason}")
        return self.refusal

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, draws = kwargs or {}, traits_of(operation).is_random
        with torch._C.DisableTorchFunction():  # Or each look at a tensor would pass through it.
            if draws:
                self._before_drawing()
            try:
                if not self.refusal:
                    with contextlib.suppress(Refusal):
                        return self._dispatch(operation, types, args, kwargs)
                return operation(*args, **kwargs)
            finally:
                if draws:
                    self._generators = generator_states()

    def _before_drawing(self) -> None:
        self._require_generators_unmoved()
        if not self._has_drawn:
            self._cleanup.enter_context(borrowed_generators())
        self._has_drawn = True

    def _require_generators_unmoved(self) -> None:
        was, self._generators = self._generators, generator_states()
        if not all(self._generators[each].equal(state) for each, state in was.items()):
            self.refuse("the function", "seeds or resets torch's generator")

    def _dispatch(self, operation: Any, types: Any, args: Any, kwargs: Any) -> Any:
        traits = traits_of(operation)
        tensors = list(tensors_among([*args, *kwargs.values()]))
        if set(types) - _PLAIN_TYPES or any(each.layout != torch.strided for each in tensors):
            raise self.refuse(operation, "takes a sparse tensor, or a subclass of Tensor")
        varying = any([*map(self.varies, tensors)]) or traits.is_random
        if traits.is_random and kwargs.get("generator") is not None:
            raise self.refuse(operation, "draws from a generator of its own")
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
        returned = listed_results(result)
        if traits.is_view and all(Strided.of(r) in self._storage(r).views for r in returned):
            return result
        results = [None if each is None else self._result(each) for each in returned]
        if traits.name == "_is_all_true" and (result.is_meta or result):
            self._validations.update(results)
        elif operation is aten.all.default and _caller()[0].startswith(_DISTRIBUTIONS) and result:
            self._append(aten._is_all_true.default, operands, (), [None])
            self._validations.update(results)
        self._append(
            out_of_place(operation) if traits.reshapes else operation, operands, options, results
        )
        return result

    def _is_validation(self, operation: Any, traits: Traits, args: Any) -> bool:
        """Of an operation that may read values. Only a check that changes no value may."""
        if traits.name == "_local_scalar_dense" and self.operand(args[0]) in self._validations:
            return True
        if traits.name == "_local_scalar_dense" and _caller() in _ONLY_WARN:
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
        kwargs = kwargs or {}
        if func in _EXPORTS or func in _CONVERSIONS:
            self._note_exports(func, args[:1])
        elif func in _CONSTRUCTORS:
            lists = [each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple)]
            self._note_exports(func, lists)
        elif func in _SUBSCRIPTS:
            if len(args) == 3 and _is_fill_by_a_flag(*args[1:]):  # Torch would read it in Python.
                args[0].masked_fill_(*args[1:])
                return None
            indices = args[1] if isinstance(args[1], tuple) else args[1:2]
            lists = [each for each in indices if isinstance(each, list | tuple)]
            self._note_exports(func, lists)
        return func(*args, **kwargs)

    def _note_exports(self, func: Any, values: Any) -> None:
        for tensor in tensors_among(values):
            try:
                varies = self.recorder.varies(tensor)
            except NotImplementedError:  # It is sparse, or one of `torch.func`'s wrappers.
                varies = True
            if varies:
                self.recorder.refuse(func.__name__, "takes values out of torch")
            else:
                self.recorder.note_export(tensor)


def _is_fill_by_a_flag(index: Any, value: Any) -> bool:
    is_mask = isinstance(index, torch.Tensor) and index.dtype == torch.bool
    return is_mask and index.ndim == 0 and isinstance(value, int | float)


def _caller() -> tuple[str, str]:
    """The module and the function that an operation was called from."""
    frame: Any = sys._getframe()
    while frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return frame.f_globals.get("__name__", ""), frame.f_code.co_name


def copies_of(arguments: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    return [each.detach().clone(memory_format=torch.contiguous_format) for each in arguments]


def record(
    function: Callable[..., Sequence[torch.Tensor]], arguments: Sequence[torch.Tensor]
) -> Recording:
    """Of `function` at copies of `arguments`."""
    return Recorder().record(function, copies_of(arguments))
