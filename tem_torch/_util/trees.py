"""Nested tuples, lists and dicts of tensors, in which None marks a place that holds none.

Torch's own pytrees are private, and take several times as long.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Over tuples and lists. The `others` have the form of `tree`, and give further arguments."""
    if not isinstance(tree, tuple | list):
        return None if tree is None else function(tree, *others)
    parts = [map_tensors(function, *each) for each in zip(tree, *others, strict=True)]
    return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)


def map_only(kind: Any, function: Callable[[Any], Any], tree: Any) -> Any:
    """For what users pass, which may hold anything. All that is not of this `kind` is kept."""
    if isinstance(tree, kind):
        return function(tree)
    if type(tree) in (dict, OrderedDict):
        return type(tree)((key, map_only(kind, function, each)) for key, each in tree.items())
    if not (type(tree) in (tuple, list) or (isinstance(tree, tuple) and hasattr(tree, "_make"))):
        return tree
    parts = [map_only(kind, function, each) for each in tree]
    return getattr(tree, "_make", type(tree))(parts)


def find_only(kind: Any, tree: Any) -> list[Any]:
    """All that `map_only` would change."""
    found: list[Any] = []
    map_only(kind, found.append, tree)
    return found


def tensors_in(tree: Any) -> list[Any]:
    if not isinstance(tree, tuple | list):
        return [] if tree is None else [tree]
    return [leaf for each in tree for leaf in tensors_in(each)]


def with_tensors(tree: Tree, tensors: Sequence[Any]) -> Tree:
    given = iter(tensors)
    filled: Tree = map_tensors(lambda _old: next(given), tree)
    return filled
