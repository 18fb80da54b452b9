"""A model with subsampled plates, whose gradient a run estimates from minibatches.

The estimate is `∇U(x̂) + ∇Û(x) − ∇Û(x̂)`, with one minibatch behind both `Û`: a control variate
(Baker, Fearnhead, Fox and Nemeth, 2019). It is unbiased for any anchor `x̂`. Near the anchor, its
noise does not grow with the size of the data, and so the step need not shrink.
"""

import contextlib
import os
from collections.abc import Iterator

import numpy as np
import torch

from tem_torch.backends.choice import Backend, Compile, Job
from tem_torch.drift import DriftFn, GradientDrift
from tem_torch.kernels.tem import TEM
from tem_torch.layout import Layout, tensors_of
from tem_torch.pyro.anchor import Centre, centre_from
from tem_torch.pyro.model import ModelDensity
from tem_torch.pyro.modes import UNDEFINED, unvalidated
from tem_torch.pyro.potential import Posterior, Tensors, require_same, rows_of
from tem_torch.pyro.sites import Sites, plates_of
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState

# Rows travel beside a chain's coordinates, in floating point, as digits that float32 holds exactly.
_BASE = 2**24
_ROWS = "rows of the plate "
_DESCENTS = 4
_ROUNDINGS = 1024


def posterior_of(density: ModelDensity) -> Posterior:
    if density.subsampled:
        return MinibatchPosterior(density)
    return Posterior(density.energy, density.constrain)


def refusal(density: ModelDensity, method: str) -> ValueError:
    name, (size, batch) = next(iter(density.subsampled.items()))
    return ValueError(
        f"The plate {name!r} draws a subsample of {batch} from {size}, and {method} cannot accept "
        "or reject by a random energy. Use kernel=tt.TEM without tempering, which takes a new "
        "minibatch at each step, or remove subsample_size."
    )


def seed_of_rows(state: ChainState, distributed: bool) -> int:
    """Ranks share a seed, and so do calls that carry on, but none may repeat another's rows."""
    rank = int(os.environ.get("RANK", "0")) if distributed else 0
    if distributed and torch.distributed.is_initialized():
        rank = torch.distributed.get_rank()
    return int(np.random.SeedSequence([state.seed, state.step, rank]).generate_state(1)[0])


