"""`compile="native"` on the pretend GPU, whose tensors the host's code may not touch."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Normal

import tem_torch as tt
from tem_torch.backends import choice
from tem_torch.cli.check import parts, trials
from tem_torch.kernels.base import settings_of
from tem_torch.scheme.bound import bound_drift

from helpers import KERNELS, assert_mean, quadratic, quartic
from native import scheduled
from pretend_driver import pretend_driver
from pretend_gpu import CPU

pytestmark = pytest.mark.pretend_gpu
X0 = torch.linspace(-1, 1, 70 * 6).view(70, 2, 3)


@pytest.fixture
def driver(gpu):
    with pretend_driver(gpu) as stand_in:
        yield stand_in


def sample(kernel, x0, draws=5, **options):
    return tt.sample(kernel, x0, draws, **{"seed": 0, "compile": "native"} | options)


def fixed(energy, Kernel=tt.TEM):
    return Kernel(energy, step_size=0.05, truncation=tt.Ball(9))


@pytest.mark.parametrize("Kernel", KERNELS)
def test_each_kernel_gives_the_cpus_draws(Kernel, gpu, driver):
    def draws(device):
        weights, centres = torch.arange(12.0).cos().view(3, 4).to(device), X0.flip(0).to(device)
        # Torch lets a number and an index stay on the host.
        scale, order = torch.tensor(0.5), torch.tensor([1, 0, 0, 1])[::2]

        def energy(x, centre):
            rows = (x[:, order] - centre).reshape(-1, 3) + x.view(-1, 3)
            return quartic(x) + scale * (rows @ weights).tanh().view(len(x), -1).sum(-1)

        run = sample(fixed(energy, Kernel), X0.to(device), chain_args=(centres,), thin=3)
        assert run.samples.device == run.state.position.device == device
        return run.samples.cpu()

    with scheduled("chains"):
        expected = draws(CPU)
    torch.testing.assert_close(draws(gpu.device), expected)
    assert driver.grids


LONG_CALLS = {"MALT": tt.MALT(quartic), "tempering": tt.ParallelTempering(tt.MALA(quartic))}


def launches(gpu, name, compile, draws=100):
    gpu.reset()
    run = sample(LONG_CALLS[name], torch.zeros(64, 4, device=gpu.device), draws, compile=compile)
    count = gpu.launches
    assert_mean(run.samples.cpu() ** 2, 0.675978, resolves=0.05)
    return count


@pytest.mark.parametrize("name", LONG_CALLS)
def test_a_default_call_takes_few_launches(name, gpu, driver):
    assert launches(gpu, name, "native") < 10_500


@pytest.mark.slow
@pytest.mark.parametrize(("name", "draws"), [("MALT", 1000), ("tempering", 300)])
def test_a_longer_call_takes_a_fiftieth_of_the_eager_ones(name, draws, gpu, driver):
    assert 50 * launches(gpu, name, "native", draws) <= launches(gpu, name, False, draws)


def test_a_posterior(gpu, driver):
    two, one, four = torch.tensor([2.0, 1.0, 4.0]).to(gpu.device)

    def model():
        rate = pyro.sample("rate", dist.Gamma(two, one))
        pyro.sample("count", dist.Poisson(rate), obs=four)

    start = {"rate": torch.ones(64, device=gpu.device)}
    run = tt.sample_posterior(
        model, num_samples=100, initial_params=start, seed=0, compile="native"
    )
    assert driver.grids
    assert_mean(run.samples["rate"].cpu(), 3.0, resolves=0.2)


def test_a_training_loop_follows_its_weights(gpu, driver):
    centre = torch.zeros(2, device=gpu.device)
    kernel = tt.TEM(lambda x: quadratic(x - centre), step_size=0.2, truncation=None)
    chains = tt.PersistentChains(kernel, Normal(centre.clone(), centre + 1), 256, 0, seed=0)
    for mean in 0, 3, -2:
        centre.fill_(mean)
        assert_mean(chains.sample(256, 60, compile="native").cpu(), mean, resolves=0.3)
    assert len(driver.kernels) == 2


def test_a_tensor_of_the_host_is_no_address_for_a_kernel(gpu, driver, monkeypatch):
    monkeypatch.setattr("tem_torch.compiler.native.cuda.target.Gpu.resident", lambda _, e: e)
    scale = torch.tensor(0.5)
    with pytest.raises(RuntimeError, match="no living tensor of the device"):
        sample(fixed(lambda x: scale * quartic(x)), X0.to(gpu.device))


@pytest.mark.parametrize("has_triton", [False, True])
def test_auto_takes_no_kernel_but_tells_a_long_job_of_them(has_triton, gpu, driver, monkeypatch):
    def reason(energy, steps, state=None):
        state = state or fixed(energy).init(X0.to(gpu.device))
        with bound_drift(settings_of(fixed(energy)), state) as drift_fn:
            backend = choice.Backend.choose("auto", drift_fn, state, choice.Job(steps))
        assert backend.compiler != "native"
        return backend.reason or ""

    resumed = sample(fixed(quartic), X0.to(gpu.device)).state
    launched = len(driver.grids)
    monkeypatch.setattr(choice, "has_triton", lambda _device: has_triton)
    wide = torch.ones(3, 50_000, device=gpu.device)
    assert 'compile="native" would run this job' in reason(quartic, 10**6)
    assert "native" not in reason(quartic, 100) + reason(quartic, 100, resumed)
    for unserved in lambda x: quadratic((x @ wide).tanh()), lambda x: quadratic(x - x.mean(0)):
        assert "native" not in reason(unserved, 10**6)
    assert len(driver.grids) == launched


@pytest.mark.slow
def test_the_check_of_a_machine_passes_on_it(gpu, driver, monkeypatch):
    monkeypatch.setattr(trials, "_TIMED_SECONDS", 0)
    lines = [each for each in parts.run_part("native", str(gpu.device)) if each.status]
    assert [each.status for each in lines] == [parts.PASSED] * 11, lines
    assert "from the CPU's normals" in trials.noise(gpu.device)
