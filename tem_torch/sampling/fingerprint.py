"""What makes two calls the same call, for a checkpoint or across ranks."""

import contextlib
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.distributions import Distribution

from tem_torch._util.archive import as_bytes
from tem_torch.backends.capture import records_itself
from tem_torch.compiler.random import nearby
from tem_torch.drift import DriftFn
from tem_torch.kernels.base import Kernel, arguments_of
from tem_torch.layout import describe_shape, tensors_of
from tem_torch.scheme.observer import Observer
from tem_torch.state import ChainState, encode_state
from tem_torch.truncation.codec import encode_region
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.regions import Region

_SCHEDULE_POINTS = 64
_PROBED_CHAINS = 1024
_PROBED_DISTANCES = (1, 10, 100)
# The keys of a state that are digested as one. A further key would change the digest, and so make
# every stored checkpoint another call's: it needs an entry of its own in `digests_of`. The names of
# those entries, and of the signatures, are part of the format too.
_STARTING_STATE = (
    "step",
    "nonfinite",
    "backend",
    "step_size",
    "preconditioner",
    "region",
    "region_step",
    "scheme",
    "memory",
    "input_dtype",
)


def digest(value: Any) -> str:
    """A short text that changes when `value` does. Functions and other objects give their type."""
    if isinstance(value, torch.Tensor):
        checksum = hashlib.sha256(as_bytes(value).numpy().data).hexdigest()[:12]
        return f"{value.dtype} {describe_shape(value)} #{checksum}"
    if isinstance(value, Mapping):
        return (
            "{" + ", ".join(f"{key}: {digest(value[key])}" for key in sorted(value, key=str)) + "}"
        )
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(digest, value)) + ")"
    if isinstance(value, Distribution):
        parameters = {name: each for name, each in vars(value).items() if name[0] != "_"}
        return type(value).__name__ + digest(parameters)
    if isinstance(value, GrowthBound):
        radii = ", ".join(f"{value.radius_at(h):.9g}" for h in (1.0, 1e-2, 1e-4, 1e-8))
        return f"GrowthBound with the radii {radii}"
    if isinstance(value, Region):
        kind, arguments = encode_region(value)
        return kind + digest(arguments)
    return repr(value) if isinstance(value, int | float | str | None) else type(value).__name__


class Digests(dict[str, str]):
    """`with_draws` gives those that differ for another `num_samples`. A pickle is a plain dict."""

    with_draws: Callable[[int], dict[str, str]]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def digests_of(kernel: Kernel, start: ChainState, steps: range, **call: Any) -> Digests:
    """The kernel's arguments, the start and the call's arguments, each as a digest."""
    functions, arguments = ("potential", "drift", "gradient", "batched"), arguments_of(kernel)
    if inner := arguments.pop("kernel", None):
        arguments |= arguments_of(inner) | {"the tempered kernel": inner}
    arguments = {name: value for name, value in arguments.items() if name not in functions}
    stored = encode_state(start)
    state = {key: stored[key] for key in _STARTING_STATE}
    described = {"kernel": type(kernel).__name__, **arguments, **call}
    described |= {"x0": stored["position"], "the starting state": state}
    described["what the state has learnt"] = stored["learnt"]
    described["the starting time"] = stored["time"]
    digests = Digests({name: digest(value) for name, value in described.items()})
    digests.update(_schedule_digests(arguments, steps))

    def with_draws(count: int) -> dict[str, str]:
        warm = call["warmup_steps"]
        length = warm + (len(steps) - warm) // call["num_samples"] * count
        return {"num_samples": digest(count)} | _schedule_digests(arguments, steps[:length])

    digests.with_draws = with_draws
    return digests


def _schedule_digests(arguments: dict[str, Any], steps: range) -> dict[str, str]:
    digests = {}
    for name in "step_size", "temperature":
        if callable(schedule := arguments.get(name)):
            tried = [*steps[:: max(1, len(steps) // _SCHEDULE_POINTS)], steps[-1]]
            values = [torch.as_tensor(schedule(step)).cpu().float().flatten() for step in tried]
            digests[name] = digest(torch.cat(values))
    return digests


def signature(values: torch.Tensor) -> torch.Tensor:
    """Two numbers for each of the first chains: a weighted sum of its values, and their size."""
    rows = values[:_PROBED_CHAINS].reshape(min(len(values), _PROBED_CHAINS), -1).cpu().double()
    weights = torch.arange(1, rows.shape[1] + 1, device="cpu").double().sin()
    return torch.stack([rows @ weights, rows.abs() @ weights.abs()]).nan_to_num(0, 0, 0)


def signatures_match(first: torch.Tensor, second: torch.Tensor) -> bool:
    """Equal to rounding, which differs between devices and between numbers of ranks."""
    slack = 1e-4 * (first[1] + first[1].median())
    return first.shape == second.shape and bool(((first - second).abs() <= slack).all())


def repeatable(drift_fn: DriftFn) -> contextlib.AbstractContextManager[None]:
    """A Pyro model can hold its minibatches still, and so be recognised."""
    return getattr(records_itself(drift_fn), "repeatable", contextlib.nullcontext)()


def drift_signatures(drift_fn: DriftFn, x: torch.Tensor) -> dict[str, torch.Tensor | None]:
    """The drift at, near and far from `x`; None if it is random and so cannot be recognised."""

    def at(points: torch.Tensor) -> torch.Tensor:
        with repeatable(drift_fn):
            return signature(drift_fn.guarded(points).drift_or_nan())

    name = "the potential or drift"
    start, beside = at(x), _if_repeatable(lambda: at(nearby(x)))
    close = None if beside is None else torch.cat([start, beside], 1)
    distances = () if close is None else _PROBED_DISTANCES
    # Earlier releases gave a model other values far out, which are stored under the first name.
    what = "the model" if records_itself(drift_fn) else name
    far = {f"{what}, about {each} from x0,": at(nearby(x, each)) for each in distances}
    return {name: close} | far


def observed_signature(observer: Observer, x: torch.Tensor, rows: slice) -> torch.Tensor | None:
    """What `observe` gives near the first chain, which rank 0 has for any number of ranks."""

    def measure() -> torch.Tensor:
        parts = tensors_of(observer(nearby(x)[rows, None]))
        return torch.cat([signature(part[:1]) for part in parts], 1)

    return _if_repeatable(measure)


def _if_repeatable(measure: Callable[[], torch.Tensor]) -> torch.Tensor | None:
    first = measure()
    return first if signatures_match(first, measure()) else None
