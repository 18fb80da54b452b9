import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import MultivariateNormal

import tem_torch as tt

from helpers import assert_identical, assert_mean, quadratic, quartic

F64 = {"dtype": torch.float64}
X = torch.tensor([[0.5, -1.0], [1.5, 0.25], [-0.3, 0.1]], **F64)
P = torch.tensor([[2.0, 0.6], [0.6, 0.5]], **F64)
WIDE = torch.tensor([[1.0, 0.0, 0.5], [0.6, -0.8, 0.2]], **F64)
EYE = torch.eye(2, **F64)
PER_CHAIN = torch.tensor([0.5, 1.0, 2.0], **F64)
CUBE = {"drift": lambda x: -(x**3)}
# The kernel's arguments, and the drift and the covariance of the noise for each unit of time.
LAWS = {
    "potential": ({"potential": quartic, "temperature": 0.25}, -(X**3), 0.5 * EYE),
    "temperatures": (
        {"potential": quartic, "temperature": PER_CHAIN},
        -(X**3),
        2 * PER_CHAIN[:, None, None] * EYE,
    ),
    "dense": ({"potential": quartic, "preconditioner": P}, -(X**3) @ P, 2 * P),
    "diagonal": (
        {"potential": quartic, "preconditioner": P.diag()},
        -(X**3) * P.diag(),
        2 * P * EYE,
    ),
    "scalar diffusion": (CUBE | {"diffusion": -0.7}, -(X**3), 0.49 * EYE),
    "wide diffusion": (CUBE | {"diffusion": WIDE}, -(X**3), WIDE @ WIDE.T),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("kind", [tt.TEM, tt.TamedEuler])
def test_the_law_inside_the_region_is_the_euler_gaussian(name, kind):
    arguments, drift, covariance = LAWS[name]
    pull = 0.1 * drift
    pull = pull if kind is tt.TEM else pull / (1 + pull.norm(dim=-1, keepdim=True))
    expected = MultivariateNormal(X + pull, 0.1 * covariance)
    law = kind(step_size=0.1, truncation=tt.Ball(30), **arguments).transition(X)
    y = law.sample((20_000,))
    torch.testing.assert_close(law.log_prob(y[:50]), expected.log_prob(y[:50]))
    # Only the right mean and covariance reach both the entropy and the mean.
    assert_mean(expected.log_prob(y) + expected.entropy(), 0, resolves=0.03)
    assert_mean(y - expected.mean, 0, resolves=0.02)


shapes = st.lists(st.integers(1, 3), max_size=2).map(tuple)


@given(event=shapes, extra=shapes, sample_shape=shapes, chains=st.integers(1, 3))
def test_shapes(event, extra, sample_shape, chains):
    kernel = tt.TEM(drift=torch.neg, diffusion=1.0, step_size=0.1, truncation=tt.Ball(30))
    law = kernel.transition(torch.randn(chains, *event))
    wide = law.expand((*extra, 3 if chains == 1 else chains))
    assert (law.batch_shape, law.event_shape, wide.event_shape) == ((chains,), event, event)
    y = wide.rsample(sample_shape)
    assert y.shape == (*sample_shape, *wide.batch_shape, *event)
    assert y.unique().numel() == y.numel()
    assert wide.log_prob(y).shape == (*sample_shape, *wide.batch_shape)
    assert wide.log_prob(torch.zeros(event)).shape == wide.batch_shape
    assert_identical(wide.log_prob(y), law.log_prob(y))


def test_wrong_shapes_are_refused():
    law = tt.TEM(quartic, step_size=0.1, truncation=None).transition(X)
    with pytest.raises(ValueError, match="event_shape"):
        law.log_prob(torch.zeros(3, 1))
    with pytest.raises(RuntimeError, match="expanded size"):
        law.expand((4,))


REGIONS = [
    tt.Ball(1.0),
    tt.Ball(0.8, center=torch.tensor([0.4, -0.1])),
    tt.Box(-0.5, torch.tensor([0.7, 1.0])),
    tt.WhitenedRegion(0.1, torch.linalg.cholesky(P), -0.7, 0.8, radius=0.9),
]


@pytest.mark.parametrize("region", [*REGIONS, tt.Box(-0.5, 0.7, support=True), None], ids=str)
def test_a_sample_is_the_kernels_own_step(region):
    kernel = tt.TEM(quartic, step_size=0.2, truncation=region)
    x = X.repeat(10, 1)
    torch.manual_seed(1)
    expected = kernel.step(kernel.init(x, seed=0), noise=torch.randn(30, 2, **F64))[0].position
    for start in x, x.clone().requires_grad_():
        torch.manual_seed(1)
        torch.testing.assert_close(kernel.transition(start).sample(), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("region", REGIONS, ids=str)
def test_the_boundary_warns_and_the_outside_has_no_density(region, dtype):
    kernel, x = tt.TEM(quartic, step_size=0.2, truncation=region), torch.full((400, 2), 0.2)
    state, info = kernel.step(kernel.init(x.to(dtype), seed=0))
    law, free = (
        each.transition(x[:1].to(dtype)) for each in (kernel, kernel.replace(truncation=None))
    )
    inside, edge = state.position[~info.truncated], state.position[info.truncated]
    assert min(len(inside), len(edge)) > 50
    assert_identical(law.log_prob(inside), free.log_prob(inside))
    for point in edge[:50]:
        with pytest.warns(tt.TruncationWarning, match="mass and no density"):
            assert_identical(law.log_prob(point), free.log_prob(point))
    assert (law.log_prob(0.2 + 1.001 * (edge - 0.2)) == -math.inf).all()


@pytest.mark.parametrize(
    ("low", "high", "h"), [(0, math.inf, 0.1), (-math.inf, 1, 0.1), (0, 1, 0.3), (0, 0.5, 40.0)]
)
def test_the_reflected_density_is_exact(low, high, h):
    box = tt.Box(low, high, support=True)
    law = tt.TEM(lambda x: 3 * x, step_size=h, truncation=box).transition(
        torch.tensor([0.2], **F64)
    )
    grid = torch.linspace(max(low, -6), min(high, 6), 20_001, **F64)
    density = law.log_prob(grid[:, None])[:, 0].exp()
    assert torch.trapezoid(density, grid).item() == pytest.approx(1, abs=1e-7)
    mean = torch.trapezoid(grid * density, grid).item()
    assert_mean(law.sample((100_000,)), mean, resolves=0.006)
    assert law.log_prob(torch.tensor([-1.0 if low == 0 else 2.0])) == -math.inf


@pytest.mark.parametrize("region", [None, tt.Ball(1.2), tt.Box(-1.5, math.inf, support=True)])
def test_rsample_and_log_prob_pass_gradcheck(region):
    def outputs(x, weight):
        torch.manual_seed(1)
        law = tt.TEM(lambda x: quartic(weight * x), step_size=0.1, truncation=region).transition(x)
        return law.rsample((2,)), law.log_prob(X / 2)

    inputs = X.clone().requires_grad_(), torch.tensor([0.9, 1.1], requires_grad=True, **F64)
    assert torch.autograd.gradcheck(outputs, inputs)


def test_an_argument_made_from_x_is_held_fixed_in_the_drift():
    x = X.clone().requires_grad_()
    kernel = tt.TEM(lambda x, c: quadratic(x - c), step_size=0.1, temperature=0, truncation=None)
    y = kernel.transition(x, 3 * x).rsample()
    torch.testing.assert_close(y, 1.2 * X)
    torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0], torch.full_like(X, 1.2))


