"""The code of CUDA kernels, which the host runs thread by thread behind a stand-in driver."""

import math
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import tem_torch as tt
from tem_torch._util.cache import Cache
from tem_torch.backends import choice
from tem_torch.backends.native import agreement, stepper
from tem_torch.compiler.native import normals
from tem_torch.compiler.native.cuda import driver, grid
from tem_torch.compiler.native.cuda.target import Gpu

from helpers import KERNELS, assert_identical, quadratic, quartic
from native import KERNEL, compiled, scheduled
from pretend_driver import nvidias_bindings, pretend_driver

# More than a block of threads, and not a whole number of blocks.
X0 = torch.linspace(-1, 1, 70 * 5).view(70, 5)


def sample(kernel, x0=X0, draws=4, **options):
    options = {"thin": 3, "seed": 0, "compile": "native", "progress": False} | options
    return tt.sample(kernel, x0, draws, **options)


def fixed(energy=quartic, Kernel=tt.TEM, **settings):
    return Kernel(energy, **{"step_size": 0.05, "truncation": tt.Ball(9)} | settings)


def assert_as_on_the_cpu(call):
    with scheduled("chains"):
        expected = call()
    with scheduled(KERNEL) as stand_in:
        stand_in.stream = 0x7F00
        assert_identical(call(), expected)
    assert stand_in.grids


@pytest.mark.parametrize("Kernel", KERNELS)
def test_each_scheme_and_its_warm_up_give_the_cpus_draws(Kernel):
    assert_as_on_the_cpu(lambda: sample(Kernel(quartic)).samples)


def test_tempering_gives_the_cpus_draws():
    wells = tt.targets.GaussianMixture([[-6.0, 0.0], [6.0, 0.0]], weights=[1, 3])
    kernel = tt.ParallelTempering(tt.MALA(wells), num_rungs=6)
    assert_as_on_the_cpu(lambda: sample(kernel, wells.start(70), 100, thin=1).samples)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning", "ignore:.* had NaN energy")
@pytest.mark.slow
def test_points_that_the_function_refuses_raise_no_alarm():
    def energy(x):
        return -torch.distributions.Exponential(1.0).log_prob(x + 1.01).sum(-1)

    kernel = tt.ParallelTempering(tt.MALA(energy), num_rungs=6)
    assert_as_on_the_cpu(lambda: sample(kernel, X0[:, :2], thin=1).samples)


def observed(x):
    return {"far": x.norm(dim=-1) > 2, "first": x[:, :2].double(), "which": x.argmax(-1)}


CENTRES = torch.arange(5 * 70.0).sin().view(5, 70).T
CASES = {
    "float64, periods and time": lambda: sample(
        fixed(
            lambda x, t: (x - 1e9 * t).cos().sum(-1),
            truncation=tt.Box(-math.pi, math.pi, periodic=True),
            time_dependent=True,
        ),
        X0.double(),
        draws=1,
        thin=1,
    ),
    "schedules, and a dense preconditioner": lambda: sample(
        fixed(
            step_size=lambda step: 0.1 / (1 + step),
            temperature=lambda step: torch.linspace(1, 2 + step, 70),
            preconditioner=torch.eye(5) + 0.1,
        )
    ),
    "chain_args of any layout": lambda: sample(
        fixed(lambda x, a, b, c: quartic(x - a - b) + (x * c).imag.sum(-1)),
        chain_args=(CENTRES, CENTRES[:, :1].expand(70, 5), (1j * CENTRES).conj()),
    ),
    "observe": lambda: sample(fixed(), observe=observed),
    "one chain": lambda: sample(fixed(Kernel=tt.MALA), X0[:1]),
    "a wall": lambda: sample(fixed(Kernel=tt.BAOAB, truncation=tt.Box(-1, 1, support=True))),
}


@pytest.mark.parametrize("name", CASES)
def test_settings(name):
    assert_as_on_the_cpu(lambda: CASES[name]().samples)


def test_launches_are_cut_by_steps_and_by_chains_and_do_not_pile_up(monkeypatch):
    with scheduled(KERNEL) as whole:
        expected = sample(fixed(), thin=8).samples
    monkeypatch.setattr(grid, "WORK_PER_LAUNCH", 1)
    monkeypatch.setattr(Gpu, "wave", lambda _self, _dtype: 30)
    with scheduled(KERNEL) as cut:
        assert_identical(sample(fixed(), thin=8).samples, expected)
    assert (set(whole.grids), whole.waits) == ({128}, 0)
    assert set(cut.grids) == {64}
    assert len(cut.grids) > cut.waits >= 3 * 4 * 8


def test_a_fault_is_the_functions_own_error():
    kernel = fixed(lambda x: quadratic(x) + 0 * torch.ones(9)[(x[:, 0] * 4).long().abs()])
    with scheduled(KERNEL):
        assert sample(kernel, draws=1, thin=1).report.compiler == "native"
        with pytest.raises(IndexError, match="out of bounds"):
            sample(kernel, thin=100)


