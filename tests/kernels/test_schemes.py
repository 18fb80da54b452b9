"""The bias of each scheme, and MALA's exactness."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy import sparse, stats

import tem_torch as tt

from helpers import assert_mean, mean_and_error, quadratic, quartic


@pytest.mark.parametrize("Kernel", [tt.LeimkuhlerMatthews, tt.BAOAB, tt.MALA])
@pytest.mark.parametrize("temperature", [1.0, 0.25])
def test_a_gaussian_has_no_bias_at_a_large_step(Kernel, temperature):
    kernel = Kernel(quadratic, step_size=0.8, temperature=temperature)
    run = tt.sample(kernel, torch.zeros(4000, 2), 30, thin=4, warmup_steps=100, seed=0)
    assert_mean(run.samples**2, temperature, resolves=0.015 * temperature)


def test_baoab_is_kick_drift_noise_drift_kick():
    h, friction = 0.3, 0.7
    kernel = tt.BAOAB(quartic, step_size=h, friction=friction, temperature=0, truncation=None)
    x = torch.tensor([[1.5]], dtype=torch.float64)
    samples, v = tt.sample(kernel, x, 10).samples, 0
    for draw in samples.unbind(1):
        v = v - h / 2 * x**3
        x = x + h / 2 * v
        v = v * math.exp(-friction * h)
        x = x + h / 2 * v
        v = v - h / 2 * x**3
        torch.testing.assert_close(draw, x)


def squared_norm(Kernel, h, chains, time):
    well = tt.targets.DoubleWell(100)
    options = {
        "thin": max(1, round(0.04 / h)),
        "warmup_steps": round(3 / h),
        "seed": 0,
        "progress": False,
    }
    kernel = Kernel(well, step_size=h)
    x0 = torch.randn(chains, 100) * well.variance.float().sqrt()
    found = tt.estimate(kernel, x0, lambda x: x.square().sum(-1), round(time / h), **options)
    return found.mean.item(), found.stderr.item()


@pytest.mark.parametrize(
    ("Kernel", "h", "expected"),
    [
        (tt.TEM, 0.02, 11.00),
        (tt.TEM, 0.01, 10.71),
        (tt.LeimkuhlerMatthews, 0.02, 10.46),
        (tt.MALA, 0.02, 10.46016),
    ],
)
def test_the_double_well_has_the_known_bias(Kernel, h, expected):
    mean, error = squared_norm(Kernel, h, chains=128, time=15)
    assert error < 0.012
    assert mean == pytest.approx(expected, abs=4 * error + 0.005)


def stationary_second_moment(Kernel, h):
    """E x² of the kernel's chain on x⁴/4, with no Monte Carlo: its law is iterated on a grid."""
    grid = torch.linspace(-4, 4, 16_001, dtype=torch.float64)
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(15))
    points, noise = torch.cartesian_prod(grid, nodes).T[..., None]
    kernel = Kernel(quartic, step_size=h, truncation=None)
    if Kernel is tt.TEM:
        x, moved = points, kernel.step(kernel.init(points), noise=noise)[0].position
    else:  # Less the half kick that it has had, the position is a Markov chain.
        x = points + math.sqrt(h / 2) * noise
        state = dataclasses.replace(kernel.init(x), aux=(noise,))
        moved = kernel.step(state, noise=0 * noise)[0].position
    cell = ((moved[:, 0] + 4) * 2000).clamp(0, 15_999.9)
    shares = torch.cat([1 - cell.frac(), cell.frac()]) * weights.repeat(2 * 16_001) / weights.sum()
    source = torch.arange(16_001).repeat_interleave(15).repeat(2)
    transfer = sparse.csr_matrix(
        (shares, (torch.cat([cell, cell + 1]).long(), source)), (16_001, 16_001)
    )
    law = (-(grid**4) / 4).softmax(0).numpy()
    for _ in range(round(8 / h)):
        law = transfer @ law
    return law @ (x.view(-1, 15) ** 2 @ weights / weights.sum()).numpy()


@pytest.mark.parametrize(("Kernel", "order"), [(tt.TEM, 1), (tt.LeimkuhlerMatthews, 2)])
def test_the_order_of_the_bias(Kernel, order):
    steps, truth = (0.06, 0.04, 0.02), 2 * math.gamma(0.75) / math.gamma(0.25)
    biases = [abs(stationary_second_moment(Kernel, h) - truth) for h in steps]
    assert np.polyfit(np.log(steps), np.log(biases), 1)[0] == pytest.approx(order, abs=0.15)


