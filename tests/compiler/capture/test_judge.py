"""What the judge accepts and refuses, and that it leaves the user's state and tools alone."""

import collections
import dataclasses
import functools
import math
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.stats
import torch
import torch.distributions as dist
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import tem_torch as tt
from tem_torch.compiler.capture import capture

from helpers import KERNELS, assert_identical, assert_mean, quadratic, slow_for

X0 = torch.linspace(-2, 2, 32).view(8, 4)
INIT = dist.Normal(torch.zeros(4), 1.0)


def draws(energy, compile, x0=X0, steps=240, **options):
    np.random.seed(0)  # noqa: NPY002
    kernel = tt.TEM(energy, step_size=0.02, truncation=None)
    return tt.sample(kernel, x0, 4, thin=steps // 4, seed=0, compile=compile, **options)


def with_idle_branches(x, options=None, cached=None, seed=None):
    if seed is not None:
        torch.manual_seed(seed)
    scale = vars(options)["scale"] if options else 1
    return quadratic(x) * scale * (pickle.loads(cached) if cached else 1)


def beside_a_function_that_seeds():
    Problem = collections.namedtuple("Problem", "energy start")
    problem = Problem(quadratic, lambda: torch.rand(3, generator=torch.Generator().manual_seed(0)))
    return lambda x: problem.energy(x)


@dataclasses.dataclass
class Annotated:
    beta: float = 2.0

    def __call__(self, x):
        return self.beta * quadratic(x)


class FillsCaches(nn.Module):
    @functools.cached_property
    def matrix(self):
        return torch.tensor(np.random.default_rng(0).normal(size=(4, 4))).float()

    def forward(self, x):
        return quadratic(x @ self.matrix)


def partly_empty(x):
    columns = torch.empty(len(x), 3)
    columns[:, 0], columns[:, 1], columns[:, 2] = 1, x[:, 0], x[:, 1]
    return quadratic(columns)


def through(layer):
    return lambda x: quadratic(layer(x.view(-1, 2, 2))) + quadratic(x)


def by_einops():
    einops = pytest.importorskip("einops")
    return lambda x: einops.reduce(x**2, "chain (a b) -> chain", "sum", a=2)


PURE = {
    "idle branches": lambda: with_idle_branches,
    "an idle neighbour": beside_a_function_that_seeds,
    "a dataclass": Annotated,
    "a cache": FillsCaches,
    "torch.empty": lambda: partly_empty,
    "a NaN": lambda: lambda x: quadratic(x.where(x < 99, math.nan).nan_to_num(math.nan)),
    "a checkpoint": lambda: through(functools.partial(checkpoint, nn.Tanh(), use_reentrant=False)),
    "a mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(torch.ones(3)), dist.Independent(dist.Normal(X0[:3], 1.0), 1)
    ),
    "SciPy": lambda: lambda x: quadratic(x) * float(scipy.stats.norm.ppf(0.9)),
    "einops": by_einops,
}


@pytest.mark.parametrize("kind", PURE)
def test_a_pure_function_compiles(kind):
    energy = PURE[kind]()
    native, eager = (draws(energy, each, steps=8).samples for each in ("native", False))
    torch.testing.assert_close(native, eager, rtol=1e-4, atol=1e-4)


def test_a_transformer_is_judged_pure():
    layer = nn.TransformerEncoderLayer(2, 2, 4, batch_first=True)
    network = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False).eval()

    def function(x):
        return [through(network)(x)]

    captured = capture(function, X0, function)
    torch.testing.assert_close(captured.replayed(X0.flip(1)), function(X0.flip(1)))


def test_a_gradient_with_no_memory_behind_it_is_zero():
    native = draws(lambda x: x.sgn().sum(-1), "native")
    torch.testing.assert_close(native.samples, draws(lambda x: 0 * x.sum(-1), False).samples)


class Rows(list):
    def minibatch(self):
        return torch.stack([self[each] for each in np.random.randint(len(self), size=2)])  # noqa: NPY002


def by_a_containers_method():
    rows = Rows(X0)
    return lambda x: quadratic(x - rows.minibatch().mean(0))


def by_scipy():
    smoothed = scipy.stats.gaussian_kde(np.arange(5.0))
    return lambda x: quadratic(x - torch.from_numpy(smoothed.resample(4)).float())


