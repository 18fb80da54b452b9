"""Models that people write, and what they do with a run afterwards, against closed forms."""

import math

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import LocScaleReparam, ProjectedNormalReparam
from scipy import special, stats

import tem_torch as tt
from tem_torch.runtime.loop import Runner

from helpers import assert_identical, assert_mean

Y = torch.tensor([1.0, torch.nan, 2.0, 3.0])
DATA = torch.linspace(-1, 1, 20)


def posterior(model, *args, **options):
    return tt.sample_posterior(model, args, **{"num_samples": 200, "seed": 0} | options)


def location(y):
    mean = pyro.deterministic("mean", 3 * pyro.sample("z", dist.Normal(0.0, 1.0)))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def test_arviz_gets_all_that_loo_needs():
    run = posterior(location, DATA)
    data, means = run.to_arviz(), 3 * run.samples["z"].numpy()
    assert list(run.samples) == ["z"]
    np.testing.assert_allclose(data.posterior["mean"], means)
    np.testing.assert_array_equal(data.observed_data["y"], DATA)
    likelihoods = stats.norm.logpdf(DATA, means[..., None])
    np.testing.assert_allclose(data.log_likelihood["y"], likelihoods, rtol=1e-5)
    joint = likelihoods.sum(-1) + stats.norm.logpdf(means / 3)
    np.testing.assert_allclose(data.sample_stats["lp"], joint, rtol=1e-5)
    precision = 19 + 1 / 9
    exact = stats.norm.logpdf(DATA, (DATA.sum() - DATA) / precision, (1 + 1 / precision) ** 0.5)
    loo = arviz.loo(data)  # ArviZ 1 has renamed the field.
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        exact.sum(), abs=0.05
    )


def test_the_likelihood_sums_out_each_datums_own_discrete_site():
    def model(shared):
        mean = pyro.sample("mean", dist.Normal(1.0, 0.1))
        side = pyro.sample("side", dist.Bernoulli(0.3)) if shared else None
        with pyro.plate("data", len(DATA)):
            side = side if shared else pyro.sample("side", dist.Bernoulli(0.3))
            pyro.sample("y", dist.Normal(pyro.deterministic("at", side * mean), 1.0), obs=DATA)

    run = posterior(model, False, num_chains=4, num_samples=5)
    data, means = run.to_arviz(), run.samples["mean"].numpy()[..., None]
    exact = np.log(0.7 * stats.norm.pdf(DATA) + 0.3 * stats.norm.pdf(DATA, means))
    np.testing.assert_allclose(data.log_likelihood["y"], exact, rtol=1e-5)
    assert list(data.posterior) == ["mean"]
    with pytest.warns(UserWarning, match=r"leaves out \['y'\]"):
        posterior(model, True, num_chains=4, num_samples=5).to_arviz()


def test_a_reparametrised_site_is_among_the_deterministic_ones():
    def model():
        pyro.sample("x", dist.Normal(2.0, 3.0))

    run = posterior(pyro.poutine.reparam(model, {"x": LocScaleReparam(0.0)}), num_samples=5)
    data = run.to_arviz()
    np.testing.assert_allclose(data.posterior["x"], 2 + 3 * run.samples["x_decentered"], atol=1e-5)
    assert not hasattr(data, "log_likelihood")


def imputed():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 4):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y, obs_mask=~Y.isnan())


def masked():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 4), pyro.poutine.mask(mask=~Y.isnan()):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y)


def masked_law():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mean, 1.0).expand([4]).mask(~Y.isnan()).to_event(1), obs=Y)


@pytest.mark.parametrize("model", [imputed, masked, masked_law])
def test_missing_data(model):
    run = posterior(model)
    assert run.report.compiler == "native"
    assert_mean(run.samples["mean"], 1.5, resolves=0.03)
    assert_mean((run.samples["mean"] - 1.5) ** 2, 0.25, resolves=0.03)
    (likelihood,) = run.to_arviz().log_likelihood.values()
    assert likelihood.shape[2:] == (() if model is masked_law else (3,))
    if model is imputed:
        assert_mean((run.samples["y_unobserved"][..., 1] - 1.5) ** 2, 1.25, resolves=0.15)


def test_a_nan_that_no_mask_leaves_out_is_named():
    with pytest.raises(ValueError, match="'y' hold NaN in 1 entries"):
        posterior(location, Y)


def test_a_wishart_site():
    scale = torch.tensor([[1.0, 0.5, 0], [0.5, 2, 0], [0, 0, 1]])
    run = posterior(lambda: pyro.sample("W", dist.Wishart(torch.tensor(6.0), scale)))
    assert run.report.compiler == "native"
    for row, column in (0, 0), (0, 1), (1, 1), (2, 2):
        assert_mean(run.samples["W"][..., row, column], 6 * scale[row, column], resolves=0.5)


def test_a_site_on_a_sphere_gets_advice_that_works():
    def model():
        pyro.sample("way", dist.ProjectedNormal(torch.ones(3)))

    with pytest.raises(ValueError, match=r"'way'.*ProjectedNormalReparam"):
        posterior(model)
    run = posterior(
        pyro.poutine.reparam(model, {"way": ProjectedNormalReparam()}),
        num_samples=9,
        num_chains=2,
        step_size=0.5,
    )
    np.testing.assert_allclose(np.linalg.norm(run.to_arviz().posterior["way"], axis=-1), 1, 1e-5)


