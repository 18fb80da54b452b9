"""Models whose data bound a latent, or whose discrete sites are parents of continuous ones."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate

import tem_torch as tt

from helpers import assert_mean

DATA = torch.tensor([3.0, 4.0, 5.0])
QUICK = {"num_samples": 200, "warmup_steps": 500, "thin": 8, "seed": 0}


def shifted(t):
    return dist.TransformedDistribution(
        dist.Exponential(1.0), dist.transforms.AffineTransform(t, 1)
    )


def model(likelihood, data=DATA):
    pyro.sample("y", likelihood(pyro.sample("t", dist.Exponential(0.5))), obs=data)


def mean_below_3(density):
    return integrate.quad(lambda t: t * density(t), 0, 3)[0] / integrate.quad(density, 0, 3)[0]


@pytest.mark.parametrize(
    ("likelihood", "data", "density"),
    [
        (lambda t: dist.Pareto(t, 2.0), DATA, lambda t: t**6 * math.exp(-t / 2)),
        (lambda t: shifted(t).expand([3]).to_event(1), DATA, lambda t: math.exp(2.5 * t)),
        (
            lambda t: dist.Pareto(t, 2.0).expand([3]).mask(torch.tensor([False, True, True])),
            torch.tensor([1.0, 3.0, 4.0]),
            lambda t: t**4 * math.exp(-t / 2),
        ),
    ],
    ids=["pareto", "shifted", "masked"],
)
def test_data_bound_the_latent_that_their_support_depends_on(likelihood, data, density):
    with pyro.validation_enabled(data is DATA):  # Pyro validates masked data too.
        run = tt.sample_posterior(model, (likelihood, data), **QUICK)
    assert run.report.backend_reason == "the model is traced"
    assert run.samples["t"].max() <= 3
    assert_mean(run.samples["t"], mean_below_3(density), resolves=0.06)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
def test_an_unadjusted_kernel_stops_at_such_a_bound():
    with pytest.raises(tt.DivergenceError, match="use MALA"):
        tt.sample_posterior(
            model, (lambda t: dist.Pareto(t, 2.0),), kernel=tt.TEM, truncation=None, **QUICK
        )


def test_a_discrete_parent_of_a_continuous_site_is_summed_out():
    def mixture():
        z = pyro.sample("z", dist.Bernoulli(0.3))
        pyro.sample("x", dist.Normal(2 * z, 1.0))

    x = tt.sample_posterior(mixture, **QUICK).samples["x"]
    assert_mean(x, 0.6, resolves=0.1)
    assert_mean(x**2, 1 + 4 * 0.3, resolves=0.25)


def test_a_support_that_depends_on_a_discrete_site_is_refused():
    def widths():
        pyro.sample("x", dist.Uniform(0.0, 1 + pyro.sample("z", dist.Bernoulli(0.3))))

    with pytest.raises(NotImplementedError, match="'x' depends on a discrete"):
        tt.sample_posterior(widths, **QUICK)


def test_a_change_point_warns_with_an_unadjusted_kernel():
    def change_point():
        early = torch.arange(10.0) < pyro.sample("tau", dist.Uniform(0.0, 10.0))
        pyro.sample("y", dist.Normal(2.0 * early, 1.0), obs=2.0 * (torch.arange(10) < 4))

    with pytest.warns(tt.ConvergenceWarning, match="energy jumps"):
        tt.sample_posterior(change_point, kernel=tt.TEM, **QUICK | {"num_samples": 1})
