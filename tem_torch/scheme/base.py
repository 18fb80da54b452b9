"""A numerical scheme: the formula of a step, and what it needs from the rest of a run."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from tem_torch.diffusion import Geometry
from tem_torch.drift import DriftFn, Force
from tem_torch.scheme.stats import CONTACT_STATS, Stats
from tem_torch.scheme.step import Aux, StepContext, StepInputs, StepParams, StepResult
from tem_torch.truncation.projections import BoxReflection

# Beyond this step size times curvature, an Euler step lands farther out than it started.
STABLE_H_LAMBDA = 2.0


@dataclass(frozen=True)
class Scheme(abc.ABC):
    """Its methods are pure, and it holds no settings, so equal schemes share compiled code.

    Attributes:
        needs_potential: a plain drift will not do.
        needs_energy: the potential is evaluated even where its gradient is given.
        needs_noise: the temperature must be positive.
        projects_state: the region confines the state. Otherwise it only bounds the moves.
        uses_region: a region does anything at all, unless it is the target's support.
        has_trajectories: warm-up learns the `time` and the `jitter` of a step's trajectory.
        has_loops: a step calls `control.repeat`.
        is_staggered: between steps, the state lacks half of the last one's force.
        differentiable: gradients can pass through a step.
        tolerates_errors: where the user's function raises, a step gets a NaN force.
        weak_order: the power of the step size in the bias on a smooth Gibbs measure, or None if
            there is no bias.
        target_acceptance: the rate that warm-up tunes the step size to, if steps can be rejected.
        acceptance_power: the power of the step size in the error that it is rejected for.
        extra_normals: how many normals a step takes beyond those of its noise.
        stats: the fields of `Stats` that a step counts.
        region_caution: the automatic region is sized for a step this many times `euler_step`.
        coarsest_h_lambda: a given step warns when `euler_step` times the curvature exceeds this.
    """

    needs_potential: ClassVar[bool] = False
    needs_energy: ClassVar[bool] = False
    needs_noise: ClassVar[bool] = False
    projects_state: ClassVar[bool] = True
    uses_region: ClassVar[bool] = True
    has_trajectories: ClassVar[bool] = False
    has_loops: ClassVar[bool] = False
    is_staggered: ClassVar[bool] = False
    differentiable: ClassVar[bool] = True
    tolerates_errors: ClassVar[bool] = False
    weak_order: ClassVar[int | None] = 1
    target_acceptance: ClassVar[float | None] = None
    acceptance_power: ClassVar[float] = 1.5
    extra_normals: ClassVar[int] = 0
    stats: ClassVar[tuple[str, ...]] = CONTACT_STATS
    region_caution: ClassVar[float] = 1.0
    coarsest_h_lambda: ClassVar[float] = STABLE_H_LAMBDA

    @abc.abstractmethod
    def step(
        self, context: StepContext, x: torch.Tensor, aux: Aux, inputs: StepInputs
    ) -> StepResult:
        """One step of every chain, in torch operations that keep the chains apart."""

    def init_aux(
        self,
        context: StepContext,
        x: torch.Tensor,
        stored: tuple[torch.Tensor, ...],
        params: StepParams,
        normals: Callable[[], torch.Tensor],
    ) -> Aux:
        """The auxiliary state that a call starts from.

        `stored` is what the state holds of it, in the order of its fields, or () in a new state.
        `normals()` draws normals that are independent of every step's.
        """
        return ()

    def evaluator(self, drift_fn: DriftFn) -> Callable[[torch.Tensor], Force]:
        """How eager steps call the user's function."""
        return drift_fn.guarded if self.tolerates_errors else drift_fn

    def at_new_time(self, context: StepContext, x: torch.Tensor, aux: Aux) -> Aux:
        """`aux`, with whatever it holds of a time-dependent drift brought up to date."""
        return aux

    def zero_stats(self, context: StepContext, x: torch.Tensor) -> Stats:
        """All that the steps count, for a backend whose carry cannot change its form."""
        reflects = isinstance(context.projection, BoxReflection) and self.projects_state
        return Stats.zeros(self.stats + ("wall_kicks",) * reflects, x)

    def step_size_for(self, tolerance: float, stiffness: float, drift_size: float) -> float:
        """The step with a bias of `tolerance`, from the largest mean curvature and mean `|b|`.

        By default it is Euler's, which gives a Gaussian the variance `1 / (λ·(1 − hλ/2))`.
        """
        return 2 * tolerance / (1 + tolerance) / stiffness

    def step_size_under(self, noise: float, tolerance: float, constants: tuple[Any, ...]) -> float:
        """The step at which a random force of the variance `noise` heats chains by `tolerance`."""
        return 2 * tolerance / noise

    def euler_step(self, step_size: float) -> float:
        """The Euler step that is as stable as this scheme's `step_size`."""
        return step_size

    def steps_for(self, time: float, step_size: float, constants: tuple[Any, ...]) -> float:
        """How many steps forget as much as overdamped dynamics do in that `time`."""
        return time / self.euler_step(step_size)

    def raw_force(self, geometry: Geometry, carried: torch.Tensor) -> torch.Tensor:
        """`−∇U`, from the drift that the scheme carries."""
        return carried

    def constants_for(
        self, given: tuple[Any, ...], step_size: float, learnt: Mapping[str, float]
    ) -> tuple[float, ...]:
        """The scheme's own settings, with values in place of any that are "auto"."""
        return given

    def gradients_per_step(self, constants: tuple[Any, ...]) -> float:
        """About how often a step evaluates the force, which is what a step's cost is judged by."""
        return 1

    def points_per_chain(self, constants: tuple[Any, ...]) -> int:
        """At how many points of each chain it may ask for the force at once."""
        return 1

    def compared_energy(self, aux: Aux) -> torch.Tensor | None:
        """The energy whose differences decide a step, and so must not be lost to rounding."""
        return None
