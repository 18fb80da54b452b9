"""One step of the mixed coupling, as a scheme whose memory is the partner chain."""

import functools
from typing import Any

import torch

from tem_torch.kernels.dynamics import Dynamics, Memory, Move, Step
from tem_torch.kernels.euler import EulerKernel
from tem_torch.kernels.process import Process
from tem_torch.truncation.projections import safe_norm


class _Paired(EulerKernel):
    """It counts the steps that each pair began `apart`, which add up to its meeting time."""

    # Half the squared norm of two normals is exponential, as is −log of a uniform.
    _extra_normals = 2

    def __init__(self, *, R: float, m: float, **arguments: Any) -> None:
        self.R, self.m = R, m
        super().__init__(**arguments)

    @classmethod
    def _advance(cls, dynamics: Dynamics, x: torch.Tensor, memory: Memory, step: Step) -> Move:
        (y,), (radius, m) = memory, dynamics.constants
        (x_drift, x_energy), (y_drift, y_energy) = dynamics.force(x), dynamics.force(y)
        x_pull, y_pull = cls._pull(x_drift, step.size), cls._pull(y_drift, step.size)
        kick = dynamics.colour(step.noise[:, :-2])
        log_uniform = -step.noise[:, -2:].square().sum(-1) / 2
        spread = step.noise_scale.reshape(-1)

        # The gap r between the two means, and the noise along it, in the metric of Γ⁻¹.
        gap = (x - y) + (x_pull - y_pull)
        white_gap = dynamics.whiten(gap)
        length, white_length = safe_norm(gap), safe_norm(white_gap)
        divisor = white_length.clamp_min(torch.finfo(x.dtype).tiny)
        direction = gap / divisor[:, None]
        along = (white_gap / divisor[:, None] * dynamics.whiten(kick)).sum(-1)
        # The paper's λ_r(ΣZ); λ_r(r + ΣZ) is that plus |r|.
        projected = spread * along * (length / divisor)

        coupled = (projected.abs() <= m) & (length <= 2 * radius)
        separation = white_length / spread
        overlap = log_uniform <= -separation * (along + separation / 2)
        apart = (x != y).any(-1)
        meets = ~apart | (coupled & overlap & ((projected + length).abs() <= m))
        y_kick = torch.where(coupled[:, None], kick - 2 * along[:, None] * direction, kick)

        def moved(
            start: torch.Tensor, pull: torch.Tensor, noise: torch.Tensor, energy: Any
        ) -> Move:
            shift = torch.addcmul(pull, step.noise_scale, noise)
            return dynamics.settle(start, shift, pull, step, energy)

        first, second = moved(x, x_pull, kick, x_energy), moved(y, y_pull, y_kick, y_energy)
        partner = torch.where(meets[:, None], first.position, second.position)
        counts = first.counts | {"apart": apart}
        return Move(first.position, (partner,), counts, first.vitals + second.vitals)

    def _constants(self) -> tuple[float, ...]:
        return self.R, self.m

    def _refresh(self, process: Process, x: torch.Tensor, memory: Memory) -> Memory:
        return memory


@functools.cache
def _paired_class(scheme: type[EulerKernel]) -> type[_Paired]:
    # With the scheme's own name, it takes that scheme's states as they are.
    return type(scheme.__name__, (_Paired, scheme), {})


def paired(kernel: EulerKernel, R: float, m: float) -> EulerKernel:
    """The kernel that moves `x` as `kernel` does, and the partner in its state's memory."""
    return _paired_class(type(kernel))(R=R, m=m, **kernel._arguments())
