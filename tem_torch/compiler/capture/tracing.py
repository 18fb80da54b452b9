"""Finds out which code runs in a call: each instruction of the user's, and each library function.

A debugger's or coverage tool's own tracing is back in place afterwards.
"""

import contextlib
import dis
import functools
import gc
import sys
import threading
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from tem_torch._util.overlap import in_turn
from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.capture.libraries import Origin, origin_of

T = TypeVar("T")
_RECORDER = tuple(f"{__package__}.{name}" for name in ("record", "tape", "judge", "tracing"))
_IMPORT = vars(sys.modules["_frozen_importlib"])["_find_and_load"].__code__


class Names(NamedTuple):
    """Those in some instructions. A string may name an attribute too."""

    globals: set[str]
    cells: set[str]
    imports: set[str]
    attributes: set[str]


@dataclass
class Ran:
    """A piece of the user's code, the globals that it ran in, and the offsets of what ran."""

    code: types.CodeType
    scopes: dict[int, dict[str, Any]] = field(default_factory=dict)
    offsets: set[int] = field(default_factory=set)

    def names(self) -> Names:
        return _names_at(self.code, frozenset(self.offsets))


@dataclass
class Trace:
    """The `user`'s code and the `library` code that ran, by their ids."""

    user: dict[int, Ran] = field(default_factory=dict)
    library: dict[int, types.CodeType] = field(default_factory=dict)

    def covers(self, other: "Trace") -> bool:
        return other.library.keys() <= self.library.keys() and all(
            (own := self.user.get(key))
            and ran.offsets <= own.offsets
            and ran.scopes.keys() <= own.scopes.keys()
            for key, ran in other.user.items()
        )


@functools.lru_cache(maxsize=1024)
def _names_at(code: types.CodeType, offsets: frozenset[int]) -> Names:
    names, prefixed = Names(set(), set(), set(), set()), False
    for each in dis.get_instructions(code):
        # Some releases of Python report a prefix in place of its instruction.
        ran = prefixed or each.offset in offsets
        prefixed = ran and each.opname == "EXTENDED_ARG"
        if not (ran and isinstance(each.argval, str)) or "FAST" in each.opname:
            continue
        if each.opname == "IMPORT_NAME":
            names.imports.add(each.argval)
        elif each.opname.endswith(("_GLOBAL", "_GLOBALS", "LOAD_NAME")):
            names.globals.add(each.argval)
        elif each.opname.endswith("DEREF"):
            names.cells.add(each.argval)
        else:
            names.attributes.add(each.argval)
    return names


class _Tracer:
    """What a module does while it is imported is left out, since it does that only once."""

    def __init__(self) -> None:
        self.trace, self.paused, self.imports = Trace(), False, 0

    def enter(self, frame: types.FrameType) -> Ran | None:
        """Note that `frame` starts. Returns where its instructions go, if it is the user's."""
        code, scope = frame.f_code, frame.f_globals
        self.imports += code is _IMPORT
        if self.imports or id(code) in self.trace.library:
            return None
        module = scope.get("__name__")
        if origin_of(module) is not Origin.USER:
            if module not in _RECORDER:
                self.trace.library[id(code)] = code
            return None
        if (ran := self.trace.user.get(id(code))) is None:
            ran = self.trace.user[id(code)] = Ran(code)
        ran.scopes[id(scope)] = scope
        return ran


class _Current(threading.local):
    tracer: _Tracer | None = None


_current = _Current()

