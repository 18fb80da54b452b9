"""Rules for checks, and for the calls, branches and loops that a recorded step notes."""

from collections.abc import Sequence
from typing import Any

import torch

from tem_torch.compiler.native import nodes
from tem_torch.compiler.native.arrays import Array, constant, replaced
from tem_torch.compiler.native.rules.table import Site, rule


@rule("_is_all_true", "_assert_async")
def _validate(site: Site, valid: Array, *_message: str) -> Array:
    site.faults.append(valid.eq(0))
    return constant(True, torch.bool)


@rule("_linalg_check_errors")
def _check_errors(site: Site, info: Array, *_name: str, **_options: Any) -> list[Array]:
    site.faults.append(info.ne(0))
    return []


def kinds_of(arrays: Sequence[Any]) -> tuple[tuple[nodes.Shape, torch.dtype], ...]:
    return tuple((each.shape, each.dtype) for each in arrays)


def _several(
    kind: type[nodes.Several], like: Sequence[Any], *operands: Array, **fields: Any
) -> Any:
    listed = [each.node for each in operands]
    return kind.make((), torch.bool, listed, kinds=kinds_of(like), **fields)


def _items(node: nodes.Several) -> list[Array]:
    return list(map(Array, node.items()))


def call(slot: str, given: Sequence[Array], like: Sequence[Any]) -> list[Array]:
    return _items(_several(nodes.Call, like, *given, slot=slot))


def arguments(like: Sequence[Any]) -> list[Array]:
    return [Array(nodes.Argument.make(*kind, name=object())) for kind in kinds_of(like)]


def effects_if(flag: Array, effects: Sequence[Array]) -> Array:
    return Array(_several(nodes.Branch, (), flag, *effects))


def loop(
    count: Array, given: Sequence[Array], first: Sequence[Array], rest: Sequence[Array]
) -> list[Array]:
    """`rest` has the next values, and then any side effects."""
    bound = tuple(each.node for each in given)
    return _items(_several(nodes.Loop, first, count, *first, *rest, arguments=bound))


def normals(address: Sequence[Array], step: Array, like: Any) -> Array:
    chains, width = like.shape
    operands = [each.node for each in (*address, step)]
    pairs = nodes.Normals.make((chains, width + width % 2), like.dtype, operands)
    return Array(pairs).narrow(1, 0, width)


@rule("call")
def _call(site: Site, slot: str, *given: Array) -> list[Array]:
    return call(slot, given, [each.view for each in site.results if each])


@rule("normals")
def _normals(site: Site, address: Sequence[Array], stream: int, step: Array) -> Array:
    return normals(replaced(address, 3, constant(stream, torch.int64)), step, site)


@rule("branch")
def _branch(site: Site, flag: Array, usual: Sequence[Array], general: Sequence[Array]) -> Any:
    return _items(_several(nodes.Branch, usual, flag, *usual, *general))


@rule("loop arguments")
def _loop_arguments(site: Site) -> list[Array]:
    return arguments([each.view for each in site.results if each])


@rule("loop")
def _loop(site: Site, count: Array, *operands: Sequence[Array]) -> list[Array]:
    return loop(count.to(torch.int64), *operands)