@pytest.mark.slow
def test_the_order_of_tems_bias_in_a_hundred_dimensions():
    steps = 0.02, 0.01, 0.005
    means, errors = np.transpose([squared_norm(tt.TEM, h, chains=512, time=60) for h in steps])
    assert (errors < 0.03 * (means - 10.46016)).all()
    assert np.polyfit(np.log(steps), np.log(means - 10.46016), 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("h", [0.04, 0.02, 0.01])
def test_mala_has_no_bias_at_any_step(h):
    mean, error = squared_norm(tt.MALA, h, chains=1024, time=60)
    assert error < 0.003
    assert mean == pytest.approx(10.46016, abs=4 * error)


@pytest.mark.parametrize(
    "region",
    [pytest.param(tt.Ball(0.5), marks=pytest.mark.slow), tt.Box(-0.3, 0.1), tt.Ball(1, center=4.0)],
)
def test_a_region_cuts_nothing_off_malas_target(region):
    kernel = tt.MALA(lambda x: 5 * x.abs().sum(-1) + quadratic(x), step_size=0.4, truncation=region)
    run = tt.sample(kernel, torch.zeros(20_000, 1), thin=50, warmup_steps=400, seed=0)
    assert run.report.truncated_fraction.mean() > 0.5
    assert (
        stats.kstest(run.samples.abs().flatten() + 5, stats.truncnorm(5, np.inf).cdf).pvalue > 1e-3
    )


@pytest.mark.parametrize("truncation", ["auto", tt.Ball(10), tt.Box(-8, 8)])
@pytest.mark.parametrize("d", [1, 30])
def test_mala_does_not_stick_far_out(truncation, d):
    kernel, x0 = (
        tt.MALA(tt.targets.DoubleWell(d), step_size=0.01, truncation=truncation),
        torch.full((8, d), 100.0),
    )
    assert tt.sample(kernel, x0, thin=600, seed=0).samples.abs().max() < 3


def test_mala_without_its_safeguard_sticks_and_says_so():
    kernel = tt.MALA(quartic, step_size=0.01, truncation=None)
    with pytest.warns(tt.ConvergenceWarning, match="Stuck: chain 1 "):
        tt.sample(kernel, torch.tensor([[0.0], [100.0]]), thin=200, seed=0)


def half_normal(outside):
    return lambda x: torch.where(x[:, 0] > 0, quadratic(x), outside)


def test_mala_rejects_infinite_energies_and_fails_on_such_a_start():
    kernel = tt.MALA(half_normal(math.inf))
    run = tt.sample(kernel, torch.ones(5000, 1), thin=100, warmup_steps=300, seed=0)
    assert stats.kstest(run.samples.flatten(), "halfnorm").pvalue > 1e-3
    with pytest.raises(tt.DivergenceError, match="chain 1"):
        tt.sample(run.kernel, torch.tensor([[1.0], [-0.01]]), seed=0)


def test_mala_says_when_it_rejected_nan_energies():
    kernel = tt.MALA(half_normal(math.nan), step_size=0.5)
    with pytest.warns(RuntimeWarning, match="NaN energy"):
        assert tt.sample(kernel, torch.ones(50, 1), 20, seed=0).samples.min() > 0


def test_mala_samples_a_density_that_is_singular_at_a_wall():
    run = tt.sample(
        tt.MALA(torch.distributions.Gamma(2.0, 1.0)),
        torch.ones(5000, 1),
        thin=100,
        warmup_steps=300,
        seed=0,
    )
    assert stats.kstest(run.samples.flatten(), stats.gamma(2).cdf).pvalue > 1e-3


def test_mala_says_when_float32_cannot_resolve_its_energies():
    kernel = tt.MALA(lambda x: quadratic(x) + 1e8, step_size=0.1)
    with pytest.warns(tt.ConvergenceWarning, match="float64"):
        tt.sample(kernel, torch.zeros(4, 1), 5, seed=0)


def test_taming_biases_more_than_truncating_in_many_dimensions():
    tamed, truncated = (
        mean_and_error(
            tt.sample(
                Kernel(quadratic, step_size=0.01), torch.randn(8, 2500), thin=400, seed=0
            ).samples
            ** 2
        )[0]
        for Kernel in (tt.TamedEuler, tt.TEM)
    )
    # The tamed variance v solves v = 1 + h·√(d·v), up to Euler's own h/2.
    assert tamed == pytest.approx(((0.5 + math.sqrt(4.25)) / 2) ** 2, rel=0.05)
    assert truncated == pytest.approx(1.005, rel=0.04)
