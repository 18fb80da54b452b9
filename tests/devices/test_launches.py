"""How many launches and waits each path takes. These are counts, and do not depend on a clock."""

import pytest
import torch

import tem_torch as tt
from tem_torch.backends import choice, costs
from tem_torch.compiler.capture.graph import Graph
from tem_torch.compiler.capture.repeats import Repeats
from tem_torch.compiler.costs import Work
from tem_torch.compiler.random import device
from tem_torch.noise import Noise, Stream

from helpers import assert_identical, quartic, slow_for
from pretend_gpu import CPU

pytestmark = pytest.mark.pretend_gpu
STEPS = 100


@pytest.mark.parametrize(("region", "most"), [("auto", 60), (tt.Ball(9), 80)])
def test_a_single_step(gpu, region, most):
    kernel = tt.TEM(quartic, step_size=0.05, truncation=region)
    state, _ = kernel.step(kernel.init(torch.zeros(64, 4, device=gpu.device), seed=0))
    gpu.reset()
    for _ in range(3 * STEPS):
        state, _ = kernel.step(state)
    assert gpu.launches <= most * 3 * STEPS
    assert gpu.waits.total() == 3 * STEPS


@pytest.mark.parametrize(("tensors", "most"), [(1, 20), (40, 22)])
def test_the_optimizer(gpu, tensors, most):
    weights = [torch.nn.Parameter(torch.zeros(8, 3, device=gpu.device)) for _ in range(tensors)]
    for weight in weights:
        weight.grad = torch.ones_like(weight)
    optimizer = tt.LangevinOptimizer(weights, 0.01, num_data=1, seed=0)
    gpu.reset()
    for _ in range(STEPS):
        optimizer.step()
    assert gpu.launches <= most * STEPS
    assert gpu.waits.total() == STEPS


@pytest.mark.parametrize("Kernel", slow_for([tt.TEM, tt.MALA, tt.MALT], tt.MALT))
def test_warm_up_waits_at_most_200_times(gpu, Kernel):
    tt.sample(Kernel(quartic), torch.zeros(64, 4, device=gpu.device), seed=0)
    assert gpu.waits.total() <= 200


@pytest.mark.parametrize("Kernel", slow_for([tt.TEM, tt.MALT], tt.MALT))
def test_a_run_waits_once_in_256_steps(gpu, Kernel):
    kernel, waits = Kernel(quartic, step_size=0.05, truncation=tt.Box(-9, 9)), []
    for steps in 1, 257:
        gpu.reset()
        tt.sample(kernel, torch.zeros(4, 2, device=gpu.device), thin=steps, seed=0)
        waits.append(gpu.waits.total())
    assert 1 <= waits[1] - waits[0] <= 2


def test_noise_that_is_drawn_ahead_is_the_stream_in_bounded_memory(gpu, monkeypatch):
    monkeypatch.setattr(device, "_NORMALS_HELD", 5000)
    monkeypatch.setattr(device, "_NORMALS_ON_HOST", 0)
    for seed, step in [(0, 0), (0, 1), (1, 1), (0, 255), (0, 256), (0, 7), (2, 0), (3, 2**33)]:
        noise = Noise(seed, 3, 3, torch.float32, gpu.device)
        whole = device.generate(torch.tensor(noise.address(step)), 2, 3, 2, dtype=torch.float32)
        assert_identical(noise.draw(step, 2).cpu(), whole[..., :3])
        assert sum(held.numel() for _, held in device._ahead.values()) <= 5000


@pytest.mark.parametrize("stream", [Stream.STEPS, Stream.PROBE])
def test_a_small_draw_is_the_hosts_in_one_launch(gpu, stream):
    on_gpu, on_cpu = (Noise(4, 64, 5, torch.float32, e, stream) for e in (gpu.device, CPU))
    normals = on_gpu.draw(7, 2)
    assert (gpu.launches, gpu.waits.total()) == (1, 0)
    assert_identical(normals.cpu(), on_cpu.draw(7, 2))


def test_a_small_state_on_a_gpu_is_priced_by_its_launches():
    on_gpu, on_cpu = (costs.least_step_cost(torch.device(each), 64) for each in ("cuda", "cpu"))
    assert on_gpu == costs.least_step_cost(torch.device("cuda"), 2**16) > 5 * on_cpu
    work = Work(Graph((), (), ()), 8, 8, 8, torch.float32, torch.device("cuda"))

    def repays(steps, repeats=None):
        best = choice._options(work, 8, choice.Job(steps, repeats), is_model=False)[0]
        return best.compiler == "inductor" and best.price < steps * on_gpu

    assert [repays(20_000), repays(100), repays(100, Repeats())] == [True, False, True]


@pytest.mark.parametrize(("Kernel", "most"), [(tt.TEM, 7), (tt.MALA, 14)])
def test_an_automatic_step_adds_no_wait_to_a_training_loop(gpu, Kernel, most):
    init, waits = torch.distributions.Normal(torch.zeros(4, device=gpu.device), 1.0), []
    for step_size in 0.05, "auto":
        chains = tt.PersistentChains(Kernel(quartic, step_size=step_size), init, 64, 0, seed=0)
        for _ in range(3):
            gpu.reset()
            chains.sample(64, 20)
        waits.append(gpu.waits.total())
    assert waits[0] == waits[1] <= most


@pytest.mark.parametrize("Kernel", slow_for([tt.TEM, tt.MALT], tt.MALT))
def test_groups_share_their_launches(gpu, Kernel):
    def launches_a_step(groups):
        stiffness = torch.linspace(1, 2, groups).repeat_interleave(32 // groups).to(gpu.device)
        kernel = Kernel(lambda x, k: k * quartic(x), step_size=0.05, preconditioner=None)
        x0, counts = torch.zeros(32, 4, device=gpu.device), []
        for steps in 20, 52:
            gpu.reset()
            run = tt.sample(kernel, x0, thin=steps, chain_args=(stiffness,), groups=groups, seed=0)
            counts.append(gpu.launches)
        assert run.samples.device == x0.device
        return (counts[1] - counts[0]) / 32

    assert launches_a_step(16) < 2 * launches_a_step(1)
