"""Between the user's tensors, or dicts of them, and the flat (chains, d) batch of a step."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tem_torch._util.checks import HALF_DTYPES
from tem_torch._util.devices import moved_like
from tem_torch._util.internals import has_values
from tem_torch.errors import name_chains

Position = torch.Tensor | dict[str, torch.Tensor]


def map_position(function: Callable[..., torch.Tensor], *positions: Any) -> Any:
    """Apply `function` to a tensor, or key by key to dicts of tensors."""
    if isinstance(positions[0], Mapping):
        return {key: function(*(each[key] for each in positions)) for key in positions[0]}
    return function(*positions)


def tensors_of(position: Any) -> list[Any]:
    """The tensors of a position, a dict's in the order of its sorted keys."""
    if isinstance(position, Mapping):
        return [position[key] for key in sorted(position)]
    return [position]


def select_chains(chosen: torch.Tensor, new: torch.Tensor, old: torch.Tensor) -> torch.Tensor:
    """The rows of `new` for the `chosen` chains, and those of `old` for the others."""
    return torch.where(chosen.view(-1, *[1] * (new.ndim - 1)), new, old)


def describe_shape(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{k!r}: {describe_shape(v)}" for k, v in value.items()) + "}"
    return str(tuple(value.shape)) if isinstance(value, torch.Tensor) else type(value).__name__


@dataclass(frozen=True)
class Layout:
    """The event shapes of a position. `keys` is None for a plain tensor."""

    keys: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, position: Position, batch_dims: int = 1) -> "Layout":
        keys = tuple(sorted(position)) if isinstance(position, Mapping) else None
        return cls(keys, tuple(tuple(part.shape[batch_dims:]) for part in tensors_of(position)))

    @property
    def size(self) -> int:
        return sum([math.prod(shape) for shape in self.shapes])

    def flatten(self, position: Position) -> torch.Tensor:
        parts = [
            part.reshape(*part.shape[: part.ndim - len(shape)], math.prod(shape))
            if len(shape) != 1
            else part
            for part, shape in zip(tensors_of(position), self.shapes, strict=True)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def unflatten(self, flat: torch.Tensor) -> Position:
        batch = flat.shape[:-1]
        if self.keys is None:
            shape = self.shapes[0]
            return flat if len(shape) == 1 else flat.reshape((*batch, *shape))
        parts = flat.split([math.prod(shape) for shape in self.shapes], -1)
        # Contiguous, because users' functions call `view`.
        return {
            key: part.reshape((*batch, *shape)).contiguous()
            for key, part, shape in zip(self.keys, parts, self.shapes, strict=True)
        }

    def per_coordinate(self, name: str, value: Position, like: torch.Tensor) -> torch.Tensor:
        """A number, a (d,) vector or an event-shaped `value`, as a () or (d,) tensor."""
        if isinstance(value, torch.Tensor) and value.shape in ((), (self.size,)):
            return moved_like(value, like)
        if Layout.of(value).keys == self.keys:
            try:
                pairs = zip(tensors_of(value), self.shapes, strict=True)
                flat = torch.cat([part.expand(shape).flatten() for part, shape in pairs])
                return moved_like(flat, like)
            except RuntimeError:
                pass
        event = self.unflatten(torch.empty(self.size, device="meta"))
        raise ValueError(
            f"{name} has shape {describe_shape(value)}, but one chain has shape "
            f"{describe_shape(event)}. Give a number, that shape, or ({self.size},)."
        )

    def name_coordinate(self, index: int, whole: str = "x") -> str:
        """'x[0,1]' or 'key[3]' for a flat coordinate."""
        for key, shape in zip(self.keys or (whole,), self.shapes, strict=True):
            if index < math.prod(shape):
                where = ",".join(map(str, np.unravel_index(index, shape))) if shape else ""
                return f"{key}[{where}]" if shape else key
            index -= math.prod(shape)
        raise IndexError(index)


def checked_start(x0: Any) -> tuple[Position, torch.dtype]:
    """A private copy of `x0` in float32 or float64, and the dtype that it came in."""
    parts = tensors_of(x0)
    if isinstance(x0, Mapping) and not all(isinstance(key, str) for key in x0):
        raise TypeError(f"The keys of x0 must be strings, got {list(x0)}.")
    if any(isinstance(part, Mapping) for part in parts):
        raise TypeError(
            f"x0 must be a flat dict of tensors, got {describe_shape(x0)}. Flatten it, with keys "
            'such as "layer.weight", as named_parameters() does.'
        )
    if not parts or not all(isinstance(part, torch.Tensor) for part in parts):
        raise TypeError(
            "x0 must be a tensor of shape (chains, *event) or a dict of such tensors, got "
            f"{describe_shape(x0)}. Convert arrays and lists with torch.as_tensor."
        )
    if any(part.ndim == 0 or part.numel() == 0 or len(part) != len(parts[0]) for part in parts):
        raise ValueError(
            f"x0 has shape {describe_shape(x0)}, but each tensor must be non-empty, with the same "
            "number of chains on its first axis. For one chain, use x0[None]."
        )
    kinds = sorted({f"{part.dtype} on {part.device}" for part in parts})
    if len(kinds) > 1:
        raise TypeError(f"x0 mixes {' and '.join(kinds)}. Give every tensor one dtype and device.")
    dtype = parts[0].dtype
    if dtype.is_complex:
        raise TypeError(
            f"x0 must be real, got {dtype}. Sample torch.view_as_real(x0), and call "
            "torch.view_as_complex(x) inside the energy."
        )
    if dtype not in (torch.float32, torch.float64, *HALF_DTYPES):
        raise TypeError(f"x0 must be floating point, got {dtype}. Use x0.float() or x0.double().")
    working = torch.float32 if dtype in HALF_DTYPES else dtype
    position = map_position(
        lambda part: part.detach().to(working, copy=True, memory_format=torch.contiguous_format), x0
    )
    finite = Layout.of(position).flatten(position).isfinite().all(-1)
    if has_values(finite) and not finite.all():
        chains = name_chains(~finite)
        raise ValueError(f"x0 is not finite in {chains}. Start every chain at a finite point.")
    return position, dtype
