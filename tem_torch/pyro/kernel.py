"""A Langevin kernel for Pyro's own MCMC drivers."""

import contextlib
import dataclasses
from collections import OrderedDict
from typing import Any, Literal

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch.distributions import Transform

from tem_torch.drift import Function
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.kernels.tem import TEM
from tem_torch.layout import describe_shape
from tem_torch.pyro.defaults import check_settings, make_kernel, thinning
from tem_torch.pyro.minibatches import posterior_of
from tem_torch.pyro.model import ModelDensity
from tem_torch.pyro.modes import outside_callers_modes
from tem_torch.pyro.potential import Posterior, rows_of
from tem_torch.pyro.sites import Sites
from tem_torch.sampling.sample import sample
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState

# Draws are made a block at a time, since starting a run costs as much as many steps.
_BLOCK = 64
_STEPS_A_LEARNING_ITERATION = 10


class PyroKernel(MCMCKernel):  # type: ignore[misc]
    """One chain of a Langevin kernel, for `pyro.infer.MCMC` and `StreamingMCMC`.

    Args:
        model: a Pyro model. Finite discrete sites are summed out.
        potential_fn: in place of a model, the energy of a dict of unconstrained tensors. The
            driver then needs `initial_params`.
        kernel: a kernel class.
        thin: steps per draw. "auto" is 1 if `step_size` is given, and otherwise up to 32, from how
            fast the chain moves at the end of warm-up.
        init_strategy: one of Pyro's, such as `init_to_value(values=...)`.
        **kernel_arguments: for the kernel. Unless `step_size` is given, it is learnt in warm-up,
            and so is a preconditioner.

    Examples:
        >>> import pyro
        >>> def model():
        ...     pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))
        >>> mcmc = pyro.infer.MCMC(tt.PyroKernel(model), num_samples=50, disable_progbar=True)
        >>> mcmc.run()
        >>> mcmc.get_samples()["rate"].shape
        torch.Size([50])
    """

    def __init__(
        self,
        model: Function | None = None,
        potential_fn: Function | None = None,
        kernel: type[Kernel] = TEM,
        *,
        thin: int | Literal["auto"] = "auto",
        init_strategy: Function | None = None,
        **kernel_arguments: Any,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Give exactly one of model= and potential_fn=.")
        if not callable(given := potential_fn if model is None else model):
            raise TypeError(f"model or potential_fn must be a function, got {given!r}.")
        if model is None and init_strategy is not None:
            raise ValueError("init_strategy= needs a model. Give the driver initial_params=.")
        check_settings(PyroKernel, kernel, thin, kernel_arguments)
        self.model, self.potential_fn = model, potential_fn
        # The driver reads these after `cleanup`.
        self.transforms: dict[str, Transform] | None = None
        self._scheme, self._arguments = kernel, kernel_arguments
        self._thin, self._init_strategy = thin, init_strategy
        self._chain: _Chain | None = None
        self._given_start: Sites | None = None

    @property
    def initial_params(self) -> Sites | None:
        return self._chain.start if self._chain else self._given_start

    @initial_params.setter
    def initial_params(self, params: Sites | None) -> None:
        self.cleanup()
        self._given_start = params

    @outside_callers_modes()
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self.initial_params = start = self._given_start  # This ends a chain that was interrupted.
        density = None
        if self.model is not None:
            density = ModelDensity(self.model, args, kwargs, self._init_strategy)
            if density.moving_supports:
                raise ValueError(
                    f"The support of {density.moving_supports[0]!r} depends on another latent "
                    "site, which Pyro's drivers cannot follow. Use tt.sample_posterior, which can."
                )
            self.transforms = {name: each.inv for name, each in density.transforms.items()}
            posterior, batch = posterior_of(density), density.starts(1, start)
            if start is None:
                batch = posterior.brought_in(posterior.with_finite_gradients(batch, density.starts))
        elif isinstance(start, dict) and start and all(map(torch.is_tensor, start.values())):
            assert self.potential_fn is not None
            posterior, batch = Posterior(self.potential_fn), _as_batch(start)
        else:
            raise ValueError(
                "potential_fn= needs the driver's initial_params=, a dict of tensors, got "
                f"{describe_shape(start)}."
            )
        kernel = make_kernel(self._scheme, posterior, self._arguments, density)
        self._chain = _Chain(kernel, posterior, batch, warmup_steps, self._thin)

    @outside_callers_modes()
    def sample(self, params: Sites) -> Sites:
        if self._chain is None:
            raise RuntimeError("Call setup before sample, as pyro.infer.MCMC does.")
        return self._chain.next_draw(params)

    def logging(self) -> dict[str, str]:
        figures = self._chain.figures() if self._chain else {}
        return OrderedDict((name, f"{value:.3g}") for name, value in figures.items())

    def diagnostics(self) -> dict[str, Any]:
        # ArviZ needs the list. It stays empty, because a divergence raises.
        return {"divergences": [], **(self._chain.figures() if self._chain else {})}

    def cleanup(self) -> None:
        if self._chain:
            self._chain.tracing.close()
        self._chain = self._given_start = None

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the settings, and set up their own chains."""
        return vars(self) | {"_chain": None, "transforms": None}


class _Chain:
    """The draws between `setup` and `cleanup`. All of the warm-up happens in the first one."""

    def __init__(
        self, kernel: Kernel, posterior: Posterior, batch: Sites, warmup: int, thin: int | str
    ) -> None:
        self.kernel, self.posterior, self.thin = kernel, posterior, thin
        self.start = self.latest = rows_of(batch)[0]
        self.warmup_left = warmup
        self.options: Any = {
            "progress": False,
            "compile": not posterior.takes_eager_steps and "auto",
        }
        self.state: ChainState | None = None
        self.waiting: list[Sites] = []
        self.totals, self.blocks = dict[str, float](), 0
        self.tracing = contextlib.ExitStack()

    def next_draw(self, params: Sites) -> Sites:
        if self.state is None:
            self.state = self._warmed_up(_as_batch(params))
            self.latest = rows_of(self.state.position)[0]
        elif not all(params[name].equal(value) for name, value in self.latest.items()):
            # The caller has moved the chain, so the draws made ahead do not follow from there.
            self.state = dataclasses.replace(self.state, position=_as_batch(params))
            self.latest, self.waiting = rows_of(self.state.position)[0], []
        if self.warmup_left:
            self.warmup_left -= 1
        else:
            self.waiting = self.waiting or self._next_block(self.state)
            self.latest = self.waiting.pop()
        return {name: value.clone() for name, value in self.latest.items()}

    def figures(self) -> dict[str, float]:
        return {name: total / self.blocks for name, total in self.totals.items()}

    def _warmed_up(self, batch: Sites) -> ChainState:
        state = self.kernel.init(batch)
        self.tracing.enter_context(self.posterior.for_a_run(batch))
        steps = self.warmup_left * (self.thin if isinstance(self.thin, int) else 1)
        if steps and settings_of(self.kernel).unlearnt(state):
            steps = max(
                steps, _STEPS_A_LEARNING_ITERATION * self.warmup_left, Settings.default_warmup
            )
        if not steps:
            settings_of(self.kernel).require_learnt(state)
            self.thin = thinning(self.kernel, self.thin, 0)
            return state
        # A run ends with a draw, which here is the last of the warm-up.
        thin = thinning(self.kernel, self.thin, steps)
        steps -= thin if isinstance(thin, int) else 0
        run = sample(self.kernel, state, warmup_steps=steps, thin=thin, **self.options)
        self.thin = run.report.thin
        return run.state

    def _next_block(self, state: ChainState) -> list[Sites]:
        """The next draws, last first."""
        assert isinstance(self.thin, int)
        run = sample(self.kernel, state, _BLOCK, thin=self.thin, **self.options)
        self.posterior.require_unchanged()
        self.state, report = run.state, run.report
        figures = {
            "step size": report.step_size,
            "steps a draw": self.thin,
            "truncated fraction": report.truncated_fraction.item(),
        }
        if report.acceptance_rate is not None:
            figures["acceptance rate"] = report.acceptance_rate.item()
        self.totals = {name: self.totals.get(name, 0) + value for name, value in figures.items()}
        self.blocks += 1
        return rows_of(rows_of(run.samples)[0])[::-1]


def _as_batch(point: Sites) -> Sites:
    return {name: value.detach()[None].clone() for name, value in point.items()}
