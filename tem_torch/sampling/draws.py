"""The output of `sample`, filled as the run goes."""

import math
from collections.abc import Callable

import torch

from tem_torch._util.memory import require_room
from tem_torch.backends.capture import records_itself
from tem_torch.drift import DriftFn
from tem_torch.layout import Position, describe_shape, map_position, tensors_of
from tem_torch.runtime.distributed import SingleProcess
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.observer import Observer

_BYTES_AT_ONCE = 2**24


class Draws:
    """`samples` has a row for every rank's chains. This rank fills its own, until `exchange`.

    If it `grows`, `count` is only a cap, and room is made as draws come. All `groups` need as much.
    `diverging` has a bool for each draw, or is None if those are not kept, or not all known.
    """

    diverging: torch.Tensor | None = None

    def __init__(
        self,
        observer: Observer,
        group: SingleProcess,
        chains: int,
        count: int,
        may_fail: bool,
        device: torch.device | str | None,
        grows: bool = False,
        groups: int = 1,
    ) -> None:
        def one_draw(part: torch.Tensor) -> torch.Tensor:
            dtype = torch.float32 if may_fail and not part.is_floating_point() else part.dtype
            return torch.empty(chains, *part.shape[1:], dtype=dtype, device="meta")

        draw = map_position(one_draw, observer.example)
        home = torch.device(device or tensors_of(observer.example)[0].device)
        self.bytes_a_draw = sum(part.nbytes for part in tensors_of(draw))
        self.observer, self.group, self._draw, self._cap = observer, group, draw, count
        self.filled = self._exchanged = 0
        self._groups = groups
        self.samples = map_position(
            lambda part: part.new_empty(chains, 0, *part.shape[1:], device=home), draw
        )
        self._make_room(1 if grows else count)

    def _make_room(self, count: int) -> None:
        if count <= (room := (like := tensors_of(self.samples)[0]).shape[1]):
            return
        count, home = max(count, min(2 * room, self._cap)), like.device
        require_room(
            count * self.bytes_a_draw * self._groups,
            home,
            f"num_samples={count} draws of shape {describe_shape(self._draw)}",
            "Keep fewer with thin=, keep less with observe=, or average with tt.estimate."
            + ("" if home.type == "cpu" else ' samples_device="cpu" keeps them off the device.'),
        )
        self._resize(count)

    def trim(self) -> None:
        """Give back the room that is left, once the run has ended."""
        if self.filled < tensors_of(self.samples)[0].shape[1]:
            self._resize(self.filled)

    def _resize(self, count: int) -> None:
        def resized(old: torch.Tensor, make: Callable[..., torch.Tensor]) -> torch.Tensor:
            new = make(old, len(old), count, *old.shape[2:])
            new[:, : self.filled] = old[:, : self.filled]
            return new

        self.samples = map_position(lambda old: resized(old, torch.Tensor.new_empty), self.samples)
        if self.diverging is not None:
            self.diverging = resized(self.diverging, torch.Tensor.new_zeros)

    def keep_divergences(self, scheme: Scheme, drift_fn: DriftFn) -> tuple[str, ...]:
        """The stats to hand to `add` after the values. Only a model's ArviZ data need any."""
        if not (records_itself(drift_fn) and "diverging" in scheme.stats):
            return ()
        like = tensors_of(self.samples)[0]
        self.diverging = like.new_zeros(like.shape[:2], dtype=torch.bool)
        return ("diverging",)

    def add(self, values: Position, diverging: torch.Tensor | None = None) -> None:
        count = tensors_of(values)[0].shape[1]
        self._make_room(self.filled + count)
        where = self.group.rows, slice(self.filled, self.filled + count)
        map_position(lambda out, new: out[where].copy_(new), self.samples, values)
        if self.diverging is None or diverging is None:  # Inductor hands over positions alone.
            self.diverging = None
        else:
            self.diverging[where] = diverging
        self.filled += count

    def blocks(self, start: int, stop: int) -> list[list[torch.Tensor]]:
        """Views of these draws, a bounded number at a time: a list of parts for each block."""
        self._make_room(stop)
        length = max(1, _BYTES_AT_ONCE // self.bytes_a_draw)
        return [
            [part[:, first : min(first + length, stop)] for part in tensors_of(self.samples)]
            for first in range(start, stop, length)
        ]

    def exchange(self) -> None:
        """Bring in the other ranks' rows of the draws made since the last exchange."""
        for block in self.blocks(self._exchanged, self.filled):
            for part in block:
                self.group.fill_rows(part)
        if self.diverging is not None and self.filled > self._exchanged:
            self.group.fill_rows(self.diverging[:, self._exchanged : self.filled])
        self._exchanged = self.filled

    def restored(self, count: int) -> None:
        """Rank 0 has read the first `count` draws: hand them to the others."""
        for block in self.blocks(0, count):
            for part in block:
                self.group.fill_from_leader(part)
        self.diverging = self.group.collect(self.diverging)[0]
        self.filled = self._exchanged = count


def blank(samples: Position, first_lost: torch.Tensor) -> None:
    """Set each chain's draws to NaN, from the given one on."""
    for part in tensors_of(samples):
        lost = (
            torch.arange(part.shape[1], device=part.device) >= first_lost.to(part.device)[:, None]
        )
        part.masked_fill_(lost.reshape(*lost.shape, *[1] * (part.ndim - 2)), math.nan)
