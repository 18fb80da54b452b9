"""Counter-based standard normals: a function of seed, stream, step, chain and coordinate.

The seed encrypts (step, stream) into a key. That key encrypts (chain, coordinate // 2) into two
words, which Box–Muller turns into two normals. For float64 a second key supplies 32 more bits a
uniform, so float64 noise refines the float32 noise of the same seed.
"""

import enum
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import torch

from tem_torch._util.buffers import BufferPool
from tem_torch.noise import portable


class Stream(enum.IntEnum):
    """Independent uses of one seed. The numbers are part of the stream's definition."""

    STEPS = 0
    AUX = 1
    PILOT = 2
    PROBE = 3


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

    def draw(
        self,
        first_step: int,
        steps: int,
        *,
        chains_last: bool = False,
        generate: Callable[..., torch.Tensor] = ...,
    ) -> torch.Tensor:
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

    def draw(
        self,
        first_step: int,
        steps: int = 1,
        *,
        chains_last: bool = False,
        generate: Callable[..., torch.Tensor] = portable.normals,
    ) -> torch.Tensor:
        """Normals of shape (steps, chains, width).

        `chains_last` changes the strides only. `generate` serves devices other than the CPU.
        """
        address = (self.seed & 0xFFFFFFFF, self.seed >> 32, first_step, int(self.stream))
        pairs = (self.width + 1) // 2
        if self.device.type == "cpu":
            from tem_torch.noise import cpu

            a_step = self.chains * 2 * pairs
            inner = (1, self.chains) if chains_last else (2 * pairs, 1)
            out = self._pool.empty_strided(
                (steps, self.chains, 2 * pairs), (a_step, *inner), self.dtype
            )
            cpu.fill(out, address, self.first_chain)
        else:
            words = torch.tensor([*address, self.first_chain], device="cpu")
            words = words.to(self.device, non_blocking=True)
            out = generate(words, steps, self.chains, pairs, self.dtype)
            out = out.mT.contiguous().mT if chains_last else out
        return out[..., : self.width] if self.width % 2 else out
