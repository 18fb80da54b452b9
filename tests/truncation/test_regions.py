import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import tem_torch as tt

from helpers import assert_identical, assert_mean, quadratic


def project(region, x):
    return tt.TEM(quadratic, step_size=0.5, truncation=region).init(x, 0).position


REGIONS = [
    tt.Ball(2.0),
    tt.Ball(0.5, center=torch.tensor([1.0, -1.0, 3.0])),
    tt.Box(-1, torch.tensor([0.0, 2.0, math.inf])),
    tt.GrowthBound.polynomial(1, 2, M=4, theta=0.25),
]


@given(region=st.sampled_from(REGIONS), seed=st.integers(0, 1000), scale=st.floats(0.1, 1e3))
def test_a_projection_gives_the_nearest_point_of_the_region(region, seed, scale):
    generator = torch.Generator().manual_seed(seed)
    x, y = scale * torch.randn(2, 30, 3, generator=generator, dtype=torch.float64)
    px, py = project(region, x), project(region, y)
    torch.testing.assert_close(project(region, px), px)
    # The nearest point of a convex set makes an obtuse angle with every other point of it.
    assert ((x - px) * (py - px)).sum(-1).max() <= 1e-9 * scale
    assert ((px - py).norm(dim=-1) <= (x - y).norm(dim=-1) + 1e-12).all()


@pytest.mark.parametrize(
    ("dtype", "size"), [(torch.float32, 1e30), (torch.float32, 3e37), (torch.float64, 1e300)]
)
def test_a_huge_state_is_projected_to_the_boundary_without_overflow(dtype, size):
    x = torch.tensor([[3.0, -4.0]], dtype=dtype)
    torch.testing.assert_close(project(tt.Ball(10), x * size), 2 * x)
    kernel = tt.TEM(drift=lambda _: x * size, diffusion=1.0, step_size=1.0, truncation=tt.Ball(10))
    torch.testing.assert_close(kernel.step(kernel.init(0 * x))[0].position, 2 * x)


def test_a_ball_spans_all_of_a_dict_and_a_box_takes_a_dict_of_bounds():
    def start(region):
        x = {"b": torch.tensor([[4.0, 0.0]]), "a": torch.tensor([3.0])}
        return tt.TEM(lambda x: x["a"], step_size=0.1, truncation=region).init(x).position

    def at(a, b):
        return {"a": torch.tensor([a]), "b": torch.tensor([b])}

    torch.testing.assert_close(start(tt.Ball(1)), at(0.6, [0.8, 0.0]))
    torch.testing.assert_close(start(tt.Box(-1, {"a": 2, "b": 1})), at(2.0, [1.0, 0.0]))
    torch.testing.assert_close(start(tt.Box(-1, [0.5, 2, 3])), at(0.5, [2.0, 0.0]))


@given(x=st.floats(-50, 50))
def test_a_support_folds_a_state_like_a_hall_of_mirrors(x):
    expected = x
    while not 1 <= expected <= 3.5:
        expected = 2 - expected if expected < 1 else 7 - expected
    folded = project(tt.Box(1, 3.5, support=True), torch.tensor([[x]], dtype=torch.float64))
    assert folded.item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("phi", "inverse"),
    [
        (lambda u: 4 * u + 8, lambda v: (v - 8) / 4),
        (math.exp, math.log),
        (torch.cosh, math.acosh),
        (lambda u: u * math.exp(u), lambda v: special.lambertw(v).real),
        (lambda u: 1e9 * u, lambda v: v / 1e9),
    ],
)
@pytest.mark.parametrize("h", [1.0, 2**-10, 1e-12])
def test_a_growth_bound_inverts_any_increasing_phi(phi, inverse, h):
    radius = tt.GrowthBound(phi, M=16, theta=0.25).radius_at(h)
    assert radius == pytest.approx(inverse(16 * h**-0.25), rel=1e-12)


def test_the_polynomial_form_is_the_papers():
    closed = tt.GrowthBound.polynomial(3, 2, M=10, theta=0.4)
    searched = tt.GrowthBound(lambda u: 3 * (1 + 2 * u**2), M=10, theta=0.4)
    assert closed.radius_at(0.01) == pytest.approx(searched.radius_at(0.01), rel=1e-12)
    assert tt.targets.PaperExample.truncation.radius_at(2**-10) == pytest.approx(20.6274, abs=1e-4)


