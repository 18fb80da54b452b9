"""Coordinates that wrap, against the von Mises law and SciPy's circular statistics."""

import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import tem_torch as tt
from tem_torch.convergence.symmetry import first_angle
from tem_torch.drift import DriftFn
from tem_torch.layout import Layout
from tem_torch.truncation.periods import Periods

from helpers import KERNELS, assert_identical, assert_mean, quadratic, warned

TURN = tt.Box(-math.pi, math.pi, periodic=True)
MEAN_COSINE = special.i1(2) / special.i0(2)


def torsions(x):
    return -2 * (x - 3).cos().sum(-1)  # The well lies across the box's edge.


@given(st.floats(-1e6, 1e6), st.floats(-100, 100), st.floats(0.01, 100))
def test_wrapping_moves_by_whole_periods_into_the_box(x, low, length):
    periods = Periods(*torch.tensor([[low, 0], [low + length, 0]], dtype=torch.float64))
    point = torch.tensor([x, x], dtype=torch.float64)
    wrapped = periods.wrap(point)
    assert periods.low[0] <= wrapped[0] <= periods.high[0]
    assert periods.shortest(wrapped - point).tolist() == [pytest.approx(0, abs=1e-6), 0]


@pytest.mark.parametrize("Kernel", KERNELS)
def test_torsions_are_right_and_wrapped(Kernel):
    run = tt.sample(Kernel(torsions, truncation=TURN), torch.zeros(128, 8), 100, thin=80, seed=0)
    assert run.samples.abs().max() <= math.pi
    assert not run.report.truncated_fraction.any() or Kernel in (tt.MALA, tt.MALT)
    assert_mean((run.samples - 3).cos(), MEAN_COSINE, resolves=0.02, bias=0.005)


@pytest.mark.parametrize("compile", [False, "native"])
@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA, tt.MALT])
def test_the_energy_is_asked_only_inside_the_box(Kernel, compile):
    def energy(x):
        return torch.where((x >= 0) & (x <= 1), (2 * math.pi * x).cos(), math.nan).sum(-1)

    kernel = Kernel(energy, step_size=0.02, truncation=tt.Box(0, 1, periodic=True))
    run = tt.sample(kernel, torch.full((64, 1), 7.1), 50, seed=0, compile=compile)
    assert 0 <= run.samples.min() < 0.05 < 0.95 < run.samples.max() <= 1


@pytest.mark.parametrize("form", ["diag", "dense"])
def test_a_preconditioner_measures_a_narrow_well_across_the_edge(form):
    def energy(x):
        return 400 * x[:, 0].cos() + x[:, 1] ** 2 / 2

    box = tt.Box([-math.pi, -math.inf], [math.pi, math.inf], periodic=[True, False])
    run = tt.sample(tt.MALA(energy, truncation=box, preconditioner=form), torch.ones(64, 2), seed=0)
    learnt = run.kernel.preconditioner
    variances = learnt.diagonal() if form == "dense" else learnt
    assert variances.tolist() == pytest.approx([1 / 400, 1], rel=0.1)
    assert run.report.warmup_steps < 600


def test_the_summary_is_circular():
    box = tt.Box(
        {"a": -math.pi, "b": -50}, {"a": math.pi, "b": 50}, periodic={"a": True, "b": False}
    )
    kernel = tt.MALT(lambda x: torsions(x["a"]) + quadratic(x["b"] - 9), truncation=box)
    run = tt.sample(kernel, {"a": torch.zeros(16, 1), "b": torch.zeros(16, 1)}, 200, seed=0)
    summary, angles = run.summary(), run.samples["a"].double().flatten().numpy()
    assert summary.mean["a"].item() == pytest.approx(stats.circmean(angles, math.pi, -math.pi))
    assert summary.sd["a"].item() == pytest.approx(stats.circstd(angles, math.pi, -math.pi))
    exact = stats.vonmises(2).ppf([0.05, 0.95]) + 3 - [0, 2 * math.pi]
    assert [summary.q5["a"].item(), summary.q95["a"].item()] == pytest.approx(exact, abs=0.2)
    assert summary.rank_r_hat["a"] < 1.05
    assert summary.mean["b"].item() == pytest.approx(run.samples["b"].mean().item())


