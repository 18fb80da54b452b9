"""A Pyro model as an energy of one point in unconstrained space."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch.distributions import Transform

from tem_torch._util.devices import moved_like
from tem_torch._util.isolation import plain_arguments
from tem_torch._util.trees import find_only
from tem_torch.drift import Function
from tem_torch.layout import Layout, describe_shape
from tem_torch.pyro.bounds import enforce_bounds
from tem_torch.pyro.masks import FillMaskedNaNs, has_masked_nans, is_imputed, with_idle_entries
from tem_torch.pyro.modes import UNDEFINED, unvalidated
from tem_torch.pyro.plates import Subsample, WithRows
from tem_torch.pyro.sites import Site, Sites, is_data
from tem_torch.pyro.slips import narrow_counts, require_independent, require_scored_once
from tem_torch.pyro.supports import is_angle, make_wisharts_native, transform_for, uniform_start
from tem_torch.pyro.vague import (
    NO_STAND_INS,
    InLogs,
    StandIns,
    is_spiked,
    stand_in_draw,
    stand_in_log_prob,
)
from tem_torch.results.summary import periods_by_key
from tem_torch.truncation.periods import Periods

_START_ATTEMPTS = 100


class _SetLatents(Messenger):  # type: ignore[misc]
    """Gives each continuous latent site the value `choose(site, transform)`."""

    def __init__(self, choose: Callable[[Site, Transform], torch.Tensor]) -> None:
        super().__init__()
        self.choose = choose

    def _pyro_sample(self, site: Site) -> None:
        law, name = site["fn"], site["name"]
        if site["value"] is not None or site_is_subsample(site):
            return
        if not getattr(law, "has_enumerate_support", False):
            transform = transform_for(name, law)
            site["value"], site["is_observed"] = self.choose(site, transform), True


class ModelDensity:
    """The continuous latent sites of a model. Finite discrete ones are summed out.

    Each site's transform is built anew in every evaluation, since its support may depend on
    other sites. `init_strategy` is one of Pyro's, or None for uniform unconstrained values.
    Plates that are `subsampled` take all their rows, except in `minibatch_energy`.
    """

    subsampled: Mapping[str, Subsample] = MappingProxyType({})
    _function: Function | None = None
    # The sites whose data hold NaNs under a mask.
    _gappy: frozenset[str] = frozenset()
    # The sites whose density is worked out in unconstrained space.
    _spiked: frozenset[str] = frozenset()
    _periods: Mapping[str, Periods] = MappingProxyType({})
    # Whether the uniform starts have been given up.
    _from_prior = False

    def __init__(self, model: Function, args: Any, kwargs: Any, init_strategy: Any) -> None:
        if not callable(model):
            raise TypeError(f"model must be a Pyro model, got {type(model).__name__}.")
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"model_args must be a tuple, got {type(args).__name__}. Write (value,)."
            )
        if not (kwargs is None or isinstance(kwargs, Mapping)):
            raise TypeError(f"model_kwargs must be a dict, got {type(kwargs).__name__}.")
        if not (init_strategy is None or callable(init_strategy)):
            raise TypeError(
                "init_strategy must be one of Pyro's, such as init_to_value(values=...), got "
                f"{init_strategy!r}."
            )
        args, kwargs = plain_arguments((args, dict(kwargs or {})), torch.empty(0))
        self._function, self._given = model, functools.partial(model, *args, **kwargs)
        self.model: Function = (whole := WithRows(self._given))
        self.init_strategy = init_strategy
        self._nesting: int | None = None
        with unvalidated(), _advising_on_subsamples(whole):
            self.example, trace = self._draw_start()
        self.subsampled, self.model = dict(whole.found), whole if whole.found else self._given
        if not self.example:
            raise ValueError("The model has no continuous latent site, so nothing to sample.")
        sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
        data = [site for site in sites if site["name"] not in self.example and is_data(site)]
        self._gappy = frozenset(site["name"] for site in data if has_masked_nans(site))
        for site in data:
            require_scored_once(site)
        self._spiked = frozenset(
            name for name in self.example if is_spiked(trace.nodes[name]["fn"])
        )
        self.angles = [name for name in self.example if is_angle(trace.nodes[name]["fn"])]
        # The model run once, with its data as they were given and any discrete sites drawn.
        self.example_trace = trace
        frames = [frame for site in sites for frame in site["cond_indep_stack"] if frame.vectorized]
        self._shapes = {name: trace.nodes[name]["value"].shape for name in self.example}
        nesting = max([-frame.dim for frame in frames], default=0)
        discrete = [site for site in sites if not (site["is_observed"] or site_is_subsample(site))]
        self.discrete = [site["name"] for site in discrete]
        if enumerates := bool(discrete):
            self._nesting = nesting
            with unvalidated():
                require_independent(sites, discrete, self._scores)
                trace, _ = self._run(self.example)
        self._evaluator = TraceEinsumEvaluator(trace, enumerates, nesting)
        self.transforms, self.moving_supports = self._find_transforms()

    @property
    def function(self) -> Function:
        """The model without its arguments. An earlier release's pickle has it only with them."""
        return self._function or self.model.func  # type: ignore[attr-defined]

    def was_given(self, tensor: torch.Tensor) -> bool:
        """Whether one of the model's arguments has these values."""
        given: Any = getattr(self, "_given", self.model)
        own = find_only(torch.Tensor, (given.args, given.keywords))
        return any(each.cpu().equal(tensor.cpu()) for each in own)

    def wrap_into(self, periods: Periods | None, layout: Layout) -> None:
        """Native code runs the model's record alone, so the model must wrap its own angles."""
        self._periods = {
            name: Periods(*(moved_like(each, like).reshape(like.shape) for each in own))
            for name, like in self.example.items()
            if (own := periods_by_key(periods, layout).get(name))
        }

    def energy(self, point: Sites) -> torch.Tensor:
        log_density, log_jacobian = self._log_density(point)
        return -(log_density + log_jacobian)

    def minibatch_energy(self, point: Sites, rows: Sites) -> torch.Tensor:
        """An estimate of `energy` from these `rows` of each subsampled plate."""
        part, weight = copy.copy(self), 1.0
        part.model = WithRows(self._given, rows)
        if self.discrete:  # The plate's scale belongs outside the sum over a discrete site.
            ((name, plate),) = self.subsampled.items()
            weight = plate.size / len(rows[name])
            part.model = poutine.scale(part.model, 1 / weight)
        log_density, log_jacobian = part._log_density(point)
        return -(weight * log_density + log_jacobian)

    def _log_density(self, point: Sites) -> tuple[torch.Tensor, torch.Tensor]:
        """Of the sites' own values, and the log-Jacobian of the transforms."""
        trace, log_jacobian = self._run(point)
        enforce_bounds(trace)
        make_wisharts_native(trace)
        return self._evaluator.log_prob(trace), log_jacobian

    def prior_energy(self, point: Sites, replaced: StandIns = NO_STAND_INS) -> torch.Tensor:
        """The `replaced` sites have a stand-in for their prior, here and in `draw_from_prior`."""
        trace, log_jacobian = self._run(point, replaced)
        make_wisharts_native(trace)
        kept = point.keys() - replaced.keys()
        for name, site in trace.nodes.items():
            if site["type"] == "sample" and site["is_observed"] and name not in kept:
                site["mask"] = False
        energy: torch.Tensor = -(self._evaluator.log_prob(trace) + log_jacobian)
        return energy

    def draw_from_prior(self, replaced: StandIns = NO_STAND_INS) -> Sites:
        def draw(site: Site, transform: Transform) -> torch.Tensor:
            if site["name"] in replaced:
                return stand_in_draw(self.example[site["name"]], replaced[site["name"]])
            free: torch.Tensor = transform.inv(site["fn"].sample())
            if is_imputed(site):
                counted = site["mask"][(..., *[None] * transform.domain.event_dim)]
                return free.where(counted, torch.randn_like(free))
            return free

        with unvalidated():
            return self._draw(draw)[0]

    def at_values(self, values: Sites) -> tuple[Any, torch.Tensor, torch.Tensor]:
        """Where the sites have these, their own, values: the trace, log-density and `energy`."""
        log_jacobians = []

        def choose(site: Site, transform: Transform) -> torch.Tensor:
            value = values[site["name"]]
            log_jacobians.append(_log_jacobian(site, transform, transform.inv(value), value).sum())
            return value

        trace = self._trace(choose, self._nesting)
        enforce_bounds(trace)
        log_density = self._evaluator.log_prob(trace)
        return trace, log_density, -(log_density + sum(log_jacobians))

    def constrain(self, point: Sites) -> Sites:
        if not self.moving_supports:
            return {name: self.transforms[name](self._cast(name, point)) for name in self.example}
        trace, _ = self._run(point)
        return {name: trace.nodes[name]["value"] for name in self.example}

    def parents(self) -> set[str]:
        """The continuous latent sites that the prior of another depends on."""
        point = {name: part.clone().requires_grad_() for name, part in self.example.items()}
        found = set()
        with torch.enable_grad(), unvalidated():
            trace, _ = self._run(point)
            for name in point:
                term = trace.nodes[name]["fn"].log_prob(trace.nodes[name]["value"]).sum()
                if term.requires_grad:
                    slopes = torch.autograd.grad(
                        term, list(point.values()), allow_unused=True, retain_graph=True
                    )
                    used = zip(point, slopes, strict=True)
                    found |= {other for other, slope in used if slope is not None} - {name}
        return found

    def _scores(self, values: Sites) -> Sites:
        """At the example, but for these `values` of discrete sites."""
        nodes = self.example_trace.nodes
        drawn = (name for name, site in nodes.items() if site.get("is_observed") is False)
        given = {name: nodes[name]["value"] for name in (*self.example, *drawn)}
        with poutine.block():
            trace = poutine.trace(poutine.condition(self.model, given | values)).get_trace()
        trace.compute_log_prob()
        return {name: site["log_prob"] for name, site in trace.nodes.items() if "log_prob" in site}

    def _find_transforms(self) -> tuple[dict[str, Transform], list[str]]:
        """The maps from unconstrained space, and the sites whose map depends on other sites."""
        point = {name: part.clone().requires_grad_() for name, part in self.example.items()}

        def moves(value: torch.Tensor) -> bool:
            return value.requires_grad and any(
                slope is not None
                for slope in torch.autograd.grad(
                    value.sum(), list(point.values()), allow_unused=True, retain_graph=True
                )
            )

        with torch.enable_grad(), unvalidated():
            trace, _ = self._run(point)
            maps = {name: transform_for(name, trace.nodes[name]["fn"]) for name in point}
            return maps, [name for name in maps if moves(maps[name](self.example[name]))]

    def _cast(self, name: str, point: Sites) -> torch.Tensor:
        return point[name].to(self.example[name].dtype)

    def starts(self, chains: int, given: Any = None) -> Sites:
        """A batch in one dtype: `given`, checked and broadcast, or drawn by the strategy."""
        if given is None:
            points = [self._finite_start() for _ in range(chains)]
            given = {name: torch.stack([point[name] for point in points]) for name in self.example}
        fits = isinstance(given, Mapping) and given.keys() == self.example.keys()
        if not fits or any(
            getattr(given[name], "shape", None) not in (like.shape, (chains, *like.shape))
            for name, like in self.example.items()
        ):
            raise ValueError(
                f"initial_params has shape {describe_shape(given)}, but must hold unconstrained "
                f"values of shape {describe_shape(self.example)}, for all chains or with a first "
                f"axis of {chains}. For constrained values, give init_strategy=init_to_value(...)."
            )
        dtype = functools.reduce(torch.promote_types, [x.dtype for x in self.example.values()])
        return {
            name: given[name].detach().to(like.device, dtype).expand(chains, *like.shape).clone()
            for name, like in self.example.items()
        }

    def _finite_start(self) -> Sites:
        """A point from the strategy at which the energy is finite, or else one from the prior."""
        improper = [NotImplementedError] * self._from_prior
        for _ in range(_START_ATTEMPTS):
            with unvalidated(), contextlib.suppress(*UNDEFINED, *improper):
                point = self.draw_from_prior() if self._from_prior else self._draw_start()[0]
                finite = all(part.isfinite().all() for part in point.values())
                if finite and self.energy(point).isfinite():
                    return point
        if not (self.init_strategy or self._from_prior):
            self._from_prior = True
            return self._finite_start()
        message = (
            f"The model's density was zero or NaN at each of {_START_ATTEMPTS} starts. Check the "
            "data for NaN, or give init_strategy=init_to_value(values=...) inside the support."
        ) + narrow_counts(self.example_trace.nodes.values())
        try:
            self.energy(self.example)
        except ValueError as error:  # Pyro's validation, if it is on, names the site at fault.
            raise ValueError(f"{message}\n{error}") from error
        raise ValueError(message)

    def _draw_start(self) -> tuple[Sites, Any]:
        def start(site: Site, transform: Transform) -> torch.Tensor:
            value = self.init_strategy(site) if self.init_strategy else None
            if value is None:
                return uniform_start(site["fn"], transform)
            # The product makes integers floating point.
            free: torch.Tensor = transform.inv(
                1.0 * torch.as_tensor(value).expand(site["fn"].shape())
            )
            return free

        return self._draw(start)

    def _draw(self, draw: Callable[[Site, Transform], torch.Tensor]) -> tuple[Sites, Any]:
        """A point, one site after another, and the model's trace there."""
        point = {}

        def choose(site: Site, transform: Transform) -> torch.Tensor:
            point[site["name"]] = free = draw(site, transform).detach()
            constrained: torch.Tensor = transform(free)
            return constrained

        return point, self._trace(choose, nesting=None)

    def _run(self, point: Sites, replaced: StandIns = NO_STAND_INS) -> tuple[Any, Any]:
        """The model's trace at `point`, and the log-Jacobian of the transforms."""
        log_jacobians, laws = [], {}

        def choose(site: Site, transform: Transform) -> torch.Tensor:
            if site["name"] not in point:
                raise _changing_sites(point)
            free = self._cast(site["name"], point)
            if periods := self._periods.get(site["name"]):
                free = periods.wrap(free)
            value: torch.Tensor = transform(free)
            if self._nesting is not None and value.shape != self._shapes[site["name"]]:
                raise NotImplementedError(
                    f"The support of {site['name']!r} depends on a discrete latent site, which "
                    "then cannot be summed out. Sample it on a fixed support, and scale it after."
                )
            if site["name"] in replaced:
                terms = stand_in_log_prob(free, replaced[site["name"]])
            elif site["name"] in self._spiked and not is_imputed(site):
                laws[site["name"]] = law = InLogs(site["fn"], free)
                terms = law.log_jacobian
            else:
                terms = _log_jacobian(site, transform, free, value)
            if site["name"] in self._spiked:  # At 0 itself, the data's gradient would be NaN.
                value = value.clamp_min(torch.finfo(value.dtype).tiny)
            log_jacobians.append(terms.sum())
            return value

        trace = self._trace(choose, self._nesting)
        if len(log_jacobians) != len(point):
            raise _changing_sites(point)
        for name, law in laws.items():
            trace.nodes[name]["fn"] = law
        return trace, sum(log_jacobians[1:], log_jacobians[0])

    def _trace(self, choose: Callable[[Site, Transform], torch.Tensor], nesting: int | None) -> Any:
        """With `nesting`, the depth of the plates, discrete sites are enumerated, not drawn."""
        model = FillMaskedNaNs(self._gappy)(self.model) if self._gappy else self.model
        if nesting is not None:
            model = poutine.enum(config_enumerate(model), first_available_dim=-1 - nesting)
        with poutine.block():
            return poutine.trace(_SetLatents(choose)(model)).get_trace()


def _log_jacobian(
    site: Site, transform: Transform, free: torch.Tensor, value: torch.Tensor
) -> torch.Tensor:
    terms: torch.Tensor = transform.log_abs_det_jacobian(free, value)
    return with_idle_entries(site, transform, free, terms) if is_imputed(site) else terms


@contextlib.contextmanager
def _advising_on_subsamples(whole: WithRows) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, IndexError) as error:
        if not whole.found or isinstance(error, NotImplementedError):
            raise
        raise ValueError(
            f"The model failed with all the rows of the plate {next(iter(whole.found))!r}: {error}"
            "\nIt must take any number of rows, so read that from the plate's indices."
        ) from error


def _changing_sites(point: Sites) -> NotImplementedError:
    return NotImplementedError(
        f"The model's latent sites change from run to run; they were {describe_shape(point)}. "
        "Sample every site on every branch."
    )
