"""The noise stream off the CPU, where each of the cipher's 300 operations would be a launch."""

import functools
import importlib.util
from collections.abc import Callable, Hashable

import torch

from tem_torch._util.devices import is_device_failure, moved_to
from tem_torch._util.internals import has_values
from tem_torch._util.overlap import Lock, compiling_alone
from tem_torch.compiler.jit.machine import ExecutionDenied, runs_machine_code
from tem_torch.compiler.random import cpu, portable

# Small draws are made for many steps at once. One stream holds up to the first of these numbers of
# normals, or of steps, and all streams together up to the last.
_NORMALS_AHEAD, _STEPS_AHEAD, _NORMALS_HELD = 2**22, 256, 2**24
# The host draws and copies this many in less time than it launches the cipher's operations.
_NORMALS_ON_HOST = 2**19
# Compiling takes seconds, and so do this many plain draws. A large one counts as several.
_DRAWS_WORTH_FUSING, _PAIRS_PER_DRAW = 1000, 2**20
# Inductor takes equal sizes for one, and tunes for these. Its indices then have 32 bits.
_EXAMPLE_SHAPE, _MOST_FUSED_PAIRS = (67, 1031, 61), 2**29


def has_triton(device: torch.device) -> bool:
    return device.type in ("cuda", "xpu") and importlib.util.find_spec("triton") is not None


@functools.cache
def fused(dtype: torch.dtype, device: torch.device) -> Callable[..., torch.Tensor]:
    """`portable.normals` in a few kernels, for any shape."""
    from torch.fx.experimental.proxy_tensor import make_fx

    from tem_torch._util.inductor import compile_graph

    address = torch.zeros(5, dtype=torch.int64, device=device)
    examples = [address, _shaped(address, _EXAMPLE_SHAPE, dtype)]
    graph = make_fx(lambda *given: [portable.normals(*given)], tracing_mode="symbolic")(*examples)
    # Each round of the cipher reads its words three times, so inlining many takes minutes.
    compiled = compile_graph(graph, examples, resizable=[1], realize_opcount_threshold=12)
    return lambda *given: compiled(*given)[0]


def _shaped(address: torch.Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    return address.new_empty((), dtype=dtype).expand(shape)


class _Generator:
    """Fuses the generator once it has been used enough to repay that, unless compiling fails."""

    def __init__(self) -> None:
        self.draws, self.may_fuse = 0, True

    def __call__(self, address: torch.Tensor, *shape: int, dtype: torch.dtype) -> torch.Tensor:
        like = _shaped(address, shape, dtype)
        self.draws += 1 + like.numel() // _PAIRS_PER_DRAW
        is_due = self.may_fuse and self.draws > _DRAWS_WORTH_FUSING
        if is_due and has_triton(address.device) and like.numel() < _MOST_FUSED_PAIRS:
            try:
                with compiling_alone():
                    return fused(dtype, address.device)(address, like)
            except Exception as error:  # Inductor raises many kinds.
                if is_device_failure(error):
                    raise
                self.may_fuse = False
        return portable.normals(address, like)

    def fuse_now(self) -> None:
        self.draws = max(self.draws, _DRAWS_WORTH_FUSING)


generate = _Generator()
_ahead: dict[Hashable, tuple[int, torch.Tensor]] = {}
_lock = Lock()


def _from_the_host(
    address: tuple[int, ...], steps: int, chains: int, pairs: int, dtype: torch.dtype
) -> torch.Tensor | None:
    size = 2 * steps * chains * pairs
    out = torch.empty(size + cpu.OVERHANG, dtype=dtype, device="cpu")
    if not (has_values(out) and runs_machine_code()):
        return None
    try:
        cpu.fill(out, address, steps, chains, pairs)
    except ExecutionDenied:
        return None
    return out[:size].view(steps, chains, -1)


def draw(
    address: tuple[int, ...],
    shape: tuple[int, int, int],
    dtype: torch.dtype,
    device: torch.device,
    ahead: bool,
) -> torch.Tensor:
    """(steps, chains, 2·pairs) normals. Those drawn `ahead` are shared, and must not be changed."""
    (steps, chains, pairs), first = shape, address[2]
    longest = min(_STEPS_AHEAD, _NORMALS_AHEAD // (2 * chains * pairs)) if ahead else 0
    # By the size of one step, so that a run rounds the same however it is cut.
    on_host = device.type != "cpu" and 2 * chains * pairs * max(1, longest) <= _NORMALS_ON_HOST

    def fresh(steps: int) -> torch.Tensor:
        normals = _from_the_host(address, steps, chains, pairs, dtype) if on_host else None
        if normals is not None:
            return moved_to(normals, device)
        words = moved_to(torch.tensor(address, device="cpu"), device)
        return generate(words, steps, chains, pairs, dtype=dtype)

    if steps >= longest:
        return fresh(steps)
    key = *address[:2], *address[3:], chains, pairs, dtype, device
    with _lock.held():
        start, held = _ahead.pop(key, (first, None))
        if held is None or not start <= first <= start + len(held) - steps:
            start, held = first, fresh(longest)
        _ahead[key] = start, held
        while sum(each.numel() for _, each in _ahead.values()) > _NORMALS_HELD:
            del _ahead[next(iter(_ahead))]
    return held[first - start :][:steps]
