import math
import random
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive
from pyro.infer.autoguide import init_to_value
from pyro.infer.reparam import LocScaleReparam

import tem_torch as tt

import pyro_models as models
from helpers import assert_identical, assert_mean

ROOT = Path(__file__).parents[2]
QUICK = {"num_samples": 150, "warmup_steps": 300, "seed": 0}
BRIEF = {"num_samples": 5, "warmup_steps": 0, "num_chains": 4, "step_size": 0.01}


def rate_run(**settings):
    return tt.sample_posterior(models.poisson_rate, (models.COUNTS,), **settings)


def assert_moments(draws, mean, sd, bias=0.0):
    standard = (draws - mean) / sd
    assert_mean(standard, 0, resolves=0.15, bias=bias)
    assert_mean(standard**2, 1, resolves=0.25, bias=bias)


@pytest.mark.parametrize(
    ("settings", "bias"), [({}, 0), ({"kernel": tt.TEM, "tolerance": 0.04}, 0.04)]
)
def test_gamma_beta_and_dirichlet_posteriors(settings, bias):
    run = tt.sample_posterior(models.conjugate, **QUICK, **settings)
    assert run.report.backend_reason == "the model is traced"
    assert run.samples.keys() == models.CONJUGATE_POSTERIORS.keys()
    for name, law in models.CONJUGATE_POSTERIORS.items():
        draws = run.samples[name]
        assert draws.shape == (64, 150, *law.event_shape)
        assert law.support.check(draws).all()
        columns = draws.reshape(64, 150, -1).unbind(-1)
        for column in zip(columns, law.mean.reshape(-1), law.stddev.reshape(-1), strict=True):
            assert_moments(*column, bias)


def test_flat_priors_and_correlated_scales_need_no_settings():
    x = torch.linspace(90, 110, 30, dtype=torch.float64)
    y = 3 + 0.5 * x + torch.randn(30)
    design = torch.stack([torch.ones_like(x), x], 1)

    def model(*, y):
        beta = pyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        pyro.sample("y", dist.Normal(design @ beta.double(), 1.0).to_event(1), obs=y)

    run = tt.sample_posterior(model, model_kwargs={"y": y}, **QUICK)
    covariance = torch.linalg.inv(design.T @ design)
    for index, mean in enumerate(covariance @ design.T @ y):
        assert_moments(run.samples["beta"][..., index], mean, covariance[index, index].sqrt())


def test_a_support_may_depend_on_another_site():
    samples = tt.sample_posterior(models.nested_uniforms, **QUICK).samples
    assert_moments(samples["top"], 2, math.sqrt(1 / 3))
    assert_moments(samples["below"] / samples["top"], 0.5, math.sqrt(1 / 12))


def test_discrete_sites_are_summed_out_in_one_batch():
    y = torch.tensor([-1.0, 2.5, 3.0, 0.3, 3.4])

    def mixture():
        weight = pyro.sample("weight", dist.Beta(2.0, 2.0))
        with pyro.plate("data", len(y)):
            pyro.sample("y", dist.Normal(3 * pyro.sample("z", dist.Bernoulli(weight)), 1.0), obs=y)

    grid = torch.linspace(0, 1, 2001)[:, None]
    likelihood = grid * (-((y - 3) ** 2) / 2).exp() + (1 - grid) * (-(y**2) / 2).exp()
    mass = grid * (1 - grid) * likelihood.prod(1, keepdim=True)
    mean, square = (mass * grid).sum() / mass.sum(), (mass * grid**2).sum() / mass.sum()
    run = tt.sample_posterior(mixture, **QUICK)
    assert run.report.backend_reason == "the model is traced"
    assert list(run.samples) == ["weight"]
    assert_moments(run.samples["weight"], mean, (square - mean**2).sqrt())


def split_normal(scale_at):
    """A standard normal, cut more steeply where `scale_at` says so."""

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("steeper", -((scale_at(x) * x) ** 2))

    return model


