"""`thin="auto"`: the steps after which a chain has nearly forgotten where it was."""

import math
from typing import NamedTuple

import torch

from tem_torch.layout import Position
from tem_torch.runtime.loop import Runner

_KEPT_ELEMENTS, _MOST_SNAPSHOTS, _FEWEST_SNAPSHOTS = 2**18, 256, 32
# An autoregression has this correlation at a lag of its integrated autocorrelation time.
_FORGOTTEN = math.exp(-2)
# Chains that go no farther than this factor in four times the steps have filled their wells.
_PLATEAU = 1.15


class AutoThin(NamedTuple):
    """At most `largest`. Eager steps are dear, so `eager_draws` then make an independent one."""

    largest: int = 1000
    eager_draws: int = 1


def steps_to_forget(runner: Runner, end: int) -> float:
    """Take the steps up to `end`, with a runner that keeps positions, and see how fast they mix."""
    chains, size = runner.bound.start.shape
    columns = math.ceil(size * min(chains, 16) * _FEWEST_SNAPSHOTS / _KEPT_ELEMENTS)
    width, first = math.ceil(size / columns), runner.group.rows.start or 0
    rows = math.ceil(chains * width * _FEWEST_SNAPSHOTS / _KEPT_ELEMENTS)
    count = min(_MOST_SNAPSHOTS, _KEPT_ELEMENTS * rows // (chains * width))
    stride, kept = math.ceil((end - runner.step) / count), []

    def keep(position: Position, *_flags: torch.Tensor) -> None:
        x = runner.bound.layout.flatten(position)[-first % rows :: rows]
        x = periods.embedded(x) if (periods := runner.bound.context.periods) else x
        kept.append(x[..., ::columns].cpu())

    runner.advance_to(end, thin=stride, sink=keep)
    path = torch.cat([each.cpu() for each in runner.group.collect(torch.cat(kept, 1))])
    return stride * _lag_to_forget(path[~runner.result().state.nonfinite[::rows].cpu()])


def _lag_to_forget(path: torch.Tensor) -> float:
    """From (chains, snapshots, d), for the slowest coordinate."""
    if not len(path) or path.shape[1] < 4:
        return 1
    # In ranks, a stray chain weighs no more than any other.
    pooled = path.flatten(0, 1).T.contiguous()
    ranks = torch.searchsorted(pooled.sort().values, pooled).T.reshape(path.shape).float()
    variance = ranks.flatten(0, 1).var(0)
    lags = [2**power for power in range(int(math.log2(path.shape[1] / 2)) + 1)]
    moved = torch.stack([(ranks[:, k:] - ranks[:, :-k]).square().mean((0, 1)) / 2 for k in lags])
    if len(lags) > 2:  # No thinning carries a chain between modes, so they do not count.
        variance = torch.where(
            moved[-1] < _PLATEAU * moved[-3], moved[-1].minimum(variance), variance
        )
    correlation = (1 - moved / variance).nan_to_num(0).clamp(_FORGOTTEN, 1 - 1e-6)
    # Each lag's correlation is extrapolated. The first lag that has lost most of it is believed.
    needed = torch.tensor(lags)[:, None] * math.log(_FORGOTTEN) / correlation.log()
    believed = (correlation > math.exp(-1)).cumprod(0).sum(0).clamp_max(len(lags) - 1)
    return needed.gather(0, believed[None]).max().item()
