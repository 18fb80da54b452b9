"""A kernel bound to one batch of chains and to the user's arguments."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import torch

from tem_torch._util.devices import moved_like
from tem_torch._util.generators import borrowed_generators
from tem_torch._util.internals import has_values
from tem_torch._util.isolation import plain_arguments, plain_torch
from tem_torch._util.layers import steady_layers
from tem_torch._util.trees import map_tensors
from tem_torch.diffusion import Geometry
from tem_torch.drift import DriftFn
from tem_torch.errors import SIGN_ADVICE, DivergenceError, name_chains
from tem_torch.layout import Layout, describe_shape, tensors_of
from tem_torch.noise import MOST_SUBSTEPS, Noise, NoiseSource, Stream
from tem_torch.scheme.carry import NEVER_FAILED, SKIPPED, Carry
from tem_torch.scheme.mistakes import NAN_GRADIENT_ADVICE, advising, start_error
from tem_torch.scheme.schedule import Schedule, step_size_at
from tem_torch.scheme.settings import Settings
from tem_torch.scheme.stats import Stats
from tem_torch.scheme.step import Aux, StepContext
from tem_torch.state import ChainState
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.projections import BoxReflection, whole_space

# A chain that fails this many times as far out as it started may have had nothing to hold it.
_FAR = 1e6


@contextlib.contextmanager
def bound_drift(
    settings: Settings, state: ChainState, args: Any = (), chain_args: Any = ()
) -> Iterator[DriftFn]:
    """The kernel's drift with its arguments, inside the context that sampling needs."""
    for name, given in ("args", args), ("chain_args", chain_args):
        if not isinstance(given, tuple | list):
            raise TypeError(f"{name} must be a tuple, got {type(given).__name__}. Write (value,).")
    like = tensors_of(state.position)[0]
    for position, each in enumerate(chain_args):
        if not all(getattr(part, "shape", ())[:1] == like.shape[:1] for part in tensors_of(each)):
            raise ValueError(
                f"chain_args[{position}] must be a tensor with a row for each of the {len(like)} "
                f"chains, got {describe_shape(each)}. Pass what all chains share in args. With "
                "groups=, give each group's row to each of its chains, by repeat_interleave."
            )
    layout = Layout.of(state.position)
    with plain_torch(like.device):
        periods = settings.periods(layout, like)
        time = like.new_full((), state.time) if settings.time_dependent else None
    drift_fn = DriftFn(
        settings.source,
        layout,
        state.input_dtype,
        batched=settings.batched,
        args=plain_arguments(tuple(args), like),
        chain_args=plain_arguments(tuple(chain_args), like),
        needs_energy=settings.scheme.needs_energy,
        time=time,
        wrap=periods.wrap if periods else None,
    )
    with (
        plain_torch(like.device),
        steady_layers(drift_fn.potential, drift_fn.given_drift, args),
        advising(drift_fn, state.position),
    ):
        yield drift_fn


