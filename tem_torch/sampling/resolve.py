"""Prepares a kernel for the tools that run it themselves: couplings, step errors and theory."""

import copy
from typing import Any, TypeVar

import torch
from torch import nn

from tem_torch._util.devices import summing_dtype, where_float64_is
from tem_torch._util.trees import map_only
from tem_torch.adaptation.region.choose import with_region
from tem_torch.errors import name_chains
from tem_torch.kernels.base import AnyKernel, Kernel, arguments_of, filled_in, settings_of
from tem_torch.layout import Layout, Position, map_position, tensors_of
from tem_torch.scheme.bound import BoundKernel, bound_drift
from tem_torch.scheme.observer import Observer
from tem_torch.state import ChainState

_Tree = TypeVar("_Tree")


def require_constant(kernel: Kernel, call: str, may_be_driven: bool = False) -> None:
    if kernel.time_dependent and not may_be_driven:
        raise ValueError(f"{call} needs a stationary law, which a time_dependent kernel has not.")
    for name in "step_size", "temperature":
        if callable(getattr(kernel, name)):
            raise ValueError(
                f"{call} needs a constant {name}, got a schedule. Use kernel.replace({name}=...)."
            )


def resolve_kernel(
    kernel: AnyKernel, init: Position | ChainState, seed: int, args: Any
) -> tuple[AnyKernel, Position]:
    """The kernel with its automatic settings filled in, and the batch that `init` holds."""
    settings = settings_of(kernel)
    if isinstance(init, ChainState):
        if init.nonfinite.any():
            raise ValueError(f"init has failed {name_chains(init.nonfinite)}. Leave them out.")
        state, start = settings.adopt(init), init.position
    else:
        state, start = kernel.init(init, seed), init
    settings.require_learnt(state)
    with bound_drift(settings, state, args) as drift_fn:
        return filled_in(kernel, with_region(settings, state, drift_fn, range(1))), start


def to_float64(tree: _Tree) -> _Tree:
    """Float64 copies of the floating-point tensors in `tree`, on the CPU if need be."""

    def widened(tensor: torch.Tensor) -> torch.Tensor:
        tensor = where_float64_is(tensor)
        return tensor.double() if tensor.is_floating_point() else tensor

    wide: _Tree = map_only(torch.Tensor, widened, tree)
    return wide


def float64_kernel(kernel: AnyKernel, x0: Position, args: Any) -> AnyKernel:
    """A kernel that takes float64, as `x0` and `args` are. Narrower modules are copied."""
    narrow = {
        name: copy.deepcopy(function).to(tensors_of(x0)[0].device).double()
        for name, function in arguments_of(kernel).items()
        if isinstance(function, nn.Module)
        and any(
            each.is_floating_point() and each.dtype != torch.float64
            for each in (*function.parameters(), *function.buffers())
        )
    }
    kernel = kernel.replace(**narrow)
    state = kernel.init(x0, 0)
    with bound_drift(settings_of(kernel), state, args) as drift_fn:
        try:
            drift_fn(drift_fn.layout.flatten(state.position))
        except RuntimeError as error:
            if "double" not in str(error).lower():
                raise
            raise TypeError(
                "This call works in float64, which the potential or drift does not take. Call "
                ".double() on the networks and tensors that it uses."
            ) from error
    return kernel


class FlatObserver(Observer):
    """The user's `f`, from a flat batch to flat values."""

    def __init__(self, f: Any, bound: BoundKernel) -> None:
        if f is None:
            raise TypeError("f must be a function of x, got None.")
        super().__init__("f", f, bound.layout, bound.state.position)
        self._values, self._like = Layout.of(self.example), bound.start

    def at(self, x: torch.Tensor) -> torch.Tensor:
        dtype = summing_dtype(x.device)
        return self._values.flatten(
            map_position(lambda part: part[:, 0].to(dtype), self(x[:, None]))
        )

    def shaped(self, values: torch.Tensor) -> Position:
        """A flat row of values, shaped like one chain's."""
        return self._values.unflatten(values.to(self._like))
