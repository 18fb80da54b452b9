"""The traced energy and gradient, against Pyro's own potential under plain autograd."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.contrib.conjugate.infer import GammaPoissonPair, collapse_conjugate
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import ProjectedNormalReparam
from pyro.nn import PyroModule, PyroSample
from pyro.ops.integrator import potential_grad
from pyro.util import warn_if_inf, warn_if_nan
from torch.utils.dlpack import from_dlpack, to_dlpack

import tem_torch as tt
from tem_torch.compiler.capture.record import record
from tem_torch.compiler.capture.replay import replay_for_each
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


def warns_of_nans():
    log_weight = -(pyro.sample("x", dist.Normal(0.0, 1.0)) ** 4)
    pyro.factor("weight", warn_if_inf(warn_if_nan(log_weight)))


@collapse_conjugate
def collapsed():
    shape, pair = pyro.sample("shape", dist.Exponential(1.0)), GammaPoissonPair()
    rate = pyro.sample("rate", pair.latent(shape, torch.tensor(2.0)))
    with pyro.plate("counts", 3):
        pyro.sample("y", pair.conditional(rate), obs=torch.tensor([0.0, 5.0, 2.0]))


@pyro.poutine.reparam(config={"direction": ProjectedNormalReparam()})
def on_a_sphere():
    direction = pyro.sample("direction", dist.ProjectedNormal(X[0]))
    pyro.sample("y", dist.Normal(direction, 1.0).to_event(1), obs=X[3])


def summed_markov():
    moves = pyro.sample("moves", dist.Dirichlet(torch.ones(3, 3)).to_event(1))
    pyro.sample("y", dist.DiscreteHMM(X[0], moves.log(), dist.Normal(X[1], 1.0)), obs=X[:, 0])


class KeepsItsSites:
    def __call__(self):
        self.mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(self.mean, 1.0), obs=X[0, 0])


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
    [
        *(models.conjugate, correlated, written_in_place, branches_on_data, hidden_markov),
        *(Network(), warns_of_nans, collapsed, on_a_sphere, summed_markov, KeepsItsSites()),
    ],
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


def test_a_model_that_counts_its_calls_is_not_frozen():
    calls = []

    def model():
        calls.append(0)
        pyro.sample("x", dist.Normal(5.0 * (len(calls) > 150), 1.0))

    with pytest.raises(RuntimeError, match="changed during the run"):
        tt.sample_posterior(model, num_samples=200, warmup_steps=0, step_size=0.5, seed=0)


def test_a_model_that_reads_what_its_last_call_left_is_not_traced():
    last = {"x": torch.zeros(())}

    def model():
        x = pyro.sample("x", dist.Normal(0 * last["x"], 1.0))
        last["x"] = x.detach()

    density = ModelDensity(model, (), None, None)
    with Posterior(density.energy).traced(density.starts(3)) as how:
        assert "its last call computed from x" in how


@pytest.mark.parametrize("compile", [False, "native"])
def test_a_value_that_slips_past_the_trace_is_found_out_at_the_end(compile):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("tilt", x * from_dlpack(to_dlpack(x.detach())).clone().tanh())

    brief = {"num_samples": 3, "num_chains": 1, "warmup_steps": 0, "step_size": 0.01, "seed": 0}
    with pytest.raises(RuntimeError, match=r"changed during the run|may be wrong|other values"):
        tt.sample_posterior(model, **brief, compile=compile)


@pytest.mark.parametrize("model", [warns_of_nans, collapsed, on_a_sphere])
def test_such_a_model_runs_native(model):
    brief = {"num_samples": 3, "num_chains": 2, "warmup_steps": 0, "step_size": 0.01, "seed": 0}
    native, eager = (tt.sample_posterior(model, **brief, compile=c) for c in ("native", False))
    torch.testing.assert_close(native.samples, eager.samples, rtol=1e-4, atol=1e-4)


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
