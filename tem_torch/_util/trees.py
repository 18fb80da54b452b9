"""Nested tuples of tensors, in which None marks a place that holds none."""

from collections.abc import Sequence
from typing import Any, TypeVar

from torch.utils import _pytree as pytree

Tree = TypeVar("Tree")


def tensors_in(tree: Any) -> list[Any]:
    return [leaf for leaf in pytree.tree_leaves(tree) if leaf is not None]


def with_tensors(tree: Tree, tensors: Sequence[Any]) -> Tree:
    given = iter(tensors)
    filled: Tree = pytree.tree_map(lambda leaf: None if leaf is None else next(given), tree)
    return filled
