"""Drives several step sizes with one Brownian path, which is held a stretch at a time."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch

from tem_torch.backends.choice import Backend
from tem_torch.noise import Noise
from tem_torch.runtime.loop import Runner
from tem_torch.scheme.bound import BoundKernel


class _Tap:
    """Stands in for the finest run's noise, and remembers its last draw."""

    replayable: ClassVar[bool] = False

    def __init__(self, noise: Noise) -> None:
        self._noise = noise

    def draw(self, first_step: int, steps: int) -> torch.Tensor:
        self._first, self._normals = first_step, self._noise.draw(first_step, steps)
        return self._normals

    def normals(self, steps: range) -> torch.Tensor:
        return self._normals[steps.start - self._first : steps.stop - self._first]


class _Sums:
    """Stands in for a coarser run's noise: the scaled sums of `ratio` fine normals each."""

    replayable: ClassVar[bool] = False

    def __init__(self, noise: Noise, ratio: int) -> None:
        self._noise, self.ratio = noise, ratio
        self._unfinished: torch.Tensor | float = 0.0

    def add(self, normals: torch.Tensor, steps: range) -> None:
        """Take the normals of the next fine steps. The sums that they finish can then be drawn."""
        head = min(-steps.start % self.ratio, len(steps))
        whole = (len(steps) - head) // self.ratio
        tail = head + whole * self.ratio
        sums = normals[head:tail].unflatten(0, (whole, self.ratio)).sum(1)
        if head:
            self._unfinished = self._unfinished + normals[:head].sum(0, keepdim=True)
            if (steps.start + head) % self.ratio == 0:
                sums = torch.cat([self._unfinished, sums])
        if tail < len(steps):
            self._unfinished = normals[tail:].sum(0, keepdim=True)
        self._first = steps.start // self.ratio
        self._finished: torch.Tensor = sums / math.sqrt(self.ratio)

    def draw(self, first_step: int, steps: int) -> torch.Tensor:
        if (first_step, steps) == (self._first, len(self._finished)):
            return self._finished
        # Inductor's blocks reach beyond these steps.
        normals = self._finished.new_zeros(steps, self._noise.chains, self._noise.width)
        normals.narrow(0, self._first - first_step, len(self._finished)).copy_(self._finished)
        return normals


class SharedPath:
    """Runs from step 0, of which `coarse[i]` takes one step for `ratios[i]` of `fine`'s."""

    def __init__(
        self,
        fine: BoundKernel,
        coarse: Sequence[BoundKernel],
        ratios: Sequence[int],
        backend: Backend,
    ) -> None:
        fine.noise = self._tap = _Tap(fine.stream)
        sums = [_Sums(bound.stream, ratio) for bound, ratio in zip(coarse, ratios, strict=True)]
        for bound, noise in zip(coarse, sums, strict=True):
            bound.noise = noise
        self.runners = [Runner(bound, backend) for bound in (fine, *coarse)]
        self._fine, self._coarse = self.runners[0], list(zip(self.runners[1:], sums, strict=True))

    def advance_to(self, fine_step: int) -> None:
        while steps := self._fine.next_chunk(fine_step):
            self._fine.advance_to(steps.stop)
            for runner, sums in self._coarse:
                sums.add(self._tap.normals(steps), steps)
                runner.advance_to(steps.stop // sums.ratio)
