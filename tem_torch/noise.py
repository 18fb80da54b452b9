"""Counter-based standard normals: a function of seed, stream, step, chain and coordinate."""

import enum
import operator
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import torch

from tem_torch._util.buffers import BufferPool
from tem_torch.compiler import random

MOST_SUBSTEPS = 1024


class Stream(enum.IntEnum):
    """Independent uses of one seed. The numbers are part of the stream's definition."""

    STEPS = 0
    AUX = 1
    PILOT = 2
    PROBE = random.PROBE_STREAM
    # The steps of these two are numbered `step·MOST_SUBSTEPS + substep`.
    SUBSTEPS = 4
    RUNGS = 5


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or draw one from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**63 - 1, (), device="cpu"))
    if isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be an integer or None, got {seed!r}.")
    if not 0 <= operator.index(seed) < 2**64:
        raise ValueError(f"seed must lie in [0, 2**64), got {seed}.")
    return operator.index(seed)


class NoiseSource(Protocol):
    """Where steps get their normals: the stream, or something that stands in for it."""

    # Whether earlier steps can be drawn again.
    replayable: ClassVar[bool]

    def draw(self, first_step: int, steps: int) -> torch.Tensor:
        """Normals of shape (steps, chains, width)."""
        ...


@dataclass(frozen=True)
class Noise:
    """The noise of a batch of chains, `width` normals a chain and step."""

    replayable: ClassVar[bool] = True

    seed: int
    chains: int
    width: int
    dtype: torch.dtype
    device: torch.device
    stream: Stream = Stream.STEPS
    first_chain: int = 0
    _pool: BufferPool = field(default_factory=BufferPool, repr=False, compare=False)

    def address(self, first_step: int) -> tuple[int, ...]:
        """The seed's two words, the step, the stream and the first chain."""
        seed = self.seed & 0xFFFFFFFF, self.seed >> 32
        return *seed, first_step, int(self.stream), self.first_chain

    def draw(self, first_step: int, steps: int = 1) -> torch.Tensor:
        """Normals of shape (steps, chains, width), which the caller must not change."""
        shape = steps, self.chains, self.width
        ahead = self.stream not in (Stream.AUX, Stream.PROBE)
        address = self.address(first_step)
        return random.draw(address, shape, self.dtype, self.device, self._pool, ahead)
