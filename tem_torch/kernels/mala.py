"""The Metropolis-adjusted Langevin algorithm."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch.distributions import Distribution

from tem_torch.diffusion import Geometry
from tem_torch.drift import Force, Function
from tem_torch.kernels.base import Kernel, checked_acceptance
from tem_torch.maps import transform
from tem_torch.scheme.metropolis import (
    DIVERGENT,
    AdjustedScheme,
    accept_or_reject,
    split_log_uniform,
)
from tem_torch.scheme.stats import Stats
from tem_torch.scheme.step import StepContext, StepInputs, StepResult
from tem_torch.truncation.projections import BoxReflection, safe_norm


@dataclass(frozen=True)
class MALAScheme(AdjustedScheme):
    # Just above the 0.574 that is best in many dimensions (Roberts and Rosenthal, 1998).
    target_acceptance = 0.6

    def step(
        self, context: StepContext, x: torch.Tensor, aux: Force, inputs: StepInputs
    ) -> StepResult:
        normals, log_uniform = split_log_uniform(inputs.noise)

        def mean_move(drift: torch.Tensor) -> torch.Tensor:
            return _safeguarded(inputs.size * drift, context, inputs)

        walls = context.projection if isinstance(context.projection, BoxReflection) else None

        def neg_log_q(start: torch.Tensor, end: torch.Tensor, mean: torch.Tensor) -> torch.Tensor:
            if walls is None:
                return (context.whiten(end - start - mean) / inputs.noise_scale).square().sum(
                    -1
                ) / 2
            spread = context.geometry.spread(inputs.noise_scale)
            # The noise is uncorrelated, so each coordinate has its own three ways to get there.
            images = end, *(wall + (wall - end) for wall in walls)
            ways = [(point - start - mean) / spread for point in images]
            return -functools.reduce(torch.logaddexp, (-z * z / 2 for z in ways)).sum(-1)

        forward = mean_move(aux.drift)
        y = x + torch.addcmul(forward, inputs.noise_scale, context.correlate(normals))
        if walls:
            y = torch.where(y < walls.low, 2 * walls.low - y, y.minimum(2 * walls.high - y))
            # What one reflection does not bring back is rejected, without asking the energy.
            allowed = walls.contains(y, inputs.radius)
            y = torch.where(allowed[:, None], y, x)
            log_uniform = torch.where(allowed, log_uniform, math.inf)
        proposed = context.force(y)
        assert aux.energy is not None
        assert proposed.energy is not None
        log_ratio = (
            (aux.energy - proposed.energy) / inputs.temperature.reshape(-1)
            + neg_log_q(x, y, forward)
            - neg_log_q(y, x, mean_move(proposed.drift))
        )
        accepted, (x, force) = accept_or_reject(log_ratio, log_uniform, (y, proposed), (x, aux))

        # A NaN gradient where the energy is finite is a fault, which rejection would hide.
        faulty = (proposed.energy < math.inf) & proposed.drift.isnan().any(-1)
        stats = Stats(
            truncated=(forward != inputs.size * aux.drift).any(-1),
            accepted=accepted,
            undefined=proposed.energy.isnan(),
            diverging=log_ratio < -DIVERGENT,
        )
        checked = force.energy, torch.where(faulty, math.nan, forward.sum(-1))
        return StepResult(x, force, stats, checked)

    def raw_force(self, geometry: Geometry, carried: torch.Tensor) -> torch.Tensor:
        return transform(
            geometry.whiten and geometry.whiten.transposed(), transform(geometry.whiten, carried)
        )

    def step_size_for(self, tolerance: float, stiffness: float, drift_size: float) -> float:
        # Only a first guess: warm-up then tunes the acceptance rate.
        return 0.25 / stiffness


def _safeguarded(
    drift_step: torch.Tensor, context: StepContext, inputs: StepInputs
) -> torch.Tensor:
    """`drift_step`, cut to the region's longest move, but never to less than the noise's length."""
    noise = inputs.noise_scale.reshape(-1) * math.sqrt(drift_step.shape[1] + 3)
    white = context.whiten(drift_step)
    if context.can_sync and (torch.linalg.vector_norm(white, dim=-1) <= noise).all():
        return drift_step

    def shortened() -> torch.Tensor:
        short = context.projection.shorten(drift_step, inputs.radius, context.tracing)
        if context.can_sync and short.equal(drift_step):
            return drift_step
        gentle = drift_step * (noise / torch.maximum(safe_norm(white), noise))[:, None]
        return torch.where((safe_norm(context.whiten(short)) > noise)[:, None], short, gentle)

    def too_long() -> torch.Tensor:
        return ~(white.square().sum(-1) <= noise.square())

    return context.control.rarely(too_long, lambda: drift_step, shortened)


class MALA(Kernel):
    """Propose `Y ~ N(X + s(h·b(X)), 2Th·P)`, and accept it by the Metropolis–Hastings rule.

    It targets `exp(−U/T)` exactly. The safeguard `s` cuts a move that dwarfs the noise to a quarter
    of the region's radius or half-width, so that a chain started far out does not overshoot and
    stick. It enters the acceptance ratio, and so cuts nothing off the target; only
    `Box(support=True)` restricts that, and its walls reflect a proposal. Proposals of infinite
    energy are rejected. `Kernel` lists the other arguments.

    Args:
        target_acceptance: the rate that warm-up tunes an automatic step to. "auto" is 0.6.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> tt.sample(tt.MALA(well), well.start(64), num_samples=10, seed=0).samples.shape
        torch.Size([64, 10, 2])
    """

    scheme = MALAScheme()
    # For kernels that earlier releases pickled.
    target_acceptance: float | Literal["auto"] = "auto"

    def __init__(
        self,
        potential: Function | Distribution | None = None,
        *,
        target_acceptance: float | Literal["auto"] = "auto",
        **arguments: Any,
    ) -> None:
        self.target_acceptance = checked_acceptance(target_acceptance)
        super().__init__(potential, **arguments)
