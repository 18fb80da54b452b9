"""A model's prior as the reference of a ladder, whose `log Z` is then the evidence."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from pyro.distributions import ImproperUniform

from tem_torch._util.generators import seeded_generators
from tem_torch.drift import DriftFn, GradientDrift
from tem_torch.layout import Layout
from tem_torch.pyro.masks import is_imputed, kept_entries
from tem_torch.pyro.model import ModelDensity
from tem_torch.pyro.modes import UNDEFINED
from tem_torch.pyro.potential import Posterior
from tem_torch.pyro.sites import Site, Sites
from tem_torch.pyro.vague import NO_STAND_INS, StandIns, stand_in_scale
from tem_torch.tempering.reference import Reference

# Each draw runs the model, so a large batch repeats these few. They only give the rungs a start.
_MOST_DRAWS = 256


class Prior(Reference):
    """Any normalised law gives the evidence, so one that rounding cuts short is replaced."""

    # For one that an earlier release pickled.
    _replaced: StandIns = NO_STAND_INS

    def __init__(self, density: ModelDensity) -> None:
        for name in density.example:
            _require_proper(density.example_trace.nodes[name])
        self._density, self._replaced = density, {}
        with seeded_generators(0):  # The same model always gets the same reference.
            while vague := self._first_too_vague():
                self._replaced = {**self._replaced, **vague}
        self._potential = Posterior(
            functools.partial(density.prior_energy, replaced=self._replaced)
        )

    def _first_too_vague(self) -> StandIns:
        """Later sites may only be so because of it."""
        density, draws, parents = self._density, [], self._density.parents()
        for _ in range(_MOST_DRAWS):
            with contextlib.suppress(*UNDEFINED):
                draws.append(density.draw_from_prior(self._replaced))
        for name, transform in density.transforms.items() if draws else ():
            own = torch.stack([each[name] for each in draws])
            scale = stand_in_scale(transform, own, name in parents)
            if scale and name not in self._replaced:
                return {name: scale}
        return {}

    def free_coordinates(self, layout: Layout) -> list[int]:
        indices = layout.unflatten(torch.arange(layout.size, device="cpu"))
        assert isinstance(indices, dict)
        return [index for name in self._replaced for index in indices[name].flatten().tolist()]

    @contextlib.contextmanager
    def traced(self, position: Sites) -> Iterator[None]:
        with self._potential.traced(position):
            yield

    def bound_to(self, layout: Layout, like: torch.Tensor) -> DriftFn:
        source = GradientDrift(self._potential, self._potential.gradient)
        return DriftFn(source, layout, like.dtype, needs_energy=True)

    def sample(self, count: int, layout: Layout) -> torch.Tensor:
        draws = (
            self._density.draw_from_prior(self._replaced) for _ in range(min(count, _MOST_DRAWS))
        )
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
