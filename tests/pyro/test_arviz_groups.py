"""These run on ArviZ 0.23 and on 1.x."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.autoname import scope

import tem_torch as tt
from tem_torch.sampling.checkpoint import Checkpoint

import pyro_models as models
from helpers import assert_identical, assert_mean

arviz = pytest.importorskip("arviz")
IS_OLD = arviz.__version__.startswith("0.")
BRIEF = {"num_samples": 6, "warmup_steps": 0, "num_chains": 4, "step_size": 1e-3, "seed": 0}


def test_plates_name_the_dimensions_in_every_group():
    seen = torch.tensor([True, False, True])

    def model():
        schools, pupils = pyro.plate("school", 3, dim=-1), pyro.plate("pupil", 4, dim=-2)
        with schools:
            level = pyro.sample("level", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
            pyro.deterministic("twice", 2 * level)
            pyro.sample("some", dist.Normal(level[:, 0], 1.0).mask(seen), obs=torch.zeros(3))
            with pupils:
                pyro.sample("y", dist.Normal(level, 1.0).to_event(1), obs=torch.zeros(4, 3, 2))

    data = tt.sample_posterior(model, **BRIEF, compile=False).to_arviz(posterior_predictive=True)
    for name in "level", "twice":
        assert data.posterior[name].dims == ("chain", "draw", "school", f"{name}_dim_1")
    assert data.log_likelihood["y"].dims == ("chain", "draw", "pupil", "school")
    assert data.observed_data["y"].dims[:2] == ("pupil", "school")
    assert data.posterior_predictive["y"].dims[2:] == data.observed_data["y"].dims
    assert set(data.posterior_predictive.data_vars) == {"some", "y"}
    assert data.posterior_predictive["some"].shape == data.log_likelihood["some"].shape == (4, 6, 2)


def test_scoped_names_and_a_plate_that_is_called_draw():
    @scope(prefix="school")
    def model():
        with pyro.plate("class", 2):
            pyro.sample("effect", dist.Normal(0.0, 1.0))

    def lottery():
        with pyro.plate("draw", 2):
            pyro.sample("x", dist.Normal(0.0, 1.0))

    posterior = tt.sample_posterior(model, **BRIEF, compile=False).to_arviz().posterior
    assert list(posterior.data_vars) == ["school/effect" if IS_OLD else "school.effect"]
    posterior = tt.sample_posterior(lottery, **BRIEF, compile=False).to_arviz().posterior
    assert posterior["x"].dims == ("chain", "draw", "draw_dim")


def test_the_energy_is_that_of_hamiltonian_monte_carlo_and_arviz_takes_it_all():
    def model():
        x = pyro.sample("x", dist.LogNormal(0.0, 1.0).expand([6]).to_event(1))
        with pyro.plate("data", 30):
            pyro.sample("y", dist.Normal(0 * x[0], 1.0), obs=torch.linspace(-2, 2, 30))
        with pyro.plate("more", 6):
            pyro.sample("z", dist.Normal(x.log(), 10.0), obs=torch.zeros(6))

    run = tt.sample_posterior(model, num_chains=32, num_samples=200, seed=0)
    data = run.to_arviz(posterior_predictive=True)
    # In unconstrained space it is a constant, and half a chi-square with 6 + 6 degrees of freedom.
    constant = (
        21 * math.log(2 * math.pi) + 6 * math.log(10) + torch.linspace(-2, 2, 30).norm() ** 2 / 2
    )
    energy = torch.tensor(data.sample_stats["energy"].values) - constant
    assert_mean(energy, 6, resolves=0.3)
    assert_mean((energy - 6) ** 2, 6, resolves=1)
    assert not data.sample_stats["diverging"].any()
    arviz.plot_energy(data)
    if IS_OLD:
        arviz.plot_ppc(data, var_names="y", num_pp_samples=5)
    else:
        arviz.plot_ppc_dist(data, var_names="y", num_samples=5)
    plt.close("all")
    exact = dist.Normal(0.0, math.sqrt(101)).log_prob(torch.zeros(6)).sum().item()
    loo = arviz.loo(data, var_name="z")
    assert (loo.elpd_loo if IS_OLD else loo.elpd) == pytest.approx(exact, abs=0.02)
    assert not hasattr(run.to_arviz(log_likelihood=False), "log_likelihood")


def cliff():
    """A step beyond 1 is a divergence, and no other step can be."""
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("cliff", torch.where(x > 1, -1e6, 0.0))


def on_the_cliff(**options):
    start = {"initial_params": {"x": torch.tensor(0.0)}, "warmup_steps": 20, "seed": 0}
    return tt.sample_posterior(cliff, **start | {"step_size": 0.5, "num_samples": 90} | options)


@pytest.mark.parametrize("compile", [False, True])
def test_mala_diverges_as_often_as_it_proposes_a_step_over_a_cliff(compile):
    run = on_the_cliff(compile=compile)
    diverging, x = torch.tensor(run.to_arviz().sample_stats["diverging"].values), run.samples["x"]
    chance = 1 - dist.Normal(x[:, :-1] / 2, 1.0).cdf(torch.tensor(1.0))
    assert_mean(diverging[:, 1:].float() - chance, 0, resolves=0.03)
    assert (x.diff() == 0)[diverging[:, 1:]].all()


def test_malt_marks_the_step_of_each_draw_whatever_the_thinning_or_backend():
    options = {"kernel": tt.MALT, "num_chains": 8}
    run = on_the_cliff(**options, compile=False)
    diverging = torch.tensor(run.to_arviz().sample_stats["diverging"].values)
    assert 0.1 < diverging.float().mean() < 0.9
    assert (run.samples["x"].diff() == 0)[diverging[:, 1:]].all()
    thinned = on_the_cliff(**options, num_samples=30, thin=3).to_arviz()
    np.testing.assert_array_equal(thinned.sample_stats["diverging"], diverging[:, 2::3])


def test_a_checkpoint_keeps_the_divergences_or_does_not_claim_to(tmp_path, monkeypatch):
    whole = on_the_cliff()
    on_the_cliff(num_samples=40, checkpoint=tmp_path / "run")
    for _ in range(2):
        assert_identical(on_the_cliff(checkpoint=tmp_path / "run").diverging, whole.diverging)
    read = Checkpoint._read_divergences  # As if an earlier release had written the file.
    monkeypatch.setattr(Checkpoint, "_read_divergences", lambda self, _: read(self, None))
    assert "diverging" not in on_the_cliff(checkpoint=tmp_path / "run").to_arviz().sample_stats


def test_other_runs_keep_no_flags():
    assert tt.sample(tt.MALT(torch.square, step_size=0.1), torch.zeros(2, 1)).diverging is None
    run = tt.sample_posterior(models.poisson_rate, (models.COUNTS,), kernel=tt.TEM, **BRIEF)
    assert run.diverging is None
    assert not run.to_arviz().sample_stats["diverging"].any()


def test_a_likelihood_that_will_not_fit_is_refused_and_the_way_round_works(monkeypatch):
    counts = torch.ones(100_000)
    options = BRIEF | {"num_chains": 40, "num_samples": 5, "step_size": 1e-9, "compile": False}
    run = tt.sample_posterior(
        models.poisson_rate, (counts,), kernel=tt.TEM, truncation=None, **options
    )
    monkeypatch.setattr("tem_torch._util.memory.available_bytes", lambda _device: 2**20)
    with pytest.raises(ValueError, match=r"100,000 data at 200 draws.*log_likelihood=False"):
        run.to_arviz()
    assert run.to_arviz(log_likelihood=False).sample_stats["lp"].shape == (40, 5)


@pytest.mark.parametrize(("law", "kind"), [(dist.Poisson, "i"), (dist.Exponential, "f")])
def test_integer_data_are_replicated_as_integers_only_by_a_discrete_law(law, kind):
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("data", 3):
            pyro.sample("y", law(rate), obs=torch.tensor([1, 4, 2]))

    run = tt.sample_posterior(model, num_chains=4, num_samples=5, seed=0)
    assert run.to_arviz(posterior_predictive=True).posterior_predictive["y"].dtype.kind == kind


def test_replicated_counts_may_exceed_the_dtype_of_the_data():
    def model():
        rate = pyro.sample("rate", dist.Gamma(250.0, 1.0))
        pyro.sample("y", dist.Poisson(rate), obs=torch.tensor(250, dtype=torch.uint8))

    run = tt.sample_posterior(model, num_chains=64, num_samples=10, seed=0)
    counts = run.to_arviz(posterior_predictive=True).posterior_predictive["y"].values
    assert_mean(torch.tensor(counts).double(), 250, resolves=10)
