"""`sample` and its result."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch

from tem_torch._util.archive import PathLike
from tem_torch._util.isolation import untraced
from tem_torch._util.keywords import with_keyword_advice
from tem_torch.backends.choice import Compile
from tem_torch.backends.stepper import Watch
from tem_torch.convergence.chain_statistics import of_draws
from tem_torch.drift import Function
from tem_torch.kernels.base import Kernel
from tem_torch.layout import Position, describe_shape, map_position, tensors_of
from tem_torch.results.arviz import to_arviz
from tem_torch.results.effective_size import least_effective
from tem_torch.results.npz import save_draws
from tem_torch.results.report import Report
from tem_torch.results.summary import (
    PeriodsByKey,
    Summary,
    periods_by_key,
    summarise,
)
from tem_torch.sampling.arguments import checked_thin
from tem_torch.sampling.checkpointer import Checkpointer
from tem_torch.sampling.draws import Draws, blank
from tem_torch.sampling.driver import Driver
from tem_torch.sampling.fingerprint import digests_of
from tem_torch.sampling.interrupts import drawn_so_far, handing_back, nothing_drawn
from tem_torch.sampling.lock import sole_writer
from tem_torch.sampling.plan import Plan, planning
from tem_torch.sampling.stopping import (
    EnoughEffectiveDraws,
    StoppingRule,
    TargetESS,
    UntilTimeIsUp,
    checked_target,
    draws_wanted,
)
from tem_torch.state import ChainState
from tem_torch.truncation.periods import Periods

# Where no num_samples caps a run with a target, its draws take at most this much.
_MOST_BYTES = 2**30
_JUDGED_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `sample`.

    Attributes:
        samples: `(chain, draw, *event)`, or a dict of such tensors.
        state: where the chains stopped; pass it to `sample` to carry on.
        kernel: the kernel with every automatic setting filled in.
        report: whether the run went well.
        periods: internal; the coordinates of the samples that wrap.
        diverging: internal; for a Pyro model, whether the step that gave each draw diverged.
    """

    samples: Any
    state: ChainState
    kernel: Kernel
    report: Report
    periods: PeriodsByKey | None = None
    diverging: torch.Tensor | None = None

    def summary(self) -> Summary:
        """The mean, sd, quantiles, effective sample sizes and R-hat of each coordinate.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> run = tt.sample(kernel, well.start(64), num_samples=20, thin=10, seed=0)
            >>> run.summary().mean.shape
            torch.Size([2])
        """
        return summarise(self.samples, self.report.nonfinite, self.periods or {})

    def save(self, path: PathLike) -> None:
        """Write the draws to a `.npz` file, atomically and without loss. `numpy.load` reads it.

        It holds one array, `samples`, or one for each key of a dict.

        Examples:
            >>> import numpy
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> run = tt.sample(kernel, well.start(64), num_samples=20, thin=10, seed=0)
            >>> run.save("draws.npz")
            >>> dict(numpy.load("draws.npz"))["samples"].shape
            (64, 20, 2)
        """
        save_draws(self.samples, path)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data. It needs the `arviz` extra.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> run = tt.sample(kernel, well.start(64), num_samples=20, thin=10, seed=0)
            >>> run.to_arviz().posterior["x"].shape
            (64, 20, 2)
        """
        return to_arviz(self.samples, self.report.nonfinite)

    def __repr__(self) -> str:
        return f"Run with samples of shape {describe_shape(self.samples)}\n{self.report}"


@untraced
@with_keyword_advice
def sample(
    kernel: Kernel,
    init: Position | ChainState,
    num_samples: int | None = None,
    *,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    warmup_steps: int | Literal["auto"] = "auto",
    thin: int | Literal["auto"] = 1,
    seed: int | None = None,
    args: tuple[Any, ...] = (),
    chain_args: tuple[Any, ...] = (),
    observe: Function | None = None,
    compile: Compile = "auto",
    progress: bool | None = None,
    nonfinite: Literal["raise", "flag"] = "raise",
    checkpoint: PathLike | None = None,
    distributed: bool = False,
    samples_device: torch.device | str | None = None,
) -> Run:
    """Run a batch of chains. Draw `i` is the state after `warmup_steps + (i + 1)·thin` steps.

    Args:
        kernel: the scheme and its settings.
        init: `(chains, *event)`, a dict of such tensors, or a state to carry on from.
        num_samples: draws per chain, and by default 1. With `target_ess` it is the cap, and by
            default 100,000, or as many as take 1 GiB.
        target_ess: draw until the smallest bulk ESS over all chains is at least this, and that of
            the distance from the mean at least half of it. Missing it warns.
        max_seconds: end the run after about so long, with the draws so far. It warns if there
            are none.
        warmup_steps: steps before the first that counts. "auto" is 0 if there is nothing to
            learn. Otherwise it ends when the chains agree and the settings have settled, and
            after 20,000 steps at most. From 50, what a state has learnt is learnt again.
        thin: steps per draw. "auto" makes draws nearly independent, and is at most 1000.
        seed: decides the noise. Without one, a state keeps its own, and a new start takes one
            from torch's global generator.
        args: passed to the potential or drift after `x` and `chain_args`.
        chain_args: tensors with a row for each chain, passed after `x`.
        observe: `observe(x)` is stored in place of `x`. It should have no side effects.
        compile: "auto" compiles where that pays, and runs eagerly if it fails; True raises then.
            "native" or "inductor" insists on that compiler.
        progress: a progress bar; by default, only once a run has lasted some seconds.
        nonfinite: "raise" a `DivergenceError`, or "flag" the chain and make its later draws NaN.
        checkpoint: a file to save the run in as it goes, beside `<checkpoint>.draws`. The same
            call, made again, carries on from it, and a larger `num_samples` extends it.
        distributed: shard the chains over the ranks of `torch.distributed`. Every rank makes the
            same call, with the whole batch, and gets the whole result.
        samples_device: where the draws are kept; by default, where the chains run.

    Raises:
        KeyboardInterrupt: with the draws so far as its `samples`, and a `state` to carry on from.
            Both are None if the chains had not been set up.

    Examples:
        >>> def energy(x):
        ...     return (x**4).sum(-1) / 4
        >>> run = tt.sample(tt.TEM(energy), torch.zeros(64, 3), num_samples=10, thin=100, seed=0)
        >>> run.samples.shape
        torch.Size([64, 10, 3])
    """
    target = checked_target(target_ess)
    count = draws_wanted(num_samples, target, 1)
    with (
        handing_back(lambda: (None, None)),
        planning(
            kernel,
            init,
            count,
            thin=checked_thin(thin, kernel),
            warmup_steps=warmup_steps,
            seed=seed,
            args=args,
            chain_args=chain_args,
            compile=compile,
            progress=progress,
            nonfinite=nonfinite,
            distributed=distributed,
            max_seconds=max_seconds,
            target=target.size if target else None,
        ) as (plan, start),
        contextlib.ExitStack() as stack,
    ):
        driver, group, flags = Driver(plan, start), plan.group, nonfinite == "flag"
        stack.enter_context(handing_back(lambda: nothing_drawn(driver.state)))
        observer, layout = plan.observer("observe", observe, start), plan.drift_fn.layout
        grows = target is not None or max_seconds is not None
        with group.together():
            draws = Draws(observer, group, plan.chains, count, flags, samples_device, grows)
        watch = Watch(observer, draws.keep_divergences(plan.settings.scheme, plan.drift_fn))
        stack.enter_context(handing_back(lambda: drawn_so_far(driver, draws)))
        x = layout.flatten(start.position)
        periods = plan.settings.periods(layout, x) if observe is None else None
        rule = _rule(plan, draws, target, periods, is_capped=num_samples is not None)
        if checkpoint is not None:
            with group.together():
                if group.leads:
                    stack.enter_context(sole_writer(Path(checkpoint)))
            digests = digests_of(
                kernel,
                start,
                plan.steps,
                num_samples=count,
                thin=plan.thin,
                warmup_steps=plan.warmup,
                args=args,
                chain_args=chain_args,
                nonfinite=nonfinite,
                observe=map_position(
                    lambda part: part.new_empty(0, *part.shape[2:]), draws.samples
                ),
            )
            driver.keep_in(Checkpointer(plan, checkpoint, draws, digests, x), seed)
        del start, x
        ended = driver.run(watch, draws.add, rule)
        draws.exchange()
        draws.trim()
        samples, finite = draws.samples, ~ended.state.nonfinite
        if flags and ended.draws:
            blank(samples, ended.result.carry.failures() // ended.thin)
        found = ended.faults(
            "positions" if observe is None else "observations",
            lambda: of_draws(samples, finite, periods),
            None
            if target
            else lambda: least_effective(_sparse(samples), finite, periods, math.inf),
        )
        report = ended.report(found, rule.shortfall(ended.draws, finite) if ended.draws else ())
        wrapping = periods_by_key(periods, layout)
        return Run(samples, ended.state, ended.filled_in(kernel), report, wrapping, draws.diverging)


def _rule(
    plan: Plan, draws: Draws, target: TargetESS | None, periods: Periods | None, is_capped: bool
) -> StoppingRule:
    if target is None:
        return (StoppingRule if plan.pace.seconds is None else UntilTimeIsUp)(plan.draws)
    if not plan.settings.has_one_law(plan.drift_fn):
        raise ValueError(
            "target_ess pools the chains, so they need one law that does not change: no "
            "chain_args, one positive temperature, and no time_dependent=True. Give num_samples."
        )
    cap = plan.draws if is_capped else min(plan.draws, max(1, _MOST_BYTES // draws.bytes_a_draw))
    return EnoughEffectiveDraws(cap, target, draws, plan.chains, periods)


def _sparse(samples: Position) -> Position:
    """Draws that are worth few lose nothing by being thinned."""
    stride = math.ceil(tensors_of(samples)[0].shape[:2].numel() / _JUDGED_ROWS)
    thinned: Position = map_position(lambda part: part[:, ::stride], samples)
    return thinned
