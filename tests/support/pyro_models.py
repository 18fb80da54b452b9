"""Pyro models with known posteriors. Spawned chains import them from here."""

import pyro
import pyro.distributions as dist
import torch

COUNTS = torch.tensor([3.0, 0.0, 4.0, 2.0])
FLIPS = torch.tensor([1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0])
ROLLS = torch.tensor([0, 2, 2, 2, 1, 2, 0, 2])
CONJUGATE_POSTERIORS = {
    "rate": dist.Gamma(2.0 + 9, 1.0 + 4),
    "bias": dist.Beta(1.0 + 2, 1.0 + 5),
    "die": dist.Dirichlet(torch.tensor([1.0 + 2, 1.0 + 1, 1.0 + 5])),
}


def conjugate():
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    bias = pyro.sample("bias", dist.Beta(1.0, 1.0))
    die = pyro.sample("die", dist.Dirichlet(torch.ones(3)))
    pyro.sample("counts", dist.Poisson(rate).expand([4]).to_event(1), obs=COUNTS)
    pyro.sample("flips", dist.Bernoulli(bias).expand([7]).to_event(1), obs=FLIPS)
    with pyro.plate("throws", len(ROLLS)):
        pyro.sample("rolls", dist.Categorical(die), obs=ROLLS)


def poisson_rate(counts):
    """The posterior is Gamma(2 + sum of counts, 1 + their number)."""
    rate = pyro.sample("rate", dist.Gamma(counts.new_tensor(2.0), 1.0))
    with pyro.plate("days", len(counts)):
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


def poisson_rate_energy(params):
    """That posterior for `COUNTS`, as an energy of log(rate)."""
    return 5 * params["rate"].exp() - 11 * params["rate"]


def two_modes():
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 3.0)) ** 2, 0.1), obs=COUNTS[2])


def subsampled():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 4, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(mean, 1.0), obs=COUNTS[rows])


def nested_uniforms():
    top = pyro.sample("top", dist.Uniform(1.0, 3.0))
    pyro.sample("below", dist.Uniform(0.0, top))
