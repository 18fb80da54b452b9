"""`estimate`: a running mean and its standard error, in constant memory."""

from typing import Any, Literal

from tem_torch._util.checks import positive_number, whole_number
from tem_torch._util.isolation import untraced
from tem_torch._util.keywords import with_keyword_advice
from tem_torch.backends.choice import Compile
from tem_torch.backends.stepper import Watch
from tem_torch.drift import Function
from tem_torch.kernels.base import Kernel
from tem_torch.layout import Position
from tem_torch.results.estimate import Estimate, make_estimate
from tem_torch.results.summary import finite_chains
from tem_torch.sampling.driver import Driver
from tem_torch.sampling.plan import planning
from tem_torch.sampling.stopping import SmallEnoughError, StoppingRule
from tem_torch.sampling.sums import Sums
from tem_torch.state import ChainState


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
    compile: Compile = "auto",
    progress: bool | None = None,
    nonfinite: Literal["raise", "flag"] = "raise",
    distributed: bool = False,
) -> Estimate:
    """Average `f(x)` over the chains and over every `thin`-th of `num_steps` steps.

    `num_steps` is rounded down to a multiple of `thin`. With a `target_stderr`, the run stops once
    every value's standard error is within it; `num_steps` is then the cap, and reaching it warns.
    `f` maps the batch to `(chains, ...)`, or to a dict of such tensors, and should have no side
    effects. The other arguments are those of `sample`.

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
    ) as (plan, start):
        observer, driver = plan.observer("f", f, start), Driver(plan, start)
        del start
        may_stop = target_stderr is not None or max_seconds is not None
        first = SmallEnoughError.first_stretch(draws) if may_stop else draws
        sums = Sums(observer, plan.group, plan.chains, first)
        rule = SmallEnoughError(draws, target_stderr, sums) if may_stop else StoppingRule(draws)
        ended = driver.run(Watch(observer), sums.add, rule)
        sums.close()
        finite = finite_chains(ended.state.nonfinite, "estimate")
        findings = sums.result(finite)[2] + rule.shortfall(ended.draws, finite)
        found = ended.faults(
            "averages", lambda: sums.statistics(finite) if sums.pieces > 1 else None
        )
        report, averages = ended.report(found, findings), sums.averages(finite)
    return make_estimate(averages, ended.state, ended.filled_in(kernel), report)
