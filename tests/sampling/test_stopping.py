"""`target_ess`, `max_seconds`, the counts of gradients, and draws that are worth little."""

import itertools
import math

import arviz
import pyro
import pytest
import torch

import tem_torch as tt
from tem_torch.sampling.checkpoint import Checkpoint

from helpers import KERNELS, assert_identical, assert_mean, quadratic, quartic, warned

X0 = torch.zeros(8, 3)
TEMPERED = pytest.param(lambda energy: tt.ParallelTempering(tt.MALA(energy)), id="tempered")
SLOW_TEMPERED = pytest.param(*TEMPERED.values, id="tempered", marks=pytest.mark.slow)


def smallest_ess(draws):
    return min(float(arviz.ess(each.numpy(), method="bulk")) for each in draws.double().unbind(-1))


@pytest.mark.parametrize("Kernel", [*KERNELS, TEMPERED])
def test_a_run_stops_soon_after_it_has_the_ess_and_its_draws_are_the_plain_ones(Kernel):
    run = tt.sample(Kernel(quartic), X0, target_ess=300, seed=0, compile="native")
    x = run.samples
    bulk, distance = smallest_ess(x), smallest_ess((x - x.mean((0, 1))).abs())
    assert 300 <= min(bulk, 2 * distance) < 600
    plain = tt.sample(Kernel(quartic), X0, x.shape[1], seed=0, compile="native")
    assert_identical(x, plain.samples)
    assert run.state.step == plain.state.step


def test_antithetic_draws_do_not_pass_for_enough():
    kernel = tt.MALT(quadratic, step_size=0.28, num_steps=10, friction=0, jitter=1)
    x = tt.sample(kernel, torch.randn(8, 1), target_ess=400, seed=0).samples
    assert smallest_ess(x) > 2000
    assert 200 <= smallest_ess((x - x.mean()).abs()) < 500


def test_it_is_of_what_is_observed_and_passes_over_constants():
    def observe(x):
        return {"fast": x[:, 0], "never": x[:, 0] > 99}

    kernel = tt.TEM(lambda x: quadratic(x / torch.tensor([1.0, 5, 5])), step_size=0.1)
    run = tt.sample(kernel, X0, target_ess=200, observe=observe, seed=0)
    assert 200 <= smallest_ess(run.samples["fast"][..., None]) < 400


def test_an_angle_at_the_seam_is_measured_round_the_circle():
    kernel = tt.MALA(
        lambda x: 30 * x.cos().sum(-1), truncation=tt.Box(-math.pi, math.pi, periodic=True)
    )
    assert tt.sample(kernel, X0 + 3, target_ess=200, seed=0).summary().ess_bulk.min() >= 200


def test_a_missed_target_warns_at_the_cap():
    kernel = tt.TEM(quadratic)
    run = warned("misses target_ess=400.*num_samples", tt.sample, kernel, X0, 300, target_ess=400)
    assert run.samples.shape == (8, 300, 3)


def test_a_cap_takes_no_memory():
    assert tt.sample(tt.MALT(quadratic), X0, 10**12, target_ess=50, seed=0).samples.shape[1] < 100


def test_failed_chains_do_not_count():
    x0 = X0.index_fill(0, torch.tensor([0, 1, 2, 3]), 50.0)
    kernel = tt.TEM(quartic, step_size=0.1, truncation=None)
    run = tt.sample(kernel, x0, target_ess=200, warmup_steps=100, nonfinite="flag", seed=0)
    assert run.samples[:4].isnan().all()
    assert smallest_ess(run.samples[4:]) >= 200


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"target_ess": 0}, "target_ess must be positive"),
        ({"max_seconds": -1}, "max_seconds must be positive"),
        ({"target_ess": 9, "chain_args": (torch.arange(8.0),)}, "one law"),
    ],
)
def test_a_bad_target_is_refused(options, error):
    with pytest.raises(ValueError, match=error):
        tt.sample(tt.TEM(lambda x, *_: quadratic(x)), X0, **options)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize("Kernel", [tt.BAOAB, tt.MALA, tt.MALT, SLOW_TEMPERED])
