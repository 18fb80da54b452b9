import json
import warnings

import pyro
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc import StreamingMCMC, api
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.ops.stats import effective_sample_size

import tem_torch as tt

import pyro_models as models
from helpers import assert_identical, slow_for

RATE = models.CONJUGATE_POSTERIORS["rate"]


def run(kernel, *args, driver=MCMC, draws=5, warmup=0, **settings):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "num_chains=2 is more than")
        mcmc = driver(kernel, draws, warmup, disable_progbar=True, **settings)
    mcmc.run(*args)
    return mcmc


def assert_follows(draws, law, bias=0.0):
    """(chains, draws, ...) have the law's mean and variance, to 4 standard errors."""
    standard = (draws - law.mean) / law.stddev
    for values, expected in (standard, 0), (standard**2, 1):
        allowed = bias + 4 * values.std((0, 1)) / effective_sample_size(values).sqrt()
        assert (allowed < 0.5).all()
        assert ((values.mean((0, 1)) - expected).abs() < allowed).all()


@pytest.mark.parametrize(
    "settings",
    slow_for([{"kernel": tt.MALA}, {"kernel": tt.MALT}, {}], {"kernel": tt.MALA}, {}),
    ids=["MALA", "MALT", "TEM"],
)
def test_gamma_beta_and_dirichlet_posteriors(settings):
    mcmc = run(tt.PyroKernel(models.conjugate, **settings), draws=2000, warmup=100)
    for name, draws in mcmc.get_samples(group_by_chain=True).items():
        law = models.CONJUGATE_POSTERIORS[name]
        assert law.support.check(draws).all()
        assert_follows(draws, law)


@pytest.mark.parametrize("chains", slow_for(["one", "two in turn", "two spawned"], "two spawned"))
@pytest.mark.parametrize("form", ["model", "potential_fn"])
def test_pyros_driver_and_its_tools(form, chains, monkeypatch, capsys):
    arviz = pytest.importorskip("arviz")
    count, spawned = 1 if chains == "one" else 2, chains == "two spawned"
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 3 if spawned else 1)
    settings = {"draws": 900 // count, "warmup": 20, "num_chains": count, "mp_context": "spawn"}
    steps = {"step_size": 0.01, "thin": 8}
    if form == "model":
        mcmc = run(tt.PyroKernel(models.poisson_rate, **steps), models.COUNTS, **settings)
    else:
        start = {"rate": torch.zeros(count).squeeze()}
        kernel = tt.PyroKernel(potential_fn=models.poisson_rate_energy, **steps)
        mcmc = run(kernel, initial_params=start, **settings)
    assert isinstance(mcmc.kernel, MCMCKernel)
    assert isinstance(mcmc.sampler, api._MultiSampler) == spawned

    draws = mcmc.get_samples(group_by_chain=True)["rate"]
    assert draws.shape == (count, 900 // count)
    assert len(draws[:, -1].unique()) == count
    assert_follows(draws if form == "model" else draws.exp(), RATE, bias=0.06)
    assert mcmc.diagnostics()["step size"]["chain 0"] == pytest.approx(0.01)
    mcmc.summary()
    assert "rate" in capsys.readouterr().out
    if hasattr(arviz, "from_pyro"):  # ArviZ 1 has no such converter.
        data = arviz.from_pyro(mcmc, log_likelihood=form == "model")
        assert (data.posterior["rate"].values == draws.numpy()).all()


def test_streaming_keeps_the_statistics_of_the_same_draws():
    def fresh(driver):
        torch.manual_seed(1)
        kernel = tt.PyroKernel(models.poisson_rate, step_size=0.01)
        return run(kernel, models.COUNTS, driver=driver, draws=100, warmup=10)

    statistics = fresh(StreamingMCMC).get_statistics(group_by_chain=False)["rate"]
    torch.testing.assert_close(statistics["mean"], fresh(MCMC).get_samples()["rate"].mean())


def test_draws_are_the_steps_of_the_kernel():
    start = {"rate": torch.tensor(0.5)}
    kernel = tt.PyroKernel(potential_fn=models.poisson_rate_energy, step_size=0.01, truncation=None)
    torch.manual_seed(1)
    draws = run(kernel, draws=150, warmup=7, initial_params=start).get_samples()["rate"]
    torch.manual_seed(1)
    plain = tt.TEM(models.poisson_rate_energy, step_size=0.01, truncation=None)
    expected = tt.sample(plain, {"rate": start["rate"][None]}, 150, warmup_steps=7).samples["rate"]
    torch.testing.assert_close(draws, expected[0])


def test_warm_up_learns_a_step_for_any_scale():
    def narrow():
        pyro.sample("x", pyro.distributions.Normal(3.0, torch.tensor([1e-3, 10.0])).to_event(1))

    mcmc = run(tt.PyroKernel(narrow, tolerance=0.05), draws=1200, warmup=50)
    law = pyro.distributions.Normal(3.0, torch.tensor([1e-3, 10.0]))
    assert_follows(mcmc.get_samples(group_by_chain=True)["x"], law, bias=0.05)


def test_starts_are_honoured():
    def first_draws(settings, **driver):
        kernel = tt.PyroKernel(models.poisson_rate, step_size=1e-8, **settings)
        mcmc = run(kernel, models.COUNTS, driver=StreamingMCMC, **driver)
        return [each["mean"].item() for each in mcmc.get_statistics().values()]

    strategy = init_to_value(values={"rate": torch.tensor(7.0)})
    assert first_draws({"init_strategy": strategy}) == pytest.approx([7], rel=0.01)
    start = {"rate": torch.tensor([0.5, 9.0]).log()}
    assert first_draws({}, initial_params=start, num_chains=2) == pytest.approx([0.5, 9], rel=0.01)


def test_a_second_run_sees_new_data_and_a_new_start():
    kernel = tt.PyroKernel(models.poisson_rate, step_size=1e-3)
    low = run(kernel, models.COUNTS, draws=100, warmup=300).get_samples()["rate"]
    assert kernel.initial_params is None
    high = run(kernel, models.COUNTS + 50, draws=100, warmup=300).get_samples()["rate"]
    assert low.max() < 8 < 25 < high.min()


def test_a_caller_may_move_the_chain():
    kernel = tt.PyroKernel(models.poisson_rate, step_size=1e-8)
    kernel.setup(0, models.COUNTS)
    kernel.sample(kernel.initial_params)
    assert kernel.sample({"rate": torch.tensor(2.5)})["rate"] == pytest.approx(2.5, abs=0.01)
    assert json.loads(json.dumps(kernel.logging()))["step size"] == "1e-08"


def test_inference_mode_changes_nothing():
    def draws():
        torch.manual_seed(1)
        kernel = tt.PyroKernel(models.poisson_rate, step_size=0.01)
        return run(kernel, models.COUNTS.clone()).get_samples()

    with torch.inference_mode():
        inside = draws()
    assert_identical(inside, draws())


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, "exactly one"),
        ({"model": 3}, TypeError, "must be a function"),
        ({"model": models.subsampled, "kernel": tt.MALA}, ValueError, "draws a subsample"),
        ({"model": models.nested_uniforms}, ValueError, "'below' depends on another"),
        ({"model": models.two_modes}, ValueError, "must be learnt"),
        ({"model": models.two_modes, "step_size": -1}, ValueError, "step_size"),
        ({"potential_fn": models.poisson_rate_energy}, ValueError, "initial_params"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        run(tt.PyroKernel(**arguments))