def test_there_is_a_graph_only_where_something_requires_grad():
    kernel, net = tt.TEM(quartic, step_size=0.1), nn.Linear(2, 1).double()
    assert not kernel.transition(X).rsample().requires_grad
    assert not kernel.transition(X).log_prob(X).requires_grad
    assert kernel.replace(potential=net).transition(X).rsample().requires_grad
    assert not kernel.replace(potential=net).transition(X).sample().requires_grad


def test_an_automatic_region_is_found_without_the_global_generator():
    before = torch.get_rng_state()
    law = tt.TEM(quartic, step_size=0.1).transition(torch.full((4, 1), 100.0))
    assert torch.equal(torch.get_rng_state(), before)
    assert law.sample((100,)).abs().max() < 5


def test_a_state_supplies_its_step_count_and_args_reach_the_energy():
    kernel = tt.TEM(
        lambda x, scale: scale * quadratic(x), step_size=lambda k: 0.1 / (k + 1), truncation=None
    )
    state = tt.sample(kernel, X, thin=4, args=(3.0,)).state
    expected = MultivariateNormal(state.position * (1 - 3 * 0.02), 0.04 * EYE)
    torch.testing.assert_close(kernel.transition(state, 3.0).log_prob(X), expected.log_prob(X))


def test_bad_input():
    kernel = tt.TEM(quartic, step_size=0.1, truncation=None)
    with pytest.raises(ValueError, match=r"run\.kernel"):
        tt.TEM(quartic).transition(X)
    with pytest.raises(TypeError, match="one tensor"):
        kernel.transition({"a": X})
    with pytest.raises(ValueError, match="temperature=0"):
        kernel.replace(temperature=0).transition(X).log_prob(X)
    with pytest.raises(ValueError, match="not finite at x in chains 0, 2"):
        kernel.replace(potential=lambda x: x.sqrt().sum(-1)).transition(X)


@pytest.mark.parametrize("kind", [tt.LeimkuhlerMatthews, tt.MALA, tt.BAOAB])
def test_other_kernels_have_no_transition(kind):
    with pytest.raises(TypeError, match="Use TEM or TamedEuler"):
        kind(quartic, step_size=0.1).transition(X)


@pytest.mark.parametrize(
    "region", [tt.Ball(3), tt.WhitenedRegion(0.0, None, -3, 3, in_ball=0.0)], ids=str
)
@pytest.mark.parametrize("kind", [tt.TEM, tt.TamedEuler])
def test_gradients_are_right_where_a_norm_is_zero(kind, region):
    def draw(x):
        torch.manual_seed(1)
        return kind(quadratic, step_size=0.1, truncation=region).transition(x).rsample()

    assert torch.autograd.gradcheck(draw, torch.tensor([[0, 0], [9, 1]], requires_grad=True, **F64))
