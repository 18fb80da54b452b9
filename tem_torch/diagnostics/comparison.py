"""Whether two samples differ by more than chance."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch.distributions import Distribution

from tem_torch._util.checks import real_number, whole_number
from tem_torch._util.devices import exact_operand, product
from tem_torch._util.isolation import plain_torch
from tem_torch.diagnostics.independence import independent_points
from tem_torch.diagnostics.sample_sets import EventDims, derived_seed, draw, partner, sample_set_of
from tem_torch.diagnostics.sliced import centered, directions, sliced_w1
from tem_torch.noise import resolve_seed

_FEWEST_POINTS = 10
_FEWEST_TARGET_DRAWS = 1000
_SMALLEST_ALPHA = 1e-4
# With this many permutations beyond the threshold, little power is lost to their randomness.
_PERMUTATIONS_IN_THE_TAIL = 5
_FLOOR_REPEATS = 8
_BINS = 512
_LABELS_AT_ONCE = 2**25


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`. It is true if the samples are consistent.

    Attributes:
        distance: the sliced W1 between the independent samples.
        noise_floor: its mean between two samples of these sizes that both follow `y`.
        p_value: how often relabelling the samples at random gives so large a distance.
        alpha: the false-alarm rate.
        sizes: how many independent samples of `x` and `y` were compared.
        thinning: the draws of a chain for each one that was kept, in `x` and in `y`.
    """

    distance: float
    noise_floor: float
    p_value: float
    alpha: float
    sizes: tuple[int, int]
    thinning: tuple[int, int]

    @property
    def consistent(self) -> bool:
        """No difference was found. One well below the noise floor would not be."""
        return self.p_value > self.alpha

    def __bool__(self) -> bool:
        return self.consistent

    def __repr__(self) -> str:
        verdict = "No difference found" if self.consistent else "The samples differ"
        thinned = " and ".join(
            f"{size:,} independent samples" + (f" (1 draw in {thin})" if thin > 1 else "")
            for size, thin in zip(self.sizes, self.thinning, strict=True)
        )
        return (
            f"{verdict}: sliced W1 is {self.distance:.3g} and its noise floor "
            f"{self.noise_floor:.3g}; p = {self.p_value:.2g} at alpha = {self.alpha:g}, from "
            f"{thinned}."
        )


def compare(
    x: Any,
    y: Any,
    *,
    alpha: float = 0.01,
    seed: int | None = None,
    num_projections: int = 64,
    event_dims: EventDims = None,
) -> Comparison:
    """Test whether `x` follows the law of `y`, by permutations of the sliced W1 distance.

    The rows of `(n,)` and `(n, d)` tensors must be independent. A `Run`, or a `(chain, draw, ...)`
    tensor with `event_dims`, is first thinned until its draws are. Samples of one law are rejected
    with probability `alpha`. The other arguments are those of `sliced_w1`.

    Examples:
        >>> normal = torch.distributions.Normal(0.0, 1.0)
        >>> tt.diagnostics.compare(1 + torch.randn(500), normal, seed=0).consistent
        False
    """
    alpha, seed = real_number("alpha", alpha), resolve_seed(seed)
    if not _SMALLEST_ALPHA <= alpha < 1:
        raise ValueError(f"alpha must be at least {_SMALLEST_ALPHA} and below 1, got {alpha}.")
    count = whole_number("num_projections", num_projections, 1)
    first = sample_set_of("x", x, event_dims)
    with plain_torch(first.draws.device):
        a, x_thin = _enough_points("x", first.draws, seed)
        first = first._replace(draws=a[:, None])
        first, second = partner(first, y, event_dims, None, seed, _FEWEST_TARGET_DRAWS)
        a, (b, y_thin) = first.points, _enough_points("y", second.draws, seed)
        permutations = max(100, math.ceil(_PERMUTATIONS_IN_THE_TAIL / alpha))
        statistics = _relabelled_distances(a, b, permutations, count, seed)
        # Ties count against rejecting, and so must near-ties that rounding has parted.
        as_large = int((statistics >= statistics[0] * (1 - 1e-5)).sum())
        target = y if isinstance(y, Distribution) else b
        return Comparison(
            sliced_w1(a, b, count, seed).item(),
            noise_floor(target, (len(a), len(b)), count, seed),
            as_large / permutations,
            alpha,
            (len(a), len(b)),
            (x_thin, y_thin),
        )


def _enough_points(name: str, draws: torch.Tensor, seed: int) -> tuple[torch.Tensor, int]:
    points, thin = independent_points(draws.detach(), seed)
    if len(points) < _FEWEST_POINTS:
        raise ValueError(
            f"{name} holds only {len(points)} independent samples, and a verdict needs "
            f"{_FEWEST_POINTS}. Run more chains, or longer ones."
        )
    return points, thin


def noise_floor(
    target: Distribution | torch.Tensor, sizes: tuple[int, int], count: int, seed: int
) -> float:
    """The mean sliced W1 between two samples of a distribution, or two resamples of points."""
    generator = torch.Generator().manual_seed(derived_seed(seed, "floor"))

    def distance(repeat: int) -> float:
        if isinstance(target, Distribution):
            pooled = draw(target, sum(sizes), seed, f"floor {repeat}")
        else:
            rows = torch.randint(len(target), (sum(sizes),), generator=generator, device="cpu")
            pooled = target[rows.to(target.device)]
        return sliced_w1(pooled[: sizes[0]], pooled[sizes[0] :], count, seed).item()

    return sum(map(distance, range(_FLOOR_REPEATS))) / _FLOOR_REPEATS


def _relabelled_distances(
    x: torch.Tensor, y: torch.Tensor, permutations: int, count: int, seed: int
) -> torch.Tensor:
    """A multiple of sliced W1 under each labelling of the pooled points; the first is the true one.

    Neighbours in a projection are merged into bins, so a labelling costs one count a bin. The bins
    do not depend on the labels, so the test keeps its exact level.
    """
    pooled = exact_operand(torch.cat(centered(x, y)))
    total = len(pooled)
    # Even in log-odds: the bins narrow to single points in the tails, where the gaps are wide.
    odds = torch.linspace(-math.log(total), math.log(total), _BINS, device="cpu").double()
    edges = (odds.sigmoid() * total).round().long().clamp(1, total - 1).unique()
    edges = torch.nn.functional.pad(edges, (1, 0)).to(x.device)
    sizes = edges.diff(append=edges.new_full((1,), total))[:, None]
    generator = torch.Generator().manual_seed(derived_seed(seed, "labels"))

    def bin_sums(values: torch.Tensor, order: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.embedding_bag(order, values, edges, mode="sum").to(x.dtype)

    def labelling(index: int) -> torch.Tensor:
        shuffled = torch.randperm(total, generator=generator, device="cpu")
        return (shuffled if index else torch.arange(total, device="cpu")) < len(x)

    distances = []
    for batch in torch.arange(permutations, device="cpu").split(max(1, _LABELS_AT_ONCE // total)):
        labels = torch.stack([labelling(index) for index in batch.tolist()], 1).to(x.device).float()
        distance = x.new_zeros(len(batch))
        for rows in directions(x, count, seed, total):
            for shadow in product(rows, pooled.T):
                order = shadow.argsort()
                gaps = (bin_sums(shadow[:, None], order) / sizes)[:, 0].diff()
                surplus = bin_sums(labels, order) - sizes * (len(x) / total)
                distance += gaps @ surplus[:-1].cumsum(0).abs()
        distances.append(distance)
    return torch.cat(distances)
