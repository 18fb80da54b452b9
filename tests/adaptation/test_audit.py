"""Faults in the user's function that would give plausible, wrong samples."""

import pytest
import torch
from torch import nn

import tem_torch as tt

from helpers import KERNELS, UNADJUSTED, assert_mean, quadratic, quartic

# An automatic warm-up, and the probe for a region at a given step.
WAYS = [{}, {"step_size": 0.01}]


def audited(kernel, chains=32, d=3):
    x0 = torch.linspace(-1, 1, chains * d).reshape(chains, d)
    return tt.sample(kernel, x0, warmup_steps=300 if kernel.step_size == "auto" else 0, seed=0)


def stepped(x):
    return quadratic(x) + 2.0 * (x[:, 0] > 0)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("Kernel", UNADJUSTED)
def test_a_jump_in_the_energy_is_found_and_measured(Kernel, way):
    with pytest.warns(tt.ConvergenceWarning, match="jumps, by about 2,"):
        run = audited(Kernel(stepped, **way))
    assert "Use MALA" in run.report.warnings[0]


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_jump_that_every_chain_has_climbed_is_found(has_gradient):
    def energy(x):  # The first coordinate drifts over the edge, and nothing brings it back.
        return torch.where(x[:, 0] > 0, x[:, 0], 1e4 + (x[:, 0] + 50) ** 2) + x[:, 1] ** 2

    def gradient(x):
        return torch.stack([torch.where(x[:, 0] > 0, 1, 2 * x[:, 0] + 100), 2 * x[:, 1]], 1)

    kernel = tt.TEM(energy, gradient=gradient if has_gradient else None)
    with pytest.warns(tt.ConvergenceWarning, match="energy jumps"):
        tt.sample(kernel, torch.ones(16, 2), seed=0, compile="native")


@pytest.mark.parametrize("region", ["auto", tt.Box(-2, 2, support=True)])
def test_a_warm_up_that_a_jump_keeps_from_settling_ends_early(region):
    kernel = tt.TEM(lambda x: torch.where(x[:, 0] > 0, quadratic(x), 1e10), truncation=region)
    with pytest.warns(tt.ConvergenceWarning, match="energy jumps"):
        run = tt.sample(kernel, torch.ones(64, 2), seed=0)
    assert run.report.warmup_steps < 3000


def test_mala_samples_a_jump_rightly_and_in_silence():
    run = tt.sample(tt.MALA(stepped), torch.zeros(500, 1), 50, thin=5, warmup_steps=300, seed=0)
    assert_mean(run.samples > 0, torch.tensor(-2.0).sigmoid().item(), resolves=0.03)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("chains", "d"), [(32, 1), (32, 3), (1, 20), (8, 2000)])
@pytest.mark.parametrize(
    ("functions", "named"),
    [
        ({"potential": lambda x: quadratic(x) + quadratic(x.detach())}, "detach"),
        ({"potential": quadratic, "gradient": lambda x: 2 * x}, "gradient= is not"),
    ],
)
def test_a_gradient_that_is_not_the_energys_is_found(functions, named, chains, d, way):
    with pytest.warns(tt.ConvergenceWarning, match=named):
        audited(tt.TEM(**functions, **way), chains, d)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("Kernel", KERNELS)
def test_an_energy_that_couples_the_chains_is_found(Kernel, way):
    with pytest.warns(tt.ConvergenceWarning, match="coupled"):
        audited(Kernel(lambda x: quadratic(x) + x.norm() / 10, **way))


def test_a_drift_that_couples_the_chains_is_found():
    with pytest.warns(tt.ConvergenceWarning, match="coupled"):
        audited(tt.TEM(drift=lambda x: x.mean(0) / 2 - x, diffusion=1.0))


def network(activation, autocast=False):
    net = nn.Sequential(nn.Linear(3, 64), activation, nn.Linear(64, 1))

    def energy(x):
        with torch.autocast("cpu", enabled=autocast):
            return quadratic(x) + 5 * net(x)[:, 0].float()

    return energy


SOUND = {
    "kinks": lambda: lambda x: x.abs().sum(-1),
    "cusps": lambda: lambda x: quadratic(x) + (x.abs() + 1e-12).pow(0.9).sum(-1),
    "ripples": lambda: lambda x: quadratic(x) + (40 * x).sin().sum(-1) / 20,
    "a steep slope": lambda: lambda x: quadratic(x) + (20 * x[:, 0]).tanh() / 2,
    "a large constant": lambda: lambda x: quartic(x) + 1e7,
    "a minibatch": lambda: lambda x: quadratic(x - 0.5 * torch.randn(3)),
    "ReLU": lambda: network(nn.ReLU()),
    "half precision inside": lambda: network(nn.SiLU(), autocast=True),
}


@pytest.mark.parametrize("chains", [1, 64])
@pytest.mark.parametrize("name", SOUND)
def test_rough_but_sound_energies_pass(name, chains):
    assert audited(tt.TEM(SOUND[name](), step_size=0.005), chains).report.warnings == ()


def test_a_potential_that_only_stands_beside_its_gradient_is_let_be():
    def unwritten(x):
        raise NotImplementedError

    assert audited(tt.TEM(unwritten, gradient=lambda x: x)).report.warnings == ()


def test_a_given_step_that_doubles_a_variance_is_named():
    with pytest.warns(tt.ConvergenceWarning, match="about 2 times too large"):
        run = tt.sample(tt.TEM(quadratic, step_size=1.0), torch.zeros(4000, 1), thin=9, seed=0)
    assert_mean(run.samples**2, 2, resolves=0.3)
    exact = tt.LeimkuhlerMatthews(quadratic, step_size=1.0)
    assert_mean(tt.sample(exact, run.state, thin=9).samples ** 2, 1, resolves=0.2)