class Cooling(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("beta", torch.tensor(1.0))

    def forward(self, x):
        self.beta.data = self.beta * 1.01
        return self.beta * quadratic(x)


def by_an_array_changed_after_use():
    centre = np.zeros(4, np.float32)

    def energy(x):
        value = quadratic(x - torch.from_numpy(centre))
        centre[:] += 0.01
        return value

    return energy


def by_earlier_points():
    earlier = [X0]

    def energy(x):
        earlier.append(x.detach())
        return quadratic(x - earlier[-2] / 2)

    return energy


def by_its_first_call():
    first = [True]
    return lambda x: quadratic(x) * (2.0 if first and first.pop() else 1.0)


def weighted_by(collect):
    def energy(x):  # The weights are all 1 at the start.
        weights = collect([1 + (row.norm() - 4.5).relu() for row in x.detach()])
        return weights * quadratic(x - 4)

    return lambda: energy


IMPURE = {
    "a container's method": by_a_containers_method,
    "SciPy": by_scipy,
    "a buffer's data": Cooling,
    "an array changed after use": by_an_array_changed_after_use,
    "earlier points": by_earlier_points,
    "its first call": by_its_first_call,
    "torch.tensor": weighted_by(torch.tensor),
    "torch.as_tensor": weighted_by(torch.as_tensor),
    "torch.Tensor": weighted_by(torch.Tensor),
    "new_tensor": weighted_by(X0.new_tensor),
}


@pytest.mark.parametrize("kind", IMPURE)
def test_an_impure_function_gives_its_eager_draws(kind):
    run = draws(IMPURE[kind](), "auto")
    assert run.report.backend_reason.startswith("compiling failed: ")
    assert_identical(run.samples, draws(IMPURE[kind](), False).samples)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torchscript_compiles_unless_it_assigns():
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.calls = 0

        def forward(self, x):
            self.calls += 1
            return x * (2.0 if self.calls > 100 else 1.0)

    assert draws(through(torch.jit.script(nn.Linear(2, 2))), "native").report.compiler == "native"
    with pytest.raises(RuntimeError, match="uses `forward`"):
        draws(through(torch.jit.script(Scaled())), "native")


def test_a_global_hook_that_counts_is_refused():
    seen = []
    hook = nn.modules.module.register_module_forward_hook(lambda *_: seen.append(0))
    with hook, pytest.raises(RuntimeError, match="out of sight"):
        draws(through(nn.Tanh()), "native")


class Counting:
    def __init__(self):
        self.calls = 0

    def __call__(self, x, time=None):
        self.calls += 1
        return quadratic(x - math.sin(self.calls) / 9)


def by_training(energy, compile):
    chains = tt.PersistentChains(tt.TEM(energy, step_size=0.1), INIT, 8, seed=0)
    return torch.stack([chains.sample(8, 5, compile=compile) for _ in range(6)])


def by_kernel(make):
    def run(energy, compile):
        options = {"warmup_steps": 200, "seed": 0, "compile": compile}
        return tt.sample(make(energy), X0, 4, thin=10, **options).samples

    return run


CALLS = {
    **{Kernel.__name__: by_kernel(functools.partial(Kernel, step_size=0.1)) for Kernel in KERNELS},
    "automatic": by_kernel(tt.TEM),
    "in time": by_kernel(lambda f: tt.TEM(f, step_size=0.1, time_dependent=True, truncation=None)),
    "estimate": lambda energy, compile: (
        tt.estimate(tt.TEM(energy, step_size=0.1), X0, torch.sin, 256, seed=0, compile=compile).mean
    ),
    "training": by_training,
}


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize("call", slow_for(CALLS, "MALT"))
def test_judging_adds_no_call_to_an_eager_run(call):
    judged, plain = Counting(), Counting()
    assert_identical(CALLS[call](judged, "auto"), CALLS[call](plain, False))
    assert judged.calls == plain.calls


@pytest.mark.parametrize("call", [1, 2])
@pytest.mark.parametrize("error", [LookupError, RuntimeError])
def test_an_error_of_one_call_is_not_lost_in_judging(error, call):
    counting = Counting()

    def energy(x):
        value = counting(x)
        if counting.calls == call:
            raise error("no such record")
        return value

    with pytest.raises(error, match=r"^no such record"):
        draws(energy, "auto")


def test_what_another_thread_writes_meanwhile_is_kept():
    class Study:
        done = 0

        def energy(self, x):
            worker = threading.Thread(target=setattr, args=(self, "done", self.done + 1))
            worker.start()
            worker.join()
            return quadratic(x)

    study = Study()
    assert draws(study.energy, "auto").report.backend_reason.startswith("compiling failed")
    assert study.done == 240


def test_a_training_loop_follows_a_function_of_time():
    kernel = tt.TEM(
        lambda x, time: quadratic(x - time), step_size=0.1, time_dependent=True, truncation=None
    )
    native, eager = (tt.PersistentChains(kernel, INIT, 32, seed=0) for _ in range(2))
    for _ in range(3):
        expected = eager.sample(32, 9, compile=False)
        torch.testing.assert_close(native.sample(32, 9, compile="native"), expected)


def test_a_training_loop_follows_an_attribute_of_a_dict():
    class Options(dict):
        wall = 6.0

    options = Options()
    kernel = tt.TEM(
        lambda x: 50 * quadratic((x.abs() - options.wall).relu()), step_size=0.01, truncation=None
    )
    chains = tt.PersistentChains(kernel, dist.Normal(torch.zeros(2), 0.1), 64, seed=0)
    for wall in 6.0, 3.0, 1.5:
        options.wall = wall
        chains.positions.zero_()
        assert wall < chains.sample(64, 2000).abs().max() < wall + 1
        assert chains.report.compiler == "native"


def test_a_training_loop_compiles_again_once_its_energy_is_pure():
    seen, logs = [], True

    def energy(x):
        if logs:
            seen.append(0)
        return quadratic(x)

    chains = tt.PersistentChains(tt.TEM(energy, step_size=0.1, truncation=None), INIT, 8, seed=0)
    for logs, compiler in (False, "native"), (True, None), (False, "native"):  # noqa: B007
        for _ in range(8):
            chains.sample(8, 20)
        assert chains.report.compiler == compiler
    assert len(seen) == 8 * 20


def test_observe_is_called_only_where_the_chains_have_been():
    def loss(p):  # It raises outside [0, 1].
        return F.binary_cross_entropy(p, torch.ones_like(p), reduction="none")

    kernel = tt.TEM(lambda p: 2000 * quadratic(p - 0.5), step_size=1e-4, truncation=None)
    x0 = torch.full((64, 2), 0.5)
    run = tt.sample(kernel, x0, 4, thin=100, observe=loss, seed=0, compile="native")
    variance = 1 / (2000 * 0.9)
    assert_mean(run.samples, math.log(2) + 2 * variance, resolves=0.02)


@pytest.mark.parametrize("compile", ["native", False])
def test_an_observer_that_counts_is_called_once_a_draw(compile):
    calls = []

    def observe(x):
        calls.append(0)
        return {"x": x, "call": x[:, 0] * 0 + len(calls)}

    seen = draws(quadratic, compile, observe=observe).samples
    assert seen["call"][0].tolist() == [2, 3, 4, 5]  # The first call finds its shape.
    assert_identical(seen["x"], draws(quadratic, compile).samples)


def test_a_tracer_is_left_in_place_and_sees_the_function():
    seen = []

    def energy(x):
        return quadratic(x)

    def tracer(frame, _event, _arg):
        seen.append(frame.f_code)

    before = sys.gettrace()
    sys.settrace(tracer)
    try:
        compilers = [
            draws(energy, "native").report.compiler,
            draws(Counting(), "auto").report.compiler,
        ]
        after = sys.gettrace()
    finally:
        sys.settrace(before)
    assert (compilers, after) == (["native", None], tracer)
    assert energy.__code__ in seen


PROGRAM = """
import torch, tem_torch as tt
calls = 0
def pure(x):
    return x.square().sum(-1)
def counting(x):
    global calls
    calls += 1
    return pure(x)
def compilers():
    kernels = [tt.TEM(each, step_size=0.1, truncation=None) for each in (pure, counting)]
    runs = [tt.sample(each, torch.ones(8, 2), thin=2000, progress=False) for each in kernels]
    print("found", *[run.report.compiler for run in runs])
compilers()
"""


@pytest.mark.slow
def test_the_judge_works_under_pdb_and_at_its_prompt(tmp_path):
    (script := tmp_path / "program.py").write_text(PROGRAM + "calls = 0\n")
    commands = f"break {PROGRAM.count(chr(10)) + 1}\ncontinue\ncompilers()\nquit\n"
    command = [sys.executable, "-m", "pdb", script]
    done = subprocess.run(command, input=commands, capture_output=True, text=True)
    assert done.stdout.count("found native None") == 2, done.stdout + done.stderr


@pytest.mark.slow
def test_the_judge_works_under_coverage_which_misses_no_line(tmp_path):
    pytest.importorskip("coverage")
    (script := tmp_path / "program.py").write_text(PROGRAM)
    for arguments, expected in (["run", script], "found native None"), (["report"], " 100%"):
        command = [sys.executable, "-m", "coverage", arguments[0], f"--include={script}"]
        done = subprocess.run(command + arguments[1:], cwd=tmp_path, capture_output=True, text=True)
        assert expected in done.stdout, done.stdout + done.stderr
