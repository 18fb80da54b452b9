"""The posterior predictive: at each draw, a model's other sites."""

import contextlib
import functools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from tem_torch._util.isolation import plain_arguments
from tem_torch._util.trees import find_only
from tem_torch.drift import Function
from tem_torch.errors import warn
from tem_torch.pyro.discrete import DiscretePosterior
from tem_torch.pyro.model import ModelDensity
from tem_torch.pyro.modes import unvalidated
from tem_torch.pyro.plates import WithRows
from tem_torch.pyro.sites import Site, Sites, is_computed, is_data, plates_of, terms_shape
from tem_torch.pyro.slips import require_scored_once
from tem_torch.pyro.vectorised import for_each_draw

_RENAME = "give the new entries a site with another name, which is drawn from its prior."


def predict(
    density: ModelDensity,
    samples: Sites,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    only: Collection[str] | None = None,
) -> Sites:
    """Perhaps `only` for some sites. A draw that was lost to a non-finite value gives NaN."""
    flat = (part.reshape(*part.shape[:2], -1) for part in samples.values())
    lost = torch.stack([part.isnan().any(-1) for part in flat]).any(0)
    if lost.all():
        raise ValueError("Every chain met a non-finite value, so there is nothing to predict from.")
    chain, draw = (~lost).nonzero()[0].tolist()
    point = {name: part[chain, draw] for name, part in samples.items()}
    if lost.any():
        samples = {name: _replaced(part, lost, point[name]) for name, part in samples.items()}
    with poutine.block(), torch.no_grad():
        at = _Replication(density, point)
        at_draw = _Prediction(at, density, point, args, kwargs) if args or kwargs else at
        found = for_each_draw(
            lambda point: {k: v for k, v in at_draw(point).items() if only is None or k in only},
            samples,
            f"The predictions at {lost.numel():,} draws",
            "Give predict a part of the data at a time, or sample fewer draws or chains.",
        )
    if lost.any():
        found = {name: _replaced(1.0 * part, lost, math.nan) for name, part in found.items()}
    return found


def _replaced(draws: torch.Tensor, lost: torch.Tensor, value: torch.Tensor | float) -> torch.Tensor:
    return torch.where(lost.view(*lost.shape, *[1] * (draws.ndim - 2)), value, draws)


class _Replication:
    """The model's own data, drawn anew."""

    def __init__(self, density: ModelDensity, point: Sites) -> None:
        self.model = density.model
        with unvalidated():
            self.sites = _sites_of(poutine.condition(self.model, point))
        self.discrete = [site for site in self.sites if not site["is_observed"]]
        wanted = [site["name"] for site in self.discrete]
        self.posterior = DiscretePosterior(self.model, self.sites, wanted, [])

    def __call__(self, point: Sites) -> Sites:
        discrete = self.posterior.draw(point)
        return discrete | _Forward(point | discrete, keeps_data=False).run(self.model)


class _Prediction:
    """The model on other arguments.

    A latent site with the name and shape of a fitted one is that site, unless it is discrete and
    belongs to one datum. The other discrete sites are inferred from any data in the arguments.
    """

    def __init__(
        self, fit: _Replication, density: ModelDensity, point: Sites, args: Any, kwargs: Any
    ) -> None:
        args, kwargs = plain_arguments((args, dict(kwargs or {})), torch.empty(0))
        self.fit, self.model = fit, WithRows(functools.partial(density.function, *args, **kwargs))
        data = [site for site in fit.sites if is_data(site) and site["name"] not in point]
        per_datum = [plates_of(site) for site in data if plates_of(site)]
        shared = {s["name"]: s["value"] for s in fit.discrete if plates_of(s) not in per_datum}
        fitted = _Fitted(point, shared)
        with _advising_on_packed(args, kwargs):
            sites = _sites_of(fitted(self.model))
        self.continuous = [name for name in fitted.taken if name in point]
        own = [s["name"] for s in sites if s["name"] in point and plates_of(s) in per_datum]
        if own and not all(map(density.was_given, find_only(torch.Tensor, (args, kwargs)))):
            warn(
                f"The site {own[0]!r} has a value for each datum, so each row of these arguments "
                f"keeps that of the same row of the fitted data. If they are new data, {_RENAME}"
            )
        self.shared = [name for name in fitted.taken if name in shared]
        data = [site for site in sites if is_data(site) and site["name"] not in fitted.taken]
        for site in data:
            require_scored_once(site)
        self.posterior = _given_evidence(self.model, sites, fitted.taken)

    def __call__(self, point: Sites) -> Sites:
        fitted = self.fit.posterior.draw(point) if self.shared else {}
        given = {name: point[name] for name in self.continuous}
        discrete = {name: fitted[name] for name in self.shared}
        discrete |= self.posterior.draw(given | discrete)
        return discrete | _Forward(given | discrete, keeps_data=True).run(self.model)


