"""A posterior's run, and what ArviZ wants beside its draws: likelihoods, statistics and data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyro.distributions import Unit
from pyro.poutine.util import site_is_subsample

from tem_torch.errors import warn
from tem_torch.layout import Layout, map_position
from tem_torch.pyro.masks import kept_entries
from tem_torch.pyro.model import ModelDensity
from tem_torch.pyro.modes import outside_callers_modes
from tem_torch.pyro.plates import name_axes
from tem_torch.pyro.predictive import predict
from tem_torch.pyro.sites import Site, Sites, is_computed, is_data, plates_of, terms_shape
from tem_torch.pyro.vectorised import for_each_draw
from tem_torch.results.arviz import Axes, as_array, from_arrays, require_arviz
from tem_torch.results.run import Run
from tem_torch.results.summary import finite_chains

# The groups' names go before the sites', so that all of a point's values fit in one dict.
_COMPUTED, _LIKELIHOOD, _STATS = "posterior/", "log_likelihood/", "sample_stats/"


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorRun(Run):
    """A `Run` of a Pyro model. Its methods run the model, whose data must be as they were."""

    density: ModelDensity | None = None

    def predict(self, /, *args: Any, **kwargs: Any) -> Sites:
        """`(chain, draw, *site)` draws of the sites that `samples` lacks.

        With no arguments it replicates the data: discrete latent sites come from their posterior,
        and observed sites are drawn anew. With arguments it runs the model on those. Torch's global
        generator decides the draws.
        """
        assert self.density is not None
        with outside_callers_modes():
            return predict(self.density, self.samples, args, kwargs)

    def to_arviz(self, log_likelihood: bool = True, posterior_predictive: bool = False) -> Any:
        """The draws as ArviZ data, with plates as dimensions. It needs the `arviz` extra.

        Args:
            log_likelihood: add that group, a value for each datum and draw, which `arviz.loo` and
                `arviz.compare` need.
            posterior_predictive: add that group, the observed sites of `predict()`.
        """
        require_arviz()
        assert self.density is not None
        finite = finite_chains(self.report.nonfinite, "ArviZ data")
        samples = map_position(lambda part: part[finite], self.samples)
        reader = _Reader(self.density, log_likelihood)
        with outside_callers_modes():
            groups = reader.groups(samples)
            if posterior_predictive:
                groups["posterior_predictive"] = reader.replicated(samples)
        if reader.not_pointwise:
            warn(
                f"The log_likelihood leaves out {sorted(reader.not_pointwise)}, whose entries "
                "share a discrete latent site, and so have no likelihood one by one."
            )
        groups["sample_stats"] |= self._statistics(groups["sample_stats"]["energy"], finite)
        groups["posterior"] = samples | groups["posterior"]
        arrays = {name: map_position(as_array, group) for name, group in groups.items()}
        return from_arrays(arrays, finite.nonzero().flatten().tolist(), reader.axes())

    def _statistics(self, potential: torch.Tensor, finite: torch.Tensor) -> Sites:
        """ArviZ's `energy` is that of a trajectory: `U/T`, and that of a velocity drawn afresh."""
        state, rates = self.state, self.report.acceptance_rate
        temperature = self.kernel.temperature
        temperature = temperature(state.step - 1) if callable(temperature) else temperature
        temperature = torch.as_tensor(temperature).to(potential).expand(len(finite))[finite, None]
        degrees = Layout.of(state.position).size
        kinetic = np.random.default_rng(state.seed).gamma(degrees / 2, size=potential.shape)
        stats = {
            "energy": potential / temperature + potential.new_tensor(kinetic),
            "step_size": torch.full_like(potential, self.report.step_size),
        }
        if rates is not None:
            stats["acceptance_rate"] = rates[finite, None].expand_as(potential)
        if self.diverging is not None:
            stats["diverging"] = self.diverging[finite]
        elif rates is None:  # An unadjusted chain that diverges is lost, and so is not among these.
            stats["diverging"] = torch.zeros_like(potential, dtype=torch.bool)
        return stats


