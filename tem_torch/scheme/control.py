"""The two kinds of control flow that a scheme may use, and that a compiler can follow."""

from collections.abc import Callable
from typing import TypeVar

import torch

Tensors = TypeVar("Tensors")


class Control:
    """As plain torch code takes them. Results are tuples, nested or not, of batches."""

    def rarely(
        self,
        needed: Callable[[], torch.Tensor],
        usual: Callable[[], Tensors],
        general: Callable[[], Tensors],
    ) -> Tensors:
        """`general()`, which is the cheaper `usual()` for a chain where it is not `needed()`."""
        return general()

    def repeat(
        self,
        count: torch.Tensor,
        body: Callable[[torch.Tensor, Tensors], Tensors],
        carried: Tensors,
    ) -> Tensors:
        """`carried = body(index, carried)`, the same `count` of times for every chain."""
        for index in torch.arange(int(count), device="cpu"):
            carried = body(index, carried)
        return carried
