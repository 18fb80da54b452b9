"""The automatic region's probes: how many they are, and how far out they go."""

import pytest
import torch
from torch import nn

import tem_torch as tt
from tem_torch.adaptation.region import choose

from helpers import KERNELS, quadratic, quartic, warned


@pytest.fixture
def _dear(monkeypatch):
    """As if the batch were large."""
    monkeypatch.setattr(choose, "_UNNOTICED", 0)


def evaluations(energy, x0, steps, **settings):
    calls = []
    kernel = tt.TEM(lambda x: calls.append(1) or energy(x), **settings)
    run = tt.sample(kernel, x0, thin=steps, seed=0, compile=False, progress=False)
    return len(calls) - steps, run


@pytest.mark.usefixtures("_dear")
@pytest.mark.parametrize(("steps", "most"), [(100, 20), (900, 70)])
@pytest.mark.parametrize(
    ("confining", "settings"),
    [(quadratic, {"step_size": 1e-3}), (lambda x: 0, {"step_size": 1.0, "temperature": 5e-5})],
    ids=["confined", "cold and flat"],
)
def test_probes_take_a_small_share_of_a_dear_job(confining, settings, steps, most):
    net = nn.Sequential(nn.Conv2d(1, 4, 3, 2), nn.SiLU(), nn.Flatten(), nn.Linear(36, 1))
    energy, x0 = lambda x: net(x)[:, 0] + confining(x), torch.rand(16, 1, 8, 8)
    assert evaluations(energy, x0, steps, **settings)[0] <= most + 15 * ("temperature" in settings)


@pytest.mark.usefixtures("_dear")
@pytest.mark.filterwarnings("ignore::tem_torch.TruncationWarning")
@pytest.mark.parametrize("chains", [1, 16])
@pytest.mark.parametrize("start", [3.0, 100.0, 1e6])
@pytest.mark.parametrize("energy", [quartic, tt.targets.DoubleWell(20)], ids=["walls", "ball"])
def test_a_far_start_of_a_short_dear_job_still_comes_in(energy, start, chains):
    _, run = evaluations(energy, torch.full((chains, 20), start), 100, step_size=0.01)
    assert run.samples.abs().max() < 3.5


@pytest.mark.usefixtures("_dear")
@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda x: quadratic(x) + 1100 * x[:, 0] ** 2, "unstable in the bulk"),
        (lambda x: quadratic(x) + quadratic(x.detach()), "Autograd misses"),
        (lambda x: quadratic(x - x.mean(0)) + quadratic(x), "coupled"),
    ],
)
def test_a_short_dear_job_is_still_warned(energy, message):
    warned(message, tt.sample, tt.TEM(energy, step_size=1e-3), torch.randn(16, 500), thin=5)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize("Kernel", KERNELS)
@pytest.mark.parametrize("true_rate", [1.5, 0.6])
def test_probes_stay_near_the_bulk(Kernel, true_rate):
    """An adaptive solver of this decay would stall at a large rate."""
    times, asked = torch.linspace(0, 3, 8), []

    def energy(log_rate):
        asked.append(log_rate.max().item())
        misfit = (-log_rate.exp() * times).exp() - (-true_rate * times).exp()
        return quadratic(misfit / 0.03) + quadratic(log_rate)

    tt.sample(Kernel(energy), 0.3 * torch.randn(16, 1), 5, warmup_steps=100, seed=0, compile=False)
    assert torch.tensor(asked).exp().max() < 100
