"""Slips in a model that Pyro accepts, and that give a wrong posterior."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch

from tem_torch._util.generators import borrowed_generators
from tem_torch.pyro.masks import kept_entries
from tem_torch.pyro.modes import UNDEFINED
from tem_torch.pyro.sites import Site

# Each site's log-density, term by term, where the discrete latent sites have the given values.
Scores = Callable[[dict[str, torch.Tensor]], dict[str, torch.Tensor]]


def require_scored_once(site: Site) -> None:
    """A column of data against a row of parameters, or the reverse, scores every pair of them."""
    value, law = site["value"], site["fn"]
    if not (torch.is_tensor(value) and value.numel() > 1 and hasattr(law, "batch_shape")):
        return
    batch, own = law.batch_shape, value.shape[: max(0, value.ndim - len(law.event_shape))]
    axes = range(-max(len(batch), len(own)), 0)
    sizes = {axis: (_size(own, axis), _size(batch, axis)) for axis in axes}
    plates, kept = _plates(site).values(), kept_entries(site)
    for repeated, (one, count) in sizes.items():
        for along, (length, _) in sizes.items():
            is_square = one == 1 < count == length
            masked = (
                kept is not None and min(_size(kept.shape, each) for each in (repeated, along)) > 1
            )
            if is_square and not masked and not (repeated in plates and along in plates):
                raise ValueError(
                    f"The data of the site {site['name']!r} have shape {tuple(value.shape)}, and "
                    f"its distribution has the batch shape {tuple(batch)}, so each datum would be "
                    f"scored {count} times. Remove the extra axis from the data or from the "
                    "parameters, as with .squeeze(-1). If that is meant, expand the data."
                )


def narrow_counts(sites: Iterable[Site]) -> str:
    """What to say of data that reach their dtype's largest integer, to which densities add 1."""
    for site in sites:
        value: Any = site.get("value")
        is_narrow = torch.is_tensor(value) and value.dtype in (torch.uint8, torch.int8, torch.int16)
        if is_narrow and (value == torch.iinfo(value.dtype).max).any():
            return (
                f" The data of the site {site['name']!r} reach the largest {value.dtype}, which "
                "overflows inside a density. Convert them with .float()."
            )
    return ""


def require_independent(sites: list[Site], discrete: list[Site], scores: Scores) -> None:
    """Summing out a plate's discrete sites assumes that each entry acts on its own index alone."""
    for plate in dict.fromkeys(name for site in discrete for name in _plates(site)):
        inside = [site for site in discrete if plate in _plates(site)]
        # Other faults of the model, such as an error at some values, are named elsewhere.
        with borrowed_generators(), contextlib.suppress(*UNDEFINED):
            culprit = next(_reached_across(plate, inside, sites, scores), None)
            if culprit is not None:
                names = ", ".join(repr(site["name"]) for site in inside[:3])
                raise NotImplementedError(
                    f"The site {culprit!r} uses entries of the discrete site {names} together, or "
                    f"outside their plate {plate!r}, so they cannot be summed out one by one. "
                    f"Sample them in a loop, as `for i in pyro.plate({plate!r}, n)`, with a name "
                    "for each."
                )


def _reached_across(
    plate: str, inside: list[Site], sites: list[Site], scores: Scores
) -> Iterator[str]:
    """The sites with a term that changes when the entries at another index of the plate do."""
    size = next(each.size for each in inside[0]["cond_indep_stack"] if each.name == plate)
    axes = {site["name"]: _plates(site).get(plate) for site in sites}

    def with_last_value(chosen: torch.Tensor) -> dict[str, torch.Tensor]:
        values = {}
        for site in inside:
            law, support = site["fn"], site["fn"].enumerate_support(expand=False)
            after = len(law.event_shape) - 1 - _plates(site)[plate]
            marks = chosen.to(support.device).view(-1, *[1] * after)
            values[site["name"]] = torch.where(marks, support[-1], support[0]).expand(law.shape())
        return scores(values)

    index = torch.arange(size)
    ends = {
        everywhere: with_last_value(torch.full((size,), everywhere)) for everywhere in (False, True)
    }
    if any(
        _differs(ends[False][name], new).any() for name, new in with_last_value(index < 0).items()
    ):
        return  # The model is random, which has an error of its own.
    for chosen in index >= 0, index == 0, index == size - 1, index % 2 == 0, index < size // 2:
        for everywhere, before in ends.items():
            for name, new in with_last_value(chosen ^ everywhere).items():
                changed = _differs(before.get(name, new), new)
                if (axis := axes.get(name)) is not None:
                    changed = changed & ~chosen.to(changed.device).view(-1, *[1] * (-1 - axis))
                if changed.any():
                    yield name


def _differs(old: torch.Tensor, new: torch.Tensor) -> torch.Tensor:
    return ~torch.isclose(old, new, 1e-5, 1e-6, equal_nan=True)


def _plates(site: Site) -> dict[str, Any]:
    """The axis of each vectorised plate that the site is in, but for those of a single entry."""
    frames = site["cond_indep_stack"]
    return {each.name: each.dim for each in frames if each.vectorized and each.size > 1}


def _size(shape: torch.Size, axis: int) -> int:
    return shape[axis] if -axis <= len(shape) else 1
