"""Sampling inside a training loop: autograd modes, autocast, wrappers and stateful layers."""

import contextlib
import copy
import functools
import gc
import itertools
import os
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributions import Independent, MultivariateNormal, Normal
from torch.nn.parallel import DistributedDataParallel

import tem_torch as tt

from helpers import KERNELS, assert_identical, assert_mean, quadratic

BACKENDS = pytest.mark.parametrize("compile", [False, True], ids=["eager", "compiled"])


def network(*middle):
    return nn.Sequential(nn.Linear(2, 8), *middle, nn.Tanh(), nn.Linear(8, 1))


def start():
    return torch.linspace(-1, 1, 12).reshape(6, 2)


def draws(potential, x0=None, kind=tt.TEM, compile=False, **options):
    kernel = kind(potential, step_size=0.05, truncation=tt.Ball(50))
    x0 = start() if x0 is None else x0
    return tt.sample(kernel, x0, 2, thin=4, seed=0, compile=compile, **options).samples


def by_sample(kernel):
    return tt.sample(kernel, start(), thin=5).samples


def by_estimate(kernel):
    return tt.estimate(kernel, start(), lambda x: x, 64).mean


def by_step(kernel):
    return kernel.step(kernel.init(start()))[0].position


def by_transition(kernel):
    return kernel.transition(start()).sample()


def correlated_start():
    return MultivariateNormal(torch.zeros(2), scale_tril=torch.tensor([[1.0, 0], [0.3, 0.7]]))


def by_distribution(kernel):
    return tt.LangevinDistribution(kernel, correlated_start(), 5).sample((6,))


def by_rsample(kernel):
    return tt.LangevinDistribution(kernel, correlated_start(), 5).rsample((6,)).detach()


def by_persistent_chains(kernel):
    return tt.PersistentChains(kernel, correlated_start(), 10, restart=0.5).sample(6, 5)


ROUTES = [
    by_sample,
    by_estimate,
    by_step,
    by_transition,
    by_distribution,
    by_rsample,
    by_persistent_chains,
]
CONTEXTS = {
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
    "autocast": functools.partial(torch.autocast, "cpu"),
}


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize("route", ROUTES)
def test_every_route_gives_the_same_samples_in_any_context(route, context):
    net = network()
    kernel = tt.TEM(lambda x: net(x)[:, 0] + quadratic(x), step_size=0.05)
    torch.manual_seed(1)
    outside = route(kernel)
    torch.manual_seed(1)
    with CONTEXTS[context]():
        inside = route(kernel)
    assert_identical(inside, outside)
    assert not inside.requires_grad
    assert all(weight.grad is None for weight in net.parameters())


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize(
    ("kind", "compile"), [*((kind, False) for kind in KERNELS), (tt.TEM, True)]
)
def test_every_kernel_gives_the_same_samples_in_any_context(kind, compile, context):
    net = network()
    with CONTEXTS[context]():
        inside = draws(net, start(), kind, compile)
    assert_identical(inside, draws(net, start(), kind, compile))


@BACKENDS
def test_samples_from_inference_mode_can_enter_a_loss(compile):
    net = network()
    with torch.inference_mode():
        samples = draws(net, compile=compile)
    net(samples).sum().backward()
    assert net[0].weight.grad.abs().sum() > 0


@BACKENDS
@pytest.mark.parametrize("quiet", [contextlib.nullcontext, torch.no_grad])
def test_sampling_under_autocast_leaves_the_loss_gradients_alone(compile, quiet):
    net = network()

    def gradients(sampling):
        with torch.autocast("cpu"):
            if sampling:
                with quiet():
                    draws(net, compile=compile)
            loss = net(start()).float().square().mean()
        return torch.autograd.grad(loss, list(net.parameters()))

    assert_identical(gradients(sampling=True), gradients(sampling=False))