def test_calls_that_run_out_of_time_add_up_to_the_whole_one(Kernel, ticking, tmp_path):
    def call(**options):
        return tt.sample(Kernel(quartic), X0, target_ess=600, seed=0, compile="native", **options)

    whole, counts = call(), []
    for seconds in itertools.count(30, 25):
        run = call(max_seconds=seconds, checkpoint=tmp_path / "run")
        counts.append(run.samples.shape[1])
        if not run.report.warnings:
            break
    assert counts[0] == 0
    assert_identical(run.samples, whole.samples)
    assert run.report.gradients >= whole.report.gradients
    assert run.report.warmup_steps == whole.report.warmup_steps
    assert_identical(call(checkpoint=tmp_path / "run").samples, whole.samples)


def test_a_ladders_warm_up_is_saved_round_by_round(tmp_path, monkeypatch):
    def call(**options):
        return tt.sample(tt.ParallelTempering(tt.MALA(quartic)), X0, 20, seed=0, **options)

    def write_and_stop(self, contents, draws, write=Checkpoint.write):
        write(self, contents, draws)
        if (snapshot := contents["run"]["snapshot"]) and snapshot["place"] == (0, 9):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Checkpoint, "due", lambda _self: True)
        patch.setattr(Checkpoint, "write", write_and_stop)
        call(checkpoint=tmp_path / "run")
    assert_identical(call(checkpoint=tmp_path / "run").samples, call().samples)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALT, TEMPERED])
def test_time_that_runs_out_in_warm_up_warns_and_leaves_a_state(Kernel, ticking):
    kernel = Kernel(quartic)
    run = warned("ran out in warm-up", tt.sample, kernel, X0 + 100, 10, max_seconds=15)
    assert run.samples.shape == (8, 0, 3)
    assert run.report.gradients == run.report.warmup_gradients > 0
    assert tt.sample(kernel, run.state).report.warmup_steps > 0


@pytest.mark.parametrize("thin", [1, 7])
def test_time_that_runs_out_later_gives_the_draws_so_far(thin, ticking):
    kernel, options = tt.MALA(quadratic, step_size=0.5), {"thin": thin, "seed": 0, "compile": False}
    run = tt.sample(kernel, X0, 10**12, max_seconds=50, **options)
    assert 0 < run.samples.shape[1] == run.state.step // thin
    whole = tt.sample(kernel, X0, run.state.step + 1, **options | {"thin": 1})
    assert_identical(run.samples, whole.samples[:, thin - 1 : -1 : thin])
    assert_identical(tt.sample(kernel, run.state).samples[:, 0], whole.samples[:, -1])


def test_a_run_that_is_cut_short_is_still_checked(ticking):
    kernel = tt.MALA(lambda x: (20 * (x**2 - 1) ** 2).sum(-1), step_size=0.005)
    x0 = torch.tensor([[1.0], [-1.0]]).repeat(8, 1)
    warned("separate modes", tt.sample, kernel, x0, 10**9, max_seconds=50, warmup_steps=5)


@pytest.mark.parametrize("target", [0.02, 0.014, 0.01, 0.007])
def test_an_estimate_stops_only_at_its_target(target):
    kernel, x0 = tt.MALA(quadratic, step_size=0.5), torch.randn(64, 1)
    found = tt.estimate(kernel, x0, torch.square, 10**6, target_stderr=target, seed=0)
    assert target / 2 < found.stderr <= target


