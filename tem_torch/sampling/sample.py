"""`sample`."""

import contextlib
import math
import operator
from typing import Any, Literal

import torch

from tem_torch._util.archive import PathLike
from tem_torch._util.isolation import untraced
from tem_torch._util.keywords import with_keyword_advice
from tem_torch._util.trees import map_only
from tem_torch.backends.choice import Compile
from tem_torch.backends.stepper import Watch
from tem_torch.convergence.chain_statistics import of_draws
from tem_torch.drift import Function
from tem_torch.kernels.base import Kernel
from tem_torch.layout import Position, map_position, tensors_of
from tem_torch.results.effective_size import least_effective
from tem_torch.results.run import Run, run_of_groups
from tem_torch.results.summary import (
    periods_by_key,
)
from tem_torch.sampling.arguments import checked_thin
from tem_torch.sampling.checkpointer import Checkpointer, claim
from tem_torch.sampling.draws import Draws, blank
from tem_torch.sampling.driver import Driver
from tem_torch.sampling.fingerprint import digests_of
from tem_torch.sampling.groups import run_groups
from tem_torch.sampling.interrupts import drawn_so_far, handing_back, joined_so_far, nothing_drawn
from tem_torch.sampling.plan import Plan, planning
from tem_torch.sampling.stopping import (
    EnoughEffectiveDraws,
    StoppingRule,
    TargetESS,
    UntilTimeIsUp,
    checked_target,
    draws_wanted,
)
from tem_torch.state import ChainState, blocks
from tem_torch.truncation.periods import Periods

# Where no num_samples caps a run with a target, its draws take at most this much.
_MOST_BYTES = 2**30
_JUDGED_ROWS = 2048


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
    groups: int = 1,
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
        groups: the chains form so many equal, consecutive blocks. Each has one law, which its
            `chain_args` or temperature give, and is tuned, checked and summarised by itself.
        observe: `observe(x)` is stored in place of `x`. It should have no side effects. If it
            requires more arguments, it gets the `chain_args`.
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
            groups=groups,
        ) as plans,
        contextlib.ExitStack() as stack,
    ):
        calls = [_Sampling(Driver(*plans.pop(0))) for _ in range(len(plans))]
        stack.enter_context(handing_back(lambda: joined_so_far([each.so_far() for each in calls])))
        for call in calls:
            call.make_room(observe, target, samples_device, is_capped=num_samples is not None)
        if checkpoint is not None:
            plan = calls[0].driver.plan
            paths, rows = claim(stack, plan, checkpoint), blocks(groups * plan.chains, groups)
            for call, path, own in zip(calls, paths, rows, strict=True):
                own_args = map_only(torch.Tensor, operator.itemgetter(own), chain_args)
                call.keep_in(path, seed, args=args, chain_args=own_args, nonfinite=nonfinite)
        runs, warnings = run_groups(
            [each.run for each in calls],
            lambda: [each.driver.interrupted()[0] for each in calls],
            shares=not distributed,
        )
    calls.clear()
    return runs[0] if groups == 1 else run_of_groups(runs, kernel, warnings)


class _Sampling:
    """One group's part of a call."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.draws: Draws | None = None

    def so_far(self) -> tuple[Position, ChainState]:
        driver = self.driver
        return drawn_so_far(driver, self.draws) if self.draws else nothing_drawn(driver.state)

    def make_room(
        self,
        observe: Function | None,
        target: TargetESS | None,
        device: torch.device | str | None,
        is_capped: bool,
    ) -> None:
        plan, start = self.driver.plan, self.driver.state
        observer, layout = plan.observer("observe", observe, start), plan.drift_fn.layout
        grows = target is not None or plan.pace.seconds is not None
        with plan.group.together():
            self.draws = draws = Draws(
                observer,
                plan.group,
                plan.chains,
                plan.draws,
                not plan.raises,
                device,
                grows,
                plan.groups,
            )
        self.watch = Watch(observer, draws.keep_divergences(plan.settings.scheme, plan.drift_fn))
        x = layout.flatten(start.position)
        self.periods = plan.settings.periods(layout, x) if observe is None else None
        self.rule = _rule(plan, draws, target, self.periods, is_capped)

    def keep_in(self, path: PathLike, seed: int | None, **call: Any) -> None:
        plan, start, draws = self.driver.plan, self.driver.state, self.draws
        assert draws is not None
        digests = digests_of(
            plan.kernel,
            start,
            plan.steps,
            num_samples=plan.draws,
            thin=plan.thin,
            warmup_steps=plan.warmup,
            **call,
            observe=map_position(lambda part: part.new_empty(0, *part.shape[2:]), draws.samples),
        )
        x = plan.drift_fn.layout.flatten(start.position)
        checkpointer = Checkpointer(plan, path, draws, digests, x)
        self.driver.keep_in(checkpointer, None if seed is None else start.seed)

    def run(self) -> Run:
        plan, draws, rule, periods = self.driver.plan, self.draws, self.rule, self.periods
        assert draws is not None
        ended = self.driver.run(self.watch, draws.add, rule)
        draws.exchange()
        draws.trim()
        samples, finite = draws.samples, ~ended.state.nonfinite
        if not plan.raises and ended.draws:
            blank(samples, ended.result.carry.failures() // ended.thin)
        found = ended.faults(
            "positions" if draws.observer.function is None else "observations",
            lambda: of_draws(samples, finite, periods),
            None
            if isinstance(rule, EnoughEffectiveDraws)
            else lambda: least_effective(_sparse(samples), finite, periods, math.inf),
        )
        report = ended.report(found, rule.shortfall(ended.draws, finite) if ended.draws else ())
        kernel, wrapping = (
            ended.filled_in(plan.kernel),
            periods_by_key(periods, plan.drift_fn.layout),
        )
        return Run(
            samples,
            ended.state,
            kernel,
            report,
            wrapping,
            draws.diverging,
            pools_laws=plan.pools_laws,
        )


def _rule(
    plan: Plan, draws: Draws, target: TargetESS | None, periods: Periods | None, is_capped: bool
) -> StoppingRule:
    if target is None:
        return (StoppingRule if plan.pace.seconds is None else UntilTimeIsUp)(plan.draws)
    if not plan.settings.has_one_law(plan.drift_fn):
        raise ValueError(
            "target_ess pools the chains, so they need one law that does not change: one "
            "positive temperature, and no time_dependent=True. Give num_samples, or groups= if "
            "chain_args or temperatures give them several laws."
        )
    fitting = max(1, _MOST_BYTES // (plan.groups * draws.bytes_a_draw))
    cap = plan.draws if is_capped else min(plan.draws, fitting)
    return EnoughEffectiveDraws(cap, target, draws, plan.chains, periods)


def _sparse(samples: Position) -> Position:
    """Draws that are worth few lose nothing by being thinned."""
    stride = math.ceil(tensors_of(samples)[0].shape[:2].numel() / _JUDGED_ROWS)
    thinned: Position = map_position(lambda part: part[:, ::stride], samples)
    return thinned