@pytest.mark.parametrize(
    "scale_at",
    [
        lambda x: 2.0 if x > 0 else 0.0,
        lambda x: 2.0 * (x.item() > 0),
        lambda x: 2.0 * (x.tolist() > 0),
        lambda x: 2.0 * float(x.detach().numpy() > 0),
        lambda x: 2.0 * len(x[None][x[None] > 0]),
        lambda x: 2.0 * torch.equal(x, x.abs()),
    ],
    ids=["if", "item", "tolist", "numpy", "mask", "equal"],
)
def test_a_branch_on_a_latent_is_never_frozen(scale_at):
    # Every chain starts on one side, so that comparing values there cannot reveal the branch.
    settings = BRIEF | {"initial_params": {"x": torch.tensor(0.01)}, "step_size": 0.2, "seed": 0}
    branching = tt.sample_posterior(split_normal(scale_at), **settings)
    smooth = tt.sample_posterior(split_normal(lambda x: torch.where(x > 0, 2.0, 0.0)), **settings)
    assert "chain by chain" in branching.report.backend_reason
    assert smooth.report.backend_reason == "the model is traced"
    assert (smooth.samples["x"] < 0).any()
    torch.testing.assert_close(branching.samples, smooth.samples)


def test_a_long_run_chain_by_chain_says_so_first():
    with pytest.raises(UserWarning, match=r"slow.*chain by chain"):
        tt.sample_posterior(split_normal(lambda x: float(x.item() > 0)))


def test_a_point_where_the_model_fails_is_rejected_with_a_warning():
    def model():
        correlation = pyro.sample("correlation", dist.Normal(0.0, 1.0))
        covariance = torch.eye(2) + correlation * torch.eye(2).flip(0)
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), covariance), obs=torch.zeros(2))

    with pytest.warns(RuntimeWarning, match="NaN energy"):
        run = tt.sample_posterior(model, **BRIEF | {"step_size": 0.3, "num_samples": 15}, seed=0)
    assert (run.samples["correlation"].abs() < 1).all()


@pytest.mark.parametrize(
    "options", [{}, {"kernel": tt.MALA}, {"kernel": tt.TEM, "tempering": True}]
)
def test_exact_kernels_refuse_a_subsampled_plate_and_point_to_tem(options):
    with pytest.raises(ValueError, match=r"'data' draws a subsample of 2 from 4.*kernel=tt\.TEM"):
        tt.sample_posterior(models.subsampled, **options)


@pytest.mark.parametrize(
    "draw",
    [
        random.random,
        np.random.default_rng(0).random,
        lambda: torch.rand(()),
        iter(range(99)).__next__,
    ],
    ids=["random", "numpy", "torch", "counter"],
)
def test_a_random_model_is_refused(draw):
    with pytest.raises(ValueError, match="different energies at one point"):
        tt.sample_posterior(lambda: pyro.sample("x", dist.Normal(float(draw()), 1.0)), **BRIEF)


def test_rare_randomness_is_not_frozen():
    def model():
        pyro.sample("x", dist.Normal(float(random.random() < 1e-12), 1.0))

    assert "draws random numbers" in tt.sample_posterior(model, **BRIEF).report.backend_reason


def test_data_that_changes_during_the_run_raises():
    counts = models.COUNTS.clone()

    def step_size(step):
        counts[0] = 3.0 + (step > 0)
        return 0.01

    with pytest.raises(RuntimeError, match="changed during the run"):
        tt.sample_posterior(models.poisson_rate, (counts,), **BRIEF | {"step_size": step_size})


def test_the_state_carries_on_bit_for_bit():
    settings = {"num_chains": 8, "warmup_steps": 200, "thin": 2, "seed": 3}
    whole, first = rate_run(num_samples=15, **settings), rate_run(num_samples=6, **settings)
    rest = rate_run(num_samples=9, thin=2, initial_params=first.state)
    assert_identical(
        torch.cat([first.samples["rate"], rest.samples["rate"]], 1), whole.samples["rate"]
    )


def test_the_kernel_works_in_unconstrained_space_on_current_data():
    counts = models.COUNTS.clone()
    run = tt.sample_posterior(models.poisson_rate, (counts,), **BRIEF, seed=0)
    position, constrain = run.state.position, run.kernel.potential.constrain
    torch.testing.assert_close(position["rate"].exp(), run.samples["rate"][:, -1])
    more = tt.sample(run.kernel, run.state, 5, observe=constrain)
    torch.testing.assert_close(more.samples, rate_run(**BRIEF, initial_params=run.state).samples)
    counts[0] += 10
    slope = 5 * position["rate"].exp() - 21
    torch.testing.assert_close(run.kernel.gradient(position)["rate"], slope)
    with pytest.raises(NotImplementedError, match="Autograd cannot"):
        run.kernel.potential({"rate": torch.zeros(4, requires_grad=True)})


