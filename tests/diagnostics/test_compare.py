"""`compare`: its false alarms, its power and its noise floor."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import tem_torch as tt
from tem_torch.diagnostics import compare, sliced_w1, w1

from helpers import assert_identical, quadratic


def autoregressive(chains, draws, size, correlation):
    """Chains with exactly standard normal draws. A complex correlation swings, as momentum does."""
    x = torch.randn(chains, draws, size, dtype=torch.complex64)
    for i in range(1, draws):
        x[:, i] = correlation * x[:, i - 1] + math.sqrt(1 - abs(correlation) ** 2) * x[:, i]
    return math.sqrt(2) * x.real


def rejections(pair, trials, alpha, **options):
    return sum(
        not compare(*pair(), alpha=alpha, seed=seed, num_projections=8, **options)
        for seed in range(trials)
    )


def assert_rate(count, trials, alpha):
    low, high = stats.binom(trials, alpha).interval(0.999)
    assert low <= count <= high


def test_exact_samples_are_rejected_at_the_stated_rate():
    assert_rate(rejections(lambda: (torch.randn(30, 3), torch.randn(70, 3)), 200, 0.2), 200, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 20])
def test_the_default_false_alarm_rate_is_one_in_a_hundred(size):
    def pair():
        return torch.randn(100, size), torch.randn(200, size)

    assert_rate(rejections(pair, 2000, 0.01), 2000, 0.01)


def test_autocorrelation_raises_no_false_alarms():
    def pair():
        return autoregressive(8, 300, 2, 0.9), torch.randn(3000, 2)

    assert rejections(pair, 40, 0.1, event_dims=1) <= stats.binom(40, 0.1).ppf(0.999)
    # The same draws, passed off as independent, are rejected most of the time.
    assert rejections(lambda: (pair()[0].flatten(0, 1), pair()[1]), 10, 0.1) >= 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chains", "draws", "correlation"),
    [(1, 2000, 0.9), (4, 500, 0.5), (64, 30, 0.99), (8, 400, 0.9 + 0.3j), (8, 200, -0.8)],
)
def test_chains_keep_the_false_alarm_rate(chains, draws, correlation):
    def pair():
        return autoregressive(chains, draws, 2, correlation), torch.randn(1000, 2)

    assert_rate(rejections(pair, 400, 0.05, event_dims=1), 400, 0.05)


def test_chains_that_never_mix_count_once_each():
    stuck = torch.randn(40, 1, 2) + 0.01 * torch.randn(40, 100, 2)
    result = compare(stuck, Normal(torch.zeros(2), 1.0), event_dims=1, seed=0)
    assert result.consistent
    assert result.sizes == (40, 1000)
    with pytest.raises(ValueError, match="only 4 independent"):
        compare(stuck[:4], torch.randn(100, 2), event_dims=1)


def test_a_biased_run_is_rejected_and_an_exact_one_is_not():
    def verdict(scheme):
        run = tt.sample(scheme(quadratic, step_size=0.5), torch.randn(200, 2), 60, seed=0)
        return compare(run, Normal(torch.zeros(2), 1.0), seed=0)

    biased, exact = verdict(tt.TEM), verdict(tt.MALA)
    assert "The samples differ" in repr(biased)
    assert biased.distance > 2 * biased.noise_floor
    assert exact.consistent
    assert exact.thinning[0] > 1


def test_the_noise_floor_is_the_distance_between_true_samples():
    # E W1 → √(2/π)·√(1/n + 1/m)·∫√(F(1 − F)), and that integral is 1.6147 for a standard normal.
    expected = math.sqrt(2 / math.pi * (1 / 250 + 1 / 1000)) * 1.6147
    x = 3 + torch.randn(250, 30)
    for y in Normal(torch.zeros(30), 1.0), torch.randn(1000, 30):
        assert compare(x, y, seed=0, alpha=0.1).noise_floor == pytest.approx(expected, rel=0.1)


def test_the_result_is_seeded_and_reports_the_sliced_distance():
    x, y = torch.randn(50, 3), torch.randn(40, 3)
    before, result = torch.get_rng_state(), compare(x, y, seed=1)
    assert result == compare(x, y, seed=1)
    assert result.distance == sliced_w1(x, y, 64, 1).item()
    assert_identical(torch.get_rng_state(), before)
    assert compare(torch.ones(20), torch.ones(30)).p_value == 1
    with pytest.raises(ValueError, match="alpha"):
        compare(x, y, alpha=0)


def test_the_lattice_in_a_wrong_ball_is_rejected_against_mala():
    lattice = tt.targets.GinzburgLandau()

    def ends(kernel, seed):
        run = tt.sample(kernel, lattice.start(64), thin=400, seed=seed, compile=False)
        return run.state.position.flatten(1)

    exact = ends(tt.MALA(lattice, step_size=0.01, truncation=None), 0)
    with pytest.warns(tt.TruncationWarning):
        wrong = ends(tt.TEM(lattice, step_size=0.01, truncation=tt.Ball(15)), 1)
    right = ends(tt.TEM(lattice, step_size=0.01, truncation=tt.Box(-5, 5)), 2)
    assert not compare(wrong, exact, seed=0)
    assert compare(right, exact, seed=0)
    # Exact W1 prefers a collapsed cloud, which is why the verdict does not rest on it.
    assert w1(torch.zeros_like(right), exact) < w1(right, exact)
    assert not compare(torch.zeros_like(right), exact, seed=0)
