import dataclasses
import functools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import LocScaleReparam

import tem_torch as tt

import pyro_models as models
from helpers import assert_identical, assert_mean

Y = torch.tensor([-1.0, 2.5, 3.0, 1.4, 3.4])
BRIEF = {"num_samples": 1, "warmup_steps": 0, "num_chains": 2, "step_size": 1e-4, "seed": 0}


def held_at(model, *args, draws=(64, 160), **values):
    """A run whose draws all have these values, so that what it predicts has a closed form."""
    run = tt.sample_posterior(model, args, **BRIEF, compile=False)
    values = {name: torch.as_tensor(value) for name, value in values.items()}
    return dataclasses.replace(
        run, samples={name: value.expand(*draws, *value.shape) for name, value in values.items()}
    )


def mixture(size, y=None, batch=None):
    weight = pyro.sample("weight", dist.Beta(2.0, 2.0))
    with pyro.plate("data", size, subsample_size=batch) as rows:
        z = pyro.sample("z", dist.Bernoulli(weight))
        pyro.deterministic("centre", 3 * z, event_dim=0)
        pyro.sample("y", dist.Normal(3 * z, 1.0), obs=None if y is None else y[rows])


def responsibility(weight, y):
    return (torch.logit(torch.as_tensor(weight)) + 3 * y - 4.5).sigmoid()


def assert_shares(draws, expected):
    for column, share in zip(draws.unbind(-1), expected.tolist(), strict=True):
        # The bias allows for a share that is too small to show in these draws at all.
        assert_mean(column, share, resolves=0.03, bias=5e-4)


def test_a_conjugate_model_predicts_a_negative_binomial():
    run = tt.sample_posterior(models.poisson_rate, (models.COUNTS,), num_samples=200, seed=0)
    (name, counts), exact = *run.predict().items(), dist.NegativeBinomial(11, probs=1 / 6)
    assert (name, counts.shape) == ("counts", (64, 200, 4))
    for value in range(5):
        assert_mean(counts == value, exact.log_prob(torch.tensor(1.0 * value)).exp(), resolves=0.01)
    # Counts of one draw share its rate, whose variance is 11/25.
    assert_mean((counts[..., 0] - 2.2) * (counts[..., 1] - 2.2), 11 / 25, resolves=0.15)


def test_a_mixture_draws_its_labels_from_their_posterior():
    run = tt.sample_posterior(mixture, (5, Y), num_samples=200, seed=0)
    grid = torch.linspace(0, 1, 2001)[1:-1, None]
    likelihood = grid * (-((Y - 3) ** 2) / 2).exp() + (1 - grid) * (-(Y**2) / 2).exp()
    mass = grid * (1 - grid) * likelihood.prod(1, keepdim=True)
    mass, new_y = mass / mass.sum(), torch.tensor([1.0, 1.5, 2.0, 0.5, 2.5])
    found = run.predict()
    assert found.keys() == {"z", "centre", "y"}
    assert_shares(found["z"], (mass * responsibility(grid, Y)).sum(0))
    assert_identical(found["centre"], 3 * found["z"])
    assert_mean((found["y"] - found["centre"]) ** 2, 1, resolves=0.05)
    # New data have labels of their own, even if they are as many.
    assert_shares(run.predict(5)["z"], (mass * grid).sum().expand(5))
    assert_shares(run.predict(5, y=new_y)["z"], (mass * responsibility(grid, new_y)).sum(0))
    assert run.predict(size=7)["y"].shape == (64, 200, 7)


def test_a_subsampled_plate_is_predicted_whole():
    run = tt.sample_posterior(mixture, (5, Y, 2), kernel=tt.TEM, **BRIEF, compile=False)
    run = dataclasses.replace(run, samples={"weight": torch.full((64, 160), 0.3)})
    assert_shares(run.predict()["z"], responsibility(0.3, Y))
    assert run.predict(9, batch=2)["y"].shape == (64, 160, 9)


