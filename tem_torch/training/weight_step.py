"""One step of a parameter group's weights, which are taken together as one flat chain."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch

from tem_torch._util.internals import has_values
from tem_torch.diffusion import Geometry
from tem_torch.drift import Force
from tem_torch.errors import DivergenceError
from tem_torch.layout import Layout
from tem_torch.noise import Noise
from tem_torch.scheme.euler import euler_move
from tem_torch.scheme.schedule import Schedule
from tem_torch.scheme.step import StepContext, StepInputs, StepParams
from tem_torch.training.groups import Group
from tem_torch.truncation.projections import BoxReflection, whole_space
from tem_torch.truncation.regions import Region

# What each weight carries from step to step. These keys are the format of a state dict.
VELOCITY, SQUARES = "momentum_buffer", "square_avg"
# A mean square over a fixed window follows the weights about, which biases their law at any step
# size. This one spans about the last 1/4 of the run, so it forgets the start and also settles.
_FORGETTING = 4
_LEAST_ROOT = 1e-5


class Move(NamedTuple):
    """The next weights and what they carry, each as one vector."""

    position: torch.Tensor
    carried: dict[str, torch.Tensor]
    truncated: bool


def next_weights(
    group: Group,
    index: int,
    weights: list[torch.Tensor],
    state: Mapping[torch.Tensor, Mapping[str, torch.Tensor]],
) -> Move:
    def carried(key: str, first: float) -> torch.Tensor:
        found = (state.get(weight, {}).get(key) for weight in weights)
        pairs = zip(found, weights, strict=True)
        return _joined([torch.full_like(w, first) if old is None else old for old, w in pairs])

    _check_weights(weights, index)
    x, momentum, new = _joined(weights), float(group["momentum"]), {}
    gradient = _joined(
        [torch.zeros_like(w) if w.grad is None else w.grad.to_dense() for w in weights]
    )
    if group["weight_decay"]:
        gradient = gradient.add(x, alpha=group["weight_decay"])
    region, size = group["truncation"], x.shape[1]
    # Friction takes the share 1 − momentum of the velocity, and the noise makes up for that.
    heat = float(group["temperature"]) * (1 - momentum)
    context, params = _fixed(region, float(group["lr"]), heat, size, x.dtype, x.device)
    # Each group is a chain of the noise stream, so groups are independent.
    noise = Noise(group["seed"], 1, size, x.dtype, x.device, first_chain=index).draw(group["step"])[
        0
    ]
    drift = gradient * -group["num_data"]
    if group["preconditioner"]:
        rate = _FORGETTING / (group["step"] + 1 + _FORGETTING)
        new[SQUARES] = carried(SQUARES, 1.0).lerp(gradient.square(), rate)
        divisor = new[SQUARES].sqrt().add_(_LEAST_ROOT)
        drift, noise = drift / divisor, noise * divisor.rsqrt()
    drift_step = params.size * drift
    glide = drift_step.add(carried(VELOCITY, 0.0), alpha=momentum) if momentum else drift_step
    move = euler_move(context, x, glide, noise, StepInputs(*params, noise), None)
    if momentum:
        new[VELOCITY] = _velocity(
            context, x, torch.addcmul(glide, params.noise_scale, noise), move.position
        )
    # How far the region pushed the weights back, which is not finite if the step failed.
    depth = 0.0 if move.stats.depth is None or not has_values(x) else move.stats.depth.item()
    if not math.isfinite(depth) or (SQUARES in new and new[SQUARES].max().isinf()):
        cause = "update overflowed" if gradient.isfinite().all() else "gradient is not finite"
        raise DivergenceError(
            f"Step {group['step']} failed in parameter group {index}, whose {cause}, with weights "
            f"of up to {x.abs().max().item():.3g} in size. No weight was changed. Lower lr, which "
            "is multiplied by num_data, or give a region such as truncation=tt.Ball(radius).",
            step=group["step"],
        )
    position = context.periods.wrap(move.position) if context.periods else move.position
    return Move(position[0], {key: each[0] for key, each in new.items()}, depth > 0)


def _velocity(
    context: StepContext, x: torch.Tensor, shift: torch.Tensor, position: torch.Tensor
) -> torch.Tensor:
    """A support's wall turns it round, and any other region absorbs the speed that it stops."""
    if isinstance(context.projection, BoxReflection):
        return context.mirror(x, shift, shift)
    return shift + (position - (x + shift))


def _joined(tensors: list[torch.Tensor]) -> torch.Tensor:
    rows = [each.reshape(1, -1) for each in tensors]
    return rows[0] if len(rows) == 1 else torch.cat(rows, 1)


@functools.lru_cache(maxsize=16)
def _fixed(
    region: Region | None,
    step_size: float,
    temperature: float,
    size: int,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[StepContext, StepParams]:
    """Kept, so that a step copies nothing to the device."""
    like = torch.empty(1, dtype=dtype, device=device).expand(1, size)
    layout = Layout.of(like)
    context = StepContext(
        lambda x: Force(x, None),
        Geometry(),
        region.projection(layout, like) if region else whole_space(like),
        periods=region.periods(layout, like) if region else None,
        can_sync=device.type == "cpu",
    )
    return context, Schedule(step_size, temperature, region, like).params_at(0)


def _check_weights(weights: list[torch.Tensor], index: int) -> None:
    kinds = {(weight.dtype, weight.device) for weight in weights}
    if len(kinds) > 1:
        names = " and ".join(sorted(f"{dtype} on {device}" for dtype, device in kinds))
        raise TypeError(f"Parameter group {index} mixes {names}. Give each a group of its own.")
    if weights[0].dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"params must be float32 or float64, got {weights[0].dtype}. Half precision would "
            "round the noise away: keep float32 weights, and compute the loss under autocast."
        )
