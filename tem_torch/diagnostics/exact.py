"""The exact Wasserstein-1 distance."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import torch
from torch.distributions import Distribution

from tem_torch._util.checks import whole_number
from tem_torch._util.memory import require_room
from tem_torch._util.overlap import ignoring_warnings
from tem_torch.diagnostics.line import cdf_of, cdf_w1
from tem_torch.diagnostics.sample_sets import (
    EventDims,
    SampleSet,
    partner,
    require_same_size,
    sample_set_of,
)
from tem_torch.diagnostics.sliced import projected_w1
from tem_torch.noise import resolve_seed

_MOST_PAIRS = 10**8
# The costs, the plan, and the solver's own arrays.
_BYTES_A_PAIR = 48
_DRAWS_IN_PLACE_OF_A_CDF = 2**20
_ADVICE = "Use tt.diagnostics.sliced_w1, which takes any size, or pass fewer samples."


@torch.no_grad()
def w1(
    x: Any,
    y: Any,
    *,
    x_weights: Any = None,
    y_weights: Any = None,
    event_dims: EventDims = None,
    seed: int | None = None,
    max_iterations: int = 10**9,
) -> torch.Tensor:
    """The least mean Euclidean distance over which `x` can be moved onto `y`, with no gradient.

    In several dimensions it takes at most 10⁸ pairs (10,000 samples a side), and is mostly
    sampling noise unless `d` is small: `compare` says whether a distance means anything.

    Args:
        x: a `Run`, `(n,)` or `(n, d)`.
        y: the same, or a distribution. One of a single coordinate is used through its CDF, or
            through 2²⁰ samples if it has none; any other through as many samples as `x` has.
        x_weights, y_weights: one non-negative weight per sample, of any sum.
        event_dims: how many last axes make up one sample, for tensors of more than two axes.
        seed: for the samples of a distribution.
        max_iterations: the solver's limit, which it is an error to reach.

    Examples:
        >>> tt.diagnostics.w1(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 3.0]))
        tensor(2.)
    """
    first = sample_set_of("x", x, event_dims, x_weights)
    iterations = whole_number("max_iterations", max_iterations, 1)
    scalar, sampled = first.layout.size == 1, isinstance(y, Distribution)
    if sampled:
        require_same_size(first, (y.batch_shape + y.event_shape).numel())
        _require_mean(y)
        if scalar and y_weights is None and (cdf := cdf_of(y)):
            return cdf_w1(first.points[:, 0].cpu(), first.masses().cpu(), cdf).to(first.draws)
    seed = resolve_seed(seed) if sampled or seed is not None else 0
    fewest = _DRAWS_IN_PLACE_OF_A_CDF if scalar else 1
    first, second = partner(first, y, event_dims, y_weights, seed, fewest)
    if scalar:
        return projected_w1(first.points.T, second.points.T, first, second)[0]
    return first.draws.new_tensor(_transport_cost(first, second, iterations))


def _require_mean(target: Distribution) -> None:
    with contextlib.suppress(NotImplementedError):
        if not target.mean.isfinite().all():
            raise ValueError(f"y = {target} has no finite mean, so its W1 from x is infinite.")


def _interruptibly(call: Callable[[], Any]) -> Any:
    """Python acts on Ctrl-C only between calls, so a thread makes this one, and can be left."""
    outcome = Future[Any]()

    def work() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    # An executor's thread would be waited for at exit.
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.05)
    return outcome.result()


def _transport_cost(first: SampleSet, second: SampleSet, iterations: int) -> float:
    n, m = len(first.points), len(second.points)
    what = f"Exact W1 between {n:,} and {m:,} samples in {first.layout.size} dimensions"
    if n * m > _MOST_PAIRS:
        raise ValueError(f"{what} is past the limit of {_MOST_PAIRS:,} pairs. {_ADVICE}")
    require_room(n * m * _BYTES_A_PAIR, torch.device("cpu"), what, _ADVICE)
    import ot

    x, y = first.points.cpu().double(), second.points.cpu().double()
    # The solver's tolerances are absolute, so it is given costs of order 1.
    center = x.mean(0)
    scale = max((x - center).abs().max().item(), (y - center).abs().max().item()) or 1.0
    x, y = (x - center) / scale, (y - center) / scale
    masses = first.masses().cpu().numpy(), second.masses().cpu().numpy()

    def solve(mode: str) -> float:
        costs = torch.cdist(x, y, compute_mode=mode).numpy()
        with ignoring_warnings():  # The solver's warning becomes the error below.
            plan, log = _interruptibly(
                lambda: ot.emd(*masses, costs, numItermax=iterations, log=True, center_dual=False)
            )
        if log["result_code"] != 1:
            raise RuntimeError(
                f"{what} was not found within max_iterations={iterations:,}. The solver says: "
                f"{log['warning']}. Raise max_iterations, or use tt.diagnostics.sliced_w1."
            )
        plan = torch.from_numpy(plan)
        rows, columns = plan.nonzero().T
        return float(plan[rows, columns] @ torch.linalg.vector_norm(x[rows] - y[columns], dim=-1))

    # Distances from a matrix product are fast, but blur below 1e-8 of the clouds' size.
    cost = solve("use_mm_for_euclid_dist")
    return scale * (solve("donot_use_mm_for_euclid_dist") if 0 < cost < 1e-5 else cost)
