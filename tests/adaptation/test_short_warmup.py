"""A warm-up that ends when it is done, and is not fooled into ending."""

import math

import pytest
import torch
from scipy import integrate, special, stats

import tem_torch as tt

from helpers import KERNELS, assert_mean, quadratic, slow_for, warned

POSITIVE = tt.Box(0, math.inf, support=True)


def test_a_regression_takes_a_few_hundred_gradients_counted_from_outside():
    inputs = torch.randn(500, 20) @ torch.randn(20, 20)
    outputs, calls = inputs @ torch.randn(20) + torch.randn(500), []

    def energy(w):
        calls.append(len(w))
        return quadratic(w) + quadratic(w @ inputs.T - outputs)

    run = tt.sample(tt.MALT(energy), 4 * torch.rand(16, 20) - 2, target_ess=400, seed=0)
    assert run.report.gradients == round(sum(calls) / 16) < 500
    covariance = (torch.eye(20) + inputs.T @ inputs).double().inverse()
    summary, sd = run.summary(), covariance.diagonal().sqrt()
    assert ((summary.mean - covariance @ (inputs.T @ outputs).double()).abs() < 0.2 * sd).all()
    assert ((summary.sd / sd - 1).abs() < 0.2).all()


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA, tt.MALT])
def test_chains_that_agree_on_a_plateau_are_taken_past_it(Kernel):
    def energy(x):  # A slope of 0.01 leads to a cliff at 300, and to a unit Gaussian at 400.
        far = 500 + 0.01 * (x[:, 0] - 400).abs()
        return quadratic(x[:, 1:]) - torch.logaddexp(-far, -((x[:, 0] - 400) ** 2) / 2)

    run = tt.sample(Kernel(energy), torch.zeros(64, 5), 10, thin=100, seed=0)
    assert_mean((run.samples[..., 0] - 400) ** 2, 1, resolves=0.4, bias=0.01)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALT])
def test_starts_whose_curvatures_differ_by_a_hundred_orders_come_in(Kernel):
    kernel = Kernel(lambda x: (x.exp() + (-x).exp()).sum(-1), preconditioner="auto")
    run = tt.sample(kernel, 300 * torch.rand(64, 3).double() - 150, 10, thin=100, seed=0)
    assert_mean(run.samples.cosh(), special.k1(2) / special.k0(2), resolves=0.05, bias=0.005)


def test_a_funnels_neck_is_not_taken_for_a_better_place():
    groups = torch.randn(40)

    def energy(x):  # The density has no bound as the scale falls to 0, but its mass does.
        log_scale, effects = x[:, 0], x[:, 1:]
        prior = quadratic(effects) * (-2 * log_scale).exp() + 39 * log_scale + log_scale.exp()
        return prior + quadratic((effects - groups) / 0.3)

    def marginal(log_scale):
        variance = math.exp(2 * log_scale) + 0.09
        misfit = groups.square().sum().item() / 2 / variance + 20 * math.log(variance)
        return math.exp(log_scale - math.exp(log_scale) - misfit + 20)

    mean, mass = (integrate.quad(lambda t, k=k: t**k * marginal(t), -5, 3)[0] for k in (1, 0))
    run = tt.sample(tt.MALT(energy), 4 * torch.rand(16, 41) - 2, 200, seed=0)
    assert run.report.restarts == 0
    assert_mean(run.samples[..., 0], mean / mass, resolves=0.03)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA, tt.MALT])
def test_a_basin_with_e_to_the_minus_30_of_the_mass_keeps_no_chain(Kernel):
    def energy(x):
        return -torch.logaddexp(-100 * quadratic(x - 1), -100 * quadratic(x + 1.5) - 30)

    run = tt.sample(Kernel(energy), 4 * torch.rand(64, 8) - 2, 10, thin=100, seed=0)
    assert run.report.restarts > 5
    assert_mean(100 * (run.samples - 1) ** 2, 1, resolves=0.15, bias=0.01)


@pytest.mark.parametrize("Kernel", slow_for(KERNELS, tt.MALA, tt.MALT))
def test_the_step_between_walls_does_not_shrink_with_the_dimension(Kernel):
    walled, free = (
        tt.sample(Kernel(quadratic, truncation=box), torch.ones(4, 1000), 100, thin=50, seed=0)
        for box in (POSITIVE, "auto")
    )
    assert walled.report.step_size > free.report.step_size / 2
    assert_mean(walled.samples**2, 1, resolves=0.12, bias=0.03)


