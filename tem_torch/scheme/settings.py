"""A kernel's arguments, and their values once what a state has learnt is filled in."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch

from tem_torch.diffusion import Geometry, as_matrix
from tem_torch.drift import DriftFn, Function
from tem_torch.layout import Layout, Position
from tem_torch.metric import Correction, Metric
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.schedule import Clock, StepSize, Temperature, radius_of, step_size_at
from tem_torch.state import ChainState
from tem_torch.truncation.periods import Periods
from tem_torch.truncation.projections import BoxProjection, whole_space
from tem_torch.truncation.regions import Box, Region


@dataclass(frozen=True, eq=False)
class Settings:
    """`source` is the user's drift, or the `GradientDrift` of their potential.

    `constants` are the scheme's own settings, which reach it as `context.constants`. The other
    fields are the checked arguments of `Kernel`.
    """

    kernel_name: str
    scheme: Scheme
    constants: tuple[Any, ...]
    source: Function
    batched: bool
    step_size: StepSize | Literal["auto"]
    temperature: Temperature | None
    preconditioner: Position | str | None
    low_rank: Correction | Literal["auto"] | None
    diffusion: torch.Tensor | None
    truncation: Region | Literal["auto"] | None
    tolerance: float
    time_dependent: bool
    target_acceptance: float | None

    default_warmup: ClassVar[int] = 2000
    is_tempered: ClassVar[bool] = False

    @property
    def has_potential(self) -> bool:
        return self.diffusion is None

    @property
    def is_exact(self) -> bool:
        """Whether every move of the chains is accepted or rejected."""
        return self.scheme.weak_order is None

    @property
    def has_support(self) -> bool:
        return isinstance(self.truncation, Box) and self.truncation.support

    @property
    def is_bounded(self) -> bool:
        """Whether a box does part of the confining, with walls or with periods."""
        return self.has_support or (
            isinstance(self.truncation, Box) and self.truncation.is_periodic
        )

    @property
    def confines_state(self) -> bool:
        """Whether states lie in the region. With any scheme, they lie in the target's support."""
        return self.scheme.projects_state or self.has_support

    @property
    def learnt_form(self) -> str | None:
        """The kind of preconditioner that warm-up is to learn, if any."""
        return self.preconditioner if isinstance(self.preconditioner, str) else None

    @property
    def acceptance_aim(self) -> float:
        aim = self.target_acceptance or self.scheme.target_acceptance
        assert aim is not None
        return aim

    @property
    def gradients_per_step(self) -> float:
        """Before anything is learnt."""
        return self.scheme.gradients_per_step(self.scheme.constants_for(self.constants, 1.0, {}))

    def has_one_law(self, drift_fn: DriftFn) -> bool:
        """Whether all chains sample one law throughout, so that comparing them means something."""
        temperature = self.temperature
        steady = temperature is None or (isinstance(temperature, float) and temperature > 0)
        return steady and not (drift_fn.chain_args or self.time_dependent)

    def adopt(self, state: ChainState) -> ChainState:
        """Drop from `state` what another kind of kernel left in it."""
        if state.kernel_name == self.kernel_name:
            return state
        # The preconditioner stays, and so must its correction.
        learnt = {key: each for key, each in (state.learnt or {}).items() if key == "low_rank"}
        dropped: Any = {"step_size": None, "region": None, "aux": (), "learnt": learnt or None}
        return dataclasses.replace(state, kernel_name=self.kernel_name, **dropped)

    def forget(self, state: ChainState) -> ChainState:
        """What a state has learnt may be for another energy, other arguments or tolerance."""
        if not (self.step_size == "auto" or self.learnt_form):
            return state
        return dataclasses.replace(
            state, step_size=None, preconditioner=None, region=None, restarts=0
        )

    def without_warmup(self, state: ChainState) -> ChainState:
        """`state`, with what the kernel itself has kept of an earlier warm-up."""
        return state

    def unlearnt(self, state: ChainState) -> list[str]:
        """The settings that only a warm-up can fill in."""
        has = self.metric_in(state) if self.learnt_form else None
        fits = has is not None and self.learnt_form != ("diag" if has.is_dense else "dense")
        # The step was tuned with the correction, so that cannot just be left out.
        fits = fits and not (has and has.correction and (self.has_support or not self.low_rank))
        missing = (
            [f'preconditioner="{self.preconditioner}"'] if self.learnt_form and not fits else []
        )
        if self.step_size == "auto" and (state.step_size is None or missing):
            missing.insert(0, 'step_size="auto"')
        return missing

    def require_learnt(self, state: ChainState) -> None:
        if missing := self.unlearnt(state):
            raise ValueError(
                f"{' and '.join(missing)} must be learnt in a warm-up, and this call has none. "
                "Give a value, or call tt.sample with warmup_steps and use its run.kernel, which "
                "has every automatic setting filled in."
            )

    def step_size_in(self, state: ChainState) -> StepSize:
        self.require_learnt(state)
        step_size = state.step_size if isinstance(self.step_size, str) else self.step_size
        assert step_size is not None
        return step_size

    def constants_in(self, state: ChainState) -> tuple[Any, ...]:
        if "auto" not in self.constants:
            return self.constants
        learnt = state.learnt if self.step_size == "auto" else None
        step_size = self.step_size_in(state)
        first = step_size_at(step_size, 0) or step_size_at(step_size, 1) or 1.0
        return self.scheme.constants_for(self.constants, first, learnt or {})

    def region_in(self, state: ChainState) -> Region | None:
        return state.region if isinstance(self.truncation, str) else self.truncation

    def periods(self, layout: Layout, like: torch.Tensor) -> Periods | None:
        return self.truncation.periods(layout, like) if isinstance(self.truncation, Box) else None

    def bounds(self, layout: Layout, like: torch.Tensor) -> BoxProjection | None:
        """The box that the target lives in, with (d,) bounds; None for the whole space."""
        if not (self.is_bounded and isinstance(box := self.truncation, Box)):
            return None
        walls = box.projection(layout, like) if box.support else whole_space(like)
        low, high = (
            each.expand(layout.size) for each in walls[:2] if isinstance(each, torch.Tensor)
        )
        if periods := box.periods(layout, like):
            low, high = (
                periods.low.where(periods.wraps, low),
                periods.high.where(periods.wraps, high),
            )
        return BoxProjection(low, high)

    def clock(self, state: ChainState) -> Clock | None:
        if not self.time_dependent:
            return None
        return Clock(self.step_size_in(state), state.step, state.time)

    def reference_in(self, state: ChainState, drift_fn: DriftFn) -> DriftFn | None:
        """The second law, for a scheme that has one."""
        return None

    def metric_in(self, state: ChainState) -> Metric | None:
        if isinstance(given := self.preconditioner, str):
            correction = (state.learnt or {}).get("low_rank")
            learnt = state.preconditioner
            return None if learnt is None else Metric(learnt, correction)
        if given is None:
            return None
        layout = Layout.of(state.position)
        matrix = as_matrix(given, layout)
        if not isinstance(self.low_rank, tuple):
            return Metric(matrix)
        if matrix.shape != (layout.size,) or self.low_rank[0].shape[1] != layout.size:
            raise ValueError(
                f"low_rank corrects a diagonal preconditioner in {self.low_rank[0].shape[1]} "
                f"coordinates, but the preconditioner has shape {tuple(matrix.shape)}, and one "
                f"chain has d = {layout.size}. Give low_rank=None."
            )
        return Metric(matrix, self.low_rank)

    def geometry(self, state: ChainState, like: torch.Tensor) -> Geometry:
        if self.diffusion is not None:
            return Geometry.diffusing(self.diffusion, like)
        return Geometry.preconditioned(self.metric_in(state), like)

    def projected(self, state: ChainState, region: Region) -> ChainState:
        """`X₀ = π(x₀)`, where the region confines the state."""
        layout = Layout.of(state.position)
        x = layout.flatten(state.position)
        projection = region.projection(layout, x)
        if periods := region.periods(layout, x):
            x = periods.wrap(x)
            state = dataclasses.replace(state, position=layout.unflatten(x))
        if not self.confines_state:
            return state
        step_size = (state.step_size or 1.0) if isinstance(self.step_size, str) else self.step_size
        radius = radius_of(region, x, step_size_at(step_size, state.step))
        if x.device.type == "cpu" and projection.holds(x, radius):
            return state
        x, _ = projection.confine(x, torch.zeros_like(x), radius)
        return dataclasses.replace(state, position=layout.unflatten(x))
