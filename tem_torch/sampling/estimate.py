"""`estimate`: a running mean and its standard error, in constant memory."""

from dataclasses import dataclass
from typing import Any, Literal

from tem_torch._util.checks import positive_number, whole_number
from tem_torch._util.isolation import untraced
from tem_torch._util.keywords import with_keyword_advice
from tem_torch.backends.choice import Compile
from tem_torch.drift import Function
from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.kernels.base import Kernel, filled_in
from tem_torch.layout import Position
from tem_torch.results.report import Report
from tem_torch.results.summary import finite_chains
from tem_torch.sampling.driver import driving
from tem_torch.sampling.sums import Sums
from tem_torch.state import ChainState

# Towards a `target_stderr`, the first stretch has this many draws, which is enough to cut into
# pieces. Each later one ends at between these multiples of the draws so far.
_FIRST_STRETCH, _LEAST_GROWTH, _MOST_GROWTH = 256, 1.5, 3.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of `estimate`.

    Attributes:
        mean: of `f` over chains and steps, shaped like one chain's value.
        stderr: its Monte Carlo standard error, which leaves out the step size's bias.
        state, kernel, report: as for a `Run`.
    """

    mean: Any
    stderr: Any
    state: ChainState
    kernel: Kernel
    report: Report

    def __repr__(self) -> str:
        return f"Estimate {self.mean} ± {self.stderr}\n{self.report}"


@untraced
@with_keyword_advice
def estimate(
    kernel: Kernel,
    init: Position | ChainState,
    f: Function,
    num_steps: int,
    *,
    target_stderr: float | None = None,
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
    with driving(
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
    ) as driver:
        chains = len(driver.state.nonfinite)
        observer = driver.observer("f", f)
        planned = draws if target_stderr is None else _within(_FIRST_STRETCH, draws)
        sums = Sums(observer, driver.group, chains, planned)
        result = driver.run(observer, sums.add, planned)
        while target_stderr is not None and planned < draws and not result.state.nonfinite.all():
            _, stderr, doubts = sums.result(~result.state.nonfinite)
            needed = (stderr.max().item() / target_stderr) ** 2
            if not (needed > 1 or doubts):
                break
            # A tenth more than the error calls for, since it is itself only an estimate.
            growth = min(max(1.1 * needed, _LEAST_GROWTH), _MOST_GROWTH)
            planned = _within(int(growth * planned), draws)
            sums.extend(planned)
            result = driver.run_on(result, observer, sums.add, planned)
        finite = finite_chains(result.state.nonfinite, "estimate")
        mean, stderr, findings = sums.result(finite)
        if target_stderr is not None and not stderr.max() <= target_stderr:
            findings.append(_missed(stderr.max().item(), target_stderr, draws * thin))
        verdict = driver.verdict(result, "averages", lambda: sums.evidence(finite))
        report = driver.report(result, verdict, findings)
    values = [sums.layout.unflatten(each.to(result.bound.start)) for each in (mean, stderr)]
    return Estimate(values[0], values[1], result.state, filled_in(kernel, result.state), report)


def _within(draws: int, cap: int) -> int:
    """`draws`, or the `cap` if that would leave too short a stretch before it."""
    return draws if _LEAST_GROWTH * draws <= cap else cap


def _missed(stderr: float, target: float, steps: int) -> Finding:
    factor = (stderr / target) ** 2
    return ConvergenceWarning, (
        f"The standard error is {stderr:.3g} after all {steps} steps, which misses "
        f"target_stderr={target:g}. Raise num_steps or the chains about {factor:.2g}-fold."
    )
