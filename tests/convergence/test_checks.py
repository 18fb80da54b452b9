"""The checks along a run, which do not depend on how many draws it keeps."""

import math
import runpy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tem_torch as tt
from tem_torch.convergence.chain_statistics import ChainStatistics, Energies
from tem_torch.convergence.faults import Cause, Thresholds, first_fault
from tem_torch.convergence.halves import Halves
from tem_torch.sampling.checkpoint import Checkpoint

from helpers import assert_mean, quadratic, quartic, slow_for, warned
from manual import ROOT


def two_wells(x):
    return (20 * (x**2 - 1) ** 2 + x).sum(-1)


def banana(x):
    return (100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2) / 20


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.BAOAB, tt.MALT])
@pytest.mark.parametrize("draws", [1, 10])
def test_separate_modes_show_in_a_single_draw(Kernel, draws):
    x0 = torch.tensor([[1.0], [-1.0]]).repeat(32, 1)
    run = warned("chains disagree.*separate modes", tt.sample, Kernel(two_wells), x0, draws)
    assert len(run.report.warnings) == 1


def test_the_report_names_the_few_chains_in_another_mode():
    x0 = -torch.ones(200, 1).index_fill(0, torch.tensor([7, 150]), -1.0)
    report = warned("chains disagree", tt.sample, tt.MALA(two_wells), x0).report
    assert report.odd_chains == (7, 150)
    assert "odd ones    chains 7, 150" in str(report)


def test_an_error_bar_that_misses_the_truth_comes_with_advice_that_works():
    def mean_height(Kernel):
        return tt.estimate(Kernel(banana), torch.zeros(64, 2), lambda x: x[:, 1], 2000, seed=0)

    with pytest.warns(tt.ConvergenceWarning, match=r"tt\.MALT"):
        found = mean_height(tt.TEM)
    assert found.mean + 10 * found.stderr < 11
    assert mean_height(tt.MALT).mean == pytest.approx(11, rel=0.15)


def test_mala_is_not_content_with_the_part_of_a_valley_that_it_can_enter():
    run = warned("MALT", tt.sample, tt.MALA(banana), torch.zeros(128, 2), 10, thin=200)
    assert run.samples[..., 1].mean() < 8


def test_advice_leaves_out_what_is_in_use():
    x0 = torch.zeros(64, 2)
    for kernel, absent in (
        (tt.TEM(banana, preconditioner="auto"), "preconditioner"),
        (
            tt.TEM(drift=tt.GradientDrift(banana), diffusion=2**0.5),
            "MALT",
        ),
    ):
        assert absent not in warned("chains", tt.sample, kernel, x0).report.warnings[0]


@pytest.mark.parametrize("dimension", [1, 3])
def test_a_free_translation_is_named_and_its_differences_are_right(dimension):
    def polymer(x):
        return quadratic(x.diff(dim=1))

    kernel, x0 = tt.LeimkuhlerMatthews(polymer), torch.zeros(256, 6, dimension)
    run = warned("free translation", tt.sample, kernel, x0, 10, thin=100)
    assert len(run.report.warnings) == 1
    assert_mean(run.samples.diff(dim=2) ** 2, 1.0, resolves=0.1)
    assert tt.sample(kernel, x0, observe=polymer, seed=0).report.warnings == ()


@pytest.mark.parametrize("truncation", ["auto", None])
def test_a_log_density_given_as_the_potential_is_asked_about_its_sign(truncation):
    kernel = tt.TEM(lambda x: -quadratic(x), step_size=0.01, truncation=truncation)
    warned("improper.*Check the sign", tt.sample, kernel, torch.zeros(64, 2), 10, thin=100)
    with pytest.raises(tt.DivergenceError, match="Check the sign"):
        tt.sample(kernel, torch.zeros(64, 2), thin=20_000, seed=0)


def test_a_short_run_with_a_given_step_is_neither_judged_nor_probed():
    calls = []

    def energy(x):
        calls.append(len(x))
        return two_wells(x)

    kernel = tt.TEM(energy, step_size=1e-3, truncation=tt.Ball(5))
    run = tt.sample(kernel, torch.linspace(-2, 2, 64)[:, None], 10, thin=6, seed=0, compile=False)
    assert (len(calls), run.report.warnings) == (60, ())


