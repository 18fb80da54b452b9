"""One step of the mixed coupling, as a scheme whose auxiliary state is the partner chain."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch

from tem_torch.scheme.base import Scheme
from tem_torch.scheme.euler import EulerScheme, euler_move
from tem_torch.scheme.metropolis import NORMALS_PER_UNIFORM, split_log_uniform
from tem_torch.scheme.settings import Settings
from tem_torch.scheme.stats import CONTACT_STATS
from tem_torch.scheme.step import StepContext, StepInputs, StepParams, StepResult
from tem_torch.truncation.projections import safe_norm


class Partner(NamedTuple):
    y: torch.Tensor


@dataclasses.dataclass(frozen=True)
class CoupledScheme(Scheme):
    """It counts the steps that each pair began `apart`, which add up to its meeting time."""

    inner: EulerScheme

    extra_normals = NORMALS_PER_UNIFORM
    stats = (*CONTACT_STATS, "apart")

    def step(
        self, context: StepContext, x: torch.Tensor, aux: Partner, inputs: StepInputs
    ) -> StepResult:
        y, (radius, m) = aux.y, context.constants
        (x_drift, x_energy), (y_drift, y_energy) = context.force(x), context.force(y)
        x_step, y_step = (self.inner.drift_step(each, inputs.size) for each in (x_drift, y_drift))
        normals, log_uniform = split_log_uniform(inputs.noise)
        noise = context.correlate(normals)
        spread = inputs.noise_scale.reshape(-1)

        # The gap r between the two means, and the noise along it, in the metric of Γ⁻¹.
        gap = (x - y) + (x_step - y_step)
        gap = context.periods.shortest(gap) if context.periods else gap
        white_gap = context.whiten(gap)
        length, white_length = safe_norm(gap), safe_norm(white_gap)
        divisor = white_length.clamp_min(torch.finfo(x.dtype).tiny)
        direction = gap / divisor[:, None]
        along = (white_gap / divisor[:, None] * context.whiten(noise)).sum(-1)
        # The paper's λ_r(ΣZ); λ_r(r + ΣZ) is that plus |r|.
        projected = spread * along * (length / divisor)

        coupled = (projected.abs() <= m) & (length <= 2 * radius)
        separation = white_length / spread
        overlap = log_uniform <= -separation * (along + separation / 2)
        apart = (x != y).any(-1)
        meets = ~apart | (coupled & overlap & ((projected + length).abs() <= m))
        y_noise = torch.where(coupled[:, None], noise - 2 * along[:, None] * direction, noise)

        first = euler_move(context, x, x_step, noise, inputs, x_energy)
        second = euler_move(context, y, y_step, y_noise, inputs, y_energy)
        y = torch.where(meets[:, None], first.position, second.position)
        return StepResult(
            first.position,
            Partner(context.periods.wrap(y) if context.periods else y),
            first.stats._replace(apart=apart),
            first.must_be_finite + second.must_be_finite,
        )

    def gradients_per_step(self, constants: tuple[float, ...]) -> float:
        return 2

    def init_aux(
        self,
        context: StepContext,
        x: torch.Tensor,
        stored: tuple[torch.Tensor, ...],
        params: StepParams,
        normals: Callable[[], torch.Tensor],
    ) -> Partner:
        return Partner(*stored)


def paired(settings: Settings, R: float, m: float) -> Settings:
    """The settings that move `x` as these do, and its partner beside it."""
    assert isinstance(settings.scheme, EulerScheme)
    return dataclasses.replace(
        settings, scheme=CoupledScheme(settings.scheme), constants=(float(R), float(m))
    )
