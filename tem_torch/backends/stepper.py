"""What the runner asks of a backend."""

import copy
from typing import Any, NamedTuple, Protocol

import torch

from tem_torch.drift import DriftFn
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import Carry
from tem_torch.scheme.observer import Observer

# Noise is drawn for many steps at once, but on the CPU no more than stays in cache.
_NORMALS_A_CHUNK = {"cpu": 2**18}
_NORMALS_A_DEVICE_CHUNK = 2**22
_LONGEST_CHUNK = 256


class Watch(NamedTuple):
    """What is kept of a step: the `observer`'s value, and then the carry's parts named."""

    observer: Observer
    aux: tuple[str, ...] = ()

    def parts(self, carry: Carry) -> list[torch.Tensor]:
        return [carry.position, *map(carry.part, self.aux)]

    def kept(self, draws: list[list[torch.Tensor]]) -> "Kept":
        """From the `parts` of each draw."""
        if not draws:
            return ()
        columns = zip(*draws, strict=True)
        stacked = [torch.stack(each) if len(each) > 1 else each[0][None] for each in columns]
        positions, *aux = (each.transpose(0, 1) for each in stacked)
        return self.observer(positions), *aux


# What a `Watch` keeps of some steps, each part as (chains, draws, ...); or () of none.
Kept = tuple[Any, ...]


class Stepper(Protocol):
    """Steps are numbered as in `ChainState.step`. A stretch lies within one aligned `chunk`."""

    chunk: int

    def begin(self) -> Carry: ...

    def run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, Kept]:
        """The carry after `steps`, and what is kept after each step in `keep`.

        It raises `NotCompilable` at a step that only eager code can take.
        """
        ...


def with_drift(bound: BoundKernel, drift_fn: DriftFn) -> BoundKernel:
    other = copy.copy(bound)
    other.drift_fn = drift_fn
    other.context = bound.context._replace(drift_fn=bound.scheme.evaluator(drift_fn))
    return other


def power_of_two(most: int) -> int:
    """Lengths are powers of two, so that chunks, blocks and the stretches between checks nest."""
    return 1 << max(1, most).bit_length() - 1


def steps_of_noise(bound: BoundKernel) -> int:
    """How many steps' normals may be held at once."""
    noise = bound.stream
    budget = _NORMALS_A_CHUNK.get(noise.device.type, _NORMALS_A_DEVICE_CHUNK)
    return power_of_two(min(_LONGEST_CHUNK, budget // (noise.chains * noise.width)))