def test_chains_in_opposite_wells_still_disagree():
    kernel = tt.MALA(lambda x: 30 * (2 * x).cos().sum(-1), truncation=TURN)
    warned("disagree.*sine of x", tt.sample, kernel, torch.linspace(-2, 2, 32)[:, None], 100)


def test_an_angle_that_no_box_wraps_is_named():
    run = warned(
        "periodic in x.*periodic=True",
        tt.sample,
        tt.TEM(torsions),
        torch.zeros(128, 2),
        100,
        thin=20,
    )
    assert len(run.report.warnings) == 1
    assert run.report.warmup_steps < 2000


def test_an_energy_that_jumps_at_the_edge_warns():
    kernel = tt.TEM(lambda x: x.sum(-1) / 3, truncation=TURN)
    warned("energy jumps", tt.sample, kernel, torch.zeros(64, 1))


def test_other_tools_wrap_too():
    kernel, x = tt.TEM(torsions, step_size=0.05, truncation=TURN), torch.full((64, 1), 3.1)
    assert kernel.transition(x).sample((9,)).abs().max() <= math.pi
    with pytest.raises(NotImplementedError, match="periodic"):
        kernel.transition(x).log_prob(x)
    coupling = tt.coupling.MixedCoupling(kernel)
    assert (coupling.step(coupling.init(x, -x, seed=0)).meeting_times == 1).float().mean() > 0.8
    assert tt.diagnostics.strong_error(kernel, x, 1.0, [2**-4], 2**-7, seed=0).errors < 0.05
    weight = torch.nn.Parameter(x.clone())
    weight.grad = -torch.ones_like(weight)
    tt.LangevinOptimizer([weight], 1.0, num_data=1, temperature=0, truncation=TURN).step()
    torch.testing.assert_close(weight.detach(), x + 1 - 2 * math.pi)


def test_a_box_is_stored_and_shown_with_its_flags(tmp_path):
    box = tt.Box(0, [1, 2], periodic=[False, True])
    assert repr(pickle.loads(pickle.dumps(box))).endswith("periodic=[False, True])")
    assert "periodic" not in repr(tt.Box(0, 1, periodic=[False, False]))
    kernel, options = (
        tt.MALA(quadratic, step_size=0.1, truncation=box),
        {"checkpoint": tmp_path / "run"},
    )
    first, again = (tt.sample(kernel, torch.ones(2, 2), 3, seed=0, **options) for _ in range(2))
    assert_identical(first.samples, again.samples)
    with pytest.raises(ValueError, match="truncation was"):
        tt.sample(kernel.replace(truncation=tt.Box(0, [1, 2])), torch.ones(2, 2), 3, **options)


def test_bad_input():
    with pytest.raises(ValueError, match="finite low and high"):
        tt.Box(0, math.inf, periodic=True)
    with pytest.raises(TypeError, match="periodic must be a bool"):
        tt.Box(0, 1, periodic=[0, 2])
    for box, message in [
        (tt.Box(0, [1, math.inf], periodic=[True, True]), "finite low and high"),
        (tt.Box(0, 1, periodic=[True] * 3), r"periodic has shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            tt.TEM(quadratic, truncation=box).init(torch.zeros(2, 2))


def test_particles_that_a_shift_would_collide_are_no_angles():
    def pair(x):
        return (x[:, 0] - x[:, 1]) ** -12 + x.square().sum(-1)

    x = torch.tensor([-0.5, 0.5]).repeat(32, 1)
    drift_fn = DriftFn(tt.GradientDrift(pair), Layout.of(x), x.dtype)
    assert first_angle(drift_fn, x, None) is None
