"""What a state carries from call to call, when the function has changed in between."""

import math

import pytest
import torch

import tem_torch as tt

from helpers import assert_identical, assert_mean, quadratic, warned

CORRELATION = 0.9
VARIANCE = 1 - CORRELATION**2


def conditional(x, y):
    return quadratic(x - CORRELATION * y) / VARIANCE


@pytest.mark.parametrize("way", ["chain_args", "a closure", "step"])
@pytest.mark.parametrize(("Kernel", "step_size"), [(tt.BAOAB, 0.15), (tt.LeimkuhlerMatthews, 0.06)])
def test_a_gibbs_sweep_keeps_the_marginal(Kernel, step_size, way):
    x = torch.randn(8000, 1)
    y, options = x.clone(), {"step_size": step_size, "truncation": None, "preconditioner": [1.5]}
    kernel = Kernel((lambda x: conditional(x, y)) if way == "a closure" else conditional, **options)
    state = kernel.init(x, seed=0)
    for _ in range(150):
        y.copy_(CORRELATION * state.position + VARIANCE**0.5 * torch.randn_like(y))
        if way == "step":
            state, _ = kernel.step(state, y)
        else:
            state = tt.sample(kernel, state, chain_args=(y,) * (way == "chain_args")).state
    assert_mean(state.position.square(), 1, resolves=0.1)


@pytest.mark.parametrize("Kernel", [tt.BAOAB, tt.LeimkuhlerMatthews])
def test_a_minibatch_run_in_two_calls_is_the_run_in_one(Kernel):
    kernel = Kernel(lambda x: quadratic(x - torch.randn(2)), step_size=0.1, truncation=None)

    def end(*lengths):
        torch.manual_seed(1)
        state = kernel.init(torch.zeros(4, 2), seed=0)
        for length in lengths:
            state = tt.sample(kernel, state, thin=length).state
        return state.position

    assert_identical(end(3, 4), end(7))


def scaled(x, stiffness):
    return quadratic(x * torch.tensor([1, stiffness**0.5]))


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA])
def test_a_step_that_new_arguments_have_outgrown_is_named(Kernel):
    kernel = Kernel(scaled, truncation=None)
    state = tt.sample(kernel, torch.zeros(64, 2), args=(1.0,), seed=0).state
    assert not tt.sample(kernel, state, 100, thin=20, args=(1.5,)).report.warnings
    warned("times as stiff.*warmup_steps=2000", tt.sample, kernel, state, 100, args=(40.0,))
    run = tt.sample(kernel, state, 100, thin=20, args=(40.0,), warmup_steps=2000)
    assert_mean(40 * run.samples[..., 1] ** 2, 1, resolves=0.2, bias=0.01)


@pytest.mark.parametrize("turn", [2 * math.pi, 360])
def test_an_observed_angle_does_not_hide_a_chain_in_another_well(turn):
    def angle(x):
        return torch.atan2(x[:, 1], x[:, 0])

    def energy(x):
        return 50 * (x.norm(dim=-1) - 1) ** 2 + 15 * (3 * angle(x)).cos()

    def evidence(x0):
        run = tt.sample(tt.MALA(energy, step_size=0.005), x0, 100, thin=5, observe=observe, seed=0)
        return run.report.odd_chains

    def observe(x):
        return angle(x) * turn / (2 * math.pi)

    x0 = torch.tensor([-1.0, 0.0]).repeat(32, 1)
    assert evidence(x0) == ()
    x0[5] = torch.tensor([0.5, 0.87])
    with pytest.warns(tt.ConvergenceWarning, match="disagree"):
        assert evidence(x0) == (5,)
