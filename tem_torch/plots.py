"""Matplotlib figures. Each function draws on `ax`, or on a new figure, and returns the axes.

Samples are a `Run` or a tensor, as for `tt.diagnostics.w1`. A coordinate counts through the
flattened event. Further keywords go to the main Matplotlib call.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from scipy import ndimage
from torch.distributions import Distribution

from tem_torch._util.checks import whole_number
from tem_torch.coupling import ConvergenceBound
from tem_torch.diagnostics import GibbsReference, StrongError, sliced_w1
from tem_torch.diagnostics.comparison import noise_floor
from tem_torch.diagnostics.independence import independent_points
from tem_torch.diagnostics.sample_sets import EventDims, SampleSet, draw, partner, sample_set_of
from tem_torch.noise import resolve_seed

__all__ = [
    "convergence",
    "joint_density",
    "ladder",
    "marginal",
    "meeting_times",
    "step_error",
    "traces",
    "w1_along_run",
]

_TARGET_DRAWS = 100_000
_GRID = 160
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 1}


def traces(
    x: Any,
    coordinate: int = 0,
    *,
    max_chains: int = 8,
    event_dims: EventDims = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """One coordinate of the first `max_chains` chains, draw by draw.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> kernel = tt.TEM(well, step_size=0.05)
        >>> run = tt.sample(kernel, well.start(64), num_samples=20, thin=10, seed=0)
        >>> ax = tt.plots.traces(run, max_chains=3)
    """
    sample_set = _chains("traces", x, event_dims)
    shown = _column(sample_set, coordinate)[: whole_number("max_chains", max_chains, 1)]
    ax = _axes(ax, xlabel="draw", ylabel=sample_set.layout.name_coordinate(coordinate))
    ax.plot(shown.T, **_styled(style, linewidth=0.7))
    return ax


def marginal(
    x: Any,
    target: Any = None,
    coordinate: int = 0,
    *,
    bins: int = 60,
    event_dims: EventDims = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The histogram of one coordinate, beside that of `target`, a distribution or samples.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> kernel = tt.TEM(well, step_size=0.05)
        >>> run = tt.sample(kernel, well.start(64), num_samples=20, thin=10, seed=0)
        >>> ax = tt.plots.marginal(run, coordinate=1)
    """
    sample_set = sample_set_of("x", x, event_dims)
    values = _column(sample_set, coordinate).ravel()
    curve = None if target is None else _density(sample_set, target, coordinate, event_dims, bins)
    ax = _axes(ax, xlabel=sample_set.layout.name_coordinate(coordinate), ylabel="density")
    ax.hist(values, bins, density=True, **_styled(style, histtype="step", label="samples"))
    if curve:
        ax.plot(*curve, color="black", linewidth=1, label="target")
    if curve or "label" in style:
        ax.legend()
    return ax


