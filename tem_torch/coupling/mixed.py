"""Huang and Li's mixed coupling of two batches of chains."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch._util.checks import real_number, whole_number
from tem_torch.adaptation.region.choose import with_region
from tem_torch.backends.choice import Backend, Compile, Job
from tem_torch.coupling.scheme import paired
from tem_torch.diffusion import require_full_rank
from tem_torch.kernels.base import Kernel, checked_kernel, settings_of
from tem_torch.kernels.euler import EulerKernel
from tem_torch.layout import Layout, Position, describe_shape, tensors_of
from tem_torch.runtime.loop import Runner
from tem_torch.scheme.bound import BoundKernel, bound_drift
from tem_torch.scheme.carry import Carry
from tem_torch.state import ChainState


@dataclass(frozen=True, eq=False)
class CoupledState:
    """Pairs of chains between two steps."""

    # The chains of x, with those of y as their auxiliary state.
    _chains: ChainState
    _steps_apart: torch.Tensor

    @property
    def x(self) -> Position:
        return self._chains.position

    @property
    def y(self) -> Position:
        return Layout.of(self.x).unflatten(self._chains.aux[0])

    @property
    def step(self) -> int:
        return self._chains.step

    @property
    def met(self) -> torch.Tensor:
        """One bool per pair."""
        return (Layout.of(self.x).flatten(self.x) == self._chains.aux[0]).all(-1)

    @property
    def meeting_times(self) -> torch.Tensor:
        """The steps that each pair took to meet; infinite for one that has not."""
        return meeting_times(self._steps_apart, self.met)

    def __repr__(self) -> str:
        return f"CoupledState(pairs={len(self.met)}, met={int(self.met.sum())}, step={self.step})"


def steps_apart(carry: Carry) -> torch.Tensor:
    assert carry.stats.apart is not None
    return carry.stats.apart


def meeting_times(apart: torch.Tensor, met: torch.Tensor) -> torch.Tensor:
    return apart.float().masked_fill(~met, math.inf)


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

    Examples:
        >>> kernel = tt.TEM(tt.targets.Gaussian(), step_size=0.1)
        >>> coupling, x = tt.coupling.MixedCoupling(kernel), torch.ones(8, 1)
        >>> bool(coupling.run(coupling.init(x, -x, seed=0), 200).met.all())
        True
    """

    kernel: Kernel
    R: float = math.inf
    m: float = math.inf

    def __post_init__(self) -> None:
        kernel = checked_kernel(self.kernel)
        if not isinstance(kernel, EulerKernel):
            raise TypeError(
                "The coupling needs a kernel whose next state is a projected Gaussian of x alone: "
                f"TEM or TamedEuler, got {type(kernel).__name__}."
            )
        require_full_rank(kernel.diffusion, "the coupling")
        radius, threshold = real_number("R", self.R), real_number("m", self.m)
        if not (radius >= 0 and threshold > 0):
            raise ValueError(f"R must be at least 0 and m positive, got R={radius}, m={threshold}.")

    def init(self, x: Position, y: Position, seed: int | None = None) -> CoupledState:
        """The pairs `(x[i], y[i])`. With one seed, `x` gets the noise that `tt.sample` gives it."""
        chains = self.kernel.init(x, seed)
        settings_of(self.kernel).require_learnt(chains)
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
        apart = torch.zeros_like(chains.nonfinite, dtype=torch.int64)
        return CoupledState(with_partners(chains, partners), apart)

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
        compile: Compile = "auto",
    ) -> CoupledState:
        """Take `num_steps` steps. The other arguments are those of `tt.sample`."""
        if not isinstance(state, CoupledState):
            raise TypeError(
                f"state must be a CoupledState, got {type(state).__name__}. Call .init(x, y)."
            )
        steps = range(state.step, state.step + whole_number("num_steps", num_steps, 1))
        settings = settings_of(self.kernel)
        with bound_drift(settings, state._chains, args, chain_args) as drift_fn:
            chains = with_region(settings, state._chains, drift_fn, steps)
            if chains.region is not None and chains.region is not state._chains.region:
                partners = dataclasses.replace(chains, position=state.y)
                partners = settings.projected(partners, chains.region)
                chains = with_partners(chains, partners.position)
            # Pairs are often run in stretches of any length, and each is judged by itself.
            unrun = dataclasses.replace(chains, backend=None)
            backend = Backend.choose(compile, drift_fn, unrun, Job(2 * len(steps)))
            bound = BoundKernel(paired(settings, self.R, self.m), chains, backend.drift_fn)
            runner = Runner(bound, backend)
            runner.advance_to(steps.stop)
            apart = state._steps_apart + steps_apart(runner.carry)
            return CoupledState(runner.result().state, apart)


def with_partners(chains: ChainState, partners: Position) -> ChainState:
    return dataclasses.replace(chains, aux=(Layout.of(partners).flatten(partners),))
