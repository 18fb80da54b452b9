"""Warm-up restarts a chain only from a basin whose mass is negligible."""

import math

import pytest
import torch

import tem_torch as tt

from helpers import assert_mean, quadratic, slow_for

STARTS = torch.tensor([[0.0], [0.0], [0.0], [200.0]]).repeat(16, 20).double()


def two_basins(log_weight, width):
    """N(0, 1), and N(200, width²) with that weight beside it."""

    def energy(x):
        far = quadratic((x - 200) / width) + x.shape[1] * math.log(width) - log_weight
        return -torch.logaddexp(-quadratic(x), -far)

    return energy


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA, tt.MALT])
def test_chains_in_a_negligible_basin_are_restarted_and_the_report_says_so(Kernel):
    run = tt.sample(Kernel(two_basins(-300, 1)), STARTS, 30, thin=100, seed=0)
    assert run.report.restarts == 16
    assert "restarted   16 times" in str(run.report)
    assert_mean(run.samples**2, 1.0, resolves=0.06, bias=0.02)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize(("log_weight", "width"), [(-8, 1), (0, 20), (0, 0.02)])
def test_a_real_mode_is_kept_though_its_energy_is_far_from_the_others(log_weight, width):
    starts = STARTS + torch.randn(STARTS.shape) * min(width, 1)
    run = tt.sample(tt.MALA(two_basins(log_weight, width)), starts, seed=0)
    assert run.report.restarts == 0
    assert (run.samples.mean(-1) > 100).sum() == 16


def test_chains_with_targets_of_their_own_are_not_compared():
    kernel = tt.MALA(lambda x, offset: quadratic(x) + offset)
    offsets = torch.tensor([0.0, 1000.0]).repeat(8)
    assert tt.sample(kernel, torch.zeros(16, 2), chain_args=(offsets,), seed=0).report.restarts == 0


@pytest.mark.parametrize("Kernel", [tt.MALA, tt.MALT])
@pytest.mark.parametrize("seed", range(3))
def test_chains_that_start_on_a_flat_penalty_are_brought_off_it(Kernel, seed):
    def energy(x):
        return torch.where(x[:, 0] > 0, x.square().sum(-1) / 2, 1e10)

    run = tt.sample(Kernel(energy), 4 * torch.rand(64, 2) - 2.5, 100, thin=4, seed=seed)
    assert_mean(run.samples[..., 0], (2 / math.pi) ** 0.5, resolves=0.08)


GROUPS = 5 + 12 * torch.randn(8, generator=torch.Generator().manual_seed(1))


def centred_hierarchy(x):
    """The data say little, so the energy falls until the effects round to their mean."""
    mean, log_scale, effects = x[:, :1], x[:, 1], x[:, 2:]
    prior = quadratic(effects - mean) * (-2 * log_scale).exp() + 7 * log_scale
    return prior + log_scale.exp() / 5 + quadratic(mean / 5) + quadratic((effects - GROUPS) / 12)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize("Kernel", slow_for([tt.TEM, tt.MALA, tt.MALT], tt.TEM, tt.MALT))
@pytest.mark.parametrize("seed", slow_for(range(3), 1, 2))
def test_no_chain_is_taken_to_a_neck_that_is_narrower_than_rounding(Kernel, seed):
    scales = torch.linspace(0.05, 79.95, 800)
    covariances = 25 + (144 + scales[:, None, None] ** 2) * torch.eye(8)
    marginal = torch.distributions.MultivariateNormal(torch.zeros(8), covariances)
    mass = (marginal.log_prob(GROUPS) - scales / 5).softmax(0)
    kernel, x0 = Kernel(centred_hierarchy, preconditioner="auto"), 4 * torch.rand(64, 10) - 2
    run = tt.sample(kernel, x0, 40, thin=100, seed=seed)
    assert run.report.restarts == 0
    assert run.samples[..., 1].min() > -10  # Below that lies a hundred-thousandth of the mass.
    # TEM and MALA have one step for all places, and so are right only above the neck.
    drawn, neck = run.samples[..., 1].exp(), 0 if Kernel is tt.MALT else 2
    truth = (mass * scales)[scales > neck].sum() / mass[scales > neck].sum()
    errors = (drawn - truth) * (drawn > neck) / (drawn > neck).float().mean()
    assert_mean(errors, 0, resolves=2 if Kernel is tt.TEM else 0.6)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning", "ignore:.*had NaN energy")
def test_chains_that_start_in_such_a_neck_draw_no_others_to_it():
    x0 = 4 * torch.rand(64, 10) - 2
    x0[:40] = 5
    x0[:40, 1], x0[40:, 1] = 10 * torch.rand(40) - 25, 0
    kernel = tt.MALA(centred_hierarchy, preconditioner="auto")
    run = tt.sample(kernel, x0, warmup_steps=1000, seed=1)
    assert run.samples[40:, :, 1].min() > -10
