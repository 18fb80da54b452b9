"""Bayesian logistic regression on simulated data: `tem-torch sample logistic_regression.py`.

The features have very different scales, which the learnt preconditioner takes care of.
"""

import torch

import tem_torch as tt

generator = torch.Generator().manual_seed(0)
true_weights, true_bias = torch.tensor([1.5, -0.1, 8.0]), -0.5
features = torch.randn(500, 3, generator=generator) * torch.tensor([1.0, 10.0, 0.1])
labels = torch.bernoulli(torch.sigmoid(features @ true_weights + true_bias), generator=generator)


def energy(x, features, labels):
    logits = x["weights"] @ features.T + x["bias"][:, None]
    likelihood = (torch.nn.functional.softplus(logits) - labels * logits).sum(-1)
    prior = (x["weights"].square().sum(-1) + x["bias"].square()) / (2 * 10**2)
    return likelihood + prior


kernel = tt.MALA(potential=energy, preconditioner="dense")
x0 = {"weights": torch.zeros(32, 3), "bias": torch.zeros(32)}
# Data given as args follows --device.
args = (features, labels)
num_samples, warmup_steps = 500, 1000
