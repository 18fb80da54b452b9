"""The Metropolis-adjusted Langevin algorithm."""

import math

import torch

from tem_torch.kernels.base import Kernel
from tem_torch.kernels.dynamics import Dynamics, Memory, Move, Step
from tem_torch.kernels.process import Process
from tem_torch.truncation.projections import BoxReflection, safe_norm


class MALA(Kernel):
    """Propose `Y ~ N(X + s(h·b(X)), 2Th·P)`, and accept it by the Metropolis–Hastings rule.

    It targets `exp(−U/T)` exactly. The safeguard `s` cuts a move that dwarfs the noise to a quarter
    of the region's radius or half-width, so that a chain started far out does not overshoot and
    stick. It enters the acceptance ratio, and so cuts nothing off the target; only
    `Box(support=True)` restricts that. Proposals of infinite energy are rejected. `Kernel` lists
    the arguments.
    """

    _adjusted = _needs_potential = True
    # Half the squared norm of two normals is exponential, as is −log of a uniform.
    _extra_normals = 2

    @classmethod
    def _advance(cls, dynamics: Dynamics, x: torch.Tensor, memory: Memory, step: Step) -> Move:
        drift, energy = memory
        normals, threshold = step.noise[:, :-2], -step.noise[:, -2:].square().sum(-1) / 2

        def mean_move(drift: torch.Tensor) -> torch.Tensor:
            return _safeguarded(step.size * drift, dynamics, step)

        def surprise(move: torch.Tensor, mean: torch.Tensor) -> torch.Tensor:
            return (dynamics.whiten(move - mean) / step.noise_scale).square().sum(-1) / 2

        forward = mean_move(drift)
        y = x + torch.addcmul(forward, step.noise_scale, dynamics.colour(normals))
        allowed = None
        if isinstance(dynamics.projection, BoxReflection):
            # The energy need not be defined outside the support, so it is not asked there.
            allowed = ((y > dynamics.projection.low) & (y < dynamics.projection.high)).all(-1)
            y = torch.where(allowed[:, None], y, x)
        new_drift, new_energy = dynamics.force(y)
        assert new_energy is not None
        log_ratio = (
            (energy - new_energy) / step.temperature.reshape(-1)
            + surprise(y - x, forward)
            - surprise(x - y, mean_move(new_drift))
        )
        accepted = threshold < log_ratio if allowed is None else (threshold < log_ratio) & allowed

        # A NaN gradient where the energy is finite is a fault, which rejection would hide.
        faulty = (new_energy < math.inf) & new_drift.isnan().any(-1)
        counts = {
            "truncated": (forward != step.size * drift).any(-1),
            "accepted": accepted,
            "undefined": new_energy.isnan(),
        }
        drift = torch.where(accepted[:, None], new_drift, drift)
        energy = torch.where(accepted, new_energy, energy)
        vitals = energy, torch.where(faulty, math.nan, forward.sum(-1))
        return Move(torch.where(accepted[:, None], y, x), (drift, energy), counts, vitals)

    def _refresh(self, process: Process, x: torch.Tensor, memory: Memory) -> Memory:
        drift, energy = process.dynamics.force(x)
        assert energy is not None
        # A start of infinite energy must fail at once, not be left by the first proposal.
        energy = torch.where(energy.isfinite(), energy, math.nan)
        if not memory:
            return drift, energy
        # Weights or arguments may have changed since the state was made. If they have not, the
        # stored values are kept, since a compiled run resumes exactly only with its own rounding.
        rounding = 256 * torch.finfo(x.dtype).eps
        same = (energy - memory[1]).abs() <= rounding * (1 + energy.abs())
        same &= (drift - memory[0]).abs().amax(-1) <= rounding * (1 + drift.abs().amax(-1))
        return torch.where(same[:, None], memory[0], drift), torch.where(same, memory[1], energy)

    def _step_for(self, stiffness: float, drift_size: float) -> float:
        # Only a first guess: warm-up then tunes the acceptance rate.
        return 0.25 / stiffness


def _safeguarded(pull: torch.Tensor, dynamics: Dynamics, step: Step) -> torch.Tensor:
    """`pull`, cut to the region's longest move, but never to less than the noise's length."""
    noise = step.noise_scale.reshape(-1) * math.sqrt(pull.shape[1] + 3)
    white = dynamics.whiten(pull)
    if dynamics.peek and (torch.linalg.vector_norm(white, dim=-1) <= noise).all():
        return pull
    short = dynamics.projection.shorten(pull, step.radius, dynamics.fused)
    if dynamics.peek and short.equal(pull):
        return pull
    gentle = pull * (noise / torch.maximum(safe_norm(white), noise))[:, None]
    return torch.where((safe_norm(dynamics.whiten(short)) > noise)[:, None], short, gentle)
