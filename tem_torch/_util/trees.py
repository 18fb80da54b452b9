"""Nested tuples and lists of tensors, in which None marks a place that holds none.

Torch's own pytrees do the same for more kinds of container, in several times as long.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Tree = TypeVar("Tree")


def map_tensors(function: Callable[[Any], Any], tree: Any) -> Any:
    if not isinstance(tree, tuple | list):
        return None if tree is None else function(tree)
    parts = [map_tensors(function, each) for each in tree]
    return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)


def tensors_in(tree: Any) -> list[Any]:
    if not isinstance(tree, tuple | list):
        return [] if tree is None else [tree]
    return [leaf for each in tree for leaf in tensors_in(each)]


def with_tensors(tree: Tree, tensors: Sequence[Any]) -> Tree:
    given = iter(tensors)
    filled: Tree = map_tensors(lambda _old: next(given), tree)
    return filled