def test_a_von_mises_site_wraps():
    def model():
        pyro.sample("angle", dist.VonMises(3.0, 2.0).expand([2]).to_event(1))
        pyro.sample("other", dist.Normal(9.0, 1.0))

    run = posterior(model)
    assert run.samples["angle"].abs().max() <= math.pi
    assert_mean((run.samples["angle"] - 3).cos(), special.i1(2) / special.i0(2), resolves=0.02)
    assert_mean(run.samples["other"], 9.0, resolves=0.05)
    assert run.summary().mean["angle"].tolist() == pytest.approx([3, 3], abs=0.05)


def test_a_constant_entry_leaves_its_neighbours_ess_alone():
    summary = posterior(lambda: pyro.sample("L", dist.LKJCholesky(3, 2.0))).summary()
    for column in summary.ess["L"], summary.ess_bulk["L"]:
        assert_identical(
            column.isnan(),
            torch.ones(3, 3).triu(1).index_put((torch.tensor(0),) * 2, torch.tensor(1.0)).bool(),
        )
        assert column[1, 0] > 2000


def test_a_conjugate_regressions_evidence():
    design = torch.stack([torch.ones(30), torch.linspace(1, 3, 30), torch.randn(30)], 1).double()
    y = design @ torch.tensor([1.0, -2, 0.5]).double() + 0.5 * torch.randn(30)

    def model():
        precision = pyro.sample("precision", dist.Gamma(y.new_tensor(3.0), 1.0))
        prior = dist.Normal(y.new_zeros(3), 4 * precision.rsqrt())
        weights = pyro.sample("weights", prior.to_event(1))
        pyro.sample("y", dist.Normal(design @ weights, precision.rsqrt()).to_event(1), obs=y)

    report = posterior(model, tempering=True).report
    shape = (torch.eye(30) + 16 * design @ design.T) / 3
    exact = stats.multivariate_t(shape=shape.numpy(), df=6).logpdf(y.numpy())
    assert report.compiler == "native"
    assert abs(report.log_normalizer - exact) < 4 * report.log_normalizer_stderr < 0.1


def test_each_labelling_of_a_mixture_gets_equal_weight():
    y = torch.tensor([-4.0, 0, 4]).repeat(8) + 0.5 * torch.randn(24)

    def model():
        means = pyro.sample("means", dist.Normal(0.0, 5.0).expand([3]).to_event(1))
        with pyro.plate("data", len(y)):
            label = pyro.sample("label", dist.Categorical(torch.ones(3)))
            pyro.sample("y", dist.Normal(means[label], 0.5), obs=y)

    orders = posterior(model, tempering=True).samples["means"].argsort(-1)
    for order in orders.flatten(0, 1).unique(dim=0):
        assert_mean((orders == order).all(-1), 1 / 6, resolves=0.04)


@pytest.mark.parametrize(
    "prior",
    [dist.ImproperUniform(dist.constraints.real, (), ()), dist.Normal(0.0, 1.0).mask(False)],
    ids=["ImproperUniform", "masked"],
)
def test_an_improper_prior_has_no_evidence(prior):
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("mean", prior), 1.0), obs=torch.tensor(0.0))

    with pytest.raises(ValueError, match="'mean' is improper"):
        posterior(model, tempering=True)


def test_an_interrupted_run_hands_back_its_draws_and_its_checkpoint_resumes(tmp_path, monkeypatch):
    def model():
        pyro.sample("rate", dist.Gamma(2.0, 1.0))

    def interrupting(runner, *arguments):
        if runner.step > 600:
            raise KeyboardInterrupt
        run(runner, *arguments)

    options = {"num_chains": 4, "thin": 1, "num_samples": 400, "compile": False, "kernel": tt.MALA}
    options["warmup_steps"] = 500
    run, path = Runner._run, tmp_path / "run"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:  # noqa: PT012
        patch.setattr(Runner, "_run", interrupting)
        posterior(model, checkpoint=path, seed=None, **options)
    resumed, kept = posterior(model, checkpoint=path, seed=None, **options), caught.value.samples
    whole = posterior(model, seed=resumed.state.seed, **options)
    assert_identical(resumed.samples, whole.samples)
    assert 100 < kept["rate"].shape[1] < 400
    assert_identical(kept["rate"], whole.samples["rate"][:, : kept["rate"].shape[1]])


def test_a_chain_that_fails_can_be_flagged():
    def model():
        pyro.factor("wall", -(pyro.sample("x", dist.Normal(0.0, 1.0)) ** 4))

    options = {"kernel": tt.TEM, "step_size": 0.01, "truncation": None, "nonfinite": "flag"}
    starts = {"x": torch.tensor([0.0, 50, 0])}
    run = posterior(model, num_chains=3, num_samples=9, initial_params=starts, **options)
    assert run.samples["x"][:, -1].isnan().tolist() == [False, True, False]


def test_the_shortest_warm_up_and_a_misspelt_argument():
    assert posterior(location, DATA, warmup_steps=50, thin=1).report.warmup_steps == 50
    for name, advice in ("num_warmup", "warmup_steps="), ("stepsize", "step_size="):
        with pytest.raises(TypeError, match=f"sample_posterior .*Did you mean {advice}"):
            posterior(location, DATA, **{name: 1})
