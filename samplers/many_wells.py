"""The many-well in 32 dimensions, by parallel tempering: `tem-torch sample many_wells.py`.

It has 65,536 wells. Quadrature gives 0.844 for the share on the right, and 164.696 for log Z.
"""

import torch

import tem_torch as tt


def energy(x):
    a, b = x[:, ::2], x[:, 1::2]
    return (a**4 - 6 * a**2 - a / 2 + b**2 / 2).sum(-1)


def observe(x):
    return {"on_the_right": (x[:, ::2] > 0).float().mean(-1), "first": x[:, 0]}


kernel = tt.ParallelTempering(tt.MALA(energy))
x0 = torch.zeros(64, 32)
num_samples = 500
