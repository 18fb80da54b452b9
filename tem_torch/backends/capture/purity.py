"""Tells from what a function can touch whether one recorded call stands for all later ones.

Two calls that agree prove nothing, since a function may count to 3000 before it changes. So this
follows each name in its code to the Python objects behind it. It refuses a source of changing
values, such as an iterator or a clock, and takes a snapshot of all that could hold a count.
"""

import collections
import dis
import functools
import sys
import types
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from tem_torch._util.norms import derived_weights
from tem_torch.backends.capture.graph import NotCompilable
from tem_torch.backends.capture.snapshots import Entries, Snapshot, contents_of

# Their functions depend on their arguments alone, or draw in ways that the recorder sees.
_TRUSTED = {
    *("torch", "pyro", "tem_torch", "einops", "opt_einsum", "numpy", "scipy", "builtins", "abc"),
    *("math", "cmath", "operator", "_operator", "functools", "_functools", "itertools", "typing"),
    *("collections", "_collections", "contextlib", "dataclasses", "enum", "numbers", "fractions"),
    *("decimal", "copy", "re", "string", "types", "warnings", "logging", "pathlib", "argparse"),
    *("inspect", "weakref", "_weakrefset", "_thread"),
}
_CHANGING_MODULES = ("numpy.random", "torch.utils.data.dataloader", "torch.utils.data.sampler")
_CHANGING_NAMES = {"open", "input", "eval", "exec", "globals", "vars", "__import__"}
_CHANGING_ATTRIBUTES = {"rvs", "manual_seed", "set_rng_seed", "set_rng_state", "fork_rng"}
_PLAIN = (
    *(types.NoneType, bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype),
    *(torch.dtype, torch.device, torch.Size),
)
_METHODS = (types.FunctionType, property, staticmethod, classmethod)
_COMPILED_METHODS = (types.MethodDescriptorType, types.WrapperDescriptorType)