def test_a_discrete_parameter_keeps_its_posterior_on_new_inputs():
    def model(x, y=None):
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        slope = pyro.sample("slope", dist.OneHotCategorical(torch.ones(3))) @ torch.arange(3.0)
        with pyro.plate("data", len(x)):
            pyro.sample("y", dist.Normal(slope * x, noise), obs=y)

    x, y = torch.tensor([1.0, 0.5]), torch.tensor([1.8, 0.6])
    run = held_at(model, x, y, noise=1.0)
    exact = (-(y - torch.arange(3.0)[:, None] * x).square().sum(1) / 2).softmax(0)
    assert_shares(run.predict()["slope"], exact)
    found = run.predict(torch.tensor([100.0, -100.0, 0.0]))
    assert_shares(found["slope"], exact)
    assert_identical((found["y"][..., 0] / 100).round().long(), found["slope"].argmax(-1))


def test_a_markov_chain_is_drawn_jointly_and_forecast_from_its_last_state():
    def model(y):
        stay, z = pyro.sample("stay", dist.Beta(1.0, 1.0)), torch.tensor(0.0)
        for t in pyro.markov(range(len(y))):
            z = pyro.sample(f"z{t}", dist.Bernoulli(z * stay + (1 - z) * (1 - stay)))
            pyro.sample(f"y{t}", dist.Normal(z, 1.0), obs=y[t])

    y, paths = torch.tensor([0.9, 0.2, 1.5]), torch.cartesian_prod(*[torch.arange(2.0)] * 3)
    switches = paths.diff(prepend=torch.zeros(8, 1)).abs()
    exact = (math.log(1 / 4) * switches - (y - paths) ** 2 / 2).sum(1).softmax(0)
    run = held_at(model, y, stay=0.8)
    found = run.predict()
    drawn = torch.stack([found[f"z{t}"] for t in range(3)], -1)
    assert_shares((drawn[..., None, :] == paths).all(-1), exact)
    last = exact @ paths[:, 2]
    assert_mean(run.predict([*y, None])["z3"], 0.8 * last + 0.2 * (1 - last), resolves=0.03)


def test_labels_heed_scales_masks_and_bounds():
    def model(y):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("data", 3):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            with pyro.poutine.scale(scale=2.0), pyro.poutine.mask(mask=~y.isnan()):
                pyro.sample("y", dist.Pareto(1 + z, rate), obs=y)

    with pyro.validation_enabled(False):
        found = held_at(model, torch.tensor([1.5, math.nan, 3.0]), rate=1.0).predict()
    assert_shares(found["z"], torch.tensor([0, 0.5, 0.8]))


@pytest.mark.parametrize(
    "law",
    [
        lambda a: dist.StudentT(8.0, a, 1.0),
        lambda a: dist.Beta(a, 3.0),
        lambda a: dist.Dirichlet(a * torch.ones(2)),
        lambda a: dist.Exponential(a),
        lambda a: dist.Laplace(a, 1.0),
        lambda a: dist.Uniform(-a, 9.0),
        lambda a: dist.HalfNormal(a),
        lambda a: dist.VonMises(a - 2, 5.0),
        lambda a: dist.MultivariateNormal(a * torch.ones(2), torch.eye(2)),
        lambda a: dist.Binomial(9, logits=a),
        lambda a: dist.BetaBinomial(a, 3.0, 9),
        lambda a: dist.NegativeBinomial(a, 0.4),
        lambda a: dist.Geometric(1 / (1 + a)),
        lambda a: dist.ZeroInflatedPoisson(a, gate=torch.tensor(0.3)),
        lambda a: dist.OrderedLogistic(a, torch.arange(3.0)),
        lambda a: dist.Multinomial(5, logits=a * torch.arange(2.0)),
    ],
    ids=lambda law: type(law(torch.tensor(2.0))).__name__,
)
def test_common_laws_are_drawn_in_batches_and_independently(law):
    calls, reference = [], law(torch.tensor(2.0)).sample((40_000,))

    def model():
        calls.append(None)
        pyro.sample("y", law(pyro.sample("a", dist.Uniform(1.0, 3.0))), obs=reference[0])
        pyro.sample("fixed", law(torch.tensor(2.0)), obs=reference[0])

    run = held_at(model, a=2.0)
    calls.clear()
    found, column = run.predict(), reference.reshape(40_000, -1)[:, 0].float()
    assert len(calls) < 10
    for name in "y", "fixed":
        standard = (found[name].reshape(64, 160, -1)[..., 0] - column.mean()) / column.std()
        assert_mean(standard, 0, resolves=0.1, bias=0.02)
        assert_mean(standard**2, 1, resolves=0.3, bias=0.06)
        assert_mean(standard[:, 1:] * standard[:, :-1], 0, resolves=0.1)


