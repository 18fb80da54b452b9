"""Draws a model's discrete latent sites from their posterior, given its other sites."""

from collections.abc import Collection

import pyro
import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.infer import config_enumerate
from pyro.infer.discrete import _sample_posterior_from_trace
from pyro.poutine.util import prune_subsample_sites

from tem_torch.drift import Function
from tem_torch.pyro.bounds import enforce_bounds
from tem_torch.pyro.masks import FillMaskedNaNs, has_masked_nans
from tem_torch.pyro.sites import Site, Sites, is_data


class DiscretePosterior:
    """Of the `wanted` sites of a model. `sites` are those of one run, up to the last evidence.

    The sites after those, which are `later`, are held at that run's values, and count for nothing.
    """

    def __init__(
        self, model: Function, sites: list[Site], wanted: Collection[str], later: list[Site]
    ) -> None:
        gappy = frozenset(site["name"] for site in sites if is_data(site) and has_masked_nans(site))
        frames = [frame for site in sites + later for frame in site["cond_indep_stack"]]
        self.model = FillMaskedNaNs(gappy)(model)
        self.nesting = max([-frame.dim for frame in frames if frame.vectorized], default=0)
        self.wanted = {site["name"]: site["fn"] for site in sites if site["name"] in wanted}
        self.held = {site["name"]: site["value"] for site in later if not site["is_observed"]}
        self.ignored = [site["name"] for site in later]

    def draw(self, given: Sites) -> Sites:
        if not self.wanted:
            return {}
        model = config_enumerate(poutine.condition(self.model, self.held | given))
        model = poutine.enum(model, first_available_dim=-1 - self.nesting)
        trace = prune_subsample_sites(poutine.trace(model).get_trace())
        for name in self.ignored:
            trace.remove_node(name)
        enforce_bounds(trace)
        trace.compute_log_prob()
        trace.pack_tensors()
        for site in trace.nodes.values():
            if site["type"] == "sample":  # Pyro would ignore a scale, which the chains have heeded.
                site["packed"]["masked_log_prob"] = site["packed"]["log_prob"]
        supports = {name: _numbered(trace.nodes[name]) for name in self.wanted}
        numbers = _sample_posterior_from_trace(self._replayed, trace, 1, False)
        return {
            name: supports[name].index_select(0, numbers[name].flatten()).reshape(law.shape())
            for name, law in self.wanted.items()
        }

    def _replayed(self) -> Sites:
        """Pyro hands its draws over by replaying a model, which need only name the sites."""
        unused, infer = Delta(torch.zeros(())), {"enumerate": "parallel"}
        return {name: pyro.sample(name, unused, infer=infer) for name in self.wanted}


def _numbered(site: Site) -> torch.Tensor:
    """The site's support. It gets numbers for values, since Pyro cannot gather one-hot ones."""
    value, events = site["value"], site["fn"].event_shape
    support: torch.Tensor = value.reshape(-1, *events)
    batch = value.shape[: value.ndim - len(events)]
    site["value"] = torch.arange(len(support), device=value.device).view(batch)
    return support