@pytest.mark.parametrize(("chains", "seconds"), [(4, 50), (4, 40), (4, 31), (64, 50)])
def test_an_estimate_ends_with_the_time(chains, seconds, ticking):
    kernel, x0 = tt.MALA(quadratic, step_size=0.5), torch.randn(chains, 1)
    found = tt.estimate(
        kernel, x0, torch.square, 10**12, max_seconds=seconds, seed=0, compile=False
    )
    same = tt.sample(kernel, x0, found.state.step, seed=0, compile=False).samples.square()
    torch.testing.assert_close(found.mean, same.mean((0, 1)))
    assert abs(found.mean - 1) < 4 * found.stderr < 6 / chains**0.25 / 3


def test_an_estimate_with_no_draws_is_no_number(ticking):
    found = warned("in warm-up", tt.estimate, tt.TEM(quadratic), X0, torch.sin, 100, max_seconds=3)
    assert found.mean.isnan().all()


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize("Kernel", [tt.TEM, tt.BAOAB, tt.MALT, SLOW_TEMPERED])
def test_gradients_are_those_counted_from_outside_and_compiled_ones_count_too(Kernel):
    rows = []

    def counted(x):
        rows.append(len(x))
        return quartic(x)

    options = {"thin": 2, "warmup_steps": 60, "seed": 0}
    eager = tt.sample(Kernel(counted), X0.double(), 40, **options).report
    native = tt.sample(Kernel(quartic), X0.double(), 40, compile="native", **options).report
    assert eager.gradients == round(sum(rows) / 8)
    assert native.gradients == pytest.approx(eager.gradients, rel=0.1)
    assert eager.warmup_gradients > 60
    assert eager.gradients - eager.warmup_gradients >= 80


def test_many_draws_that_are_worth_few_say_so():
    kernel, x0 = tt.TEM(lambda x: quadratic(x / torch.tensor([1.0, 3.0]))), torch.zeros(16, 2)
    run = warned(r"16,000 draws are worth.* x\[1\].*target_ess=", tt.sample, kernel, x0, 1000)
    said = float(run.report.warnings[0].split("about ")[1].split()[0])
    assert said == pytest.approx(smallest_ess(run.samples), rel=0.1)
    better = tt.sample(kernel, x0, target_ess=400, thin=20, seed=0)
    assert_mean(better.samples[..., 1] ** 2, 9, resolves=2.5)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_summarys_errors_are_the_scatter_of_its_mean_and_sd(periodic):
    box = tt.Box(-math.pi, math.pi, periodic=True) if periodic else None
    kernel = tt.MALA(
        lambda x: 3 * x.cos().sum(-1) if periodic else quartic(x), step_size=0.05, truncation=box
    )
    run = tt.sample(
        kernel, torch.full((8, 200), 3.0 * periodic), 300, thin=20, warmup_steps=500, seed=0
    )
    summary = run.summary()
    assert (summary.mean % (2 * math.pi) if periodic else summary.mean).std() == pytest.approx(
        summary.mcse_mean.mean().item(), rel=0.2
    )
    assert summary.sd.std() == pytest.approx(summary.mcse_sd.mean().item(), rel=0.2)
    assert "mcse_sd" in str(summary)


def shares_model():
    pyro.sample("shares", pyro.distributions.Dirichlet(torch.tensor([1.0, 3.0, 9.0])))


def test_a_posterior_stops_on_the_ess_of_its_constrained_sites():
    run = tt.sample_posterior(shares_model, num_chains=8, target_ess=1000, seed=0)
    assert 1000 <= smallest_ess(run.samples["shares"]) < 3000
    assert run.to_arviz().sample_stats["diverging"].shape == run.samples["shares"].shape[:2]
    assert_mean(run.samples["shares"][..., 0], 1 / 13, resolves=0.02)


def test_a_posterior_that_runs_out_of_time_has_no_draws_and_a_state(ticking):
    run = warned("ran out in warm-up", tt.sample_posterior, shares_model, max_seconds=9)
    assert run.samples["shares"].shape == (64, 0, 3)
    more = tt.sample_posterior(shares_model, initial_params=run.state, num_samples=50)
    assert more.report.warmup_steps > 0
