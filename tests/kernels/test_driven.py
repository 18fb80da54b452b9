"""Drifts that depend on time, and noise that leaves some directions out."""

import math

import pytest
import torch
from torch.distributions import Independent, Normal

import tem_torch as tt

from helpers import KERNELS, assert_identical, assert_mean, quadratic, quartic

both_backends = pytest.mark.parametrize("compile", [False, "native"])


def forced(x, t):
    return 2 * torch.sin(3 * t) - x


@both_backends
def test_a_forced_ornstein_uhlenbeck_process_follows_its_mean(compile):
    kernel = tt.TEM(drift=forced, diffusion=0.5, step_size=0.002, time_dependent=True)
    run = tt.sample(kernel, torch.zeros(4000, 1), 6, thin=250, seed=0, compile=compile)
    assert run.state.time == pytest.approx(3)
    for draw in range(6):
        t = (draw + 1) / 2
        exact = (math.sin(3 * t) - 3 * math.cos(3 * t) + 3 * math.exp(-t)) / 5
        assert_mean(run.samples[:, draw], exact, resolves=0.03, bias=0.004)


@both_backends
@pytest.mark.parametrize("batched", [True, False])
def test_time_is_the_sum_of_the_steps_so_far_and_comes_before_the_arguments(compile, batched):
    def gradient(x, t, own, shared):
        return -t * own * shared + 0 * x

    settings = {"temperature": 0, "truncation": None, "batched": batched, "time_dependent": True}
    kernel = tt.TEM(quadratic, gradient=gradient, step_size=lambda step: step + 1, **settings)
    own = torch.tensor([[1.0], [2.0]])
    run = tt.sample(kernel, 0 * own, 4, chain_args=(own,), args=(10,), compile=compile)
    assert_identical(run.samples[..., 0], 10 * own * torch.tensor([0, 2, 11, 35]))


@pytest.mark.parametrize("Kernel", KERNELS)
def test_each_kernel_follows_a_moving_well_and_resumes_exactly(Kernel, tmp_path):
    kernel = Kernel(lambda x, t: quartic(x - t / 8), step_size=0.04, time_dependent=True)
    x0, options = torch.zeros(256, 1, dtype=torch.float64), {"compile": "native", "seed": 0}
    whole = tt.sample(kernel, x0, 10, thin=100, **options)
    assert whole.samples[:, -1].mean().item() == pytest.approx(5, abs=0.3)
    first = tt.sample(whole.kernel, x0, 4, thin=100, **options)
    first.state.save(tmp_path / "state")
    rest = tt.sample(whole.kernel, tt.ChainState.load(tmp_path / "state"), 6, thin=100)
    assert_identical(rest.samples, whole.samples[:, 4:])
    eager = tt.sample(whole.kernel, first.state, thin=100, compile=False)
    torch.testing.assert_close(eager.samples[:, 0], whole.samples[:, 4])


def test_an_adjusted_kernel_compares_energies_at_one_time():
    kernel = tt.MALA(lambda x, t: quadratic(x) + 100 * t, step_size=0.5, time_dependent=True)
    run = tt.sample(kernel, torch.zeros(512, 1), 5, thin=20, seed=0)
    assert_mean(run.samples**2, 1.0, resolves=0.15)


def test_the_automatic_region_goes_where_the_well_does():
    kernel = tt.TEM(lambda x, t: quartic(x - t), step_size=0.05, time_dependent=True)
    run = tt.sample(kernel, torch.zeros(64, 2), thin=1000, seed=0)
    low, high = (torch.as_tensor(each) for each in (run.state.region.low, run.state.region.high))
    assert low.max() < -3 < 53 < high.min() < 70
    assert not run.report.truncated_fraction.any()


def test_annealed_langevin_with_a_score_crosses_between_modes():
    def score(x, t):
        variance = 0.25 + 100 * torch.exp(-t / 40)
        logits = torch.tensor([0.2, 0.8]).log() - (x - torch.tensor([-5, 5])) ** 2 / (2 * variance)
        return ((logits.softmax(-1) * torch.tensor([-5, 5])).sum(-1, keepdim=True) - x) / variance

    kernel = tt.TEM(drift=score, diffusion=2**0.5, step_size=0.05, time_dependent=True)
    run = tt.sample(kernel, torch.full((2000, 1), -5.0), thin=8000, seed=0)
    assert_mean(run.samples > 0, 0.8, resolves=0.08, bias=0.04)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_gradients_pass_through_a_driven_run(checkpoint):
    rate = torch.tensor(1.0, requires_grad=True)
    kernel = tt.TEM(
        lambda x, t: -rate.exp() * t * x.sum(-1),
        step_size=1.0,
        time_dependent=True,
        truncation=None,
    )
    init = Independent(Normal(torch.zeros(1), 1.0), 1)
    tt.LangevinDistribution(kernel, init, 4, checkpoint_activations=checkpoint).rsample().backward()
    assert rate.grad.item() == pytest.approx(math.e * (0 + 1 + 2 + 3))


