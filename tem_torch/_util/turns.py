"""Runs the groups of a batch by turns, in one thread, so that they can share their steps.

Each is written as if it ran alone. It gives up its turn only in `meet`, `aside` and `pooled`.
"""

import contextvars
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from concurrent import futures
from typing import Any, NamedTuple, TypeVar

import torch

T = TypeVar("T")

_turns = contextvars.ContextVar["Turns | None"]("turns", default=None)


class _Meeting(NamedTuple):
    value: Any


class _Pooled(NamedTuple):
    serve: Callable[[list[Any]], Sequence[Any]]
    kind: Hashable
    request: Any


def meet(value: T) -> list[T]:
    """Wait for all that have not ended, and get their values."""
    turns = _turns.get()
    values: list[T] = turns.hand_over(_Meeting(value)) if turns else [value]
    return values


def sharers() -> int:
    """How many take turns, if they may share work."""
    return turns.count if (turns := _turns.get()) and turns.shares else 1


def aside(work: Callable[[], None]) -> None:
    """For `sharers`: do `work`, which seldom needs the interpreter, while others take turns."""
    turns = _turns.get()
    assert turns is not None
    turns.hand_over(turns.cores.submit(work))


def pooled(serve: Callable[[list[Any]], Sequence[T]], kind: Any, request: Any) -> T:
    """For `sharers`: once none can go on, `serve` answers all requests of this `kind` at once."""
    turns = _turns.get()
    assert turns is not None
    answer: T = turns.hand_over(_Pooled(serve, kind, request))
    return answer


class Turns:
    """Unless it `shares`, the order of turns is fixed, as ranks that talk to each other need.

    `between` is called after each turn, from the caller's own stack.
    """

    def __init__(self, shares: bool, between: Callable[[], None]) -> None:
        import greenlet

        self.shares, self._between, self._greenlet = shares, between, greenlet.greenlet
        self._caller = greenlet.getcurrent()
        self.cores = futures.ThreadPoolExecutor(torch.get_num_threads(), "tem-torch")
        # The task that last had its turn, and how many there are.
        self.current = self.count = 0

    def hand_over(self, wish: Any) -> Any:
        return self._caller.switch(wish)

    def run(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """If one raises, the others get a `KeyboardInterrupt`, on which they save their work."""
        workers, self.count = [self._greenlet(task) for task in tasks], len(tasks)
        for worker in workers:
            worker.gr_context = contextvars.copy_context()
            worker.gr_context.run(_turns.set, self)
        try:
            with self.cores:
                return self._schedule(workers)
        except BaseException:
            for worker in filter(None, workers):
                try:
                    worker.throw(KeyboardInterrupt)
                except (KeyboardInterrupt, Exception):  # The first error is the one to tell.
                    continue
            raise

    def _schedule(self, workers: list[Any]) -> list[Any]:
        results: list[Any] = [None] * len(workers)
        ready = deque[tuple[int, tuple[Any, ...]]]((number, ()) for number in range(len(workers)))
        running: dict[futures.Future[None], int] = {}
        pools, met = defaultdict[Any, dict[int, Any]](dict), dict[int, Any]()
        while ready or running or any(pools.values()) or met:
            if ready:
                self.current, answer = ready.popleft()
                wish = workers[self.current].switch(*answer)
                self._between()
                if workers[self.current].dead:
                    results[self.current] = wish
                elif isinstance(wish, _Meeting):
                    met[self.current] = wish.value
                elif isinstance(wish, _Pooled):
                    pools[wish.serve, wish.kind][self.current] = wish.request
                else:
                    running[wish] = self.current
            elif running:
                done = futures.wait(running, return_when=futures.FIRST_COMPLETED).done
                ready += [(running.pop(each), (each.result(),)) for each in done]
            elif key := next((key for key in pools if pools[key]), None):
                # The kind that was asked for first is an early stage's, so that laggards catch up.
                requests, pools[key] = pools[key], {}
                answers = key[0](list(requests.values()))
                ready += [(number, (each,)) for number, each in zip(requests, answers, strict=True)]
            else:
                ready += [(number, (list(met.values()),)) for number in sorted(met)]
                met.clear()
        return results
