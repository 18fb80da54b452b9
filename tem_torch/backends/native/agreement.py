"""Compares a kernel's first steps with eager ones, on the device itself."""

from typing import Any

import torch

from tem_torch._util.trees import tensors_in
from tem_torch.backends.eager import EagerStepper
from tem_torch.backends.stepper import Kept, Watch
from tem_torch.layout import tensors_of
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import Carry

# Of how far a value has moved. It leaves room for TF32 in the eager function.
_TOLERANCE = 0.02
_ROUNDINGS = 64
# A chain may fall on either side of a discontinuity, such as that between accepting and refusing.
_DISAGREEING_SHARE = 0.25
# Two ways of rounding may differ by this many times what a nudge of the start does.
_NUDGES = 8


def steps_to_compare(bound: BoundKernel) -> int:
    """Enough for some loop, the run's or the scheme's own, to hand its values on."""
    return 1 if bound.scheme.gradients_per_step(bound.constants) > 1 else 2


def require_agreement(
    native: tuple[Carry, Kept], bound: BoundKernel, watch: Watch, carry: Carry, steps: range
) -> None:
    """`native` is what the kernel made of those `steps` from `carry`, keeping each."""
    eager = EagerStepper(bound, watch).run
    found, expected = _rows(*native), _rows(*eager(carry, steps, steps))
    starts = _rows(carry, ())
    slacks = [
        _slack(old, starts[place] if place < len(starts) else 0, carry.position.dtype)
        for place, old in enumerate(expected)
    ]
    if not _are_too_many(_disagreeing(found, expected, slacks)):
        return
    # A chaotic trajectory magnifies rounding, and eager steps then disagree among themselves too.
    x = carry.position
    reach = x.abs() + expected[0].to(x).abs().nan_to_num(0, 0)
    nudged = carry._replace(position=x + 2 * torch.finfo(x.dtype).eps * reach)
    for slack, new, old in zip(slacks, _rows(*eager(nudged, steps, steps)), expected, strict=True):
        gap = (new - old).abs().nan_to_num(0).amax(1, keepdim=True)
        slack += _NUDGES * (gap + gap.median())
    if _are_too_many(wrong := _disagreeing(found, expected, slacks)):
        raise RuntimeError(
            f"A CUDA kernel of the native compiler gives other values than eager steps do, in "
            f"{int(wrong.sum())} of {len(wrong)} chains at step {steps.start}, so it was not used. "
            'Pass compile="auto", and please report this with what `tem-torch check --device cuda` '
            "prints."
        )


def _rows(carry: Carry, kept: Kept) -> list[torch.Tensor]:
    """All that the steps gave, on the host, with a row for each chain."""
    parts: list[Any] = [*tensors_in(carry), *(part for each in kept for part in tensors_of(each))]
    return [each.cpu().double().reshape(len(each), -1) for each in parts if each.numel()]


def _slack(end: torch.Tensor, start: torch.Tensor | float, dtype: torch.dtype) -> torch.Tensor:
    move, size = (e.abs().nan_to_num(0, 0).amax(1, keepdim=True) for e in (end - start, end))
    return _TOLERANCE * (move + move.median()) + _ROUNDINGS * torch.finfo(dtype).eps * size


def _disagreeing(
    found: list[torch.Tensor], expected: list[torch.Tensor], slacks: list[torch.Tensor]
) -> torch.Tensor:
    wrong = [
        (~((new - old).abs() <= slack) & (new.isfinite() | old.isfinite())).any(1)
        for new, old, slack in zip(found, expected, slacks, strict=True)
    ]
    return torch.stack(wrong).any(0)


def _are_too_many(wrong: torch.Tensor) -> bool:
    return int(wrong.sum()) > max(_DISAGREEING_SHARE * len(wrong), len(wrong) > 1)
