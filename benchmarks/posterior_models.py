"""Eight models, as a user would write them. `posterior_data.py` has their data and posteriors.

Each takes its data as tensors. The first three also take NumPyro as `ppl`, with JAX's arrays.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

LAGS = 5


def hierarchy(y, sigma, ppl=pyro):
    """Non-centred. The data hardly tell the groups apart, so `tau` has a long way down."""
    laws = ppl.distributions
    mu, tau = ppl.sample("mu", laws.Normal(0.0, 5.0)), ppl.sample("tau", laws.HalfCauchy(5.0))
    with ppl.plate("groups", len(y)):
        z = ppl.sample("z", laws.Normal(0.0, 1.0))
        ppl.sample("y", laws.Normal(mu + tau * z, sigma), obs=y)


def regression(x, y, ppl=pyro):
    laws = ppl.distributions
    # A masked prior is flat, and can still be drawn from, which Pyro's NUTS needs to start.
    beta = ppl.sample("beta", laws.Normal(0.0, 1.0).expand([2]).to_event(1).mask(False))
    sigma = ppl.sample("sigma", laws.HalfCauchy(2.5))
    with ppl.plate("rows", len(y)):
        ppl.sample("y", laws.Normal(beta[0] + beta[1] * x, sigma), obs=y)


def autoregression(x, y, ppl=pyro):
    """A row of `x` has the values before that of `y`, the latest first."""
    laws = ppl.distributions
    alpha = ppl.sample("alpha", laws.Normal(0.0, 10.0))
    beta = ppl.sample("beta", laws.Normal(0.0, 10.0).expand([x.shape[1]]).to_event(1))
    sigma = ppl.sample("sigma", laws.HalfCauchy(2.5))
    with ppl.plate("times", len(y)):
        ppl.sample("y", laws.Normal(alpha + x @ beta, sigma), obs=y)


def sharp_regression(x, y):
    """Some chains arrive long after the others."""
    with pyro.plate("columns", x.shape[1]):
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(10.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)


def arma(y):
    """Where `|theta| > 1` the shocks grow without bound, and a chain may start there."""
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    phi, theta = (pyro.sample(name, dist.Normal(0.0, 2.0)) for name in ("phi", "theta"))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    forecasts = [mu + phi * mu]
    for last in y[:-1]:
        forecasts.append(mu + phi * last + theta * (last - forecasts[-1]))
    pyro.sample("y", dist.Normal(torch.stack(forecasts), sigma).to_event(1), obs=y)


def two_means(support, prior):
    """The `prior` is cut down to the `support`, which orders them."""
    mu = pyro.sample("mu", dist.ImproperUniform(support, (), (2,)))
    pyro.factor("prior of mu", prior.log_prob(mu).sum())
    return mu


def mixture(y):
    """Chains are stranded where one component covers all the data."""
    mu = two_means(constraints.ordered_vector, dist.Normal(0.0, 2.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(torch.full((2,), 2.0)).to_event(1))
    theta = pyro.sample("theta", dist.Beta(5.0, 5.0))
    choice = dist.Categorical(torch.stack([theta, 1 - theta]))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.MixtureSameFamily(choice, dist.Normal(mu, sigma)), obs=y)


def hidden_markov(y):
    """Chains are stranded here too. The first state is either, with even odds."""
    mu = two_means(constraints.positive_ordered_vector, dist.Normal(torch.tensor([3.0, 10.0]), 1.0))
    rows = [pyro.sample(name, dist.Dirichlet(torch.ones(2))) for name in ("theta1", "theta2")]
    moves = torch.stack(rows).expand(len(y) - 1, 2, 2)
    moves = torch.cat([torch.full((1, 2, 2), 0.5), moves])
    pyro.sample("y", dist.DiscreteHMM(torch.zeros(2), moves.log(), dist.Normal(mu, 1.0)), obs=y)


def process(x, rho, alpha, z):
    """Any leading axes are kept. Without float64, the covariance is singular."""
    distances = (x[:, None] - x) / rho[..., None, None]
    covariance = alpha[..., None, None] ** 2 * (-(distances**2) / 2).exp()
    root = torch.linalg.cholesky(covariance + 1e-10 * torch.eye(len(x)))
    return (root @ z[..., None])[..., 0]


def gaussian_process(x, y):
    """Its curvature changes with the two scales."""
    rho = pyro.sample("rho", dist.Gamma(25.0, 4.0))
    alpha = pyro.sample("alpha", dist.HalfNormal(2.0))
    z = pyro.sample("z", dist.Normal(torch.zeros(len(x)), 1.0).to_event(1))
    pyro.sample("y", dist.Poisson(process(x, rho, alpha, z).exp()).to_event(1), obs=y)


PORTABLE = {model.__name__: model for model in (hierarchy, regression, autoregression)}
HARD = {
    model.__name__: model
    for model in (sharp_regression, arma, mixture, hidden_markov, gaussian_process)
}


def arguments(name, data, array=torch.Tensor):
    """The model's keyword arguments. By default they have torch's default dtype."""
    if name == "autoregression":
        windows = np.lib.stride_tricks.sliding_window_view(data["y"], LAGS + 1)
        data = {"x": windows[:, -2::-1], "y": windows[:, -1]}
    return {key: array(value.tolist()) for key, value in data.items()}


def parameters(name, data, samples):
    """The (chain, draw, ...) arrays whose moments are known."""
    found = {key: np.asarray(value, float) for key, value in samples.items()}
    if name == "hierarchy":
        found["theta"] = found["mu"][..., None] + found["tau"][..., None] * found.pop("z")
    if name == "gaussian_process":
        parts = data["x"], found["rho"], found["alpha"], found.pop("z")
        found["f"] = process(*map(torch.tensor, parts)).numpy()
    return found
