"""Kernels whose next state is a projected Gaussian of `x` alone."""

import abc

import torch

from tem_torch.kernels.base import Kernel
from tem_torch.kernels.dynamics import Dynamics, Memory, Move, Step


class EulerKernel(Kernel):
    """`X' = π(X + pull + √h·Σ·ξ)`. A subclass says how the drift becomes the pull."""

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
