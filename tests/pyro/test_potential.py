"""The traced energy and gradient, against Pyro's own potential under plain autograd."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer.mcmc.util import initialize_model
from pyro.nn import PyroModule, PyroSample
from pyro.ops.integrator import potential_grad

from tem_torch.backends.capture.record import record
from tem_torch.backends.capture.replay import replay_for_each
from tem_torch.pyro.model import ModelDensity
from tem_torch.pyro.potential import Posterior, rows_of

import pyro_models as models

X = torch.linspace(-1, 1, 12).reshape(4, 3)


def correlated():
    factor = pyro.sample("factor", dist.LKJCholesky(3, 2.0))
    with pyro.plate("rows", 4):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), scale_tril=factor), obs=X)


def written_in_place():
    decay, path = pyro.sample("decay", dist.Uniform(0.0, 1.0)), torch.zeros(3)
    for time in pyro.plate("times", 2):
        path[time + 1] = decay * path[time].clone() + pyro.sample(f"kick{time}", dist.Laplace(0, 1))
    pyro.sample("y", dist.StudentT(4.0, path).to_event(1), obs=X[0])


def branches_on_data():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    if X.max() > 0:
        with pyro.plate("positive", int((X > 0).sum())), pyro.poutine.scale(scale=2.0):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=X[X > 0])


def hidden_markov():
    moves = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1))
    state = 0
    for time in pyro.markov(range(3)):
        state = pyro.sample(f"state{time}", dist.Categorical(moves[state]))
        pyro.sample(f"y{time}", dist.Normal(state.float(), 1.0), obs=X[time, 0])


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](3, 1)
        self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 3]).to_event(2))

    def forward(self):
        law = dist.Bernoulli(logits=self.layer(X).tanh())
        pyro.sample("y", law.to_event(2), obs=(X[:, :1] > 0).float())


@pytest.fixture(autouse=True)
def _a_parameter_store_of_its_own():
    with pyro.get_param_store().scope():
        yield


@pytest.mark.parametrize(
    "model",
    [models.conjugate, correlated, written_in_place, branches_on_data, hidden_markov, Network()],
)
def test_the_record_agrees_with_pyro_away_from_where_it_was_made(model, capfd):
    density = ModelDensity(model, (), None, None)
    posterior, elsewhere = Posterior(density.energy), density.starts(3)
    with posterior.traced(density.starts(3)) as how:
        slopes, energies = posterior.gradient(elsewhere), posterior(elsewhere)
    assert how == "the model is traced"
    potential = initialize_model(model)[1]
    for point, slope, energy in zip(rows_of(elsewhere), rows_of(slopes), energies, strict=True):
        expected = potential_grad(potential, point)
        torch.testing.assert_close((slope, energy), expected, rtol=1e-4, atol=1e-4)
    assert capfd.readouterr().err == ""


OPERATIONS = [
    lambda x, y: x.sin() * y.detach(),
    lambda x, y: x.sum(0, keepdim=True).expand(2, 2) + y,
    lambda x, y: x.T.contiguous().view(4).view(2, 2) - y,
    lambda x, y: torch.ones_like(x).add_(y),
    lambda x, y: x.clone().mul_(2) + x,
    lambda x, y: (x + 1) * (x + 1.0) - (y + 2),
    lambda x, y: x[:1].expand(2, 2) @ X[:2, :2] + y[:, :],
    lambda x, y: x.max(1, keepdim=True).values + y.sum(1),
    lambda x, y: x.new_zeros(2, 2).index_put_((torch.tensor([1]),), y[0]),
]


@settings(max_examples=20)
@given(st.lists(st.sampled_from(OPERATIONS), min_size=1, max_size=4))
def test_a_record_of_one_chain_replayed_for_all_keeps_the_values(operations):
    def function(x, y):
        for operation in operations:
            x, y = operation(x, y), x
        return [x, y]

    recording = record(lambda x: [e[None] for e in function(*x[0])], [torch.randn(1, 2, 2, 2)])
    batch = torch.randn(2, 3, 2, 2)
    expected = [torch.stack(column) for column in zip(*map(function, *batch), strict=True)]
    torch.testing.assert_close(
        replay_for_each(recording, batch.transpose(0, 1).contiguous()), expected
    )
