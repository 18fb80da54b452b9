"""Compares a recording with the function again, at the points that the chains have reached."""

import contextlib
import math
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import torch

from tem_torch._util.generators import borrowed_generators
from tem_torch._util.turns import sharers
from tem_torch.compiler.capture.comparison import are_close, are_equal, are_one_function
from tem_torch.compiler.capture.digest import digest_of
from tem_torch.compiler.capture.graph import Recording
from tem_torch.compiler.capture.record import Refusal, copies_of, record
from tem_torch.compiler.capture.replay import is_random, replay
from tem_torch.errors import UNDEFINED

# Of a run's time. A check may take longer than the last one did, and one more comes at the end.
_SHARE = 0.005
# From this many elements, a short run's check first tries a share of the rows.
_LARGE_BATCH, _ROWS_TRIED = 2**20, 1 / 16
_CHANGED = "no longer gives what it gave when it was recorded"

# Says whether compiled code gives these results at the first rows of a batch, and if asked, does
# so to rounding.
Comparison = Callable[[torch.Tensor, Sequence[torch.Tensor], bool], bool]


class Budget:
    """Says when the time since the last check has paid for another. No draw depends on that."""

    def __init__(self, seconds: float) -> None:
        self._pay(seconds)

    def _pay(self, seconds: float) -> None:
        # Groups that take turns have one clock, and so one share between them.
        self._next = time.perf_counter() + seconds * sharers() / _SHARE

    @contextlib.contextmanager
    def spent(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._pay(time.perf_counter() - start)

    def allows_a_check(self) -> bool:
        return time.perf_counter() >= self._next


@dataclass(eq=False)
class Backstop:
    """`recording` is of `function`, at a batch and then the `more` arguments.

    `data` are the tensors that compiled code reads, whose values the recording has as they were.
    Where it only shares their memory, a digest is kept.
    It is `reused` if it also serves other calls, so that no one of them is owed a check at its end.
    It is `refuted` once a check has failed, which also calls `on_mismatch`.
    """

    function: Callable[..., Sequence[torch.Tensor]]
    recording: Recording
    data: Sequence[torch.Tensor]
    budget: Budget
    more: Sequence[torch.Tensor] = ()
    reused: bool = False
    on_mismatch: Callable[[], None] | None = None
    has_looked: bool = False
    refuted: bool = False
    _comparisons: dict[int, Callable[[], Comparison | None]] = field(default_factory=dict)
    _digests: Sequence[tuple[torch.Tensor, torch.Tensor]] = ()

    def __post_init__(self) -> None:
        if self.reused and not self.budget.allows_a_check():  # This call is unlikely to have one.
            return
        pairs = zip(self.recording.inputs, self.data, strict=True)
        self._digests = [
            (each, digest_of(each))
            for read, each in pairs
            if read.untyped_storage() is each.untyped_storage()
        ]

    def compare_by(self, method: Comparison, chains: int) -> None:
        """While its compiled code is in use. A sharded model has code for two sizes of batch."""
        self._comparisons[chains] = weakref.WeakMethod(method)

    def _comparison(self, x: torch.Tensor) -> Comparison | None:
        return self._comparisons.get(len(x), lambda: None)()

    def mismatch(self, x: torch.Tensor) -> str | None:
        """How the function differs at `x`, if it does."""
        self.has_looked, reason = True, self._mismatch(x)
        self.refuted |= reason is not None
        if reason and self.on_mismatch:
            self.on_mismatch()
        return reason

    def _mismatch(self, x: torch.Tensor) -> str | None:
        if not all(digest_of(each).equal(digest) for each, digest in self._digests):
            return f"{_CHANGED}, since a tensor that it reads has been changed in place"
        # Recording would be too large a share of a short run.
        if not self.budget.allows_a_check() and self._agrees_unrecorded(x):
            return None
        old = self.recording
        arguments = [x[: old.graph.arguments[0].view.shape[0]], *self.more]
        try:
            new = record(self.function, arguments)
            results, is_same = new.results, are_one_function(old, new)
        except Refusal as refusal:
            if refusal.results is None or is_random(old):  # Another thread may have drawn too.
                return None
            results, is_same = refusal.results, False
        except Exception:  # The run has not yet asked for the function there, and may never.
            return None
        if not is_same:  # Other operations may still give the same values.
            try:
                with borrowed_generators(), torch.no_grad():
                    expected = replay(old.graph, copies_of(arguments), old.inputs, old.numbers)
            except (*UNDEFINED, IndexError):
                expected = []
            if len(results) != len(expected) or not are_close(results, expected):
                return _CHANGED
        if (agrees := self._comparison(x)) and not agrees(x, results, False):
            return "gives other values than its compiled code does"
        return None

    def _agrees_unrecorded(self, x: torch.Tensor) -> bool:
        """To rounding. A function that takes batches of one length only need not."""
        # Compiled code may have followed a change to its data, and would then agree.
        if not all(map(are_equal, self.recording.inputs, self.data)):
            return False
        rows = math.ceil(_ROWS_TRIED * len(x)) if x.numel() >= _LARGE_BATCH else len(x)
        if (agrees := self._comparison(x)) and self.recording.results[0].shape[0] == len(x):
            with contextlib.suppress(Exception), borrowed_generators():
                results = self.function(x[:rows].clone(), *self.more)
                return len(results[0]) == rows and agrees(x, results, True)
        return False
