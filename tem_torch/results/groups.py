"""The results of a batch's groups, put together."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from tem_torch.layout import Position, map_position, tensors_of
from tem_torch.results.report import Report, printable

T = TypeVar("T")

_PRINTED_GROUPS = 30
POOLED_LAWS = (
    "This {} pools chains whose chain_args or temperatures differ, so it is that of a mixture of "
    "their laws. To get each law's own, put its chains side by side, and pass groups=."
)


def chosen_group(whole: T, groups: Sequence[T], index: int) -> T:
    """A result without groups is its own only one."""
    groups = groups or [whole]
    if not -len(groups) <= operator.index(index) < len(groups):
        raise IndexError(f"There is no group {index}: they are numbered 0 to {len(groups) - 1}.")
    return groups[index]


def joined_draws(parts: list[Position]) -> Position:
    """As many draws as all have. Each part becomes a view, so that its own memory is freed."""
    chains = len(tensors_of(parts[0])[0])
    draws = min(tensors_of(part)[0].shape[1] for part in parts)
    whole: Position = map_position(
        lambda part: part.new_empty(len(parts) * chains, draws, *part.shape[2:]), parts[0]
    )
    for number in range(len(parts)):
        rows = map_position(lambda part, at=number * chains: part[at : at + chains], whole)
        parts[number] = map_position(
            lambda out, old: out.copy_(old[:, :draws]), rows, parts[number]
        )
    return whole


@dataclass(frozen=True, eq=False, repr=False)
class ReportOfGroups(Report):
    """`step_size`, `log_normalizer` and its error have an entry for each of the `groups`."""

    groups: tuple[Report, ...] = ()

    @classmethod
    def of(cls, reports: Sequence[Report], warnings: tuple[str, ...]) -> "ReportOfGroups":
        first, chains = reports[0], len(reports[0].nonfinite)

        def combined(how: Any, *names: str) -> dict[str, Any]:
            columns = {name: [getattr(each, name) for each in reports] for name in names}
            return {
                name: None if any(each is None for each in column) else how(column)
                for name, column in columns.items()
            }

        def by_group(values: list[float]) -> torch.Tensor:
            return torch.tensor(values, dtype=torch.float64, device="cpu")

        slowest = next((each for each in reports if each.compiler is None), first)
        return cls(
            **combined(torch.cat, "truncated_fraction", "nonfinite", "acceptance_rate"),
            **combined(by_group, "step_size", "log_normalizer", "log_normalizer_stderr"),
            **combined(max, "cut_mass", "warmup_steps", "thin", "barrier"),
            **combined(sum, "restarts", "round_trips"),
            **combined(lambda each: round(sum(each) / len(each)), "gradients", "warmup_gradients"),
            backend=slowest.backend,
            backend_reason=slowest.backend_reason,
            compiler=slowest.compiler,
            warnings=warnings,
            odd_chains=tuple(
                number * chains + chain
                for number, each in enumerate(reports)
                for chain in each.odd_chains
            ),
            groups=tuple(reports),
        )

    def __repr__(self) -> str:
        rows = [_row(*each) for each in enumerate(self.groups[:_PRINTED_GROUPS])]
        titles = list(dict.fromkeys(title for row in rows for title in row))
        table = [titles, *([row.get(title, "") for title in titles] for row in rows)]
        widths = [max(map(len, column)) + 2 for column in zip(*table, strict=True)]
        lines = [f"backend     {self._backend()}"]
        lines += ["".join(map(str.ljust, row, widths)).rstrip() for row in table]
        if len(self.groups) > len(rows):
            lines.append(f"... and {len(self.groups) - len(rows)} more groups")
        return printable([*lines, *(f"warning     {text}" for text in self.warnings)])


def _row(number: int, report: Report) -> dict[str, str]:
    row = {
        "group": str(number),
        "step size": f"{report.step_size:.4g}",
        "truncated": f"{report.truncated_fraction.mean():.3%}",
        "warm-up": str(report.warmup_steps),
    }
    if report.acceptance_rate is not None:
        row["accepted"] = f"{report.acceptance_rate.mean():.1%}"
    if report.betas is not None:
        row["log Z"] = f"{report.log_normalizer:.3f} ± {report.log_normalizer_stderr:.2g}"
    if report.nonfinite.any():
        row["non-finite"] = str(int(report.nonfinite.sum()))
    return row