class BoundKernel:
    """All that is needed to take steps from `state`, whose automatic settings must be filled in.

    `noise` is the `stream`, unless a caller puts another source in its place. A caller that has
    just taken steps gives their `aux`, so that it need not be evaluated again.
    """

    def __init__(
        self,
        settings: Settings,
        state: ChainState,
        drift_fn: DriftFn,
        *,
        geometry: Geometry | None = None,
        stream: Stream = Stream.STEPS,
        first_chain: int = 0,
        aux: Aux = None,
    ) -> None:
        self._aux = aux
        self.settings, self.scheme, self.state = settings, settings.scheme, state
        self.drift_fn, self.layout = drift_fn, drift_fn.layout
        self.start = x = self.layout.flatten(state.position)
        self.region = settings.region_in(state)
        geometry = geometry or settings.geometry(state, x)
        projection = self.region.projection(self.layout, x) if self.region else whole_space(x)
        if isinstance(projection, BoxReflection):
            _require_diagonal(geometry)
        self.constants = settings.constants_in(state)
        self.reference = settings.reference_in(state, drift_fn)
        self.context = StepContext(
            self.scheme.evaluator(drift_fn),
            geometry,
            projection,
            map_tensors(functools.partial(_as_tensor, x), self.constants),
            settings.periods(self.layout, x),
            can_sync=x.device.type == "cpu",
            set_time=drift_fn.set_time if settings.time_dependent else None,
            reference=self.reference and self.scheme.evaluator(self.reference),
        )
        self.schedule = Schedule(
            settings.step_size_in(state),
            settings.temperature,
            self.region,
            x,
            allow_zero_temperature=not self.scheme.needs_noise,
            clock=settings.clock(state),
        )
        width = geometry.noise_width(self.layout.size) + self.scheme.extra_normals
        self.stream = Noise(state.seed, len(x), width, x.dtype, x.device, stream, first_chain)
        self.noise: NoiseSource = self.stream

    def begin(self) -> Carry:
        """The carry that the first step starts from."""
        state, x = self.state, self.start
        self.set_time(state.step)
        if state.step == 0:
            self.check_growth_bound()
        params = self.schedule.params_at(state.step)
        if (aux := self._aux) is None:
            aux = self.scheme.init_aux(self.context, x, state.aux, params, self._aux_normals)
        failed_at = None
        if not self.context.can_sync or state.nonfinite.any():
            failed_at = x.new_full((len(x),), NEVER_FAILED, dtype=torch.int32)
            failed_at.masked_fill_(state.nonfinite, SKIPPED)
        return Carry(x, aux, Stats(), failed_at)

    def count_gradients(self, steps: int) -> None:
        """Those of compiled steps."""
        gradients = steps * self.scheme.gradients_per_step(self.constants)
        self.drift_fn.evaluations.rows += round(gradients * len(self.start))

    def set_time(self, step: int) -> None:
        if self.context.set_time:
            self.context.set_time(self.schedule.params_at(step).time)

    def check_growth_bound(self) -> None:
        if isinstance(self.region, GrowthBound) and has_values(self.start):
            drift = self.context.force(torch.zeros_like(self.start)).drift
            norm = torch.linalg.vector_norm(drift, dim=-1)
            # Autograd through a norm gives NaN at exactly 0, which says nothing about b(0).
            self.region.require_above("|b(0)|", norm.masked_fill(norm.isnan(), 0).max().item())

    def _aux_normals(self) -> torch.Tensor:
        return dataclasses.replace(self.stream, stream=Stream.AUX).draw(self.state.step)[0]

    def substep_noise(
        self, step: int, index: torch.Tensor, width: int, stream: Stream = Stream.SUBSTEPS
    ) -> torch.Tensor:
        noise = dataclasses.replace(self.stream, width=width, stream=stream)
        return noise.draw(step * MOST_SUBSTEPS + int(index))[0]

    def zero_stats(self) -> Stats:
        return self.scheme.zero_stats(self.context, self.start)

    def state_after(
        self, carry: Carry, step: int, backend: str | None, compiler: str | None
    ) -> ChainState:
        failed_at, clock = carry.failed_at, self.schedule.clock
        return dataclasses.replace(
            self.state,
            position=self.layout.unflatten(carry.position.detach().contiguous()),
            step=step,
            time=clock.time_at(step) if clock else self.state.time,
            nonfinite=self.state.nonfinite if failed_at is None else failed_at < NEVER_FAILED,
            backend=backend,
            compiler=compiler,
            aux=tuple(part.detach().contiguous() for part in carry.aux),
            groups=(),
        )

    def closing_force(self, x: torch.Tensor, step: int) -> torch.Tensor:
        """What a staggered scheme's state keeps at the end of a call."""
        self.set_time(step)
        with borrowed_generators():  # A minibatch drawn here must not change the next call's.
            return self.drift_fn.guarded(x.detach()).drift.contiguous()

    def divergence(self, last_good: ChainState, failed: Carry, evaluates: bool) -> DivergenceError:
        """The error for the earliest failure that `failed` records.

        It names what is not finite, if it `evaluates` the drift once more.
        """
        first = failed.first_failure() or 0
        culprits = failed.failures() == first
        chains = culprits.nonzero().flatten().tolist()
        size = failed.position[chains[0]].abs().max().item()
        if self.settings.truncation is None and self.scheme.projects_state:
            advice = 'Without a region the Euler step can blow up: use truncation="auto", or lower'
        else:
            advice = "Check that the energy and its gradient are finite there, or lower"
        step, start = self.state.step + first, self.start[chains[0]].abs().max().item()
        evaluates = evaluates and size <= _FAR
        at_start = evaluates and step == 0
        if at_start and (error := start_error(self.drift_fn, last_good, culprits)):
            return error
        if evaluates and self._has_nan_gradient(failed.position, chains[0]):
            message = (
                f"The gradient is NaN at the state that step {step} starts from, in "
                f"{name_chains(culprits)}, though the energy is finite there. "
                f'{NAN_GRADIENT_ADVICE} With nonfinite="flag" the other chains carry on.'
            )
            return DivergenceError(message, last_good, step, chains)
        runaway = f" Did it run away? {SIGN_ADVICE}" if size > _FAR * (1 + start) else ""
        return DivergenceError(
            f"Step {step} gave a non-finite value in {name_chains(culprits)}, from a state whose "
            f"largest coordinate is {size:.3g} in size.{runaway} {advice} "
            f"step_size={step_size_at(self.schedule.step_size, step):g}. {self._support_advice()}"
            'With nonfinite="flag" the other chains carry on. '
            "This error's .state is the last good state.",
            last_good,
            step,
            chains,
        )

    def _support_advice(self) -> str:
        """Of the ways to keep chains where the energy is finite, those that are not yet in use."""
        ways = ["give Box(low, high, support=True)"] * (not self.settings.has_support)
        ways += ["use MALA"] * (not self.settings.is_exact)
        causes = "a bounded support" + ", or its energy jumps" * (not self.settings.is_exact)
        return f"If the target has {causes}, {' or '.join(ways)}. " if ways else ""

    def _has_nan_gradient(self, x: torch.Tensor, chain: int) -> bool:
        with borrowed_generators():
            drift, energy = self.drift_fn.guarded(x.detach())
        return energy is not None and bool(energy[chain].isfinite() & drift[chain].isnan().any())


def _as_tensor(like: torch.Tensor, value: float | torch.Tensor) -> torch.Tensor:
    if isinstance(value, torch.Tensor):
        return moved_like(value.contiguous(), like)
    if isinstance(value, int):  # It counts a loop, which the host runs.
        return torch.full((), value, device="cpu")
    return like.new_full((), value)


def _require_diagonal(geometry: Geometry) -> None:
    if not geometry.has_uncorrelated_noise:
        raise ValueError(
            "Box(support=True) needs uncorrelated noise, because reflecting correlated noise at a "
            "wall changes the target. Use a diagonal diffusion or preconditioner, or transform "
            "the variables so that they are unbounded."
        )
