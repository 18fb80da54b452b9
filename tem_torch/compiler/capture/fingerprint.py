"""The Python state that a call used, found by following the names in the code that ran."""

import builtins
import collections
import dataclasses
import functools
import gc
import logging
import operator
import pathlib
import sys
import types
import weakref
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from tem_torch.compiler.capture import contents
from tem_torch.compiler.capture.comparison import are_equal
from tem_torch.compiler.capture.contents import PLAIN, Reader
from tem_torch.compiler.capture.libraries import Origin, origin_of
from tem_torch.compiler.capture.tracing import Ran, Trace

_OUTSIDE = {id(each) for each in (open, input, eval, exec, globals, breakpoint, __import__)}
_FILE_ACCESS = {"open", "read_text", "read_bytes", "exists", "stat", "is_file", "glob", "iterdir"}
# With these, code reads attributes whose names it does not spell out.
_REFLECTIVE = {
    id(each) for each in (getattr, setattr, vars, dataclasses.asdict, dataclasses.astuple)
} | {id(operator.attrgetter), id(operator.methodcaller)}
_REFLECTIVE_NAMES = {"__dict__", "__getattribute__", "__setattr__"}
_METHODS = (types.FunctionType, staticmethod, classmethod, property)
_MERE_HOLDERS = (types.CellType, types.MethodType, functools.partial, slice)


class _Part(NamedTuple):
    """What `read` found in `holder`. `names` has one for each of the `held`, or one for all."""

    names: Sequence[str]
    read: Reader
    holder: Any
    held: list[Any]

    def name_at(self, place: int) -> str:
        return self.names[min(place, len(self.names) - 1)]