@pytest.mark.parametrize(("Kernel", "step"), [(tt.TEM, 1e-4), (tt.MALT, 1e-2)])
def test_a_kernel_with_slightly_wrong_noise_is_an_error(Kernel, step, monkeypatch):
    right = normals.normal_pair
    monkeypatch.setattr(normals, "normal_pair", lambda *given: [1.1 * e for e in right(*given)])
    monkeypatch.setattr(stepper, "_steps", Cache(64))
    with scheduled(KERNEL), pytest.raises(RuntimeError, match="other values than eager steps"):
        sample(fixed(quadratic, Kernel, step_size=step, truncation=None), X0 + 30)


def test_a_chaotic_trajectory_raises_no_alarm(monkeypatch):
    def rough(x):
        return quadratic(x) + (8 * x * x.roll(1, 1)).cos().sum(-1)

    kernel = fixed(rough, tt.MALT, step_size=0.02, num_steps=300, friction=1e-3)
    with scheduled(KERNEL):
        sample(kernel, draws=1, thin=1)
    monkeypatch.setattr(agreement, "_NUDGES", 0)
    with scheduled(KERNEL), pytest.raises(RuntimeError, match="other values than eager steps"):
        sample(kernel, draws=1, thin=1)


@pytest.mark.parametrize("call", ["cuInit", "cuModuleLoadData", "cuLaunchKernel"])
def test_the_drivers_error_is_named(call):
    with scheduled(KERNEL) as stand_in:
        stand_in.failures[call] = "CUDA_ERROR_OUT_OF_MEMORY"
        with pytest.raises(
            RuntimeError, match=f"{call}: CUDA_ERROR_OUT_OF_MEMORY.*tem-torch check"
        ):
            sample(fixed())


def test_missing_bindings_and_old_cards_are_named(monkeypatch):
    with pretend_driver(major=7), pytest.raises(Exception, match=r"7\.5, and this card has 7\.0"):
        Gpu.of(torch.device("cpu"))
    monkeypatch.setitem(sys.modules, "cuda.bindings.driver", None)
    with pytest.raises(Exception, match="pip install cuda-bindings"):
        driver.bindings()


WIDE = nn.Sequential(nn.Linear(5, 20_000), nn.Tanh(), nn.Linear(20_000, 1))
MANY = [torch.ones(5) for _ in range(520)]
REFUSALS = {
    r"\d+ KiB of local memory for each chain": fixed(WIDE),
    "too long for a launch": fixed(
        lambda x: quadratic(x.repeat(1, 100) @ torch.eye(500)),
        tt.MALT,
        num_steps=1000,
    ),
    "tensors and numbers as parameters": fixed(lambda x: quadratic(sum(MANY, x))),
    "linalg_eigh at .* cannot call torch": fixed(
        lambda x: torch.linalg.eigvalsh(x.diag_embed()).square().sum(-1)
    ),
    "mixes the chains": fixed(lambda x: quadratic(x - x.mean(0))),
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_what_no_kernel_can_take_is_refused_with_the_reason(reason, monkeypatch):
    monkeypatch.setattr(choice, "_options", lambda *_job: [choice._Option("native", 0)])
    with scheduled(KERNEL), pytest.raises(RuntimeError, match=reason):
        sample(REFUSALS[reason], X0[:3])


def test_the_stand_in_refuses_a_bad_call_and_a_dead_tensor():
    with scheduled(KERNEL) as stand_in:
        function = compiled(lambda x: [x * 2], X0)
        with pytest.raises(AssertionError, match="cuModuleGetFunction"):
            stand_in.cuModuleGetFunction(stand_in.real.CUmodule(1), "run")
        dead = torch.ones(70).data_ptr()
        words = [dead if each else 70 for each in stand_in.hosted(1).are_addresses]
        with pytest.raises(AssertionError, match="no living tensor"):
            driver.launch(function._program._handle, X0.device, np.array(words), 1)


STRAYS = [("local", -1), ("tensor", 1), ("tensor", -1)]
STRAY = """
import sys, torch
from tem_torch.compiler.native import elements, storage
from native import KERNEL, compiled, scheduled
places = {"tensor": (elements.Elements, "interleaved"), "local": (storage.Buffer, "_place")}
owner, name = places[sys.argv[1]]
right = getattr(owner, name)
with scheduled(KERNEL):
    x = torch.ones(70, 9)
    print(compiled(lambda x: [x * 2], x)(x)[0].sum().item(), flush=True)
    def wrong(self, *given):
        is_meant = sys.argv[1] == "tensor" or self.length
        return right(self, *given) + int(sys.argv[2]) * bool(is_meant)
    setattr(owner, name, wrong)
    compiled(lambda x: [x.cumsum(1).flip(1)], x[:, 1:])(x[:, 1:])
"""


@pytest.mark.parametrize(
    ("memory", "shift"),
    [("local", 1), *(pytest.param(*e, marks=pytest.mark.slow) for e in STRAYS)],
)
def test_an_access_one_element_astray_ends_the_process(memory, shift):
    nvidias_bindings()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-X", "faulthandler", "-c", STRAY, memory, str(shift)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["1260.0"], done.stderr
    assert re.search("Segmentation fault|Bus error|access violation", done.stderr), done.stderr
