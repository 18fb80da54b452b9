"""Both compilers against eager runs. Inductor takes seconds, so most of its cases are slow."""

import itertools
import os
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import tem_torch as tt
from tem_torch.backends.inductor import blocks
from tem_torch.compiler.jit.machine import MachineCode

from helpers import KERNELS, assert_identical, quadratic, quartic

X0 = torch.linspace(-2, 2, 60).view(20, 3)


@pytest.fixture(params=["native", pytest.param("inductor", marks=pytest.mark.slow)])
def compiler(request):
    return request.param


@pytest.fixture
def compilations(monkeypatch):
    made, compile_graph, compile_module = [], blocks.compile_graph, MachineCode.__init__
    monkeypatch.setattr(blocks, "compile_graph", lambda *a: made.append(a) or compile_graph(*a))
    monkeypatch.setattr(MachineCode, "__init__", lambda *a: made.append(a) or compile_module(*a))
    return made


def agreed_run(compiler, kernel, x0=X0, draws=30, tolerance=2e-5, **options):
    """A compiled run, checked against the eager run of the same seed."""
    runs = []
    for compile in compiler, False:
        torch.manual_seed(1)
        runs.append(tt.sample(kernel, x0, draws, **{"seed": 0, "compile": compile} | options))
    compiled, eager = runs
    assert (compiled.report.backend, eager.report.backend) == ("compiled", "eager")
    assert (compiled.report.compiler, eager.report.compiler) == (compiler, None)
    close = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
    torch.testing.assert_close(compiled.samples, eager.samples, **close)
    for name in "truncated_fraction", "nonfinite", "acceptance_rate":
        assert_identical(getattr(compiled.report, name), getattr(eager.report, name))
    assert compiled.report.cut_mass == pytest.approx(eager.report.cut_mass, rel=1e-3)
    return compiled


def test_the_papers_example_agrees_with_eager(compiler):
    example = tt.targets.PaperExample()
    agreed_run(compiler, example.kernel(), example.start(2000), 10, thin=37, tolerance=1e-4)


def tilted(x, tilt):
    return quartic(x) + tilt * x[:, 0]


@pytest.mark.filterwarnings("ignore::tem_torch.TruncationWarning")
@pytest.mark.parametrize("Kernel", KERNELS)
def test_each_kernel_agrees_with_eager_and_resumes_bit_for_bit(Kernel, device, compiler):
    if (compiler, device.type) == ("native", "cuda"):
        pytest.skip("native code runs on the CPU only")
    kernel, x0 = Kernel(tilted, step_size=0.15, truncation=tt.Box(-1.5, 2)), X0.to(device) * 1.5
    options = {"chain_args": (torch.linspace(-1, 1, 20, device=device),)}
    run = agreed_run(compiler, kernel, x0, **options)
    assert run.report.truncated_fraction.any() == kernel.scheme.uses_region

    whole = tt.sample(kernel, x0, 100, seed=0, compile=compiler, **options).samples
    first = tt.sample(kernel, x0, 37, seed=0, compile=compiler, **options)
    rest = tt.sample(kernel, first.state, 9, thin=7, **options)
    assert rest.report.compiler == compiler
    assert_identical(first.samples, whole[:, :37])
    assert_identical(rest.samples, whole[:, 43::7])

    poisoned = options["chain_args"][0].index_fill(0, torch.tensor(5, device=device), torch.nan)
    flagged = agreed_run(compiler, kernel, x0, chain_args=(poisoned,), nonfinite="flag")
    assert flagged.report.nonfinite.nonzero().tolist() == [[5]]


@pytest.mark.parametrize("start", [3.0, 3.5, 4.0, 100.0])
def test_a_divergence_is_found_at_the_same_step_as_eagerly(start, compiler):
    kernel, errors = tt.TEM(tilted, step_size=0.2, truncation=None), []
    x0 = (X0 / 4).index_fill(0, torch.tensor(11), start + 0.5)
    for compile in compiler, False:
        with pytest.raises(tt.DivergenceError) as raised:
            tt.sample(kernel, x0, 50, seed=0, compile=compile, chain_args=(torch.zeros(20),))
        errors.append(raised.value)
    assert (errors[0].step, errors[0].chains) == (errors[1].step, errors[1].chains)
    assert errors[0].state.step == errors[0].step
    torch.testing.assert_close(
        errors[0].state.position, errors[1].state.position, rtol=1e-3, atol=1e-4
    )


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.gain = nn.Linear(3, 8), 1.5

    def forward(self, x):
        return self.gain * self.layer(x).tanh().sum(-1)


