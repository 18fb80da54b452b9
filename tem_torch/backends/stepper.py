"""What the runner asks of a backend."""

from typing import Protocol

import torch

from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import Carry

# Noise is drawn for many steps at once, but on the CPU no more than stays in cache.
_NORMALS_A_CHUNK = {"cpu": 2**18}
_NORMALS_A_DEVICE_CHUNK = 2**22
_LONGEST_CHUNK = 256


class Stepper(Protocol):
    """Steps are numbered as in `ChainState.step`. A stretch lies within one aligned chunk."""

    chunk: int

    def begin(self) -> Carry: ...

    def run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, list[torch.Tensor]]:
        """The carry after `steps`, and the position after each step in `keep`."""
        ...


def chunk_length(bound: BoundKernel, shortest: int = 1) -> int:
    """A power of two, so that chunks, blocks and the stretches between checks all nest."""
    noise = bound.stream
    budget = _NORMALS_A_CHUNK.get(noise.device.type, _NORMALS_A_DEVICE_CHUNK)
    steps = min(_LONGEST_CHUNK, max(shortest, budget // (noise.chains * noise.width)))
    return 1 << steps.bit_length() - 1
