"""Gradients in a kernel's own settings, against closed forms and finite differences."""

import pytest
import torch
from torch import nn
from torch.distributions import Independent, Normal

import tem_torch as tt

from helpers import assert_identical, assert_mean, quadratic, quartic

START = Independent(Normal(torch.zeros(2, dtype=torch.float64), 1.0), 1)
X = torch.linspace(-1, 1, 6, dtype=torch.float64).view(3, 2)


def tem(**arguments):
    return tt.TEM(quartic, **{"step_size": 0.1, "truncation": None} | arguments)


def diffusing(sigma):
    return tt.TEM(drift=torch.sin, diffusion=sigma, step_size=0.1, truncation=None)


def driven(step_size):
    return tt.TEM(
        lambda x, t: quadratic(x - 9 * t), step_size=step_size, time_dependent=True, truncation=None
    )


MATRIX = [[1.0, 0.3], [0.2, 0.8]]
EULER = {
    "step": (0.1, lambda h: tem(step_size=h)),
    "step of descent": (0.1, lambda h: tem(step_size=h, temperature=0.0)),
    "step and temperature": (0.1, lambda h: tem(step_size=h, temperature=3 * h)),
    "step of a driven system": (0.1, driven),
    "steps": ([0.1, 0.2, 0.05], lambda h: tem(step_size=lambda k: h[k] if k != 1 else 0.1)),
    "temperature": (0.7, lambda t: tem(temperature=t)),
    "temperature, replaced": (0.7, lambda t: tem(temperature=t).replace(step_size=0.2)),
    "chains' temperatures": ([0.7, 1.0, 2.0], lambda t: tem(temperature=t)),
    "cooling": (0.7, lambda t: tem(temperature=lambda k: t / (1 + k))),
    "walls": (0.7, lambda t: tem(temperature=t, truncation=tt.Box(-1.2, 1.2, support=True))),
    "diffusion": (0.7, diffusing),
    "diagonal diffusion": ([0.7, 1.2], diffusing),
    "dense diffusion": (MATRIX, diffusing),
    "diagonal preconditioner": ([0.7, 1.2], lambda p: tem(preconditioner=p)),
    "dense preconditioner": (MATRIX, lambda p: tem(preconditioner=p @ p.T)),
}
OTHERS = {
    "BAOAB": (0.3, lambda p: tt.BAOAB(quartic, step_size=p, temperature=2 * p, friction=3 * p)),
    "LeimkuhlerMatthews": (0.1, lambda p: tt.LeimkuhlerMatthews(quartic, step_size=p)),
    "TamedEuler": (0.1, lambda p: tt.TamedEuler(quartic, step_size=p, temperature=p)),
}


def check_gradient(function, value):
    assert torch.autograd.gradcheck(function, torch.tensor(value).double().requires_grad_())


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("name", [*EULER, *OTHERS])
def test_rsample_has_the_gradient_of_finite_differences(name, checkpoint):
    value, build = (EULER | OTHERS)[name]

    def end(setting):
        torch.manual_seed(0)
        kernel = build(setting).replace(truncation=None) if name in OTHERS else build(setting)
        law = tt.LangevinDistribution(kernel, START, 3, checkpoint_activations=checkpoint)
        return law.rsample((3,)).sin().sum()

    check_gradient(end, value)


@pytest.mark.parametrize("name", [name for name in EULER if "descent" not in name])
def test_log_prob_has_the_gradient_of_finite_differences(name):
    value, build = EULER[name]
    check_gradient(lambda setting: build(setting).transition(X).log_prob(X.flip(0)).sum(), value)


@pytest.mark.parametrize("name", ["diffusion", "temperature"])
def test_the_gradient_of_a_variance_is_its_closed_form(name):
    unit = 0.05 * sum(0.95 ** (2 * i) for i in range(20))  # E x² after 20 steps, for a Σ of 1.
    noise = torch.full((20_000,), 0.7, requires_grad=True)
    start = Independent(Normal(torch.zeros(20_000), 1e-6), 1)
    if name == "diffusion":
        kernel, expected = tt.TEM(drift=torch.neg, diffusion=noise, step_size=0.05), 1.4 * unit
    else:
        kernel, expected = tt.TEM(quadratic, temperature=noise, step_size=0.05), 2 * unit
        start = Independent(Normal(torch.zeros(20_000, 1), 1e-6), 1)
    tt.LangevinDistribution(
        kernel.replace(truncation=None), start, 20
    ).rsample().square().sum().backward()
    assert_mean(noise.grad, expected, resolves=0.05)


def test_a_kernel_follows_a_setting_that_an_optimizer_changes():
    temperature = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    kernel, optimizer = tem(temperature=temperature), torch.optim.SGD([temperature], 0.3)
    x = X.repeat(2000, 1)
    y = tem(temperature=1.0).transition(x).sample()
    for _ in range(40):
        optimizer.zero_grad()
        (-kernel.transition(x).log_prob(y).mean()).backward()
        optimizer.step()
    assert temperature.item() == pytest.approx(1, abs=4 * (2 / x.numel()) ** 0.5)
    draws = (tt.sample(k, X, seed=0).samples for k in (kernel, tem(temperature=temperature.item())))
    assert_identical(*draws)
    temperature.data.fill_(-1)
    with pytest.raises(ValueError, match="temperature must not be negative"):
        kernel.transition(x)