@contextlib.contextmanager
def _advising_on_packed(args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Iterator[None]:
    """`sample_posterior` takes the model's arguments packed, which invites the same here."""
    try:
        yield
    except (TypeError, AttributeError) as error:
        if [type(each) for each in args] == [tuple] or {"model_args", "model_kwargs"} & set(kwargs):
            raise TypeError(
                "predict takes the model's arguments as the model does. Write predict(x, y=None), "
                f"with no tuple and no model_args. The model raised: {error}"
            ) from error
        raise


def _given_evidence(model: Function, sites: list[Site], fitted: list[str]) -> DiscretePosterior:
    """Sites after the last evidence have no bearing on it, and are simply drawn in turn."""
    unknown = [site for site in sites if not site["is_observed"]]
    plates = set[str]().union(*(plates_of(site) for site in unknown if _is_finite(site)))
    is_evidence = [
        bool(plates_of(site) & plates) if site["name"] in fitted else is_data(site)
        for site in sites
    ]
    end = max([place + 1 for place, counts in enumerate(is_evidence) if counts], default=0)
    unknown = [site for site in sites[:end] if not site["is_observed"]]
    wanted = [site["name"] for site in unknown if _is_finite(site)]
    if wanted and (others := [site["name"] for site in unknown if not _is_finite(site)]):
        raise NotImplementedError(
            f"To infer the discrete site {wanted[0]!r} from {sites[end - 1]['name']!r}, predict "
            f"needs a value for {others[0]!r}, which comes before it. Pass all the observations "
            f"or none, or sample {others[0]!r} last."
        )
    return DiscretePosterior(model, sites[: end if wanted else 0], wanted, sites[end:])


def _is_finite(site: Site) -> bool:
    return getattr(site["fn"], "has_enumerate_support", False)


def _sites_of(model: Function) -> list[Site]:
    nodes = poutine.trace(model).get_trace().nodes.values()
    return [site for site in nodes if site["type"] == "sample" and not site_is_subsample(site)]


class _Fitted(Messenger):  # type: ignore[misc]
    """Gives latent sites their fitted values, and notes which have `taken` them."""

    def __init__(self, continuous: Sites, discrete: Sites) -> None:
        super().__init__()
        self.continuous, self.values, self.taken = continuous, continuous | discrete, list[str]()

    def _pyro_sample(self, site: Site) -> None:
        if site["is_observed"] or (name := site["name"]) not in self.values:
            return
        if (value := self.values[name]).shape == site["fn"].shape():
            site["value"], site["is_observed"] = value, True
            self.taken.append(name)
        elif name in self.continuous:
            raise ValueError(
                f"The site {name!r} was sampled with the shape {tuple(value.shape)}, but has "
                f"{tuple(site['fn'].shape())} with these arguments. To predict others, {_RENAME}"
            )


class _Forward(Messenger):  # type: ignore[misc]
    """Draws all sites but the `given`. If it `keeps_data`, later sites see those, not the draws."""

    def __init__(self, given: Sites, keeps_data: bool) -> None:
        super().__init__()
        self.given, self.keeps_data, self.drawn = given, keeps_data, Sites()

    def run(self, model: Function) -> Sites:
        with self:
            model()
        return self.drawn

    def _pyro_sample(self, site: Site) -> None:
        name, law = site["name"], site["fn"]
        if site_is_subsample(site) or isinstance(law, Unit):
            return
        if name in self.given:
            site["value"] = self.given[name]
        elif is_computed(site) and site["value"] is not None:
            self.drawn[name] = site["value"]
        elif not site["is_observed"]:
            self.drawn[name] = site["value"] = _draw(name, law, torch.Size())
        else:
            self.drawn[name] = new = _draw(name, law, terms_shape(site))
            if not self.keeps_data:
                site["value"] = new.to(torch.as_tensor(site["value"]).dtype)


def _draw(name: str, law: Any, batch: torch.Size) -> torch.Tensor:
    try:
        value: torch.Tensor = (law.expand(batch) if batch and batch != law.batch_shape else law)()
    except NotImplementedError as error:
        raise NotImplementedError(
            f"The site {name!r} cannot be predicted, since its {type(law).__name__} has no "
            "sampler. Give that class a sample method."
        ) from error
    return value
