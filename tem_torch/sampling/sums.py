"""The sums behind `estimate`: a mean, its error and the spread, in constant memory."""

import math

import torch

from tem_torch._util.devices import summing_dtype
from tem_torch._util.memory import require_room
from tem_torch.convergence.chain_statistics import ChainStatistics
from tem_torch.convergence.halves import Halves
from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.layout import Layout, Position, map_position, tensors_of
from tem_torch.results.estimate import Averages
from tem_torch.runtime.distributed import SingleProcess
from tem_torch.scheme.observer import Observer

# Independent chains give a standard error whatever the autocorrelation. Fewer than this are cut
# into batches, and each batch into pieces that show whether the batches are long enough.
_ENOUGH_CHAINS = 16
_BATCHES = 32
_PIECES = 4
# The sums, and the temporaries that their statistics take.
_COPIES = 3


class Sums:
    """Sums of the values over each piece of each chain, as (chains, pieces, values).

    They are taken about each chain's first value, its `origin`, so that the spread loses no digits.
    The statistics are of the chains that a mask marks, and so can be of any group of them.
    """

    def __init__(self, observer: Observer, group: SingleProcess, chains: int, draws: int) -> None:
        self.layout = Layout.of(observer.example)
        like = tensors_of(observer.example)[0]
        self.batched = chains < _ENOUGH_CHAINS
        wanted = _PIECES * math.ceil(_BATCHES / chains) if self.batched else 2
        self.pieces = min(wanted, draws)
        self.edges = [draws * piece // self.pieces for piece in range(self.pieces + 1)]
        dtype = summing_dtype(like.device)
        require_room(
            _COPIES * chains * (self.pieces + 1) * self.layout.size * dtype.itemsize,
            like.device,
            f"The sums of the {self.layout.size:,} values of f",
            f"Return fewer from f. The sums are smallest with {_ENOUGH_CHAINS} chains.",
        )
        self.sums = like.new_zeros(chains, self.pieces, self.layout.size, dtype=dtype)
        self.origin, self.squares = self.sums.new_zeros(2, chains, self.layout.size)
        self.group = group
        self.seen = self.piece = 0

    def add(self, observed: Position) -> None:
        values = self.layout.flatten(map_position(lambda each: each.to(self.sums), observed))
        if not self.seen:
            self.origin[self.group.rows] = values[:, 0].nan_to_num(0, 0, 0)
        values = values - self.origin[self.group.rows, None]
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

    def close(self) -> None:
        """The run has ended, perhaps early, so the pieces end where the draws do."""
        self.edges = [min(edge, self.seen) for edge in self.edges]
        self.pieces = max(1, self.edges.index(self.seen))
        self.sums, self.edges = self.sums[:, : self.pieces], self.edges[: self.pieces + 1]

    def result(self, finite: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, list[Finding]]:
        """The mean, its error and any doubt about that. It gathers the sums of all ranks."""
        for each in self.sums, self.origin, self.squares:
            self.group.fill_rows(each)
        averages = self.averages(finite)
        if not (self.batched and _are_correlated(self._deviations(finite)[1])):
            return averages.mean, averages.stderr, []
        message = (
            "The run is too short for the autocorrelation of f, so stderr is too small. Raise "
            f"num_steps, or run at least {_ENOUGH_CHAINS} chains."
        )
        return averages.mean, averages.stderr, [(ConvergenceWarning, message)]

    def averages(self, finite: torch.Tensor) -> Averages:
        """After `result`."""
        mean, deviations = self._deviations(finite)
        count, totals = len(deviations) * self.seen, self.sums.sum(1)[finite]
        within = (self.squares[finite] - totals.square() / self.seen).clamp_min(0)
        between = deviations.sum(1).square() / self.seen
        sd = ((within + between).sum(0) / (count - 1)).sqrt()
        batches = torch.cat([batch.sum(1) for batch in deviations.split(_PIECES, 1)])
        return Averages.of(mean, sd, batches / count, self.layout)

    def _deviations(self, finite: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The mean, and the sums about it."""
        sums, origin = self.sums[finite], self.origin[finite]
        offsets = origin - origin[0]
        mean = (offsets + sums.sum(1) / self.seen).mean(0)
        lengths = sums.new_tensor(self.edges).diff()[:, None]
        return origin[0] + mean, sums.addcmul_(lengths, (offsets - mean)[:, None])

    def statistics(self, finite: torch.Tensor) -> ChainStatistics:
        """After `result`. The two halves of a chain are given the mean of their variances."""
        middle = self.pieces // 2
        sums = torch.stack([half.sum(1) for half in self.sums[finite].tensor_split([middle], 1)], 1)
        lengths = sums.new_tensor([0, self.edges[middle], self.seen]).diff()[:, None]
        means = sums / lengths
        variances = (self.squares[finite] - (sums * means).sum(1)) / self.seen
        variances = variances[:, None].expand_as(means)
        return ChainStatistics(
            Halves((means + self.origin[finite, None]).cpu(), variances.cpu(), self.seen // 2),
            finite.cpu().nonzero()[:, 0],
            lambda column: self.layout.name_coordinate(column, "f"),
            self.layout.size,
        )


def _are_correlated(pieces: torch.Tensor) -> bool:
    neighbours = (pieces[:, 1:] * pieces[:, :-1]).sum((0, 1))
    return bool((neighbours > 0.6 * pieces.square().sum((0, 1))).any())