class Footprint:
    """The Python state within reach of `roots`, as it is now, and the `tensors` in it."""

    def __init__(self, *roots: Any) -> None:
        self._names: set[str] = {"forward", "log_prob"}
        self.tensors: list[torch.Tensor] = []
        self._seen: dict[int, Any] = {}
        self._snapshots: list[Snapshot] = []
        # What becomes reachable once some code mentions its name.
        self._by_name: dict[str, list[Any]] = collections.defaultdict(list)
        self._queue: list[tuple[str, Any]] = [("the function", root) for root in roots]
        while self._queue:
            name, value = self._queue.pop()
            if isinstance(value, torch.Tensor):
                self.tensors.append(value)
            elif not isinstance(value, _PLAIN) and id(value) not in self._seen:
                self._seen[id(value)] = value
                self._visit(name, value)

    def change(self) -> str | None:
        """The name of something that has changed since."""
        return next((each.name for each in self._snapshots if each.has_changed()), None)

    def restore(self) -> None:
        """Undo the calls made since, so that an eager run is the one it would have been."""
        for snapshot in self._snapshots:
            snapshot.restore()

    def _visit(self, name: str, value: Any) -> None:
        if isinstance(value, dict):
            self._snapshot(name, value)
            self._follow(name, value.values())
        elif isinstance(value, list | set | collections.deque | bytearray | np.ndarray):
            self._snapshot(name, value)
            self._follow(name, () if isinstance(value, np.ndarray) else value)
        elif isinstance(value, tuple | frozenset):
            self._follow(name, value)
        elif isinstance(value, types.MethodType):
            self._follow(name, (value.__self__, value.__func__))
        elif isinstance(value, weakref.ref):
            self._follow(name, [value()])
        elif isinstance(value, functools.partial):
            self._follow(name, (value.func, value.args, value.keywords))
        elif isinstance(value, staticmethod | classmethod | functools.cached_property | property):
            self._follow(
                name, [getattr(value, each, None) for each in ("__func__", "func", "fget")]
            )
        elif isinstance(value, types.FunctionType):
            self._visit_function(name, value)
        elif isinstance(value, types.ModuleType):
            self._visit_module(name, value)
        elif isinstance(value, types.BuiltinMethodType | types.MethodWrapperType):
            if isinstance(owner := value.__self__, types.ModuleType | types.NoneType):
                _require_trusted(name, getattr(value, "__module__", None) or "builtins")
            else:
                self._follow(name, [owner])
        elif not isinstance(value, type):
            self._visit_instance(name, value)
        elif _is_trusted(value.__module__):
            _require_trusted(name, value.__module__)
        else:
            self._visit_class(name, value)

    def _visit_function(self, name: str, function: types.FunctionType) -> None:
        module = function.__globals__.get("__name__") or ""
        if _is_trusted(module):  # It may be a decorator's wrapper round the user's function.
            _require_trusted(name, module)
            inner = (
                [] if module.startswith("torch._") else map(contents_of, function.__closure__ or ())
            )
            self._follow(name, [getattr(function, "__wrapped__", None), *inner])
            return
        _require_users(name, module)
        uses, scope = _uses_of(function.__code__), function.__globals__
        for each in (uses.globals & _CHANGING_NAMES) - scope.keys():
            raise _changing(each)
        for each in uses.attributes & _CHANGING_ATTRIBUTES:
            raise _changing(each)
        self._snapshot(f"a global of {name}", Entries(scope, tuple(uses.globals)))
        self._queue += [(each, scope.get(each)) for each in uses.globals]
        for each in uses.imports:
            _require_users(each, each)
            self._queue.append((each, sys.modules.get(each)))
        for each, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            self._snapshot(each, cell)
            self._queue.append((each, contents_of(cell)))
        self._follow(name, (function.__defaults__, function.__kwdefaults__, vars(function)))
        for each in uses.attributes - self._names:
            self._names.add(each)
            self._queue += [(each, value) for value in self._by_name.pop(each, ())]

    def _visit_module(self, name: str, module: types.ModuleType) -> None:
        if module is np:  # It loads its generators only when they are asked for.
            self._when_named("random", _Changing())
        elif _is_trusted(module.__name__):
            _require_trusted(name, module.__name__)
        else:
            _require_users(name, module.__name__)
            self._visit_attributes(name, vars(module), lambda _key: False)

    def _visit_class(self, name: str, kind: type) -> None:
        _require_users(name, kind.__module__)
        if any(isinstance(each, _COMPILED_METHODS) for each in vars(kind).values()):
            raise _changing(name)  # An extension's object may hold anything, out of sight.
        self._snapshot(kind.__name__, kind)
        # A library's code may call any method that its own class has, without the user naming it.
        libraries = [base for base in kind.__mro__ if _is_trusted(base.__module__)]
        for key, value in vars(kind).items():
            implicit = key.startswith("__") or any(key in vars(base) for base in libraries)
            if key in ("__init__", "__post_init__"):
                self._when_named(kind.__name__, value)
            elif implicit and isinstance(value, _METHODS) and key not in _IDLE:
                self._queue.append((key, value))
            else:
                self._when_named(key, value)
        self._follow(name, kind.__bases__)

    def _visit_instance(self, name: str, value: Any) -> None:
        kind = type(value)
        if isinstance(value, Iterator | _Changing | torch.Generator):
            raise _changing(name)
        self._queue.append((name, kind))
        if kind.__module__ == "logging":
            return
        attributes = getattr(value, "__dict__", None)
        if isinstance(attributes, dict):
            library = _is_trusted(kind.__module__) and kind is not types.SimpleNamespace
            derived = derived_weights(value) if isinstance(value, torch.nn.Module) else []
            self._visit_attributes(
                name, attributes, lambda key: library or key.startswith("_"), derived
            )
        if slots := [key for base in kind.__mro__ for key in vars(base).get("__slots__", ())]:
            self._snapshot(name, Entries(value, tuple(slots)))
            self._follow(name, [getattr(value, key, None) for key in slots if key[:2] != "__"])

    def _visit_attributes(
        self,
        name: str,
        attributes: dict[str, Any],
        implicit: Callable[[str], bool],
        derived: Collection[str] = (),
    ) -> None:
        """The `derived` ones are written before they are read, so they hold nothing over."""
        kept = {key: value for key, value in attributes.items() if key not in derived}
        self._snapshot(
            f"an attribute of {name}", Entries(attributes, tuple(kept)) if derived else attributes
        )
        for key, value in kept.items():
            if implicit(key):
                self._queue.append((key, value))
            else:
                self._when_named(key, value)

    def _when_named(self, key: str, value: Any) -> None:
        if key in self._names:
            self._queue.append((key, value))
        else:
            self._by_name[key].append(value)

    def _follow(self, name: str, values: Iterable[Any]) -> None:
        self._queue += [(name, value) for value in values if not isinstance(value, _PLAIN)]

    def _snapshot(self, name: str, value: Any) -> None:
        self._snapshots.append(Snapshot(name, value))


# Methods that a library's class has, and that evaluating an energy never calls.
_IDLE = {"__repr__", "__str__", "__getstate__", "__setstate__", "__del__", "sample", "rsample"}


class _Changing:
    """Stands for a source of changing values."""


class _Uses(NamedTuple):
    """The names in a function's code. A string in it may name an attribute, through `getattr`."""

    globals: set[str]
    attributes: set[str]
    imports: set[str]


@functools.lru_cache(maxsize=1024)
def _uses_of(code: types.CodeType) -> _Uses:
    uses = _Uses(set(), {*code.co_names, *(c for c in code.co_consts if isinstance(c, str))}, set())
    for each in dis.get_instructions(code):
        if each.opname.endswith(("_GLOBAL", "LOAD_NAME")):
            uses.globals.add(each.argval)
        elif each.opname == "IMPORT_NAME":
            uses.imports.add(each.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            for names, more in zip(uses, _uses_of(inner), strict=True):
                names.update(more)
    return uses


def _is_trusted(module: str) -> bool:
    return module.partition(".")[0] in _TRUSTED


def _require_trusted(name: str, module: str) -> None:
    if not _is_trusted(module) or module.startswith(_CHANGING_MODULES):
        raise _changing(name)


def _require_users(name: str, module: str) -> None:
    """The rest of Python's own library has clocks, files, generators and the like."""
    if module.partition(".")[0] in sys.stdlib_module_names - _TRUSTED:
        raise _changing(name)


def _changing(name: str) -> NotCompilable:
    return NotCompilable(
        f"the function uses `{name}`, which may give a new value at each call; hold data in "
        "tensors, and pass each minibatch in args"
    )
