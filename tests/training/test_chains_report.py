"""What a training loop is told, and what each call costs."""

import warnings

import pytest
import torch
from torch import nn
from torch.distributions import Normal, Uniform
from torch.utils.data import DataLoader, Dataset

import tem_torch as tt

from helpers import assert_identical, quadratic, quartic

INIT = Normal(torch.zeros(8), 1.0)
IMAGES = Uniform(-torch.ones(1, 28, 28), 1)


def said_in(chains, calls, n=32, steps=20):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(calls):
            chains.sample(n, steps, compile=False)
    return [str(each.message) for each in caught]


def test_a_clamp_warns_once_and_stays_in_the_report():
    net = nn.Sequential(nn.Flatten(), nn.Linear(784, 16), nn.SiLU(), nn.Linear(16, 1))
    kernel = tt.TEM(net, step_size=0.1, temperature=0.005**2 / 0.2, truncation=tt.Box(-1, 1))
    chains = tt.PersistentChains(kernel, IMAGES, 1000, seed=0)
    assert len(said_in(chains, 30)) == 1
    (kept,) = chains.report.warnings
    assert kept.startswith("The region")
    assert kept in repr(chains.report)


def test_each_cause_is_said_once_by_each_module():
    net = nn.Sequential(nn.Linear(8, 4), nn.Dropout(), nn.Linear(4, 1))
    kernel = tt.MALA(lambda x: net(x)[:, 0] + quadratic(x), step_size=1e3, truncation=None)
    for _ in range(2):
        chains = tt.PersistentChains(kernel, INIT, 64, seed=0)
        first, second = said_in(chains, 3, 1) + said_in(chains, 3, 2) + said_in(chains, 3, 20)
        assert "Dropout" in first
        assert second.startswith("Stuck")
        assert len(chains.report.warnings) == 2


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda x: quadratic(x) + quadratic(x.detach()), "Autograd misses"),
        (lambda x: quadratic(x - x.mean(0)) + quadratic(x), "coupled"),
    ],
)
def test_the_first_call_audits_the_energy(energy, message):
    (said,) = said_in(tt.PersistentChains(tt.TEM(energy), INIT, 64, seed=0), 2)
    assert message in said


@pytest.mark.parametrize("step_size", [1.0, "auto"])
def test_calls_take_no_gradients_but_those_of_their_steps(step_size):
    net = nn.Sequential(nn.Conv2d(1, 8, 3, 2), nn.SiLU(), nn.Flatten(), nn.Linear(8 * 13 * 13, 1))
    calls, counts = [], []
    kernel = tt.TEM(lambda x: calls.append(1) or net(x), step_size=step_size, temperature=5e-5)
    chains = tt.PersistentChains(kernel, IMAGES, 100, seed=0)
    for _ in range(8):
        calls.clear()
        chains.sample(16, 20, compile=False)
        counts.append(len(calls))
    assert counts[0] <= 26  # The audit takes up to six.
    assert counts[1:] == [20] * 7


@pytest.mark.parametrize("step_size", [0.2, "auto"])
def test_short_runs_that_always_travel_far_seldom_probe(step_size):
    calls = []
    kernel = tt.TEM(lambda x: calls.append(1) or quadratic(x - 99), step_size=step_size)
    said_in(tt.PersistentChains(kernel, INIT, 32, restart=1, seed=0), 100)
    assert len(calls) < 1.6 * 100 * 20


@pytest.mark.parametrize("kind", [tt.TEM, tt.MALA, tt.BAOAB])
def test_far_restarts_of_a_given_step_get_a_region(kind):
    kernel = kind(quartic, step_size=0.05)
    chains = tt.PersistentChains(kernel, Normal(torch.zeros(2), 10.0), 64, seed=0)
    said_in(chains, 6, 64, 100)
    assert chains.positions.abs().max() < 4
    assert chains.report.step_size == 0.05


@pytest.mark.parametrize("kind", [tt.TEM, tt.BAOAB, tt.MALA])
def test_the_report_has_the_mean_energy_and_sees_chains_settle(kind):
    kernel = kind(lambda x: quadratic(x - 6) - 30, step_size=0.1)
    chains, verdicts = tt.PersistentChains(kernel, INIT, 256, 0, seed=0), []
    for _ in range(80):
        chains.sample(256, 10, compile=False)
        verdicts.append(chains.report.far_from_equilibrium)
    assert verdicts[0] is True
    assert verdicts[-10:] == [False] * 10
    # Each of 8 coordinates has the energy ½, and their sum has a standard deviation of 2.
    assert chains.report.mean_energy == pytest.approx(-26, abs=4 * 2 / 16 + 0.25)
    assert f"{chains.report.mean_energy:.4g}" in repr(chains.report)


@pytest.mark.parametrize(("restart", "is_far"), [(0.05, True), (0, False)])
def test_restarts_that_keep_a_buffer_from_equilibrium_show(restart, is_far):
    """A chain lives for a time of 0.8, and its energy needs one of 0.5 to relax."""
    kernel = tt.TEM(quadratic, step_size=0.002)
    chains = tt.PersistentChains(kernel, Normal(torch.zeros(64), 1.3), 64, restart, seed=0)
    for _ in range(200):
        chains.sample(64, 20)
    assert (chains.report.mean_energy > 32 + 4) == is_far
    assert chains.report.far_from_equilibrium == is_far
    assert ("far from equilibrium" in repr(chains.report)) == is_far


@pytest.mark.parametrize(("slow_sd", "is_far"), [(4.0, True), (1.0, False)])
def test_an_approach_too_slow_to_see_within_a_call_shows_as_chains_age(slow_sd, is_far):
    """Sixty stiff coordinates set the step and the energy's noise, and one relaxes slowly."""
    sd = torch.tensor([0.05] * 60 + [1.0])
    init = Normal(torch.zeros(61), torch.cat([sd[:-1], torch.tensor([slow_sd])]))
    chains = tt.PersistentChains(tt.TEM(lambda x: quadratic(x / sd)), init, 1024, seed=0)
    for _ in range(150):
        chains.sample(256, 40)
    assert (chains.positions[:, -1].var() > 3) == is_far
    assert chains.report.far_from_equilibrium == is_far


def test_a_drift_has_no_energy_to_report():
    chains = tt.PersistentChains(tt.TEM(drift=torch.neg, diffusion=1.0), INIT, 8, seed=0)
    chains.sample(8, 5)
    assert (chains.report.mean_energy, chains.report.far_from_equilibrium) == (None, None)
    assert "energy" not in repr(chains.report)


class Negatives(Dataset):
    def __init__(self, seed):
        self.chains = tt.PersistentChains(tt.TEM(quadratic), INIT, 64, seed=seed)

    def __len__(self):
        return 4

    def __getitem__(self, _index):
        return self.chains.sample(4, 5, compile=False)


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
def test_unseeded_chains_differ_between_workers_and_epochs():
    def samples():
        torch.manual_seed(0)
        loader = DataLoader(Negatives(None), batch_size=None, num_workers=2)
        return torch.cat([batch for _ in range(2) for batch in loader])

    first = samples()
    assert len(first.unique(dim=0)) == len(first) == 32
    assert_identical(samples(), first)
