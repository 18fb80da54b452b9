"""The sums behind `estimate`: a mean and its standard error, in constant memory."""

import math

import torch

from tem_torch._util.devices import summing_dtype
from tem_torch.convergence.evidence import Evidence
from tem_torch.convergence.halves import Halves
from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.layout import Layout, Position, map_position, tensors_of
from tem_torch.runtime.distributed import SingleProcess
from tem_torch.scheme.observer import Observer

# Independent chains give a standard error whatever the autocorrelation. Fewer than this are cut
# into batches, and each batch into pieces that show whether the batches are long enough.
_ENOUGH_CHAINS = 16
_BATCHES = 32
_PIECES = 4


class Sums:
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

    def extend(self, draws: int) -> None:
        """Go on to so many `draws` in all. Those so far become the first half of the pieces."""
        half = self.pieces // 2
        self.sums[:, :half] = self.sums.unflatten(1, (half, 2)).sum(2)
        self.sums[:, half:] = 0
        more = [self.seen + (draws - self.seen) * piece // half for piece in range(1, half + 1)]
        self.edges, self.piece = self.edges[::2] + more, half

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

    def evidence(self, finite: torch.Tensor) -> Evidence:
        """After `result`. The two halves of a chain are given the mean of their variances."""
        self.group.fill_rows(self.squares)
        middle = self.pieces // 2
        sums = torch.stack([half.sum(1) for half in self.sums[finite].tensor_split([middle], 1)], 1)
        lengths = sums.new_tensor([0, self.edges[middle], self.seen]).diff()[:, None]
        means = sums / lengths
        variances = (self.squares[finite] - (sums * means).sum(1)) / self.seen
        variances = variances[:, None].expand_as(means)
        return Evidence(
            Halves(means.cpu(), variances.cpu(), self.seen // 2),
            finite.cpu().nonzero()[:, 0],
            lambda column: self.layout.name_coordinate(column, "f"),
            self.layout.size,
        )
