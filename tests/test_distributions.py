import copy
import itertools
import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal

import tem_torch as tt

from helpers import UNADJUSTED, assert_identical, assert_mean, quadratic, quartic

F64 = {"dtype": torch.float64}
CHECKPOINTING = pytest.mark.parametrize("checkpoint", [False, True], ids=["kept", "checkpointed"])


def normal(mean, sd=1.0):
    return Independent(Normal(mean, sd), 1)


def law_of(potential, steps=4, checkpoint=None, mean=None, **arguments):
    kernel = tt.TEM(potential, **{"step_size": 0.1, "truncation": None} | arguments)
    init = normal(torch.zeros(2) if mean is None else mean)
    return tt.LangevinDistribution(kernel, init, steps, checkpoint_activations=checkpoint)


def test_the_law_is_that_of_the_linear_recursion():
    x = law_of(quadratic, 5, mean=torch.full((2,), 3.0), truncation="auto").sample((20_000,))
    decay = 0.9**5
    assert_mean(x, 3 * decay, resolves=0.03)
    assert_mean((x - 3 * decay) ** 2, decay**2 + (1 - decay**2) / 0.95, resolves=0.04)


def test_chains_that_stay_in_their_wells_are_the_right_law_and_get_no_warning():
    def deep_wells(x):
        return (x.abs() - 8).square().sum(-1) / 2

    law = law_of(deep_wells, 1000, mean=torch.full((2,), 1.0), truncation="auto")
    with pytest.warns(tt.ConvergenceWarning, match="disagree"):
        tt.sample(law.kernel, law.init.sample((500,)), thin=1000)
    assert_mean(law.sample((500,)).abs(), 8, resolves=0.3)


shapes = st.lists(st.integers(1, 3), max_size=2).map(tuple)


@given(batch=shapes, event=shapes, extra=shapes, sample_shape=shapes)
def test_shapes_and_chain_args(batch, event, extra, sample_shape):
    # One step of size 1 without noise lands each chain on its own centre.
    kernel = tt.TEM(
        lambda x, center: (x - center).square().reshape(len(x), -1).sum(-1) / 2,
        step_size=1.0,
        temperature=0.0,
        truncation=None,
    )
    centers = torch.randn((*batch, *event))
    init = Independent(Normal(torch.zeros_like(centers), 1), len(event))
    law = tt.LangevinDistribution(kernel, init, 1, chain_args=(centers,))
    wide = law.expand((*extra, *batch))
    assert (law.batch_shape, law.event_shape) == (batch, event)
    assert (wide.batch_shape, wide.event_shape) == ((*extra, *batch), event)
    for draw in wide.sample, wide.rsample:
        expected = centers.expand((*sample_shape, *extra, *batch, *event))
        torch.testing.assert_close(draw(sample_shape), expected)
        assert draw((0,)).shape == (0, *extra, *batch, *event)


@CHECKPOINTING
@pytest.mark.parametrize("kind", UNADJUSTED)
def test_rsample_gives_the_values_of_sample(kind, checkpoint):
    init = normal(torch.tensor([8.0, 0.0], requires_grad=True))
    kernel = kind(quartic, step_size=lambda k: 0.05 / (1 + k / 20))
    law = tt.LangevinDistribution(kernel, init, 30, checkpoint_activations=checkpoint)
    torch.manual_seed(1)
    x = law.sample((5,))
    torch.manual_seed(1)
    y = law.rsample((5,))
    assert (x.requires_grad, y.requires_grad) == (False, True)
    assert_identical(y, x)


@pytest.mark.filterwarnings("ignore::tem_torch.TruncationWarning")
@CHECKPOINTING
@pytest.mark.parametrize(
    ("kind", "region"),
    [
        *((kind, tt.Ball(1.5)) for kind in UNADJUSTED),
        (tt.TEM, "auto"),
        (tt.TEM, tt.Box(-1, 1)),
        (tt.BAOAB, tt.Box(-1, 1, support=True)),
    ],
    ids=str,
)
def test_rsample_passes_gradcheck(kind, region, checkpoint):
    def draw(mean, sd, weight):
        torch.manual_seed(1)
        kernel = kind(
            lambda x: (x @ weight).tanh().sum(-1) + quadratic(x), step_size=0.1, truncation=region
        )
        law = tt.LangevinDistribution(
            kernel, normal(mean, sd), 4, checkpoint_activations=checkpoint
        )
        return law.rsample((3,))

    inputs = torch.tensor([0.5, -0.4]), torch.tensor(0.8), torch.randn(2, 2)
    assert torch.autograd.gradcheck(draw, [each.double().requires_grad_() for each in inputs])


@CHECKPOINTING
@pytest.mark.parametrize("form", ["potential", "gradient", "drift"])
def test_second_derivatives_reach_arguments(form, checkpoint):
    arguments = {
        "potential": {"potential": lambda x, a, b: quartic(a * x + b)},
        "gradient": {"potential": quartic, "gradient": lambda x, a, b: a * x**3 + b},
        "drift": {"drift": lambda x, a, b: b - a * x**3, "diffusion": 1.0},
    }
    kernel = tt.TEM(step_size=0.05, truncation=None, **arguments[form])

    def draw(a, b):
        torch.manual_seed(1)
        options = {"chain_args": (a,), "args": (b.sin(),), "checkpoint_activations": checkpoint}
        return tt.LangevinDistribution(
            kernel, normal(torch.zeros(2, **F64)), 3, **options
        ).rsample()

    inputs = [torch.rand(2, requires_grad=True, **F64) for _ in range(2)]
    assert torch.autograd.gradcheck(draw, inputs)
    assert torch.autograd.gradgradcheck(draw, inputs)