def test_later_sites_follow_the_replicated_data_but_the_given_ones():
    def model(first, second=None):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        seen = pyro.sample("first", dist.Normal(level, 1.0), obs=first)
        pyro.factor("nothing", torch.zeros(()))
        pyro.sample("second", dist.Normal(seen, 1e-3), obs=second)

    data = torch.full((3,), 9.0)
    run = held_at(
        pyro.poutine.reparam(model, {"level": LocScaleReparam(0.0)}),
        data,
        data,
        level_decentered=0.5,
    )
    found = run.predict()
    assert {k: v.shape[2:] for k, v in found.items()} == {
        "level": (),
        "first": (3,),
        "second": (3,),
    }
    torch.testing.assert_close(found["second"], found["first"], atol=0.01, rtol=0)
    assert_mean(found["first"][..., 0] * found["first"][..., 1], 0.25, resolves=0.1)
    found = run.predict(data)
    assert_mean(found["first"], 0.5, resolves=0.05)
    assert_mean(found["second"], 9, resolves=0.001)


def test_a_model_that_branches_runs_draw_by_draw_and_says_so_if_that_is_slow():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(5.0 if x > 0 else -5.0, 0.1), obs=torch.tensor(5.0))

    run = held_at(model, x=1.0)
    with pytest.raises(UserWarning, match=r"slow.*10,240 draws"):
        run.predict()
    x = torch.randn(4, 9)
    found = dataclasses.replace(run, samples={"x": x}).predict()
    assert_identical(found["y"].sign(), x.sign())


def test_lost_draws_give_nan_and_the_global_generator_decides():
    run = held_at(functools.partial(mixture, 5), Y, draws=(3, 4), weight=0.5)
    run.samples["weight"] = weight = run.samples["weight"].clone()
    weight[0], weight[1, 2:] = math.nan, math.nan
    torch.manual_seed(1)
    first = run.predict(Y)
    assert_identical(first["z"].isnan(), weight.isnan()[..., None].expand(3, 4, 5))
    torch.manual_seed(1)
    with torch.inference_mode(), pyro.poutine.trace() as outer:
        assert_identical(run.predict(Y), first)
    assert not outer.trace.nodes
    assert not run.predict(Y)["y"][2].equal(first["y"][2])


def test_other_inputs_that_keep_each_datums_own_latent_are_told_so():
    def model(x, y=None):
        with pyro.plate("data", len(x)):
            own = pyro.sample("own", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(x + own, 0.1), obs=y)

    run = held_at(model, Y, Y, own=torch.arange(5.0))
    assert_mean(run.predict(Y.clone())["y"] - Y - torch.arange(5.0), 0, resolves=0.01)
    with pytest.warns(UserWarning, match="'own' has a value for each datum.*another name"):
        run.predict(torch.zeros(5))


def test_what_cannot_be_predicted_is_named():
    def model(size, first=None, second=None):
        with pyro.plate("groups", size):
            level = pyro.sample("level", dist.Normal(0.0, 1.0))
            z = pyro.sample("z", dist.Bernoulli(0.5))
            seen = pyro.sample("first", dist.Normal(level + z, 1.0), obs=first)
            pyro.sample("second", dist.Normal(seen, 1.0), obs=second)

    run = held_at(model, 5, Y, Y, level=torch.zeros(5))
    with pytest.raises(
        ValueError, match=r"'level' was sampled with the shape \(5,\), but has \(3,\)"
    ):
        run.predict(3)
    with pytest.raises(NotImplementedError, match="needs a value for 'first'"):
        run.predict(5, second=Y)
    assert_shares(run.predict(5, first=Y)["z"], (Y - 0.5).sigmoid())
    with pytest.raises(ValueError, match="GiB"):
        held_at(mixture, 5, Y, draws=(1000, 1000), weight=0.5).predict(10**6)


@pytest.mark.parametrize(
    ("args", "kwargs"), [([(5, Y)], {}), ([], {"model_args": (5, Y)})], ids=["tuple", "keyword"]
)
def test_arguments_packed_as_for_sample_posterior_get_advice(args, kwargs):
    with pytest.raises(TypeError, match=r"Write predict\(x, y=None\)"):
        held_at(mixture, 5, Y, weight=0.5).predict(*args, **kwargs)
