"""Chooses between eager and compiled steps, from the size of the job alone."""

import warnings
from dataclasses import dataclass

from tem_torch.engine.steppers import EagerStepper, Stepper
from tem_torch.kernels.process import Process

# An eager step costs about as much as `elements + _STEP_OVERHEAD` elements' worth of arithmetic.
_STEP_OVERHEAD = 20_000
# About 1.5 s of eager work, which is the order of what loading a cached compilation takes.
_WORTH_COMPILING = 350_000_000
_RESUMED = "a resumed run keeps its state's backend"


@dataclass
class Backend:
    """`reason` says why a run is eager. A failure to compile is fatal only if `required`."""

    name: str
    reason: str | None = None
    required: bool = False

    @classmethod
    def choose(cls, compile: object, resumed: str | None, steps: int, elements: int) -> "Backend":
        if compile is True:
            return cls("compiled", required=True)
        if compile is False:
            return cls("eager", "compile=False")
        if compile != "auto":
            raise ValueError(f'compile must be True, False or "auto", got {compile!r}.')
        if resumed == "eager":
            return cls("eager", _RESUMED)
        if resumed == "compiled" or steps * (elements + _STEP_OVERHEAD) >= _WORTH_COMPILING:
            return cls("compiled")
        return cls("eager", "the job is too small to repay compiling")

    def keep(self, resumed: str | None) -> None:
        """Go on with a checkpoint's backend, whatever was asked for, so that draws stay exact."""
        if resumed not in (None, self.name):
            self.name, self.reason = str(resumed), _RESUMED if resumed == "eager" else None

    def stepper(self, process: Process) -> Stepper:
        if self.name == "eager":
            return EagerStepper(process)
        # A trial step comes first, so that a mistake in the user's code is not blamed on compiling.
        carry = process.begin()
        counts = process.trial_counts(carry)
        try:
            from tem_torch.engine.compiled import CompiledStepper

            # The compiler's notices about its own internals are nothing that a user can act on.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return CompiledStepper(process, carry, counts)
        except Exception as error:  # Dynamo and Inductor raise many kinds.
            self.name, self.reason = "eager", f"compiling failed: {_brief(error)}"
            if self.required:
                raise RuntimeError(
                    f'compile=True, but {self.reason}. Use compile="auto" or False to run eagerly.'
                ) from error
            return EagerStepper(process)


def _brief(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    explained = [line for line in lines[1:3] if line.startswith("Explanation")]
    text = " ".join([*lines[:1], *explained]).rstrip(".")[:300]
    return text or type(error).__name__
