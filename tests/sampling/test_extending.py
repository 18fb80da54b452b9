"""A checkpoint, given a larger `num_samples`."""

import shutil
from pathlib import Path

import pytest
import torch

import tem_torch as tt

import released_0_2
from helpers import KERNELS, assert_identical, quadratic, quartic, warned

X0 = torch.zeros(8, 2)


def assert_extends(kernel, path, counts, **options):
    options = {"seed": 0, "compile": False} | options
    for count in counts:
        run = tt.sample(kernel, X0, count, checkpoint=path, **options)
    whole = tt.sample(kernel, X0, counts[-1], **options)
    assert_identical(run.samples, whole.samples)
    assert_identical(run.state.aux, whole.state.aux)
    assert_identical(run.report.acceptance_rate, whole.report.acceptance_rate)


@pytest.mark.parametrize("Kernel", KERNELS)
def test_the_draws_are_those_of_one_long_run(Kernel, tmp_path):
    assert_extends(Kernel(quartic, step_size=0.1), tmp_path / "run", [7, 8, 20, 20], thin=3)


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        (tt.MALA(quartic), {"thin": "auto", "compile": True}),
        (
            tt.TEM(quartic, step_size=lambda step: 100 / (1000 + step)),
            {"warmup_steps": 9, "thin": 5},
        ),
        pytest.param(
            tt.ParallelTempering(tt.MALA(quartic)), {"compile": True}, marks=pytest.mark.slow
        ),
    ],
    ids=["learnt", "scheduled", "tempered"],
)
def test_nothing_is_learnt_or_planned_anew(kernel, options, tmp_path):
    assert_extends(kernel, tmp_path / "run", [100, 101, 300], **options)


def test_another_schedule_is_still_refused(tmp_path):
    tt.sample(tt.TEM(quartic, step_size=lambda _: 0.01), X0, 5, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another call: step_size"):
        tt.sample(tt.TEM(quartic, step_size=lambda _: 0.02), X0, 9, checkpoint=tmp_path / "run")


def test_the_checks_cover_the_new_draws(tmp_path):
    kernel, x0 = tt.TEM(quadratic, step_size=1e-3), torch.randn(16, 1)
    options = {"thin": 10, "checkpoint": tmp_path / "run", "compile": True}
    warned("R-hat", tt.sample, kernel, x0, 100, **options)
    warned("R-hat", tt.sample, kernel, x0, 101, **options)
    assert not tt.sample(kernel, x0, 20_000, **options).report.warnings


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
def test_a_checkpoint_of_an_earlier_release_is_extended(tmp_path, monkeypatch):
    folder = Path(__file__).parents[1] / "fixtures" / "0.2.0"
    for file in folder.glob("MALT.sampling*"):
        shutil.copy(file, tmp_path)
    expected = torch.load(folder / "expected.pt")
    monkeypatch.setattr(released_0_2, "DRAWS", count := 2 * released_0_2.DRAWS)
    samples = released_0_2.call("MALT", tmp_path / "MALT.sampling").samples
    kept = expected["MALT sampling"]
    assert samples.shape[1] == count
    assert_identical(samples[:, :kept], expected["MALT"][:, :kept])
