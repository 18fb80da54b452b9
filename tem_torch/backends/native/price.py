"""What native code would take for a function, and so which schedule it gets."""

import math

from tem_torch.backends.capture import Captured
from tem_torch.backends.costs import Price, Size, least_step_cost, sizes_of
from tem_torch.backends.native.lower import needs_torch
from tem_torch.backends.native.schedule import Schedule

# For a vector, full or not: an operation's element, and a multiply-add.
_ELEMENT, _PRODUCT = 0.8, 0.2
# A step adds as much to the user's function as this many operations on the state.
_STEP_OPERATIONS = 30
# From so many bytes on, an array leaves the second and then the last level of the cache.
_SLOWER_ELEMENTS = ((2**22, 3.0), (2**18, 1.5), (0, 1.0))
# Lanes along an axis meet short rows and lookups, and each loop has a price of its own.
_ALONG_AN_AXIS, _LOOP = 1.7, 3
# Calling torch from native code, and moving each element there and back.
_TORCH_CALL, _TORCH_ELEMENT = 50_000, 2
# The choice, and with it the draws, must not depend on the real number of threads.
_THREADS = 2
# A tile's step that takes this long can be shared by a team.
_WORTH_A_TEAM = 15_000
# Tiles whose largest array has this many bytes would crowd each other out of the cache.
_LARGE_ARRAY = 2**21
# Compiling, and then recording and checking at each call: a fixed part, and one for each operation.
_COMPILING, _SETTING_UP = (1e8, 4e5), (8e5, 4e4)
_COMPILING_A_PRODUCT = 5e6


def price(captured: Captured, chains: int) -> Price:
    if captured.x.device.type != "cpu":
        return Price(math.inf)
    sizes = sizes_of(captured)
    setting_up, compiling = (a + b * len(sizes) for a, b in (_SETTING_UP, _COMPILING))
    compiling += _COMPILING_A_PRODUCT * sum(bool(each.products) for each in sizes)
    return Price(_cheapest(captured, chains)[0], setting_up, compiling)


def price_of_whole(captured: Captured) -> Price:
    """With the batch as a single chain, whose function eager steps call."""
    x, own = captured.x, price(captured.as_one_chain(), 1)
    return own._replace(step=own.step + _TORCH_CALL + least_step_cost(x.device, x.numel()))


def best_schedule(captured: Captured, chains: int) -> Schedule:
    """`chains` are those of all ranks, so that each rank takes its sums in the same order."""
    schedule = _cheapest(captured, chains)[1]
    tiles, threads = schedule.tiles(len(captured.x)), schedule.target.threads
    largest = max([captured.x.shape[1], *(each.elements for each in sizes_of(captured))])
    idle = tiles % threads and tiles < 4 * threads
    crowded = not schedule.lanes and largest * captured.x.itemsize >= _LARGE_ARRAY
    worth = threads > 1 and _of_tile(captured, schedule) >= _WORTH_A_TEAM
    return schedule._replace(shared=bool(worth and (idle or crowded)))


def _cheapest(captured: Captured, chains: int) -> tuple[float, Schedule]:
    def of_step(schedule: Schedule) -> float:
        tile = _of_tile(captured, schedule)
        rounds = schedule.tiles(chains) / _THREADS
        return tile * (rounds if tile >= _WORTH_A_TEAM else math.ceil(rounds))

    x = captured.x
    whole = x.new_empty((chains, x.shape[1]), device="meta")
    across_chains = min((True, False), key=lambda across: of_step(Schedule.of(whole, across)))
    return of_step(Schedule.of(whole, across_chains)), Schedule.of(x, across_chains)


def _of_tile(captured: Captured, schedule: Schedule) -> float:
    x, instructions = captured.x, captured.recording.graph.instructions
    vectors = math.ceil(schedule.tile / schedule.target.lanes(x.dtype))

    def of_loops(size: Size) -> float:
        size_in_bytes = size.elements * schedule.tile * x.itemsize
        element = _ELEMENT * next(
            factor for least, factor in _SLOWER_ELEMENTS if size_in_bytes >= least
        )
        if schedule.lanes:
            return vectors * (size.elements * element + size.products * _PRODUCT)
        looks_up = any(each in size.name for each in ("index", "gather", "scatter"))
        along = math.ceil(size.elements / (1 if looks_up else schedule.width)) * element
        return _ALONG_AN_AXIS * (along + size.products / schedule.width * _PRODUCT) + _LOOP

    total = _STEP_OPERATIONS * of_loops(Size("step", x.shape[1]))
    for size, instruction in zip(sizes_of(captured), instructions, strict=True):
        if size.elements and needs_torch(instruction.operation):
            moving = _TORCH_ELEMENT * size.elements * schedule.tile
            total += _TORCH_CALL + moving + _THREADS * size.eager(x.device, schedule.tile)
        elif size.elements:
            total += of_loops(size)
    return total