def test_the_checks_survive_a_checkpoint(tmp_path, monkeypatch):
    def run(stop_at=0):
        calls = iter(range(1, 10**6))

        def energy(x):
            if next(calls) == stop_at:
                raise MemoryError
            return two_wells(x)

        kernel = tt.TEM(energy, step_size=1e-3, truncation=None)
        x0 = -torch.ones(32, 1).index_fill(0, torch.tensor(5), -1.0)
        path = tmp_path / "run" if stop_at else None
        return tt.sample(kernel, x0, 2, thin=600, warmup_steps=50, seed=0, checkpoint=path)

    monkeypatch.setattr(Checkpoint, "due", lambda _self: True)
    with pytest.raises(MemoryError):
        run(stop_at=1150)
    with pytest.warns(tt.ConvergenceWarning, match="disagree"):
        resumed, whole = run(stop_at=-1).report, run().report
    assert (resumed.warnings, resumed.odd_chains) == (whole.warnings, (5,))


def evidence_of(draws, **more):
    chains, _, size = draws.shape
    return ChainStatistics(Halves.of(draws), torch.arange(chains), "x[{}]".format, size, **more)


def exact_draws(seed, chains, size):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(chains, 64, size, dtype=torch.float64, generator=generator)


@given(st.integers(0, 999), st.integers(2, 300), st.integers(1, 30), st.floats(-1e3, 1e3))
def test_exact_draws_pass_every_check_wherever_they_lie(seed, chains, size, centre):
    draws = exact_draws(seed, chains, size)
    energy = draws.square().sum(-1) / 2 + centre
    energies = Energies(energy.flatten(), energy.amax(1), 64)
    evidence = evidence_of(draws + centre, virial=draws.square().mean(1), energies=energies)
    assert first_fault(evidence, Thresholds(bias=0.02)) is None


@given(st.integers(0, 999), st.sampled_from([(0.7, Cause.SPREADING), (1.3, Cause.TOO_HOT)]))
def test_a_wrong_temperature_fails_the_virial(seed, case):
    draws = math.sqrt(case[0]) * exact_draws(seed, 128, 3)
    evidence = evidence_of(draws, virial=draws.square().mean(1))
    assert first_fault(evidence, Thresholds(bias=0.02)).cause is case[1]


@given(st.integers(0, 999), st.integers(0, 127))
def test_one_look_at_an_outlying_energy_names_its_chain(seed, chain):
    draws = exact_draws(seed, 128, 3)
    energy = draws.square().sum(-1) / 2
    energy[chain, 10] += 60
    energies = Energies(energy.flatten(), energy.amax(1), 64)
    fault = first_fault(evidence_of(draws, energies=energies), Thresholds())
    assert (fault.cause, fault.chains) == (Cause.OUTLYING, (chain,))


def test_a_spread_that_still_grows_is_caught():
    draws = exact_draws(0, 128, 2) * torch.linspace(1, 1.5, 64)[:, None]
    assert first_fault(evidence_of(draws), Thresholds()).cause is Cause.SPREADING


@pytest.mark.parametrize("chains", slow_for([4, 300], 300))
@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALT])
def test_an_easy_target_gets_no_warning_and_a_short_warm_up(Kernel, chains):
    for seed in range(3):
        report = tt.sample(Kernel(quartic), torch.zeros(chains, 5), seed=seed).report
        assert report.warnings == ()
        report = tt.sample(Kernel(quartic), torch.zeros(chains, 20), seed=seed).report
        assert report.warmup_steps < (500 if Kernel is tt.MALT else 800)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["many_wells", "forty_gaussians", "banana", "stiff_gaussian", "log_gas"]
)
def test_ten_draws_of_a_hard_target_are_right_or_warned(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    benchmark = runpy.run_path(ROOT / "benchmarks" / "right_or_warned.py")
    outcome_of, target = benchmark["outcome_of"], benchmark["TARGETS"][name]()
    # From one start, no chain leaves the nearest of the 40 Gaussians, so there is nothing to see.
    start = "scattered" if name == "forty_gaussians" else "one start"
    with pytest.warns(tt.ConvergenceWarning):
        outcomes = [outcome_of(target, k, start, "10 draws", 1)[0] for k in ("TEM", "BAOAB")]
    assert "wrong, silent" not in outcomes
