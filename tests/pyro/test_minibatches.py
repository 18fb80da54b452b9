import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch

import tem_torch as tt
from tem_torch.pyro import minibatches
from tem_torch.pyro.model import ModelDensity

import pyro_models as models
from helpers import UNADJUSTED, assert_identical, assert_mean

BRIEF = {"num_samples": 5, "warmup_steps": 0, "num_chains": 4, "step_size": 1e-4, "seed": 0}
BRIEF |= {"kernel": tt.TEM, "compile": False, "truncation": None}


def regression(x, y, batch):
    weights = pyro.sample("weights", dist.Normal(0.0, 5.0).expand([x.shape[1]]).to_event(1))
    with pyro.plate("data", len(x), subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(x[rows] @ weights, 0.5), obs=y[rows])


def table(rows):
    """Correlated columns of unlike scales, and the exact posterior's mean and sd."""
    x = torch.randn(rows, 3) @ torch.tensor([[1.0, 0.9, 0.0], [0.0, 0.3, 0.0], [0.0, 0.0, 10.0]])
    y = x @ torch.tensor([-1.0, 0.5, 2.0]) + 0.5 * torch.randn(rows)
    covariance = (4 * x.double().T @ x.double() + torch.eye(3) / 25).inverse()
    return x, y, covariance @ (4 * x.double().T @ y.double()), covariance.diagonal().sqrt()


@pytest.mark.parametrize(
    ("kernel", "batch", "draws"),
    [
        (tt.BAOAB, 32, 100),
        *(pytest.param(each, 100, 1000, marks=pytest.mark.slow) for each in UNADJUSTED),
        pytest.param(tt.TEM, 1, 1000, marks=pytest.mark.slow),
    ],
)
def test_a_regression_on_100_000_rows(kernel, batch, draws):
    x, y, mean, sd = table(100_000)
    run = tt.sample_posterior(regression, (x, y, batch), kernel=kernel, num_samples=draws, seed=0)
    assert "minibatches" in run.report.backend_reason
    for standard in ((run.samples["weights"] - mean) / sd).unbind(-1):
        assert_mean(standard, 0, resolves=0.2)
        assert_mean(standard**2, 1, resolves=0.25, bias=0.03)


def mixture():
    y = torch.tensor([-1.0, 2.5, 3.0, 0.3, 3.4, float("nan")])
    weight = pyro.sample("weight", dist.Beta(2.0, 2.0))
    with pyro.plate("data", 6, subsample_size=2):
        z, own = pyro.sample("z", dist.Bernoulli(weight)), pyro.subsample(y, event_dim=0)
        pyro.sample("y", dist.Normal(3 * z, 1.0).mask(~own.isnan()), obs=own)


def mixture_energy(free):
    y, weight = torch.tensor([-1.0, 2.5, 3.0, 0.3, 3.4]), free.sigmoid()
    likelihood = weight * (-((y - 3) ** 2) / 2).exp() + (1 - weight) * (-(y**2) / 2).exp()
    return -likelihood.log().sum() - 2 * (weight * (1 - weight)).log()


GRID = torch.arange(12.0).view(3, 4) / 4


def crossed():
    weight = pyro.sample("weight", dist.Normal(0.0, 1.0))
    with pyro.plate("j", 4, subsample_size=2) as j, pyro.plate("i", 3, subsample_size=2) as i:
        pyro.sample("y", dist.Normal(weight * GRID[i][:, j], 1.0), obs=torch.ones(()))


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(
    ("model", "energy"),
    [(mixture, mixture_energy), (crossed, lambda w: (w**2 + ((w * GRID - 1) ** 2).sum()) / 2)],
)
def test_each_chain_gets_an_unbiased_gradient_of_its_own(model, energy, compile, monkeypatch):
    monkeypatch.setattr(minibatches, "_BASE", 4)  # As for more rows than float32 can count.
    posterior = minibatches.posterior_of(ModelDensity(model, (), None, None))
    position, exact = (
        {"weight": torch.full((4000,), 2.0)},
        torch.func.grad(energy)(torch.tensor(2.0)),
    )
    with posterior.for_a_run(position, compile):
        slopes = posterior.gradient(position)["weight"]
    assert slopes.std() > 0.1
    assert_mean(slopes, exact, resolves=0.05 * exact)
    torch.testing.assert_close(
        posterior.gradient({"weight": torch.tensor([2.0])})["weight"][0], exact
    )


def test_a_step_reads_its_minibatches_alone_and_never_repeats_them(monkeypatch):
    x, y, *_ = table(1000)
    drawn, rows = [], minibatches._Estimator.rows
    monkeypatch.setattr(
        minibatches._Estimator, "rows", lambda self, n: drawn.append(rows(self, n)) or drawn[-1]
    )
    options = BRIEF | {"step_size": 1e-7}
    run = tt.sample_posterior(regression, (x, y, 8), **options)
    tt.sample_posterior(regression, (x, y, 8), **options, initial_params=run.state)
    steps = torch.cat([each for one in drawn for each in one.values() if len(each) == 4])
    assert steps.shape[1:] == (1, 8)
    assert len(steps.unique(dim=0)) == len(steps) >= 2 * 4 * 5
    assert_identical(tt.sample_posterior(regression, (x, y, 8), **options).samples, run.samples)


