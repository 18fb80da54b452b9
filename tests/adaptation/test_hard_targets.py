"""Automatic settings under random gradients, walls, cores, rotation and targets of their own."""

import math
import warnings

import pytest
import torch

import tem_torch as tt

from helpers import assert_identical, assert_mean, quadratic, quartic, slow_for, warned


@pytest.mark.parametrize("Kernel", slow_for([tt.TEM, tt.BAOAB], tt.BAOAB))
def test_minibatch_noise_does_not_heat_the_samples(Kernel):
    data = 2 + torch.randn(1000)

    def energy(x):
        return 1000 * (x - data[torch.randint(1000, (len(x), 100))]).square().mean(-1) / 2

    run = tt.sample(Kernel(energy), torch.zeros(256, 1), 5, thin=400, seed=0, compile=False)
    assert_mean(1000 * (run.samples - data.mean()) ** 2, 1.0, resolves=0.5, bias=0.02)


@pytest.mark.parametrize("Kernel", [tt.MALA, tt.MALT])
def test_a_random_energy_cannot_be_accepted_by_in_silence(Kernel):
    kernel = Kernel(lambda x: quadratic(x - torch.randn_like(x)), step_size=0.1)
    warned("energy is random", tt.sample, kernel, torch.zeros(16, 2))


@pytest.mark.parametrize("step_size", ["auto", 0.002])
def test_probes_of_a_narrow_posterior_stay_within_reason(step_size):
    seen = []

    def energy(rate):  # An ODE solver would take a time in proportion to the rate.
        seen.append(rate.abs().max().item())
        return ((rate[:, 0] - 2) / 0.05).square().log1p() * 30 + quadratic(rate - 1)

    kernel = tt.MALA(energy, step_size=step_size)
    tt.sample(kernel, torch.full((16, 1), 2.0), warmup_steps=50, seed=0)
    assert max(seen) < 1e4


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize("Kernel", [tt.MALA, tt.MALT])
def test_infinite_walls_set_the_scale_where_the_force_does_not(Kernel, size):
    def energy(x):
        return torch.where(x.abs().amax(-1) < 1, quadratic(x / 30), math.inf)

    run = tt.sample(Kernel(energy), torch.zeros(64, size), 200, thin=5, seed=0)
    assert run.report.acceptance_rate.mean() > 0.4
    assert_mean(run.samples**2, 1 / 3, resolves=0.03)


@pytest.mark.parametrize("compile", [False, "native"])
def test_chains_with_targets_far_apart_each_get_their_own_region(compile, tmp_path):
    centres = torch.linspace(-30, 30, 64)[:, None]
    kernel = tt.TEM(lambda x, centre: quartic(x - centre), step_size=0.02)
    options = {"thin": 50, "chain_args": (centres,), "compile": compile}
    run = tt.sample(kernel, 0 * centres, 40, warmup_steps=200, seed=0, **options)
    assert_mean((run.samples - centres[:, None]) ** 2, 0.675978, resolves=0.1, bias=0.01)

    run.state.save(tmp_path / "state")
    resumed = tt.sample(kernel, tt.ChainState.load(tmp_path / "state"), **options)
    assert_identical(resumed.samples, tt.sample(run.kernel, run.state, **options).samples)
    with pytest.raises(ValueError, match="chosen for 64 chains"):
        tt.sample(run.kernel, centres[:3], chain_args=(centres[:3],))


@pytest.mark.parametrize(
    "Kernel", slow_for([tt.BAOAB, tt.MALA, tt.MALT, tt.TEM], tt.BAOAB, tt.MALT)
)
def test_lennard_jones_cores_throw_no_particle(Kernel):
    first, second = torch.triu_indices(4, 4, 1)

    def pairs(x):
        squared = (x[..., first, :] - x[..., second, :]).square().sum(-1)
        return 4 * (squared**-6 - squared**-3).sum(-1)

    free = pairs(torch.randn(400_000, 4, 3, dtype=torch.float64))
    expected = ((-free).softmax(0) * free).sum().item()
    kernel = Kernel(lambda x: pairs(x) + quadratic(x))
    run = tt.sample(
        kernel, torch.randn(128, 4, 3), 50, thin=400 if Kernel is tt.TEM else 40, seed=0
    )
    assert_mean(pairs(run.samples), expected, resolves=0.25, bias=0.06)