def test_a_drift_with_its_own_autocast_does_not_poison_the_callers_cache():
    net = nn.Linear(2, 2)

    def drift(x):
        with torch.autocast("cpu"):
            return net(x)

    kernel = tt.TEM(drift=drift, diffusion=1.0, step_size=0.05, truncation=None)

    def gradients(sampling):
        with torch.autocast("cpu"):
            if sampling:
                by_sample(kernel)
            loss = net(start()).float().square().mean()
        return torch.autograd.grad(loss, list(net.parameters()))

    assert_identical(gradients(sampling=True), gradients(sampling=False))


@BACKENDS
@pytest.mark.parametrize("training", [True, False])
def test_a_run_leaves_its_inputs_as_they_were(compile, training):
    net, x0 = network().train(training), start().requires_grad_()
    net[0].bias.requires_grad_(False)
    net[0].weight.grad = torch.ones(8, 2)
    samples = draws(net, x0, compile=compile)
    assert_identical(x0, start())
    assert (x0.requires_grad, x0.grad, samples.requires_grad) == (True, None, False)
    assert [weight.requires_grad for weight in net.parameters()] == [True, False, True, True]
    assert [weight.grad is None for weight in net.parameters()] == [False, True, True, True]
    assert_identical(net[0].weight.grad, torch.ones(8, 2))
    assert {layer.training for layer in net.modules()} == {training}


def held_tensors():
    """Energies that hold tensors of their own."""
    scale, net = torch.tensor([1.0, 3.0]), network()
    return {
        "closure": lambda x: (scale * x * x).sum(-1),
        "distribution": MultivariateNormal(torch.ones(2), scale_tril=scale.diag()),
        "network": net,
    }


@pytest.mark.parametrize("name", ["closure", "distribution", "network"])
def test_an_energy_may_hold_tensors_made_in_inference_mode(name):
    torch.manual_seed(1)
    expected = draws(held_tensors()[name])
    torch.manual_seed(1)
    with torch.inference_mode():
        potential = held_tensors()[name]
        assert_identical(draws(potential), expected)
    assert_identical(draws(potential), expected)


def test_a_compiled_run_may_hold_tensors_made_in_inference_mode():
    with torch.inference_mode():
        center = 2 * start()
        samples = draws(lambda x: shifted(x, center), compile=True)
    torch.testing.assert_close(samples, draws(shifted, args=(2 * start(),)))


def test_a_pointwise_energy_with_inference_tensors_stays_vectorised():
    calls = []
    with torch.inference_mode():
        scale = torch.tensor([1.0, 3.0])

    def potential(x):
        calls.append(None)
        return (scale * x * x).sum()

    kernel = tt.TEM(potential, step_size=0.05, truncation=None, batched=False)
    tt.sample(kernel, torch.zeros(100, 2), thin=10)
    assert len(calls) < 20


def shifted(x, center):
    return (x * x / 2 - center * x).sum(-1)


@BACKENDS
def test_arguments_may_be_made_in_inference_mode(compile):
    expected = draws(shifted, chain_args=(2 * start(),), compile=compile)
    with torch.inference_mode():
        assert_identical(draws(shifted, chain_args=(2 * start(),), compile=compile), expected)


@pytest.mark.parametrize("route", ["closure", "args"])
def test_a_context_computed_under_autocast_is_widened(route):
    encoder, head = nn.Linear(2, 4), nn.Linear(4, 2)
    with torch.autocast("cpu"):
        context = encoder(start())
        if route == "closure":
            samples = draws(lambda x: shifted(x, head(context)))
        else:
            samples = draws(lambda x, given: shifted(x, head(given)), args=(context,))
    assert context.dtype == torch.bfloat16
    assert_identical(samples, draws(shifted, args=(head(context.float()),)))


def test_other_errors_of_the_energy_are_not_retried():
    calls = []

    def potential(x):
        calls.append(None)
        raise RuntimeError("out of order")

    with pytest.raises(RuntimeError, match="out of order"):
        draws(potential)
    assert len(calls) == 1


