"""Inductor's blocks, without Inductor: their graphs are run as they are traced."""

import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tem_torch as tt
from tem_torch._util.cache import Cache
from tem_torch.backends.inductor import blocks, graphs, stepper
from tem_torch.compiler.random import device
from tem_torch.noise import Noise

from helpers import KERNELS, quadratic, quartic, slow_for

X0 = torch.linspace(-1, 1, 15).view(5, 3)


@pytest.fixture
def pieces(monkeypatch):
    traced = []
    monkeypatch.setattr(blocks, "_blocks", Cache(8))
    monkeypatch.setattr(blocks, "compile_graph", lambda graph, _: traced.append(graph) or graph)
    return traced


def both_runs(kernel, init=X0, draws=40, **options):
    runs = []
    for compile in "inductor", False:
        torch.manual_seed(1)
        runs.append(tt.sample(kernel, init, draws, seed=0, compile=compile, **options))
    assert runs[0].report.compiler == "inductor"
    torch.testing.assert_close(runs[0].samples, runs[1].samples, rtol=1e-4, atol=1e-4)
    return runs


@pytest.mark.parametrize("Kernel", KERNELS)
def test_a_block_is_static_and_gives_the_eager_draws(Kernel, pieces):
    """That is what CUDA graphs need: fixed shapes, no mutated input, no look at a value."""
    both_runs(Kernel(quartic, step_size=0.1, truncation=tt.Ball(9), preconditioner=torch.eye(3)))
    assert len(pieces) == (3 if Kernel is tt.MALT else 1)
    nodes = [node for piece in pieces for node in piece.graph.nodes]
    operations = [node.target for node in nodes if hasattr(node.target, "tags")]
    assert len(operations) > 40
    refused = {torch.Tag.nondeterministic_seeded, torch.Tag.data_dependent_output}
    assert not any(refused & set(each.tags) or each._schema.is_mutable for each in operations)


@pytest.mark.parametrize("Kernel", slow_for([tt.TEM, tt.MALT], tt.TEM))
def test_a_ladders_nested_loops_give_the_eager_draws(Kernel, pieces):
    kernel = tt.ParallelTempering(Kernel(quadratic))
    state = tt.sample(kernel, X0.double(), seed=0).state
    compiled, eager = both_runs(kernel, state, 3)
    assert compiled.report.log_normalizer == pytest.approx(eager.report.log_normalizer)


def test_a_driven_drift_gets_each_steps_time(pieces):
    both_runs(tt.TEM(lambda x, t: quadratic(x - t), step_size=0.1, time_dependent=True))


class Graph(TorchDispatchMode):
    """As a CUDA graph does, it repeats its operations on the memory that they first used."""

    def __init__(self):
        super().__init__()
        self.operations, self.replays = [], 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if not (operation.is_view or isinstance(result, int)):  # A loop's count is the host's.
            self.operations.append((operation, args, kwargs or {}, result))
        return result

    def replay(self):
        self.replays += 1
        for operation, args, kwargs, result in self.operations:
            again = operation(*args, **kwargs)
            for old, new in zip(tree_leaves(result), tree_leaves(again), strict=True):
                old.copy_(new)


class Stream:
    current = "the user's"

    def __init__(self, device):
        self.device = device

    @classmethod
    @contextlib.contextmanager
    def entered(cls, stream):
        before, cls.current = cls.current, stream
        try:
            yield
        finally:
            cls.current = before


@pytest.fixture
def captured(monkeypatch, pieces):
    made = []

    def capture(graph, stream, **_options):
        assert stream.device == torch.device("cpu")
        made.append(graph)
        return graph

    monkeypatch.setattr(torch.cuda, "CUDAGraph", Graph)
    monkeypatch.setattr(torch.cuda, "Stream", Stream)
    monkeypatch.setattr(torch.cuda, "stream", Stream.entered)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _device: Stream.current)
    monkeypatch.setattr(torch.cuda, "graph", capture)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(stepper, "Replayed", lambda *a, on_cuda: graphs.Replayed(*a, on_cuda=True))
    return made


@pytest.mark.parametrize("Kernel", slow_for([tt.TEM, tt.BAOAB, tt.MALT], tt.MALT))
def test_replayed_blocks_give_the_eager_draws(Kernel, captured):
    both_runs(Kernel(quartic, step_size=0.1, truncation=tt.Ball(9)), draws=99, thin=3)
    assert captured[0].replays > 20


def test_a_capture_that_fails_leaves_plain_calls(captured, monkeypatch):
    @contextlib.contextmanager
    def refuse(_graph, stream, **_options):
        Stream.current = stream  # As in torch, the error comes before the stream is put back.
        yield
        raise RuntimeError("operation not permitted when stream is capturing")

    monkeypatch.setattr(torch.cuda, "graph", refuse)
    both_runs(tt.TEM(quartic, step_size=0.1, truncation=tt.Ball(9)), draws=99, thin=3)
    assert Stream.current == "the user's"


def test_a_graph_that_replays_other_values_is_dropped(captured):
    kernel = tt.TEM(lambda x: quadratic(x - torch.rand_like(x)), step_size=0.1, truncation=None)
    both_runs(kernel, draws=99, thin=3)
    assert captured[0].replays == 1


def test_shapes_can_be_worked_out_on_the_meta_device():
    kernel = tt.MALT(quartic, step_size=0.1, truncation=None)
    run = tt.sample(kernel, torch.zeros(5, 6, device="meta"), 3, observe=quadratic, seed=0)
    assert (run.samples.shape, run.samples.device.type) == ((5, 3), "meta")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_fused_generator_is_the_cpus_for_any_shape(dtype):
    fused, cpu = device.fused(dtype, torch.device("cpu")), torch.device("cpu")
    for steps, chains, pairs in (3, 50, 3), (1, 1, 1), (2, 2, 2), (1, 7, 500):
        noise = Noise(7 + (2**32 - 1 << 32), chains, 2 * pairs, dtype, cpu, first_chain=11)
        like = torch.empty((), dtype=dtype).expand(steps, chains, pairs)
        found = fused(torch.tensor(noise.address(2**32 - 2)), like)
        rounding = 40 * torch.finfo(dtype).eps
        torch.testing.assert_close(found, noise.draw(2**32 - 2, steps), rtol=0, atol=rounding)


@pytest.mark.parametrize("fails", [False, True])
def test_the_generator_is_fused_once_it_is_used_enough(fails, monkeypatch):
    attempts = []

    def fused(*kind):
        attempts.append(kind)
        if fails:
            raise ImportError("no compiler")
        return lambda *_given: "fused"

    monkeypatch.setattr(device, "fused", fused)
    monkeypatch.setattr(device, "has_triton", lambda _device: True)
    monkeypatch.setattr(device.portable, "normals", lambda *_given: "plain")
    generate, address = type(device.generate)(), torch.arange(5)
    draws = [generate(address, 1, 2, 2, dtype=torch.float32) for _ in range(1003)]
    assert draws == ["plain"] * 1000 + ["plain" if fails else "fused"] * 3
    assert len(attempts) == (1 if fails else 3)
