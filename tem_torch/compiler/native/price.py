"""What native code would take for a function, and so which schedule it gets.

A step is one round of a program's loop, which calls the function once.
"""

import functools
import math

from tem_torch.compiler.costs import Size, Work
from tem_torch.compiler.native.cuda.target import INSTRUCTION, Gpu
from tem_torch.compiler.native.lower import needs_torch
from tem_torch.compiler.native.plan import NORMAL_COST
from tem_torch.compiler.native.schedule import Schedule

# For a vector, full or not: an operation's element, and a multiply-add.
_ELEMENT, _PRODUCT = 0.8, 0.2
# A program adds as much to each call of the function as this many operations on its argument.
_PROGRAM_OPERATIONS = 20
# From so many bytes on, an array leaves the second and then the last level of the cache.
_SLOWER_ELEMENTS = ((2**22, 2.0), (2**18, 1.25), (0, 1.0))
# Lanes along an axis meet short rows and lookups, and each loop has a price of its own.
_ALONG_AN_AXIS, _LOOP = 1.7, 3
# Calling torch from native code, and moving each element there and back.
TORCH_CALL, _TORCH_ELEMENT = 50_000, 2
# The choice, and with it the rounding, must not depend on the real number of threads.
_THREADS = 2
# A tile's step that takes this long can be shared by a team.
_WORTH_A_TEAM = 15_000
# Chains of this many bytes are taken one at a time, or their working memory would be far larger.
_LARGE_STATE = 2**21


def price_on_gpu(work: Work, schedule: Schedule) -> float:
    """Of a step. One thread takes all of a chain's instructions in turn."""
    assert isinstance(schedule.target, Gpu)
    instructions = sum(each.elements + each.products for each in work.sizes)
    instructions += (_PROGRAM_OPERATIONS + NORMAL_COST) * work.size
    return INSTRUCTION * instructions * math.ceil(work.rows / schedule.target.wave(work.dtype))


def best_schedule(work: Work, chains: int, programs: int = 1) -> Schedule:
    """`chains` are those of all ranks, so that each rank takes its sums in the same order.

    So many `programs` like this one run side by side, and fill the threads between them.
    """
    if work.device.type != "cpu":
        return Schedule(Gpu.of(work.device), 1)
    schedule = Schedule.of(work.rows, work.size, work.dtype, cheapest(work, chains, programs)[1])
    tiles, threads = schedule.tiles(work.rows), schedule.target.threads
    idle = tiles % threads and tiles < 4 * threads
    crowded = not schedule.lanes and work.size * work.dtype.itemsize >= _LARGE_STATE
    worth = threads > 1 and _of_tile(work, schedule) >= _WORTH_A_TEAM
    return schedule._replace(shared=bool(worth and (idle or crowded)))


@functools.lru_cache(maxsize=16)
def cheapest(work: Work, chains: int, programs: int = 1) -> tuple[float, bool]:
    """The price of a step of all `programs`, and whether the chains then get the lanes."""

    def of_step(across_chains: bool) -> tuple[float, bool]:
        schedule = Schedule.of(chains, work.size, work.dtype, across_chains)
        tile, rounds = _of_tile(work, schedule), programs * schedule.tiles(chains) / _THREADS
        return tile * (rounds if tile >= _WORTH_A_TEAM else math.ceil(rounds)), across_chains

    if work.size * work.dtype.itemsize >= _LARGE_STATE:
        return of_step(False)
    return min(of_step(True), of_step(False))


@functools.lru_cache(maxsize=64)
def _of_tile(work: Work, schedule: Schedule) -> float:
    vectors = math.ceil(schedule.tile / schedule.target.lanes(work.dtype))

    def of_loops(size: Size, slowness: float = _ALONG_AN_AXIS) -> float:
        size_in_bytes = size.elements * schedule.tile * work.dtype.itemsize
        element = _ELEMENT * next(
            factor for low, factor in _SLOWER_ELEMENTS if size_in_bytes >= low
        )
        if schedule.lanes:
            return vectors * (size.elements * element + size.products * _PRODUCT)
        looks_up = any(each in size.name for each in ("index", "gather", "scatter"))
        along = math.ceil(size.elements / (1 if looks_up else schedule.width)) * element
        return slowness * (along + size.products / schedule.width * _PRODUCT) + _LOOP

    total = _PROGRAM_OPERATIONS * of_loops(Size("step", work.size), 1)
    for size, instruction in zip(work.sizes, work.graph.instructions, strict=True):
        if size.elements and needs_torch(instruction.operation):
            moving = _TORCH_ELEMENT * size.elements * schedule.tile
            total += TORCH_CALL + moving + _THREADS * size.eager(work.device, schedule.tile)
        elif size.elements:
            total += of_loops(size) + _THREADS * size.reading  # Each tile reads them anew.
    return total
