import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tem_torch as tt
from tem_torch.layout import Layout
from tem_torch.results.estimate import Averages

from helpers import KERNELS, quadratic, slow_for

# Its chains are the autoregression x' = (1 − h)x + √(2h)ξ.
KERNEL = tt.TEM(quadratic, step_size=0.2, truncation=None)


def powers(x):
    return {"x2": x[:, 0] ** 2, "x4": x[:, 0] ** 4}


def binder(mean):
    return 1 - mean["x4"] / (3 * mean["x2"] ** 2)


@given(st.integers(1, 40), st.integers(2, 150), st.sampled_from([0.0, 1e9]))
def test_sd_is_that_of_the_draws_however_far_off_they_lie(chains, steps, offset):
    kernel, x0 = KERNEL.replace(step_size=1.0), torch.zeros(chains, 2, dtype=torch.float64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.filters", [("ignore", None, tt.ConvergenceWarning, None, 0)])
        draws = tt.sample(kernel, x0, steps, seed=0, compile=False).samples
        found = tt.estimate(kernel, x0, lambda x: x + offset, steps, seed=0, compile=False)
    torch.testing.assert_close(found.sd, draws.std((0, 1)), atol=1e-6, rtol=0)
    torch.testing.assert_close(
        found.derive(lambda mean: mean), (found.mean, found.stderr), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("chains", [4, 64])
def test_ess_is_that_of_the_autoregression(chains):
    found = tt.estimate(KERNEL, torch.randn(chains, 10, 10), lambda x: x, 16_000 // chains, seed=0)
    assert found.ess.shape == found.sd.shape == (10, 10)
    # The autocorrelation time is (2 − h)/h, and the variance is 1/(1 − h/2).
    assert (1 / found.ess).mean() == pytest.approx(9 / 16_000, rel=0.1)
    assert found.sd.square().mean() == pytest.approx(1 / 0.9, rel=0.01)


def test_a_constant_has_no_spread():
    found = tt.estimate(KERNEL, torch.zeros(20, 1), lambda x: 0 * x + 0.1, 70, seed=0)
    assert (found.sd, found.stderr) == (0, 0)
    assert found.ess.isnan()


def test_derive_is_the_textbook_jackknife_over_chains():
    x0 = torch.randn(20, 1, dtype=torch.float64)
    x = tt.sample(KERNEL, x0, 90, seed=0).samples[..., 0].numpy()

    def statistic(x):
        return 1 - np.mean(x**4) / (3 * np.mean(x**2) ** 2)

    left_out = np.array([statistic(np.delete(x, chain, 0)) for chain in range(20)])
    value, stderr = tt.estimate(KERNEL, x0, powers, 90, seed=0).derive(binder)
    assert (value, stderr) == pytest.approx((statistic(x), math.sqrt(19 * left_out.var())))


def scores(chains, seeds):
    """Of the Binder cumulant of exp(−x⁴/4), in its own standard errors."""
    exact = 1 - math.gamma(1.25) * math.gamma(0.25) / (3 * math.gamma(0.75) ** 2)
    kernel, found = tt.MALA(lambda x: x[:, 0] ** 4 / 4, step_size=0.5), []
    for seed in range(seeds):
        options = {"warmup_steps": 100, "seed": seed, "compile": True}
        estimate = tt.estimate(kernel, torch.zeros(chains, 1), powers, 2000, **options)
        value, stderr = estimate.derive(binder)
        found.append((value - exact) / stderr)
    return torch.stack(found)


@pytest.mark.parametrize("chains", slow_for([4, 128], 128))
def test_two_derived_errors_cover_the_truth_in_17_seeds_of_20(chains):
    found = scores(chains, 20)
    assert (found.abs() < 2).sum() >= 17
    assert found.square().mean().sqrt() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("chains", [1, 4, 128])
def test_derived_errors_are_calibrated(chains):
    assert scores(chains, 200).square().mean().sqrt() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("Kernel", KERNELS)
def test_every_kernel_derives_a_variance_while_it_stops_at_a_target(Kernel):
    def moments(x):
        return torch.cat([x, x * x], 1)

    kernel, x0 = Kernel(lambda x: quadratic(x - 3) / 4), torch.zeros(8, 1)
    found = tt.estimate(kernel, x0, moments, 10**7, target_stderr=0.05, seed=0)
    variance, stderr = found.derive(lambda mean: mean[1] - mean[0] ** 2)
    assert abs(variance - 4) < 4 * stderr + 0.06 < 0.3
    assert found.sd[0] ** 2 == pytest.approx(variance.item(), rel=1e-3)


def test_many_chains_are_pooled_into_few_calls():
    found, calls = tt.estimate(KERNEL, torch.randn(3000, 50), lambda x: x, 20, seed=0), []
    _, stderr = found.derive(lambda mean: calls.append(None) or mean)
    assert len(calls) < 300
    assert (stderr / found.stderr).mean() == pytest.approx(1, abs=0.03)


def test_derive_keeps_its_digits_and_takes_dicts_numbers_and_float32_matrices():
    found = tt.estimate(KERNEL, torch.randn(32, 2), lambda x: x + 10_000, 200, seed=0)
    value, stderr = found.derive(lambda mean: {"a": mean.sub_(10_000), "b": mean[0].item()})
    assert value["a"].dtype == torch.float32
    torch.testing.assert_close(stderr, {"a": found.stderr, "b": found.stderr[0]})
    value, stderr = found.derive(lambda mean: torch.eye(2) @ mean)
    torch.testing.assert_close((value, stderr), (found.mean, found.stderr), rtol=0.3, atol=0)


def test_leading_axes_are_kept_and_can_be_combined():
    shares = torch.randn(200, 2, 3, dtype=torch.float64)
    mean = torch.ones(2, 3, dtype=torch.float64)
    averages = Averages.of(mean, mean, shares - shares.mean(0), Layout(None, ((3,),)))
    _, stderr = averages.jackknife(lambda mean: mean[0] - mean[1], torch.float64)
    torch.testing.assert_close(stderr, (shares[:, 0] - shares[:, 1]).std(0) * math.sqrt(200))


def test_pickles_of_this_release_derive_and_earlier_ones_say_why_not():
    found = tt.estimate(tt.TEM(tt.targets.Gaussian(0.0), step_size=0.1), torch.zeros(20, 1), abs, 9)
    assert pickle.loads(pickle.dumps(found)).derive(torch.exp) == found.derive(torch.exp)
    old = dataclasses.replace(found)
    for name in "sd", "ess", "_averages":
        del vars(old)[name]
    stored = pickle.dumps(old, 2).replace(b"results.estimate", b"sampling.estimate")
    old = pickle.loads(stored)
    assert (old.mean, old.sd) == (found.mean, None)
    with pytest.raises(ValueError, match="earlier release"):
        old.derive(torch.exp)


def test_bad_input_is_named():
    found = tt.estimate(KERNEL, torch.zeros(20, 1), abs, 9)
    with pytest.raises(TypeError, match="function of the means"):
        found.derive(3)
    with pytest.raises(TypeError, match=r"torch\.stack"):
        found.derive(lambda mean: (mean, mean))
    with pytest.raises(ValueError, match="GiB"):
        tt.estimate(KERNEL, torch.zeros(1, 1), lambda x: x.expand(1, 10**10), 1000)
