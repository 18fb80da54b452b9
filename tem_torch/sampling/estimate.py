"""`estimate`: a running mean and its standard error, in constant memory."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch

from tem_torch._util.checks import whole_number
from tem_torch._util.isolation import untraced
from tem_torch.backends.choice import Compile
from tem_torch.drift import Function
from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.kernels.base import Kernel, filled_in
from tem_torch.layout import Layout, Position, map_position, summing_dtype, tensors_of
from tem_torch.results.convergence import DRAWS_TO_TELL, Halves, check_averages
from tem_torch.results.report import Report, make_report
from tem_torch.results.summary import finite_chains
from tem_torch.runtime.distributed import SingleProcess
from tem_torch.sampling.driver import driving
from tem_torch.scheme.observer import Observer
from tem_torch.state import ChainState

# Independent chains give a standard error whatever the autocorrelation. Fewer than this are cut
# into batches, and each batch into pieces that show whether the batches are long enough.
_ENOUGH_CHAINS = 16
_BATCHES = 32
_PIECES = 4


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


class _Sums:
    """Sums of the values over each piece of each chain, as (chains, pieces, values)."""

    def __init__(self, observer: Observer, group: SingleProcess, chains: int, draws: int) -> None:
        self.layout = Layout.of(observer.example)
        like = tensors_of(observer.example)[0]
        self.batched = chains < _ENOUGH_CHAINS
        wanted = _PIECES * math.ceil(_BATCHES / chains) if self.batched else 2
        self.pieces = min(wanted, draws)
        self.edges = [draws * piece // self.pieces for piece in range(self.pieces + 1)]
        dtype = summing_dtype(like.device)
        self.sums = like.new_zeros(chains, self.pieces, self.layout.size, dtype=dtype)
        self.squares = torch.zeros_like(self.sums[:, 0])
        self.group = group
        self.seen = self.piece = 0

    def add(self, observed: Position) -> None:
        values = self.layout.flatten(map_position(lambda each: each.to(self.sums), observed))
        self.squares[self.group.rows] += values.square().sum(1)
        while values.shape[1]:
            taken = min(values.shape[1], self.edges[self.piece + 1] - self.seen)
            self.sums[self.group.rows, self.piece] += values[:, :taken].sum(1)
            values, self.seen = values[:, taken:], self.seen + taken
            self.piece += self.seen == self.edges[self.piece + 1]

    def result(self, finite: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, list[Finding]]:
        self.group.fill_rows(self.sums)
        sums = self.sums[finite]
        mean = sums.sum((0, 1)) / (len(sums) * self.seen)
        deviations = sums - sums.new_tensor(self.edges).diff()[:, None] * mean
        batches = torch.cat([batch.sum(1) for batch in deviations.split(_PIECES, 1)])
        variance = batches.square().sum(0) * len(batches) / (len(batches) - 1)
        stderr = variance.sqrt() / (len(sums) * self.seen)
        if len(batches) == 1:
            stderr = torch.full_like(mean, math.inf)
        neighbours = (deviations[:, 1:] * deviations[:, :-1]).sum((0, 1))
        if not (self.batched and (neighbours > 0.6 * deviations.square().sum((0, 1))).any()):
            return mean, stderr, []
        message = (
            "The run is too short for the autocorrelation of f, so stderr is too small. Raise "
            f"num_steps, or run at least {_ENOUGH_CHAINS} chains."
        )
        return mean, stderr, [(ConvergenceWarning, message)]

    def halves(self, finite: torch.Tensor) -> Halves:
        """After `result`. The two halves of a chain are given the mean of their variances."""
        self.group.fill_rows(self.squares)
        middle = self.pieces // 2
        sums = torch.stack([half.sum(1) for half in self.sums[finite].tensor_split([middle], 1)], 1)
        lengths = sums.new_tensor([0, self.edges[middle], self.seen]).diff()[:, None]
        means = sums / lengths
        variances = (self.squares[finite] - (sums * means).sum(1)) / self.seen
        return Halves(means, variances[:, None], self.seen // 2)

    def name(self, column: int) -> str:
        return self.layout.name_coordinate(column, "f")


@untraced
def estimate(
    kernel: Kernel,
    init: Position | ChainState,
    f: Function,
    num_steps: int,
    *,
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

    `num_steps` is rounded down to a multiple of `thin`.
    `f` maps the batch to `(chains, ...)`, or to a dict of such tensors, and should have no side
    effects. The other arguments are those of `sample`.
    """
    thin = whole_number("thin", thin, 1)
    draws = whole_number("num_steps", num_steps, thin) // thin
    if f is None:
        raise TypeError("f must be a function of x, got None.")
    with driving(
        kernel,
        init,
        draws * thin,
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
        sums = _Sums(observer, driver.group, chains, draws)
        result = driver.run(observer, sums.add)
        finite = finite_chains(result.state.nonfinite, "estimate")
        mean, stderr, findings = sums.result(finite)
        if draws >= DRAWS_TO_TELL and driver.settings.has_one_law(driver.drift_fn):
            findings += check_averages(sums.halves(finite), sums.name)
        report = make_report(result, draws * thin, driver.backend, findings, driver.findings)
    values = [sums.layout.unflatten(each.to(result.bound.start)) for each in (mean, stderr)]
    return Estimate(values[0], values[1], result.state, filled_in(kernel, result.state), report)