def test_a_finished_run_reads_all_the_data():
    x, y, *_ = table(50)
    run = pickle.loads(pickle.dumps(tt.sample_posterior(regression, (x, y, 8), **BRIEF)))
    whole = tt.sample_posterior(regression, (x, y, None), **BRIEF, initial_params=run.state)
    more = tt.sample(run.kernel, run.state, 5)
    torch.testing.assert_close(more.samples, whole.samples)
    pytest.importorskip("arviz")
    exact = dist.Normal(run.samples["weights"] @ x.T, 0.5).log_prob(y)
    torch.testing.assert_close(torch.tensor(run.to_arviz().log_likelihood["y"].values), exact)


def test_a_checkpoint_is_extended_and_knows_its_data(tmp_path):
    x, y, *_ = table(50)
    options = BRIEF | {
        "checkpoint": tmp_path / "run",
        "initial_params": {"weights": torch.zeros(3)},
    }
    first = tt.sample_posterior(regression, (x, y, 8), **options)
    more = tt.sample_posterior(regression, (x, y, 8), **options | {"num_samples": 9})
    assert_identical(more.samples["weights"][:, :5], first.samples["weights"])
    y[37] += 1
    with pytest.raises(ValueError, match=r"data or weights .* changed"):
        tt.sample_posterior(regression, (x, y, 8), **options | {"num_samples": 9})


def test_data_that_change_during_the_run_raise():
    x, y, *_ = table(1000)

    def step_size(step):
        y[500] = step > 0
        return 1e-7

    with pytest.raises(RuntimeError, match="changed during the run"):
        tt.sample_posterior(regression, (x, y, 2), **BRIEF | {"step_size": step_size})


@pytest.mark.slow
def test_separate_modes_still_warn():
    y = 4 + torch.randn(1000)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 3.0))
        with pyro.plate("data", 1000, subsample_size=50) as rows:
            pyro.sample("y", dist.Normal(x**2, 1.0), obs=y[rows])

    with pytest.warns(tt.ConvergenceWarning, match="R-hat"):
        tt.sample_posterior(model, kernel=tt.BAOAB, num_samples=100, seed=0)


@pytest.mark.slow
def test_pyros_driver_takes_minibatches():
    mcmc = pyro.infer.MCMC(
        tt.PyroKernel(models.subsampled, kernel=tt.BAOAB), 1280, 100, disable_progbar=True
    )
    mcmc.run()
    standard = (mcmc.get_samples()["mean"].view(16, -1) - 9 / 5) * 5**0.5
    assert_mean(standard, 0, resolves=0.4)
    assert_mean(standard**2, 1, resolves=0.5)


Y = torch.linspace(0, 9, 40)


def scaled_by_hand(mean, rows):
    pyro.factor("y", -10 * (Y[rows] - mean).square().sum())


def centred_on_the_batch(mean, rows):
    pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[rows] - Y[rows].mean())


@pytest.mark.parametrize(
    ("inside", "outside", "error", "message"),
    [
        (None, scaled_by_hand, ValueError, "no sum over the rows of the plate 'data'"),
        (centred_on_the_batch, None, ValueError, "no sum over the rows"),
        (lambda *_: torch.ones(4) + Y[_[1]], None, ValueError, "any number of rows"),
        (
            lambda m, _: pyro.sample("own", dist.Normal(m, 1.0)),
            None,
            NotImplementedError,
            "'own' is in",
        ),
        (None, lambda *_: pyro.sample("z", dist.Bernoulli(0.5)), NotImplementedError, "site 'z'"),
    ],
)
def test_a_model_that_minibatches_would_get_wrong_is_refused(inside, outside, error, message):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 40, subsample_size=4) as rows:
            inside and inside(mean, rows)
        outside and outside(mean, rows)

    with pytest.raises(error, match=message):
        tt.sample_posterior(model, **BRIEF)


def test_a_subsampled_loop_is_refused():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        for row in pyro.plate("data", 40, subsample_size=4):
            pyro.sample(f"y{row}", dist.Normal(mean, 1.0), obs=Y[row])

    with pytest.raises(NotImplementedError, match="'data' is a loop"):
        tt.sample_posterior(model, **BRIEF)


@pytest.mark.slow
def test_the_step_allows_for_the_noise_that_is_left():
    # Few rows carry all the information, so a minibatch's gradient is mostly noise.
    x = torch.zeros(2000, 1).index_fill(0, torch.arange(20), 1)
    y, sd = x[:, 0] + 0.5 * torch.randn(2000), (80 + 1 / 25) ** -0.5
    options = {"kernel": tt.TEM, "tolerance": 0.05, "num_samples": 300, "seed": 0}
    whole, run = (tt.sample_posterior(regression, (x, y, n), **options) for n in (None, 30))
    plain, noisy = (each.report.step_size * each.state.preconditioner for each in (whole, run))
    assert noisy < plain / 3
    standard = (run.samples["weights"] - 4 * y[:20].sum() * sd**2) / sd
    assert_mean(standard**2, 1, resolves=0.2, bias=0.06)


def test_chains_do_not_start_in_the_neck_of_a_funnel():
    group = torch.arange(2000) % 20
    y = (0.12 * torch.randn(20))[group] + torch.randn(2000)

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("groups", 20):
            level = pyro.sample("level", dist.Normal(0.0, scale))
        with pyro.plate("data", 2000, subsample_size=100) as rows:
            pyro.sample("y", dist.Normal(level[group[rows]], 1.0), obs=y[rows])

    # The density is unbounded as the scale falls to 0. By quadrature the scale is 0.15 ± 0.04.
    run = tt.sample_posterior(model, **BRIEF | {"step_size": 1e-8})
    assert ((run.samples["scale"] - 0.15).abs() < 0.08).all()