def test_nothing_goes_stale_and_no_new_value_recompiles(compilations, compiler):
    network, beta, shift = Network(), 0.5, torch.zeros(3)

    def energy(x, batch):
        return beta * quadratic(x - shift - batch.mean(0)) + network(x)

    def check(step_size=0.1, temperature=1.0, radius=50, seed=0):
        kernel = tt.TEM(
            energy, step_size=step_size, temperature=temperature, truncation=tt.Ball(radius)
        )
        return agreed_run(compiler, kernel, draws=6, args=(torch.randn(5, 3),), seed=seed)

    check(step_size=lambda step: 0.2)  # Native code reads a schedule in a loop of its own.
    check()
    assert compilations
    compilations.clear()
    with torch.no_grad():
        network.layer.weight.mul_(3)
    check(seed=1)
    network.layer.bias = nn.Parameter(torch.ones(8))
    check(step_size=0.05)
    network.layer.weight.data = torch.randn(8, 3)
    check(temperature=0.3, radius=60)
    shift = torch.ones(3)
    check(step_size=lambda step: 0.1 / (1 + step), temperature=lambda step: 1 / (1 + step))
    network = Network()
    network.gain = -2.0
    for index in range(10):
        beta = 0.6 + index / 10
        check()
    assert compilations == []


def test_a_changed_branch_of_the_function_takes_effect(compiler):
    settings = {"power": 2}
    kernel = tt.TEM(lambda x: (x ** settings["power"]).sum(-1), step_size=0.02, truncation=None)
    before = agreed_run(compiler, kernel).samples
    settings["power"] = 4
    assert not torch.allclose(agreed_run(compiler, kernel).samples, before)


class RectifiedGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.round()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


DATA = torch.linspace(-3, 3, 150).view(50, 3)
CORRELATED = torch.tensor([[1.0, 0.5, 0.0], [0.5, 2.0, 0.1], [0.0, 0.1, 0.5]])


def awkward(x):
    batch = DATA[torch.randint(50, (4,))].mean(0)
    rolled = x.roll(1, -1) * x.roll(-4, 1) / 10 + x.roll(0, 1)
    return quadratic(RectifiedGradient.apply(x) - batch) + (
        rolled * torch.tensor([1.0, 0.2, 0.3])
    ).sum(-1)


def test_random_minibatches_custom_gradients_and_a_dense_preconditioner():
    kernel = tt.TEM(awkward, step_size=0.05, preconditioner=CORRELATED, truncation=None)
    # A compiled run first calls the energy to read it, so the two draw different minibatches
    # unless the generator is reset once both have begun: a schedule is the hook for that.
    kernel = kernel.replace(step_size=lambda step: (step == 0 and torch.manual_seed(5), 0.05)[1])
    agreed_run("inductor", kernel, draws=8)
    assert tt.sample(kernel, X0, compile=True).report.compiler == "inductor"


def test_a_distribution_compiles_and_validation_stays_as_it_was(compiler):
    target = torch.distributions.MultivariateNormal(torch.ones(3).double(), CORRELATED.double())
    region = tt.WhitenedRegion(1.0, target.scale_tril, -2, 2.5, radius=2.5, in_ball=[1, 1, 0])
    with pytest.warns(tt.TruncationWarning):
        agreed_run(
            compiler, tt.TEM(target, step_size=0.1, truncation=region), X0.double(), tolerance=1e-12
        )
    with pytest.raises(ValueError, match="scale"):
        torch.distributions.Normal(0.0, -1.0)


def test_a_dict_of_one_point_in_a_support_with_a_temperature_a_chain(compiler):
    kernel = tt.LeimkuhlerMatthews(
        lambda x: x["a"] + x["b"].square().sum(),
        batched=False,
        step_size=0.1,
        temperature=torch.linspace(0.5, 2, 5),
        truncation=tt.Box(0, 3, support=True),
    )
    agreed_run(compiler, kernel, {"b": torch.rand(5, 2, 2), "a": torch.rand(5)})


def test_a_large_lattice_with_a_drift_and_a_huge_state(compiler):
    def drift(x):
        return x.roll(1, 2) - 2 * x + (x[:, :1, :1] > 5) * 1e30

    x0 = torch.zeros(40, 20, 25).index_fill(0, torch.tensor(3), 6.0)
    kernel = tt.TEM(drift=drift, diffusion=0.1, step_size=0.1, truncation=tt.Ball(200))
    with pytest.warns(tt.TruncationWarning, match="holds chain 3 "):
        run = agreed_run(compiler, kernel, x0, 12)
    assert run.samples[3, -1].norm() == pytest.approx(200)


