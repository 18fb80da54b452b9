"""The noise stream off the CPU, where each of the cipher's 300 operations would be a launch."""

import functools
import importlib.util
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch

from tem_torch._util.devices import is_device_failure, moved_to
from tem_torch.noise import portable

# Small draws are made for many steps at once. One stream holds up to the first of these numbers of
# normals, or of steps, and all streams together up to the last.
_NORMALS_AHEAD, _STEPS_AHEAD, _NORMALS_HELD = 2**22, 256, 2**24
# Compiling the generator takes as long as about this many unfused draws.
_DRAWS_WORTH_FUSING = 64


def has_triton(device: torch.device) -> bool:
    return device.type in ("cuda", "xpu") and importlib.util.find_spec("triton") is not None


@functools.cache
def _fused() -> Callable[..., torch.Tensor]:
    # Each round of the cipher reads its words three times, so inlining many takes minutes.
    options: Any = {"realize_opcount_threshold": 12}
    return torch.compile(portable.pairs_at, dynamic=True, fullgraph=True, options=options)


class _Generator:
    """Fuses the generator once it has been used enough to repay that, unless compiling fails."""

    def __init__(self) -> None:
        self.draws, self.may_fuse = 0, True

    def __call__(self, address: torch.Tensor, *shape: int, dtype: torch.dtype) -> torch.Tensor:
        self.draws += 1
        if self.may_fuse and self.draws > _DRAWS_WORTH_FUSING and has_triton(address.device):
            try:
                with warnings.catch_warnings():  # They are about the compiler's own internals.
                    warnings.simplefilter("ignore")
                    return portable.normals(address, *shape, dtype=dtype, pairs_at=_fused())
            except Exception as error:  # Inductor raises many kinds.
                if is_device_failure(error):
                    raise
                self.may_fuse = False
        return portable.normals(address, *shape, dtype=dtype)

    def fuse_now(self) -> None:
        self.draws = max(self.draws, _DRAWS_WORTH_FUSING)


generate = _Generator()
_ahead: dict[Hashable, tuple[int, torch.Tensor]] = {}
_lock = threading.Lock()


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

    def fresh(steps: int) -> torch.Tensor:
        words = moved_to(torch.tensor(address, device="cpu"), device)
        return generate(words, steps, chains, pairs, dtype=dtype)

    if steps >= longest:
        return fresh(steps)
    key = *address[:2], *address[3:], chains, pairs, dtype, device
    with _lock:
        start, held = _ahead.pop(key, (first, None))
        if held is None or not start <= first <= start + len(held) - steps:
            start, held = first, fresh(longest)
        _ahead[key] = start, held
        while sum(each.numel() for _, each in _ahead.values()) > _NORMALS_HELD:
            del _ahead[next(iter(_ahead))]
    return held[first - start :][:steps]
