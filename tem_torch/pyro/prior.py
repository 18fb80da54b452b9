"""A model's prior as the reference of a ladder, whose `log Z` is then the evidence."""

import contextlib
from collections.abc import Iterator

import torch
from pyro.distributions import ImproperUniform

from tem_torch.drift import DriftFn, GradientDrift
from tem_torch.layout import Layout
from tem_torch.pyro.masks import Site, is_imputed, kept_entries
from tem_torch.pyro.model import ModelDensity, Sites
from tem_torch.pyro.potential import Posterior
from tem_torch.tempering.reference import Reference

# Each draw runs the model, so a large batch repeats these few. They only give the rungs a start.
_MOST_DRAWS = 256


class Prior(Reference):
    def __init__(self, density: ModelDensity) -> None:
        for name in density.example:
            _require_proper(density.example_trace.nodes[name])
        self._density, self._potential = density, Posterior(density.prior_energy)

    @contextlib.contextmanager
    def traced(self, position: Sites) -> Iterator[None]:
        with self._potential.traced(position):
            yield

    def bound_to(self, layout: Layout, like: torch.Tensor) -> DriftFn:
        source = GradientDrift(self._potential, self._potential.gradient)
        return DriftFn(source, layout, like.dtype, needs_energy=True)

    def sample(self, count: int, layout: Layout) -> torch.Tensor:
        draws = (self._density.draw_from_prior() for _ in range(min(count, _MOST_DRAWS)))
        flat = torch.stack([layout.flatten(each) for each in draws])
        # A vague prior's draw can round to the edge of its support, which is at infinity here.
        if not len(flat := flat[flat.isfinite().all(-1)]):
            raise ValueError("No draw of the prior is finite in this dtype. Use a tighter prior.")
        return flat[torch.arange(count, device=flat.device) % len(flat)]


def _require_proper(site: Site) -> None:
    law, kept = site["fn"], kept_entries(site)
    while hasattr(law, "base_dist"):
        law = law.base_dist
    if isinstance(law, ImproperUniform) or not (kept is None or kept.all() or is_imputed(site)):
        fault = "is improper"
    elif not bool((torch.as_tensor(site["scale"]) == 1).all()):
        fault = "is scaled, and so no longer integrates to 1"
    else:
        return
    raise ValueError(
        f"tempering=True starts from the prior, but that of the site {site['name']!r} {fault}, so "
        "there is no evidence. Give it a proper prior, such as a wide Normal."
    )
