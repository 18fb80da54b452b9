"""Schemes whose state, between two steps, still lacks half of the last step's force.

The next step makes that up with its own force, which is the same one unless the function has
changed meanwhile, as it does in a Gibbs sweep. So a call leaves the force at its end in the state,
and the next call makes up the difference.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from tem_torch.drift import DriftFn, Force
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.step import StepContext, StepParams

# Two evaluations of one force differ by fewer roundings than this, compiled or not.
_ROUNDINGS = 256


@dataclass(frozen=True)
class StaggeredScheme(Scheme):
    """It carries one tensor. A state may hold the closing force after it."""

    is_staggered = True

    def evaluator(self, drift_fn: DriftFn) -> Callable[[torch.Tensor], Force]:
        return _FirstForceKept(drift_fn)

    def owed(
        self,
        context: StepContext,
        x: torch.Tensor,
        stored: tuple[torch.Tensor, ...],
        params: StepParams,
    ) -> torch.Tensor:
        """Half a step of the old drift less the new. It is exactly 0 for an unchanged function."""
        if len(stored) == 1:
            return torch.zeros_like(x)
        drift = context.drift_fn(x).drift
        change, rounding = stored[1] - drift, _ROUNDINGS * torch.finfo(x.dtype).eps
        changed = change.abs().amax(-1) > rounding * (1 + drift.abs().amax(-1))
        change = torch.where(changed[:, None], change.nan_to_num(0, 0, 0), 0)
        return params.size / 2 * context.precondition(change)


class _FirstForceKept:
    """The first step asks again at the point that `init_aux` has asked at."""

    def __init__(self, drift_fn: DriftFn) -> None:
        self._drift_fn, self._is_new = drift_fn, True
        self._first: tuple[torch.Tensor, Force] | None = None

    def __call__(self, x: torch.Tensor) -> Force:
        first, self._first = self._first, None
        if first and first[0] is x:
            return first[1]
        force = self._drift_fn(x)
        if self._is_new:
            self._is_new, self._first = False, (x, force)
        return force
