"""Which axis gets the lanes of a vector, and which the threads."""

from typing import NamedTuple

import torch

from tem_torch.compiler.native.target import Target

# Two vectors at once keep a core busy while each waits on its last result, if this many are left.
_FEWEST_DOUBLE_TILES = 4
_LARGEST_DOUBLED_STATE = 64


class Schedule(NamedTuple):
    """Code is written for one tile of chains, and each team of threads takes a tile at a time.

    Attributes:
        lanes: a tile's chains, each of which has a lane. With 0, a tile is one chain.
        width: in that case, the lanes that each loop spreads along an axis of its own; else 1.
        shared: a team may have several threads, which divide each large loop among them.

    Of these, only `width` changes the order of a sum, and so its rounding.
    """

    target: Target
    lanes: int
    width: int = 1
    shared: bool = False

    @classmethod
    def of(cls, chains: int, size: int, dtype: torch.dtype, across_chains: bool) -> "Schedule":
        target = Target.host()
        width = target.lanes(dtype)
        if not across_chains:
            return cls(target, 0, width)
        if chains >= 2 * width * _FEWEST_DOUBLE_TILES and size <= _LARGEST_DOUBLED_STATE:
            return cls(target, 2 * width)
        return cls(target, min(width, 1 << (chains - 1).bit_length()))

    @property
    def tile(self) -> int:
        return max(1, self.lanes)

    def tiles(self, chains: int) -> int:
        return -(-chains // self.tile)