def test_trajectories_shorten_between_walls_of_infinite_energy():
    def energy(x):
        return torch.where(x[:, 0] > 0, quadratic(x + 3), math.inf)

    run = tt.sample(tt.MALT(energy), torch.ones(64, 1), 500, seed=0)
    assert run.kernel.num_steps < 16
    assert_mean(run.samples, stats.truncnorm(3, math.inf, -3).mean(), resolves=0.03)


@pytest.mark.parametrize("compile", [False, "native"])
def test_mala_is_exact_where_proposals_are_often_reflected(compile):
    box = tt.Box([0, -math.inf, 0], [1.5, 2, math.inf], support=True)
    kernel = tt.MALA(lambda x: x @ torch.tensor([2.0, -1, 1]), step_size=0.8, truncation=box)
    options = {"thin": 5, "warmup_steps": 100, "seed": 0, "compile": compile}
    x = tt.sample(kernel, torch.ones(4000, 3), 30, **options).samples
    assert_mean(x[..., 0], 0.5 - 1.5 / math.expm1(3), resolves=0.01)
    assert_mean(x[..., 1:], 1, resolves=0.03)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA])
def test_the_step_suits_the_cold_end_of_a_schedule(Kernel):
    def energy(x):
        return (x**2 / 2 + 1 - (5 * x).cos()).sum(-1)

    kernel = Kernel(energy, temperature=lambda step: max(0.02, 20 * 0.999**step))
    run = tt.sample(kernel, torch.zeros(500, 2), thin=7000, seed=0)
    assert run.report.step_size < 2 / 26  # Stable at the bottom of a well.
    x = bottom = run.samples[:, 0]
    for _ in range(300):
        bottom = bottom - 0.02 * (bottom + 5 * (5 * bottom).sin())
    assert_mean(energy(x) - energy(bottom), 0.02, resolves=0.005)


@pytest.mark.parametrize("step_size", [2e-3, 2e-4])
def test_a_far_start_is_not_blamed_on_the_step(step_size):
    def energy(x):
        return (x.norm(dim=-1) - 2) ** 2 / 0.08 + (x[:, 0].abs() - 2) ** 2 / 0.18

    kernel = tt.TEM(energy, step_size=step_size)
    run = warned(
        "on their way in.*warmup_steps", tt.sample, kernel, torch.randn(256, 2), 200, thin=10
    )
    assert not any("too coarse" in each for each in run.report.warnings)


@pytest.mark.parametrize("rate", [0.4, 0.95])
@pytest.mark.parametrize("Kernel", [tt.MALA, tt.MALT])
def test_the_acceptance_rate_is_the_one_asked_for(Kernel, rate):
    run = tt.sample(Kernel(quadratic, target_acceptance=rate), torch.zeros(128, 30), 100, seed=0)
    assert run.report.acceptance_rate.mean() == pytest.approx(rate, abs=0.04)
    assert run.kernel.target_acceptance == rate


@pytest.mark.parametrize("rate", [0, 1, 80, "high"])
def test_an_acceptance_rate_that_is_none_is_refused(rate):
    with pytest.raises(ValueError, match="between 0 and 1"):
        tt.MALT(quadratic, target_acceptance=rate)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))]
)
def test_chains_that_agree_in_a_funnels_middle_do_not_end_warm_up(seed):
    def energy(x):
        return x[:, 0] ** 2 / 18 + 4.5 * x[:, 0] + quadratic(x[:, 1:]) * torch.exp(-x[:, 0])

    run = tt.sample(tt.MALT(energy), 4 * torch.rand(16, 10) - 2, target_ess=400, seed=seed)
    assert run.report.warmup_steps > 600
    assert run.report.warnings or run.samples[..., 0].std() == pytest.approx(3, rel=0.15)


@pytest.mark.slow
def test_a_bananas_sd_is_right_and_its_error_says_how_nearly():
    def energy(x):
        return (x[:, 0] ** 2 / 100 + (x[:, 1] - 0.03 * (x[:, 0] ** 2 - 100)) ** 2) / 2

    covered, errors = 0, []
    for seed in range(20):
        summary = tt.sample(tt.MALT(energy), 4 * torch.rand(64, 2) - 2, 1000, seed=seed).summary()
        errors.append(summary.sd[1] / 19**0.5 - 1)
        covered += abs(summary.sd[1] - 19**0.5) < 2.5 * summary.mcse_sd[1]
    assert torch.stack(errors).square().mean().sqrt() < 0.05
    assert covered >= 17
