"""Chooses between eager and compiled steps, from the size of the job alone."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from tem_torch._util.isolation import uncompiled
from tem_torch.backends.eager import EagerStepper
from tem_torch.backends.stepper import Stepper
from tem_torch.drift import DriftFn
from tem_torch.layout import Position, tensors_of
from tem_torch.scheme.bound import BoundKernel

# A model of an eager step's cost, in nanoseconds: a price for each operation and each element.
_OPERATION, _ELEMENT = 3800, 0.2
# From 32 MB, the C library maps each tensor afresh, and page faults set the price of an element.
_MAPPED_ELEMENTS, _MAPPED_ELEMENT = 2**23, 1.5
# What a step adds to the user's function, as operations on the state.
_STEP_OPERATIONS = 14
# Loading the compiler and a cached graph. A job is compiled if running it eagerly costs as much.
_WORTH_COMPILING = 4.5e9
# Shorter jobs are judged by the state's size alone, and so do not pay for a trial evaluation.
_FEWEST_METERED_STEPS = 1000
_RESUMED = "a resumed run keeps its state's backend"


def _operation_cost(elements: int) -> float:
    return _OPERATION + elements * (_ELEMENT if elements < _MAPPED_ELEMENTS else _MAPPED_ELEMENT)


class _Meter(TorchFunctionMode):
    """Adds up the modelled cost of the operations that run under it."""

    cost = 0.0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            sizes = [each.numel() for each in (result, *args) if isinstance(each, torch.Tensor)]
            self.cost += _operation_cost(max(sizes))
        return result


def evaluation_cost(drift_fn: DriftFn, x: torch.Tensor) -> float:
    """The modelled cost of the user's function, from the operations of one call at `x`."""
    with uncompiled(), _Meter() as meter:
        drift_fn(x)
    # The meter does not see autograd's backward pass, which costs about twice the forward one.
    return float(meter.cost) * (3 if drift_fn.given_drift is None else 1)


def worth_compiling(steps: int, elements: int, function_cost: Callable[[], float]) -> bool:
    step = _STEP_OPERATIONS * _operation_cost(elements)
    if steps >= _FEWEST_METERED_STEPS and steps * step < _WORTH_COMPILING:
        step += function_cost()
    return steps * step >= _WORTH_COMPILING


@dataclass
class Backend:
    """`reason` says why a run is eager. A failure to compile is fatal only if `required`."""

    name: str
    reason: str | None = None
    required: bool = False

    @classmethod
    def choose(
        cls,
        compile: object,
        resumed: str | None,
        steps: int,
        elements: int,
        function_cost: Callable[[], float] = lambda: 0.0,
    ) -> "Backend":
        if compile is True:
            return cls("compiled", required=True)
        if compile is False:
            return cls("eager", "compile=False")
        if compile != "auto":
            raise ValueError(f'compile must be True, False or "auto", got {compile!r}.')
        if resumed == "eager":
            return cls("eager", _RESUMED)
        if resumed == "compiled" or worth_compiling(steps, elements, function_cost):
            return cls("compiled")
        return cls("eager", "the job is too small to repay compiling")

    @classmethod
    def for_batch(cls, compile: object, steps: int, position: Position) -> "Backend":
        return cls.choose(compile, None, steps, sum(part.numel() for part in tensors_of(position)))

    def keep(self, resumed: str | None) -> None:
        """Go on with a checkpoint's backend, whatever was asked for, so that draws stay exact."""
        if resumed not in (None, self.name):
            self.name, self.reason = str(resumed), _RESUMED if resumed == "eager" else None

    def stepper(self, bound: BoundKernel) -> Stepper:
        if self.name == "eager":
            return EagerStepper(bound)
        carry = bound.begin()
        try:
            from tem_torch.backends.inductor.stepper import InductorStepper

            # The compiler's notices about its own internals are nothing that a user can act on.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return InductorStepper(bound, carry)
        except Exception as error:  # Dynamo and Inductor raise many kinds.
            failure = error
        # A mistake in the user's code is raised here, and so is not blamed on compiling.
        bound.drift_fn(bound.start)
        self.name, self.reason = "eager", f"compiling failed: {_brief(failure)}"
        if self.required:
            raise RuntimeError(
                f'compile=True, but {self.reason}. Use compile="auto" or False to run eagerly.'
            ) from failure
        return EagerStepper(bound)


def _brief(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    explained = [line for line in lines[1:3] if line.startswith("Explanation")]
    text = " ".join([*lines[:1], *explained]).rstrip(".")[:300]
    return text or type(error).__name__
