"""Simulated data for the models of `posterior_models.py`, and their posteriors by quadrature.

The densities are written here a second time, in NumPy, so the truth owes nothing to Pyro. The same
models take eight data sets of posteriordb's, from the folder that TEM_TORCH_POSTERIORDB names.
"""

import functools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal, special, stats

FOLDER_VARIABLE = "TEM_TORCH_POSTERIORDB"
LAGS = 5
JITTER = 1e-10


def normal(x, mean, sd):
    """The log-density, but for a constant."""
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd)


def log_of_half_cauchy(log_x, scale):
    return log_x - np.log1p((np.exp(log_x) / scale) ** 2)


def log_of_half_normal(log_x, scale):
    return log_x + normal(np.exp(log_x), 0, scale)


def log_of_beta(logit, count):
    """Of the logit of a Beta(count, count)."""
    return count * (special.log_expit(logit) + special.log_expit(-logit))


def moments(log_weights, means, variances=None):
    """Each name's mean and sd, from those that it has at each node of a quadrature."""
    weights, found = special.softmax(log_weights), {}
    for name, values in means.items():
        mean = weights @ values
        spread = (values - mean) ** 2 + (variances or {}).get(name, 0)
        found[name] = mean, np.sqrt(weights @ spread)
    return found


def hermite_nodes(log_density, guess, count):
    """(d, count^d) nodes along the axes of the mode that is near `guess`, and their log weights."""
    size = len(guess)

    def cost(point):
        return -log_density(*point[:, None])[0]

    def slope(point):
        return optimize.approx_fprime(point, cost, 1e-5)

    mode = optimize.minimize(cost, guess, method="Nelder-Mead", options={"maxiter": 5000}).x
    root = np.linalg.cholesky(np.linalg.inv(optimize.approx_fprime(mode, slope, 1e-4)))
    z, weights = special.roots_hermitenorm(count)
    places = np.indices([count] * size).reshape(size, -1)
    nodes = mode[:, None] + root @ z[places]
    return nodes, (np.log(weights) + z * z / 2)[places].sum(0) + log_density(*nodes)


def linear_posterior(design, y, prior_sd, noise_sd):
    """The log evidence, and the weights' mean and covariance, for each row of `noise_sd`."""
    scaled, scores = design / noise_sd[..., None], y / noise_sd
    covariance = np.linalg.inv(scaled.swapaxes(1, 2) @ scaled + np.diag(prior_sd**-2.0))
    mean = np.einsum("nij,nkj,nk->ni", covariance, scaled, scores, optimize=True)
    fit = normal(y, mean @ design.T, noise_sd).sum(1) - ((mean / prior_sd) ** 2).sum(1) / 2
    return fit + np.linalg.slogdet(covariance)[1] / 2, mean, covariance


LOG_SCALES = np.linspace(-9, 9, 1801)
SCALES = np.exp(LOG_SCALES)


def linear_truth(design, y, prior_sd, log_prior):
    """Given the noise, the weights are Gaussian. So only the noise needs a grid."""
    priors = np.full(design.shape[1], prior_sd)
    evidence, mean, covariance = linear_posterior(design, y, priors, SCALES[:, None])
    variances = {"beta": covariance.diagonal(0, 1, 2)}
    return moments(evidence + log_prior, {"beta": mean, "sigma": SCALES}, variances)


def hierarchy_data(random):
    sigma = random.uniform(9, 18, 8)
    return {"y": random.normal(random.normal(5, 3, 8), sigma), "sigma": sigma}


def hierarchy_truth(y, sigma):
    total = np.hypot(SCALES[:, None], sigma)
    evidence, mu, covariance = linear_posterior(np.ones((len(y), 1)), y, np.array([5.0]), total)
    pooling, doubt = (sigma / total) ** 2, covariance[:, 0]
    means = {"mu": mu[:, 0], "tau": SCALES, "theta": pooling * mu + (1 - pooling) * y}
    variances = {"mu": doubt[:, 0], "theta": pooling * SCALES[:, None] ** 2 + pooling**2 * doubt}
    return moments(evidence + log_of_half_cauchy(LOG_SCALES, 5), means, variances)


def regression_data(random):
    """The predictor is far from 0, so that intercept and slope have a correlation of -0.99."""
    x = random.normal(100, 14, 450)
    return {"x": x, "y": random.normal(25 + 0.6 * x, 18)}


def regression_truth(x, y):
    design = np.stack([np.ones_like(x), x], 1)
    return linear_truth(design, y, np.inf, log_of_half_cauchy(LOG_SCALES, 2.5))


