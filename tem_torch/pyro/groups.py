"""What ArviZ wants of a model beside its draws: computed sites, likelihoods and data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyro.distributions import Unit
from pyro.poutine.util import site_is_subsample

from tem_torch.errors import warn
from tem_torch.layout import map_position
from tem_torch.pyro.masks import Site, kept_entries
from tem_torch.pyro.model import ModelDensity, Sites, is_computed, is_data, outside_callers_modes
from tem_torch.pyro.potential import for_each_point
from tem_torch.results.arviz import as_array, from_arrays, require_arviz
from tem_torch.results.summary import finite_chains
from tem_torch.sampling.sample import Run

_POINTS_AT_ONCE = 4096
# The groups' names go before the sites', so that all of a point's values fit in one dict.
_COMPUTED, _LIKELIHOOD, _LOG_DENSITY = "posterior/", "log_likelihood/", "sample_stats/lp"


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorRun(Run):
    """A `Run` of a Pyro model."""

    density: ModelDensity | None = None

    def to_arviz(self) -> Any:
        """The draws as ArviZ data, fit for `arviz.loo` and `arviz.compare`.

        It runs the model at each draw, for the deterministic sites and the `log_likelihood`, so
        the model's data must be as they were. It needs the `arviz` extra.
        """
        require_arviz()
        assert self.density is not None
        finite = finite_chains(self.report.nonfinite, "ArviZ data")
        samples = map_position(lambda part: part[finite], self.samples)
        reader = _Reader(self.density)
        with outside_callers_modes():
            groups = reader.groups(samples)
        if reader.not_pointwise:
            warn(
                f"The log_likelihood leaves out {sorted(reader.not_pointwise)}, whose entries "
                "share a discrete latent site, and so have no likelihood one by one."
            )
        log_density, rates = groups["sample_stats"]["lp"], self.report.acceptance_rate
        groups["sample_stats"]["step_size"] = torch.full_like(log_density, self.report.step_size)
        if rates is not None:
            groups["sample_stats"]["acceptance_rate"] = rates[finite, None].expand_as(log_density)
        groups["posterior"] = samples | groups["posterior"]
        arrays = {name: map_position(as_array, group) for name, group in groups.items()}
        return from_arrays(arrays, finite.nonzero().flatten().tolist(), {})


class _Reader:
    def __init__(self, density: ModelDensity) -> None:
        self.density, self.not_pointwise = density, set[str]()
        sites = [
            site
            for name, site in density.example_trace.nodes.items()
            if site["type"] == "sample" and name not in density.example
        ]
        self.computed = {site["name"]: site["value"].shape for site in sites if is_computed(site)}
        data = [site for site in sites if is_data(site)]
        # A factor is a likelihood only in a model that has no other.
        observed = [site for site in data if not isinstance(site["fn"], Unit)]
        self.likelihoods = {site["name"]: site for site in observed or data}
        self.observed = {site["name"]: _counted(site, site["value"]) for site in observed}

    def groups(self, samples: Sites) -> dict[str, Sites]:
        batch = next(iter(samples.values())).shape[:2]
        columns = [part.flatten(0, 1).split(_POINTS_AT_ONCE) for part in samples.values()]
        blocks = [
            for_each_point(self._at, dict(zip(samples, block, strict=True)))
            for block in zip(*columns, strict=True)
        ]
        groups: dict[str, Sites] = {"posterior": {}, "log_likelihood": {}, "sample_stats": {}}
        for key in blocks[0]:
            group, name = key.split("/", 1)
            values = torch.cat([block[key] for block in blocks])
            if group == "log_likelihood":
                values = _counted(self.likelihoods[name], values, leading=1)
            groups[group][name] = values.unflatten(0, batch)
        return groups | {"observed_data": self.observed}

    def _at(self, values: Sites) -> Sites:
        trace, log_density = self.density.at_values(values)
        trace.compute_log_prob()
        found = {_LOG_DENSITY: log_density}
        for name, shape in self.computed.items():
            # One that depends on a discrete site has a value for each of that site's.
            if (value := trace.nodes[name]["value"]).shape == shape:
                found[_COMPUTED + name] = value
        for name, example in self.likelihoods.items():
            if (terms := _pointwise(trace, name, _terms_shape(example))) is None:
                self.not_pointwise.add(name)
            else:
                found[_LIKELIHOOD + name] = terms
        return found


def _terms_shape(site: Site) -> torch.Size:
    law, value = site["fn"], torch.as_tensor(site["value"])
    own = value.shape[: value.ndim - len(law.event_shape)]
    return torch.Size(np.broadcast_shapes(own, law.batch_shape))


def _counted(site: Site, values: Any, leading: int = 0) -> torch.Tensor:
    """Without the entries that a mask leaves out, which makes the others a flat list."""
    if (kept := kept_entries(site)) is None or kept.all():
        return torch.as_tensor(values)
    kept = kept.expand(_terms_shape(site))
    chosen: torch.Tensor = values[(*[slice(None)] * leading, kept)]
    return chosen


def _pointwise(trace: Any, name: str, shape: torch.Size) -> torch.Tensor | None:
    """A site's log-likelihood, with each entry's own discrete latent sites summed out."""
    own = trace.nodes[name]
    others = [
        site
        for site in trace.nodes.values()
        if site["type"] == "sample" and site is not own and not site_is_subsample(site)
    ]
    enumerated = {site["infer"].get("_enumerate_dim") for site in others} - {None}

    def axes_of(terms: torch.Tensor) -> set[int]:
        return {axis for axis in enumerated if terms.ndim >= -axis and terms.shape[axis] > 1}

    def plates_of(site: Site) -> set[str]:
        return {frame.name for frame in site["cond_indep_stack"]}

    terms = own["log_prob"]
    while linked := [site for site in others if axes_of(site["log_prob"]) & axes_of(terms)]:
        others = [site for site in others if all(site is not each for each in linked)]
        for site in filter(lambda site: not is_computed(site), linked):
            if site["is_observed"] or plates_of(site) != plates_of(own):
                return None
            terms = terms + site["log_prob"]
    summed: torch.Tensor = terms.logsumexp(sorted(axes)) if (axes := axes_of(terms)) else terms
    return summed.reshape(shape)