class MinibatchPosterior(Posterior):
    """Inside `for_a_run` it draws a minibatch for each chain and call. Outside it reads all data.

    So it never holds on to the gradient of old data.
    """

    takes_eager_steps = True
    _estimator: "_Estimator | None" = None
    _is_steady = False

    def __init__(self, density: ModelDensity) -> None:
        super().__init__(density.energy, density.constrain)
        self._density = density
        _require_summable(density)

    @property
    def batched(self) -> bool:
        return self._estimator.posterior.batched if self._estimator else super().batched

    @contextlib.contextmanager
    def for_a_run(self, position: Sites, compile: Compile = "auto") -> Iterator[str]:
        if compile == "inductor":
            raise ValueError('Inductor takes no subsampled plates. Use compile="auto".')
        self._scalar(rows_of(position)[0])  # With the user's validation, which checks the data.
        # Chains may start at the centre, and at the anchor itself warm-up would find no noise.
        anchor = _sites(Layout.of(position), self._centres(position, 1)[0].beside[None])
        estimator = _Estimator(self._density, anchor, self._chain_by_chain(anchor), compile)
        with estimator.posterior.traced(anchor | estimator.rows(1)) as how:
            estimator.require_unbiased(rows_of(position)[0])
            self._estimator = estimator
            try:
                yield f"{how}, and each step draws minibatches"
            finally:
                self._estimator = None

    def brought_in(self, start: Sites) -> Sites:
        """Far from the anchor, noise hides the way. Several descents can show several modes."""
        ends = torch.stack([centre.point for centre in self._centres(start, _DESCENTS)])
        chains = torch.arange(len(tensors_of(start)[0]), device=ends.device)
        return _sites(Layout.of(start), ends[chains % len(ends)])

    @contextlib.contextmanager
    def repeatable(self) -> Iterator[None]:
        self._is_steady = True
        try:
            yield
        finally:
            self._is_steady = False

    def require_unchanged(self) -> None:
        if self._estimator is None:
            super().require_unchanged()
        else:
            self._estimator.require_unchanged(self._chain_by_chain(self._estimator.anchor))

    def _evaluate(self, position: Sites) -> Tensors:
        if self._estimator is None:
            return super()._evaluate(position)
        return (self._estimator.on_first_row if self._is_steady else self._estimator)(position)

    def _centres(self, position: Sites, count: int) -> list[Centre]:
        """From so many of the first chains, the lowest first."""
        layout = Layout.of(position)

        def evaluate(x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            energy, *slopes = self._chain_by_chain(_sites(layout, x))
            return energy, torch.cat([each.reshape(len(x), -1) for each in slopes], 1)

        centres = (centre_from(start, evaluate) for start in layout.flatten(position)[:count])
        return sorted(centres, key=lambda centre: centre.energy)


def _sites(layout: Layout, x: torch.Tensor) -> Sites:
    sites = layout.unflatten(x)
    assert isinstance(sites, dict)
    return sites


class _Estimator:
    """Its `posterior` takes the rows as further sites, and so is traced and compiled like any."""

    def __init__(
        self, density: ModelDensity, anchor: Sites, exact: Tensors, compile: Compile
    ) -> None:
        self.density, self.anchor, self.exact, self.compile = density, anchor, exact, compile
        self.posterior = Posterior(self._energy)
        self._drifts: dict[int, DriftFn] = {}

    def __call__(self, position: Sites) -> Tensors:
        chains = len(tensors_of(position)[0])
        pairs = {
            name: torch.cat([part, self.anchor[name].expand_as(part)])
            for name, part in position.items()
        }
        pairs |= {key: rows.repeat(2, 1, 1) for key, rows in self.rows(chains).items()}
        drift_fn = self._drift_for(pairs)
        drift, energy = drift_fn(drift_fn.layout.flatten(pairs))
        assert energy is not None
        drifts = _sites(drift_fn.layout, drift)
        energy, slopes = self.exact[0] + (energy[:chains] - energy[chains:]), []
        for name, exact in zip(sorted(position), self.exact[1:], strict=True):
            correction = exact + drifts[name][chains:]
            slopes.append(correction - drifts[name][:chains])
            # The energy whose gradient that is, since warm-up compares the two.
            energy += (correction * (position[name] - self.anchor[name])).reshape(chains, -1).sum(1)
        return [energy, *slopes]

    def on_first_row(self, position: Sites) -> Tensors:
        batch = position | {
            key: 0 * each for key, each in self.rows(len(tensors_of(position)[0])).items()
        }
        slopes = self.posterior.gradient(batch)
        return [self.posterior(batch), *(slopes[name] for name in sorted(position))]

    def require_unbiased(self, point: Sites) -> None:
        """The energy of two minibatches together must be the mean of their own."""
        first, second = ({k: each[0] for k, each in self.rows(1).items()} for _ in range(2))
        for key in first:
            joined = torch.cat([first[key], second[key]], -1)
            with unvalidated(), torch.no_grad():
                try:
                    one, other, both = (
                        self._energy(point | first | {key: rows})
                        for rows in (first[key], second[key], joined)
                    )
                except UNDEFINED:
                    continue
            slack = _ROUNDINGS * torch.finfo(both.dtype).eps * (1 + one.abs() + other.abs())
            if ((one + other) / 2 - both).abs() > slack:
                raise ValueError(
                    f"The model's log-density is no sum over the {key}, so "
                    "minibatches would give wrong samples. Score each row inside the plate, which "
                    "scales it, and use no statistic of the minibatch, such as its mean."
                )

    def require_unchanged(self, exact: Tensors) -> None:
        self.posterior.require_unchanged()
        require_same(exact, self.exact)

    def rows(self, chains: int) -> Sites:
        """With replacement, which costs nothing that grows with the data."""
        like, drawn = tensors_of(self.anchor)[0], {}
        for name, (size, batch) in self.density.subsampled.items():
            rows = torch.randint(size, (chains, 1, batch), device=like.device)
            digits = rows if size <= _BASE else torch.cat([rows % _BASE, rows // _BASE], 1)
            drawn[_ROWS + repr(name)] = digits.to(like.dtype)
        return drawn

    def _energy(self, point: Sites) -> torch.Tensor:
        rows = {}
        for name, (size, _) in self.density.subsampled.items():
            low, *high = point[_ROWS + repr(name)].detach().long()
            # Tracing also tries points nearby, whose rows may be out of range.
            rows[name] = (low + _BASE * high[0] if high else low).clamp(0, size - 1)
        sites = {name: point[name] for name in self.density.example}
        return self.density.minibatch_energy(sites, rows)

    def _drift_for(self, batch: Sites) -> DriftFn:
        """Native code, if there is any, takes batches of one length."""
        like = tensors_of(batch)[0]
        if len(like) not in self._drifts:
            posterior = self.posterior
            source = GradientDrift(posterior, posterior.gradient)
            plain = DriftFn(source, Layout.of(batch), like.dtype, needs_energy=True)
            start = {k: part.expand(len(like), *part.shape[1:]) for k, part in self.anchor.items()}
            state = TEM(posterior).init(batch | start, seed=0)
            job = Job(Settings.default_warmup)
            self._drifts[len(like)] = Backend.choose(self.compile, plain, state, job).drift_fn
        return self._drifts[len(like)]


def _require_summable(density: ModelDensity) -> None:
    subsampled, nodes = set(density.subsampled), density.example_trace.nodes
    frames = (frame for site in nodes.values() for frame in site.get("cond_indep_stack", ()))
    if loops := {frame.name for frame in frames if not frame.vectorized} & subsampled:
        raise NotImplementedError(
            f"The subsampled plate {min(loops)!r} is a loop, whose sites would change at each "
            "step. Write `with pyro.plate(...) as rows`, and index the data with the rows."
        )
    for name in density.example:
        if inside := plates_of(nodes[name]) & subsampled:
            raise NotImplementedError(
                f"The latent site {name!r} is in the subsampled plate {min(inside)!r}, so a step "
                "would have no gradient for most of it. Remove subsample_size."
            )
    for name in density.discrete:
        if len(subsampled) > 1 or not subsampled <= plates_of(nodes[name]):
            raise NotImplementedError(
                f"The discrete site {name!r} cannot be summed out from a minibatch. That needs a "
                "single subsampled plate, with all discrete sites inside it. Remove subsample_size."
            )
