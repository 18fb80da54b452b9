"""Summaries of draws."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch.convergence.halves import Halves
from tem_torch.errors import ConvergenceWarning, name_chains, warn
from tem_torch.layout import Layout, Position, map_position

_FEWEST_DRAWS = 4
_ELEMENTS_AT_ONCE = 2**22
_PRINTED_ROWS = 30
_COLUMNS = ("mean", "sd", "q5", "q50", "q95", "ess", "r_hat")


@dataclass(frozen=True, eq=False)
class Summary:
    """Statistics over chains and draws, each shaped like one draw. Print it for a table.

    `q5`, `q50` and `q95` are quantiles. `ess` is the effective sample size and `r_hat` the split
    R-hat; both are NaN with fewer than 4 draws. `left_out` lists the non-finite chains.
    """

    mean: Position
    sd: Position
    q5: Position
    q50: Position
    q95: Position
    ess: Position
    r_hat: Position
    left_out: tuple[int, ...]

    def __getitem__(self, column: str) -> Position:
        if column not in _COLUMNS:
            raise KeyError(f"{column!r} is not one of {', '.join(_COLUMNS)}.")
        value: Position = getattr(self, column)
        return value

    def __repr__(self) -> str:
        layout = Layout.of(self.mean, batch_dims=0)
        table = torch.stack([layout.flatten(self[column]) for column in _COLUMNS], 1)
        names = [layout.name_coordinate(row) for row in range(min(len(table), _PRINTED_ROWS))]
        width = max(map(len, names))
        lines = [" " * width + "".join(f"{column:>11}" for column in _COLUMNS)]
        for name, (*values, ess, r_hat) in zip(names, table[: len(names)].tolist(), strict=True):
            numbers = "".join(f"{value:>11.4g}" for value in values)
            lines.append(f"{name:<{width}}{numbers}{ess:>11.0f}{r_hat:>11.3f}")
        if len(table) > len(names):
            lines.append(
                f"... and {len(table) - len(names)} more; over all, the smallest ess is "
                f"{table[:, -2].min():.0f} and the largest r_hat {table[:, -1].max():.3f}"
            )
        if self.left_out:
            lines.append(f"Non-finite chains left out: {', '.join(map(str, self.left_out))}")
        return "\n".join(lines)


def finite_chains(nonfinite: torch.Tensor, what: str) -> torch.Tensor:
    """The chains to use, with a warning about the others."""
    if nonfinite.all():
        raise ValueError(f"Every chain met a non-finite value, so there is no {what}.")
    if nonfinite.any():
        warn(
            f"The {what} leaves out non-finite {name_chains(nonfinite)}. The other chains may "
            "under-represent where those failed.",
            ConvergenceWarning,
        )
    return ~nonfinite


def _columns(draws: torch.Tensor) -> torch.Tensor:
    """The statistics, (columns, d), of (chains, draws, d)."""
    from pyro.ops import stats

    draws = draws.cpu().double()
    pooled = draws.flatten(0, 1)
    ess = r_hat = torch.full_like(pooled[0], math.nan)
    if draws.shape[1] >= _FEWEST_DRAWS:
        ess, r_hat = stats.effective_sample_size(draws), Halves.of(draws).r_hat()
    sd = pooled.std(0) if len(pooled) > 1 else torch.full_like(pooled[0], math.nan)
    quantiles = stats.quantile(pooled, pooled.new_tensor([0.05, 0.5, 0.95]))
    return torch.stack([pooled.mean(0), sd, *quantiles, ess, r_hat])


def summarise(samples: Position, nonfinite: torch.Tensor) -> Summary:
    finite = finite_chains(nonfinite, "summary")

    def table(part: torch.Tensor) -> torch.Tensor:
        flat = part.reshape(*part.shape[:2], -1)
        width = max(1, _ELEMENTS_AT_ONCE // (flat.shape[0] * flat.shape[1]))
        blocks = [_columns(block[finite.to(part.device)]) for block in flat.split(width, -1)]
        dtype = part.dtype if part.is_floating_point() else torch.float32
        return torch.cat(blocks, -1).reshape(-1, *part.shape[2:]).to(part.device, dtype)

    tables = map_position(table, samples)
    columns: list[Any] = [
        map_position(lambda each, row=row: each[row], tables) for row in range(len(_COLUMNS))
    ]
    left_out = tuple(nonfinite.nonzero().flatten().tolist())
    return Summary(**dict(zip(_COLUMNS, columns, strict=True)), left_out=left_out)
