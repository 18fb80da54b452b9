"""Applies the user's `observe` or `f` to many draws at once."""

from typing import Any

import torch

from tem_torch.drift import Function
from tem_torch.layout import (
    Layout,
    Position,
    describe_shape,
    map_position,
    summing_dtype,
    tensors_of,
)
from tem_torch.scheme.bound import BoundKernel


class Observer:
    """With no function, the draws themselves. `example` is the value at the start."""

    def __init__(
        self, name: str, function: Function | None, layout: Layout, start: Position
    ) -> None:
        self.function, self.layout = function, layout
        self.example = start
        self._vectorised = True
        if function is None:
            return
        if not callable(function):
            raise TypeError(f"{name} must be a function of x, got {type(function).__name__}.")
        self.example = function(map_position(torch.clone, start))
        chains = len(tensors_of(start)[0])
        parts = tensors_of(self.example)
        if not all(
            isinstance(part, torch.Tensor) and part.shape[:1] == (chains,) for part in parts
        ):
            raise ValueError(
                f"{name} returned {describe_shape(self.example)} for x of shape "
                f"{describe_shape(start)}. It must return a tensor, or a dict of them, with a row "
                f"for each chain: ({chains}, ...)."
            )

    def __call__(self, draws: list[torch.Tensor]) -> Any:
        """The values, as (chains, draws, ...)."""
        if self.function is None:
            stacked = draws[0][None] if len(draws) == 1 else torch.stack(draws)
            return self.layout.unflatten(stacked.transpose(0, 1))
        # A copy, so that a function which works in place cannot reach the chains.
        positions = self.layout.unflatten(torch.stack(draws))
        if self._vectorised and len(draws) > 2:
            try:
                return torch.vmap(self.function, out_dims=1, randomness="different")(positions)
            except (RuntimeError, ValueError, TypeError):  # It branches on values, or leaves torch.
                self._vectorised = False
        values = [
            self.function(self.layout.unflatten(draw.clone(memory_format=torch.contiguous_format)))
            for draw in draws
        ]
        return map_position(lambda *parts: torch.stack(parts, 1), *values)


class FlatObserver(Observer):
    """The user's `f`, from a flat batch to flat values."""

    def __init__(self, f: Any, bound: BoundKernel) -> None:
        if f is None:
            raise TypeError("f must be a function of x, got None.")
        super().__init__("f", f, bound.layout, bound.state.position)
        self._values, self._like = Layout.of(self.example), bound.start

    def at(self, x: torch.Tensor) -> torch.Tensor:
        dtype = summing_dtype(x.device)
        return self._values.flatten(map_position(lambda part: part[:, 0].to(dtype), self([x])))

    def shaped(self, values: torch.Tensor) -> Position:
        """A flat row of values, shaped like one chain's."""
        return self._values.unflatten(values.to(self._like))
