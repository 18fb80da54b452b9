"""TEM steps on a network's weights, in the form of an optimizer."""

import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from tem_torch._util.internals import copy_all
from tem_torch._util.isolation import plain_torch, untraced
from tem_torch._util.keywords import with_keyword_advice
from tem_torch._util.versions import Format
from tem_torch.errors import TruncationWarning, warn
from tem_torch.noise import resolve_seed
from tem_torch.training.groups import LATER_SETTINGS, Group, check_settings, warn_of_ignored_keys
from tem_torch.training.state_dict import region_from_data, region_to_data, upgraded
from tem_torch.training.weight_step import next_weights
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.regions import Region

# Fewer contacts than this are what a far start needs to come in.
_CONTACTS_TO_TELL = 10
_FORMAT = Format()
# The keys of a group that are no settings. Torch adds the last.
_UNLISTED = ("seed", "step", "truncated_steps", "differentiable")
# In the state of each weight that has taken a step.
_SAMPLED = "sampled"
_GROWTH_BOUND = {"kind": "GrowthBound"}


class LangevinOptimizer(Optimizer):
    """`θ' = π(θ − lr·∇U + √(2·lr·T)·ξ)`, with `U = num_data·loss`: it samples `exp(−U/T)`.

    This is stochastic gradient Langevin dynamics (SGLD).
    `loss` is the mean negative log-likelihood of a minibatch, plus the negative log-prior over
    `num_data`. Every argument but `seed` may differ between parameter groups. A step with a
    non-finite result raises `DivergenceError`, and changes nothing.

    Args:
        params: float32 or float64 parameters, or groups of them. A gradient of None counts as 0.
            Frozen parameters stay, as do those with no `weight_decay` that have never had one.
        lr: the step size `h`. At `temperature=0` a step is that of SGD with rate `lr·num_data`.
        num_data: the number of training examples.
        temperature: 1 samples the posterior.
        truncation: a region for all the weights of a group as one vector, or None.
        seed: decides the noise. Without one, it is drawn once from torch's global generator.
        weight_decay: adds `weight_decay·‖θ‖²/2` to the loss, as in `torch.optim.SGD`. That is a
            Gaussian prior of variance `1 / (num_data·weight_decay)`.
        momentum: the share of its velocity that a weight keeps, which gives SGHMC (Chen, Fox and
            Guestrin, 2014). The temperature stays as it is.
        preconditioner: "rmsprop" divides each weight's step by the root mean square of its
            gradient, which gives pSGLD (Li, Chen, Carlson and Carin, 2016).

    Examples:
        >>> weights = torch.zeros(10_000, requires_grad=True)
        >>> optimizer = tt.LangevinOptimizer([weights], lr=0.02, num_data=1, seed=0)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (weights.square().sum() / 2).backward()
        ...     optimizer.step()
        >>> round(weights.var().item(), 1)
        1.0
    """

    @with_keyword_advice
    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        num_data: float,
        temperature: float = 1.0,
        truncation: Region | None = None,
        seed: int | None = None,
        weight_decay: float = 0,
        momentum: float = 0,
        preconditioner: Literal["rmsprop"] | None = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "num_data": num_data,
            "temperature": temperature,
            "truncation": truncation,
            "weight_decay": weight_decay,
            "momentum": momentum,
            "preconditioner": preconditioner,
        }
        check_settings(defaults)
        if seed is None and _has_other_ranks():
            warn(
                "LangevinOptimizer has no seed, so ranks may draw different noise, and replicas "
                "under DistributedDataParallel would drift apart. Give every rank the same seed, "
                "or each its own for independent chains."
            )
        counters = {"seed": resolve_seed(seed), "step": 0, "truncated_steps": 0}
        super().__init__(params, defaults | counters)

    def add_param_group(self, param_group: Group) -> None:
        check_settings(self.defaults | param_group)
        warn_of_ignored_keys(param_group, [key for key in self.defaults if key not in _UNLISTED])
        super().add_param_group(param_group)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for settings in self.defaults, *self.param_groups:
            settings.update(LATER_SETTINGS | settings)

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
            check_settings(group)
            weights = [weight for weight in group["params"] if self._is_sampled(weight, group)]
            if weights and group["lr"] > 0:
                with plain_torch(weights[0].device):
                    moves.append((group, weights, next_weights(group, index, weights, self.state)))
        with torch.no_grad():
            for group, weights, move in moves:
                copy_all(weights, _split(move.position, weights))
                for key, values in move.carried.items():
                    for weight, part in zip(weights, _split(values, weights), strict=True):
                        self.state[weight][key] = part
                for weight in weights:
                    self.state[weight][_SAMPLED] = True
                group["step"] += 1
        for group, _, move in moves:
            if move.truncated:
                _count_contact(group)
        return loss

    def _is_sampled(self, weight: torch.Tensor, group: Group) -> bool:
        """A minibatch that does not use a weight gives it a gradient of 0, and it still needs its
        prior and its noise. One with no prior that no loss has used has no law to sample.
        """
        has_a_law = bool(group["weight_decay"] or self.state.get(weight))
        return weight.grad is not None or (weight.requires_grad and has_a_law)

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


def _split(flat: torch.Tensor, weights: list[torch.Tensor]) -> list[torch.Tensor]:
    parts = flat.split([weight.numel() for weight in weights])
    return [part.view(weight.shape) for part, weight in zip(parts, weights, strict=True)]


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