def test_a_given_step_is_taken_as_it_is():
    run = rate_run(**BRIEF)
    assert (run.report.step_size, run.kernel.preconditioner, run.state.step) == (0.01, None, 5)


@pytest.mark.parametrize(
    "start",
    [
        {"init_strategy": init_to_value(values={"rate": torch.tensor(7)})},
        {"initial_params": {"rate": torch.tensor(7.0).log()}},
        {"initial_params": {"rate": torch.full((4,), 7.0).log()}},
    ],
)
def test_starts_are_honoured(start):
    run = rate_run(**BRIEF | {"step_size": 1e-8}, **start)
    torch.testing.assert_close(run.samples["rate"], torch.full((4, 5), 7.0), rtol=0.01, atol=0)


def test_a_start_whose_gradient_alone_overflows_is_drawn_again():
    def steep():
        x = pyro.sample("x", dist.Normal(-5.0, 1.0))
        # For x from 1.70 to 1.77, float32 holds this term but not its slope.
        pyro.factor("wall", -(50 * x).exp())

    run = tt.sample_posterior(steep, num_chains=256, num_samples=50, seed=0)
    assert_mean(run.samples["x"], -5, resolves=0.1)
    assert not run.report.warnings


def test_separate_modes_give_a_warning():
    with pytest.warns(tt.ConvergenceWarning, match="R-hat") as caught:
        run = tt.sample_posterior(models.two_modes, **QUICK | {"num_samples": 30}, thin=2)
    assert str(caught[-1].message) in run.report.warnings


def test_the_neck_of_a_funnel_gives_a_warning():
    def funnel():
        log_scale = pyro.sample("log_scale", dist.Normal(0.0, 1.5))
        pyro.sample("x", dist.Normal(0.0, log_scale.exp()).expand([5]).to_event(1))

    with pytest.warns(tt.ConvergenceWarning) as caught:
        tt.sample_posterior(funnel, **QUICK, thin=4, kernel=tt.MALA)
    assert any(re.match("Stuck for a time.*non-centred", str(each.message)) for each in caught)


def test_samples_of_a_reparametrised_model_feed_predictive():
    def centred():
        level = pyro.sample("level", dist.Normal(5.0, 2.0))
        pyro.sample("y", dist.Normal(level, 1.0), obs=torch.tensor(0.0))

    model = pyro.poutine.reparam(centred, {"level": LocScaleReparam(0.0)})
    draws = {k: v.flatten(0, 1) for k, v in tt.sample_posterior(model, **QUICK).samples.items()}
    level = Predictive(model, draws, parallel=True)()["level"]
    assert_moments(level.reshape(64, -1), 1.0, math.sqrt(0.8))


@pytest.mark.parametrize("validating", [True, False])
def test_global_settings_are_left_as_they_were(validating, monkeypatch):
    def settings():
        switches = [each.is_validation_enabled() for each in (dist, pyro.infer, pyro.poutine)]
        stack = list(pyro.poutine.runtime._PYRO_STACK)
        in_torch = torch.distributions.Distribution._validate_args
        return switches, stack, in_torch, torch.get_rng_state().tolist(), random.getstate()

    with pyro.validation_enabled(validating), pyro.poutine.trace() as outer:
        monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", not validating)
        before = settings()
        rate_run(**BRIEF, seed=0)
        with pytest.raises(ValueError, match="subsample"):
            tt.sample_posterior(models.subsampled, seed=0)
        assert settings() == before
        monkeypatch.undo()
    assert not outer.trace.nodes


