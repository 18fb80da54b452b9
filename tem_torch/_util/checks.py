"""Checks of numeric arguments, with messages that name the argument and its value."""

import math
import operator
from typing import Any

import torch

HALF_DTYPES = (torch.float16, torch.bfloat16)


def real_number(name: str, value: Any) -> float:
    is_number = hasattr(value, "__float__") and not isinstance(value, bool)
    if not is_number or math.prod(getattr(value, "shape", ())) != 1:
        raise TypeError(f"{name} must be a number, got {value!r}.")
    return float(value.item() if hasattr(value, "item") else value)


def positive_number(name: str, value: Any) -> float:
    number = real_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")
    return number


def whole_number(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return operator.index(value)


def real_tensor(name: str, value: Any, *, allow_infinite: bool = False) -> torch.Tensor:
    """A float64 copy of `value` on the CPU, which the caller can no longer change."""
    try:
        with torch.inference_mode(False):
            if isinstance(value, torch.Tensor):
                tensor = value.detach().cpu().to(torch.float64, copy=True)
            else:
                tensor = torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}.") from error
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty.")
    if not (~tensor.isnan() if allow_infinite else tensor.isfinite()).all():
        wanted = "hold no NaN" if allow_infinite else "be finite"
        raise ValueError(f"{name} must {wanted}, got {value!r}.")
    return tensor
