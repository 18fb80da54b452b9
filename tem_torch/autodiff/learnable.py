"""Gives the settings that require grad their graphs back, since a kernel holds plain copies."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from tem_torch._util.devices import moved_like, where_float64_is
from tem_torch.diffusion import Geometry
from tem_torch.layout import tensors_of
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.schedule import Schedule
from tem_torch.scheme.step import StepParams


def requires_grad(value: Any) -> bool:
    return any(getattr(part, "requires_grad", False) for part in tensors_of(value))


class Learnable(NamedTuple):
    """A kernel's `arguments` that require grad, and the names of all its scheme's `constants`."""

    arguments: Mapping[str, Any]
    constants: Sequence[str]


def attach(bound: BoundKernel, given: Learnable) -> None:
    x, context, (learnable, constants) = bound.start, bound.context, given
    if not learnable and bound.schedule.constant:
        return
    bound.schedule = _DifferentiableSchedule(bound.schedule, learnable, x, bound.state.step)
    geometry = context.geometry
    if "diffusion" in learnable:
        geometry = Geometry.diffusing(_widened(learnable["diffusion"]), x)
    if "preconditioner" in learnable:
        metric = bound.settings.metric_in(bound.state)
        assert metric is not None
        matrix = _matrix(learnable["preconditioner"], bound)
        geometry = Geometry.preconditioned(metric._replace(matrix=matrix), x)
    values = tuple(
        moved_like(learnable[name].reshape(()), x) if name in learnable else plain
        for name, plain in zip(constants, context.constants, strict=False)
    )
    bound.context = context._replace(geometry=geometry, constants=values or context.constants)


def _widened(tensor: torch.Tensor) -> torch.Tensor:
    return where_float64_is(tensor).double()


def _matrix(given: Any, bound: BoundKernel) -> torch.Tensor:
    size = bound.layout.size
    if isinstance(given, torch.Tensor) and given.shape == (size, size):
        return _widened(given + given.mT) / 2
    return _widened(bound.layout.per_coordinate("preconditioner", given, bound.start))


class _DifferentiableSchedule(Schedule):
    """It has the values of `plain`. A function of the step may return tensors with a graph too."""

    def __init__(
        self, plain: Schedule, learnable: Mapping[str, Any], like: torch.Tensor, first: int
    ) -> None:
        super().__init__(
            plain.step_size,
            plain.temperature,
            plain.region,
            like,
            plain.allow_zero_temperature,
            plain.clock,
        )
        self._like, self._first = like, first
        self._size_at = _at_each_step(learnable.get("step_size", plain.step_size))
        self._temperature_at = _at_each_step(learnable.get("temperature", plain.temperature))

    def params(self, steps: Sequence[int]) -> StepParams:
        plain = super().params(steps)
        size = self._attached(plain.size, [self._size_at(step) for step in steps])
        temperatures = [self._temperature_at(step) for step in steps]
        temperature, time = self._attached(plain.temperature, temperatures), plain.time
        if self.clock:
            earlier = [self._size_at(step) for step in range(self._first, max(steps))]
            sums = self._attached(time.new_zeros(len(earlier) + 1), [0.0, *earlier]).cumsum(0)
            time = time + sums[[step - self._first for step in steps]]
        # Each has its own root, whose slope at 0 would make the other's gradient NaN.
        root = size.sqrt().view(-1, *[1] * (temperature.ndim - 1)) * (2 * temperature).sqrt()
        return plain._replace(
            size=size,
            temperature=temperature,
            noise_scale=plain.noise_scale + (root - root.detach()),
            time=time,
        )

    def _attached(self, rows: torch.Tensor, sources: list[Any]) -> torch.Tensor:
        """`rows`, each with the gradient of its source."""
        if not any(map(requires_grad, sources)):
            return rows

        def zero(source: Any) -> torch.Tensor:
            if not requires_grad(source):
                return torch.zeros_like(rows[0])
            change = moved_like(source - source.detach(), self._like)
            return change.reshape(-1, 1).expand_as(rows[0]) if rows.ndim > 1 else change.reshape(())

        return rows + torch.stack([zero(source) for source in sources])


def _at_each_step(value: Any) -> Callable[[int], Any]:
    return functools.cache(value) if callable(value) else lambda _step: value
