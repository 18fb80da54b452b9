"""What the figures hold, and the script that makes the paper's."""

import math
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import tem_torch as tt

from helpers import quadratic

KERNEL = tt.TEM(quadratic, step_size=0.1, truncation=None)
TARGET = Normal(torch.zeros(2), 1.0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return plt.subplots()[1]


@pytest.fixture(scope="module")
def run():
    return tt.sample(KERNEL, torch.full((300, 2), 5.0), 80, seed=0)


def test_traces(run, ax):
    assert tt.plots.traces(run, 1, max_chains=3, ax=ax) is ax
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], run.samples[:3, :, 1])
    assert ax.get_ylabel() == "x[1]"
    with pytest.raises(ValueError, match="coordinate must be below"):
        tt.plots.traces(run, 2)
    with pytest.raises(ValueError, match="several draws"):
        tt.plots.traces(run.samples[0])


@pytest.mark.parametrize("form", ["distribution", "samples", "reference"])
def test_marginal_draws_the_targets_density(form, ax):
    target = tt.targets.Gaussian([0.0, 3.0], [1.0, 4.0])
    given = {
        "distribution": lambda: target.distribution,
        "samples": lambda: target.distribution.sample((100_000,)),
        "reference": lambda: tt.diagnostics.gibbs_reference(target, -12, 18, cells=500),
    }[form]()
    assert tt.plots.marginal(torch.randn(50, 2), given, 1, ax=ax) is ax
    x, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm(3, 2).pdf(x), atol=0.01)
    assert np.ptp(x) > 12


def test_joint_density_peaks_at_the_mode(ax):
    x = torch.randn(20_000, 3) * torch.tensor([1.0, 9.0, 2.0]) + torch.tensor([5.0, 0.0, -3.0])
    assert tt.plots.joint_density(x, (0, 2), smoothing=1, ax=ax) is ax
    contours = ax.collections[0]
    assert contours.zmax == pytest.approx(1 / (4 * math.pi), rel=0.1)
    assert contours.get_paths()[-1].vertices.mean(0) == pytest.approx([5, -3], abs=0.4)


def test_w1_along_run_falls_to_its_floor(run, ax):
    assert tt.plots.w1_along_run(run, TARGET, seed=0, ax=ax) is ax
    distances, floor = ax.lines[0].get_ydata(), ax.lines[1].get_ydata()[0]
    assert distances[0] == pytest.approx(4.5 * math.sqrt(2) * 2 / math.pi, rel=0.2)
    assert distances[-10:].mean() == pytest.approx(floor, rel=0.5)


def test_step_error_has_guides_of_the_given_slopes(ax):
    result = tt.diagnostics.strong_error(KERNEL, torch.ones(20, 1), 1, [0.5, 0.125, 0.25], 2**-5)
    assert tt.plots.step_error(result, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.errors[[1, 2, 0]])
    slopes = [np.polyfit(*np.log(line.get_data()), 1)[0] for line in ax.lines[-2:]]
    assert slopes == pytest.approx([0.5, 1])
    with pytest.raises(TypeError, match="strong_error"):
        tt.plots.step_error(result.errors)


def test_meeting_times_keep_the_unmet_pairs(ax):
    coupling = tt.coupling.MixedCoupling(KERNEL)
    state = coupling.run(coupling.init(torch.zeros(100, 1), torch.ones(100, 1), seed=0), 3)
    assert tt.plots.meeting_times(state, ax=ax) is ax
    assert 0 < ax.lines[0].get_ydata()[-1] == pytest.approx(1 - state.met.float().mean().item())


def test_convergence_makes_its_own_axes():
    result = tt.coupling.convergence_bound(KERNEL, torch.ones(50, 1), lag=40, seed=0)
    line = tt.plots.convergence(result).lines[0]
    np.testing.assert_array_equal(line.get_data(), [result.steps, result.bound])


@pytest.mark.slow
def test_the_quick_reproduction_makes_every_figure(tmp_path, capsys):
    script = runpy.run_path(Path(__file__).parents[1] / "examples" / "reproduce_paper.py")
    script["main"](["--quick", "--out", str(tmp_path)])
    in_docs = (Path(__file__).parents[1] / "docs" / "figures").glob("paper_*.png")
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in in_docs}
    printed = capsys.readouterr().out
    assert "Euler: diverges" in printed
    assert "from 0, TEM, ball of radius 15: 0.2250 ± 0.0000, with a warning" in printed


def test_the_ladder():
    target = tt.targets.GaussianMixture([[-9.0], [9.0]])
    run = tt.sample(tt.ParallelTempering(tt.MALA(target)), target.start(16), 20, seed=0)
    (line,) = tt.plots.ladder(run).lines
    assert line.get_xdata().tolist() == run.report.betas.tolist()
    assert line.get_ydata()[[0, -1]].tolist() == pytest.approx([0, run.report.barrier])
    with pytest.raises(TypeError, match="ParallelTempering"):
        tt.plots.ladder(run.samples)
