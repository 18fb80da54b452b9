"""Shards chains over the ranks of `torch.distributed`.

Every rank holds the whole state between stretches of steps, and steps only its own rows. Warm-up's
decisions are taken by rank 0 alone, which has the others evaluate their rows for it, so they are
the decisions that one process would take, and ranks can never disagree about them.
"""

import atexit
import contextlib
import copy
import dataclasses
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from tem_torch._util.trees import map_only, map_tensors
from tem_torch.drift import DriftFn, Force
from tem_torch.errors import DivergenceError
from tem_torch.layout import map_position
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import Carry
from tem_torch.scheme.stats import Stats
from tem_torch.state import ChainState

T = TypeVar("T")

_HEARTBEAT_SECONDS = 0.25


class SingleProcess:
    """One process that has all the chains. `Sharded` documents the methods."""

    leads = is_alone = True
    rows = slice(None)

    def own_drift(self, drift_fn: DriftFn) -> DriftFn:
        return drift_fn

    def own_part(self, bound: BoundKernel) -> BoundKernel:
        return bound

    def together(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def collect(self, value: T) -> list[T]:
        return [value]

    def whole_carry(self, carry: Carry) -> Carry:
        return carry

    def fill_rows(self, batch: torch.Tensor) -> None:
        pass

    def fill_from_leader(self, batch: torch.Tensor) -> None:
        pass

    def lead(self, drift_fn: DriftFn, task: Callable[[DriftFn], T]) -> T:
        return task(drift_fn)


class Sharded(SingleProcess):
    is_alone = False

    def __init__(self, chains: int, device: torch.device) -> None:
        join(device)
        self.device, size = device, dist.get_world_size()
        self.leads, self._one_round = dist.get_rank() == 0, threading.Lock()
        if len(set(counts := self.collect(chains))) > 1 or chains < size:
            raise ValueError(
                "distributed=True needs the same whole batch on every rank, with at least one "
                f"chain a rank, but the {size} ranks have {counts} chains."
            )
        edges = [chains * rank // size for rank in range(size + 1)]
        self.shards = list(map(slice, edges[:-1], edges[1:]))
        self.rows = self.shards[dist.get_rank()]

    def own_drift(self, drift_fn: DriftFn) -> DriftFn:
        """`drift_fn` for this rank's rows."""
        own = copy.copy(drift_fn)
        own.chain_args = tuple(map_position(self._own, each) for each in drift_fn.chain_args)
        return own

    def own_part(self, bound: BoundKernel) -> BoundKernel:
        """`bound` for this rank's rows. Its drift must be this rank's already."""
        state = bound.state.map_batches(self._own)
        region = bound.region and bound.region.of_rows(self.rows)
        settings = dataclasses.replace(bound.settings, truncation=region)
        own = BoundKernel(settings, state, bound.drift_fn, first_chain=self.rows.start)
        own.schedule = copy.copy(bound.schedule)
        own.schedule.rows = self.rows
        return own

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the body raises on any rank, raise on all. The body must not communicate."""
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        failed = torch.tensor(int(error is not None), device=self.device)
        dist.all_reduce(failed)
        if failed:
            first = next(each for each in self.collect(_portable(error)) if each is not None)
            raise error or first

    def collect(self, value: T) -> list[T]:
        """Every rank's `value`, in the order of the ranks."""
        values: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(values, _moved(value, "cpu"))
        return [_moved(each, self.device) for each in values]

    def whole_carry(self, carry: Carry) -> Carry:
        """The carries of all ranks as one."""
        parts = self.collect(carry._replace(failed_at=carry.failures()))

        def joined(counts: tuple[torch.Tensor | None, ...]) -> torch.Tensor | None:
            # An eager run has no counts until its region first acts.
            if (like := next((each for each in counts if each is not None), None)) is None:
                return None
            pairs = zip(counts, parts, strict=True)
            return torch.cat(
                [like.new_zeros(len(p.position)) if c is None else c for c, p in pairs]
            )

        stats = Stats._make(map(joined, zip(*(part.stats for part in parts), strict=True)))
        rest = [(part.position, part.aux, part.failed_at) for part in parts]
        position, aux, failed_at = map_tensors(lambda *rows: torch.cat(rows), *rest)
        return Carry(position, aux, stats, failed_at)

    def fill_rows(self, batch: torch.Tensor) -> None:
        """Complete `batch`, of which each rank has filled its own rows."""
        for rank, rows in enumerate(self.shards):
            self._broadcast(batch[rows], rank)

    def fill_from_leader(self, batch: torch.Tensor) -> None:
        self._broadcast(batch, 0)

    def _broadcast(self, view: torch.Tensor, rank: int) -> None:
        packed = view.to(self.device).flatten().clone(memory_format=torch.contiguous_format)
        dist.broadcast(packed.view(torch.uint8), rank)
        view.copy_(packed.view(view.shape))

    def lead(self, drift_fn: DriftFn, task: Callable[[DriftFn], T]) -> T:
        """Run `task` on rank 0 with a drift for all chains, and give every rank its outcome."""
        outcome: list[Any] = [None]
        if not self.leads:
            while self._evaluate(drift_fn, None) is not None:
                pass
            dist.broadcast_object_list(outcome)
            if isinstance(outcome[0], Exception):
                raise _moved(outcome[0], self.device)
            received: T = _moved(outcome[0], self.device)
            return received
        try:
            with self._heartbeat(drift_fn):
                outcome[0] = result = task(_WholeDrift(drift_fn, self))
        except Exception as error:
            outcome[0] = _portable(error)
            raise
        finally:
            self._evaluate(drift_fn, [None] * len(self.shards))
            dist.broadcast_object_list([_moved(outcome[0], "cpu")])
        return result

    @contextlib.contextmanager
    def _heartbeat(self, drift_fn: DriftFn) -> Iterator[None]:
        """Empty rounds, so that ranks which only wait never reach the group's timeout."""
        done = threading.Event()

        def beat() -> None:
            _make_current(self.device)
            while not done.wait(_HEARTBEAT_SECONDS):
                with self._one_round:
                    self._evaluate(drift_fn, [()] * len(self.shards))

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def whole_force(self, drift_fn: DriftFn, x: torch.Tensor, time: torch.Tensor | None) -> Force:
        shards = [_moved((x[rows], time), "cpu") for rows in self.shards]
        with self._one_round:
            forces = self._evaluate(drift_fn, shards) or []
        for force in forces:
            if isinstance(force, Exception):
                raise force
        drifts, energies = zip(*_moved(forces, self.device), strict=True)
        return Force(torch.cat(drifts), None if energies[0] is None else torch.cat(energies))

    def _evaluate(self, drift_fn: DriftFn, shards: list[Any] | None) -> list[Any] | None:
        """One round: rank 0 deals `shards` out and gets the forces. None ends the rounds."""
        received: list[Any] = [None]
        dist.scatter_object_list(received, shards)
        if received[0] is None:
            return None
        if not received[0]:
            return []
        x, time = _moved(received[0], self.device)
        drift_fn.set_time(time)
        try:
            force: Any = _moved(drift_fn(x), "cpu")
        except Exception as error:
            force = _portable(error)
        forces: list[Any] = [None] * len(self.shards)
        dist.gather_object(force, forces if self.leads else None)
        return forces

    def _own(self, batch: torch.Tensor) -> torch.Tensor:
        return batch[self.rows]


class _WholeDrift(DriftFn):
    fixed_batch = True

    def __init__(self, own: DriftFn, group: Sharded) -> None:
        vars(self).update(vars(own))
        self._own, self._group = own, group

    def __call__(self, x: torch.Tensor) -> Force:
        return self._group.whole_force(self._own, x, self.time)


def join(device: torch.device) -> None:
    """Use the user's process group, or make one from what `torchrun` has set."""
    if dist.is_available() and dist.is_initialized():
        return _make_current(device)
    if not dist.is_available() or "WORLD_SIZE" not in os.environ:
        raise ValueError(
            "distributed=True needs a process group. Start the script with torchrun, or call "
            "torch.distributed.init_process_group first."
        )
    _make_current(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())


def _make_current(device: torch.device) -> None:
    """NCCL sends Python's objects through the thread's current device, which at first is GPU 0."""
    if device.type == "cuda":
        torch.cuda.set_device(device)


def first_ranks(value: int, device: torch.device) -> int:
    """The value that rank 0 has."""
    join(device)
    values = [value]
    dist.broadcast_object_list(values)
    return values[0]


def _moved(value: Any, device: torch.device | str) -> Any:
    def move(leaf: Any) -> Any:
        if isinstance(leaf, DivergenceError):
            return type(leaf)(str(leaf), leaf.state.to(device), leaf.step, leaf.chains)
        # A copy, because pickling a slice would send all of the tensor that it views.
        return leaf.to(device) if isinstance(leaf, ChainState) else leaf.to(device, copy=True)

    return map_only((torch.Tensor, ChainState, DivergenceError), move, value)


def _portable(error: Exception | None) -> Exception | None:
    """`error`, or a stand-in if it would not survive the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Rank {dist.get_rank()} raised {type(error).__name__}: {error}")
    return error
