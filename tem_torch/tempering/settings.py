"""The settings of a ladder, which are those of its kernel and a few more."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import torch

from tem_torch.drift import DriftFn
from tem_torch.kernels.mala import MALAScheme
from tem_torch.kernels.malt import MALTScheme
from tem_torch.layout import Layout
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.tempering.ladder import Ladder
from tem_torch.tempering.reference import Reference, Span, WideGaussian
from tem_torch.tempering.rungs import UNIT_STEP
from tem_torch.tempering.scheme import LadderConstants, TemperedScheme

# What a step is taken to cost, until the ladder is known.
_LIKELY_GRADIENTS = 100


@dataclasses.dataclass(frozen=True, eq=False)
class TemperedSettings(Settings):
    """`inner` are the kernel's own. A `reference` of None is the automatic one."""

    scheme: TemperedScheme
    inner: Settings
    reference: Reference | None
    num_rungs: int | Literal["auto"]
    # What an earlier run has learnt, for a call that has no warm-up.
    kept: Mapping[str, Any] | None = None

    default_warmup: ClassVar[int] = 200
    is_tempered: ClassVar[bool] = True

    @classmethod
    def of(
        cls, inner: Settings, reference: Reference | None, num_rungs: int | Literal["auto"]
    ) -> "TemperedSettings":
        # The hot rungs are never seen, so they are always moved exactly, and tuned freely.
        mover = MALTScheme() if inner.scheme.has_trajectories else MALAScheme()
        free = inner.scheme == mover and all(
            isinstance(each, str) for each in (inner.step_size, *inner.constants)
        )
        changed: dict[str, Any] = {
            "kernel_name": f"ParallelTempering({inner.kernel_name})",
            "scheme": TemperedScheme(mover, None if free else inner.scheme),
        }
        return cls(**vars(inner) | changed, inner=inner, reference=reference, num_rungs=num_rungs)

    @property
    def is_exact(self) -> bool:
        return self.inner.is_exact

    @property
    def acceptance_aim(self) -> float:
        return dataclasses.replace(self.inner, scheme=self.scheme.mover).acceptance_aim

    @property
    def gradients_per_step(self) -> float:
        return _LIKELY_GRADIENTS

    def unlearnt(self, state: ChainState) -> list[str]:
        ladder = Ladder.decode(state.learnt)
        fits = (
            ladder is not None
            and self.num_rungs in ("auto", len(ladder.betas))
            and (self.reference is None) == (ladder.span is not None)
        )
        own = self.inner.unlearnt(state) if self.scheme.finisher else []
        return own if fits else ["The ladder of ParallelTempering"]

    def forget(self, state: ChainState) -> ChainState:
        return dataclasses.replace(super().forget(state), learnt=None)

    def without_warmup(self, state: ChainState) -> ChainState:
        if self.kept is None or not self.unlearnt(state):
            return state
        # New chains have made none of its round trips.
        learnt = {**self.kept["learnt"], "trips": 0.0}
        return dataclasses.replace(state, learnt=learnt, step_size=self.kept["step_size"], aux=())

    def log_mass_of_reference(self, layout: Layout) -> tuple[float, float]:
        """A ladder measures the target's mass against that. It comes with its standard error."""
        periods = self.periods(layout, torch.empty(0, dtype=torch.float64, device="cpu"))
        return self.reference.log_mass(layout, periods) if self.reference and periods else (0, 0)

    def region_in(self, state: ChainState) -> Any:
        return super().region_in(state) if self.scheme.finisher or self.is_bounded else None

    def ladder_in(self, state: ChainState) -> Ladder:
        self.require_learnt(state)
        ladder = Ladder.decode(state.learnt)
        assert ladder is not None
        return ladder

    def constants_in(self, state: ChainState) -> LadderConstants:
        ladder, (mover, finisher) = self.ladder_in(state), (self.scheme.mover, self.scheme.finisher)
        scales, moves, constants = ladder.scales, ladder.moves, tuple[float, ...]()
        if mover.has_trajectories:
            moves, constants = 1, mover.constants_for((moves, "auto", "auto"), UNIT_STEP, {})
        if finisher:
            scales[-1] = 0
        return LadderConstants(
            ladder.sweeps,
            moves,
            ladder.betas,
            scales,
            -ladder.log_normalizers.diff(),
            constants,
            self.inner.constants_in(state) if finisher else (),
        )

    def law_of_reference(
        self, span: Span | None, drift_fn: DriftFn, like: torch.Tensor
    ) -> Reference:
        if self.reference is not None:
            return self.reference
        assert span is not None
        layout, host = drift_fn.layout, like.new_empty(0, device="cpu")
        return WideGaussian(span, self.bounds(layout, host), self.periods(layout, host))

    def reference_in(self, state: ChainState, drift_fn: DriftFn) -> DriftFn:
        x = drift_fn.layout.flatten(state.position)
        return self.law_of_reference(self.ladder_in(state).span, drift_fn, x).bound_to(
            drift_fn.layout, x
        )