def ladder(run: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The rungs of a run of `ParallelTempering`: the barrier up to each, against its `β`.

    The rungs of a tuned ladder are evenly spaced in height. A steep part is a phase transition.

    Examples:
        >>> wells = tt.targets.GaussianMixture([[-20.0], [20.0]])
        >>> run = tt.sample(tt.ParallelTempering(tt.MALA(wells)), wells.start(64), 50, seed=0)
        >>> ax = tt.plots.ladder(run)
    """
    report = getattr(run, "report", run)
    if getattr(report, "betas", None) is None:
        raise TypeError("ladder needs a run of tt.ParallelTempering, or its report.")
    betas, barriers = report.betas.numpy(), np.append(0, (1 - report.swap_rates.numpy()).cumsum())
    ax = _axes(ax, xlabel="β, from the reference to the target", ylabel="swaps refused, summed")
    ax.plot(betas, barriers, **_styled(style, marker="o", markersize=4))
    ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(betas[1])), linscale=0.5)
    ax.set_xlim(0, 1.2)
    return ax


def joint_density(
    x: Any,
    coordinates: tuple[int, int] = (0, 1),
    *,
    smoothing: float = 0.4,
    event_dims: EventDims = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A kernel density estimate of two coordinates: contours, or a surface on 3-D axes.

    `smoothing` scales Scott's bandwidth, which blurs rings and separate modes at 1.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> kernel = tt.TEM(well, step_size=0.05)
        >>> run = tt.sample(kernel, well.start(64), num_samples=20, thin=10, seed=0)
        >>> ax = tt.plots.joint_density(run)
    """
    sample_set = sample_set_of("x", x, event_dims)
    points = np.stack([_column(sample_set, each).ravel() for each in coordinates], 1)
    bandwidth = smoothing * len(points) ** (-1 / 6) * points.std(0)
    if not (bandwidth > 0).all():
        raise ValueError(
            f"A density needs samples that vary in coordinates {coordinates}, and a positive "
            f"smoothing, got {smoothing}."
        )
    limits = list(zip(points.min(0) - 3 * bandwidth, points.max(0) + 3 * bandwidth, strict=True))
    counts, edges = np.histogramdd(points, _GRID, limits, density=True)
    widths = np.array([each[1] - each[0] for each in edges])
    density = ndimage.gaussian_filter(counts, bandwidth / widths, mode="constant")
    grid = np.meshgrid(*map(_midpoints, edges), indexing="ij")
    xlabel, ylabel = map(sample_set.layout.name_coordinate, coordinates)
    ax = _axes(ax, xlabel=xlabel, ylabel=ylabel)
    if surface := getattr(ax, "plot_surface", None):
        surface(*grid, density, **_styled(style, cmap="viridis", rcount=80, ccount=80))
    else:
        ax.contourf(*grid, density, **_styled(style, levels=12, cmap="Blues"))
    return ax


def w1_along_run(
    x: Any,
    target: Any,
    *,
    num_points: int = 50,
    num_projections: int = 64,
    seed: int | None = None,
    event_dims: EventDims = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Sliced W1 from the chains at each draw to `target`, and the noise floor that it falls to.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> kernel = tt.TEM(well, step_size=0.05)
        >>> run = tt.sample(kernel, well.start(64), num_samples=20, thin=10, seed=0)
        >>> ax = tt.plots.w1_along_run(run, tt.diagnostics.gibbs_reference(well, -4, 4, cells=99))
    """
    sample_set, seed = _chains("w1_along_run", x, event_dims), resolve_seed(seed)
    chains, length, _ = sample_set.draws.shape
    last = sample_set._replace(draws=sample_set.draws[:, -1:])
    others, _ = independent_points(partner(last, target, event_dims, None, seed)[1].draws, seed)
    shown = np.linspace(0, length - 1, whole_number("num_points", num_points, 2))
    draws = np.unique(shown.round().astype(int))
    distances = [
        sliced_w1(sample_set.draws[:, i], others, num_projections, seed).item() for i in draws
    ]
    truth = target if isinstance(target, Distribution) else others
    floor = noise_floor(truth, (chains, len(others)), num_projections, seed)
    ylabel = "W1" if sample_set.layout.size == 1 else "sliced W1"
    ax = _axes(ax, xlabel="draw", ylabel=ylabel, yscale="log")
    ax.plot(draws, distances, **_styled(style, label="samples"))
    ax.axhline(floor, linestyle="--", label="noise floor", **_GUIDE)
    ax.legend()
    return ax


def step_error(
    result: StrongError, *, slopes: Sequence[float] = (0.5, 1), ax: Axes | None = None, **style: Any
) -> Axes:
    """`strong_error`'s errors against the step size, with two standard errors and slope guides.

    Examples:
        >>> kernel = tt.TEM(tt.targets.Gaussian(), step_size=0.1)
        >>> x0 = torch.ones(99, 1)
        >>> error = tt.diagnostics.strong_error(kernel, x0, 1, [0.1, 0.05], 1e-3, seed=0)
        >>> ax = tt.plots.step_error(error)
    """
    _require(result, StrongError, "tt.diagnostics.strong_error")
    order = np.argsort(result.step_sizes)
    sizes = np.array(result.step_sizes)[order]
    errors, stderr = _array(result.errors)[order], _array(result.stderr)[order]
    ax = _axes(ax, xlabel="step size", ylabel="strong error", yscale="log")
    ax.set_xscale("log", base=2)
    label = f"measured, order {result.order:.2f}"
    ax.errorbar(sizes, errors, 2 * stderr, **_styled(style, marker="o", label=label))
    for index, slope in enumerate(slopes):
        guide, dashes = errors[-1] * (sizes / sizes[-1]) ** slope, (":", "--", "-.")[index % 3]
        ax.plot(sizes, guide, linestyle=dashes, label=f"slope {slope:g}", **_GUIDE)
    ax.legend()
    return ax


def meeting_times(result: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The share of pairs still apart at each step, from a coupled state or a lagged result.

    Examples:
        >>> kernel = tt.TEM(tt.targets.Gaussian(), step_size=0.1)
        >>> bound = tt.coupling.convergence_bound(kernel, torch.ones(200, 1), lag=50, seed=0)
        >>> ax = tt.plots.meeting_times(bound)
    """
    if not hasattr(result, "meeting_times"):
        raise TypeError(
            "result must be a CoupledState, or come from convergence_bound or unbiased_estimate, "
            f"got {type(result).__name__}."
        )
    times = np.sort(_array(result.meeting_times))
    met = times[np.isfinite(times)]
    steps = np.append(0, met)
    ax = _axes(ax, xlabel="step", ylabel="share of pairs apart", yscale="log")
    label = f"{len(times)} pairs, {len(times) - len(met)} unmet"
    share = 1 - np.arange(len(steps)) / len(times)
    ax.step(steps, share, **_styled(style, where="post", label=label))
    ax.set_ylim(0.5 / len(times), 1.2)
    ax.legend()
    return ax


def convergence(result: ConvergenceBound, *, ax: Axes | None = None, **style: Any) -> Axes:
    """`convergence_bound`'s bound along the run, and the estimate under it.

    Examples:
        >>> kernel = tt.TEM(tt.targets.Gaussian(), step_size=0.1)
        >>> bound = tt.coupling.convergence_bound(kernel, torch.ones(200, 1), lag=50, seed=0)
        >>> ax = tt.plots.convergence(bound)
    """
    _require(result, ConvergenceBound, "tt.coupling.convergence_bound")
    if result.unmet:
        raise ValueError(
            f"The bound is infinite, since {result.unmet} pairs have not met. Raise max_steps, or "
            "draw tt.plots.meeting_times."
        )
    steps, estimate = _array(result.steps), _array(result.estimate)
    ax = _axes(ax, xlabel="step", ylabel="W1 to the invariant law", yscale="log")
    (line,) = ax.plot(steps, _array(result.bound), **_styled(style, label="upper bound"))
    seen = estimate > 0
    ax.plot(steps[seen], estimate[seen], ":", color=line.get_color(), label="without its margin")
    ax.legend()
    return ax


def _axes(ax: Axes | None, **settings: Any) -> Axes:
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    ax.set(**settings)
    return ax


def _styled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """The user's keywords over the defaults, where `lw` and `linewidth` are one keyword."""
    return defaults | normalize_kwargs(style, Line2D)


def _array(tensor: torch.Tensor) -> NDArray[np.float64]:
    return tensor.detach().cpu().double().numpy()


def _midpoints(edges: NDArray[np.float64]) -> NDArray[np.float64]:
    return (edges[1:] + edges[:-1]) / 2


def _require(result: Any, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"result must come from {source}, got {type(result).__name__}.")


def _chains(call: str, x: Any, event_dims: EventDims) -> SampleSet:
    sample_set = sample_set_of("x", x, event_dims)
    if sample_set.draws.shape[1] == 1:
        raise ValueError(
            f"{call} needs several draws per chain: a Run with num_samples above 1, or a "
            "(chain, draw, ...) tensor with event_dims."
        )
    return sample_set


def _column(sample_set: SampleSet, coordinate: int) -> NDArray[np.float64]:
    if whole_number("coordinate", coordinate, 0) >= sample_set.layout.size:
        raise ValueError(
            f"coordinate must be below d = {sample_set.layout.size}, got {coordinate}."
        )
    return _array(sample_set.draws[..., coordinate])


def _density(
    sample_set: SampleSet, target: Any, coordinate: int, event_dims: EventDims, bins: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A curve over the target's own bulk, so that a mode which the samples miss shows."""
    _, other = partner(
        sample_set._replace(draws=sample_set.draws[:1, :1]), target, event_dims, None, 0
    )
    if not isinstance(target, Distribution):
        heights, edges = np.histogram(_column(other, coordinate), bins, density=True)
        return _midpoints(edges), heights
    if isinstance(target, GibbsReference):
        target, coordinate = target.marginal(coordinate), 0
    shape = target.batch_shape + target.event_shape
    # A few at a time, since only one coordinate of each is kept.
    count = max(1, min(_TARGET_DRAWS, 2**22 // shape.numel()))
    batches = range(0, _TARGET_DRAWS, count)
    draws = torch.cat([draw(target, count, seed)[:, coordinate].clone() for seed in batches])
    low, high = np.quantile(_array(draws), [5e-4, 1 - 5e-4])
    if shape.numel() > 1 or getattr(target.support, "is_discrete", False):
        heights, edges = np.histogram(_array(draws), bins, (low, high))
        return _midpoints(edges), heights / (len(draws) * np.diff(edges))
    grid = torch.linspace(low, high, 4 * _GRID).to(draws)
    return _array(grid), _array(target.log_prob(grid.reshape(-1, *shape)).exp().flatten())