class Fingerprint:
    """What the code in `trace` reaches from `roots`, as it is now.

    `tensors` has each tensor in it, and its name. `doubt` names something in it that may change
    without a sign, if there is any.
    """

    def __init__(self, roots: Sequence[Any], trace: Trace) -> None:
        self._roots, self.trace = roots, trace
        used = [ran.names() for ran in trace.user.values()]
        self._names = set[str]().union(*(each.attributes for each in used))
        self._cells = set[str]().union(*(each.cells for each in used))
        self._library_names = self._names.union(*map(_names_in, trace.library.values()))
        self._follows_all = not self._names.isdisjoint(_REFLECTIVE_NAMES)
        self._walk()
        if self._reflects and not self._follows_all:
            self._follows_all = True
            self._walk()

    def holds_the_same(self) -> bool:
        """But for the values in tensors, and the states of generators."""
        return all(contents.are_same(read(holder), held) for _, read, holder, held in self._parts)

    def change(self) -> str | None:
        """What has changed since. Something that was replaced by its equal has not."""
        for part in self._counts:
            if not contents.are_same(part.read(part.holder), part.held):
                is_tensor = isinstance(part.holder, torch.Tensor)
                return f"changes `{part.names[0]}`" if is_tensor else "draws random numbers"
        if self.holds_the_same():
            return None
        name = self._first_difference(Fingerprint(self._roots, self.trace))
        return name and f"changes `{name}` from call to call"

    def _first_difference(self, now: "Fingerprint") -> str | None:
        def alike(old: Any, new: Any) -> bool:
            if type(old) in PLAIN or isinstance(old, np.generic):
                return contents.is_same(old, new)
            if isinstance(old, torch.Tensor) and isinstance(new, torch.Tensor) and old is not new:
                return are_equal(old, new)
            place = self._places.get(id(old))
            if old is new or type(old) is not type(new) or place != now._places.get(id(new)):
                return old is new
            return id(old) not in self._unread

        for was, part in zip(self._parts, now._parts, strict=False):
            if was.read is contents.tensor_place is part.read and was.holder is not part.holder:
                continue
            if len(was.held) != len(part.held):
                return was.names[0]
            for place, pair in enumerate(zip(was.held, part.held, strict=True)):
                if not alike(*pair):
                    return was.name_at(place)
        return None if len(self._parts) == len(now._parts) else "its state"

    def _walk(self) -> None:
        self.tensors: list[tuple[str, torch.Tensor]] = []
        self.doubt: str | None = None
        self._parts: list[_Part] = []
        self._counts: list[_Part] = []
        # The order in which objects were met, and those among them that only identity tells apart.
        self._places: dict[int, int] = {}
        self._unread: set[int] = set()
        self._met: list[Any] = []
        self._reached_code: set[int] = set()
        self._reflects = False
        self._queue = [("the function", each) for each in self._roots]
        self._queue += [("random", each) for each in contents.global_generators()]
        for ran in self.trace.user.values():
            self._visit_code(ran)
        while self._queue:
            name, value = self._queue.pop()
            if type(value) not in PLAIN and id(value) not in self._places:
                self._places[id(value)] = len(self._met)
                self._met.append(value)
                parts = len(self._parts)
                self._visit(name, value)
                if parts == len(self._parts):
                    self._unread.add(id(value))
        self._require_all_code_reached()

    def _visit_code(self, ran: Ran) -> None:
        names = ran.names()
        for scope in ran.scopes.values():
            self._read_entries(scope, names.globals)
            self._queue += [
                (each, vars(builtins).get(each)) for each in sorted(names.globals - scope.keys())
            ]
            self._queue += [
                (each, sys.modules.get(each))
                for name in sorted(names.imports)
                for each in _meanings(name, scope.get("__package__") or "")
            ]
            # A library may have called it, from a table of its own.
            function = scope.get(ran.code.co_name)
            if type(function) is types.FunctionType and function.__code__ is ran.code:
                self._queue.append((ran.code.co_name, function))

    def _require_all_code_reached(self) -> None:
        """A global hook, say, has a closure or a `self` that no name leads to."""
        ran = self.trace.user
        nested = {id(each) for parent in ran.values() for each in parent.code.co_consts}
        for key, each in ran.items():
            code = each.code
            has_state = code.co_freevars or code.co_varnames[:1] == ("self",)
            if has_state and key not in nested and key not in self._reached_code:
                self._suspect(code.co_name, "a library calls, and whose state is out of sight")

    def _visit(self, name: str, value: Any) -> None:
        kind = type(value)
        if kind in (dict, list, tuple, collections.OrderedDict):
            self._read([name], contents.elements_of(kind), value)
        elif kind is types.FunctionType:
            self._visit_function(name, value)
        elif issubclass(kind, types.ModuleType):
            self._visit_module(name, value)
        elif issubclass(kind, type):
            self._visit_class(name, value)
        elif issubclass(kind, weakref.ref):
            self._read([name], lambda reference: [reference()], value)
        elif contents.is_generator(kind):
            self._count(name, contents.generator_state, value)
        elif kind is types.BuiltinFunctionType:
            self._visit_builtin(name, value)
        elif not issubclass(kind, np.generic | np.dtype | np.ufunc | logging.Logger):
            self._visit_instance(name, value)
        self._reflects |= id(value) in _REFLECTIVE or id(kind) in _REFLECTIVE

    def _visit_builtin(self, name: str, function: Any) -> None:
        owner, module = function.__self__, function.__module__
        if id(function) in _OUTSIDE or (module and origin_of(module) is not Origin.LIBRARY):
            self._suspect(name)
        elif not (module or isinstance(owner, types.ModuleType)):
            self._read([name], lambda method: [method.__self__, method.__name__], function)

    def _visit_function(self, name: str, function: types.FunctionType) -> None:
        code, module = function.__code__, function.__globals__.get("__name__")
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        self._read_attributes(name, function, self._wanted(vars(function), self._names))
        if id(code) in self.trace.user:
            self._reached_code.add(id(code))
            self._read([name], _code_and_defaults, function)
            self._queue += [(key, cell) for key, cell in cells.items() if key in self._cells]
        elif id(code) not in self.trace.library:
            return
        elif origin_of(module) is Origin.CHANGING:
            self._suspect(name)
        elif str(module).startswith("torch._dynamo"):  # Not the compiler's insides.
            self._read_entries(vars(function), ["__wrapped__"])
        else:  # It may be a decorator's wrapper round the user's function.
            self._queue += [(name, cell) for cell in cells.values()]

    def _visit_module(self, name: str, module: types.ModuleType) -> None:
        scope, origin = vars(module), origin_of(module.__name__)
        if origin is Origin.CHANGING:
            self._suspect(module.__name__)
        elif origin is Origin.USER:
            self._read_attributes(name, module, self._wanted(scope, self._names))
        else:  # What a library imports for itself is its own affair.
            package = module.__name__.partition(".")[0]
            self._read_entries(
                scope,
                [
                    key
                    for key in self._names & scope.keys()
                    if not isinstance(scope[key], types.ModuleType)
                    or scope[key].__name__.startswith(package)
                ],
            )

    def _visit_class(self, name: str, kind: type) -> None:
        origin = origin_of(kind.__module__)
        if origin is Origin.LIBRARY:
            self._queue += [(name, base) for base in kind.__bases__ if base is not object]
        elif origin is Origin.CHANGING or contents.is_compiled(kind):
            self._suspect(name)
        else:
            scope = vars(kind)
            implicit = [
                key
                for key, each in scope.items()
                if isinstance(each, _METHODS) and (key.startswith("__") or self._has_run(each))
            ]
            self._read_attributes(name, kind, self._wanted(scope, self._names_for(kind)) + implicit)
            self._queue += [(name, each) for each in (type(kind), *kind.__bases__)]

    def _visit_instance(self, name: str, value: Any) -> None:
        kind: Any = type(value)
        if hasattr(kind, "__next__") or _is_script_that_assigns(value):
            return self._suspect(name)
        if issubclass(kind, pathlib.PurePath):
            return None if self._names.isdisjoint(_FILE_ACCESS) else self._suspect(name)
        form, names = contents.form_of(kind), self._names_for(kind)
        self._queue.append((name, kind))
        if form.has_attributes:  # First, since asking for them may give the object its dict.
            self._read_attributes(name, value, self._wanted(vars(value), names))
        if issubclass(kind, torch.Tensor):
            self.tensors.append((name, value))
            self._read([name], contents.tensor_place, value)
            self._count(name, contents.tensor_writes, value)
            if "grad" in self._names and value.is_leaf:
                self._read([name], lambda tensor: [tensor.grad], value)
        elif form.elements:
            self._read([name], form.elements, value)
        elif form.compiled:
            self._read([name], gc.get_referents, value)
            if kind not in _MERE_HOLDERS:
                self._unread.add(id(value))
        if slots := self._wanted(form.slots, names):
            self._read(slots, contents.members([form.slots[key] for key in slots]), value)

    def _has_run(self, method: Any) -> bool:
        function = getattr(method, "__func__", method)
        return id(getattr(function, "__code__", None)) in self.trace.user

    def _names_for(self, kind: type) -> set[str]:
        """A library's code reads the attributes of its own classes, and of their subclasses."""
        return self._library_names if _has_library_base(kind) else self._names

    def _wanted(self, scope: Any, names: set[str]) -> list[str]:
        if self._follows_all:
            return [k for k in scope if isinstance(k, str) and (k in names or k[:2] != "__")]
        return [key for key in scope if key in names]

    def _read_entries(self, scope: Any, keys: Collection[str]) -> None:
        if keys:
            self._read(keys := sorted(keys), contents.entries(keys), scope)

    def _read_attributes(self, name: str, owner: Any, keys: list[str]) -> None:
        self._read([*keys, name], contents.attributes(keys), owner)

    def _read(self, names: Sequence[str], read: Any, holder: Any) -> None:
        self._parts.append(part := _Part(names, read, holder, read(holder)))
        self._queue += [
            (part.name_at(place), each)
            for place, each in enumerate(part.held)
            if type(each) not in PLAIN
        ]

    def _count(self, name: str, read: Reader, holder: Any) -> None:
        self._counts.append(_Part([name], read, holder, read(holder)))

    def _suspect(self, name: str, why: str = "may give a new value at each call") -> None:
        self.doubt = self.doubt or f"uses `{name}`, which {why}"


@functools.lru_cache(maxsize=1024)
def _has_library_base(kind: type) -> bool:
    modules = {each.__module__ for each in kind.__mro__} - {"builtins", "abc", "typing"}
    return any(origin_of(each) is Origin.LIBRARY for each in modules)


def _is_script_that_assigns(value: Any) -> bool:
    """TorchScript keeps a module's attributes in C++."""
    is_script = type(value) is getattr(torch, "ScriptMethod", None)
    return is_script and "prim::SetAttr" in str(value.inlined_graph)


def _names_in(code: types.CodeType) -> list[str]:
    return [*code.co_names, *(each for each in code.co_consts if type(each) is str)]


def _code_and_defaults(function: types.FunctionType) -> list[Any]:
    return [function.__code__, function.__defaults__, function.__kwdefaults__]


def _meanings(imported: str, package: str) -> list[str]:
    """The modules that importing this name may give, absolutely or relatively."""
    parts = package.split(".") if package else []
    parents = [".".join(parts[:length]) for length in range(1, len(parts) + 1)]
    relative = [f"{parent}.{imported}".rstrip(".") for parent in parents]
    return [imported, imported.partition(".")[0], *relative]
