"""A Ginzburg–Landau field on a periodic 10³ lattice: `tem-torch sample lattice.py`.

The mean of x² is 0.668. Two numbers are kept from each draw, in place of its 1000 sites.
"""

import torch

import tem_torch as tt

SITES = (1, 2, 3)


def energy(x):
    edges = sum((x - x.roll(1, axis)) ** 2 for axis in SITES)
    return (x**4 / 4 - x**2 / 2 + 0.1 * edges).sum(SITES)


def observe(x):
    return {"mean_square": x.square().mean(SITES), "magnetisation": x.mean(SITES)}


kernel = tt.LeimkuhlerMatthews(potential=energy)
x0 = torch.zeros(16, 10, 10, 10)
num_samples, thin = 200, 20
