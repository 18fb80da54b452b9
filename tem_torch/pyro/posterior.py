"""`sample_posterior`: all chains of a Pyro model in one batch."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import torch

from tem_torch._util.archive import PathLike
from tem_torch._util.checks import whole_number
from tem_torch._util.generators import seeded_generators
from tem_torch._util.memory import require_room
from tem_torch._util.trees import tensors_in
from tem_torch.backends.choice import Compile, checked_compile
from tem_torch.drift import Function
from tem_torch.errors import ConvergenceWarning, warn
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.kernels.mala import MALA
from tem_torch.kernels.malt import MALT
from tem_torch.layout import Layout, describe_shape, map_position, tensors_of
from tem_torch.noise import resolve_seed
from tem_torch.pyro.checks import find_faults
from tem_torch.pyro.defaults import check_settings, make_kernel, thinning
from tem_torch.pyro.groups import PosteriorRun
from tem_torch.pyro.minibatches import posterior_of, refusal, seed_of_rows
from tem_torch.pyro.model import ModelDensity
from tem_torch.pyro.modes import outside_callers_modes
from tem_torch.pyro.potential import Posterior, rows_of
from tem_torch.pyro.prior import Prior
from tem_torch.pyro.sites import Sites
from tem_torch.runtime.distributed import first_ranks
from tem_torch.runtime.pace import checked_pace
from tem_torch.sampling.interrupts import handing_back
from tem_torch.sampling.sample import sample
from tem_torch.sampling.stopping import checked_target, draws_wanted
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.tempering.kernel import ParallelTempering
from tem_torch.tempering.settings import TemperedSettings

_DRAWS = 1000
_MINUTES_OF_EVALUATIONS = 100_000


def sample_posterior(
    model: Function,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    kernel: type[Kernel] | Literal["auto"] = "auto",
    num_chains: int = 64,
    num_samples: int | None = None,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    warmup_steps: int | Literal["auto"] = "auto",
    thin: int | Literal["auto"] = "auto",
    seed: int | None = None,
    init_strategy: Function | None = None,
    initial_params: Mapping[str, torch.Tensor] | ChainState | None = None,
    progress: bool | None = None,
    compile: Compile = "auto",
    tempering: bool = False,
    checkpoint: PathLike | None = None,
    nonfinite: Literal["raise", "flag"] = "raise",
    distributed: bool = False,
    **kernel_arguments: Any,
) -> PosteriorRun:
    """Sample the continuous latent sites of a Pyro model, with all chains in one batch.

    `run.samples` holds the sites' own, constrained values, as `(chain, draw, *site)`. `run.state`
    and `run.kernel` are in unconstrained space, which `run.kernel.potential.constrain` maps back.
    `run.predict()` draws the other sites, and `run.to_arviz()` converts the run.

    Args:
        model: an unmodified Pyro model. Finite discrete sites are summed out. A plate with a
            `subsample_size` needs an unadjusted kernel, which takes a new minibatch at each step.
        model_args: its positional arguments.
        model_kwargs: its keyword arguments.
        kernel: a kernel class. "auto" is `MALT`, or `MALA` with a given `step_size` or a state of
            MALA's.
        num_chains: how many chains to run; a state brings its own number.
        num_samples: draws per chain, and by default 1000. With `target_ess` it is the cap.
        target_ess: as for `tt.sample`, of the sites' constrained values.
        max_seconds: as for `tt.sample`. Tracing the model counts too.
        warmup_steps: "auto" ends when the chains agree; it is 0 when carrying on from a state.
        thin: steps per draw. "auto" is up to 32, from how fast the chains move at the end of
            warm-up; it is 1 if `step_size` is given or there is no warm-up.
        seed: decides the starts and the noise. Without one, torch's global generator does.
        init_strategy: one of Pyro's, such as `init_to_value(values=...)`. By default chains start
            uniformly between −2 and 2 in unconstrained space, or from the prior if the density
            is zero there.
        initial_params: unconstrained starts, `(num_chains, *site)` or one for all chains; or
            `run.state`, to carry on.
        progress: a progress bar; by default, only once a run has lasted some seconds.
        compile: as for `tt.sample`.
        tempering: run `ParallelTempering` from the prior, for a posterior with several modes.
            `run.report.log_normalizer` is then the log of the evidence.
        checkpoint: as for `tt.sample`. Without a seed, the call takes up the checkpoint's.
        nonfinite: as for `tt.sample`.
        distributed: as for `tt.sample`. Without a seed, every rank takes that of rank 0.
        **kernel_arguments: for the kernel. Unless `step_size` is given, the preconditioner is
            "auto", which takes the form that costs least for an independent draw.

    Examples:
        >>> import pyro
        >>> def model():
        ...     pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))
        >>> run = tt.sample_posterior(model, num_samples=200, seed=0)
        >>> round(run.samples["rate"].mean().item(), 1)
        2.0
    """
    resumed = initial_params if isinstance(initial_params, ChainState) else None
    if isinstance(kernel, str) and kernel == "auto":
        has_step = kernel_arguments.get("step_size", "auto") != "auto"
        kernel = MALA if has_step or (resumed and "MALA" in resumed.kernel_name) else MALT
    check_settings(sample_posterior, kernel, thin, kernel_arguments)
    compile = checked_compile(compile)
    pace, target = checked_pace(max_seconds), checked_target(target_ess)
    count = draws_wanted(num_samples, target, _DRAWS)
    likely = min(count, _DRAWS) if target or max_seconds else count
    chains = len(resumed.nonfinite) if resumed else whole_number("num_chains", num_chains, 1)
    planned = 0 if resumed else (TemperedSettings if tempering else Settings).default_warmup
    if warmup_steps != "auto":
        planned = whole_number("warmup_steps", warmup_steps, 0)
    if seed is None:
        seed = resumed.seed if resumed else _unnamed_seed(checkpoint, distributed, model_args)
    seed = resolve_seed(seed)

    # Pyro draws from the global generators.
    with seeded_generators(seed), outside_callers_modes(), contextlib.ExitStack() as stack:
        stack.enter_context(handing_back(lambda: (None, resumed)))
        density = ModelDensity(model, model_args, model_kwargs, init_strategy)
        _require_room_for(chains, likely, density.example)
        start = density.starts(chains, resumed.position if resumed else initial_params)
        posterior = posterior_of(density)
        constrained = functools.partial(_constrained, posterior=posterior, density=density)
        stack.enter_context(handing_back(lambda: (_no_draws(chains, density), resumed)))
        sampler = make_kernel(kernel, posterior, kernel_arguments, density)
        layout = Layout.of(start)
        density.wrap_into(settings_of(sampler).periods(layout, tensors_of(start)[0]), layout)
        if tempering:
            if density.subsampled:
                raise refusal(density, "tempering")
            sampler = ParallelTempering(sampler, prior := Prior(density))
            stack.enter_context(prior.traced(start))
        if initial_params is None:
            start = posterior.brought_in(start)
        with posterior.for_a_run(start, compile) as how:
            if initial_params is None:
                start = posterior.with_finite_gradients(start, density.starts)
            state = (
                dataclasses.replace(resumed, seed=seed) if resumed else sampler.init(start, seed)
            )
            evaluations = chains * (planned + likely)
            if not posterior.batched and evaluations >= _MINUTES_OF_EVALUATIONS:
                warn(
                    f"This will be slow, with at least {evaluations:,} calls of the model, because "
                    f"{how}. Lower num_chains, or use torch.where in place of a branch on a latent."
                )
            # A ladder is learnt again if the data have changed, which `sample` finds out.
            thinned = thinning(sampler, thin, warmup_steps)
            if not settings_of(sampler).unlearnt(state):
                thinned = thinning(sampler, thin, planned)
                warmup_steps = warmup_steps if tempering and resumed else planned
            if density.subsampled:
                stack.enter_context(seeded_generators(seed_of_rows(state, distributed)))
            try:
                run = sample(
                    sampler,
                    state,
                    num_samples if target else count,
                    target_ess=target and target._replace(mapped=constrained),  # type: ignore[arg-type]
                    max_seconds=pace.seconds_left(),
                    warmup_steps=warmup_steps,
                    thin=thinned,
                    compile=not posterior.takes_eager_steps and compile,
                    progress=progress,
                    checkpoint=checkpoint,
                    nonfinite=nonfinite,
                    distributed=distributed,
                )
            except KeyboardInterrupt as interrupt:
                if (free := vars(interrupt).pop("samples", None)) is not None:
                    vars(interrupt)["samples"] = constrained(free)
                raise
            stack.enter_context(handing_back(lambda: (constrained(run.samples), run.state)))
            posterior.require_unchanged()
        samples = constrained(run.samples)
        faults = find_faults(run, run.report.thin)
    for message in faults:
        warn(message, ConvergenceWarning)
    warnings = (*run.report.warnings, *faults)
    report = dataclasses.replace(run.report, backend_reason=how, warnings=warnings)
    return PosteriorRun(samples, run.state, run.kernel, report, run.periods, run.diverging, density)


def _unnamed_seed(checkpoint: PathLike | None, distributed: bool, model_args: Any) -> int:
    """The seed also decides the starts, which every rank and every later call must share."""
    seed = resolve_seed(None)
    if checkpoint is not None and Path(checkpoint).is_file():
        seed = ChainState.load(checkpoint, "cpu").seed
    if not distributed:
        return seed
    data = filter(torch.is_tensor, tensors_in(model_args))
    return first_ranks(seed, next(data, torch.empty(0)).device)


def _constrained(samples: Sites, posterior: Posterior, density: ModelDensity) -> Sites:
    """A chain at a time, which bounds the memory if that has to run the model."""
    if not (like := tensors_of(samples)[0]).shape[1]:
        return _no_draws(len(like), density)
    chains = [posterior.constrain(chain) for chain in rows_of(samples)]
    stacked: Sites = map_position(lambda *parts: torch.stack(parts), *chains)
    return stacked


def _no_draws(chains: int, density: ModelDensity) -> Sites:
    sites = density.constrain(density.example)
    return {name: each.new_empty(chains, 0, *each.shape) for name, each in sites.items()}


def _require_room_for(chains: int, count: int, point: Sites) -> None:
    """The draws are held twice, unconstrained and constrained."""
    require_room(
        2 * chains * count * sum(part.nbytes for part in point.values()),
        tensors_of(point)[0].device,
        f"num_samples={count} draws of {describe_shape(point)} in {chains} chains",
        "Lower num_samples or num_chains.",
    )
