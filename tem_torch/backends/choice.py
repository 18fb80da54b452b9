"""Chooses between eager steps, native code and Inductor, from the size of the job alone."""

import warnings
from typing import Literal

import torch

from tem_torch.backends import costs
from tem_torch.backends.capture import Captured, capture_drift, records_itself
from tem_torch.backends.capture.graph import NotCompilable
from tem_torch.backends.eager import EagerStepper
from tem_torch.backends.stepper import Stepper, Watch
from tem_torch.drift import DriftFn
from tem_torch.errors import warn
from tem_torch.scheme.bound import BoundKernel
from tem_torch.state import ChainState

Compile = bool | Literal["auto", "native", "inductor"]

_COMPILERS = ("native", "inductor")
_RESUMED = "a resumed run keeps its state's backend"
_TOO_SMALL = "the job is too small to repay compiling"
FAILED = "compiling failed"


class Backend:
    """How the steps of one call are taken: by `compiler`, or eagerly for `reason`.

    `drift_fn` is the one to bind, which for native code evaluates that code.
    """

    def __init__(self, drift_fn: DriftFn, reason: str | None = None) -> None:
        self.drift_fn = self._plain = drift_fn
        self.compiler: str | None = None
        self.reason = reason
        self._compile: Compile = False
        self._captured: Captured | None = None
        self._eager_cost = 0.0

    @property
    def name(self) -> str:
        return "compiled" if self.compiler else "eager"

    @classmethod
    def choose(
        cls,
        compile: object,
        drift_fn: DriftFn,
        state: ChainState,
        steps: int,
        *,
        gradients: float = 1,
        calls: int = 1,
        rows: slice = slice(None),
    ) -> "Backend":
        """For `steps` of that many `gradients` each, in a call that is made `calls` times.

        `drift_fn` serves the `rows` of the state.
        """
        if not (isinstance(compile, bool) or compile in ("auto", *_COMPILERS)):
            raise ValueError(
                f'compile must be True, False, "auto", "native" or "inductor", got {compile!r}.'
            )
        backend, x = cls(drift_fn), drift_fn.layout.flatten(state.position)
        backend._compile = compile  # type: ignore[assignment]
        if compile is False or (compile == "auto" and state.backend == "eager"):
            backend.reason = _RESUMED if compile else "compile=False"
            return backend
        # A model is recorded even to run eagerly, which takes about as long as compiling it.
        wanted = compile != "auto" or state.backend == "compiled"
        eager_is_free = not (wanted or records_itself(drift_fn))
        backend._eager_cost = steps * gradients * costs.least_step_cost(x.numel())
        if eager_is_free and calls * backend._eager_cost < costs.WORTH_RECORDING:
            backend.reason = _TOO_SMALL
            return backend
        if not backend._capture(x[rows]):
            return backend
        assert backend._captured is not None
        cost = costs.costs_of(backend._captured, len(x), gradients)
        backend._eager_cost = steps * cost.eager
        fits = x.device.type == "cpu" and cost.native < cost.eager
        native = steps * cost.native + cost.native_setting_up + cost.native_compiling / calls
        options = ["native"] if fits and (not eager_is_free or native < steps * cost.eager) else []
        if wanted or (
            steps * cost.eager >= costs.INDUCTOR_COMPILING and not records_itself(drift_fn)
        ):
            saved = steps * (cost.native - costs.INDUCTOR_SHARE * cost.eager)
            options.insert(0 if saved > costs.INDUCTOR_COMPILING else 1, "inductor")
        if wanted and x.device.type == "cpu" and "native" not in options:
            options.append("native")
        if compile in _COMPILERS:
            options = [str(compile)]
        elif state.compiler:
            options.sort(key=lambda name: name != state.compiler)
        backend._start(options)
        return backend

    def keep(self, state: ChainState, rows: slice) -> None:
        """Go on with a checkpoint's backend, whatever was asked for, so that draws stay exact."""
        if state.backend == "eager" and self.compiler:
            self.go_eager(_RESUMED)
        elif state.backend == "compiled" and (
            not self.compiler or state.compiler not in (None, self.compiler)
        ):
            other = Backend.choose("auto", self._plain, state, 1, rows=rows)
            vars(self).update(vars(other), _compile=self._compile, _eager_cost=self._eager_cost)

    def stepper(self, bound: BoundKernel, watch: Watch) -> Stepper:
        try:
            if self.compiler == "native":
                from tem_torch.backends.native.stepper import NativeStepper

                return NativeStepper(bound, watch)
            if self.compiler == "inductor":
                return self._inductor_stepper(bound, watch)
        except NotCompilable as error:
            self._fail(error)
        return EagerStepper(bound, watch)

    def go_eager(self, reason: str) -> None:
        self.compiler, self.reason, self.drift_fn = None, reason, self._plain

    def _capture(self, x: torch.Tensor) -> bool:
        try:
            self._captured = capture_drift(self._plain, x)
        except NotCompilable as error:
            self._fail(error)
        except Exception as error:
            self._plain(x)  # A mistake in the user's code is raised here, as it is.
            self._fail(error)
        return self._captured is not None

    def _start(self, options: list[str]) -> None:
        """With the first of these compilers that takes the function."""
        self.reason, failure = _TOO_SMALL, None
        for name in options:
            if name == "native":
                from tem_torch.backends.native.stepper import NativeDrift

                assert self._captured is not None
                try:
                    self.drift_fn = NativeDrift(self._plain, self._captured)
                except Exception as error:  # A fault of the compiler's must not end a run either.
                    failure = error
                    continue
                self._captured = None  # It holds the results of the recorded call.
            self.compiler, self.reason = name, None
            return
        if failure:
            self._fail(failure)

    def _inductor_stepper(self, bound: BoundKernel, watch: Watch) -> Stepper:
        carry = bound.begin()
        assert self._captured is not None
        try:
            from tem_torch.backends.inductor.stepper import InductorStepper

            # The compiler's notices about its own internals are nothing that a user can act on.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return InductorStepper(bound, watch, self._captured, carry)
        except Exception as error:  # Inductor raises many kinds.
            raise NotCompilable(_brief(error)) from error

    def _fail(self, error: Exception) -> None:
        self.go_eager(f"{FAILED}: {_brief(error)}")
        if self._compile not in ("auto", False):
            raise RuntimeError(
                f'compile={self._compile!r}, but {self.reason}. Use compile="auto" or False to run '
                "eagerly."
            ) from error
        if self._eager_cost >= costs.INDUCTOR_COMPILING:
            warn(
                f"This long run takes eager steps, which are several times slower, because "
                f"{self.reason}. Pass compile=False to silence this."
            )


def _brief(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return lines[0].rstrip(".")[:400] if lines else type(error).__name__
