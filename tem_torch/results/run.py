"""The result of `sample`."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch._util.archive import PathLike
from tem_torch.errors import ConvergenceWarning, warn
from tem_torch.kernels.base import Kernel
from tem_torch.layout import describe_shape
from tem_torch.results.arviz import to_arviz
from tem_torch.results.groups import POOLED_LAWS, ReportOfGroups, chosen_group, joined_draws
from tem_torch.results.npz import save_draws
from tem_torch.results.report import Report
from tem_torch.results.summary import (
    PeriodsByKey,
    Summary,
    summarise,
)
from tem_torch.state import ChainState, state_of_groups


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `sample`.

    Attributes:
        samples: `(chain, draw, *event)`, or a dict of such tensors.
        state: where the chains stopped; pass it to `sample` to carry on.
        kernel: the kernel with every automatic setting filled in. With `groups`, each group has
            its own, and this is the one that was given.
        report: whether the run went well.
        periods: internal; the coordinates of the samples that wrap.
        diverging: internal; for a Pyro model, whether the step that gave each draw diverged.
        pools_laws: internal; whether the chains have several laws, and no groups.
    """

    samples: Any
    state: ChainState
    kernel: Kernel
    report: Report
    periods: PeriodsByKey | None = None
    diverging: torch.Tensor | None = None
    _groups: tuple["Run", ...] = dataclasses.field(default=(), kw_only=True)
    pools_laws: bool = dataclasses.field(default=False, kw_only=True)

    def group(self, index: int) -> "Run":
        """That group's run, with its own kernel, state and report, as if it had run alone.

        Examples:
            >>> heat = torch.tensor([1.0, 4.0]).repeat_interleave(32)
            >>> kernel = tt.MALT(tt.targets.Gaussian(1.0), temperature=heat)
            >>> run = tt.sample(kernel, torch.zeros(64, 1), 100, groups=2, seed=0)
            >>> run.group(1).samples.shape, round(run.group(1).samples.std().item())
            (torch.Size([32, 100, 1]), 2)
        """
        return chosen_group(self, self._groups, index)

    def summary(self) -> Summary:
        """The mean, sd, quantiles, effective sample sizes and R-hat of each coordinate.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> run = tt.sample(kernel, well.start(64), num_samples=20, thin=10, seed=0)
            >>> run.summary().mean.shape
            torch.Size([2])
        """
        if self.pools_laws:
            warn(POOLED_LAWS.format("summary"), ConvergenceWarning)
        groups = len(self._groups) or 1
        return summarise(self.samples, self.report.nonfinite, self.periods or {}, groups)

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
        return to_arviz(self.samples, self.report.nonfinite, len(self._groups) or 1)

    def __repr__(self) -> str:
        return f"Run with samples of shape {describe_shape(self.samples)}\n{self.report}"


def run_of_groups(runs: list[Run], kernel: Kernel, warnings: tuple[str, ...]) -> Run:
    """It empties `runs`, so that the draws are held only once."""
    parts, groups = (
        [each.samples for each in runs],
        [dataclasses.replace(e, samples=None) for e in runs],
    )
    runs.clear()
    samples = joined_draws(parts)
    groups = [dataclasses.replace(e, samples=own) for e, own in zip(groups, parts, strict=True)]
    state = state_of_groups([each.state for each in groups])
    report = ReportOfGroups.of([each.report for each in groups], warnings)
    return Run(samples, state, kernel, report, groups[0].periods, _groups=tuple(groups))
