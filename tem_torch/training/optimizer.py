"""TEM steps on a network's weights, in the form of an optimizer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from tem_torch._util.checks import positive_number, real_number
from tem_torch._util.isolation import plain_torch, untraced
from tem_torch._util.versions import Format
from tem_torch.diffusion import Geometry
from tem_torch.drift import Force
from tem_torch.errors import DivergenceError, TruncationWarning, warn
from tem_torch.layout import Layout, has_values
from tem_torch.noise import Noise, resolve_seed
from tem_torch.scheme.euler import EulerScheme
from tem_torch.scheme.schedule import Schedule
from tem_torch.scheme.step import StepContext, StepInputs, StepResult
from tem_torch.training.state_dict import region_from_data, region_to_data, upgraded
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.projections import whole_space
from tem_torch.truncation.regions import Region

Group = dict[str, Any]

# Fewer contacts than this are what a far start needs to come in.
_CONTACTS_TO_TELL = 10
_FORMAT = Format()
_GROWTH_BOUND = {"kind": "GrowthBound"}


class LangevinOptimizer(Optimizer):
    """`θ' = π(θ − lr·∇U + √(2·lr·T)·ξ)`, with `U = num_data·loss`: it samples `exp(−U/T)`.

    `loss` is the mean negative log-likelihood of a minibatch, plus the negative log-prior over
    `num_data`. Every argument but `seed` may differ between parameter groups. A step with a
    non-finite result raises `DivergenceError`, and changes nothing.

    Args:
        params: float32 or float64 parameters, or groups of them. Those without a gradient stay.
        lr: the step size `h`. At `temperature=0` a step is that of SGD with rate `lr·num_data`.
        num_data: the number of training examples.
        temperature: 1 samples the posterior.
        truncation: a region for all the weights of a group as one vector, or None.
        seed: decides the noise. Without one, it is drawn once from torch's global generator.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        num_data: float,
        temperature: float = 1.0,
        truncation: Region | None = None,
        seed: int | None = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "num_data": num_data,
            "temperature": temperature,
            "truncation": truncation,
        }
        _check_settings(defaults)
        if seed is None and _has_other_ranks():
            warn(
                "LangevinOptimizer has no seed, so ranks may draw different noise, and replicas "
                "under DistributedDataParallel would drift apart. Give every rank the same seed, "
                "or each its own for independent chains."
            )
        counters = {"seed": resolve_seed(seed), "step": 0, "truncated_steps": 0}
        super().__init__(params, defaults | counters)

    def add_param_group(self, param_group: Group) -> None:
        _check_settings(self.defaults | param_group)
        super().add_param_group(param_group)

    @untraced
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step from the gradients in `.grad`, after calling `closure` if there is one."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        # Every group's move is checked before any weight is written.
        moves = []
        for index, group in enumerate(self.param_groups):
            _check_settings(group)
            weights = [weight for weight in group["params"] if weight.grad is not None]
            if weights and group["lr"] > 0:
                with plain_torch(weights[0].device):
                    moves.append((group, weights, _move(group, index, weights)))
        with torch.no_grad():
            for group, weights, (position, _) in moves:
                parts = position.split([weight.numel() for weight in weights])
                for weight, part in zip(weights, parts, strict=True):
                    weight.copy_(part.view(weight.shape))
                group["step"] += 1
        for group, _, (_, truncated) in moves:
            if truncated:
                _count_contact(group)
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Plain data, which `torch.load` reads with `weights_only=True`."""
        saved = super().state_dict()
        for group in saved["param_groups"]:
            region = group["truncation"]
            holds_code = isinstance(region, GrowthBound)
            group["truncation"] = dict(_GROWTH_BOUND) if holds_code else region_to_data(region)
            group["version"] = _FORMAT.version
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = [
            upgraded(group, _FORMAT, "LangevinOptimizer") for group in state_dict["param_groups"]
        ]
        for saved, own in zip(groups, self.param_groups, strict=False):
            if saved["truncation"] != _GROWTH_BOUND:
                saved["truncation"] = region_from_data(saved["truncation"])
            elif isinstance(own["truncation"], GrowthBound):
                saved["truncation"] = own["truncation"]
            else:
                raise ValueError(
                    "This state_dict was saved with a GrowthBound, whose function it cannot hold, "
                    f"but this optimizer has truncation={own['truncation']}. Build it with the "
                    "same GrowthBound."
                )
        super().load_state_dict(state_dict | {"param_groups": groups})
        # Groups that are added later draw from the restored stream too.
        self.defaults["seed"] = groups[0]["seed"]


def _move(group: Group, index: int, weights: list[torch.Tensor]) -> tuple[torch.Tensor, bool]:
    """A group's next weights as one vector, and whether its region acted."""
    _check_weights(weights, index)
    x = torch.cat([weight.reshape(1, -1) for weight in weights], 1)
    gradients = [weight.grad.to_dense().reshape(1, -1) for weight in weights]  # type: ignore[union-attr]
    force = Force(torch.cat(gradients, 1).mul_(-group["num_data"]), None)
    region, size = group["truncation"], x.shape[1]
    projection = region.projection(Layout.of(x), x) if region else whole_space(x)
    context = StepContext(lambda _x: force, Geometry(), projection, can_sync=x.device.type == "cpu")
    params = Schedule(float(group["lr"]), float(group["temperature"]), region, x).params_at(0)
    # Each group is a chain of the noise stream, so groups are independent.
    noise = Noise(group["seed"], 1, size, x.dtype, x.device, first_chain=index)
    move = EulerScheme().step(context, x, (), StepInputs(*params, noise.draw(group["step"])[0]))
    depth = _depth(move)
    if not math.isfinite(depth):
        cause = "update overflowed" if force.drift.isfinite().all() else "gradient is not finite"
        raise DivergenceError(
            f"Step {group['step']} failed in parameter group {index}, whose {cause}, with weights "
            f"of up to {x.abs().max().item():.3g} in size. No weight was changed. Lower lr, which "
            "is multiplied by num_data, or give a region such as truncation=tt.Ball(radius).",
            step=group["step"],
        )
    return move.position[0], depth > 0


def _depth(move: StepResult) -> float:
    """How far the region pushed the weights back; not finite if the step failed."""
    depth = move.stats.depth
    return 0.0 if depth is None or not has_values(depth) else depth.item()


def _count_contact(group: Group) -> None:
    group["truncated_steps"] = contacts = group["truncated_steps"] + 1
    if contacts >= _CONTACTS_TO_TELL and math.log10(contacts).is_integer():
        warn(
            f"{group['truncation']} has acted on {contacts} of {group['step']} steps. Either it "
            "cuts off part of the posterior, or the step overshoots at its boundary, so the "
            "samples are biased. Widen the region, or lower lr.",
            TruncationWarning,
        )


def _has_other_ranks() -> bool:
    distributed = torch.distributed
    return (
        distributed.is_available()
        and distributed.is_initialized()
        and distributed.get_world_size() > 1
    )


def _check_settings(group: Group) -> None:
    positive_number("num_data", group["num_data"])
    for name in "lr", "temperature":
        if not 0 <= real_number(name, group[name]) < math.inf:
            raise ValueError(f"{name} must be finite and not negative, got {group[name]!r}.")
    region = group["truncation"]
    if not (region is None or isinstance(region, Region)):
        raise (ValueError if isinstance(region, str) else TypeError)(
            f"truncation must be None or a region such as tt.Ball(radius), got {region!r}. An "
            "optimizer sees only gradients, so it cannot probe the loss for an automatic region."
        )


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