def test_gradients_through_a_long_chain_match_the_closed_form():
    mean, center = (torch.zeros(2, requires_grad=True, **F64) for _ in range(2))
    law = law_of(lambda x: quadratic(x - center), 1100, mean=mean, step_size=0.001)
    law.rsample().sum().backward()
    torch.testing.assert_close(mean.grad, torch.full((2,), 0.999**1100, **F64))
    torch.testing.assert_close(center.grad, 1 - mean.grad)


def test_checkpointing_keeps_no_activations():
    net, activations = nn.Sequential(nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 1)), []
    net[1].register_forward_hook(
        lambda *io: activations.append(weakref.ref(io[2].untyped_storage()))
    )

    def alive():
        return sum(reference() is not None for reference in activations)

    kept = law_of(net, 40, checkpoint=False).rsample((8,))
    assert alive() == 40
    del kept
    x, most = law_of(net, 40).rsample((8,)), []
    assert alive() == 0
    net[1].register_forward_hook(lambda *_: most.append(alive()))
    x.sum().backward()
    assert len(most) == 40
    assert max(most) <= 2


def test_checkpointing_replays_minibatches_and_layer_modes():
    net = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1))
    data, before = torch.randn(50, 2), copy.deepcopy(net.state_dict())

    def gradient(checkpoint):
        torch.manual_seed(1)
        law = law_of(lambda x: net(x + data[torch.randint(50, ())]), checkpoint=checkpoint)
        with pytest.warns(UserWarning, match="BatchNorm1d in training mode"):
            x = law.rsample((6,))
        return torch.autograd.grad(x.square().sum(), net[0].weight), torch.get_rng_state()

    assert_identical(gradient(True), gradient(False))
    assert_identical(net.state_dict(), before)


def test_checkpointing_refuses_an_energy_that_it_cannot_replay():
    weight, batches = torch.ones(2, requires_grad=True), itertools.count()
    x = law_of(lambda x: quadratic(weight * x - next(batches)), checkpoint=True).rsample()
    with pytest.raises(RuntimeError, match="checkpoint_activations=False"):
        x.sum().backward()
    x = law_of(lambda x: quadratic(weight * x), checkpoint=True).rsample()
    weight.data.mul_(2)
    with pytest.raises(RuntimeError, match="another gradient"):
        x.sum().backward()
    with pytest.raises(RuntimeError, match="in place"):
        law_of(lambda x: (weight * x).exp().mul_(2).sum(-1), checkpoint=True).rsample()


def test_an_energy_that_uses_torch_func_keeps_its_activations():
    mean = torch.zeros(2, requires_grad=True)
    law = law_of(quadratic, 40, mean=mean, gradient=torch.func.grad(lambda x: quadratic(x).sum()))
    with pytest.warns(UserWarning, match="rules out checkpointing"):
        law.rsample().sum().backward()
    torch.testing.assert_close(mean.grad, torch.full((2,), 0.9**40))


@pytest.mark.parametrize("draw", ["sample", "rsample"])
def test_trouble_is_reported(draw):
    far = torch.full((2,), 100.0, requires_grad=True)
    with pytest.raises(tt.DivergenceError) as caught:
        getattr(law_of(quartic, 20, mean=far), draw)((3,))
    assert caught.value.state.position.isfinite().all()
    assert caught.value.state.step == caught.value.step > 0
    with pytest.warns(tt.TruncationWarning):
        getattr(law_of(quadratic, 50, truncation=tt.Ball(1)), draw)((50,))


def test_a_gradient_that_would_be_missing_is_an_error():
    mean = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match="no graph back"):
        law_of(quadratic, mean=mean, gradient=lambda x: x.detach()).rsample((3,))
    law_of(quadratic, mean=mean, gradient=torch.ones_like).rsample((3,)).sum().backward()
    assert_identical(mean.grad, torch.full((2,), 3.0))

    mixture = MixtureSameFamily(Categorical(torch.ones(3)), normal(mean.expand(3, 2)))
    with pytest.raises(ValueError, match="no rsample"):
        tt.LangevinDistribution(tt.TEM(quadratic, step_size=0.1), mixture, 2).rsample()
    adjusted = tt.LangevinDistribution(tt.MALA(quadratic, step_size=0.1), normal(mean), 2)
    assert not adjusted.has_rsample
    assert adjusted.sample((3,)).shape == (3, 2)
    with pytest.raises(NotImplementedError, match="no gradient"):
        adjusted.rsample()


def test_bad_input():
    kernel, init = tt.TEM(quadratic, step_size=0.1), normal(torch.zeros(3, 2))
    with pytest.raises(TypeError, match="init must be a torch distribution"):
        tt.LangevinDistribution(kernel, torch.zeros(2), 3)
    with pytest.raises(TypeError, match="kernel must be"):
        tt.LangevinDistribution(quadratic, init, 3)
    with pytest.raises(ValueError, match="num_steps"):
        tt.LangevinDistribution(kernel, init, 0)
    with pytest.raises(ValueError, match=r"batch shape \(3,\), got \(4,\)"):
        tt.LangevinDistribution(kernel, init, 3, chain_args=(torch.zeros(4),))
    with pytest.raises(ValueError, match=r"run\.kernel"):
        tt.LangevinDistribution(tt.TEM(quadratic), init, 3).sample()
    with pytest.raises(IndexError, match=r"Independent\(init, 1\)"):
        tt.LangevinDistribution(kernel, Normal(torch.zeros(2), 1), 3).sample((5,))
    with pytest.raises(NotImplementedError, match="transition"):
        tt.LangevinDistribution(kernel, init, 3).log_prob(torch.zeros(2))
