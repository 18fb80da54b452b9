"""Drives several step sizes with one Brownian path, which is held a stretch at a time."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch

from tem_torch.noise import Noise
from tem_torch.runtime.loop import Runner


class _Tap:
    """Stands in for the finest run's noise, and remembers its last draw."""

    replayable: ClassVar[bool] = False

    def __init__(self, noise: Noise) -> None:
        self._noise = noise

    def draw(self, first_step: int, steps: int, **layout: Any) -> torch.Tensor:
        self._first, self._normals = first_step, self._noise.draw(first_step, steps, **layout)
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
        # Summing runs several times faster with the axes in the order that they have in memory.
        axes = (0, 2, 1) if normals.stride(1) < normals.stride(2) else (0, 1, 2)
        stored = normals.permute(axes)
        sums = stored[head:tail].unflatten(0, (whole, self.ratio)).sum(1)
        if head:
            self._unfinished = self._unfinished + stored[:head].sum(0, keepdim=True)
            if (steps.start + head) % self.ratio == 0:
                sums = torch.cat([self._unfinished, sums])
        if tail < len(steps):
            self._unfinished = stored[tail:].sum(0, keepdim=True)
        self._first = steps.start // self.ratio
        self._finished = sums.permute(axes) / math.sqrt(self.ratio)

    def draw(self, first_step: int, steps: int, **layout: Any) -> torch.Tensor:
        # Compiled code is tied to the strides of a true draw, so one is made and overwritten.
        normals = self._noise.draw(first_step, steps, **layout)
        normals.narrow(0, self._first - first_step, len(self._finished)).copy_(self._finished)
        return normals


class SharedPath:
    """Runners from step 0, of which `coarse[i]` takes one step for `ratios[i]` of `fine`'s."""

    def __init__(self, fine: Runner, coarse: Sequence[Runner], ratios: Sequence[int]) -> None:
        self._fine, self._tap = fine, _Tap(fine.bound.stream)
        self._coarse = [
            (runner, _Sums(runner.bound.stream, ratio))
            for runner, ratio in zip(coarse, ratios, strict=True)
        ]
        fine.bound.noise = self._tap
        for runner, sums in self._coarse:
            runner.bound.noise = sums

    def advance_to(self, fine_step: int) -> None:
        while steps := self._fine.next_chunk(fine_step):
            self._fine.advance_to(steps.stop)
            for runner, sums in self._coarse:
                sums.add(self._tap.normals(steps), steps)
                runner.advance_to(steps.stop // sums.ratio)
