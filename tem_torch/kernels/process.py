"""A kernel bound to one batch of chains and to the user's arguments."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch

from tem_torch.diffusion import Geometry, covariance_of, is_diagonal
from tem_torch.drift import Field, Force
from tem_torch.errors import DivergenceError, name_chains
from tem_torch.isolation import plain_arguments, plain_torch, steady_layers
from tem_torch.kernels.dynamics import HEALTHY, SKIPPED, Carry, Counts, Dynamics, Step, checked_step
from tem_torch.kernels.state import ChainState
from tem_torch.kernels.timetable import Timetable
from tem_torch.layout import Layout, describe_shape, has_values, tensors_of
from tem_torch.noise import Noise, Stream
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.projections import BoxReflection, whole_space

if TYPE_CHECKING:
    from tem_torch.kernels.base import Kernel


@contextlib.contextmanager
def bound_field(
    kernel: "Kernel", state: ChainState, args: Any = (), chain_args: Any = ()
) -> Iterator[Field]:
    """The kernel's drift with its arguments, inside the context that sampling needs."""
    for name, given in ("args", args), ("chain_args", chain_args):
        if not isinstance(given, tuple | list):
            raise TypeError(f"{name} must be a tuple, got {type(given).__name__}. Write (value,).")
    like = tensors_of(state.position)[0]
    for position, each in enumerate(chain_args):
        if not all(getattr(part, "shape", ())[:1] == like.shape[:1] for part in tensors_of(each)):
            raise ValueError(
                f"chain_args[{position}] must be a tensor with a row for each of the {len(like)} "
                f"chains, got {describe_shape(each)}. Pass what all chains share in args."
            )
    field = Field(
        kernel._source,
        Layout.of(state.position),
        state._input_dtype,
        batched=kernel.batched,
        args=plain_arguments(tuple(args), like),
        chain_args=plain_arguments(tuple(chain_args), like),
        needs_energy=kernel._adjusted,
    )
    with plain_torch(like.device), steady_layers(field.potential, field.vector, args):
        yield field


class Process:
    """All that is needed to take steps from `state`, whose automatic settings must be filled in."""

    def __init__(
        self, kernel: "Kernel", state: ChainState, field: Field, first_chain: int = 0
    ) -> None:
        self.kernel, self.state, self.field, self.layout = kernel, state, field, field.layout
        self.start = x = self.layout.flatten(state.position)
        self.region = kernel._region_in(state)
        geometry = kernel._geometry(state, x)
        projection = self.region._projection(self.layout, x) if self.region else whole_space(x)
        if isinstance(projection, BoxReflection):
            _require_diagonal(geometry)
        constants = tuple(x.new_full((), constant) for constant in kernel._constants())
        peek = x.device.type == "cpu"
        self.dynamics = Dynamics(field, geometry, projection, constants, peek=peek)
        self.timetable = Timetable(
            kernel._step_size_in(state),
            kernel.temperature,
            self.region,
            x,
            allow_zero_temperature=not kernel._adjusted,
        )
        width = geometry.noise_width(self.layout.size) + kernel._extra_normals
        self.noise = Noise(state.seed, len(x), width, x.dtype, x.device, first_chain=first_chain)

    def begin(self) -> Carry:
        """The carry that the first step starts from."""
        state, x = self.state, self.start
        if state.step == 0:
            self.check_growth_bound()
        memory = self.kernel._refresh(self, x, state._memory)
        failed_at = None
        if not self.dynamics.peek or state.nonfinite.any():
            failed_at = torch.where(state.nonfinite, SKIPPED, HEALTHY).int()
        return Carry(x, memory, {}, failed_at)

    def check_growth_bound(self) -> None:
        if isinstance(self.region, GrowthBound) and has_values(self.start):
            drift = self.dynamics.force(torch.zeros_like(self.start)).drift
            norm = torch.linalg.vector_norm(drift, dim=-1)
            # Autograd through a norm gives NaN at exactly 0, which says nothing about b(0).
            self.region._require_above("|b(0)|", norm.masked_fill(norm.isnan(), 0).max().item())

    def fresh_normals(self) -> torch.Tensor:
        """Normals, independent of every step's, to start a scheme's memory from."""
        return dataclasses.replace(self.noise, stream=Stream.MEMORY).draw(self.state.step)[0]

    def advance(self, carry: Carry, step: Step) -> Carry:
        return checked_step(self.kernel._advance, self.dynamics, carry, step)

    def step_inputs(self) -> Step:
        """The inputs of the first step."""
        first = self.state.step
        return Step(*self.timetable.rates_at(first), self.noise.draw(first)[0], 0)

    def zero_counts(self, carry: Carry) -> Counts:
        """All that the scheme counts, as a step of one chain in a made-up field shows."""
        dynamics = self.dynamics._replace(field=lambda x: Force(x, x[:, 0]), peek=False)
        x, *memory = (part[:1] for part in (carry.position, *carry.memory))
        rates = (
            rate[:1] if rate.ndim else rate for rate in self.timetable.rates_at(self.state.step)
        )
        step = Step._make((*rates, x.new_zeros(1, self.noise.width), 0))
        return {
            name: count.new_zeros(
                len(self.start), dtype=None if count.is_floating_point() else torch.int32
            )
            for name, count in self.kernel._advance(dynamics, x, tuple(memory), step).counts.items()
        }

    def state_after(self, carry: Carry, steps: int, **changes: Any) -> ChainState:
        position = self.layout.unflatten(carry.position.contiguous())
        return dataclasses.replace(
            self.state,
            position=position,
            step=self.state.step + steps,
            nonfinite=self.state.nonfinite
            if carry.failed_at is None
            else carry.failed_at < HEALTHY,
            _memory=tuple(part.contiguous() for part in carry.memory),
            **changes,
        )

    def divergence(self, last_good: ChainState, failed: Carry) -> DivergenceError:
        """The error for the earliest failure that `failed` records."""
        first = failed.first_failure() or 0
        culprits = failed.failures() == first
        chains = culprits.nonzero().flatten().tolist()
        size = failed.position[chains[0]].abs().max().item()
        if self.kernel.truncation is None and not self.kernel._adjusted:
            advice = 'Without a region the Euler step can blow up: use truncation="auto", or lower'
        else:
            advice = "Check that the energy and its gradient are finite there, or lower"
        step = self.state.step + first
        return DivergenceError(
            f"Step {step} gave a non-finite value in {name_chains(culprits)}, from a state whose "
            f"largest coordinate is {size:.3g} in size. {advice} step_size. If the target has a "
            'bounded support, give Box(low, high, support=True) or use MALA. With nonfinite="flag" '
            "the other chains carry on. This error's .state is the last good state.",
            last_good,
            step,
            chains,
        )


def _require_diagonal(geometry: Geometry) -> None:
    colour = geometry.colour
    if colour is not None and has_values(colour) and not is_diagonal(covariance_of(colour)):
        raise ValueError(
            "Box(support=True) needs uncorrelated noise, because reflecting correlated noise at a "
            "wall changes the target. Use a diagonal diffusion or preconditioner, or transform "
            "the variables so that they are unbounded."
        )
