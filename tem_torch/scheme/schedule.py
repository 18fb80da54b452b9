"""Step sizes, temperatures and radii, for any stretch of steps."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from tem_torch._util.checks import positive_number, real_number, real_tensor
from tem_torch._util.devices import moved_to
from tem_torch.scheme.step import StepParams
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.regions import Region

StepSize = float | Callable[[int], float]
Temperature = float | torch.Tensor | Callable[[int], Any]


def checked_temperature(name: str, value: Any, allow_zero: bool) -> float | torch.Tensor:
    if isinstance(value, float) and 0 < value < math.inf:
        return value
    temperature = real_tensor(name, value)
    if temperature.ndim > 1:
        raise ValueError(f"{name} must be a number or (chains,), got {tuple(temperature.shape)}.")
    if (temperature < 0).any():
        raise ValueError(f"{name} must not be negative, got {value!r}.")
    if not allow_zero and (temperature == 0).any():
        raise ValueError(
            f"{name} must be positive for this kernel, got {value!r}. For gradient descent, use "
            "TEM with temperature=0."
        )
    return temperature if temperature.ndim else temperature.item()


def step_size_at(step_size: StepSize, step: int) -> float:
    """A schedule may touch 0, and the chains then stay where they are."""
    if not callable(step_size):
        return step_size
    name, value = f"step_size({step})", step_size(step)
    return real_number(name, value) and positive_number(name, value)


def largest_step_size(step_size: StepSize, steps: range) -> float:
    return max(step_size_at(step_size, step) for step in (steps if callable(step_size) else [0]))


class Clock:
    """The sum of the steps so far, from the `time` before the step `first`."""

    def __init__(self, step_size: StepSize, first: int, time: float) -> None:
        self._step_size = step_size
        self._start = self._latest = first, time

    def time_at(self, step: int) -> float:
        # One by one, so that a run which is cut and resumed rounds as a whole one does.
        known, time = self._latest if step >= self._latest[0] else self._start
        for each in range(known, step):
            time += step_size_at(self._step_size, each)
        self._latest = max(step, known), time
        return time


class Schedule:
    """`temperature` is None for a drift, whose noise is `√h·Σ·ξ` in place of `√(2Th)·P^½·ξ`.

    There is a `clock` if the drift depends on time.
    """

    def __init__(
        self,
        step_size: StepSize,
        temperature: Temperature | None,
        region: Region | None,
        like: torch.Tensor,
        allow_zero_temperature: bool = True,
        clock: Clock | None = None,
    ) -> None:
        self.step_size, self.clock = step_size, clock
        # Γ = 2T·P, so a diffusion Σ is the case T = ½ with Σ as the root of P.
        self.temperature = 0.5 if temperature is None else temperature
        self.region = region
        self.chains, self.dtype, self.device = len(like), like.dtype, like.device
        self.allow_zero_temperature = allow_zero_temperature
        # The chains that parameters are wanted for.
        self.rows = slice(None)
        self._fixed: tuple[slice, StepParams] | None = None
        self.constant = not (callable(step_size) or callable(temperature) or clock)

    def params(self, steps: Sequence[int]) -> StepParams:
        """The parameters of these steps, stacked on a first axis."""
        sizes = [step_size_at(self.step_size, step) for step in steps]
        radii = list(map(self.radius_at, sizes))
        temperatures = [self.temperature_at(step) for step in steps]
        times = [self.clock.time_at(step) if self.clock else 0.0 for step in steps]
        size, radius, time = torch.tensor([sizes, radii, times], dtype=torch.float64, device="cpu")
        if all(isinstance(each, float) for each in temperatures):
            temperature = size.new_tensor(temperatures)
            noise_scale = (2 * temperature * size).sqrt()
        else:
            ones = size.new_ones(self.chains)
            temperature = torch.stack([(ones * each)[self.rows, None] for each in temperatures])
            noise_scale = (2 * temperature * size[:, None, None]).sqrt()
        columns = size, temperature, noise_scale, radius, time
        if temperature.ndim == 1:  # One copy serves all.
            return StepParams(*moved_to(torch.stack(columns).to(self.dtype), self.device))
        return StepParams(*(moved_to(column.to(self.dtype), self.device) for column in columns))

    def params_at(self, step: int) -> StepParams:
        if self._fixed and self._fixed[0] == self.rows:
            return self._fixed[1]
        params = StepParams(*(column[0] for column in self.params([step])))
        self._fixed = (self.rows, params) if self.constant else None
        return params

    def radius_at(self, step_size: float) -> float:
        follows_the_step, largest = (
            isinstance(self.region, GrowthBound),
            torch.finfo(self.dtype).max,
        )
        if self.region is None or (follows_the_step and not step_size):
            return largest
        return min(self.region.radius_at(step_size), largest)

    def temperature_at(self, step: int) -> float | torch.Tensor:
        value = self.temperature
        if callable(value):
            name = f"temperature({step})"
            value = checked_temperature(name, value(step), self.allow_zero_temperature)
        if isinstance(value, torch.Tensor) and len(value) != self.chains:
            raise ValueError(
                f"temperature has shape {tuple(value.shape)}, but there are {self.chains} chains. "
                "Give one number, or one per chain."
            )
        return value


def radius_of(region: Region, like: torch.Tensor, step_size: float = 1.0) -> torch.Tensor:
    """The radius that a step would be given."""
    radius = Schedule(step_size, None, region, like).radius_at(step_size)
    return like.new_full((), radius)
