"""The Triton that a GPU would run. `make test-triton` builds it, and then interprets it."""

import functools

import pytest
import torch

import tem_torch as tt
from tem_torch._util.cache import Cache
from tem_torch.compiler.random import device

from helpers import KERNELS, quadratic, quartic

pytestmark = [pytest.mark.triton, pytest.mark.filterwarnings("ignore")]

X0 = torch.linspace(-1, 1, 6 * 35).view(6, 35)
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def a100(tmp_path_factory):
    from mocked_a100 import MockedA100

    mocked = MockedA100(tmp_path_factory.mktemp("triton"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tem_torch._util.inductor.compile_fx", mocked)
        patch.setattr("tem_torch.backends.inductor.blocks._blocks", Cache(64))
        patch.setattr(device, "fused", functools.cache(device.fused.__wrapped__))
        yield mocked


def largest_error(a100, kernel, init=X0, draws=5):
    """Of a run whose steps and noise are Triton's, from the eager run on the CPU."""
    from mocked_a100 import INTERPRETS

    def fill(out, address, *shape):
        like = out.new_empty(()).expand(shape)
        normals = device.fused(out.dtype, CPU)(torch.tensor(address), like).flatten()
        out[: len(normals)] = normals

    eager = tt.sample(kernel, init, draws, seed=0, compile=False)
    before = a100.cubins, a100.launches
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tem_torch.compiler.random.cpu.fill", fill)
        patch.setattr("tem_torch.backends.inductor.stepper.steps_of_noise", lambda _bound: 8)
        run = tt.sample(kernel, init, draws, seed=0, compile="inductor")
    assert a100.launches > before[1] if INTERPRETS else a100.cubins > before[0]
    print(f"{a100.cubins - before[0]} cubins, {a100.launches - before[1]} launches")
    return (run.samples - eager.samples).abs().max().item()


@pytest.mark.parametrize("Kernel", KERNELS)
def test_each_kernel(Kernel, a100):
    assert largest_error(a100, Kernel(quartic, step_size=0.05, truncation=tt.Ball(9))) < 1e-4


def test_tempering(a100):
    kernel = tt.ParallelTempering(tt.MALA(quadratic), num_rungs=4)
    state = tt.sample(kernel, X0[:, :2], seed=0).state
    assert largest_error(a100, kernel, state, 2) < 1e-4


def test_float64_with_a_dense_preconditioner_and_periods(a100):
    kernel = tt.TEM(
        lambda x, t: (x - t).cos().sum(-1),
        step_size=0.05,
        preconditioner=torch.eye(35) + 0.1,
        truncation=tt.Box(-torch.pi, torch.pi, periodic=True),
        time_dependent=True,
    )
    assert largest_error(a100, kernel, X0.double()) < 1e-10


def test_a_network(a100):
    layers = torch.nn.Linear(35, 16), torch.nn.SiLU(), torch.nn.Linear(16, 1)
    kernel = tt.TEM(torch.nn.Sequential(*layers), step_size=0.05, truncation=tt.Box(-9, 9))
    assert largest_error(a100, kernel) < 1e-4


def test_a_fault_in_the_noise_is_found(a100, monkeypatch):
    from mocked_a100 import INTERPRETS

    if not INTERPRETS:
        pytest.skip("only the interpreter gives Triton's own values")
    parity = str(0x1BD11BDA)
    monkeypatch.setattr(a100, "edit", lambda source: source.replace(parity, f"{parity} + 1"))
    monkeypatch.setattr(device, "fused", functools.cache(device.fused.__wrapped__))
    assert largest_error(a100, tt.TEM(quartic, step_size=0.05, truncation=tt.Ball(9))) > 0.1
