"""The Leimkuhler–Matthews scheme."""

import math

import torch

from tem_torch.kernels.base import Kernel
from tem_torch.kernels.dynamics import Dynamics, Memory, Move, Step
from tem_torch.kernels.process import Process


class LeimkuhlerMatthews(Kernel):
    """`X' = π(X + h·b(X) + √h·Σ·(ξ + ξ')/2)`, with `ξ` the last step's noise and `ξ'` this one's.

    For a potential it targets `exp(−U/T)` with a bias of order `h²`, and none on a Gaussian, at
    one gradient a step (Leimkuhler and Matthews, 2013). `Kernel` lists the arguments.
    """

    @classmethod
    def _advance(cls, dynamics: Dynamics, x: torch.Tensor, memory: Memory, step: Step) -> Move:
        drift, energy = dynamics.force(x)
        pull, kick = step.size * drift, dynamics.colour(step.noise)
        shift = torch.addcmul(pull, step.noise_scale / 2, memory[0] + kick)
        move = dynamics.settle(x, shift, pull, step, energy)
        # The half of the kick that is still to come is a momentum, which a wall turns round.
        return move._replace(memory=(dynamics.mirror(x, shift, kick),))

    def _refresh(self, process: Process, x: torch.Tensor, memory: Memory) -> Memory:
        # A run's first and last noise enter by halves only. √3 makes up the variance that this
        # loses, or chains that are often started again from their positions would run cold.
        return memory or (math.sqrt(3) * process.dynamics.colour(process.fresh_normals()),)

    def _step_for(self, stiffness: float, drift_size: float) -> float:
        return second_order_step(self, stiffness)


def second_order_step(kernel: Kernel, stiffness: float) -> float:
    """The Euler-like step at which a bias of order `(hλ)²` comes to the kernel's tolerance."""
    # The constant is measured: see "Choosing a kernel" in the manual.
    return math.sqrt(kernel.tolerance) / stiffness