def truncated_normal_run(radius, h, steps=1000):
    start = torch.tensor(stats.truncnorm(-radius, radius).rvs((4000, 1), random_state=0)).float()
    kernel = tt.TEM(quadratic, step_size=h, truncation=tt.Ball(radius))
    return tt.sample(kernel, start, 10, thin=steps // 10, seed=0)


def test_a_ball_that_binds_rarely_but_cuts_much_gives_a_warning():
    with pytest.warns(tt.TruncationWarning, match='truncation="auto"'):
        run = truncated_normal_run(1.5, 2**-10)
    assert_mean(run.report.truncated_fraction, 0.009, resolves=0.003, bias=0.0005)
    assert_mean(run.samples**2, 0.56, resolves=0.04, bias=0.005)


@pytest.mark.parametrize("h", [2**-7, 2**-10, 2**-16])
def test_the_estimate_of_the_mass_cut_off_does_not_shrink_with_the_step(h):
    with pytest.warns(tt.TruncationWarning, match="cuts off about"):
        run = truncated_normal_run(2.0, h)
    mills_bound = 2 * stats.norm.pdf(2) / 2 / (1 - 2 * stats.norm.sf(2))
    assert run.report.cut_mass == pytest.approx(mills_bound, rel=0.3)


def test_a_ball_that_cuts_almost_nothing_gives_no_warning():
    run = truncated_normal_run(4.0, 0.01)
    assert run.report.truncated_fraction.sum() > 0
    assert run.report.cut_mass < 5e-4


def test_a_box_that_cuts_one_coordinate_of_many_gives_a_warning():
    high = torch.full((200,), 10.0).index_fill(0, torch.tensor(7), 2.0)
    kernel = tt.TEM(quadratic, step_size=0.01, truncation=tt.Box(-10, high))
    with pytest.warns(tt.TruncationWarning):
        tt.sample(kernel, torch.zeros(50, 200), thin=1000, seed=0)


@pytest.mark.parametrize("steps", [1, 500])
def test_one_chain_held_on_the_boundary_is_named(steps):
    x0 = torch.zeros(128, 1)
    x0[93] = 100
    kernel = tt.TEM(tt.targets.DoubleWell(), step_size=0.01, truncation=tt.Ball(40))
    with pytest.warns(tt.TruncationWarning, match="holds chain 93 "):
        run = tt.sample(kernel, x0, thin=steps, warmup_steps=100, seed=0)
    assert_identical(run.report.truncated_fraction, (x0[:, 0] > 0).float())


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.LeimkuhlerMatthews, tt.BAOAB, tt.TamedEuler])
def test_a_region_that_misses_the_target_warns_at_any_step(Kernel):
    step = 0.01 if Kernel is tt.BAOAB else 1e-4
    kernel = Kernel(lambda x: quadratic(x - 5), step_size=step, truncation=tt.Box(-1, 1))
    with pytest.warns(tt.TruncationWarning):
        tt.sample(kernel, torch.ones(20, 1), thin=1000, seed=0)


def test_contact_during_warm_up_is_not_reported():
    kernel = tt.TEM(quadratic, step_size=0.001, truncation=tt.Ball(7))
    assert kernel.step(kernel.init(torch.full((50, 1), 9.0), seed=0))[1].truncated.any()
    run = tt.sample(kernel, torch.full((50, 1), 9.0), 50, warmup_steps=1500, seed=0)
    assert run.report.truncated_fraction.sum() == 0


@pytest.mark.parametrize(("radius", "wrong_value"), [(15, 0.225), (40, 1.6)])
def test_the_papers_ball_can_be_stable_and_wrong_and_then_warns(radius, wrong_value):
    lattice = tt.targets.GinzburgLandau()
    x0 = lattice.start(2)
    x0[:, 0, 0, 0] = 100
    kernel = tt.TEM(lattice, step_size=0.01, truncation=tt.Ball(radius))
    with pytest.warns(tt.TruncationWarning, match="holds chains 0, 1"):
        run = tt.sample(kernel, x0, 20, warmup_steps=300, seed=0)
    assert run.samples.square().mean() == pytest.approx(wrong_value, rel=1e-3)


def test_a_distribution_brings_its_own_support():
    kernel = tt.TEM(torch.distributions.Exponential(2.0), step_size=0.002)
    samples = tt.sample(kernel, torch.empty(3000, 1).exponential_(2), 10, thin=100, seed=0).samples
    assert_mean(samples, 0.5, resolves=0.03)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.LeimkuhlerMatthews, tt.BAOAB])
def test_a_drift_that_is_singular_at_a_wall_gives_a_warning(Kernel):
    kernel = Kernel(torch.distributions.Gamma(2.0, 1.0), step_size=0.1)
    with pytest.warns(tt.ConvergenceWarning, match="singular at a wall"):
        tt.sample(kernel, torch.ones(2000, 1), thin=300, seed=0)
