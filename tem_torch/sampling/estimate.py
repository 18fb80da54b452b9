"""`estimate`: a running mean and its standard error, in constant memory."""

import functools
import math
from typing import Any, Literal

from tem_torch._util.checks import positive_number, whole_number
from tem_torch._util.isolation import untraced
from tem_torch._util.keywords import with_keyword_advice
from tem_torch.backends.choice import Compile
from tem_torch.backends.stepper import Watch
from tem_torch.drift import Function
from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.kernels.base import Kernel
from tem_torch.layout import Position
from tem_torch.results.estimate import Averages, Estimate, make_estimate
from tem_torch.results.groups import POOLED_LAWS, ReportOfGroups
from tem_torch.results.summary import finite_chains
from tem_torch.sampling.driver import Driver
from tem_torch.sampling.groups import run_groups
from tem_torch.sampling.plan import planning
from tem_torch.sampling.stopping import SmallEnoughError, StoppingRule
from tem_torch.sampling.sums import Sums
from tem_torch.state import ChainState, state_of_groups


@untraced
@with_keyword_advice
def estimate(
    kernel: Kernel,
    init: Position | ChainState,
    f: Function,
    num_steps: int,
    *,
    target_stderr: float | None = None,
    max_seconds: float | None = None,
    warmup_steps: int | Literal["auto"] = "auto",
    thin: int = 1,
    seed: int | None = None,
    args: tuple[Any, ...] = (),
    chain_args: tuple[Any, ...] = (),
    groups: int = 1,
    compile: Compile = "auto",
    progress: bool | None = None,
    nonfinite: Literal["raise", "flag"] = "raise",
    distributed: bool = False,
) -> Estimate:
    """Average `f(x)` over the chains and over every `thin`-th of `num_steps` steps.

    `num_steps` is rounded down to a multiple of `thin`. With a `target_stderr`, the run stops once
    every value's standard error is within it; `num_steps` is then the cap, and reaching it warns.
    `f` maps the batch to `(chains, ...)`, or to a dict of such tensors, and should have no side
    effects. If it requires more arguments, it gets the `chain_args`. The other arguments are those
    of `sample`.

    Examples:
        >>> kernel, x0 = tt.MALT(tt.targets.Gaussian(3.0)), torch.zeros(64, 1)
        >>> found = tt.estimate(kernel, x0, torch.square, 10**6, target_stderr=0.05, seed=0)
        >>> round(found.mean.item())
        10
    """
    thin = whole_number("thin", thin, 1)
    draws = whole_number("num_steps", num_steps, thin) // thin
    if f is None:
        raise TypeError("f must be a function of x, got None.")
    if target_stderr is not None:
        target_stderr = positive_number("target_stderr", target_stderr)
    with planning(
        kernel,
        init,
        draws,
        thin=thin,
        warmup_steps=warmup_steps,
        seed=seed,
        args=args,
        chain_args=chain_args,
        compile=compile,
        progress=progress,
        nonfinite=nonfinite,
        distributed=distributed,
        max_seconds=max_seconds,
        target=target_stderr,
        groups=groups,
    ) as plans:
        may_stop = target_stderr is not None or max_seconds is not None
        drivers = [Driver(*plans.pop(0)) for _ in range(len(plans))]
        tasks = [functools.partial(_average, each, f, target_stderr, may_stop) for each in drivers]
        results, warnings = run_groups(
            tasks, lambda: [each.interrupted()[0] for each in drivers], shares=not distributed
        )
    averages, estimates = zip(*results, strict=True)
    if len(estimates) == 1:
        return results[0][1]
    state = state_of_groups([each.state for each in estimates])
    report = ReportOfGroups.of([each.report for each in estimates], warnings)
    return make_estimate(Averages.of_groups(averages), state, kernel, report, estimates)


def _average(
    driver: Driver, f: Function, target: float | None, may_stop: bool
) -> tuple[Averages, Estimate]:
    plan, draws = driver.plan, driver.plan.draws
    observer = plan.observer("f", f, driver.state)
    first = SmallEnoughError.first_stretch(draws) if may_stop else draws
    sums = Sums(observer, plan.group, plan.chains, first)
    rule = SmallEnoughError(draws, target, sums) if may_stop else StoppingRule(draws)
    ended = driver.run(Watch(observer), sums.add, rule)
    sums.close()
    finite, nonfinite = ~ended.state.nonfinite, ended.state.nonfinite
    if plan.groups > 1 and not finite.any():  # The other groups still have their estimates.
        sums.sums.fill_(math.nan)
        finite = nonfinite
        findings: list[Finding] = [
            (ConvergenceWarning, "Every chain met a non-finite value, so all is NaN.")
        ]
    else:
        finite_chains(nonfinite, "estimate")
        findings = sums.result(finite)[2] + rule.shortfall(ended.draws, finite)
    findings += [(ConvergenceWarning, POOLED_LAWS.format("estimate"))] * plan.pools_laws
    found = ended.faults("averages", lambda: sums.statistics(finite) if sums.pieces > 1 else None)
    report, averages = ended.report(found, findings), sums.averages(finite)
    return averages, make_estimate(averages, ended.state, ended.filled_in(plan.kernel), report)
