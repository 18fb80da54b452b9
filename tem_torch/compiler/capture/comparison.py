"""Whether two calls did the same."""

from collections.abc import Sequence

import torch

from tem_torch._util.internals import has_values
from tem_torch.compiler.capture.graph import Recording

# A device may add up in any order.
_ROUNDINGS = 256


def are_equal(a: torch.Tensor, b: torch.Tensor) -> bool:
    """NaN is equal to itself here."""
    if a is b or (a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device):
        return a is b
    # A tensor that wraps another has no address.
    if not has_values(a) or (0 != a.data_ptr() == b.data_ptr() and a.stride() == b.stride()):
        return True
    return a.equal(b) or bool(((a == b) | (a.isnan() & b.isnan())).all())


def are_close(found: Sequence[torch.Tensor], expected: Sequence[torch.Tensor]) -> bool:
    """To the rounding of each tensor's largest value."""
    for new, old in zip(found, expected, strict=True):
        if are_equal(new, old):
            continue
        if (new.shape, new.dtype) != (old.shape, old.dtype) or not old.is_floating_point():
            return False
        slack = _ROUNDINGS * torch.finfo(old.dtype).eps * old.abs().nan_to_num(0, 0).max().item()
        if not torch.allclose(new, old, rtol=0, atol=slack, equal_nan=True):
            return False
    return True


def are_one_function(a: Recording, b: Recording) -> bool:
    return a.graph == b.graph and a.numbers == b.numbers and all(map(are_equal, a.inputs, b.inputs))