@BACKENDS
@pytest.mark.parametrize("route", ["closure", "chain_args"])
def test_a_conditioning_graph_survives_the_call(route, compile):
    encoder = nn.Sequential(nn.Linear(2, 2), nn.Tanh())
    expected = torch.autograd.grad(encoder(start()).square().sum(), encoder[0].weight)[0]
    center = encoder(start())
    if route == "closure":
        draws(lambda x: shifted(x, center), compile=compile)
    else:
        draws(shifted, chain_args=(center,), compile=compile)
    assert encoder[0].weight.grad is None
    center.square().sum().backward()
    assert_identical(encoder[0].weight.grad, expected)


@BACKENDS
def test_each_chain_follows_its_own_label(compile):
    centers, labels = torch.tensor([[-5.0, 0], [0, 5], [5, 0]]), torch.tensor([2, 0, 1, 1, 0, 2])
    kernel = tt.TEM(lambda x, y: shifted(x, centers[y]), step_size=0.5, temperature=0.0)
    kernel = kernel.replace(truncation=tt.Ball(50))
    run = tt.sample(kernel, start(), thin=40, chain_args=(labels,), compile=compile)
    torch.testing.assert_close(run.samples[:, 0], centers[labels])


class Holder:
    def __init__(self, net):
        self.parts = {"nets": [net]}

    def energy(self, x):
        return self.parts["nets"][0](x)


WRAPPINGS = {
    "module": lambda net: net,
    "closure": lambda net: lambda x: net(x),
    "partial": lambda net: functools.partial(lambda inner, x: inner(x), net),
    "method": lambda net: Holder(net).energy,
    "torch.compile": lambda net: torch.compile(net, backend="eager"),
    "compiled function": lambda net: torch.compile(lambda x: net(x), backend="eager"),
}


@pytest.mark.parametrize(
    ("wrapping", "compile"), [*((name, False) for name in WRAPPINGS), ("module", True)]
)
def test_batchnorm_and_dropout_leave_chains_independent(wrapping, compile):
    net = network(nn.BatchNorm1d(8), nn.Dropout(0.5))
    before, moved = copy.deepcopy(net.state_dict()), start()
    moved[1:] += 3
    potential = WRAPPINGS[wrapping](net)
    with pytest.warns(UserWarning, match="BatchNorm1d and Dropout in training mode"):
        samples, beside_others = (draws(potential, x0, compile=compile) for x0 in (start(), moved))
    assert_identical(samples[0], beside_others[0])
    assert_identical(net.state_dict(), before)
    assert all(layer.training for layer in net.modules())
    assert_identical(samples, draws(WRAPPINGS[wrapping](net.eval()), compile=compile))


def test_dropout_inside_attention_and_recurrent_layers_is_off():
    attention, rnn = nn.MultiheadAttention(2, 1, dropout=0.5), nn.GRU(2, 2, 2, dropout=0.5)

    def potential(x):
        sequence = torch.stack([x, 2 * x])
        return rnn(attention(sequence, sequence, sequence)[0])[0].sum((0, 2))

    with pytest.warns(UserWarning, match="GRU and MultiheadAttention in training mode"):
        samples = draws(potential)
    assert attention.dropout == rnn.dropout == 0.5
    attention.eval(), rnn.eval()
    assert_identical(samples, draws(potential))


def test_batchnorm_without_running_statistics_warns():
    with pytest.warns(UserWarning, match="couples the chains"):
        draws(network(nn.BatchNorm1d(8, track_running_stats=False)))


def test_modes_are_restored_after_an_error():
    net = network(nn.Dropout(0.5))
    with pytest.warns(UserWarning, match="Dropout"), pytest.raises(tt.DivergenceError):
        draws(lambda x: net(x) * torch.nan)
    assert net[1].training
    assert torch.is_grad_enabled()