def autoregression_data(random):
    shocks = random.normal(0, 0.15, 200)
    return {"y": signal.lfilter([1], [1, -0.7, -0.45, -0.1, 0.05, 0.3], shocks)}


def autoregression_truth(y):
    design = np.array([[1, *y[t - LAGS : t][::-1]] for t in range(LAGS, len(y))])
    found = linear_truth(design, y[LAGS:], 10.0, log_of_half_cauchy(LOG_SCALES, 2.5))
    mean, sd = found["beta"]
    return found | {"alpha": (mean[0], sd[0]), "beta": (mean[1:], sd[1:])}


def sharp_regression_data(random):
    """The columns nearly cancel, and the weights end up 10,000 times as narrow as their prior."""
    independent = random.normal(0, 230, (100, 5))
    x = independent - 0.8 * independent.mean(1, keepdims=True)
    return {"x": x, "y": random.normal(x.sum(1), 1)}


def sharp_regression_truth(x, y):
    return linear_truth(x, y, 10.0, log_of_half_normal(LOG_SCALES, 10))


def arma_data(random):
    """It is close to a random walk."""
    return {"y": signal.lfilter([1, -0.05], [1, -0.96], random.normal(0, 0.16, 200))}


def arma_truth(y):
    def log_density(mu, phi, theta, log_sigma):
        total = normal(mu, 0, 10) + normal(phi, 0, 2) + normal(theta, 0, 2)
        last, shock, sigma = mu, 0, np.exp(log_sigma)
        for value in y:
            last, shock = value, value - mu - phi * last - theta * shock
            total += normal(shock, 0, sigma)
        return total + log_of_half_cauchy(log_sigma, 2.5)

    (mu, phi, theta, log_sigma), log_weights = hermite_nodes(log_density, [0, 0.9, 0, -2], 9)
    return moments(log_weights, {"mu": mu, "phi": phi, "theta": theta, "sigma": np.exp(log_sigma)})


def mixture_data(random):
    return {"y": random.normal(np.where(random.random(1000) < 0.6, -2.75, 2.75), 1)}


def mixture_truth(y):
    """The means are so far apart that their order cuts off nothing."""

    def log_density(low, high, first, second, logit):
        parts = [
            special.log_expit(sign * logit) + normal(y[:, None], mean, np.exp(log_sd))
            for sign, mean, log_sd in ((1, low, first), (-1, high, second))
        ]
        scales = log_of_half_normal(first, 2) + log_of_half_normal(second, 2)
        prior = normal(low, 0, 2) + normal(high, 0, 2) + scales + log_of_beta(logit, 5)
        return prior + np.logaddexp(*parts).sum(0)

    nodes, log_weights = hermite_nodes(log_density, [-3, 3, 0.1, 0.1, 0.5], 5)
    means = {"mu": nodes[:2].T, "sigma": np.exp(nodes[2:4].T), "theta": special.expit(nodes[4])}
    return moments(log_weights, means)


def hidden_markov_data(random):
    states = [0]
    for chance in random.random(99):
        states.append(int(chance < (0.3, 0.92)[states[-1]]))
    return {"y": random.normal(np.where(states, 9.0, 3.0), 1)}


def hidden_markov_truth(y):
    """By the forward recursion. A logit is that of moving to the first state."""

    def log_density(low, high, *logits):
        means, logits = np.stack([low, high]), np.stack(logits)
        moves = special.log_expit(np.stack([logits, -logits], 1))
        forward = normal(y[0], means, 1)
        for value in y[1:]:
            forward = np.logaddexp(*(forward[:, None] + moves)) + normal(value, means, 1)
        prior = normal(low, 3, 1) + normal(high, 10, 1) + log_of_beta(logits, 1).sum(0)
        return prior + np.logaddexp(*forward)

    nodes, log_weights = hermite_nodes(log_density, [3, 9, 1, -2], 9)
    first, second = (special.expit(np.stack([each, -each], 1)) for each in nodes[2:])
    return moments(log_weights, {"mu": nodes[:2].T, "theta1": first, "theta2": second})


def process_root(x, rho, alpha):
    correlation = np.exp(-((np.subtract.outer(x, x) / rho) ** 2) / 2)
    return np.linalg.cholesky(alpha**2 * correlation + JITTER * np.eye(len(x)))


def gaussian_process_data(random):
    """Large counts pin some directions of the process, and how tightly depends on its scales."""
    x = np.linspace(-10, 10, 11)
    return {"x": x, "y": random.poisson(np.exp(2.9 + 1.5 * np.cos((x - 5) / 2.2))).astype(float)}


