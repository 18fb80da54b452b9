"""The noise stream on the CPU, as vector code. Native runs draw with it inside their own loop."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch

from tem_torch.compiler.jit.builder import Carried, Function, Module, Pointer
from tem_torch.compiler.jit.elementary import log_of_normal, sin_cos_pi, sqrt
from tem_torch.compiler.jit.machine import MachineCode, Processor, processor
from tem_torch.compiler.jit.values import Value, select
from tem_torch.compiler.random.threefry import Word, step_keys, threefry, uniform

# Each round of the cipher waits for the last, so it takes this many vectors to keep a core busy.
VECTORS_AT_ONCE = 4
# The last vectors of a step may reach this many elements past its end.
OVERHANG = 2 * 16 * VECTORS_AT_ONCE


def normal_pair(
    keys: Sequence[tuple[Word, Word]], chain: Value, pair: Value, dtype: torch.dtype
) -> tuple[Value, Value]:
    """By Box–Muller. `keys` are the `step_keys`."""
    words = [threefry(*key, chain, pair) for key in keys]
    u, v = (
        uniform([word.converted("uitofp", dtype) for word in each])
        for each in zip(*words, strict=True)
    )
    radius = sqrt(-2 * log_of_normal(u))
    # The series converge fast on half the angle, which is then doubled.
    sin, cos = sin_cos_pi(v - 0.5)
    return radius * ((cos - sin) * (cos + sin)), radius * (2 * sin * cos)


@functools.cache
def _filler(dtype: torch.dtype, target: Processor) -> Callable[[int], None]:
    """Lanes run over the pairs of one chain and on into the next, since rows may be short."""
    code = Function(Module(), "fill", ["ptr"])
    table = Pointer(code.arguments[0], 0)
    *address, out, steps, chains, pairs = (code.load(table, slot, torch.int64) for slot in range(9))
    lanes = VECTORS_AT_ONCE * target.vector_bytes // dtype.itemsize
    width = pairs.to(torch.int32)

    def carried_over(chain: Value, pair: Value) -> Carried:
        wraps = pair >= width
        return select(wraps, chain + 1, chain), select(wraps, pair - width, pair)

    def one_step(step: Value) -> None:
        keys = step_keys(address, address[2] + step, dtype == torch.float64)

        def one_vector(vector: Value, chain: Value, pair: Value) -> Carried:
            even, odd = normal_pair(keys, chain, pair, dtype)
            order = [lane + side for lane in range(lanes) for side in (0, lanes)]
            start = 2 * (step * chains * pairs + vector * lanes)
            code.store(code.pointer(out), start, even.shuffled(order, odd))
            return carried_over(chain + jump[0], pair + jump[1])

        code.loop((chains * pairs + (lanes - 1)).binary("floordiv", lanes), one_vector, first)

    def divided(count: Value) -> Carried:
        """In floats, since dividing integers takes code for each lane. The half keeps it exact."""
        quotient = (count.to(torch.float32) + 0.5) / width.to(torch.float32)
        whole = quotient.converted("fptosi", torch.int32)
        return whole, count - whole * width

    row, column = divided(code.lane_numbers(range(lanes), torch.int32))
    first, jump = (row + address[4].to(torch.int32), column), divided(width.like(lanes))
    code.loop(steps, one_step)
    code.finish()
    return MachineCode(code.module).entry("fill")


def fill(out: torch.Tensor, address: Sequence[int], steps: int, chains: int, pairs: int) -> None:
    """Write (steps, chains, 2·pairs) normals to `out`, which has room for `OVERHANG` more."""
    table = np.array([*address, out.data_ptr(), steps, chains, pairs], np.int64)
    _filler(out.dtype, processor())(table.ctypes.data)
