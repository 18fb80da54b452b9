import math
import pickle

import pytest
import torch

import tem_torch as tt
from benchmarks.hard_targets import TARGETS

from helpers import assert_identical, assert_mean, quadratic, quartic

QUARTIC_VARIANCE = 0.675978


@pytest.mark.parametrize("friction", [0, 0.7, 30])
def test_it_is_exact_at_a_step_that_is_often_rejected(friction):
    kernel = tt.MALT(quartic, step_size=1.4, num_steps=3, friction=friction, temperature=2.0)
    run = tt.sample(kernel, torch.zeros(4000, 1), 40, thin=5, warmup_steps=100, seed=0)
    assert 0.2 < run.report.acceptance_rate.mean() < 0.75
    assert_mean(run.samples**2, QUARTIC_VARIANCE * math.sqrt(2), resolves=0.02)


def test_without_friction_or_jitter_a_step_is_leapfrog_from_the_given_velocity():
    root = torch.tensor([[1.0, 0.0], [0.5, 2.0]], dtype=torch.float64)
    settings = {"num_steps": 4, "friction": 0, "jitter": 1, "preconditioner": root @ root.T}
    kernel = tt.MALT(quartic, step_size=0.01, **settings)
    x, noise = torch.randn(2, 5, 2, dtype=torch.float64)
    state, info = kernel.step(kernel.init(x, seed=0), noise=noise)
    velocity = noise @ root.T
    for _ in range(4):
        velocity = velocity - 0.005 * x**3 @ root @ root.T
        x = x + 0.01 * velocity
        velocity = velocity - 0.005 * x**3 @ root @ root.T
    assert info.accepted.all()
    torch.testing.assert_close(state.position, x)


def test_friction_decides_how_far_a_free_particle_goes():
    kernel = tt.MALT(lambda x: 0 * x[:, 0], step_size=0.1, num_steps=20, friction=1.0, jitter=1)
    x = tt.sample(kernel.replace(truncation=None), torch.zeros(40_000, 1), seed=0).samples
    lags = torch.arange(20.0)
    expected = 0.1**2 * torch.exp(-0.1 * (lags[:, None] - lags).abs()).sum()
    assert_mean(x**2, expected.item(), resolves=0.1)


def test_native_and_eager_runs_agree_and_resume_exactly():
    kernel = tt.MALT(quartic, step_size=0.5, temperature=torch.linspace(1, 2, 20), truncation=None)
    x0 = torch.linspace(-9, 9, 120, dtype=torch.float64).view(20, 6)
    native, eager = (tt.sample(kernel, x0, 12, seed=0, compile=each) for each in ("native", False))
    torch.testing.assert_close(native.samples, eager.samples)
    assert_identical(native.report.truncated_fraction, eager.report.truncated_fraction)
    assert native.report.truncated_fraction.any()
    first = tt.sample(kernel, x0, 5, seed=0, compile="native")
    assert_identical(tt.sample(kernel, first.state, 7).samples, native.samples[:, 5:])


def test_a_far_start_walks_in_with_no_warm_up():
    run = tt.sample(tt.MALT(quartic, step_size=0.3), torch.full((2000, 1), 100.0), thin=300, seed=0)
    assert_mean(run.samples**2, QUARTIC_VARIANCE, resolves=0.08)


@pytest.mark.parametrize(
    "settings",
    [
        {"potential": lambda x: x[:, 0], "truncation": tt.Box(0, math.inf, support=True)},
        {"potential": lambda x: torch.where(x[:, 0] > 0, x[:, 0], math.inf), "step_size": 0.2},
    ],
    ids=["support", "infinite energy"],
)
def test_walls_are_respected(settings):
    run = tt.sample(tt.MALT(**settings), torch.ones(2000, 1), 20, thin=20, warmup_steps=500, seed=0)
    assert run.samples.min() >= 0
    assert_mean(run.samples, 1.0, resolves=0.04)


def test_a_nan_gradient_is_an_error_and_a_nan_energy_a_warning():
    def nan_gradient(x):
        return quadratic(x) + 0 * ((x[:, 0] < 1) + 0 * x[:, 0]).sqrt()

    options = {"step_size": 0.3, "truncation": None}
    with pytest.raises(tt.DivergenceError):
        tt.sample(tt.MALT(nan_gradient, **options), torch.zeros(20, 1), 20, seed=0)
    kernel = tt.MALT(lambda x: torch.where(x[:, 0] < 1, quadratic(x), math.nan), **options)
    with pytest.warns(RuntimeWarning, match="NaN energy"):
        assert tt.sample(kernel, torch.zeros(20, 1), 20, seed=0).samples.max() < 1


def test_defaults_sample_a_badly_scaled_gaussian_and_fill_the_kernel_in(tmp_path):
    scales = torch.logspace(-2, 2, 20, dtype=torch.float64)
    axes = torch.linalg.qr(torch.randn(20, 20, dtype=torch.float64)).Q
    kernel = tt.MALT(lambda x: quadratic(x @ axes / scales))
    run = tt.sample(kernel, torch.zeros(64, 20, dtype=torch.float64), 300, seed=0)
    for column in 0, 19:
        assert_mean((run.samples @ axes / scales)[..., column] ** 2, 1.0, resolves=0.08)
    assert run.report.acceptance_rate.mean() == pytest.approx(0.8, abs=0.05)
    assert run.kernel.num_steps < 8
    assert (run.kernel.jitter, run.kernel.preconditioner.shape) == (2, (20, 20))

    run.state.save(tmp_path / "state")
    saved = tt.ChainState.load(tmp_path / "state")
    assert_identical(
        tt.sample(kernel, saved, 5).samples, tt.sample(run.kernel, run.state, 5).samples
    )


def test_a_checkpointed_run_is_the_plain_one(tmp_path):
    def run(**options):
        return tt.sample(
            tt.MALT(quartic), torch.zeros(8, 3), 30, warmup_steps=300, seed=0, **options
        )

    for _ in range(2):
        assert_identical(run(checkpoint=tmp_path / "run").samples, run().samples)


def test_a_kernel_pickles_and_keeps_its_own_settings():
    kernel = pickle.loads(
        pickle.dumps(tt.MALT(quadratic, num_steps=3, friction=0).replace(jitter=4))
    )
    assert (kernel.num_steps, kernel.friction, kernel.jitter) == (3, 0, 4)
    run = tt.sample(kernel, torch.zeros(16, 2), warmup_steps=200, seed=0)
    assert (run.kernel.num_steps, run.kernel.friction, run.kernel.jitter) == (3, 0, 4)


@pytest.mark.parametrize(
    "settings", [{"num_steps": 0}, {"num_steps": 1025}, {"friction": -1}, {"jitter": 0.5}], ids=str
)
def test_a_bad_setting_is_refused_by_name(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        tt.MALT(quadratic, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stiff_gaussian", "log_gas", "cluster"])
def test_defaults_are_right_on_stiff_targets(name):
    target = TARGETS[name]()
    run = tt.sample(tt.MALT(target.energy), target.together(128), 1000, seed=0, progress=False)
    for f, truth in target.known:
        assert f(run.samples.flatten(0, 1)).mean() == pytest.approx(truth, rel=0.03)