def test_the_lattice_agrees_with_eager(compiler):
    lattice = tt.targets.GinzburgLandau()
    agreed_run(compiler, tt.TEM(lattice, step_size=0.01), torch.randn(19, 10, 10, 10), 9)


def counted():
    calls = itertools.count()
    return lambda x: quadratic(x - DATA[next(calls) % 50])


def late_change():
    state = {"calls": 0}

    def energy(x):
        state["calls"] += 1
        return quadratic(x) * (1 if state["calls"] < 20 else 2)

    return energy


def in_place():
    drifting = torch.zeros(3)
    return lambda x: quadratic(x - drifting.add_(0.1).clone())


def from_a_loader():
    batches = itertools.cycle(torch.utils.data.DataLoader(DATA, batch_size=10))
    return lambda x: quadratic(x - next(batches).mean(0))


UNCOMPILABLE = {
    "a counter": counted,
    "a change after many calls": late_change,
    "a tensor changed in place": in_place,
    "a data loader": from_a_loader,
    "Python's random": lambda: lambda x: quadratic(x - random.random()),
    "a NumPy generator": lambda rng=np.random.default_rng: (
        lambda g: lambda x: quadratic(x - g.normal())
    )(rng(0)),
    "item": lambda: lambda x: quadratic(x) * min(1.0, 100 / (1 + x.abs().max().item())),
    "a branch": lambda: lambda x: quadratic(x) if x.sum() > 0 else 2 * quadratic(x),
    "a boolean mask": lambda: lambda x: quadratic(x) + 0 * x[x > 0].sum(),
}


@pytest.mark.parametrize("kind", UNCOMPILABLE)
def test_what_cannot_be_compiled_runs_eagerly_and_says_why(kind):
    kernel = tt.TEM(UNCOMPILABLE[kind](), step_size=0.1, truncation=None)
    with pytest.raises(RuntimeError, match=r"compile=True, but compiling failed: ."):
        tt.sample(kernel, X0, compile=True)
    run = tt.sample(kernel, X0, 3, thin=100)
    assert run.report.backend == run.state.backend == "eager"
    assert run.report.backend_reason.startswith("compiling failed: ")
    eager = kernel.replace(potential=UNCOMPILABLE[kind]())
    runs = []
    for each, compile in (kernel.replace(potential=UNCOMPILABLE[kind]()), "auto"), (eager, False):
        random.seed(0)
        runs.append(tt.sample(each, X0, 3, thin=100, seed=0, compile=compile).samples)
    assert_identical(*runs)


@pytest.mark.slow
def test_without_a_cxx_compiler_native_code_runs_and_inductor_says_why_not(tmp_path):
    script = """
import sys, torch, tem_torch as tt
kernel, x0 = tt.TEM(drift=torch.neg, diffusion=1, step_size=0.1), torch.zeros(2, 2)
report = tt.sample(kernel, x0, thin=100_000, progress=False).report
print(report.compiler, "torch._dynamo" in sys.modules)
tt.sample(kernel, x0, compile="inductor")
"""
    missing = {"CXX": str(tmp_path / "no-compiler"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | missing, capture_output=True, text=True
    )
    assert done.stdout == "native False\n"
    assert "RuntimeError: compile='inductor', but" in done.stderr
    assert "C++ compiler" in done.stderr


def test_a_function_that_fills_a_cache_in_its_first_call_compiles():
    cache = {}

    def energy(x):
        if not cache:
            cache["half"] = torch.tensor(0.5)
        return (cache["half"] * x * x).sum(-1)

    run = tt.sample(tt.TEM(energy, step_size=0.1, truncation=None), X0, 3, compile=True, seed=0)
    eager = tt.sample(run.kernel, X0, 3, compile=False, seed=0)
    torch.testing.assert_close(run.samples, eager.samples)


@pytest.mark.parametrize(
    ("energy", "error", "message"),
    [
        (lambda x: x.sum(), ValueError, "one energy per chain"),
        (lambda x: x.detach().sum(-1), ValueError, "no gradient"),
        (lambda x: x[:, torch.tensor([99])].sum(-1), IndexError, "out of bounds"),
    ],
)
def test_a_mistake_in_the_function_is_not_blamed_on_compiling(energy, error, message):
    with pytest.raises(error, match=message):
        tt.sample(tt.TEM(energy, step_size=0.1, truncation=None), X0, compile=True)


def test_a_large_state_agrees_with_eager(compiler):
    kernel = tt.TEM(drift=torch.neg, diffusion=1.0, step_size=0.1, truncation=None)
    agreed_run(compiler, kernel, torch.zeros(2, 2**19 + 8), 4, thin=2)