def test_a_rotating_drift_gets_a_step_that_holds_its_attractor():
    def lorenz(state):
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)

    run = tt.sample(
        tt.TEM(drift=lorenz, diffusion=1.0), 10 * torch.randn(256, 3), 20, thin=500, seed=0
    )
    assert 1e-4 < run.report.step_size < 2e-3
    assert_mean(run.samples[..., 2], 23.7, resolves=1.0, bias=0.2)


def test_an_automatic_warm_up_goes_on_until_a_slow_direction_has_spread():
    kernel, x0 = tt.TEM(lambda x: quadratic(x / torch.tensor([1.0, 12.0]))), torch.zeros(500, 2)
    run = tt.sample(kernel, x0, seed=0)
    assert 2000 < run.report.warmup_steps == run.state.step - 1 < 20_000
    assert_mean(run.samples[..., 1] ** 2 / 144, 1.0, resolves=0.3)
    fixed = warned("equilibrium|way|disagree", tt.sample, kernel, x0, warmup_steps=2000)
    assert fixed.report.warmup_steps == 2000


def test_it_stops_at_its_cap_and_says_what_helps():
    def energy(x):
        return quadratic(x / torch.tensor([1.0, 1000.0]))

    with pytest.warns(tt.ConvergenceWarning, match='preconditioner="auto"'):
        assert tt.sample(tt.TEM(energy), torch.zeros(64, 2), seed=0).report.warmup_steps == 20_000
    run = tt.sample(tt.TEM(energy, preconditioner="auto"), torch.zeros(500, 2), seed=0)
    assert_mean(run.samples[..., 1] ** 2 / 1e6, 1.0, resolves=0.3)


@pytest.mark.parametrize("step_size", [0.01, 0.1])
def test_automatic_thinning_is_a_gaussians_autocorrelation_time(step_size):
    kernel = tt.TEM(quadratic, step_size=step_size)
    run = tt.sample(kernel, torch.zeros(256, 2), 20, thin="auto", seed=0)
    assert run.report.thin == pytest.approx(-2 / math.log(1 - step_size), rel=0.25)
    assert run.state.step == run.report.warmup_steps + 20 * run.report.thin
    assert (run.samples[:, 1:] * run.samples[:, :-1]).mean() < 0.25


def test_a_stray_chain_does_not_set_the_thinning():
    def energy(x):  # A second basin, which is slow and far away.
        return -torch.logaddexp(-quadratic(x), -quadratic((x - 1000) / 30) - 3)

    x0 = torch.zeros(64, 1).index_fill(0, torch.tensor(0), 1000.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.ConvergenceWarning)
        run = tt.sample(tt.MALA(energy, step_size=0.5), x0, thin="auto", seed=0)
    assert run.report.thin < 8


def test_an_estimate_stops_at_its_target_error_or_warns():
    kernel, x0 = tt.MALA(quadratic), torch.zeros(32, 1)
    found = tt.estimate(kernel, x0, torch.square, 10**8, target_stderr=0.004, seed=0)
    assert 0.002 < found.stderr <= 0.004
    assert abs(found.mean - 1) < 4 * found.stderr
    assert found.state.step < 100_000
    warned("misses target_stderr", tt.estimate, kernel, x0, torch.square, 500, target_stderr=1e-4)


def funnel(x):
    return x[:, 0] ** 2 / 18 + 4.5 * x[:, 0] + quadratic(x[:, 1:]) * torch.exp(-x[:, 0])


def rosenbrock(x):
    return (100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2) / 20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    ("energy", "size", "moments"),
    [(funnel, 10, [(0, 3)]), (rosenbrock, 2, [(1, 10**0.5), (11, 240.1**0.5)])],
)
def test_malts_defaults_follow_a_funnel_and_a_curved_valley(energy, size, moments):
    x = tt.sample(tt.MALT(energy), torch.zeros(128, size), 1000, seed=0, progress=False).samples
    for column, (mean, sd) in enumerate(moments):
        assert abs(x[..., column].mean() - mean) < 0.1 * sd
        assert x[..., column].std() == pytest.approx(sd, rel=0.1)
