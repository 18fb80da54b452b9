"""Standard normals as a function of their address: a seed, a step, a stream and a first chain.

The seed encrypts (step, stream) into a key. That key encrypts (chain, coordinate // 2) into two
words, which Box–Muller turns into two normals. For float64 a second key supplies 32 more bits a
uniform, so float64 noise refines the float32 noise of the same seed.
"""

import torch

from tem_torch._util.buffers import BufferPool
from tem_torch.compiler.jit.machine import ExecutionDenied, runs_machine_code
from tem_torch.compiler.random import cpu
from tem_torch.compiler.random.device import draw as draw_on_device

PROBE_STREAM = 3


def draw(
    address: tuple[int, ...],
    shape: tuple[int, int, int],
    dtype: torch.dtype,
    device: torch.device,
    pool: BufferPool,
    ahead: bool = False,
) -> torch.Tensor:
    """(steps, chains, width) normals. A device may draw those of later steps `ahead`.

    The `address` has the seed's two words, the first step, the stream and the first chain.
    """
    steps, chains, width = shape
    pairs = (width + 1) // 2
    if device.type == "cpu" and runs_machine_code():
        size = 2 * steps * chains * pairs
        out = pool.empty(size + cpu.OVERHANG, dtype)
        try:
            cpu.fill(out, address, steps, chains, pairs)
        except ExecutionDenied:  # The process has given the right up since it was asked.
            return draw(address, shape, dtype, device, pool, ahead)
        out = out[:size].view(steps, chains, -1)
    else:
        out = draw_on_device(address, (steps, chains, pairs), dtype, device, ahead)
    return out[..., :width] if width % 2 else out


def nearby(x: torch.Tensor, distance: float = 0.1) -> torch.Tensor:
    """Points near `x`, since many functions agree at a start such as 0."""
    address, shape = (0, 0, 0, PROBE_STREAM, 0), (1, len(x), x.shape[1])
    offset = draw(address, shape, x.dtype, x.device, BufferPool())[0]
    return x + offset * (distance + 1e-3 * x.abs())