def test_a_function_that_takes_the_time_out_of_torch_runs_eagerly():
    kernel = tt.TEM(
        drift=lambda x, t: math.sin(t) - x, diffusion=1, step_size=0.1, time_dependent=True
    )
    run = tt.sample(kernel, torch.zeros(4000, 1), thin=2000, seed=0)
    assert run.report.backend == "eager"
    assert_mean(run.samples, (math.sin(200) - math.cos(200)) / 2, resolves=0.1, bias=0.03)


def test_what_needs_an_equilibrium_refuses_a_driven_kernel():
    with pytest.raises(ValueError, match="needs a step_size"):
        tt.TEM(drift=forced, diffusion=1, time_dependent=True)
    with pytest.raises(ValueError, match="takes no time"):
        tt.TEM(Normal(0.0, 1.0), step_size=0.1, time_dependent=True)
    kernel = tt.TEM(drift=forced, diffusion=1, step_size=0.1, time_dependent=True)
    with pytest.raises(ValueError, match="stationary"):
        tt.coupling.convergence_bound(kernel, torch.zeros(32, 1), lag=5)
    error = tt.diagnostics.strong_error(kernel, torch.zeros(32, 1), 1, [2**-3, 2**-5], 2**-10, 0)
    assert error.order == pytest.approx(1, abs=0.1)


def oscillator(state):
    x, v = state.unbind(-1)
    return torch.stack([v, -4 * x - v], -1)


@pytest.mark.parametrize("step_size", ["auto", 0.002])
@pytest.mark.parametrize("diffusion", [[0, 2**0.5], [[0], [2**0.5]], [[0, 0], [1, 1]]], ids=str)
def test_an_underdamped_oscillator_has_its_gibbs_variances(diffusion, step_size):
    kernel = tt.TEM(drift=oscillator, diffusion=diffusion, step_size=step_size)
    warmup = "auto" if step_size == "auto" else 4000
    run = tt.sample(kernel, torch.zeros(512, 2), 20, thin=500, warmup_steps=warmup, seed=0)
    assert_mean(4 * run.samples[..., 0] ** 2, 1.0, resolves=0.12, bias=0.02)
    assert_mean(run.samples[..., 1] ** 2, 1.0, resolves=0.12, bias=0.02)


@pytest.mark.parametrize("diffusion", [[0.5, 0], [0, 0.3]], ids=str)
def test_fitzhugh_nagumo_agrees_with_a_fine_step(diffusion):
    def drift(state):
        v, w = state.unbind(-1)
        return torch.stack([v - v**3 / 3 - w + 0.5, 0.3 * (v + 0.7 - 0.8 * w)], -1)

    kernel, x0 = tt.TEM(drift=drift, diffusion=diffusion), torch.zeros(512, 2)
    fine = kernel.replace(step_size=0.002, truncation=None)
    expected = tt.estimate(fine, x0, torch.square, 100_000, warmup_steps=30_000, thin=50, seed=1)
    run = tt.sample(kernel, x0, 100, thin=200, seed=0)
    assert_mean(run.samples[..., 0] ** 2, expected.mean[0].item(), resolves=0.15, bias=0.05)


def test_only_what_needs_the_inverse_refuses_degenerate_noise():
    kernel, x = tt.TEM(drift=oscillator, diffusion=[0, 1.0], step_size=0.1), torch.ones(3, 2)
    assert_identical(kernel.transition(x).sample()[:, 0], torch.full((3,), 1.1))
    for call in [
        lambda: kernel.transition(x).log_prob(x),
        lambda: tt.coupling.MixedCoupling(kernel),
    ]:
        with pytest.raises(ValueError, match="needs the inverse"):
            call()
    with pytest.raises(ValueError, match="no noise"):
        kernel.replace(diffusion=[0, 0])
