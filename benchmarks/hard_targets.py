"""Gibbs measures that are hard for a Langevin sampler, with means that are known without one.

The means are closed forms or quadratures, but for the clusters', which is from a Metropolis run.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import special, stats

import tem_torch as tt


class Target(NamedTuple):
    """`known` pairs functions of a batch with their means under `exp(-energy)`.

    Scattered starts are drawn from `scatter`, a coordinate at a time. `modes` gives a column for
    each well, which is above a half for a chain in it.
    """

    energy: Callable
    start: torch.Tensor
    scatter: torch.distributions.Distribution
    known: list[tuple[Callable, float]]
    modes: Callable | None = None

    def together(self, chains):
        return torch.stack([self.start] * chains)

    def scattered(self, chains):
        return self.scatter.expand(self.start.shape).sample((chains,))


def around_zero(sd):
    return torch.distributions.Normal(0.0, sd)


def between(low, high):
    return torch.distributions.Uniform(torch.tensor(low), torch.tensor(high))


def squared_norm(x):
    return x.square().sum(-1)


def forty_gaussians():
    mixture = tt.targets.FortyGaussians()
    known = [
        (lambda x: mixture.responsibilities(x)[:, 0], 1 / 40),
        (squared_norm, (mixture.variance + mixture.mean**2).sum().item()),
    ]
    return Target(mixture, torch.zeros(2), between(-40.0, 40.0), known, mixture.responsibilities)


def many_wells():
    wells = tt.targets.ManyWell(32)
    known = [
        (lambda x: (x[:, 0] > 0).to(x), wells.weight),
        (lambda x: squared_norm(x[:, ::2]) / 16, (wells.variance + wells.mean**2)[0].item()),
    ]
    return Target(wells, torch.zeros(32), around_zero(2.0), known, lambda x: x[:, ::2] > 0)


def mueller_brown():
    surface = tt.targets.MuellerBrown()

    def is_outside_the_deep_well(x):
        return (x.diff() < 1.2).to(x)

    known = [
        (lambda x: is_outside_the_deep_well(x)[:, 0], surface.weight),
        (lambda x: x[:, 1], surface.mean[1].item()),
    ]
    box = between([-1.5, -0.5], [1.0, 2.0])
    return Target(surface, surface.start(1)[0], box, known, is_outside_the_deep_well)


def unequal_modes():
    """The heavier of two Gaussians is half as wide, so it has a millionth of the other's volume."""
    size, weights = 20, torch.tensor([0.7, 0.3])
    centres, widths = torch.tensor([-2.0, 2.0]), torch.tensor([0.5, 1.0])
    heights = weights.log() - size * widths.log()

    def log_densities(x):
        offsets = (x[:, None] - centres.to(x)[:, None]) / widths.to(x)[:, None]
        return heights.to(x) - squared_norm(offsets) / 2

    def narrow_share(x):
        return log_densities(x).softmax(-1)[:, :1]

    def energy(x):
        return -log_densities(x).logsumexp(-1)

    known = [(lambda x: narrow_share(x)[:, 0], weights[0].item())]
    return Target(energy, torch.zeros(size), around_zero(3.0), known, narrow_share)


def cluster(trapped=True):
    """Thirteen atoms, whose energy does not hold their centre of mass unless they are `trapped`."""
    atoms = tt.targets.LennardJones(13)

    def about_the_centre(x):
        return atoms(x - x.mean(1, keepdim=True))

    # The centre's three coordinates have a half each. The start is away from the trap's middle.
    known, grid = [(about_the_centre, atoms.mean_energy - 3 / 2)], atoms.start(1)[0]
    return Target(atoms if trapped else about_the_centre, grid - grid[0], around_zero(1.0), known)


def free_cluster():
    return cluster(trapped=False)


def free_polymer():
    """Nothing holds the chain in place. Each of its 15 bonds has a mean energy of a half."""

    def energy(x):
        return squared_norm(x[:, 1:] - x[:, :-1]) / 2

    return Target(energy, torch.zeros(16), around_zero(2.0), [(energy, 15 / 2)])


def log_gas():
    """The eigenvalues of a Hermitian matrix of n² standard normals, whose squares have its sum."""
    size = 16
    left, right = torch.triu_indices(size, size, 1)

    def energy(x):
        return squared_norm(x) / 2 - (x[:, left] - x[:, right]).square().log().sum(-1)

    return Target(energy, torch.linspace(-1, 1, size), around_zero(1.0), [(squared_norm, size**2)])


def angles():
    """Von Mises laws, whose periods the sampler is not told."""
    stiffness = 2.0
    mean_cosine = float(special.i1(stiffness) / special.i0(stiffness))

    def energy(x):
        return -stiffness * x.cos().sum(-1)

    known = [(lambda x: x.cos().mean(-1), mean_cosine)]
    return Target(energy, torch.zeros(8), between(-math.pi, math.pi), known)


def funnel():
    """Neal's: the first coordinate has an sd of 3, and is the log of nine others' variance."""

    def energy(x):
        log_variance, others = x[:, 0], x[:, 1:]
        spread = squared_norm(others) * (-log_variance).exp() + 9 * log_variance
        return ((log_variance / 3) ** 2 + spread) / 2

    in_the_neck = float(stats.norm.cdf(-1))
    known = [(lambda x: x[:, 0] ** 2, 9.0), (lambda x: (x[:, 0] < -3).to(x), in_the_neck)]
    return Target(energy, torch.zeros(10), around_zero(1.0), known)


def banana():
    """Rosenbrock's: `u` has mean 1 and variance 10, and `v` has mean `u²` and variance 0.1."""

    def energy(x):
        u, v = x.unbind(-1)
        return ((u - 1) ** 2 / 10 + (v - u * u) ** 2 / 0.1) / 2

    return Target(energy, torch.zeros(2), around_zero(2.0), [(lambda x: x[:, 1], 1 + 10)])


def stiff_gaussian():
    """Its 100 axes point anywhere, and their standard deviations run from 0.1 to 10."""
    axes = torch.linalg.qr(torch.randn(100, 100, generator=torch.Generator().manual_seed(0))).Q
    whitening = axes / torch.logspace(-1, 1, 100)

    def squares(x):
        return (x @ whitening.to(x)).square()

    known = [(lambda x: squares(x)[:, -5:].mean(-1), 1), (lambda x: squares(x)[:, :5].mean(-1), 1)]
    return Target(lambda x: squares(x).sum(-1) / 2, torch.zeros(100), around_zero(3.0), known)


def heavy_tails():
    """Student's t, whose squared norm over its dimension has Fisher's F law."""
    size, freedom, tail = 10, 3, 0.05
    edge = size * float(stats.f.isf(tail, size, freedom))

    def energy(x):
        return (size + freedom) / 2 * (squared_norm(x) / freedom).log1p()

    known = [(lambda x: (squared_norm(x) > edge).to(x), tail)]
    return Target(energy, torch.zeros(size), around_zero(3.0), known)


TARGETS = {
    make.__name__: make
    for make in (
        forty_gaussians,
        many_wells,
        mueller_brown,
        unequal_modes,
        cluster,
        free_cluster,
        free_polymer,
        log_gas,
        angles,
        funnel,
        banana,
        stiff_gaussian,
        heavy_tails,
    )
}
