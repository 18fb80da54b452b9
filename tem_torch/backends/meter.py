"""Prices a call of any function by the torch operations that it runs, recordable or not."""

from collections.abc import Callable
from typing import Any

import torch

from tem_torch._util.internals import DispatchMode
from tem_torch._util.isolation import uncompiled
from tem_torch.backends.capture.tape import tensors_among
from tem_torch.backends.costs import least_step_cost, size_of


class _Meter(DispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or torch would import its compiler, which takes seconds.

    def __init__(self, device: torch.device) -> None:
        DispatchMode.__init__(self)
        self.device, self.price = device, 0.0

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = operation(*args, **(kwargs or {}))
        given, results = ([e.shape for e in tensors_among(each)] for each in (args, [result]))
        self.price += size_of(operation, given, results).eager(self.device)
        return result


def price_of_step(force: Callable[[torch.Tensor], Any], x: torch.Tensor) -> float:
    """Of an eager step of the batch `x`. It calls `force` once."""
    meter = _Meter(x.device)
    try:
        with uncompiled(), meter:
            force(x)
    except Exception:  # If the fault is the function's, its next call raises it as it is.
        pass
    return meter.price + least_step_cost(x.device, x.numel())