def test_the_seed_or_else_the_global_generator_decides():
    def draws(global_seed, **settings):
        torch.manual_seed(global_seed)
        return rate_run(**BRIEF, **settings).samples["rate"]

    assert_identical(draws(1, seed=5), draws(2, seed=5))
    assert_identical(draws(1), draws(1))
    assert not draws(1).equal(draws(2))


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_callers_autograd_mode_changes_nothing(context):
    def model(x):
        weight = pyro.sample("weight", dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
        pyro.sample("y", dist.Bernoulli(logits=weight @ x).to_event(2), obs=torch.ones(1, 2))

    with context():
        inside = tt.sample_posterior(model, (torch.eye(2) / 3,), **BRIEF, seed=0)
    outside = tt.sample_posterior(model, (torch.eye(2) / 3,), **BRIEF, seed=0)
    assert inside.report.backend_reason == "the model is traced"
    assert_identical(inside.samples, outside.samples)


def test_dtype_and_device_come_from_the_model(device):
    counts = models.COUNTS.to(device, torch.float64)
    draws = tt.sample_posterior(models.poisson_rate, (counts,), **BRIEF).samples["rate"]
    assert (draws.dtype, draws.device.type) == (torch.float64, device.type)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": 3}, TypeError, "model must be"),
        ({"model": lambda counts: None}, ValueError, "no continuous latent"),
        ({"model": lambda _: pyro.sample("n", dist.Poisson(1.0))}, ValueError, "'n' has the supp"),
        ({"model_args": models.COUNTS}, TypeError, r"Write \(value,\)"),
        ({"model_args": (-models.COUNTS,)}, ValueError, "site 'counts'"),
        ({"model_args": (models.COUNTS + 0.5,)}, ValueError, "site 'counts'"),
        ({"model_kwargs": [1]}, TypeError, "model_kwargs"),
        ({"kernel": tt.TEM(torch.sum)}, TypeError, "kernel class"),
        ({"potential": torch.sum}, TypeError, "comes from the model"),
        ({"num_chains": 0}, ValueError, "num_chains"),
        ({"thin": 0}, ValueError, "thin"),
        ({"num_samples": 10**12}, ValueError, "GiB"),
        ({"warmup_steps": 0}, ValueError, "must be learnt"),
        ({"init_strategy": "median"}, TypeError, "init_strategy"),
        ({"initial_params": {"rate": torch.zeros(3)}}, ValueError, "first axis of 64"),
        ({"initial_params": {"mean": torch.zeros(())}}, ValueError, "'rate'"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        tt.sample_posterior(
            **{"model": models.poisson_rate, "model_args": (models.COUNTS,)} | changes
        )


@pytest.mark.slow
def test_the_hierarchical_example(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["pyro_hierarchical.py", "--quick"])
    runpy.run_path(str(ROOT / "examples" / "pyro_hierarchical.py"), run_name="__main__")
    output = capsys.readouterr().out
    rows = re.findall(r"^(?:mean|spread|slope|noise) +(\S+) +(\S+) +(\S+)", output, re.MULTILINE)
    assert len(rows) == 4
    assert all(abs(float(truth) - float(mean)) < 3 * float(sd) for truth, mean, sd in rows)
    unpooled, pooled = map(float, re.findall(r"Error of the levels.*: (\S+)", output))
    assert pooled < unpooled


def test_ordered_cutpoints_and_plain_data_run_native():
    y = torch.tensor([0] * 20 + [1] * 30 + [2] * 50)

    def model():
        base = dist.Normal(torch.zeros(2), 2.0).to_event(1)
        cuts = pyro.sample(
            "cuts", dist.TransformedDistribution(base, dist.transforms.OrderedTransform())
        )
        with pyro.plate("answers", len(y.tolist())):
            pyro.sample("y", dist.OrderedLogistic(torch.zeros(100), cuts), obs=y)

    run = tt.sample_posterior(model, num_samples=200, seed=0)
    assert run.report.compiler == "native"
    grid = torch.cartesian_prod(torch.linspace(-3, 1, 400), torch.linspace(-4, 2, 400)).double()
    first, second = grid[:, 0].sigmoid(), (grid[:, 0] + grid[:, 1].exp()).sigmoid()
    log_p = 20 * first.log() + 30 * (second - first).log() + 50 * (1 - second).log()
    weights = (log_p - grid.square().sum(-1) / 8).softmax(0)
    assert_mean(run.samples["cuts"][..., 0], (weights @ grid[:, 0]).item(), resolves=0.03)
