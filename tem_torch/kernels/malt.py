"""Metropolis-adjusted Langevin trajectories."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch.distributions import Distribution

from tem_torch._util.checks import real_number, whole_number
from tem_torch.drift import Force, Function
from tem_torch.kernels.base import Kernel, checked_acceptance
from tem_torch.layout import select_chains
from tem_torch.noise import MOST_SUBSTEPS
from tem_torch.scheme.metropolis import (
    DIVERGENT,
    NORMALS_PER_UNIFORM,
    AdjustedScheme,
    accept_or_reject,
    split_log_uniform,
)
from tem_torch.scheme.stats import Stats
from tem_torch.scheme.step import StepContext, StepInputs, StepResult
from tem_torch.truncation.projections import BoxReflection, safe_norm

# Where nothing is learnt. Some jitter keeps a trajectory from being a whole period of the target.
_DEFAULT_STEPS, _DEFAULT_JITTER = 8, 2.0
_MOST_LEARNT_STEPS = 256
# Friction times a trajectory's time: about 1/σ for a time of 1.5σ (Riou-Durand and Vogrinc, 2022).
_DAMPING = 1.5
# In the bulk, a stable half kick is shorter than the velocity. It is cut to this many times that.
_LONGEST_KICK = 2.0


class _Trajectory(NamedTuple):
    """The `velocity` and the next half `kick` are whitened, and in units of √T.

    `kinetic` is what the kicks have added to the kinetic energy, in units of T.
    """

    position: torch.Tensor
    velocity: torch.Tensor
    kick: torch.Tensor
    force: Force
    kinetic: torch.Tensor
    lost: torch.Tensor
    truncated: torch.Tensor
    undefined: torch.Tensor
    faulty: torch.Tensor


@dataclass(frozen=True)
class MALTScheme(AdjustedScheme):
    # Above the 0.65 that is best for a Gaussian, since stiff parts of a target need the margin.
    target_acceptance, acceptance_power = 0.8, 2
    extra_normals = 2 * NORMALS_PER_UNIFORM
    uses_region = False
    has_trajectories = has_loops = True

    def step(
        self, context: StepContext, x: torch.Tensor, aux: Force, inputs: StepInputs
    ) -> StepResult:
        num_steps, friction, jitter = context.constants
        noise, log_uniform = split_log_uniform(inputs.noise)
        velocity, log_share = split_log_uniform(noise)
        h = (inputs.size * torch.exp(-jitter.log() * log_share.exp()))[:, None]
        kept, refreshed = torch.exp(-friction * h), torch.sqrt(-torch.expm1(-2 * friction * h))
        root, longest = inputs.temperature.sqrt(), _LONGEST_KICK * math.sqrt(x.shape[1] + 3)

        def half_kick(force: Force) -> tuple[torch.Tensor, torch.Tensor]:
            """Any function of the position keeps the trajectory reversible, so it may be cut."""
            kick = context.geometry.whiten_force(force.drift, context.tracing) * (h / 2 / root)
            too_long = ~(kick.square().sum(-1) <= longest**2)

            def shortened() -> torch.Tensor:
                return kick * (longest / safe_norm(kick).clamp_min(longest))[:, None]

            return context.control.rarely(lambda: too_long, lambda: kick, shortened), too_long

        def error(force: Force, kinetic: torch.Tensor) -> torch.Tensor:
            assert force.energy is not None
            assert aux.energy is not None
            return kinetic + (force.energy - aux.energy) / inputs.temperature.reshape(-1)

        def leapfrog(index: torch.Tensor, last: _Trajectory) -> _Trajectory:
            assert inputs.substep_noise is not None
            before = kept * last.velocity + refreshed * inputs.substep_noise(index, x.shape[1])
            midway = before + last.kick
            shift = h * root * context.correlate(midway)
            y = last.position + shift
            if isinstance(context.projection, BoxReflection):
                y, midway = (
                    context.projection.fold(y)[0],
                    context.mirror(last.position, shift, midway),
                )
            y = select_chains(last.lost, x, y)  # The function is not asked about runaway points.
            force = self.force(context, y)
            assert force.energy is not None
            kick, truncated = half_kick(force)
            after = midway + kick
            kinetic = last.kinetic + (after.square() - before.square()).sum(-1) / 2
            # A NaN gradient where the energy is finite is a fault, which rejection would hide.
            faulty = (error(force, last.kinetic) < DIVERGENT) & force.drift.isnan().any(-1)
            return _Trajectory(
                y,
                after,
                kick,
                force,
                kinetic,
                last.lost | ~(error(force, kinetic) < DIVERGENT),
                last.truncated | truncated,
                last.undefined | force.energy.isnan(),
                last.faulty | faulty,
            )

        kick, truncated = half_kick(aux)
        zero, never = torch.zeros_like(log_uniform), torch.zeros_like(truncated)
        start = _Trajectory(x, velocity, kick, aux, zero, never, truncated, never, never)
        end = context.control.repeat(num_steps, leapfrog, start)
        log_ratio = torch.where(end.lost, -math.inf, -error(end.force, end.kinetic))
        accepted, (x, force) = accept_or_reject(
            log_ratio, log_uniform, (end.position, end.force), (x, aux)
        )
        stats = Stats(
            truncated=end.truncated, accepted=accepted, undefined=end.undefined, diverging=end.lost
        )
        checked = force.energy, torch.where(end.faulty, math.nan, kick.sum(-1))
        return StepResult(x, force, stats, checked)

    def force(self, context: StepContext, x: torch.Tensor) -> Force:
        return context.drift_fn(x)

    def constants_for(
        self, given: tuple[Any, ...], step_size: float, learnt: Mapping[str, float]
    ) -> tuple[float, ...]:
        num_steps, friction, jitter = given
        jitter = learnt.get("jitter", _DEFAULT_JITTER) if jitter == "auto" else jitter
        mean_step = step_size * (1 if jitter == 1 else (1 - 1 / jitter) / math.log(jitter))
        if num_steps == "auto":
            wanted = learnt["time"] / mean_step if "time" in learnt else _DEFAULT_STEPS
            num_steps = max(1, math.ceil(min(wanted, _MOST_LEARNT_STEPS)))
        damping = learnt.get("damping", _DAMPING)
        friction = damping / (num_steps * mean_step) if friction == "auto" else friction
        return num_steps, float(friction), float(jitter)

    def gradients_per_step(self, constants: tuple[float, ...]) -> float:
        return constants[0]

    def step_size_for(self, tolerance: float, stiffness: float, drift_size: float) -> float:
        # Only a first guess: warm-up then tunes the acceptance rate.
        return 0.5 / math.sqrt(stiffness)

    def euler_step(self, step_size: float) -> float:
        return step_size**2 / 2


class MALT(Kernel):
    """Underdamped Langevin trajectories, each accepted or rejected on its summed energy error.

    It targets `exp(−U/T)` exactly (Riou-Durand and Vogrinc, 2022). One step of the chain is one
    trajectory: a new velocity, and then `num_steps` of friction and noise followed by leapfrog.
    Kicks that dwarf the velocity are cut, so a chain that starts far out walks in. A region has no
    effect, but for `Box(support=True)`, whose walls reflect. `Kernel` lists the other arguments.

    Args:
        num_steps: leapfrog steps in a trajectory, at most 1024. "auto" is enough to cross the
            target's widest direction, up to 256; with a given `step_size` it is 8.
        friction: `γ`, where 0 gives Hamiltonian Monte Carlo. "auto" suits the trajectory's length.
        jitter: each trajectory draws its step log-uniformly from `step_size / jitter` to
            `step_size`. "auto" starts at 2, and warm-up raises it if chains stick in stiff places.
        preconditioner: "auto" is learnt with the step size, and is None with a given one.
        target_acceptance: the rate that warm-up tunes an automatic step to. "auto" is 0.8, and up
            to 0.9 for a target that is far from a Gaussian.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> tt.sample(tt.MALT(well), well.start(64), num_samples=10, seed=0).samples.shape
        torch.Size([64, 10, 2])
    """

    scheme = MALTScheme()
    scheme_arguments = ("num_steps", "friction", "jitter")
    # For kernels that earlier releases pickled.
    target_acceptance: float | Literal["auto"] = "auto"

    def __init__(
        self,
        potential: Function | Distribution | None = None,
        *,
        num_steps: int | Literal["auto"] = "auto",
        friction: float | Literal["auto"] = "auto",
        jitter: float | Literal["auto"] = "auto",
        preconditioner: Any = "auto",
        target_acceptance: float | Literal["auto"] = "auto",
        **arguments: Any,
    ) -> None:
        self.target_acceptance = checked_acceptance(target_acceptance)
        self.num_steps = (
            num_steps if _is_auto(num_steps) else whole_number("num_steps", num_steps, 1)
        )
        if not isinstance(self.num_steps, str) and self.num_steps > MOST_SUBSTEPS:
            raise ValueError(
                f"num_steps must be at most {MOST_SUBSTEPS}, got {num_steps}. A preconditioner "
                "shortens the trajectories that a target needs."
            )
        self.friction, self.jitter = (
            _at_least("friction", friction, 0),
            _at_least("jitter", jitter, 1),
        )
        if _is_auto(preconditioner) and not _is_auto(arguments.get("step_size", "auto")):
            preconditioner = None
        super().__init__(potential, preconditioner=preconditioner, **arguments)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _at_least(name: str, value: Any, least: float) -> float | str:
    if _is_auto(value):
        return "auto"
    if not least <= (number := real_number(name, value)) < math.inf:
        raise ValueError(f'{name} must be "auto", or finite and at least {least}, got {value!r}.')
    return number
