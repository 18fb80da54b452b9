"""Applies the user's `observe` or `f` to many draws at once."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch

from tem_torch.drift import Function
from tem_torch.layout import (
    Layout,
    Position,
    describe_shape,
    map_position,
    tensors_of,
)


def given_its_rows(function: Any, chain_args: Sequence[Any]) -> Any:
    """A function of `x` alone. One that requires more arguments gets the first `chain_args`."""
    if not chain_args:
        return function
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):  # Torch's own functions have no signature.
        return function
    required = sum(e.kind < e.VAR_POSITIONAL and e.default is e.empty for e in parameters)
    if required < 2:
        return function
    takes_all = any(each.kind is each.VAR_POSITIONAL for each in parameters)
    rows = tuple(chain_args[: None if takes_all else required - 1])
    return lambda x: function(x, *rows)


class Observer:
    """With no function, the draws themselves. `example` is the value at the start.

    The backends note whether they have `judged` the function, and what they `captured` of it.
    """

    def __init__(
        self, name: str, function: Function | None, layout: Layout, start: Position
    ) -> None:
        self.function, self.layout = function, layout
        self.example = start
        self._vectorised = True
        self.judged = False
        self.captured: Any = None
        self._stand_ins: list[Function] = []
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

    def __call__(self, draws: torch.Tensor) -> Any:
        """The values at flat (chains, draws, d) positions, as (chains, draws, ...)."""
        if self.function is None:
            return self.layout.unflatten(draws)
        # A copy, so that a function which works in place cannot reach the chains.
        copies = draws.transpose(0, 1).clone(memory_format=torch.contiguous_format)
        if self._vectorised and len(copies) > 2:
            try:
                vectorised = torch.vmap(self.function, out_dims=1, randomness="different")
                return vectorised(self.layout.unflatten(copies))
            except (RuntimeError, ValueError, TypeError):  # It branches on values, or leaves torch.
                self._vectorised = False
                return self(draws)
        values = [self._at(draw) for draw in copies]
        return map_position(lambda *parts: torch.stack(parts, 1), *values)

    def call_for_each_draw(self, stand_ins: list[Function]) -> None:
        """The `stand_ins` give the parts of its first values, for calls that were made already."""
        self._vectorised, self._stand_ins = False, stand_ins

    def _at(self, draw: torch.Tensor) -> Any:
        assert self.function is not None
        if self._stand_ins and (parts := self._stand_ins.pop(0)(draw)) is not None:
            keys = Layout.of(self.example).keys
            return parts[0] if keys is None else dict(zip(keys, parts, strict=True))
        return self.function(self.layout.unflatten(draw))
