"""A double well in 100 dimensions, from an energy alone: `tem-torch sample double_well.py`.

The chains start far out, where plain Euler overflows. Quadrature gives E‖x‖² = 10.460.
"""

import torch

import tem_torch as tt


def energy(x):
    squared_norm = x.square().sum(-1)
    return squared_norm**2 / 4 - squared_norm / 2


def observe(x):
    return {"squared_norm": x.square().sum(-1), "first": x[:, 0]}


kernel = tt.TEM(potential=energy)
x0 = torch.full((64, 100), 100.0)
num_samples, thin = 200, 20
