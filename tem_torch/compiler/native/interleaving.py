"""Copies with the chains' axis innermost, so that a warp's threads touch neighbouring addresses."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch.compiler.native.indices import Index, flattened, row_major
from tem_torch.compiler.native.lanes import Lanes
from tem_torch.compiler.native.nodes import Load
from tem_torch.compiler.native.table import Derived


@dataclass(frozen=True)
class Interleaved(Derived):
    """Of the tensor at `slot`, whose chains lie along `axis`. `shape` is what one chain reads."""

    slot: Hashable
    axis: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, node: Load, lanes: Lanes) -> "Interleaved | None":
        """None if that would gain nothing, or if the chains share their axis with something."""
        chain_axis = lanes.axes[node]
        if chain_axis is None or node.operands or len(node.shape) == 1:
            return None
        axis, shape = chain_axis.axis, node.shape
        if shape[axis] != lanes.chains:
            return None
        return cls(node.slot, axis, (*shape[:axis], *shape[axis + 1 :]))

    def place(self, index: Sequence[Index]) -> tuple[Index, Index]:
        """The number of an element within its chain, and that of the chain."""
        own = [*index[: self.axis], *index[self.axis + 1 :]]
        return flattened(own, row_major(self.shape)), index[self.axis]

    def value(self, values: Mapping[Any, Any]) -> torch.Tensor:
        tensor = as_stored(values[self.slot])
        tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
        # An axis that is only broadcast is read at its first place.
        return tensor.movedim(self.axis, -1)[tuple(map(slice, self.shape))].contiguous()


@dataclass(frozen=True)
class Written(Derived):
    """Where a kernel writes what is meant for the tensor at `slot`, until `fetch` is called."""

    slot: Hashable

    def value(self, values: Mapping[Any, Any]) -> torch.Tensor:
        moved: torch.Tensor = values[self.slot].movedim(0, -1)
        return moved if moved.is_contiguous() else moved.new_empty(moved.shape)

    def fetch(self, values: Mapping[Any, Any], written: torch.Tensor) -> None:
        """Users' functions call `view`, so whatever leaves a kernel has its rows whole again."""
        if not values[self.slot].movedim(0, -1).is_contiguous():
            values[self.slot].copy_(written.movedim(-1, 0))


def as_stored(tensor: torch.Tensor) -> torch.Tensor:
    """Without the flags by which torch conjugates or negates a view, which the code applies."""
    tensor = tensor.conj() if tensor.is_conj() else tensor
    return -tensor if tensor.is_neg() else tensor
