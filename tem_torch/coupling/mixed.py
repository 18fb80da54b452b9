"""Huang and Li's mixed coupling of two batches of chains."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Literal

import torch

from tem_torch.checks import real_number, whole_number
from tem_torch.coupling.scheme import paired
from tem_torch.engine.walk import Walk, choose_backend
from tem_torch.kernels.base import Kernel, checked_kernel
from tem_torch.kernels.euler import EulerKernel
from tem_torch.kernels.process import Process, bound_field
from tem_torch.kernels.region_choice import with_region
from tem_torch.kernels.state import ChainState
from tem_torch.layout import Layout, Position, describe_shape, tensors_of


@dataclass(frozen=True, eq=False)
class CoupledState:
    """Pairs of chains between two steps."""

    # The chains of x, with those of y as their memory.
    _chains: ChainState
    _steps_apart: torch.Tensor

    @property
    def x(self) -> Position:
        return self._chains.position

    @property
    def y(self) -> Position:
        return Layout.of(self.x).unflatten(self._chains._memory[0])

    @property
    def step(self) -> int:
        return self._chains.step

    @property
    def met(self) -> torch.Tensor:
        """A bool a pair."""
        return (Layout.of(self.x).flatten(self.x) == self._chains._memory[0]).all(-1)

    @property
    def meeting_times(self) -> torch.Tensor:
        """The steps that each pair took to meet; infinite for one that has not."""
        return meeting_times(self._steps_apart, self.met)

    def __repr__(self) -> str:
        return f"CoupledState(pairs={len(self.met)}, met={int(self.met.sum())}, step={self.step})"


def meeting_times(steps_apart: torch.Tensor, met: torch.Tensor) -> torch.Tensor:
    return steps_apart.float().masked_fill(~met, math.inf)


@dataclass(frozen=True, eq=False)
class MixedCoupling:
    """Two chains that each follow `kernel`, with their noise arranged so that they meet.

    With `r` the gap between the two steps' means, a pair meets with the largest probability that
    the two Gaussians allow, and otherwise `y` takes `x`'s noise mirrored along `r` in the metric
    of `Γ⁻¹`. Pairs that have met stay together exactly.

    Args:
        kernel: a `TEM` or a `TamedEuler`, with a step size.
        R: where `|r| > 2R`, both chains take the same noise.
        m: they also do where the noise along `r` exceeds `m`. The paper's theorem takes 8.
    """

    kernel: Kernel
    R: float = math.inf
    m: float = math.inf
    _paired: EulerKernel = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        kernel = checked_kernel(self.kernel)
        if not isinstance(kernel, EulerKernel):
            raise TypeError(
                "The coupling needs a kernel whose next state is a projected Gaussian of x alone: "
                f"TEM or TamedEuler, got {type(kernel).__name__}."
            )
        radius, threshold = real_number("R", self.R), real_number("m", self.m)
        if not (radius >= 0 and threshold > 0):
            raise ValueError(f"R must be at least 0 and m positive, got R={radius}, m={threshold}.")
        object.__setattr__(self, "_paired", paired(kernel, radius, threshold))

    def init(self, x: Position, y: Position, seed: int | None = None) -> CoupledState:
        """The pairs `(x[i], y[i])`. With one seed, `x` gets the noise that `tt.sample` gives it."""
        chains = self.kernel.init(x, seed)
        self.kernel._require_learnt(chains)
        partners = self.kernel.init(y, chains.seed).position
        kinds = [
            (Layout.of(each, 0), tensors_of(each)[0].dtype, tensors_of(each)[0].device)
            for each in (x, y)
        ]
        if kinds[0] != kinds[1]:
            described = [
                f"{describe_shape(each)} {dtype} on {device}"
                for each, (_, dtype, device) in zip((x, y), kinds, strict=True)
            ]
            raise ValueError(
                f"x and y must agree in shape, dtype and device, got {' and '.join(described)}."
            )
        steps_apart = torch.zeros_like(chains.nonfinite, dtype=torch.int64)
        return CoupledState(with_partners(chains, partners), steps_apart)

    def step(self, state: CoupledState, *args: Any) -> CoupledState:
        """Take one eager step. `args` follow `x` in the call of the potential or drift."""
        return self.run(state, 1, args=args, compile=False)

    def run(
        self,
        state: CoupledState,
        num_steps: int,
        *,
        args: tuple[Any, ...] = (),
        chain_args: tuple[Any, ...] = (),
        compile: bool | Literal["auto"] = "auto",
    ) -> CoupledState:
        """Take `num_steps` steps. The other arguments are those of `tt.sample`."""
        if not isinstance(state, CoupledState):
            raise TypeError(
                f"state must be a CoupledState, got {type(state).__name__}. Call .init(x, y)."
            )
        steps = range(state.step, state.step + whole_number("num_steps", num_steps, 1))
        with bound_field(self.kernel, state._chains, args, chain_args) as field:
            chains = with_region(self.kernel, state._chains, field, steps)
            if chains.region is not None and chains.region is not state._chains.region:
                partners = dataclasses.replace(chains, position=state.y)
                partners = self.kernel._projected(partners, chains.region)
                chains = with_partners(chains, partners.position)
            backend = choose_backend(compile, len(steps), state.x)
            walk = Walk(Process(self._paired, chains, field), backend)
            walk.advance_to(steps.stop)
            return CoupledState(walk.state(), state._steps_apart + walk.carry.counts["apart"])


def with_partners(chains: ChainState, partners: Position) -> ChainState:
    return dataclasses.replace(chains, _memory=(Layout.of(partners).flatten(partners),))
