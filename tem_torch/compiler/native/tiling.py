"""How a reduction's loops are blocked for the registers and the cache, and its weights packed."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from tem_torch.compiler.native import nodes
from tem_torch.compiler.native.indices import Index, flattened, row_major
from tem_torch.compiler.native.loops import Access, Loops, Walk
from tem_torch.compiler.native.plan import LARGEST_UNROLLED
from tem_torch.compiler.native.table import Derived

# Terms that cost more hide an addition's wait themselves, and copies of their code would be long.
_CHEAP_TERM = 8
# A core has about this many multiply-adds under way at once.
_IN_FLIGHT = 8
# In multiply-adds: a load, and that of a whole vector from beyond the first level of the cache.
_LOAD, _DISTANT_LOAD = 0.3, 1.0
# A copy of a term's code must save this many instructions at each call, to repay compiling it.
_COPY, _MOST_COPIES = 30, 16
# The partial totals of a lone sum, the best first.
_WAYS = (4, 5, 3, 6, 2)
# What fits in the first level of the cache, and what stays in the second.
_SMALL_BYTES, _CACHED_BYTES = 2**15, 2**19
# Reads that are this many elements apart at most are fetched ahead as well as packed ones are.
_NEAR = 64
_LARGEST_PACKED = 2**28


@dataclasses.dataclass(frozen=True)
class Packed(Derived):
    """A strided view of the tensor at `slot`, copied in the order in which it is read.

    Its first axis is cut into the trips of `walk`, and each trip's elements are put last.
    """

    slot: Hashable
    dtype: torch.dtype
    offset: int
    sizes: tuple[int, ...]
    strides: tuple[int, ...]
    walk: Walk | None

    def identity(self, values: Mapping[Any, Any]) -> Hashable:
        return dataclasses.replace(self, slot=values[self.slot].data_ptr())

    def value(self, values: Mapping[Any, Any]) -> torch.Tensor:
        tensor: torch.Tensor = values[self.slot]
        backwards = [axis for axis, stride in enumerate(self.strides) if stride < 0]
        first = self.offset + sum((self.sizes[a] - 1) * self.strides[a] for a in backwards)
        # From the bare memory, as native code would read it: the tensor may be complex.
        first += int(tensor.storage_offset()) * tensor.itemsize // self.dtype.itemsize
        view = torch.empty(0, dtype=self.dtype, device="cpu")
        view.set_(tensor.untyped_storage(), first, self.sizes, list(map(abs, self.strides)))
        view = view.flip(backwards) if backwards else view
        if walk := self.walk:
            if walk.overlaps:
                view = torch.cat([view[: (walk.trips - 1) * walk.span], view[-walk.span :]])
            view = view.unflatten(0, (walk.trips, walk.span)).movedim(1, -1)
        return view.contiguous()


class Pack(NamedTuple):
    """The `node` is read from `packed`, whose axes are those loops'."""

    node: nodes.Load
    packed: Packed
    axes: tuple[int, ...]

    def offset(
        self, index: Sequence[Index], trips: Sequence[Index], copies: Sequence[int]
    ) -> Index:
        sizes, own = list(self.packed.sizes), [index[axis] for axis in self.axes]
        if walk := self.packed.walk:
            sizes = [walk.trips, *sizes[1:], walk.span]
            own = [trips[self.axes[0]], *own[1:], copies[self.axes[0]]]
        return flattened(own, row_major(sizes))


class Tiling(NamedTuple):
    """`order` has the kept loops, the outermost first.

    The last of them takes `chunk` trips at a time round all the others, to stay in the cache.
    """

    walks: list[Walk]
    order: list[int]
    chunk: int
    packs: list[Pack]


