"""What steps count, for each chain."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch


class Stats(NamedTuple):
    """One step's counts, or their sums over many. None is a count that is 0 for every chain.

    Attributes:
        truncated: the region acted.
        depth, inward: the `Contact` with the region's boundary.
        wall_kicks: a singular drift threw the chain far from a wall of the support.
        accepted: the proposal was accepted.
        undefined: the proposal's energy was NaN.
        apart: a coupled pair had not yet met.
        round_trips: a ladder's state came back to the reference from the target.
        refused_swaps: for each pair of neighbouring rungs, the chance that a swap is refused.
        bridge: for each such pair, the two terms whose ratio gives that of their normalisers.
        rung_accepted: for each rung, the last move of a sweep was accepted.
        diverging: the energy error passed `DIVERGENT`. It is never summed, but is the last step's.
    """

    truncated: torch.Tensor | None = None
    depth: torch.Tensor | None = None
    inward: torch.Tensor | None = None
    wall_kicks: torch.Tensor | None = None
    accepted: torch.Tensor | None = None
    undefined: torch.Tensor | None = None
    apart: torch.Tensor | None = None
    round_trips: torch.Tensor | None = None
    refused_swaps: torch.Tensor | None = None
    bridge: torch.Tensor | None = None
    rung_accepted: torch.Tensor | None = None
    diverging: torch.Tensor | None = None

    @classmethod
    def zeros(cls, names: Iterable[str], x: torch.Tensor) -> "Stats":
        """Sums that start at 0, for the batch `x`. Lengths have its dtype, and events are ints."""
        dtypes = {name: x.dtype if name in ("depth", "inward") else torch.int32 for name in names}
        dtypes |= {name: torch.bool for name in dtypes if name == "diverging"}
        return cls(**{name: x.new_zeros(len(x), dtype=dtype) for name, dtype in dtypes.items()})

    def map(self, function: Callable[[torch.Tensor], torch.Tensor]) -> "Stats":
        return Stats._make(None if each is None else function(each) for each in self)

    def plus(self, other: "Stats") -> "Stats":
        if all(each is None for each in other):
            return self
        # Adding 0 turns a first bool into an int.
        sums = Stats._make(
            total if new is None else new + (0 if total is None else total)
            for total, new in zip(self, other, strict=True)
        )
        return sums if other.diverging is None else sums._replace(diverging=other.diverging)


CONTACT_STATS = ("truncated", "depth", "inward")
