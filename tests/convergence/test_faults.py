"""Warnings for chains that drift or disagree, where there are no stored draws or few."""

import re

import pytest
import torch

import tem_torch as tt

from helpers import quadratic


def two_wells(x):
    return (20 * (x**2 - 1) ** 2 + x).sum(-1)


@pytest.mark.parametrize("chains", [4, 64])
def test_an_estimate_from_chains_stuck_in_separate_wells_warns(chains):
    x0 = torch.tensor([[1.0], [-1.0]]).repeat(chains // 2, 1)
    with pytest.warns(tt.ConvergenceWarning):
        found = tt.estimate(tt.TEM(two_wells, step_size=1e-3), x0, lambda x: x, 1000, seed=0)
    assert re.search(r"disagree.* f\[0\]", found.report.warnings[-1])


def test_an_estimate_from_drifting_chains_warns_with_each_halfs_mean():
    kernel, x0 = tt.TEM(lambda x: quadratic(x - 10), step_size=0.002), torch.zeros(64, 1)
    with pytest.warns(tt.ConvergenceWarning, match="still on their way") as caught:
        tt.estimate(kernel, x0, lambda x: x[:, 0], 1000, seed=0)
    # The mean path is 10·(1 − exp(−t)), whose averages over (0, 1) and (1, 2) are 3.7 and 7.7.
    said = [float(word) for word in str(caught[0].message).split() if word[0].isdigit()]
    assert said == pytest.approx([3.68, 7.67], abs=0.4)


@pytest.mark.parametrize("seed", range(5))
def test_slow_chains_in_equilibrium_and_constant_values_do_not_warn(seed):
    x0 = torch.randn(256, 20, generator=torch.Generator().manual_seed(seed))
    found = tt.estimate(
        tt.TEM(quadratic, step_size=0.01, truncation=None),
        x0,
        lambda x: {"x": x, "constant": 0 * x[:, 0].double() + 0.1, "never": x[:, 0] > 99},
        301,
        seed=seed,
    )
    assert found.report.warnings == ()


def test_a_few_draws_show_a_drift_that_an_automatic_warm_up_has_left():
    def slow_and_far(x):
        return quadratic(x[:, :1]) + quadratic((x[:, 1:] - 40) / 15)

    x0 = torch.zeros(200, 2)
    with pytest.warns(tt.ConvergenceWarning) as caught:
        tt.sample(tt.TEM(slow_and_far), x0, 20, thin=200, warmup_steps=300, seed=0)
    assert any("the mean of x[1] is" in str(each.message) for each in caught)
