"""The settings of a parameter group of `LangevinOptimizer`, and their checks."""

import math
from typing import Any

from tem_torch._util.checks import positive_number, real_number
from tem_torch._util.keywords import meant_by
from tem_torch.errors import warn
from tem_torch.truncation.regions import Region

Group = dict[str, Any]

# Groups that release 0.1.0 stored have none of these.
LATER_SETTINGS = {"weight_decay": 0.0, "momentum": 0.0, "preconditioner": None}
_OTHER_OPTIMIZERS = {
    *("betas", "eps", "amsgrad", "nesterov", "dampening", "maximize", "alpha", "centered", "rho"),
    *("lr_decay", "momentum_decay", "decoupled_weight_decay", "etas", "lambd"),
}
_SCHEDULERS = {"initial_lr", "max_lr", "min_lr", "swa_lr", "base_momentum", "max_momentum"}


def check_settings(group: Group) -> None:
    positive_number("num_data", group["num_data"])
    for name in "lr", "temperature", "weight_decay":
        if not 0 <= real_number(name, group[name]) < math.inf:
            raise ValueError(f"{name} must be finite and not negative, got {group[name]!r}.")
    if not 0 <= real_number("momentum", group["momentum"]) < 1:
        raise ValueError(f"momentum must be at least 0 and below 1, got {group['momentum']!r}.")
    if not (
        (form := group["preconditioner"]) is None or (isinstance(form, str) and form == "rmsprop")
    ):
        raise ValueError(f'preconditioner must be None or "rmsprop", got {form!r}.')
    region = group["truncation"]
    if not (region is None or isinstance(region, Region)):
        raise (ValueError if isinstance(region, str) else TypeError)(
            f"truncation must be None or a region such as tt.Ball(radius), got {region!r}. An "
            "optimizer sees only gradients, so it cannot probe the loss for an automatic region."
        )


def warn_of_ignored_keys(group: Group, settings: list[str]) -> None:
    """Any other key is taken for a label of the user's."""
    for key in group:
        if not isinstance(key, str) or key in {*settings, *_SCHEDULERS, "params"}:
            continue
        if key in _OTHER_OPTIMIZERS:
            advice = f"It is another optimizer's setting; this one has {', '.join(settings)}."
        elif meant := meant_by(key, settings):
            advice = f"Did you mean {meant!r}?"
        else:
            continue
        warn(f"LangevinOptimizer ignores the key {key!r} of a parameter group. {advice}")
