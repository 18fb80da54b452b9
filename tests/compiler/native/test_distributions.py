"""The densities and transforms that models are made of, with latent parameters and values."""

import pyro.distributions as D
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributions import biject_to, constraints

from native import assert_matches, compiled, with_gradient

COUNTS = torch.tensor([0.0, 2.0, 5.0]).double()
LABELS = torch.tensor([0, 2, 1])


def root(a, b):
    return biject_to(constraints.corr_cholesky)(a) * b.exp()[..., None]


def ordered(a):
    return D.transforms.OrderedTransform()(a)


# Each maps three (chains, 3) tensors to log-densities.
DENSITIES = {
    "Normal": lambda a, b, c: D.Normal(a, b.exp()).log_prob(c) + D.Normal(a, 1.0).cdf(c),
    "LogNormal": lambda a, b, c: D.LogNormal(a, b.exp()).log_prob(c.exp()),
    "halves": lambda a, b, c: (
        D.HalfCauchy(a.exp()).log_prob(c.exp()) + D.HalfNormal(b.exp()).log_prob(c.exp())
    ),
    "Laplace": lambda a, b, c: (
        D.Laplace(a, b.exp()).log_prob(c) + D.Logistic(a, b.exp()).log_prob(c)
    ),
    "Gumbel": lambda a, b, c: D.Gumbel(a, b.exp()).log_prob(c),
    "StudentT": lambda a, b, c: D.StudentT(a.exp(), b, 2.0).log_prob(c),
    "Gamma": lambda a, b, c: D.Gamma(a.exp(), b.exp()).log_prob(c.exp()),
    "InverseGamma": lambda a, b, c: D.InverseGamma(a.exp(), b.exp()).log_prob(c.exp()),
    "Weibull": lambda a, b, c: D.Weibull(a.exp(), b.sigmoid() + 1).log_prob(c.exp()),
    "Pareto": lambda a, b, c: D.Pareto(a.sigmoid(), b.exp()).log_prob(1 + c.exp()),
    "Beta": lambda a, b, c: D.Beta(a.exp(), b.exp()).log_prob(c.sigmoid()),
    "Uniform": lambda a, b, c: D.Uniform(-a.exp(), 1 + b.exp()).log_prob(c.sigmoid()),
    "Dirichlet": lambda a, b, c: D.Dirichlet(a.exp()).log_prob(
        biject_to(constraints.simplex)(c[:, :2])
    ),
    "VonMises": lambda a, b, c: D.VonMises(a, b.exp()).log_prob(c),
    "Bernoulli": lambda a, b, c: (
        D.Bernoulli(logits=a).log_prob(COUNTS.clamp(max=1))
        + D.Bernoulli(b.sigmoid()).log_prob(COUNTS.clamp(max=1))
    ),
    "Binomial": lambda a, b, c: D.Binomial(7, logits=a).log_prob(COUNTS),
    "BetaBinomial": lambda a, b, c: D.BetaBinomial(a.exp(), b.exp(), 7).log_prob(COUNTS),
    "Poisson": lambda a, b, c: D.ZeroInflatedPoisson(a.exp(), gate=b.sigmoid()).log_prob(COUNTS),
    "NegativeBinomial": lambda a, b, c: D.NegativeBinomial(a.exp(), logits=b).log_prob(COUNTS),
    "Geometric": lambda a, b, c: D.Geometric(a.sigmoid()).log_prob(COUNTS),
    "Categorical": lambda a, b, c: D.Categorical(logits=a[:, None]).log_prob(LABELS),
    "Multinomial": lambda a, b, c: D.Multinomial(7, a.softmax(-1)).log_prob(COUNTS),
    "OrderedLogistic": lambda a, b, c: D.OrderedLogistic(a, ordered(b[:, None, :2])).log_prob(
        LABELS
    ),
    "mixture": lambda a, b, c: D.MixtureSameFamily(
        D.Categorical(logits=a), D.Normal(b, 1.0)
    ).log_prob(c[:, 0]),
    "MultivariateNormal": lambda a, b, c: D.MultivariateNormal(c, scale_tril=root(a, b)).log_prob(
        COUNTS
    ),
    "with a covariance": lambda a, b, c: D.MultivariateNormal(
        c, root(a, b) @ root(a, b).mT
    ).log_prob(COUNTS),
    "with a precision": lambda a, b, c: D.MultivariateNormal(
        c, precision_matrix=root(a, b) @ root(a, b).mT
    ).log_prob(COUNTS),
    "with fixed parameters": lambda a, b, c: D.MultivariateNormal(
        COUNTS, torch.eye(3).double() + 0.5
    ).log_prob(c),
    "LowRank": lambda a, b, c: D.LowRankMultivariateNormal(c, a[..., None], b.exp()).log_prob(
        COUNTS
    ),
    "MultivariateStudentT": lambda a, b, c: D.MultivariateStudentT(4.0, c, root(a, b)).log_prob(
        COUNTS
    ),
    "LKJCholesky": lambda a, b, c: D.LKJCholesky(3, b[:, 0].exp()).log_prob(root(a, 0 * b)),
    "transforms": lambda a, b, c: sum(
        each.log_abs_det_jacobian(a, each(a)).reshape(len(a), -1).sum(-1)
        for each in (
            *map(
                biject_to,
                (constraints.simplex, constraints.corr_cholesky, constraints.interval(1, 3)),
            ),
            D.transforms.SoftplusTransform(),
            D.transforms.TanhTransform(),
        )
    ),
    "cross entropy": lambda a, b, c: F.cross_entropy(a, LABELS.repeat(2)[:5], reduction="none"),
    "GroupNorm": lambda a, b, c: F.group_norm(torch.stack([a, b, c, a * b], 1), 2) * c[:, None],
    "BatchNorm": lambda a, b, c: nn.BatchNorm1d(3).double().eval()(a) * b,
    "activations": lambda a, b, c: F.mish(a) + F.hardtanh(b) * F.selu(c) + F.prelu(a, COUNTS),
    "particles": lambda a, b, c: (
        torch.cdist(*[torch.cat([a, b, c] * 9, 1).cumsum(1).view(5, 27, 3)] * 2) ** 2
    ),
    "sorted": lambda a, b, c: a.sort(-1).values * b + c.topk(2).values.sum(-1, keepdim=True),
    "determinant": lambda a, b, c: (
        torch.linalg.cholesky(root(a, b) @ root(a, b).mT).diagonal(0, 1, 2).log()
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_and_its_gradient(name):
    function = with_gradient(lambda x: DENSITIES[name](*x.chunk(3, 1)))
    x, elsewhere = torch.randn(2, 5, 9, dtype=torch.float64) / 2
    native = compiled(function, x)
    assert_matches(native(elsewhere), function(elsewhere), roundings=1e5)
    assert not native.take_fault()
