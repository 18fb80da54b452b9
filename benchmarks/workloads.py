"""The five workloads, with energies written as a user would write them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

import tem_torch as tt


def rough_drift(z):
    r = z.norm(dim=-1, keepdim=True)
    return z * (6 - r - 2 * torch.cos(r))


def double_well(x):
    squared = (x * x).sum(-1)
    return squared * squared / 4 - squared / 2


def lattice(x):
    energy = x**4 / 4 - x**2 / 2
    for axis in 1, 2, 3:
        energy = energy + 0.1 * (x - x.roll(1, axis)) ** 2
    return energy.sum((1, 2, 3))


def mlp():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        layers = nn.Linear(2, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU(), nn.Linear(128, 1)
    with torch.no_grad():
        layers[-1].weight *= 20  # So that the drift shows in the samples, which are checked.
    return nn.Sequential(*layers)


@dataclass
class Workload:
    """`steps` take our compiled path some tenths of a second. `target` is the speed-up to reach."""

    title: str
    x0: torch.Tensor
    step_size: float
    steps: int
    target: float
    potential: Callable | None = None
    drift: Callable | None = None
    diffusion: torch.Tensor | None = None

    def kernel(self):
        if self.potential is not None:
            return tt.TEM(potential=self.potential, step_size=self.step_size)
        return tt.TEM(
            drift=self.drift,
            diffusion=self.diffusion,
            step_size=self.step_size,
            truncation=tt.GrowthBound(lambda u: 4 * u + 8, M=16, theta=0.25),
        )

    def force(self, x):
        if self.drift is not None:
            return self.drift(x)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(-self.potential(x).sum(), x)[0]

    @property
    def temperature(self):
        """Libraries with isotropic noise only are let off the paper's Σ, and run Σ = I."""
        return 1.0 if self.drift is None else 0.5


def workloads(device):
    def zeros(*shape):
        return torch.zeros(shape, device=device)

    start = zeros(2000, 2) + torch.tensor([1.0, 0.5], device=device)
    sigma = torch.tensor([[1.0, 0.0], [0.6, 0.8]], device=device)
    return {
        "paper": Workload(
            "Paper's example, 2000 × 2", start, 2**-10, 2**14, 2.5, None, rough_drift, sigma
        ),
        "well": Workload("Double well, 1024 × 100", zeros(1024, 100), 0.01, 2**11, 3, double_well),
        "lattice": Workload("Lattice, 128 × 1000", zeros(128, 10, 10, 10), 0.01, 2**9, 5, lattice),
        "mlp": Workload(
            "MLP 2-128-128-1, 512 × 2", zeros(512, 2), 0.01, 2**10, 1, mlp().to(device)
        ),
        "small": Workload("Double well, 4 × 10", zeros(4, 10), 0.01, 2**16, 0.6, double_well),
    }
