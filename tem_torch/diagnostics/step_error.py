"""The error that the step size causes, from chains that share a Brownian path."""

import contextlib
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch

from tem_torch._util.checks import positive_number, whole_number
from tem_torch.backends.choice import Backend, Compile, Job
from tem_torch.convergence.halves import is_trend, mean_and_stderr
from tem_torch.diagnostics.brownian import SharedPath
from tem_torch.drift import Function
from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.kernels.base import Kernel, checked_kernel, settings_of
from tem_torch.layout import Position
from tem_torch.noise import resolve_seed
from tem_torch.results.report import make_report
from tem_torch.sampling.resolve import (
    FlatObserver,
    float64_kernel,
    require_constant,
    resolve_kernel,
    to_float64,
)
from tem_torch.scheme.bound import BoundKernel, bound_drift
from tem_torch.scheme.carry import NEVER_FAILED
from tem_torch.state import ChainState


@dataclass(frozen=True, eq=False)
class StrongError:
    """The result of `strong_error`. Tensors are float64, with one row per step size.

    Attributes:
        step_sizes: in the order given.
        errors: the mean distance from the reference path at the horizon.
        stderr: its Monte Carlo standard error.
        times: from 0 to the horizon.
        errors_over_time: the mean distance at each of `times`.
    """

    step_sizes: tuple[float, ...]
    errors: torch.Tensor
    stderr: torch.Tensor
    times: torch.Tensor
    errors_over_time: torch.Tensor

    @property
    def order(self) -> float:
        """The least-squares slope of log error on log step size; NaN if there is none."""
        if len(set(self.step_sizes)) < 2 or not (self.errors > 0).all():
            return math.nan
        log_sizes = [math.log(size) for size in self.step_sizes]
        return statistics.linear_regression(log_sizes, self.errors.log().tolist()).slope

    def __repr__(self) -> str:
        rows = zip(self.step_sizes, self.errors.tolist(), self.stderr.tolist(), strict=True)
        lines = [f"h = {size:<12.6g} {error:.3g} ± {stderr:.2g}" for size, error, stderr in rows]
        return "\n".join([f"Strong error of order {self.order:.2f}", *lines])


@dataclass(frozen=True, eq=False)
class StepBias:
    """The result of `step_bias`. Values are shaped like one chain's value of `f`.

    Attributes:
        order: the power of the step size that the bias is taken to follow.
        mean: `E f` at the kernel's step size.
        bias, stderr: how far that lies above its limit for small steps, and the standard error.
        extrapolated, extrapolated_stderr: `mean − bias`, and its standard error.
    """

    order: int
    mean: Any
    bias: Any
    stderr: Any
    extrapolated: Any
    extrapolated_stderr: Any