def test_an_energy_wrapped_by_torch_compile_samples_and_still_trains():
    net = network()
    wrapped = torch.compile(net, backend="aot_eager")
    for compile in False, True:
        torch.testing.assert_close(draws(wrapped, compile=compile), draws(net))
    wrapped(start()).sum().backward()
    expected = torch.autograd.grad(net(start()).sum(), net[0].weight)[0]
    torch.testing.assert_close(net[0].weight.grad, expected)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize("route", ROUTES)
def test_a_compiled_training_step_may_sample(route):
    net, graphs = network(), []
    kernel = tt.TEM(net, step_size=0.05, truncation=tt.Ball(50))

    def loss():
        torch.manual_seed(1)
        return net(route(kernel)).mean()

    def backend(graph, _inputs):
        graphs.append(graph.code)
        return graph

    torch.compiler.reset()
    assert_identical(torch.compile(loss, backend=backend)(), loss())
    assert any("linear" in code for code in graphs)
    assert not any("addcmul" in code for code in graphs)


def test_rsample_differentiates_through_a_compiled_energy():
    net = network()

    def gradient(energy):
        torch.manual_seed(1)
        kernel = tt.TEM(energy, step_size=0.1, truncation=None)
        x = tt.LangevinDistribution(kernel, Independent(Normal(torch.zeros(2), 1), 1), 3).rsample()
        return torch.autograd.grad(x.sum(), net[0].weight)

    assert_identical(gradient(torch.compile(net, backend="aot_eager")), gradient(net))


@pytest.mark.parametrize("draw", ["torch.randint", "iterator"])
def test_a_potential_may_draw_a_new_minibatch_at_each_call(draw):
    data, h = torch.linspace(-1, 3, 20), 0.005
    order = itertools.cycle(torch.randint(20, (997, 4000)))

    def potential(x):
        rows = torch.randint(20, (len(x),)) if draw == "torch.randint" else next(order)
        return 20 * (x - data[rows]) ** 2 / 2

    kernel = tt.TEM(potential, step_size=h)
    x = tt.sample(kernel, torch.zeros(4000), thin=100, seed=0).samples
    # An AR(1) chain, whose noise is the step's plus the minibatch's. A frozen batch gives 1.5.
    variance = (2 * h + (20 * h) ** 2 * data.var(correction=0)) / (1 - (1 - 20 * h) ** 2)
    assert_mean((x - 1) ** 2, variance.item(), resolves=0.03)


def train_with_ddp(rank, ranks):
    """Rank 0 samples more often than the others, which hangs if sampling communicates."""
    torch.manual_seed(0)
    plain = network(nn.BatchNorm1d(8)).eval()
    wrapped = DistributedDataParallel(copy.deepcopy(plain))
    for _ in range(3):
        for _ in range(1 if rank else 3):
            assert_identical(draws(wrapped), draws(plain))
        loss = wrapped(start() + rank).square().mean()
        draws(lambda x: wrapped(x), compile=ranks == 1)
        loss.backward()
    sum(3 * plain(start() + r).square().mean() / ranks for r in range(ranks)).backward()
    for ours, expected in zip(wrapped.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, expected.grad)
    with pytest.warns(UserWarning, match="averaged over ranks only if"):
        tt.TEM(wrapped, step_size=0.1, truncation=None).transition(start())
    if ranks > 1:
        with pytest.warns(UserWarning, match="same seed"):
            tt.LangevinOptimizer(wrapped.parameters(), 0.1, num_data=1)


def train_on_one_rank(rank, ranks, folder):
    store = dist.FileStore(os.path.join(folder, "store"), ranks)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=ranks, timeout=timedelta(seconds=60)
    )
    try:
        train_with_ddp(rank, ranks)
    finally:
        # If the wrapper outlives the group, it joins gloo's threads holding the GIL, and may hang.
        torch.compiler.reset()
        gc.collect()
        dist.destroy_process_group()


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_ddp_energy_samples_alone_and_still_averages_gradients(ranks, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    if ranks == 1:
        train_on_one_rank(0, 1, str(tmp_path))
    else:
        torch.multiprocessing.spawn(train_on_one_rank, (ranks, str(tmp_path)), nprocs=ranks)
