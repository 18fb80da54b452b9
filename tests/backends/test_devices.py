"""What can be shown about CUDA without a GPU, on tensors that have a device but no values."""

import contextlib

import pytest
import torch

import tem_torch as tt
from tem_torch.backends.choice import Backend, Job
from tem_torch.backends.eager import EagerStepper
from tem_torch.backends.inductor import stepper as compiled
from tem_torch.backends.inductor.blocks import trace_block
from tem_torch.backends.stepper import Watch
from tem_torch.kernels.base import settings_of
from tem_torch.noise import Noise
from tem_torch.scheme.bound import BoundKernel, bound_drift
from tem_torch.scheme.carry import Carry
from tem_torch.scheme.observer import Observer

from helpers import KERNELS, NoHost, quadratic, quartic

DENSE = torch.eye(6) + 0.1
SETTINGS = {
    "ball": {"truncation": tt.Ball(5, torch.ones(6)), "preconditioner": DENSE},
    "box": {"truncation": tt.Box(-torch.ones(6), 4), "temperature": torch.linspace(1, 2, 5)},
    "support": {"truncation": tt.Box(0, 4, support=True), "preconditioner": torch.ones(6)},
    "whitened": {"truncation": tt.WhitenedRegion(0.5, DENSE, -3, 3, 4.0)},
    "schedules": {
        "truncation": tt.GrowthBound.polynomial(1, 2, M=9, theta=0.25),
        "step_size": lambda step: 0.1 / (1 + step),
        "temperature": lambda step: 1 + step,
    },
    "none": {"truncation": None},
}
every_kernel = pytest.mark.parametrize("Kernel", KERNELS)
every_setting = pytest.mark.parametrize("setting", SETTINGS)


def positions_of(bound):
    return Watch(Observer("", None, bound.layout, bound.state.position))


@contextlib.contextmanager
def meta_bound(Kernel, setting):
    kernel = Kernel(quartic, **{"step_size": 0.1} | SETTINGS[setting])
    state = kernel.init(torch.zeros(5, 2, 3, device="meta"), seed=0)
    with bound_drift(settings_of(kernel), state) as drift_fn:
        yield BoundKernel(settings_of(kernel), state, drift_fn)


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x * torch.tensor(2.0),
        lambda x: x.cpu(),
        lambda x: x.sum().item(),
        lambda x: x[x > 0],
    ],
)
def test_the_guard_sees_a_stray_cpu_tensor_and_a_synchronisation(fault):
    x = torch.zeros(3, device="meta")
    with pytest.raises(AssertionError), NoHost():
        fault(x)


@every_kernel
@every_setting
def test_the_eager_loop_stays_on_the_device(Kernel, setting):
    with meta_bound(Kernel, setting) as bound:
        stepper = EagerStepper(bound, positions_of(bound))
        carry = stepper.begin()
        with NoHost():
            carry, (kept,) = stepper.run(carry, range(3), range(3))
    assert (kept.device.type, kept.shape) == ("meta", (5, 3, 2, 3))


@every_kernel
def test_whole_calls_run_on_the_meta_device(Kernel):
    kernel, x0 = (
        Kernel(quartic, step_size=0.1, **SETTINGS["ball"]),
        torch.zeros(5, 6, device="meta"),
    )
    with NoHost():
        state, info = kernel.step(kernel.init(x0, seed=0))
        run = tt.sample(kernel, state, 3, thin=2, observe=quadratic)
    assert (run.samples.shape, run.samples.device.type) == ((5, 3), "meta")
    assert info.truncated.device.type == run.report.truncated_fraction.device.type == "meta"


def test_the_host_looks_at_the_chains_once_in_256_steps(monkeypatch):
    looks = []
    monkeypatch.setattr(Carry, "first_failure", lambda carry: looks.append(carry))
    tt.sample(
        tt.TEM(quadratic, step_size=0.1, truncation=None),
        torch.zeros(2, 1),
        thin=1024,
        compile=False,
    )
    assert len(looks) == 4


@every_kernel
@pytest.mark.parametrize("setting", ["ball", "support", "schedules"])
def test_a_block_is_one_static_graph_on_the_device(Kernel, setting, monkeypatch):
    """That is what CUDA graphs need: fixed shapes, no host, no mutated input, no generator."""
    graphs = []

    def keep_graph(scheme, drift_fn, example):
        graphs.append(trace_block(scheme, drift_fn, example))
        return lambda *inputs: graphs[0](*inputs)

    monkeypatch.setattr(compiled, "compiled_block", keep_graph)
    monkeypatch.setattr(compiled, "compiled_normals", lambda *_shape: compiled.portable.normals)
    with meta_bound(Kernel, setting) as bound:
        stepper = Backend.choose(True, bound.drift_fn, bound.state, Job(6)).stepper(
            bound, positions_of(bound)
        )
        with NoHost():
            _, (kept,) = stepper.run(stepper.begin(), range(1, 7), range(1, 7))
    assert kept.shape[1] == 6
    assert len(graphs) == 1
    operations = [node.target for node in graphs[0].graph.nodes if hasattr(node.target, "tags")]
    assert len(operations) > 20 * stepper.block > 20
    assert not any(torch.Tag.nondeterministic_seeded in operation.tags for operation in operations)
    assert not any(operation._schema.is_mutable for operation in operations)


@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
def test_the_compiled_device_noise_is_the_cpus(dtype, device):
    generate = compiled.compiled_normals(4, 50, 3, dtype, device)
    found = generate(torch.tensor([7, 2**32 - 1, 2**32 - 2, 0, 11], device=device), 3)
    expected = Noise(7 + (2**32 - 1 << 32), 50, 6, dtype, torch.device("cpu"), first_chain=11)
    rounding = 40 * torch.finfo(dtype).eps
    torch.testing.assert_close(found.cpu(), expected.draw(2**32 - 2, 3), rtol=0, atol=rounding)


def test_draws_can_be_kept_away_from_the_chains(device):
    kernel, x0 = tt.TEM(quadratic, step_size=0.1), torch.zeros(3, 2, device=device)
    kept = tt.sample(kernel, x0, 5, seed=0, samples_device="cpu")
    assert (kept.samples.device.type, kept.state.position.device.type) == ("cpu", device.type)
    torch.testing.assert_close(kept.samples, tt.sample(kernel, x0, 5, seed=0).samples.cpu())
    elsewhere = tt.sample(kernel, x0, 5, seed=0, samples_device="meta")
    assert (elsewhere.samples.device.type, elsewhere.state.position.device.type) == (
        "meta",
        device.type,
    )
