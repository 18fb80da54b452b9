"""A function that the judge cannot see through is found out during the run, or at its end."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.utils.dlpack import from_dlpack, to_dlpack

import tem_torch as tt
from tem_torch.compiler.capture import backstop

from helpers import KERNELS, assert_identical, assert_mean, quadratic, slow_for

X0 = torch.zeros(256, 2)


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(backstop, "_SHARE", math.inf)


@pytest.fixture
def only_at_the_end(monkeypatch):
    monkeypatch.setattr(backstop, "_SHARE", 1e-12)


def smuggled(x):
    """A copy of `x`, which no recorder can tell from data."""
    return from_dlpack(to_dlpack(x.detach())).clone()


def stiffer_away_from_0(x):
    return quadratic(x) * (1 + 3 * (smuggled(x).abs().sum(-1) > 0))


def sample(energy=stiffer_away_from_0, count=40, thin=10, **options):
    kernel = tt.TEM(energy, step_size=0.05, truncation=None)
    return tt.sample(kernel, X0, count, thin=thin, seed=0, **options)


def test_the_end_of_a_run_is_checked(only_at_the_end):
    with pytest.warns(
        tt.ConvergenceWarning, match="Steps 0 to 3999, and so draws 0 to 39 "
    ) as said:
        run = sample(thin=100)
    assert run.report.warnings == (str(said[0].message),)
    assert "no longer gives" in run.report.backend_reason


@pytest.mark.parametrize("one_length", [False, True])
def test_a_large_batch_is_checked_on_some_rows(one_length, only_at_the_end, monkeypatch):
    monkeypatch.setattr(backstop, "_LARGE_BATCH", 1)
    weights = torch.ones(len(X0) if one_length else 1)
    assert sample(lambda x: weights * quadratic(x), compile="native").report.compiler == "native"
    with pytest.raises(RuntimeError, match="may be wrong"):
        sample(lambda x: weights * stiffer_away_from_0(x), compile="native")


def test_insisting_on_compiling_makes_it_an_error(only_at_the_end):
    with pytest.raises(RuntimeError, match=r"draws 0 to 39 .* may be wrong"):
        sample(compile=True)


@pytest.mark.parametrize("Kernel", slow_for(KERNELS, tt.MALT))
def test_the_rest_of_the_run_samples_the_function_itself(Kernel, always):
    kernel = Kernel(stiffer_away_from_0, step_size=0.05, truncation=None)
    options = {"thin": 4, "warmup_steps": 100, "seed": 0}
    with pytest.warns(tt.ConvergenceWarning) as said:
        run = tt.sample(kernel, X0, 300, **options)
    assert str(said[0].message).startswith("Steps 0 to ")
    eager = tt.sample(kernel, X0, 300, **options, compile=False).samples[:, 200:].square().mean()
    assert run.report.backend == "eager"
    assert_mean(run.samples[:, 200:].square(), eager.item(), resolves=0.1)


def test_data_that_a_schedule_changes_are_found_out(only_at_the_end):
    centre = torch.zeros(2)

    def step_size(step):
        centre.fill_(step // 1000)
        return 0.05

    kernel = tt.TEM(lambda x: quadratic(x - centre), step_size=step_size, truncation=None)
    with pytest.raises(RuntimeError, match="no longer gives"):
        tt.sample(kernel, X0, thin=2000, seed=0, compile="native")


def large_centre(inference=False):
    with torch.inference_mode(inference):
        return torch.arange(40_000.0).div(40_000).view(200, 200)


def with_a_schedule_that(writes, centre, **options):
    def step_size(step):
        if step == 100:
            with torch.inference_mode(centre.is_inference()):
                writes(centre)
        return 0.05

    kernel = tt.TEM(lambda x: quadratic(x - centre), step_size=step_size, truncation=None)
    return tt.sample(kernel, torch.zeros(2, *centre.shape), thin=200, seed=0, **options)


WRITES = {
    "all": lambda centre: centre.fill_(1),
    "one": lambda centre: centre[77, 3].add_(1),
    "a block of 512 through .data": lambda centre: centre.data[8:24, :32].mul_(2),
    "a shuffle": lambda centre: centre.copy_(centre.roll(1, 0)),
}


@pytest.mark.parametrize("name", WRITES)
@pytest.mark.parametrize("inference", [False, True])
def test_a_change_to_a_large_tensor_is_found_out(name, inference, only_at_the_end):
    with pytest.raises(RuntimeError, match=r"no longer gives .* changed in place"):
        with_a_schedule_that(WRITES[name], large_centre(inference), compile="native")


def test_writes_that_change_nothing_that_is_read_raise_no_alarm(always):
    def writes(centre):
        centre.mul_(1)
        table[:, 100:] = 7

    table = large_centre()
    runs = [with_a_schedule_that(writes, table[:, :100], compile=c) for c in ("native", False)]
    torch.testing.assert_close(runs[0].samples, runs[1].samples)


def test_a_models_large_data_may_change_between_runs_but_not_during_one(only_at_the_end):
    data = torch.zeros(20_000)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("data", dist.Normal(mean, 100.0).expand([len(data)]).to_event(1), obs=data)

    def run(step_size):
        options = {"kernel": tt.TEM, "step_size": step_size, "truncation": None, "thin": 1}
        return tt.sample_posterior(model, num_samples=200, warmup_steps=50, seed=0, **options)

    def drifting(step):
        data.fill_(step // 100)
        return 0.1

    first = run(0.1)
    data.fill_(3)
    again = tt.sample(first.kernel, first.state, 200, warmup_steps=50)
    assert again.report.compiler == "native"
    assert_mean(again.samples["mean"], 2.0, resolves=0.5)
    with pytest.raises(RuntimeError, match=r"changed during the run|no longer gives"):
        run(drifting)


def test_an_observed_function_is_checked_too(only_at_the_end):
    with pytest.raises(RuntimeError, match="the observed function no longer gives"):
        sample(quadratic, observe=lambda x: x + smuggled(x), compile="native")


def test_a_training_loop_is_checked_between_its_recordings(monkeypatch):
    def energy(x):  # Only the last of the chains feels it, and each call checks the first few.
        return quadratic(x) + (x * smuggled(x).sub(5).relu()).sum(-1)

    monkeypatch.setattr(backstop, "_SHARE", math.inf)
    kernel = tt.TEM(energy, step_size=0.001, truncation=None)
    chains = tt.PersistentChains(kernel, torch.distributions.Normal(X0[0], 0.1), 64, 0, seed=0)
    chains.sample(64, 5, compile="native")
    chains.positions[-1] = 9
    with pytest.raises(RuntimeError, match="no longer gives"):
        chains.sample(64, 5, indices=torch.arange(64), compile="native")


@pytest.mark.parametrize("Kernel", KERNELS)
def test_checks_change_no_draw_and_raise_no_alarm(Kernel, monkeypatch):
    kernel, runs = Kernel(quadratic, step_size=0.1, truncation=None), []
    for share in math.inf, 1e-12:
        monkeypatch.setattr(backstop, "_SHARE", share)
        options = {"warmup_steps": 100, "observe": torch.sin, "seed": 0, "compile": "native"}
        runs.append(tt.sample(kernel, X0, 20, thin=20, **options).samples)
    assert_identical(*runs)


def test_a_drift_that_has_vanished_raises_no_alarm(always):
    data = torch.randn(100, 1, 2)
    kernel = tt.TEM(
        lambda x: (x - data).square().mean(0).sum(-1), step_size=0.1, temperature=0, truncation=None
    )
    run = tt.sample(kernel, X0, thin=1000, compile="native")
    torch.testing.assert_close(run.samples[:, 0], data.mean(0).expand(256, 2))


@pytest.mark.parametrize("groups", [1, 16])
def test_checks_take_under_two_percent_of_the_time(groups, monkeypatch):
    now = 0.0
    monkeypatch.setattr(backstop.time, "perf_counter", lambda: now)
    monkeypatch.setattr(backstop, "sharers", lambda: groups)
    budgets, checking = [backstop.Budget(1.0) for _ in range(groups)], 0.0
    while now < 30_000:
        now += 1
        for budget in filter(backstop.Budget.allows_a_check, budgets):
            with budget.spent():
                now, checking = now + 3, checking + 3
    assert 0.002 < checking / now < 0.02
