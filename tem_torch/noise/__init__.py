"""Counter-based standard normals: a function of seed, stream, step, chain and coordinate.

The seed encrypts (step, stream) into a key. That key encrypts (chain, coordinate // 2) into two
words, which Box–Muller turns into two normals. For float64 a second key supplies 32 more bits a
uniform, so float64 noise refines the float32 noise of the same seed.
"""

import enum
import math
import operator
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import torch

from tem_torch._util.buffers import BufferPool
from tem_torch.jit.machine import ExecutionDenied, runs_machine_code
from tem_torch.noise import cpu, device

MOST_SUBSTEPS = 1024


class Stream(enum.IntEnum):
    """Independent uses of one seed. The numbers are part of the stream's definition."""

    STEPS = 0
    AUX = 1
    PILOT = 2
    PROBE = 3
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
        address, shape = self.address(first_step), (steps, self.chains, (self.width + 1) // 2)
        if self.device.type == "cpu" and runs_machine_code():
            size = 2 * math.prod(shape)
            out = self._pool.empty(size + cpu.OVERHANG, self.dtype)
            try:
                cpu.fill(out, address, *shape)
            except ExecutionDenied:  # The process has given the right up since it was asked.
                return self.draw(first_step, steps)
            out = out[:size].view(steps, self.chains, -1)
        else:
            ahead = self.stream not in (Stream.AUX, Stream.PROBE)
            out = device.draw(address, shape, self.dtype, self.device, ahead)
        return out[..., : self.width] if self.width % 2 else out


def nearby(x: torch.Tensor, distance: float = 0.1) -> torch.Tensor:
    """Points near `x`, since many functions agree at a start such as 0."""
    offset = Noise(0, len(x), x.shape[1], x.dtype, x.device, Stream.PROBE).draw(0)[0]
    return x + offset * (distance + 1e-3 * x.abs())
