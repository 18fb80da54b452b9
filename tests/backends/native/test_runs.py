"""Whole runs in native code: threads, interruptions, faults, processors, and what is chosen."""

import _thread
import multiprocessing
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import tem_torch as tt
from benchmarks.hard_targets import TARGETS
from tem_torch.compiler.jit import machine
from tem_torch.compiler.native import pointwise
from tem_torch.compiler.native.target import Target
from tem_torch.scheme.base import Scheme

from helpers import assert_identical, quadratic, quartic


def rough(x):
    return quartic(x) + (3 * x).cos().sum(-1) + (1 + x * x).log().sum(-1) + x.erf().sum(-1)


def run(chains=70, compile="native", energy=rough, Kernel=tt.MALA, steps=40, **options):
    kernel = Kernel(energy, step_size=0.05, truncation=tt.Ball(30))
    x0 = torch.linspace(-2, 2, 1500).view(300, 5)[:chains]
    return tt.sample(kernel, x0, 3, thin=steps, seed=0, compile=compile, progress=False, **options)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_a_chains_draws_depend_neither_on_threads_nor_on_the_other_chains(threads):
    threads(1)
    whole = run(300, steps=2000).samples
    threads(3)
    for chains in 300, 17, 3:
        assert_identical(run(chains, steps=2000).samples, whole[:chains])


def test_python_threads_may_sample_at_once(threads):
    threads(2)
    energies = [lambda x, k=k: rough(x) + quadratic(x[:, :k]) for k in range(1, 5)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda each: run(energy=each, steps=1000).samples, energies))
    assert_identical(together, [run(energy=each, steps=1000).samples for each in energies])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_child_samples_and_compiles(threads):
    threads(2)
    # Torch's own threads do not survive a fork, so these energies avoid what would use them.
    expected, context = run(energy=quartic, steps=5000).samples, multiprocessing.get_context("fork")

    def child():
        run(energy=lambda x: quadratic(x * x + x))
        assert run(energy=quartic, steps=5000).samples.equal(expected)

    process = context.Process(target=child)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0


def test_ctrl_c_stops_a_run_of_hours():
    run()
    began = time.monotonic()
    # A process in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        run(steps=7 * 10**8)
    signal.signal(signal.SIGINT, before)
    assert time.monotonic() - began < 10


PROCESSORS = {
    "AVX2": machine.Processor("haswell", "+avx2,+fma"),
    "generic": machine.Processor("x86-64", ""),
}


@pytest.mark.parametrize("name", PROCESSORS)
def test_older_processors_give_the_same_draws_to_rounding(name, monkeypatch):
    if "+avx2" not in machine.processor().features:
        pytest.skip("this processor cannot run code for the others")
    weights = torch.randn(5, 19).double() / 4

    def energy(x):
        shuffled = x.gather(1, (x > 0).long()).round().double()
        return (
            rough(x) + (x.double() @ weights).tanh().sum(-1) + shuffled.sum(-1) + x[:, 0] % 7 / 99
        )

    options = {"energy": energy, "Kernel": tt.TEM, "steps": 3}
    expected = run(compile=False, **options).samples
    monkeypatch.setattr(machine, "_host", lambda: PROCESSORS[name])
    for compile in "native", False:
        torch.testing.assert_close(
            run(compile=compile, **options).samples, expected, rtol=0, atol=1e-4
        )


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda x: torch.ones(9)[(x[:, 0] * 4).long().abs()], IndexError, "out of bounds"),
        (
            lambda x: x.gather(1, (x[:, :1] > 2.2).long() * 10**9)[:, 0],
            RuntimeError,
            "out of bounds",
        ),
        (
            lambda x: torch.distributions.Exponential(1.0).log_prob(2.2 - x[:, 0]),
            ValueError,
            "support",
        ),
        (lambda x: torch.linalg.cholesky(2.2 - x[:, :1, None])[:, 0, 0], RuntimeError, "positive"),
    ],
    ids=["index", "gather", "validation", "cholesky"],
)
def test_a_fault_far_into_a_run_is_the_functions_own_error(fault, error, message):
    options = {"energy": lambda x: quadratic(x) + 0 * fault(x), "Kernel": tt.TEM}
    assert run(steps=1, chains=9, **options).report.compiler == "native"
    with pytest.raises(error, match=message):
        run(steps=1000, chains=9, **options)


def test_code_that_gives_other_values_is_never_used(monkeypatch):
    monkeypatch.setitem(pointwise.FUNCTIONS, "sin", pointwise.FUNCTIONS["tanh"])
    kernel = tt.TEM(drift=lambda x: -x - 3 * x.sin() + 0.125, diffusion=1.0, step_size=0.1)
    report = tt.sample(kernel, torch.zeros(8, 2), thin=5000).report  # At 0, the two agree.
    assert report.backend_reason.endswith("gives other values than the function does")