class _Reader:
    def __init__(self, density: ModelDensity, log_likelihood: bool) -> None:
        self.density, self.not_pointwise = density, set[str]()
        sites = [
            site
            for name, site in density.example_trace.nodes.items()
            if site["type"] == "sample" and name not in density.example
        ]
        self.computed = {site["name"]: site for site in sites if is_computed(site)}
        self.data = {site["name"]: site for site in sites if is_data(site)}
        self.observed = {
            k: site for k, site in self.data.items() if not isinstance(site["fn"], Unit)
        }
        # A factor is a likelihood only in a model that has no other.
        self.likelihoods = (self.observed or self.data) if log_likelihood else {}

    def groups(self, samples: Sites) -> dict[str, Sites]:
        draws = math.prod(next(iter(samples.values())).shape[:2])
        if self.likelihoods:
            terms = sum(terms_shape(site).numel() for site in self.likelihoods.values())
            what = f"The log-likelihood of {terms:,} data"
            advice = "Pass log_likelihood=False. For loo, sample fewer draws: 4000 in all will do."
        else:
            what, advice = "The deterministic sites", "tt.Run.to_arviz(run) leaves them out."
        groups: dict[str, Sites] = {"posterior": {}, "log_likelihood": {}, "sample_stats": {}}
        found = for_each_draw(self._at, samples, f"{what} at {draws:,} draws", advice)
        for key, values in found.items():
            group, name = key.split("/", 1)
            groups[group][name] = values
        groups["observed_data"] = {
            name: _counted(site, torch.as_tensor(site["value"]).expand(_shape_of_data(site)))
            for name, site in self.observed.items()
        }
        return groups

    def replicated(self, samples: Sites) -> Sites:
        found = predict(self.density, samples, only=self.observed)
        for name, site in self.observed.items():
            # ArviZ draws a histogram only of integers, and torch samples counts as floats.
            has_integers = not torch.as_tensor(site["value"]).is_floating_point()
            if name in found and has_integers and _is_discrete(site):
                found[name] = found[name].long()  # The data's own dtype may be too narrow.
        return {name: _counted(self.observed[name], each, 2) for name, each in found.items()}

    def axes(self) -> Axes:
        nodes, axes = self.density.example_trace.nodes, {}
        for name in self.density.example:
            site = nodes[name]
            axes[name] = name_axes(site, site["value"].shape, len(site["fn"].event_shape))
        for name, site in self.computed.items():  # Pyro takes all of its axes for an event's.
            axes[name] = name_axes(site, site["value"].shape, None)
        for name, site in self.data.items():
            if _is_whole(site):
                axes[name] = name_axes(site, terms_shape(site), 0)
        return axes

    def _at(self, values: Sites) -> Sites:
        trace, log_density, energy = self.density.at_values(values)
        found = {_STATS + "lp": log_density, _STATS + "energy": energy}
        for name, example in self.computed.items():
            # One that depends on a discrete site has a value for each of that site's.
            if (value := trace.nodes[name]["value"]).shape == example["value"].shape:
                found[_COMPUTED + name] = value
        if self.likelihoods:
            trace.compute_log_prob()
        for name, example in self.likelihoods.items():
            if (terms := _pointwise(trace, name, terms_shape(example))) is None:
                self.not_pointwise.add(name)
            else:
                found[_LIKELIHOOD + name] = _counted(example, terms)
        return found


def _is_discrete(site: Site) -> bool:
    try:
        return bool(site["fn"].support.is_discrete)
    except (AttributeError, NotImplementedError):  # A user's own class need not say.
        return False


def _shape_of_data(site: Site) -> tuple[int, ...]:
    return *terms_shape(site), *site["fn"].event_shape


def _is_whole(site: Site) -> bool:
    return (kept := kept_entries(site)) is None or bool(kept.all())


def _counted(site: Site, values: torch.Tensor, leading: int = 0) -> torch.Tensor:
    """Without the entries that a mask leaves out, which makes the others a flat list."""
    if (kept := kept_entries(site)) is None or kept.all():
        return values
    chosen: Any = *[slice(None)] * leading, kept.expand(terms_shape(site))
    return values[chosen]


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

    terms = own["log_prob"]
    while linked := [site for site in others if axes_of(site["log_prob"]) & axes_of(terms)]:
        others = [site for site in others if all(site is not each for each in linked)]
        for site in filter(lambda site: not is_computed(site), linked):
            if site["is_observed"] or plates_of(site) != plates_of(own):
                return None
            terms = terms + site["log_prob"]
    summed: torch.Tensor = terms.logsumexp(sorted(axes)) if (axes := axes_of(terms)) else terms
    return summed.reshape(shape)