if sys.version_info >= (3, 12):
    _monitoring = sys.monitoring
    _events = _monitoring.events
    _STARTS = _events.PY_START | _events.PY_RESUME
    _ENDS = _events.PY_RETURN | _events.PY_UNWIND
    # The last ids are not set aside for debuggers, coverage, profilers or optimisers.
    _TOOLS = (4, 3, 5, 2, 1, 0)
    _tool: list[int] = []
    _instrumented: dict[int, types.CodeType] = {}

    def _on_start(code: types.CodeType, _offset: int) -> None:
        tracer = _current.tracer
        if tracer and not tracer.paused and tracer.enter(sys._getframe(1)):
            _instrumented[id(code)] = code
            _monitoring.set_local_events(_tool[0], code, _events.INSTRUCTION)

    def _on_end(code: types.CodeType, _offset: int, _value: Any) -> None:
        if code is _IMPORT and (tracer := _current.tracer) and not tracer.paused:
            tracer.imports -= 1

    def _on_instruction(code: types.CodeType, offset: int) -> None:
        if (tracer := _current.tracer) and (ran := tracer.trace.user.get(id(code))):
            ran.offsets.add(offset)

    _CALLBACKS = {
        **dict.fromkeys((_events.PY_START, _events.PY_RESUME), _on_start),
        **dict.fromkeys((_events.PY_RETURN, _events.PY_UNWIND), _on_end),
        _events.INSTRUCTION: _on_instruction,
    }

    @contextlib.contextmanager
    def _monitored() -> Iterator[None]:
        """The events are those of all threads, so the first to come sets them up for all."""
        if _tool:
            yield
            return
        tool = next((each for each in _TOOLS if _monitoring.get_tool(each) is None), None)
        if tool is None:
            raise NotCompilable("other tools have taken all of sys.monitoring")
        _monitoring.use_tool_id(tool, "tem-torch")
        _tool.append(tool)
        try:
            for event, callback in _CALLBACKS.items():
                _monitoring.register_callback(tool, event, callback)
            _monitoring.set_events(tool, _STARTS | _ENDS)
            yield
        finally:
            _monitoring.set_events(tool, 0)
            while _instrumented:
                _monitoring.set_local_events(tool, _instrumented.popitem()[1], 0)
            for event in _CALLBACKS:
                _monitoring.register_callback(tool, event, None)
            _monitoring.free_tool_id(_tool.pop())

    def _watched(call: Callable[[], T]) -> T:
        with in_turn(_monitoring, _monitored):
            return call()

    def pause(paused: bool) -> None:
        """Leave out, or take in again, what this thread runs."""
        if tracer := _current.tracer:
            tracer.paused = paused

else:

    def _on_call(frame: types.FrameType, _event: str, _arg: Any) -> Any:
        if (tracer := _current.tracer) is None:
            return None
        ran = tracer.enter(frame)
        if not (ran or frame.f_code is _IMPORT):
            return None
        frame.f_trace_opcodes, frame.f_trace_lines = bool(ran), False

        def on_event(frame: types.FrameType, event: str, _arg: Any) -> Any:
            if ran:
                ran.offsets.add(frame.f_lasti)
            elif event == "return":
                tracer.imports -= 1
            return on_event

        return on_event

    def _watched(call: Callable[[], T]) -> T:
        """In one frame, so that another tracer sees each return whose call it saw."""
        before = sys.gettrace()
        sys.settrace(_on_call)
        try:
            return call()
        finally:
            if sys.gettrace() is _on_call:
                sys.settrace(before)
            elif tracer := _current.tracer:  # A debugger has taken over, so the trace has gaps.
                tracer.trace = Trace()

    def pause(paused: bool) -> None:
        """Leave out, or take in again, what this thread runs."""
        if (tracer := _current.tracer) is None:
            return
        if sys.gettrace() is (_on_call if paused else None):
            tracer.paused = paused
            sys.settrace(None if paused else _on_call)


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Finalisers and the collector's callbacks would pass for part of the call."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def traced(call: Callable[[], T]) -> tuple[T, Trace]:
    """The result of `call`, and what ran. The trace is empty if Python would not tell."""
    outer, tracer = _current.tracer, _Tracer()
    _current.tracer = tracer
    try:
        with in_turn(gc, _uncollected):
            # At a debugger's prompt, Python reports nothing but through this.
            return sys.call_tracing(_watched, (call,)), tracer.trace
    finally:
        _current.tracer = outer
        if outer:
            outer.trace.library |= tracer.trace.library
            outer.trace.user = tracer.trace.user | outer.trace.user
