"""Summaries of draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch._util.isolation import safe_after_fork
from tem_torch.convergence.halves import Halves
from tem_torch.errors import ConvergenceWarning, name_chains, warn
from tem_torch.layout import Layout, Position, map_position
from tem_torch.results.ranks import (
    FEWEST_DRAWS,
    monte_carlo_errors,
    plain_ess,
    quantile,
    rank_diagnostics,
)
from tem_torch.state import blocks
from tem_torch.truncation.periods import Periods

_ELEMENTS_AT_ONCE = 2**19
_PRINTED_ROWS = 30
_VALUES, _ERRORS = ("mean", "sd", "q5", "q50", "q95"), ("mcse_mean", "mcse_sd")
_PLAIN, _RANKED = ("ess", "r_hat"), ("ess_bulk", "ess_tail", "rank_r_hat")
_COLUMNS = (*_VALUES, *_PLAIN, *_RANKED, *_ERRORS)

# The periods of each tensor that has any, by its key. That of a plain tensor is None.
PeriodsByKey = Mapping[str | None, Periods]


@dataclass(frozen=True, eq=False)
class Summary:
    """Statistics over chains and draws, each shaped like one draw. Print it for a table.

    For a coordinate that wraps, the mean and the sd are circular, the quantiles are taken round
    the mean, and the diagnostics are the worse of those of its cosine and its sine. Diagnostics are
    NaN with fewer than 4 draws, and for a constant. With `groups`, each statistic has a leading
    axis for the group.

    Attributes:
        q5, q50, q95: quantiles.
        ess, r_hat: the effective sample size and the split R-hat of the values, as in Pyro.
        ess_bulk, ess_tail, rank_r_hat: the rank-normalised forms, which ArviZ and Stan report.
        mcse_mean, mcse_sd: the Monte Carlo standard errors of the mean and of the sd.
        left_out: the chains that were not finite.
    """

    mean: Position
    sd: Position
    q5: Position
    q50: Position
    q95: Position
    ess: Position
    r_hat: Position
    left_out: tuple[int, ...]
    ess_bulk: Any = None
    ess_tail: Any = None
    rank_r_hat: Any = None
    mcse_mean: Any = None
    mcse_sd: Any = None
    # Whether each statistic has a leading axis for the group.
    _grouped: bool = False

    def __getitem__(self, column: str) -> Position:
        if column not in _COLUMNS:
            raise KeyError(f"{column!r} is not one of {', '.join(_COLUMNS)}.")
        value: Position = getattr(self, column)
        return value

    def __repr__(self) -> str:
        layout = Layout.of(self.mean, batch_dims=int(self._grouped))
        # One that an earlier release pickled may have no errors, or no ranks either.
        numbers = _VALUES + _ERRORS * (self.mcse_mean is not None)
        columns, first_ess = numbers + (_PLAIN if self.ess_bulk is None else _RANKED), len(numbers)
        table = torch.stack([layout.flatten(self[column]).flatten() for column in columns], 1)
        names = [
            f"group {row // layout.size}: " * self._grouped
            + layout.name_coordinate(row % layout.size)
            for row in range(min(len(table), _PRINTED_ROWS))
        ]
        width = max(map(len, names))
        lines = [" " * width + "".join(f"{column:>11}" for column in columns)]
        for name, (*values, r_hat) in zip(names, table[: len(names)].tolist(), strict=True):
            cells = [f"{each:>11.4g}" for each in values[: len(_VALUES)]]
            cells += [f"{each:>11.2g}" for each in values[len(_VALUES) : first_ess]]
            cells += [f"{each:>11.0f}" for each in values[first_ess:]]
            lines.append(f"{name:<{width}}{''.join(cells)}{r_hat:>11.3f}")
        if len(table) > len(names):
            lines.append(
                f"... and {len(table) - len(names)} more; over all, the smallest ess is "
                f"{table[:, first_ess:-1].nan_to_num(math.inf).min():.0f} and the largest r_hat "
                f"{table[:, -1].nan_to_num(0).max():.3f}"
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


def periods_by_key(periods: Periods | None, layout: Layout) -> PeriodsByKey:
    if periods is None:
        return {}
    sizes = [math.prod(shape) for shape in layout.shapes]
    parts = map(Periods, *(each.cpu().double().split(sizes) for each in periods))
    keyed = zip(layout.keys or (None,), parts, strict=True)
    return {key: part for key, part in keyed if part.wraps.any()}


def _columns(draws: torch.Tensor) -> torch.Tensor:
    """The statistics, (columns, d), of (chains, draws, d)."""
    pooled = draws.flatten(0, 1)
    diagnostics = pooled.new_full((len(_COLUMNS) - len(_VALUES), pooled.shape[1]), math.nan)
    varies = (pooled != pooled[0]).any(0) & pooled.isfinite().all(0)
    if draws.shape[1] >= FEWEST_DRAWS and varies.any():
        moving = draws[..., varies]
        plain = plain_ess(moving), Halves.of(moving).r_hat()
        diagnostics[:, varies] = torch.stack(
            [*plain, *rank_diagnostics(moving), *monte_carlo_errors(moving)]
        )
    sd = pooled.std(0) if len(pooled) > 1 else torch.full_like(pooled[0], math.nan)
    quantiles = quantile(pooled, (0.05, 0.5, 0.95))
    return torch.stack([pooled.mean(0), sd, *quantiles, *diagnostics])


def _circular_columns(draws: torch.Tensor, periods: Periods) -> torch.Tensor:
    mean, phases = periods.mean(draws.flatten(0, 1)), periods.phases(draws)
    columns = _columns(mean + periods.shortest(draws - mean))
    cosine, sine = _columns(phases.cos()), _columns(phases.sin())
    resultant = torch.hypot(cosine[0], sine[0]).clamp_max(1)
    sd = (-2 * resultant.log()).sqrt() * periods.lengths / (2 * math.pi)
    worse = [
        (torch.fmax if name.endswith("r_hat") else torch.fmin)(*pair)
        for name, *pair in zip(_PLAIN + _RANKED, cosine[5:], sine[5:], strict=False)
    ]
    # By the delta method: the sine about the mean turns it, and the cosine sets the resultant.
    about = phases - periods.phases(mean)
    turning, shortening = (_columns(each)[-2] / resultant for each in (about.sin(), about.cos()))
    unit = periods.lengths / (2 * math.pi)
    errors = turning * unit, shortening * unit**2 / sd
    return torch.stack([mean, sd, *periods.wrap(columns[2:5]), *worse, *errors]).where(
        periods.wraps, columns
    )


@safe_after_fork()
def summarise(
    samples: Position, nonfinite: torch.Tensor, periods: PeriodsByKey, groups: int = 1
) -> Summary:
    """A group whose chains have all failed gets NaN."""
    finite = finite_chains(nonfinite, "summary").cpu()

    def tables_of(key: str | None, part: torch.Tensor) -> torch.Tensor:
        each = [table(key, part[rows], finite[rows]) for rows in blocks(len(finite), groups)]
        return torch.stack(each, 1) if groups > 1 else each[0]

    def table(key: str | None, part: torch.Tensor, kept: torch.Tensor) -> torch.Tensor:
        flat, found = part.reshape(*part.shape[:2], -1), []
        width = max(1, _ELEMENTS_AT_ONCE // (flat.shape[0] * flat.shape[1]))
        for first in range(0, flat.shape[2], width):
            chosen = slice(first, first + width)
            block = flat[..., chosen].cpu().double()
            block = block[kept] if kept.any() else block * math.nan
            own = Periods(*(each[chosen] for each in periods[key])) if key in periods else None
            found.append(_circular_columns(block, own) if own else _columns(block))
        dtype = part.dtype if part.is_floating_point() else torch.float32
        return torch.cat(found, -1).reshape(-1, *part.shape[2:]).to(dtype).to(part.device)

    if isinstance(samples, torch.Tensor):
        tables: Position = tables_of(None, samples)
    else:
        tables = {key: tables_of(key, part) for key, part in samples.items()}
    columns: list[Any] = [
        map_position(lambda each, row=row: each[row], tables) for row in range(len(_COLUMNS))
    ]
    left_out = tuple(nonfinite.nonzero().flatten().tolist())
    return Summary(
        **dict(zip(_COLUMNS, columns, strict=True)), left_out=left_out, _grouped=groups > 1
    )
