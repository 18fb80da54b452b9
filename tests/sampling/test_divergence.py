import pickle

import pytest
import torch

import tem_torch as tt

from helpers import assert_identical, assert_mean, quadratic, quartic


@pytest.mark.parametrize(
    "truncation", ["auto", tt.Ball(3.5), tt.GrowthBound.polynomial(1.5, 2, M=20, theta=0.25)]
)
@pytest.mark.parametrize("start", [100.0, 1e30])
def test_a_far_start_on_a_quartic_reaches_the_bulk(truncation, start):
    kernel = tt.TEM(quartic, step_size=0.1, truncation=truncation)
    run = tt.sample(kernel, torch.full((1000, 1), start), thin=100, seed=0)
    assert_mean(run.samples**2, 0.675978, resolves=0.16, bias=0.04)


def test_plain_euler_names_the_step_and_the_chain_and_keeps_the_last_good_state():
    kernel = tt.TEM(quartic, step_size=0.1, truncation=None)
    with pytest.raises(
        tt.DivergenceError, match=r"Step 2 .* chain 1,.*truncation=\"auto\""
    ) as raised:
        tt.sample(kernel, torch.tensor([[0.0], [100.0]]), 50, seed=0)
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.step, error.chains, error.state.step) == (2, [1], 2)
    assert error.state.position[1].item() == pytest.approx(0.1 * 99900.0**3, rel=1e-3)
    with pytest.raises(tt.DivergenceError, match="Step 2"):
        kernel.step(error.state)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize(
    "truncation", [None, "auto", tt.Ball(5), tt.Box(-5, 5), tt.Box(-5, 5, support=True)]
)
def test_no_region_passes_a_non_finite_drift_off_as_a_state(bad, truncation):
    fault = torch.zeros(4, 3)
    fault[2, 1] = bad
    kernel = tt.TEM(drift=lambda x: fault - x, diffusion=1.0, step_size=0.1, truncation=truncation)
    with pytest.raises(tt.DivergenceError, match=r"Step 0 .* chain 2,"):
        tt.sample(kernel, torch.zeros(4, 3), seed=0)


def test_a_nan_energy_fails_even_where_its_gradient_is_finite():
    kernel = tt.TEM(lambda x: (x - 0.1 * x.log()).sum(-1), step_size=0.05, truncation=None)
    with pytest.raises(tt.DivergenceError, match="support=True"):
        tt.sample(kernel, torch.ones(50, 1), 200, seed=0)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA])
def test_an_energy_that_is_nowhere_finite_fails_in_warm_up_too(Kernel):
    with pytest.raises(tt.DivergenceError, match="Step 0"):
        tt.sample(Kernel(lambda x: quadratic(x) * torch.nan), torch.zeros(3, 1))


def scaled(x, scale):
    return scale * quartic(x)


@pytest.mark.parametrize("step_size", [0.05, "auto"])
def test_automatic_settings_are_unharmed_by_a_failed_chain(step_size):
    scale = torch.ones(64).index_fill(0, torch.tensor(0), torch.nan)
    kernel, x0 = tt.TEM(scaled, step_size=step_size), torch.zeros(64, 2)
    options = {"thin": 50, "warmup_steps": 300, "seed": 0, "nonfinite": "flag"}
    run = tt.sample(kernel, x0, 20, chain_args=(scale,), **options)
    assert_identical(run.report.nonfinite, scale.isnan())
    assert run.samples[0].isnan().all()
    assert_mean(run.samples[1:] ** 2, 0.675978, resolves=0.1, bias=0.02)


@pytest.mark.filterwarnings("ignore:This .* pools chains")
def test_summaries_and_estimates_leave_a_flagged_chain_out_and_say_so():
    scale = torch.ones(20).index_fill(0, torch.tensor(3), torch.nan)
    kernel, x0 = tt.TEM(scaled, step_size=0.1, truncation=tt.Ball(4)), torch.zeros(20, 1)
    options = {"seed": 0, "nonfinite": "flag", "chain_args": (scale,)}
    run = tt.sample(kernel, x0, 50, **options)
    expected = run.samples[~scale.isnan()].mean((0, 1))
    with pytest.warns(tt.ConvergenceWarning, match="leaves out non-finite chain 3"):
        summary = run.summary()
    with pytest.warns(tt.ConvergenceWarning, match="leaves out non-finite chain 3"):
        estimate = tt.estimate(kernel, x0, lambda x: x, 50, **options)
    torch.testing.assert_close(summary.mean, expected)
    torch.testing.assert_close(estimate.mean, expected)
    assert summary.left_out == (3,)

    with pytest.raises(ValueError, match="failed chain 3"):
        tt.sample(kernel, run.state, chain_args=(scale,))
    later = tt.sample(kernel, run.state, 3, chain_args=(torch.ones(20),), nonfinite="flag")
    assert_identical(later.samples.isnan().all(1)[:, 0], scale.isnan())


def test_noise_that_is_lost_in_rounding_gives_a_warning():
    kernel = tt.TEM(lambda x: quadratic((x - 1e5) / 0.01), step_size=1e-6, truncation=None)
    with pytest.warns(tt.ConvergenceWarning, match="float64"):
        tt.sample(kernel, torch.full((4, 1), 1e5), 10, seed=0)
    run = tt.sample(kernel, torch.full((500, 1), 1e5, dtype=torch.float64), thin=500, seed=0)
    assert_mean(((run.samples - 1e5) / 0.01) ** 2, 1.005, resolves=0.3)
