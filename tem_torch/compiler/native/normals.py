"""Writes the code that draws a step's normals."""

from collections.abc import Sequence

import torch

from tem_torch.compiler.jit.values import Value, intrinsic
from tem_torch.compiler.native import nodes
from tem_torch.compiler.native.elements import Elements
from tem_torch.compiler.native.indices import Index
from tem_torch.compiler.native.loops import Loops, sweep
from tem_torch.compiler.native.plan import NORMAL_COST
from tem_torch.compiler.native.storage import Buffer, Storage
from tem_torch.compiler.random.cpu import VECTORS_AT_ONCE, normal_pair
from tem_torch.compiler.random.threefry import step_keys


def draw_normals(elements: Elements, node: nodes.Normals, out: Storage) -> None:
    """The cipher needs several vectors at once, so each round draws a group of a chain's pairs."""
    code, tile = elements.code, elements.schedule.tile
    elements.team.all_read()
    *address, step = (elements.at(each, ()) for each in node.operands)
    keys, pairs = step_keys(address, step, node.dtype == torch.float64), node.shape[1] // 2
    target = elements.schedule.target  # A GPU hides the cipher's waits behind other threads.
    most = 1 if target.is_gpu else max(1, VECTORS_AT_ONCE * target.lanes(node.dtype) // tile)
    rounds = -(-pairs // most)
    group, lanes = most if rounds > VECTORS_AT_ONCE else -(-pairs // rounds), range(tile)
    chain = (elements.chains + address[4]).to(torch.int32).spread(tile).shuffled([*lanes] * group)
    offsets = code.lane_numbers([pair for pair in range(group) for _ in lanes], torch.int32)

    def one_round(index: Sequence[Index], _fresh: Value | None) -> None:
        start: Value | int
        if isinstance(first := index[0] * group, int):
            start = min(first, pairs - group)
        else:  # The last round overlaps the one before.
            start = intrinsic("smin", elements.value_of(first), pairs - group)
        pair = offsets + (start if isinstance(start, int) else start.to(torch.int32))
        even, odd = normal_pair(keys, chain, pair, node.dtype)
        if isinstance(out, Buffer) and not elements.lanes:
            order = [member + side for member in range(group) for side in (0, group)]
            return out.set(2 * start, even.shuffled(order, odd))
        for side, normals in enumerate((even, odd)):
            for member in range(group):
                own = normals.shuffled([member * tile + lane for lane in lanes])
                out.set(
                    2 * start + (2 * member + side), own if elements.lanes else own.first_lane()
                )

    work = NORMAL_COST * VECTORS_AT_ONCE if isinstance(out, Buffer) else 1
    sweep(Loops(elements, [rounds], None), out, one_round, in_lanes=(), repeats=work)