def gaussian_process_truth(x, y):
    """Given its two scales the process is nearly Gaussian, and a Sobol net integrates it."""
    net = stats.qmc.MultivariateNormalQMC(np.zeros(len(x)), seed=0).random(2048)

    def given(log_rho, log_alpha):
        root = process_root(x, np.exp(log_rho), np.exp(log_alpha))
        f = np.log(y + 1)
        for _ in range(12):  # Newton's method.
            rate = np.exp(f)
            precision = root.T * rate @ root + np.eye(len(x))
            mode = np.linalg.solve(precision, root.T @ (rate * f + y - rate))
            f = root @ mode
        spread = np.linalg.inv(np.linalg.cholesky(precision))
        z = mode + net @ spread
        f = z @ root.T
        log_weights = (y * f - np.exp(f) + (net * net - z * z) / 2).sum(1)
        evidence = special.logsumexp(log_weights) + np.log(spread.diagonal()).sum()
        prior = 25 * log_rho - 4 * np.exp(log_rho) + log_of_half_normal(log_alpha, 2)
        return evidence + prior, *moments(log_weights, {"f": f})["f"]

    def each_given(*scales):
        return [np.array(part) for part in zip(*map(given, *scales), strict=True)]

    nodes, log_weights = hermite_nodes(lambda *scales: each_given(*scales)[0], [1.7, 1], 11)
    (rho, alpha), (_, mean, sd) = np.exp(nodes), each_given(*nodes)
    return moments(log_weights, {"rho": rho, "alpha": alpha, "f": mean}, {"f": sd**2})


class Source(NamedTuple):
    """`outside` is posteriordb's data set, and `keys` has that one's name for each of ours."""

    simulate: Callable
    truth: Callable
    outside: str
    keys: dict[str, str]


SOURCES = {
    "hierarchy": Source(
        hierarchy_data, hierarchy_truth, "eight_schools", {"y": "y", "sigma": "sigma"}
    ),
    "regression": Source(
        regression_data, regression_truth, "kidiq", {"x": "mom_iq", "y": "kid_score"}
    ),
    "autoregression": Source(autoregression_data, autoregression_truth, "arK", {"y": "y"}),
    "sharp_regression": Source(
        sharp_regression_data, sharp_regression_truth, "sblrc", {"x": "X", "y": "y"}
    ),
    "arma": Source(arma_data, arma_truth, "arma11", {"y": "y"}),
    "mixture": Source(mixture_data, mixture_truth, "gauss_mix", {"y": "y"}),
    "hidden_markov": Source(hidden_markov_data, hidden_markov_truth, "hmm", {"y": "y"}),
    "gaussian_process": Source(
        gaussian_process_data, gaussian_process_truth, "gp_poisson", {"x": "x", "y": "k"}
    ),
}


class Posterior(NamedTuple):
    """`truth` has each parameter's mean and standard deviation."""

    data: dict[str, np.ndarray]
    truth: dict[str, tuple[np.ndarray, np.ndarray]]

    def errors(self, found):
        """The largest error of a mean, in standard deviations, and of a standard deviation."""
        pairs = [(*found[name], *truth) for name, truth in self.truth.items()]
        return (
            np.max([np.max(np.abs(mean - true) / scale) for mean, _, true, scale in pairs]),
            np.max([np.max(np.abs(sd / scale - 1)) for _, sd, _, scale in pairs]),
        )

    def errors_of_draws(self, draws):
        """Of (chain, draw, ...) arrays."""
        return self.errors({k: (each.mean((0, 1)), each.std((0, 1))) for k, each in draws.items()})


@functools.cache
def simulated(name):
    data = SOURCES[name].simulate(np.random.default_rng(0))
    return Posterior(data, SOURCES[name].truth(**data))


def from_posteriordb(name):
    """None if no folder is named."""
    if not (folder := os.environ.get(FOLDER_VARIABLE)):
        return None
    path = Path(folder) / f"{SOURCES[name].outside}.json"
    if not path.is_file():
        raise FileNotFoundError(
            f"{FOLDER_VARIABLE} names {folder}, which has no {path.name}. Unset it, or name a "
            "folder such as CONTRIBUTING.md describes."
        )
    stored = json.loads(path.read_text("utf-8"))
    data = {ours: np.array(stored["data"][key], float) for ours, key in SOURCES[name].keys.items()}
    entries = {}
    for label, each in stored["reference"].items():
        site, _, index = label.rstrip("]").partition("[")
        entries.setdefault(site, []).append((int(index or 0), each["mean"], each["sd"]))
    return Posterior(data, {k: tuple(np.array(sorted(e)).T[1:]) for k, e in entries.items()})
