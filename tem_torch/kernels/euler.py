"""Kernels whose next state is a projected Gaussian of `x` alone."""

import abc
from typing import Any

import torch
from torch.distributions import Distribution

from tem_torch.kernels.base import Kernel
from tem_torch.kernels.dynamics import Dynamics, Memory, Move, Step
from tem_torch.kernels.state import ChainState
from tem_torch.kernels.transition import transition_from


class EulerKernel(Kernel):
    """`X' = π(X + pull + √h·Σ·ξ)`. A subclass says how the drift becomes the pull."""

    # Here a Gaussian's variance is nearly doubled.
    _coarsest_strain = 0.9

    def transition(self, x: torch.Tensor | ChainState, *args: Any) -> Distribution:
        """The law of the next state, with batch shape `(chains,)` and the event shape of `x`.

        `x` is projected on the region first, as the start of a run is. A state supplies its step
        count and what it has learnt. `args` follow `x` in the call of the potential or drift.
        """
        return transition_from(self, x, args)

    @staticmethod
    @abc.abstractmethod
    def _pull(drift: torch.Tensor, step_size: torch.Tensor) -> torch.Tensor: ...

    @classmethod
    def _advance(cls, dynamics: Dynamics, x: torch.Tensor, memory: Memory, step: Step) -> Move:
        drift, energy = dynamics.force(x)
        pull = cls._pull(drift, step.size)
        # The noise is added to the pull first: far from 0, `x + pull` alone would round to `x`.
        shift = torch.addcmul(pull, step.noise_scale, dynamics.colour(step.noise))
        return dynamics.settle(x, shift, pull, step, energy)