def test_a_huge_constant_in_the_energy_excuses_no_wrong_gradient(monkeypatch):
    monkeypatch.setitem(pointwise.FUNCTIONS, "cos", pointwise.FUNCTIONS["tanh"])
    kernel = tt.TEM(lambda x: quadratic(x) + 3 * x.sin().sum(-1) + 1e10, step_size=0.1)
    with pytest.raises(RuntimeError, match="gives other values than the function does"):
        tt.sample(kernel, torch.zeros(8, 2), compile="native")


def test_observe_is_fused_if_it_can_be_and_is_right_either_way():
    def fused(x):
        return {"far": x.norm(dim=-1) > 2, "first": x[:, :2].double(), "which": x.argmax(-1)}

    def unfused(x):
        return fused(x) | {"first": x[:, :2].double() - x.mean() * 0}

    expected = torch.vmap(fused, 1, 1)(run().samples)
    for observe in fused, unfused:
        assert_identical(run(observe=observe).samples, expected)


class SubstepScheme(Scheme):
    """Several Euler steps of the drift, and then the noise."""

    def step(self, context, x, aux, inputs):
        (count,) = context.constants

        def substep(index, carried):
            y, _ = carried
            return y + inputs.size / (count + index) * context.force(y).drift, y

        y, last = context.control.repeat(count, substep, (x, x))
        shift = (y + last) / 2 - x
        return context.project_step(
            x, shift + inputs.noise_scale * inputs.noise, shift, inputs, None
        )


class Substeps(tt.Kernel):
    scheme, scheme_arguments = SubstepScheme(), ("count",)

    def __init__(self, potential, count, **arguments):
        self.count = count
        super().__init__(potential, **arguments)


def test_a_new_scheme_with_a_loop_of_any_length_needs_no_compiler_work(monkeypatch):
    for count in 3, 0, 1, 8:
        options = {"Kernel": lambda *a, n=count, **k: Substeps(*a, n, **k), "steps": 2}
        native, eager = (run(compile=compile, **options).samples for compile in ("native", False))
        torch.testing.assert_close(native, eager)
        monkeypatch.setattr(machine.MachineCode, "__init__", None)  # Nor does a new length.


def choice(energy, shape, steps):
    from tem_torch.backends.choice import Backend, Job
    from tem_torch.kernels.base import settings_of
    from tem_torch.scheme.bound import bound_drift

    kernel = tt.TEM(energy, step_size=0.1)
    state = kernel.init(torch.zeros(shape))
    with bound_drift(settings_of(kernel), state) as drift_fn:
        return Backend.choose("auto", drift_fn, state, Job(steps)).compiler


def mlp(width):
    return nn.Sequential(
        nn.Linear(2, width), nn.SiLU(), nn.Linear(width, width), nn.Linear(width, 1)
    )


def test_auto_picks_the_compiler_that_wins():
    convolution = nn.Sequential(nn.Conv2d(1, 8, 3), nn.Flatten(), nn.Linear(288, 1))
    assert choice(quartic, (100, 2), 20) is None
    assert choice(quartic, (100, 2), 5000) == choice(mlp(128), (512, 2), 10**5) == "native"
    assert choice(convolution, (64, 1, 8, 8), 10**5) == "native"
    assert choice(convolution, (64, 1, 8, 8), 100) is None
    assert choice(quartic, (1, 4 * 10**6), 10**3) == "native"
    # With narrower vectors, Inductor's steps of one huge chain repay its compiling by then.
    is_wide = Target.host().lanes(torch.float32) >= 16
    assert choice(quartic, (1, 4 * 10**6), 10**4) == ("native" if is_wide else "inductor")

    def noisy(x):
        return quartic(x + torch.randn(2))

    assert choice(noisy, (100, 2), 10**6) == "inductor"
    assert choice(noisy, (100, 2), 10**5) is None  # Inductor would take longer than the job.


def test_a_resumed_run_keeps_its_backend():
    for compile, compiler in (False, None), ("native", "native"):
        first = run(compile=compile)
        for steps in 1, 2000:
            assert tt.sample(first.kernel, first.state, thin=steps).report.compiler == compiler


def test_a_long_run_that_falls_back_says_why_once_with_the_users_line(monkeypatch):
    def energy(x):
        return quadratic(x) * (1 + 0 * x.sum().item())

    line = f"test_runs.py:{energy.__code__.co_firstlineno + 1} needs a tensor's value"
    assert line in run(energy=energy, compile="auto", steps=100).report.backend_reason
    monkeypatch.setattr("tem_torch.backends.choice._LONG_JOB", 1e7)
    with pytest.warns(UserWarning, match=f"_local_scalar_dense at .*{line}") as caught:
        run(energy=energy, compile="auto", steps=100)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
def test_every_benchmark_energy_runs_native(dtype):
    for target in (make() for make in TARGETS.values()):
        kernel = tt.MALA(target.energy, step_size=1e-4, truncation=None)
        x0 = (target.start + target.scattered(20) / 100).to(dtype)
        native, eager = (
            tt.sample(kernel, x0, 3, seed=0, compile=each) for each in ("native", False)
        )
        torch.testing.assert_close(native.samples, eager.samples, rtol=1e-3, atol=1e-3)