def tiled(loops: Loops, reduced: Sequence[int], dtype: torch.dtype) -> Tiling:
    """The last of the accesses is that of the result."""
    elements, shape, (*reads, _) = loops.elements, loops.shape, loops.accesses
    kept = [axis for axis in range(len(shape)) if axis not in reduced]
    cheap = not elements.seldom and loops.cost <= _CHEAP_TERM
    few = math.prod(shape[axis] for axis in kept) <= LARGEST_UNROLLED
    walks = [Walk(size) for size in shape]
    if not elements.lanes and (along := _lane_axis(loops, reduced, reduced if few else None)) >= 0:
        walks[along] = Walk(shape[along], loops.lanes_along(along))
    if few:
        copies = {axis: shape[axis] for axis in kept}
        if cheap and math.prod(copies.values()) == 1 and reduced:
            copies[reduced[-1]] = _ways(walks[reduced[-1]])
    elif cheap:
        target = elements.schedule.target
        vectors = -(-max(1, elements.lanes) // target.lanes(dtype))
        uses = tuple(
            (frozenset(a for a in kept if each.steps[a] != 0), _load_cost(loops, each, walks))
            for each in reads
        )
        terms = math.prod(walks[axis].trips for axis in reduced)
        options = tuple((axis, walks[axis]) for axis in kept)
        copies = dict(
            _blocks(options, uses, terms, loops.cost, target.registers // vectors, vectors)
        )
    else:
        copies = {}
    for axis, count in copies.items():
        walks[axis] = walks[axis]._replace(copies=count)
    order, chunk = _for_cache(loops, walks, kept)
    packs = [_pack(loops, each, walks, order, reduced) for each in reads]
    return Tiling(walks, order, chunk, [each for each in packs if each])


def _lane_axis(loops: Loops, reduced: Sequence[int], allowed: Sequence[int] | None) -> int:
    """The best of those `allowed`, or −1 for none."""
    (*reads, result), terms = loops.accesses, math.prod(loops.shape[axis] for axis in reduced)

    def instructions(axis: int) -> float:
        if axis < 0:
            return loops.cost + 1 + len(reads)
        walk = Walk(loops.shape[axis], loops.lanes_along(axis))
        costs = [each.cost(axis, walk.lanes) for each in reads]
        costs = [min(c, 1) if _can_pack(loops, e) else c for c, e in zip(costs, reads, strict=True)]
        across = 2 * walk.lanes.bit_length() * walk.lanes if axis in reduced else 0
        last = across + result.cost(axis, walk.lanes)
        return (loops.cost + 1 + sum(costs) + last / terms) * walk.trips / walk.size

    return min(
        [-1, *reversed(range(len(loops.shape)) if allowed is None else allowed)], key=instructions
    )


def _load_cost(loops: Loops, access: Access, walks: Sequence[Walk]) -> float:
    along = any(
        walk.lanes > 1 and step != 0 for walk, step in zip(walks, access.steps, strict=True)
    )
    is_vector = along or (loops.elements.lanes and access.node in loops.elements.stored)
    return _DISTANT_LOAD if is_vector and _bytes(loops, access) > _SMALL_BYTES else _LOAD


def _ways(walk: Walk) -> int:
    """An addition takes some cycles, so a sum of cheap terms keeps several totals going."""
    vectors = walk.size // walk.lanes
    exact = (each for each in _WAYS if walk.size % (each * walk.lanes) == 0)
    return 1 if vectors < 2 * _WAYS[0] else next(exact, _WAYS[0])


@functools.lru_cache(maxsize=256)
def _blocks(
    kept: tuple[tuple[int, Walk], ...],
    uses: tuple[tuple[frozenset[int], float], ...],
    terms: int,
    cost: int,
    registers: int,
    vectors: int,
) -> tuple[tuple[int, int], ...]:
    """The copies along up to two loops, whose results are summed at once and share their loads.

    `uses` has the loops that each operand depends on, and what loading it costs.
    """
    walks = dict(kept)

    def instructions(choice: tuple[tuple[int, int], ...]) -> float:
        copies = dict(choice)
        trips = math.prod(w._replace(copies=copies.get(a, 1)).trips for a, w in kept)
        results = math.prod(copies.values())
        loads = sum(load * math.prod(copies.get(axis, 1) for axis in each) for each, load in uses)
        term = max(results * vectors * max(1, cost), _IN_FLIGHT) + loads + 1
        return trips * (terms * term + results * vectors) + _COPY * results

    def counts(axis: int, most: int) -> set[int]:
        most = min(most, walks[axis].size // walks[axis].lanes)
        fewest = walks[axis]._replace(copies=most).trips
        even = (-(-walks[axis].trips // (fewest + more)) for more in (0, 1, fewest))
        return {min(most, each) for each in even} | {1 << most.bit_length() - 1}

    # Loops that the same operands depend on are alike, so only the last long one is tried.
    by_uses = {
        tuple(a in each for each, _ in uses): a
        for a, _ in sorted(kept, key=lambda k: min(k[1].trips, _IN_FLIGHT))
    }
    axes = list(by_uses.values())
    choices: list[tuple[tuple[int, int], ...]] = [
        ((axis, count),)
        for axis in axes
        for count in counts(axis, min(registers - 3, _MOST_COPIES))
    ]
    for first, second in itertools.permutations(axes, 2):
        # The operand with fewer copies stays in registers, while the other passes through one.
        for few in range(
            2, min(math.isqrt(registers), walks[first].size // walks[first].lanes) + 1
        ):
            most = max(1, (registers - few - 2) // few)
            choices += [((first, few), (second, count)) for count in counts(second, most)]
    return min(choices, key=instructions)


def _bytes(loops: Loops, access: Access) -> int:
    node, elements = access.node, loops.elements
    if node in elements.stored:
        return elements.plan.size(node) * elements.schedule.tile * node.dtype.itemsize
    return math.prod(node.shape) * node.dtype.itemsize


def _for_cache(loops: Loops, walks: Sequence[Walk], kept: list[int]) -> tuple[list[int], int]:
    """The innermost loop passes over the same memory at each trip of the others."""

    def swept(axis: int) -> int:
        return sum(_bytes(loops, each) for each in loops.accesses[:-1] if each.steps[axis] != 0)

    blocked = [axis for axis in kept if walks[axis].copies > 1]
    if len(blocked) < 2:
        return kept, walks[kept[-1]].trips if kept else 1
    inner = min(reversed(blocked), key=swept)
    chunks = -(-swept(inner) // _CACHED_BYTES)
    return [*(axis for axis in kept if axis != inner), inner], -(
        -walks[inner].trips // max(1, chunks)
    )


def _can_pack(loops: Loops, access: Access) -> bool:
    """Windows that overlap would each be copied, so those are left alone."""
    node = access.node
    if not isinstance(node, nodes.Load) or node.operands or access.offset is None:
        return False
    read = math.prod(size for size, step in zip(loops.shape, access.steps, strict=True) if step)
    # A warp's threads all read the same weight, so its order gains a GPU nothing.
    if not node.dtype.is_floating_point or loops.elements.schedule.target.is_gpu:
        return False
    alone = sum(each.node is node for each in loops.accesses) == 1
    return (
        alone
        and loops.elements.plan.axes[node] is None
        and read <= min(math.prod(node.shape), _LARGEST_PACKED)
    )


def _pack(
    loops: Loops,
    access: Access,
    walks: Sequence[Walk],
    order: Sequence[int],
    reduced: Sequence[int],
) -> Pack | None:
    if not _can_pack(loops, access):
        return None
    node, steps = access.node, [each or 0 for each in access.steps]
    assert isinstance(node, nodes.Load)
    assert access.offset is not None
    axes, walk = [axis for axis in (*order, *reduced) if steps[axis]], None
    blocked = [axis for axis in order if steps[axis] and walks[axis].copies > 1]
    if along := [axis for axis in axes if walks[axis].lanes > 1]:
        if steps[along[0]] == 1:
            return None
        axes.sort(key=lambda axis: (axis in along, -abs(steps[axis])))
    elif len(blocked) == 1 and _bytes(loops, access) > 2 * _SMALL_BYTES:
        if max(abs(steps[blocked[0]]), abs(steps[axes[-1]])) <= _NEAR:
            return None
        axes.sort(key=lambda axis: axis not in blocked)
        walk = walks[blocked[0]]
    else:
        return None
    sizes, strides = (tuple(each[axis] for axis in axes) for each in (loops.shape, steps))
    return Pack(
        node, Packed(node.slot, node.dtype, access.offset, sizes, strides, walk), tuple(axes)
    )
