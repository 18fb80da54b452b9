"""Lagged couplings: `x` runs `lag` steps ahead of `y`, from the same start, until they meet.

The laws of the two then differ by `lag` steps, and the differences telescope to the invariant law
(Biswas, Jacob and Vanetti, 2019; Jacob, O'Leary and Atchadé, 2020).
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch._util.checks import positive_number, whole_number
from tem_torch._util.memory import require_room
from tem_torch.backends.choice import Backend, Compile, Job
from tem_torch.convergence.halves import mean_and_stderr
from tem_torch.coupling.mixed import MixedCoupling, meeting_times, steps_apart, with_partners
from tem_torch.coupling.scheme import paired
from tem_torch.drift import Function
from tem_torch.errors import ConvergenceWarning, Finding
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.layout import Position, tensors_of
from tem_torch.noise import resolve_seed
from tem_torch.results.report import make_report
from tem_torch.runtime.loop import Runner
from tem_torch.sampling.resolve import FlatObserver, require_constant, resolve_kernel
from tem_torch.scheme.bound import BoundKernel, bound_drift
from tem_torch.state import ChainState

_FEWEST_PAIRS = 20
_POINTS_A_LAG = 32
# Asking whether all pairs have met waits for the device, so it is done at most this often.
_STEPS_BETWEEN_CHECKS = 64
# Both leave a chance of about 1 in 500 that the bound's true value is larger.
_STANDARD_ERRORS, _UNSEEN_PAIRS = 3, 6


@dataclass(frozen=True, eq=False)
class ConvergenceBound:
    """The result of `convergence_bound`. If any pair has not met, every value is infinite.

    Attributes:
        steps: the steps `k` at which the bound is known, from 0.
        estimate, stderr: the mean over pairs of the bound at each, and its standard error.
        bound: `estimate` plus 3 standard errors, plus what pairs too rare to be seen could add.
        meeting_times: the steps of `y` that each pair took to meet; infinite if it has not.
    """

    steps: torch.Tensor
    estimate: torch.Tensor
    stderr: torch.Tensor
    bound: torch.Tensor
    meeting_times: torch.Tensor

    @property
    def unmet(self) -> int:
        """How many pairs have not met."""
        return int(self.meeting_times.isinf().sum())

    def at(self, step: int) -> float:
        """`bound` at the last of `steps` up to `step`."""
        return self.bound[self.steps <= whole_number("step", step, 0)][-1].item()

    def warmup_steps(self, tolerance: float) -> int:
        """The first of `steps` from which `bound` stays within `tolerance`, a distance."""
        above = (self.bound > positive_number("tolerance", tolerance)).nonzero()
        first = int(above[-1]) + 1 if len(above) else 0
        if first == len(self.steps):
            advice = "Raise max_steps" if self.unmet else "Run more pairs"
            raise ValueError(
                f"No warm-up is certified for tolerance={tolerance:g}: the bound ends at "
                f"{self.bound[-1]:.3g}, with {self.unmet} pairs unmet. {advice}."
            )
        return int(self.steps[first])

    def __repr__(self) -> str:
        head = f"W1 bound from {len(self.meeting_times)} pairs, {self.unmet} unmet"
        shown = slice(None, None, math.ceil(len(self.steps) / 8))
        rows = zip(self.steps[shown].tolist(), self.bound[shown].tolist(), strict=True)
        return "\n".join([head, *(f"step {step:<9} {bound:.3g}" for step, bound in rows)])


@dataclass(frozen=True, eq=False)
class UnbiasedEstimate:
    """The result of `unbiased_estimate`.

    Attributes:
        mean: of `f` under the chain's invariant law; NaN if any pair has not met.
        stderr: its standard error, which leaves out the step size's bias; infinite then.
        meeting_times: the steps of `y` that each pair took to meet; infinite if it has not.
    """

    mean: Any
    stderr: Any
    meeting_times: torch.Tensor

    @property
    def unmet(self) -> int:
        """How many pairs have not met."""
        return int(self.meeting_times.isinf().sum())

    def __repr__(self) -> str:
        return f"UnbiasedEstimate {self.mean} ± {self.stderr}, with {self.unmet} pairs unmet"


def convergence_bound(
    kernel: Kernel | MixedCoupling,
    init: Position | ChainState,
    *,
    lag: int,
    max_steps: int | None = None,
    seed: int | None = None,
    args: tuple[Any, ...] = (),
    compile: Compile = "auto",
) -> ConvergenceBound:
    """Bound `W1(law of X_k, the chain's invariant law)` by `E Σⱼ |X_{k+(j+1)·lag} − Y_{k+j·lag}|`.

    A mode that no chain finds within `lag` steps and its meeting time is invisible to it.

    Args:
        kernel: a `TEM` or `TamedEuler` with a constant step size, or a `MixedCoupling` of one.
        init: the batch that runs start from; each row starts one pair.
        lag: the head start of `x`. The bound is tight once most pairs meet within it.
        max_steps: when to give up on pairs; 100 lags by default, and at least 10,000 steps.
        seed, args, compile: as for `tt.sample`.

    Examples:
        >>> kernel = tt.TEM(tt.targets.Gaussian(), step_size=0.1)
        >>> bound = tt.coupling.convergence_bound(kernel, torch.ones(200, 1), lag=50, seed=0)
        >>> bound.at(50) < 0.5
        True
    """
    lag = whole_number("lag", lag, 1)
    limit = _step_limit(max_steps, lag, 1)
    offsets = sorted({lag * point // _POINTS_A_LAG for point in range(_POINTS_A_LAG)})
    starts = range(0, limit + 1, lag)
    with _lagged_pairs(kernel, init, lag, limit, seed, args, compile) as pairs:
        like = pairs.x[:, 0]
        require_room(
            4 * len(starts) * len(offsets) * len(like) * like.itemsize,
            like.device,
            f"The distances of {len(like)} pairs over max_steps={limit}",
            "Raise lag, or lower max_steps.",
        )
        visits = pairs.visit((start + offset for start in starts for offset in offsets), 0)
        gaps = {step: torch.linalg.vector_norm(pairs.x - pairs.y, dim=-1) for step in visits}
        times = pairs.finish("the bound is infinite")

    # With a row a lag, each pair's bound is a sum down a column.
    table = torch.nn.functional.pad(
        torch.stack([*gaps.values()], 1), (0, -len(gaps) % len(offsets))
    )
    sums = table.unflatten(1, (-1, len(offsets))).flip(1).cumsum(1).flip(1).flatten(1)
    sums = sums[:, : min(len(gaps), int(sums.any(0).sum()) + 1)]
    estimate, stderr = mean_and_stderr(sums)
    bound = estimate + _STANDARD_ERRORS * stderr + _unseen(sums)
    if times.isinf().any():
        estimate, stderr, bound = torch.full_like(sums[:3], math.inf)
    steps = torch.tensor([*gaps][: len(bound)], device=bound.device)
    return ConvergenceBound(steps, estimate, stderr, bound, times)


def _unseen(sums: torch.Tensor) -> torch.Tensor:
    """What a few more pairs would add, if they were like the last ones that were still apart.

    Without it the bound would be 0, with no error, once the last pair has met.
    """
    apart = (sums > 0).sum(0)
    last = max(0, int((apart >= _FEWEST_PAIRS).sum()) - 1)
    return _UNSEEN_PAIRS * sums[:, last].mean() / apart[last].clamp_min(1)


def unbiased_estimate(
    kernel: Kernel | MixedCoupling,
    init: Position | ChainState,
    f: Function,
    num_steps: int,
    *,
    lag: int,
    thin: int = 1,
    max_steps: int | None = None,
    seed: int | None = None,
    args: tuple[Any, ...] = (),
    compile: Compile = "auto",
) -> UnbiasedEstimate:
    """`E f` under the chain's invariant law, with no bias from where the chains start.

    It averages `f` over every `thin`-th of `num_steps` steps after a warm-up of `lag`, a multiple
    of `thin`, and adds the differences `f(x) − f(y)` that make up for that warm-up being finite.
    `f` is as for `tt.estimate`, and the other arguments as for `convergence_bound`.

    Examples:
        >>> kernel = tt.TEM(tt.targets.Gaussian(), step_size=0.1)
        >>> x0 = torch.full((500, 1), 3.0)
        >>> found = tt.coupling.unbiased_estimate(kernel, x0, torch.square, 50, lag=50, seed=0)
        >>> round(found.mean.item())
        1
    """
    lag, thin = whole_number("lag", lag, 1), whole_number("thin", thin, 1)
    if lag % thin:
        raise ValueError(f"lag must be a multiple of thin, got lag={lag} and thin={thin}.")
    draws = whole_number("num_steps", num_steps, thin) // thin
    last = draws * thin
    limit = _step_limit(max_steps, lag, last)
    with _lagged_pairs(kernel, init, lag, limit, seed, args, compile) as pairs:
        observer = FlatObserver(f, pairs.runner.bound)
        sums: Any = 0
        for step in pairs.visit(range(thin, limit + 1, thin), last):
            value = observer.at(pairs.x)
            sums = sums + value if step <= last else sums
            # How many of the averaged steps lie a whole number of lags before this one.
            weight = len(range(step % lag or lag, min(last, step - lag) + 1, lag))
            if weight and not pairs.all_met:
                sums = sums + weight * (value - observer.at(pairs.y))
        times = pairs.finish("there is no estimate")
    mean, stderr = mean_and_stderr(sums / draws)
    if times.isinf().any():
        mean, stderr = mean.fill_(math.nan), stderr.fill_(math.inf)
    return UnbiasedEstimate(observer.shaped(mean), observer.shaped(stderr), times)


def _step_limit(max_steps: int | None, lag: int, needed: int) -> int:
    if max_steps is None:
        return max(100 * lag, 10_000, needed)
    return whole_number("max_steps", max_steps, needed)


class _Pairs:
    """Steps are those of `y`; `x` has taken `lag` more."""

    def __init__(self, runner: Runner, lag: int, limit: int) -> None:
        self.runner, self.lag, self.limit, self.all_met = runner, lag, limit, False

    @property
    def x(self) -> torch.Tensor:
        return self.runner.carry.position

    @property
    def y(self) -> torch.Tensor:
        partner: torch.Tensor = self.runner.carry.aux.y
        return partner

    def visit(self, steps: Iterable[int], needed: int) -> Iterator[int]:
        """Stop at each of `steps` within the limit, until `needed` is past and all have met."""
        checked = 0
        for step in steps:
            if step > self.limit:
                break
            self.runner.advance_to(self.lag + step)
            if not self.all_met and step - checked >= _STEPS_BETWEEN_CHECKS:
                checked, self.all_met = step, self.x.equal(self.y)
            yield step
            if self.all_met and step >= needed:
                return
        self.runner.advance_to(self.lag + self.limit)

    def finish(self, consequence: str) -> torch.Tensor:
        """The meeting times, after any warnings."""
        times = meeting_times(steps_apart(self.runner.carry), (self.x == self.y).all(-1))
        findings: list[Finding] = []
        if unmet := int(times.isinf().sum()):
            message = (
                f"{unmet} of {len(times)} pairs have not met in max_steps={self.limit}, so "
                f"{consequence}. Raise max_steps; if they still do not meet, the chain mixes too "
                "slowly for its samples to be trusted."
            )
            findings.append((ConvergenceWarning, message))
        elif times.mean() > 2 * self.lag:
            message = (
                f"lag={self.lag} is short beside the mean meeting time of {times.mean():.0f} "
                "steps, so a few slow pairs decide the result, and its error may be understated. "
                f"Try lag={int(times.quantile(0.95)) + self.lag}."
            )
            findings.append((ConvergenceWarning, message))
        steps = self.runner.step - self.lag
        make_report(self.runner.result(), steps, self.runner.backend, findings)
        return times


@contextlib.contextmanager
def _lagged_pairs(
    kernel: Kernel | MixedCoupling,
    init: Position | ChainState,
    lag: int,
    limit: int,
    seed: int | None,
    args: tuple[Any, ...],
    compile: Compile,
) -> Iterator[_Pairs]:
    coupling = kernel if isinstance(kernel, MixedCoupling) else MixedCoupling(kernel)
    require_constant(coupling.kernel, "A lagged coupling")
    if isinstance(temperature := coupling.kernel.temperature, torch.Tensor) or temperature == 0:
        raise ValueError(
            f"A lagged coupling needs one positive temperature for all chains, got {temperature}."
        )
    seed = resolve_seed(seed)
    kernel, x0 = resolve_kernel(coupling.kernel, init, seed, args)
    settings, start = paired(settings_of(kernel), coupling.R, coupling.m), kernel.init(x0, seed)
    if (count := len(tensors_of(x0)[0])) < _FEWEST_PAIRS:
        raise ValueError(
            f"init starts {count} pairs, and an error bar needs at least {_FEWEST_PAIRS}; some "
            "hundreds are better. Repeat its rows."
        )
    with bound_drift(settings, start, args) as plain:
        # With a good lag, pairs take a few lags to meet, and a coupled step is the work of several.
        backend = Backend.choose(compile, plain, start, Job(4 * min(lag + limit, 4 * lag)))
        drift_fn = backend.drift_fn
        # The head start is taken by pairs that have already met, which saves a compilation.
        ahead = Runner(
            BoundKernel(settings, with_partners(start, start.position), drift_fn), backend
        )
        ahead.advance_to(lag)
        lagged = with_partners(ahead.result().state, start.position)
        yield _Pairs(Runner(BoundKernel(settings, lagged, drift_fn), backend), lag, limit)
