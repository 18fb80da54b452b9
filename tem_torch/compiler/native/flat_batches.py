"""Indices into a flat list of all chains' nodes, as graph libraries use, that stay in a chain."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch.compiler.capture.graph import Strided
from tem_torch.compiler.native.arrays import Array, source_of
from tem_torch.compiler.native.indices import Index, divided
from tem_torch.compiler.native.memory import load
from tem_torch.compiler.native.nodes import Load, View, WithinChain
from tem_torch.compiler.native.table import Derived, Outdated


@dataclass(frozen=True)
class _Local(Derived):
    """The indices at `slot`, within their chains' blocks. If `common`, all chains have the same."""

    slot: Hashable
    count: int
    stride: int
    chains: int
    block: int
    inner: int
    common: bool

    def value(self, values: Mapping[Any, Any]) -> torch.Tensor:
        index = values[self.slot].as_strided([self.count], [self.stride]).long()
        starts = self.block * torch.arange(self.chains, device=index.device)[:, None]
        local: torch.Tensor = index.reshape(-1, self.chains, self.inner) - starts
        inside = local.min() >= 0 and local.max() < self.block
        if not inside or (self.common and (local != local[:, :1]).any()):
            raise Outdated
        return (local[:, :1] if self.common else local).contiguous()


def within_chains(index: Array, size: int, chains: int, values: Mapping[Any, Any]) -> Array | None:
    """`index` into an axis of `size`, if it is a given vector with an equal part for each chain."""
    given = source_of(index.node)
    if not isinstance(given, Load) or given.slot not in values or size % chains:
        return None
    long_axes = [pair for pair in zip(given.shape, given.strides, strict=True) if pair[0] > 1]
    if len(long_axes) != 1:
        return None
    ((count, stride),), block = long_axes, size // chains
    elsewhere = values[given.slot].as_strided([count], [stride]) >= block
    inner = int(elsewhere.int().argmax())
    if not inner or count % (inner * chains):
        return None
    for common in True, False:
        slot = _Local(given.slot, count, stride, chains, block, inner, common)
        try:
            stored = slot.value(values)
        except Outdated:
            continue

        def place(position: Index, common: bool = common) -> list[Index]:
            outer, rest = divided(position, inner * chains)[0], divided(position, inner)[1]
            return [outer * inner + rest if common else position]

        local = load(slot, Strided.of(stored.flatten())).view([count], place)
        fields = {"chains": chains, "inner": inner, "block": block}
        node = WithinChain.make(given.shape, torch.int64, [local.node], **fields)
        if isinstance(view := index.node, View):
            return Array(View.make(view.shape, node.dtype, [node], places=view.places, limits=()))
        return Array(node)
    return None
