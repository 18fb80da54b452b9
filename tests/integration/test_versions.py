"""What leans on torch's private names. `make test-versions` runs it on other releases of torch."""

import subprocess
import sys

import pytest
import torch
from torch.distributions import Independent, Normal

import tem_torch as tt

from helpers import KERNELS, assert_mean, quadratic, quartic

X0 = torch.linspace(-1, 1, 48).view(16, 3)


def assert_agrees_with_eager(compiler, kernel):
    runs = [tt.sample(kernel, X0, 9, seed=0, compile=each) for each in (compiler, False)]
    assert runs[0].report.compiler == compiler
    torch.testing.assert_close(runs[0].samples, runs[1].samples, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("Kernel", KERNELS)
def test_a_default_run_is_native_and_right(Kernel):
    run = tt.sample(Kernel(quartic), torch.zeros(256, 2), 50, thin=20, seed=0)
    assert run.report.compiler == "native"
    assert_mean(run.samples**2, 0.675978, resolves=0.1, bias=0.02)


def test_a_network_is_native():
    layers = torch.nn.Linear(3, 8), torch.nn.GELU(), torch.nn.LayerNorm(8), torch.nn.Linear(8, 1)
    network = torch.nn.Sequential(torch.nn.utils.spectral_norm(layers[0]), *layers[1:])
    assert_agrees_with_eager("native", tt.TEM(network, step_size=0.01, truncation=None))


@pytest.mark.slow
@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALT])
def test_inductor(Kernel):
    assert_agrees_with_eager("inductor", Kernel(quartic, step_size=0.1, truncation=tt.Ball(9)))


def test_tempering():
    target = tt.targets.GaussianMixture([[-9.0], [9.0]], weights=[1, 3])
    run = tt.sample(tt.ParallelTempering(tt.MALA(target)), target.start(32), 200, seed=0)
    assert run.report.compiler == "native"
    assert_mean(run.samples > 0, 0.75, resolves=0.1)


def test_a_posterior():
    try:
        import pyro
        import pyro.distributions as dist
    except AttributeError as error:
        pytest.skip(f"Pyro does not import with this torch: {error}")

    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        pyro.sample("count", dist.Poisson(rate), obs=torch.tensor(4.0))

    run = tt.sample_posterior(model, num_samples=200, seed=0)
    assert run.report.compiler == "native"
    assert_mean(run.samples["rate"], 3.0, resolves=0.15)
    assert run.summary().rank_r_hat["rate"] < 1.05


def test_gradients_and_training():
    mean = torch.zeros(2, requires_grad=True)
    kernel = tt.TEM(lambda x: quadratic(x - mean), step_size=0.5, truncation=None)
    init = Independent(Normal(torch.zeros(2), 1.0), 1)
    tt.LangevinDistribution(kernel, init, 2).rsample().sum().backward()
    optimizer = tt.LangevinOptimizer([mean], 1.0, num_data=1, temperature=0)
    optimizer.step()
    assert mean.tolist() == [-0.75, -0.75]


WITHOUT_PRIVATE_NAMES = """
import sys, torch
import torch._compile, torch._subclasses, torch.utils._python_dispatch, torch.utils._pytree
names = [
    (torch.autograd.graph, "_engine_run_backward"),
    (torch._compile, "_disable_dynamo"),
    (torch._subclasses, "FakeTensor"),
    (torch.utils._python_dispatch, "TorchDispatchMode"),
    (torch.utils._pytree, "tree_map_only"),
    (torch, "_foreach_copy_"),
    (torch._C, "_storage_Use_Count"),
]
hidden = [(owner, name, vars(owner).pop(name, None)) for owner, name in names]
import tem_torch as tt
for owner, name, value in hidden:  # Torch itself still needs them.
    setattr(owner, name, value)
run = tt.sample(tt.TEM(lambda x: x.square().sum(-1) / 2), torch.zeros(4000, 1), seed=0)
weight = torch.ones(1, requires_grad=True)
weight.grad = torch.ones(1)
tt.LangevinOptimizer([weight], 1.0, num_data=1, temperature=0).step()
print(run.report.backend, abs(run.samples.var().item() - 1.01) < 0.09, weight.item())
"""


def test_the_library_runs_without_them():
    done = subprocess.run([sys.executable, "-c", WITHOUT_PRIVATE_NAMES], capture_output=True)
    assert done.stdout.split() == [b"eager", b"True", b"0.0"], done.stderr.decode()
