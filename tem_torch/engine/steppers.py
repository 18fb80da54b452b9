"""The eager way to take a stretch of steps, and what the compiled way shares with it."""

import itertools
from collections.abc import Iterable
from typing import Protocol

import torch

from tem_torch.kernels.dynamics import Carry, Step
from tem_torch.kernels.process import Process

# Noise is drawn for many steps at once, but on the CPU no more than stays in cache.
_NORMALS_A_CHUNK = {"cpu": 2**18}
_NORMALS_A_DEVICE_CHUNK = 2**22
_LONGEST_CHUNK = 256


class Stepper(Protocol):
    """Steps are numbered as in `ChainState.step`. A stretch lies within one aligned chunk."""

    process: Process
    chunk: int

    def begin(self) -> Carry: ...

    def run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, list[torch.Tensor]]:
        """The carry after `steps`, and the position after each step in `keep`."""
        ...


def chunk_length(process: Process, shortest: int = 1) -> int:
    """A power of two, so that chunks, blocks and the stretches between checks all nest."""
    noise = process.noise
    budget = _NORMALS_A_CHUNK.get(noise.device.type, _NORMALS_A_DEVICE_CHUNK)
    steps = min(_LONGEST_CHUNK, max(shortest, budget // (noise.chains * noise.width)))
    return 1 << steps.bit_length() - 1


class EagerStepper:
    def __init__(self, process: Process) -> None:
        self.process = process
        self.chunk = chunk_length(process)
        self._fixed_rates = process.timetable.rates_at(0) if process.timetable.constant else None

    def begin(self) -> Carry:
        return self.process.begin()

    def run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, list[torch.Tensor]]:
        process, kept = self.process, []
        normals = process.noise.draw(steps.start, len(steps)).unbind()
        rates: Iterable[tuple[torch.Tensor, ...]]
        if self._fixed_rates:
            rates = itertools.repeat(self._fixed_rates)
        else:
            rates = zip(*process.timetable.rates(steps), strict=True)
        for step, noise, rate in zip(steps, normals, rates, strict=False):
            carry = process.advance(carry, Step._make((*rate, noise, step - process.state.step)))
            if step in keep:
                kept.append(carry.position)
        return carry, kept