def strong_error(
    kernel: Kernel,
    x0: Position,
    horizon: float,
    step_sizes: Iterable[float],
    reference_step: float,
    seed: int | None = None,
    *,
    num_times: int = 64,
    args: tuple[Any, ...] = (),
    compile: Compile = "auto",
) -> StrongError:
    """`E|X_T^h − X_T^ref|` for each step size `h`, with one Brownian path a chain, in float64.

    Args:
        kernel: an unadjusted one. Its own step size is not used.
        x0: `(chains, *event)`, or a dict of such tensors.
        horizon: the time `T`, a multiple of every step size.
        step_sizes: multiples of `reference_step`.
        reference_step: the step of the path that stands in for the exact solution.
        num_times: the most times after 0 at which the error is recorded.
        seed, args, compile: as for `sample`.

    Examples:
        >>> kernel = tt.TEM(tt.targets.Gaussian(), step_size=0.1)
        >>> x0 = torch.ones(99, 1)
        >>> error = tt.diagnostics.strong_error(kernel, x0, 1, [0.1, 0.05], 1e-3, seed=0)
        >>> round(error.order)
        1
    """
    if not isinstance(step_sizes, Iterable) or not (given := list(step_sizes)):
        raise ValueError(f"step_sizes must be a non-empty list of numbers, got {step_sizes!r}.")
    sizes = tuple(positive_number("step_sizes", size) for size in given)
    reference = positive_number("reference_step", reference_step)
    horizon, count = positive_number("horizon", horizon), whole_number("num_times", num_times, 1)
    ratios = [_multiple("Each of step_sizes", size, "reference_step", reference) for size in sizes]
    if min(ratios) == 1:
        raise ValueError(f"reference_step={reference:g} must be below every one of step_sizes.")
    for size in sizes:
        _multiple("horizon", horizon, "each of step_sizes", size)
    total, common = round(horizon / reference), math.lcm(*ratios)
    stops = sorted({common * (total // common * index // count) for index in range(count + 1)})

    kernel = _unadjusted(checked_kernel(kernel).replace(step_size=max(sizes)), "strong_error")
    x0, args, seed = to_float64(x0), to_float64(args), resolve_seed(seed)
    kernel, x0 = resolve_kernel(float64_kernel(kernel, x0, args), x0, seed, args)
    with _shared_path(kernel, x0, [reference, *sizes], total, seed, args, compile) as path:
        (fine, *coarse), means = path.runners, []
        for stop in stops:
            path.advance_to(stop)
            gaps = torch.stack([each.carry.position - fine.carry.position for each in coarse], 1)
            gaps = periods.shortest(gaps) if (periods := fine.bound.context.periods) else gaps
            errors, stderr = mean_and_stderr(gaps.norm(dim=-1))
            means.append(errors)
        for runner in coarse:
            runner.check()
        make_report(fine.result(), total, fine.backend, [])
    times = errors.new_tensor(stops) * reference
    return StrongError(sizes, errors, stderr, times, torch.stack(means, 1))


def step_bias(
    kernel: Kernel,
    init: Position | ChainState,
    f: Function,
    num_steps: int = 2000,
    *,
    warmup_steps: int | Literal["auto"] = "auto",
    thin: int | Literal["auto"] = "auto",
    seed: int | None = None,
    args: tuple[Any, ...] = (),
    compile: Compile = "auto",
) -> StepBias:
    """The bias in the stationary `E f`, from chains at `h` and `h/2` that share their noise.

    Args:
        kernel: an unadjusted one, with a step size, as `run.kernel` has.
        init: a batch or a state. Standard errors come from the spread between its chains.
        f: from the batch to `(chains, ...)`, or to a dict of such tensors.
        num_steps: steps of size `h` to average over.
        warmup_steps: steps before those; half as many by default. Even a state in equilibrium at
            `h` needs them, to reach that of `h/2`.
        thin: steps between evaluations of `f`; by default, enough for about 250 of them.
        seed, args, compile: as for `sample`.

    Examples:
        >>> kernel = tt.TEM(tt.targets.Gaussian(), step_size=0.1)
        >>> found = tt.diagnostics.step_bias(kernel, torch.zeros(256, 1), torch.square, seed=0)
        >>> round(found.bias.item(), 2)
        0.05
    """
    steps = whole_number("num_steps", num_steps, 2)
    thin = max(1, steps // 250) if thin == "auto" else whole_number("thin", thin, 1)
    whole_number("num_steps", steps, 2 * thin)
    warmup = steps // 2 if warmup_steps == "auto" else whole_number("warmup_steps", warmup_steps, 0)
    seed = resolve_seed(seed)
    kernel, x0 = resolve_kernel(_unadjusted(checked_kernel(kernel), "step_bias"), init, seed, args)
    assert isinstance(kernel.step_size, float)
    sizes, stops = [kernel.step_size / 2, kernel.step_size], range(thin, steps + 1, thin)

    with _shared_path(kernel, x0, sizes, 2 * (warmup + steps), seed, args, compile) as path:
        fine, coarse = runners = path.runners
        observer = FlatObserver(f, fine.bound)
        path.advance_to(2 * warmup)
        coarse.reset_stats()
        halves = []
        for half in stops[: len(stops) // 2], stops[len(stops) // 2 :]:
            sums: Any = 0
            for stop in half:
                path.advance_to(2 * (warmup + stop))
                sums = sums + torch.stack(
                    [observer.at(runner.carry.position) for runner in runners]
                )
            halves.append(sums / len(half))
        fine.check()
        findings = _check_trend(halves[1][0] - halves[0][0])
        make_report(coarse.result(), stops[-1], coarse.backend, findings)

    at_half_step, at_step = (halves[0] + halves[1]) / 2
    order = _weak_order(kernel)
    bias = (at_step - at_half_step) / (1 - 2.0**-order)
    values = at_step.mean(0), *mean_and_stderr(bias), *mean_and_stderr(at_step - bias)
    return StepBias(order, *map(observer.shaped, values))


def _multiple(name: str, value: float, unit_name: str, unit: float) -> int:
    ratio = round(value / unit)
    if not math.isclose(ratio * unit, value, rel_tol=1e-7):
        raise ValueError(
            f"{name} must be a whole multiple of {unit_name}, but {value:g} is {value / unit:.9g} "
            f"times {unit:g}. Powers of 2 are the simplest choice."
        )
    return ratio


def _unadjusted(kernel: Kernel, call: str) -> Kernel:
    if kernel.scheme.weak_order is None:
        raise ValueError(
            f"{call} does not take {type(kernel).__name__}, whose rejections follow no Brownian "
            "path, and whose samples have no step-size bias. Use it on an unadjusted kernel."
        )
    require_constant(kernel, call, may_be_driven=call == "strong_error")
    return kernel


@contextlib.contextmanager
def _shared_path(
    kernel: Kernel,
    x0: Position,
    sizes: Sequence[float],
    steps: int,
    seed: int,
    args: tuple[Any, ...],
    compile: Compile,
) -> Iterator[SharedPath]:
    """Of runs with these step sizes, the finest first. `steps` is the length of that one."""
    if steps >= NEVER_FAILED:
        raise ValueError(f"The finest path would take {steps:,} steps; the limit is 2**31.")
    kernels = [kernel.replace(step_size=size) for size in sizes]
    states = [each.init(x0, seed) for each in kernels]
    with bound_drift(settings_of(kernel), states[0], args) as drift_fn:
        backend = Backend.choose(compile, drift_fn, states[0], Job(steps))
        pairs = zip(map(settings_of, kernels), states, strict=True)
        fine, *coarse = (BoundKernel(*pair, backend.drift_fn) for pair in pairs)
        yield SharedPath(fine, coarse, [round(size / sizes[0]) for size in sizes[1:]], backend)


def _weak_order(kernel: Kernel) -> int:
    """Second order is lost for a drift that is no gradient, and at a wall."""
    smooth_gibbs = kernel.potential is not None and not settings_of(kernel).has_support
    return (kernel.scheme.weak_order or 1) if smooth_gibbs else 1


def _check_trend(changes: torch.Tensor) -> list[Finding]:
    """`changes` is each chain's mean of `f` over the second half, less that over the first."""
    if changes.is_meta or not is_trend(changes).any():
        return []
    message = (
        "E f still changes between the two halves of the run, so this is not the stationary "
        "bias. Raise warmup_steps."
    )
    return [(ConvergenceWarning, message)]
