"""From what users pass as samples to checked sets of points."""

import functools
import hashlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution

from tem_torch._util.checks import real_tensor, whole_number
from tem_torch._util.devices import where_float64_is
from tem_torch._util.generators import seeded_generators
from tem_torch.layout import Layout, describe_shape, map_position, tensors_of
from tem_torch.results.run import Run
from tem_torch.results.summary import finite_chains

EventDims = int | Mapping[str, int] | None


class SampleSet(NamedTuple):
    """`draws` is (chains, draws, d); independent points are chains of one draw.

    `weights` is None if they are equal, and otherwise float64 with a sum of 1.
    """

    draws: torch.Tensor
    layout: Layout
    weights: torch.Tensor | None = None

    @property
    def points(self) -> torch.Tensor:
        return self.draws.flatten(0, 1)

    def masses(self) -> torch.Tensor:
        if self.weights is not None:
            return self.weights
        return self.draws.new_full((len(self.points),), 1 / len(self.points), dtype=torch.float64)


def sample_set_of(
    name: str, samples: Any, event_dims: EventDims = None, weights: Any = None
) -> SampleSet:
    if isinstance(samples, Run):
        samples, batch_dims, failed = samples.samples, 2, samples.report.nonfinite
        if failed.any():
            finite = finite_chains(failed, "diagnostic")
            samples = map_position(lambda part: part[finite.to(part.device)], samples)
    else:
        samples = map_position(functools.partial(_tensor, name), samples)
        batch_dims = _batch_dims(name, samples, event_dims)
    layout = Layout.of(samples, batch_dims)
    flat = where_float64_is(layout.flatten(samples))
    if flat.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {describe_shape(samples)}.")
    flat = flat.to(torch.promote_types(flat.dtype, torch.float32))
    if not flat.is_meta and not all(end.isfinite() for end in flat.detach().aminmax()):
        count = int((~flat.isfinite()).any(-1).sum())
        raise ValueError(
            f"{name} has {count} NaN or infinite samples. Find out why before you remove them: a "
            "Run knows which of its chains failed, so pass it in place of run.samples."
        )
    draws = flat.reshape(len(flat), -1, layout.size)
    return SampleSet(draws, layout, _checked_weights(f"{name}_weights", weights, flat))


def _tensor(name: str, samples: Any) -> torch.Tensor:
    if isinstance(samples, np.ndarray | list | tuple):
        samples = torch.from_numpy(np.array(samples))
    if not isinstance(samples, torch.Tensor) or samples.is_complex():
        hint = " A distribution goes second." if isinstance(samples, Distribution) else ""
        raise TypeError(
            f"{name} must be a Run or a real tensor, got {type(samples).__name__}.{hint}"
        )
    return samples


def _batch_dims(name: str, samples: Any, event_dims: EventDims) -> int:
    def count(part: torch.Tensor, key: str | None = None) -> int:
        given = event_dims.get(key or "") if isinstance(event_dims, Mapping) else event_dims
        if part.ndim == 1 or (given is None and part.ndim == 2):
            return 1
        return 0 if given is None else part.ndim - whole_number("event_dims", given, 0)

    if isinstance(samples, Mapping):
        counts = [count(samples[key], key) for key in sorted(samples)]
    else:
        counts = [count(samples)]
    batches = {part.shape[:n] for part, n in zip(tensors_of(samples), counts, strict=True)}
    # In a dict, (chain, draw) is as likely as (n, d), so nothing is assumed.
    unstated = isinstance(samples, Mapping) and event_dims is None
    if len(batches) != 1 or min(counts) < 1 or (unstated and Layout.of(samples).size > len(counts)):
        raise ValueError(
            f"{name} has shape {describe_shape(samples)}, and event_dims={event_dims} does not say "
            "which axes count samples. Pass the Run itself, or set event_dims to the number of "
            "last axes that make up one sample: 1 for (chain, draw, d), and a dict for a dict."
        )
    return counts[0]


def _checked_weights(name: str, weights: Any, flat: torch.Tensor) -> torch.Tensor | None:
    if weights is None:
        return None
    checked, batch = real_tensor(name, weights), flat.shape[:-1]
    if checked.shape not in (batch, (math.prod(batch),)):
        raise ValueError(
            f"{name} must hold one weight per sample, {tuple(batch)}, got {tuple(checked.shape)}."
        )
    if (checked < 0).any() or not checked.any():
        raise ValueError(f"{name} must be non-negative and not all zero. Exponentiate log-weights.")
    return normalised(checked).to(flat.device)


def normalised(weights: torch.Tensor) -> torch.Tensor:
    scaled = weights.flatten() / weights.detach().max()  # Their sum must not overflow.
    return scaled / scaled.sum()


def derived_seed(seed: int, use: str) -> int:
    """Unrelated to `seed`, which may also be the seed that the user's samples came from."""
    return int.from_bytes(hashlib.sha256(f"{seed} {use}".encode()).digest()[:7], "little")


def draw(target: Distribution, count: int, seed: int, use: str = "target") -> torch.Tensor:
    """`count` samples. Distributions take no generator, so the global ones are put back."""
    with seeded_generators(derived_seed(seed, use)):
        return target.sample((count,)).reshape(count, -1)


def require_same_size(x: SampleSet, size: int) -> None:
    if x.layout.size != size:
        raise ValueError(
            f"A sample of x has {x.layout.size} coordinates, but one of y has {size}. If an axis "
            "counts chains or draws, pass the Run itself, or give event_dims."
        )


def partner(
    x: SampleSet, y: Any, event_dims: EventDims, weights: Any, seed: int, fewest_draws: int = 1
) -> tuple[SampleSet, SampleSet]:
    """`x` and `y` in one dtype. A distribution gives as many samples as `x` has."""
    if isinstance(y, Distribution):
        if weights is not None:
            raise ValueError("y_weights does not go with a distribution. Leave it out.")
        require_same_size(x, math.prod(y.batch_shape + y.event_shape))
        count = max(len(x.points), fewest_draws)
        other = sample_set_of("y", draw(y, count, seed))
        other = other._replace(draws=other.draws.to(x.draws.device))
    else:
        other = sample_set_of("y", y, event_dims, weights)
    require_same_size(x, other.layout.size)
    if x.layout.keys and other.layout.keys and x.layout != other.layout:
        raise ValueError(f"x and y must have the same keys and shapes: {x.layout}, {other.layout}.")
    if x.draws.device != other.draws.device:
        raise ValueError(
            f"x is on {x.draws.device} and y on {other.draws.device}. Move them to one device."
        )
    dtype = torch.promote_types(x.draws.dtype, other.draws.dtype)
    return x._replace(draws=x.draws.to(dtype)), other._replace(draws=other.draws.to(dtype))
