"""The threads that work on one tile together.

Each of them runs all of the code, and so has all that lies in registers. They share the buffers,
which they write either in parts or through their leader, and they meet in between.
"""

import enum
from collections.abc import Callable

import torch

from tem_torch.compiler.jit.builder import Carried, Function, Pointer
from tem_torch.compiler.jit.values import Value, select

# A team's counters take this many words, so that no two teams share a line of the cache.
WORDS = 16
_DOOR, _SIZE, _ARRIVALS, _TILE = range(4)
# The words of a thread's own record.
_MEMBER, _MEMBERS, _COUNTERS, _YIELDER, _AWAITED = range(5)
_CLOSED = 2**32
# A thread looks so often, for some microseconds, before it starts to give its core away.
_SPINS = 2**12
# A leader waits this many looks for its team, which is some milliseconds.
_PATIENCE = _SPINS + 2**13


class _Phase(enum.Enum):
    """What has been done to the buffers since the last meeting."""

    NOTHING, READ_BY_ALL, LEADER_ONLY, DIVIDED = range(4)


class Team:
    """`record` is the running thread's own. Without one, a thread is always alone."""

    def __init__(self, code: Function, record: Pointer | None) -> None:
        self.code, self.record, self._phase = code, record, _Phase.NOTHING

    def meet(self) -> None:
        """Wait until all have come this far, unless nothing has happened since they last did."""
        self._enter(_Phase.NOTHING)

    def all_read(self) -> None:
        self._enter(_Phase.READ_BY_ALL)

    def leader_does(self, body: Callable[[], None]) -> None:
        if self.record is None:
            return body()
        self._enter(_Phase.LEADER_ONLY)
        self.code.when(self._word(_MEMBER).eq(0), body, rarely=False, sealed=True)

    def divide(self) -> None:
        """Before a loop in which each takes its `share`."""
        self.meet()
        self._phase = _Phase.DIVIDED

    def share(self, count: int, last_two_together: bool = False) -> tuple[Value, Value]:
        """This thread's first trip of `count`, and how many it takes."""
        member, members = self._word(_MEMBER), self._word(_MEMBERS)
        first, stop = (
            (each * (count - last_two_together)).binary("floordiv", members)
            for each in (member, member + 1)
        )
        return first, select(members.eq(member + 1), count, stop) - first

    def next_tile(self, counter: Pointer) -> Value:
        code = self.code
        if self.record is None:
            return code.claim(counter)
        counters = code.pointer(self._word(_COUNTERS))
        self.leader_does(lambda: code.store(counters, _TILE, code.claim(counter)))
        self.all_read()
        tile = code.load(counters, _TILE, torch.int64, changing=True)
        self.meet()
        return tile

    def _word(self, place: int) -> Value:
        assert self.record is not None
        return self.code.load(self.record, place, torch.int64)

    def _enter(self, phase: _Phase) -> None:
        if self.record is not None and self._phase not in (phase, _Phase.NOTHING):
            if "meet" not in self.code.module.parts:
                _write_meeting(Function(self.code.module, "meet", ["ptr"]))
            self.code.call("@meet", self.record)
        self._phase = phase


def gather(
    code: Function, counters: Pointer, size: Value, yielder: Value, body: Callable[[Team], None]
) -> None:
    """Form a team of up to `size`, from the threads that come in time, and have it run `body`."""
    door, announced = (code.renewed(counters, 8 * each) for each in (_DOOR, _SIZE))
    member = code.claim(door)

    def close_door() -> None:
        _wait(code, yielder, lambda looks: (code.observe(door) < size) & (looks < _PATIENCE))
        code.claim(announced, code.claim(door, _CLOSED))

    def work() -> None:
        _wait(code, yielder, lambda _looks: code.observe(announced).eq(0))
        record = code.local(8 * (_AWAITED + 1), code.depth)
        words = member, code.observe(announced), code.address_of(counters), yielder, size.like(0)
        for place, word in enumerate(words):
            code.store(record, place, word)
        body(Team(code, code.renewed(record)))

    code.when(member.eq(0), close_door, rarely=False)
    code.when(member < _CLOSED, work, rarely=False, sealed=True)


def _wait(code: Function, yielder: Value, waiting: Callable[[Value], Value]) -> None:
    def look(looks: Value) -> tuple[Value, Carried]:
        code.when(looks > _SPINS, lambda: code.call(code.pointer(yielder).name))
        return waiting(looks), [looks + 1]

    code.repeat(look, [code.constant(0)])


def _write_meeting(code: Function) -> None:
    """The count of arrivals only grows, so it never needs to be reset."""
    record = Pointer(code.arguments[0], 0)
    members, counters, yielder, before = (
        code.load(record, each, torch.int64) for each in (_MEMBERS, _COUNTERS, _YIELDER, _AWAITED)
    )

    def meet() -> None:
        arrivals, awaited = code.renewed(code.pointer(counters), 8 * _ARRIVALS), before + members
        code.store(record, _AWAITED, awaited)
        code.claim(arrivals)
        _wait(code, yielder, lambda _looks: code.observe(arrivals) < awaited)

    code.when(members > 1, meet, rarely=False)
    code.finish()
