"""Shards chains over the ranks of `torch.distributed`.

Every rank holds the whole state between stretches of steps, and steps only its own rows. Warm-up's
decisions are taken by rank 0 alone, which has the others evaluate their rows for it, so they are
the decisions that one process would take, and ranks can never disagree about them.
"""

import atexit
import contextlib
import copy
import os
import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch.utils._pytree import tree_map_only

from tem_torch.drift import Field, Force
from tem_torch.errors import DivergenceError
from tem_torch.kernels.dynamics import Carry
from tem_torch.kernels.process import Process
from tem_torch.kernels.state import ChainState
from tem_torch.layout import map_position

T = TypeVar("T")


class Alone:
    """One process that has all the chains. `Ranks` documents the methods."""

    leads = True
    rows = slice(None)

    def own_field(self, field: Field) -> Field:
        return field

    def own_process(self, process: Process) -> Process:
        return process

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

    def lead(self, field: Field, task: Callable[[Field], T]) -> T:
        return task(field)


class Ranks(Alone):
    def __init__(self, chains: int, device: torch.device) -> None:
        join(device)
        self.device, size = device, dist.get_world_size()
        self.leads = dist.get_rank() == 0
        if len(set(counts := self.collect(chains))) > 1 or chains < size:
            raise ValueError(
                "distributed=True needs the same whole batch on every rank, with at least one "
                f"chain a rank, but the {size} ranks have {counts} chains."
            )
        edges = [chains * rank // size for rank in range(size + 1)]
        self.shards = list(map(slice, edges[:-1], edges[1:]))
        self.rows = self.shards[dist.get_rank()]

    def own_field(self, field: Field) -> Field:
        """`field` for this rank's rows."""
        own = copy.copy(field)
        own.chain_args = tuple(map_position(self._own, each) for each in field.chain_args)
        return own

    def own_process(self, process: Process) -> Process:
        """`process` for this rank's rows. Its field must be this rank's already."""
        state = process.state._map_batches(self._own)
        own = Process(process.kernel, state, process.field, self.rows.start)
        own.timetable = copy.copy(process.timetable)
        own.timetable.rows = self.rows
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
        # An eager run has no counts until its region first acts.
        kinds = {name: count.dtype for part in parts for name, count in part.counts.items()}
        counts = {
            name: torch.cat([p.counts.get(name, 0 * p.failures()).to(dtype) for p in parts])
            for name, dtype in kinds.items()
        }
        return Carry(
            torch.cat([part.position for part in parts]),
            tuple(map(torch.cat, zip(*(part.memory for part in parts), strict=True))),
            counts,
            torch.cat([part.failures() for part in parts]),
        )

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

    def lead(self, field: Field, task: Callable[[Field], T]) -> T:
        """Run `task` on rank 0 with a field for all chains, and give every rank its outcome."""
        outcome: list[Any] = [None]
        if not self.leads:
            while self._evaluate(field, None) is not None:
                pass
            dist.broadcast_object_list(outcome)
            if isinstance(outcome[0], Exception):
                raise _moved(outcome[0], self.device)
            received: T = _moved(outcome[0], self.device)
            return received
        try:
            outcome[0] = result = task(_WholeField(field, self))
        except Exception as error:
            outcome[0] = _portable(error)
            raise
        finally:
            self._evaluate(field, [None] * len(self.shards))
            dist.broadcast_object_list([_moved(outcome[0], "cpu")])
        return result

    def whole_force(self, field: Field, x: torch.Tensor) -> Force:
        forces = self._evaluate(field, [_moved(x[rows], "cpu") for rows in self.shards]) or []
        for force in forces:
            if isinstance(force, Exception):
                raise force
        drifts, energies = zip(*_moved(forces, self.device), strict=True)
        return Force(torch.cat(drifts), None if energies[0] is None else torch.cat(energies))

    def _evaluate(self, field: Field, shards: list[Any] | None) -> list[Any] | None:
        """One round: rank 0 deals `shards` out and gets the forces. None ends the rounds."""
        received: list[Any] = [None]
        dist.scatter_object_list(received, shards)
        if received[0] is None:
            return None
        try:
            force: Any = _moved(field(received[0].to(self.device)), "cpu")
        except Exception as error:
            force = _portable(error)
        forces: list[Any] = [None] * len(self.shards)
        dist.gather_object(force, forces if self.leads else None)
        return forces

    def _own(self, batch: torch.Tensor) -> torch.Tensor:
        return batch[self.rows]


class _WholeField(Field):
    def __init__(self, own: Field, ranks: Ranks) -> None:
        vars(self).update(vars(own))
        self._own, self._ranks = own, ranks

    def __call__(self, x: torch.Tensor) -> Force:
        return self._ranks.whole_force(self._own, x)


def join(device: torch.device) -> None:
    """Use the user's process group, or make one from what `torchrun` has set."""
    if dist.is_available() and dist.is_initialized():
        return
    if not dist.is_available() or "WORLD_SIZE" not in os.environ:
        raise ValueError(
            "distributed=True needs a process group. Start the script with torchrun, or call "
            "torch.distributed.init_process_group first."
        )
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())


def _moved(value: Any, device: torch.device | str) -> Any:
    def move(leaf: Any) -> Any:
        if isinstance(leaf, DivergenceError):
            return DivergenceError(str(leaf), leaf.state.to(device), leaf.step, leaf.chains)
        # A copy, because pickling a slice would send all of the tensor that it views.
        return leaf.to(device) if isinstance(leaf, ChainState) else leaf.to(device, copy=True)

    return tree_map_only((torch.Tensor, ChainState, DivergenceError), move, value)


def _portable(error: Exception | None) -> Exception | None:
    """`error`, or a stand-in if it would not survive the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Rank {dist.get_rank()} raised {type(error).__name__}: {error}")
    return error
