"""Chains that a caller moves on stretch by stretch, to set them beside other chains."""

import copy
import math
from typing import Any, TypeVar

import torch
from torch import nn
from torch.utils._pytree import tree_map_only

from tem_torch.engine.backend import Backend
from tem_torch.engine.loop import Stretch
from tem_torch.engine.observer import Observer
from tem_torch.engine.report import make_report
from tem_torch.errors import DivergenceError, Finding, name_chains
from tem_torch.kernels.base import AnyKernel, Kernel
from tem_torch.kernels.process import Process, bound_field
from tem_torch.kernels.region_choice import with_region
from tem_torch.kernels.state import ChainState
from tem_torch.layout import Layout, Position, map_position, summing_dtype, tensors_of

_Tree = TypeVar("_Tree")
# Looking for failures waits for the device, so it is done at most this often.
_STEPS_BETWEEN_CHECKS = 256


class Walk:
    """`step` is numbered as in `ChainState.step`."""

    def __init__(self, process: Process, backend: Backend) -> None:
        self.process, self.backend = process, backend
        self.stepper = backend.stepper(process)
        self.carry = self.stepper.begin()
        self.step = self._checked = self._counted_from = process.state.step

    def stretch_towards(self, end: int) -> range:
        """The next steps, as far as a stepper takes at once."""
        chunk = self.stepper.chunk
        return range(self.step, min(end, self.step - self.step % chunk + chunk))

    def advance_to(self, end: int) -> None:
        while self.step < end:
            steps = self.stretch_towards(end)
            self.carry, _ = self.stepper.run(self.carry, steps, range(0))
            self.step = steps.stop
            if self.step - self._checked >= _STEPS_BETWEEN_CHECKS:
                self.require_finite()

    def require_finite(self) -> None:
        self._checked = self.step
        if (first := self.carry.first_failure()) is None:
            return
        culprits, step = self.carry.failures() == first, self.process.state.step + first
        raise DivergenceError(
            f"Step {step} of {self.process.kernel} gave a non-finite value in "
            f"{name_chains(culprits)}. Check that the drift is finite there, lower the step size, "
            'or use truncation="auto".',
            step=step,
            chains=culprits.nonzero().flatten().tolist(),
        )

    def state(self) -> ChainState:
        self.require_finite()
        taken = self.step - self.process.state.step
        return self.process.state_after(self.carry, taken, backend=self.backend.name)

    def forget_counts(self) -> None:
        """Leave the steps so far out of the report, as a warm-up is."""
        zeros = {name: torch.zeros_like(count) for name, count in self.carry.counts.items()}
        self.carry, self._counted_from = self.carry._replace(counts=zeros), self.step

    def report(self, findings: list[Finding]) -> None:
        """Give the warnings that `sample` would, and those in `findings`."""
        stretch = Stretch(self.state(), self.carry.counts, self.carry.failures(), self.process)
        make_report(stretch, self.step - self._counted_from, self.backend, findings)


class FlatObserver(Observer):
    """The user's `f`, from a flat batch to flat values."""

    def __init__(self, f: Any, process: Process) -> None:
        if f is None:
            raise TypeError("f must be a function of x, got None.")
        super().__init__("f", f, process.layout, process.state.position)
        self._values, self._like = Layout.of(self.example), process.start

    def at(self, x: torch.Tensor) -> torch.Tensor:
        dtype = summing_dtype(x.device)
        return self._values.flatten(map_position(lambda part: part[:, 0].to(dtype), self([x])))

    def shaped(self, values: torch.Tensor) -> Position:
        """A flat row of values, shaped like one chain's."""
        return self._values.unflatten(values.to(self._like))


def require_constant(kernel: Kernel, call: str) -> None:
    for name in "step_size", "temperature":
        if callable(getattr(kernel, name)):
            raise ValueError(
                f"{call} needs a constant {name}, got a schedule. Use kernel.replace({name}=...)."
            )


def settled(
    kernel: AnyKernel, init: Position | ChainState, seed: int, args: Any
) -> tuple[AnyKernel, Position]:
    """The kernel with its automatic settings filled in, and the batch that `init` holds."""
    if isinstance(init, ChainState):
        if init.nonfinite.any():
            raise ValueError(f"init has failed {name_chains(init.nonfinite)}. Leave them out.")
        state, start = kernel._adopt(init), init.position
    else:
        state, start = kernel.init(init, seed), init
    kernel._require_learnt(state)
    with bound_field(kernel, state, args) as field:
        return kernel._filled_in(with_region(kernel, state, field, range(1))), start


def choose_backend(compile: object, steps: int, position: Position) -> Backend:
    return Backend.choose(compile, None, steps, sum(part.numel() for part in tensors_of(position)))


def mean_and_stderr(values: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Over the first axis, whose rows are independent."""
    mean = values.mean(0)
    if len(values) == 1:
        return mean, torch.full_like(mean, math.inf)
    return mean, values.std(0) / math.sqrt(len(values))


def widened(tree: _Tree) -> _Tree:
    """Float64 copies of the floating-point tensors in `tree`."""
    wide: _Tree = tree_map_only(
        torch.Tensor, lambda each: each.double() if each.is_floating_point() else each, tree
    )
    return wide


def widened_kernel(kernel: AnyKernel, x0: Position, args: Any) -> AnyKernel:
    """A kernel that takes float64, as `x0` and `args` are. Narrower modules are copied."""
    narrow = {
        name: copy.deepcopy(function).double()
        for name, function in kernel._arguments().items()
        if isinstance(function, nn.Module)
        and any(
            each.is_floating_point() and each.dtype != torch.float64
            for each in (*function.parameters(), *function.buffers())
        )
    }
    kernel = kernel.replace(**narrow)
    state = kernel.init(x0, 0)
    with bound_field(kernel, state, args) as field:
        try:
            field(field.layout.flatten(state.position))
        except RuntimeError as error:
            if "double" not in str(error).lower():
                raise
            raise TypeError(
                "This call works in float64, which the potential or drift does not take. Call "
                ".double() on the networks and tensors that it uses."
            ) from error
    return kernel
