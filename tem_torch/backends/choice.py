"""Chooses between eager steps, native code and Inductor, from the size of the job alone."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch

from tem_torch._util.devices import is_device_failure
from tem_torch._util.overlap import compiling_alone
from tem_torch._util.turns import sharers
from tem_torch.backends import costs, pooled
from tem_torch.backends.capture import capture_drift, records_itself
from tem_torch.backends.eager import EagerStepper
from tem_torch.backends.inductor import price as inductor
from tem_torch.backends.stepper import Stepper, Watch, with_drift
from tem_torch.compiler.capture import Captured
from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.capture.libraries import is_users_own
from tem_torch.compiler.capture.repeats import Repeats
from tem_torch.compiler.costs import Work
from tem_torch.compiler.random.device import has_triton
from tem_torch.drift import DriftFn
from tem_torch.errors import ConvergenceWarning, Finding, warn
from tem_torch.scheme.bound import BoundKernel
from tem_torch.state import ChainState

Compile = bool | Literal["auto", "native", "inductor"]

_COMPILERS = ("native", "inductor")
# A training loop makes at least about this many calls, which share the cost of compiling.
_TRAINING_CALLS = 1000
# In nanoseconds. A job this long is told why it is not compiled.
_LONG_JOB = 4.5e9
_TOO_SMALL = "the job is too small to repay compiling"
_KERNELS_WOULD_SERVE = (
    'compile="native" would run this job in CUDA kernels, with far fewer launches, and '
    "`tem-torch check --device cuda` tries those on this machine"
)


class Job(NamedTuple):
    """The `gradients` that a call takes for each chain, and what any `repeats` of it share.

    It may be one of so many `groups`, which share their compiled code too.
    """

    gradients: float
    repeats: Repeats | None = None
    groups: int = 1

    @property
    def calls(self) -> int:
        return _TRAINING_CALLS if self.repeats else self.groups


class _Option(NamedTuple):
    """A `compiler`, and its `price` for a call. Native code may take the `whole` batch as one."""

    compiler: str
    price: float
    whole: bool = False


def _options(work: Work, chains: int, job: Job, is_model: bool) -> list[_Option]:
    """The cheapest first."""
    on_cpu = work.device.type == "cpu"
    # Where there is no native code, the calls of a training loop can share Inductor's compiling.
    fused = inductor.price(work, chains).of(job.gradients, 1 if on_cpu else job.calls)
    # A model's thousands of operations would take Inductor minutes.
    options = [_Option("inductor", math.inf if is_model else fused)]
    if not on_cpu:
        return [*options, _Option("native", math.inf)]
    from tem_torch.backends.native import price as native

    by_chains = native.price(work, chains)
    if is_model:  # It is recorded even to run eagerly, which takes about as long as compiling it.
        return [_Option("native", job.gradients * by_chains.step), *options]
    for price, whole in (by_chains, False), (native.price_of_whole(work), True):
        options.append(_Option("native", price.of(job.gradients, job.calls), whole))
    return sorted(options, key=lambda each: each.price)


def checked_compile(compile: Any) -> Compile:
    if isinstance(compile, bool) or compile in ("auto", *_COMPILERS):
        checked: Compile = compile
        return checked
    raise ValueError(
        f'compile must be True, False, "auto", "native" or "inductor", got {compile!r}.'
    )


class Backend:
    """How the steps of one call are taken: by `compiler`, or eagerly for `reason`.

    `drift_fn` is the one to bind, which for native code evaluates that code. `findings` has
    the warnings that it has given about draws.
    """

    def __init__(self, drift_fn: DriftFn, reason: str | None = None) -> None:
        self.drift_fn = self._plain = drift_fn
        self.compiler: str | None = None
        self.reason = reason
        self.findings: list[Finding] = []
        self.captured: Captured | None = None
        self._asked: Compile = False
        self._eager_cost, self._takes_steps = 0.0, True

    @property
    def name(self) -> str:
        return "compiled" if self.compiler else "eager"

    @classmethod
    def choose(
        cls,
        compile: Compile,
        drift_fn: DriftFn,
        state: ChainState,
        job: Job,
        rows: slice = slice(None),
    ) -> "Backend":
        """`drift_fn` serves the `rows` of the state."""
        if checked_compile(compile) is False:
            return cls(drift_fn, "compile=False")
        if compile == "auto" and state.backend == "eager":
            return cls(drift_fn, "a resumed run keeps its state's backend")
        backend, x = cls(drift_fn, _TOO_SMALL), drift_fn.layout.flatten(state.position)
        backend._asked = compile
        backend._eager_cost = job.gradients * costs.least_step_cost(x.device, x.numel())
        insists = compile != "auto" or state.backend == "compiled"
        if compile == "auto" and not (x.device.type == "cpu" or has_triton(x.device)):
            backend.reason = f"there is no Triton for {x.device.type}"
            backend._offer_kernels(lambda: capture_drift(drift_fn, x[rows]), job, math.inf)
            return backend
        is_model = records_itself(drift_fn) is not None
        if not (insists or is_model or job.calls * backend._eager_cost >= costs.WORTH_RECORDING):
            return backend
        if job.repeats and compile != "auto":
            job.repeats.judge_again()
        if (captured := backend._capture(x[rows], job.repeats)) is None:
            return backend
        work = Work.of(captured)
        backend._eager_cost = pooled.price(work, len(x), sharers()).of(job.gradients)
        options = _options(work, len(x), job, is_model)
        if compile in _COMPILERS:
            options = [each for each in options if each.compiler == compile]
        elif not x.is_cpu:  # No GPU has run the native kernels, so they must be asked for by name.
            options = [each for each in options if each.compiler != "native"]
        options = [each for each in options if insists or each.price < backend._eager_cost]
        options.sort(key=lambda each: each.compiler != state.compiler)
        backend._start(options, captured, len(x), job.groups)
        if compile == "auto" and not x.is_cpu:
            backend._offer_kernels(lambda: captured, job, options[0].price if options else math.inf)
        return backend

    def stepper(self, bound: BoundKernel, watch: Watch) -> Stepper:
        try:
            if self.compiler == "native":
                if not self._takes_steps:
                    return EagerStepper(bound, watch)
                from tem_torch.backends.native.stepper import NativeStepper

                return NativeStepper(bound, watch)
            if self.captured is not None and self.compiler == "inductor":
                return _inductor_stepper(bound, watch, self.captured)
        except NotCompilable as error:
            self._fail(error)
        is_stale = self.captured is not None and bound.drift_fn is not self._plain
        kind = pooled.PooledStepper if sharers() > pooled.OVERHEAD else EagerStepper
        return kind(with_drift(bound, self._plain) if is_stale else bound, watch)

    def go_eager(self, reason: str) -> None:
        self.compiler, self.reason, self.drift_fn = None, reason, self._plain

    def refute(self, reason: str, suspects: str) -> None:
        """The compiled code has turned out not to be the user's function."""
        self.go_eager(reason)
        message = f"{suspects} may be wrong: they were compiled, but {reason}."
        if self._asked != "auto":
            raise RuntimeError(f"{message} Keep it pure and its data fixed, or pass compile=False.")
        message += " The run carries on eagerly. Discard them, or run again with compile=False."
        self.findings.append((ConvergenceWarning, message))
        warn(message, ConvergenceWarning)

    def _capture(self, x: torch.Tensor, repeats: Repeats | None) -> Captured | None:
        try:
            return capture_drift(self._plain, x, repeats)
        except Exception as error:
            if is_users_own(error):  # Another call might not raise it again.
                raise
            failure = error
        if not isinstance(failure, NotCompilable):
            self._plain(x)  # A mistake in the user's code is raised here, as it is.
        self._fail(failure)
        return None

    def _start(self, options: list[_Option], captured: Captured, chains: int, groups: int) -> None:
        """With the first of these that takes the function."""
        failure: Exception | None = None
        for option in options:
            if option.compiler == "native":
                from tem_torch.backends.native.stepper import NativeDrift
                from tem_torch.compiler.native.function import NativeFunction

                try:
                    native = NativeFunction(captured, None, chains, option.whole, groups)
                except Exception as error:  # A fault of the compiler's must not end a run either.
                    failure = failure or error
                    continue
                self.drift_fn, self._takes_steps = (
                    NativeDrift(self._plain, native),
                    not option.whole,
                )
            self.compiler, self.reason, self.captured = option.compiler, None, captured
            return
        if failure:  # Inductor would have taken the function, had the job been long enough.
            self._fail(failure, warns=captured.of_one_chain)

    def _offer_kernels(self, capture: Callable[[], Captured], job: Job, rival: float) -> None:
        """Tell a long job on a GPU if native code would take it, for less than its `rival`."""
        if self._eager_cost < _LONG_JOB:
            return
        from tem_torch.compiler.native.function import is_served_by_a_kernel

        try:
            budget = min(rival, self._eager_cost) / job.gradients
            if is_served_by_a_kernel(capture(), budget):
                self.reason = "; ".join(filter(None, (self.reason, _KERNELS_WOULD_SERVE)))
        except Exception as error:  # Advice must not end a run.
            if is_users_own(error) or is_device_failure(error):
                raise

    def _fail(self, error: Exception, warns: bool = True) -> None:
        self.go_eager(f"compiling failed: {_brief(error)}")
        if self._asked not in ("auto", False):
            raise RuntimeError(
                f'compile={self._asked!r}, but {self.reason}. Use compile="auto" or False to run '
                "eagerly."
            ) from error
        if warns and self._eager_cost >= _LONG_JOB:
            warn(
                "This long run takes eager steps, which are several times slower, because "
                f"{self.reason}. Pass compile=False to silence this."
            )


def _inductor_stepper(bound: BoundKernel, watch: Watch, captured: Captured) -> Stepper:
    carry = bound.begin()
    try:
        from tem_torch.backends.inductor.stepper import InductorStepper

        with compiling_alone():
            return InductorStepper(bound, watch, captured, carry)
    except Exception as error:  # Inductor raises many kinds.
        raise NotCompilable(_brief(error)) from error


def _brief(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return lines[0].rstrip(".")[:400] if lines else type(error).__name__
