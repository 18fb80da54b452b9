"""The mixed coupling, and the lagged couplings on it."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tem_torch as tt
from tem_torch.coupling import MixedCoupling, convergence_bound, unbiased_estimate

from helpers import assert_identical, assert_mean, quadratic, quartic

EXAMPLE = tt.targets.PaperExample()
GAUSSIAN = tt.TEM(quadratic, step_size=0.1, truncation=None)
MEANS = torch.tensor([[0.3, 0.1], [0.0, 0.25]], dtype=torch.float64)


def one_step(pairs, diffusion=EXAMPLE.diffusion, **settings):
    kernel = tt.TEM(drift=torch.zeros_like, diffusion=diffusion, step_size=0.04, truncation=None)
    coupling = MixedCoupling(kernel, **settings)
    return coupling.step(coupling.init(*MEANS[:, None].expand(2, pairs, 2), seed=0))


def assert_gaussian(points, mean, covariance):
    white = (points - mean) @ torch.linalg.cholesky(covariance).inverse().T
    for angle in torch.linspace(0, math.pi, 7)[:-1]:
        shadow = white[:, 0] * angle.cos() + white[:, 1] * angle.sin()
        assert stats.kstest(shadow, "norm").pvalue > 1e-4


@pytest.mark.parametrize(("m", "meeting"), [(8, 0.20226), (0.3, 0.180)])
def test_one_step_has_the_reference_values(m, meeting):
    state = one_step(200_000, R=20, m=m)
    assert_mean((state.x - state.y).norm(dim=-1), 0.33541, resolves=0.004)
    assert_mean(state.met, meeting, resolves=0.005, bias=0.001 * (m < 1))
    for points, mean in zip((state.x, state.y), MEANS, strict=True):
        assert_gaussian(points, mean, 0.04 * EXAMPLE.diffusion @ EXAMPLE.diffusion.T)


def test_a_wide_diffusion_keeps_the_partners_law():
    sigma = torch.tensor([[1.0, 0.5, -1.0], [0.0, 2.0, 0.3]], dtype=torch.float64)
    assert_gaussian(one_step(50_000, sigma).y, MEANS[1], 0.04 * sigma @ sigma.T)


def test_pairs_move_in_step_beyond_twice_the_radius():
    length = (MEANS[0] - MEANS[1]).norm().item()
    far = one_step(100, R=0.49 * length)
    torch.testing.assert_close(far.x - far.y, (MEANS[0] - MEANS[1]).expand(100, 2))
    assert one_step(100, R=0.51 * length).met.any()


@pytest.mark.parametrize("scheme", [tt.TEM, tt.TamedEuler])
def test_each_side_follows_the_kernel(scheme):
    kernel = scheme(
        quartic,
        step_size=0.05,
        temperature=2.0,
        preconditioner=torch.tensor([[1.0, 0.5], [0.5, 2.0]]),
        truncation=tt.Box(-1.5, 4, support=False),
    )
    x, y, coupling = torch.zeros(4000, 2), torch.full((4000, 2), 2.0), MixedCoupling(kernel)
    state = coupling.run(coupling.init(x, y, seed=0), 8)
    alone, other = kernel.init(x, seed=0), kernel.init(y, seed=1)
    for _ in range(8):
        alone, other = kernel.step(alone)[0], kernel.step(other)[0]
    assert_identical(state.x, alone.position)
    assert 0.1 < state.met.float().mean() < 0.9
    assert tt.diagnostics.compare(state.y, other.position, seed=0, num_projections=8)


@given(st.integers(0, 2**32), st.floats(1e-3, 0.5), st.sampled_from([0.0, 1e-30, 1e-3, 1.0]))
def test_pairs_that_have_met_stay_together(seed, step_size, gap):
    coupling = MixedCoupling(tt.TEM(quartic, step_size=step_size, truncation=tt.Ball(2)), m=0.5)
    state = coupling.init(torch.zeros(16, 2), torch.full((16, 2), gap), seed)
    times = torch.where(state.met, 0, math.inf)
    for step in range(1, 9):
        before, state = state.met, coupling.step(state)
        assert (state.met | ~before).all()
        times[state.met & ~before] = step
    assert_identical(state.meeting_times, times)


def test_dicts_arguments_and_an_automatic_region():
    def potential(x, centre):
        return quartic(x["a"] - centre) + quadratic(x["b"])

    coupling = MixedCoupling(tt.TEM(potential, step_size=0.05))
    x = {"a": torch.zeros(50, 1), "b": torch.zeros(50, 2, 2)}
    y = {"a": torch.full((50, 1), 1e10), "b": torch.ones(50, 2, 2)}
    state = coupling.step(coupling.init(x, y, seed=0), 3.0)
    state = coupling.run(state, 299, args=(3.0,))
    assert repr(state) == "CoupledState(pairs=50, met=50, step=300)"
    assert_identical(state.x, state.y)
    assert_mean(state.y["a"], 3, resolves=0.7)


def test_the_papers_pairs_meet_at_the_reference_times_on_the_compiled_path():
    coupling = MixedCoupling(EXAMPLE.kernel(2**-7), R=EXAMPLE.R, m=8)
    x = torch.tensor([5.0, 0.0]).repeat(1000, 1)
    start = coupling.init(x, -x, seed=0)
    compiled, eager = (coupling.run(start, 7, compile=each) for each in (True, False))
    torch.testing.assert_close(compiled.y, eager.y)
    times = coupling.run(compiled, 512 * 2**7 - 7, compile=True).meeting_times / 2**7
    for t, share in (16, 0.03), (64, 0.48), (256, 0.94), (512, 0.999):
        # The reference is from 1000 pairs too.
        error = math.sqrt(2 * max(share * (1 - share), 0.003) / 1000)
        assert (times <= t).float().mean().item() == pytest.approx(share, abs=4 * error)


def test_the_papers_example_has_not_converged_at_its_horizon():
    kernel = EXAMPLE.kernel(2**-7)
    run = tt.sample(kernel, EXAMPLE.start(2000), thin=16 * 2**7, seed=0)
    assert_mean(run.samples[..., 0], 3.65, resolves=0.25, bias=0.02)
    assert_mean(run.samples[..., 1], 1.14, resolves=0.35, bias=0.02)
    result = convergence_bound(kernel, EXAMPLE.start(1000), lag=128 * 2**7, seed=0, compile=True)
    # The invariant mean is 0, so |E X| is a lower bound on the distance.
    assert math.hypot(3.65, 1.14) < result.at(16 * 2**7) < 10
    assert result.warmup_steps(1.0) > 64 * 2**7


def test_the_coupling_refuses_what_it_cannot_couple():
    x = torch.zeros(4, 2)
    with pytest.raises(TypeError, match="TEM or TamedEuler"):
        MixedCoupling(tt.MALA(quadratic))
    with pytest.raises(ValueError, match="m positive"):
        MixedCoupling(GAUSSIAN, m=0)
    with pytest.raises(ValueError, match=r"run\.kernel"):
        MixedCoupling(tt.TEM(quadratic)).init(x, x)
    for y in x[:1], x.double():
        with pytest.raises(ValueError, match="must agree"):
            MixedCoupling(GAUSSIAN).init(x, y)
    coupling = MixedCoupling(tt.TEM(quartic, step_size=0.1, truncation=None))
    with pytest.raises(tt.DivergenceError, match="chain 3"):
        coupling.run(coupling.init(x, torch.tensor([0, 0, 0, 100.0])[:, None] + x), 20)


def gaussian_distance(start, step):
    """W1 between two normals is the mean size of a third."""
    decay, spread = 0.9**step, math.sqrt(1 / 0.95)
    shift, stretch = start * decay, spread * decay**2 / (1 + math.sqrt(1 - decay**2))
    return stats.foldnorm(shift / stretch, scale=stretch).mean() if shift < 8 * stretch else shift


@pytest.mark.parametrize("lag", [37, 100])
def test_the_bound_lies_above_the_known_distance_and_near_it(lag):
    result = convergence_bound(GAUSSIAN, torch.full((2000, 1), 10.0), lag=lag, seed=0)
    exact = torch.tensor([gaussian_distance(10, step) for step in result.steps.tolist()])
    assert result.unmet == 0
    assert (result.bound > exact).all()
    # In one dimension the coupling seldom swaps a pair's order, so the bound is all but attained.
    clear = exact > 0.1
    assert ((result.estimate - exact).abs() < 4 * result.stderr + 0.02 * exact)[clear].all()
    needed = math.log(0.1 / 10) / math.log(0.9)
    assert needed <= result.warmup_steps(0.1) <= needed + 12
    assert result.at(10**6) == result.bound[-1] > 0
    with pytest.raises(ValueError, match="more pairs"):
        result.warmup_steps(1e-6)


def test_a_short_lag_sums_many_terms_and_warns():
    with pytest.warns(tt.ConvergenceWarning, match="lag=2 is short"):
        result = convergence_bound(GAUSSIAN, torch.full((2000, 1), 10.0), lag=2, seed=0)
    assert abs(result.estimate[0] - 10) < 4 * result.stderr[0] + 0.5 < 2


def test_unmet_pairs_make_the_bound_infinite_and_the_estimate_nan():
    x0, settings = torch.full((100, 1), 10.0), {"lag": 50, "max_steps": 25, "seed": 0}
    with pytest.warns(tt.ConvergenceWarning, match="have not met"):
        result = convergence_bound(GAUSSIAN, x0, **settings)
    assert 0 < result.unmet < 100
    assert result.at(0) == result.at(1000) == math.inf
    assert result.estimate.isinf().all()
    with pytest.raises(ValueError, match="max_steps"):
        result.warmup_steps(100)
    with pytest.warns(tt.ConvergenceWarning, match="have not met"):
        estimate = unbiased_estimate(GAUSSIAN, x0, torch.square, 5, **settings)
    assert estimate.mean.isnan().all()
    assert estimate.stderr.isinf().all()
    assert estimate.unmet == result.unmet


@pytest.mark.parametrize(("num_steps", "thin"), [(1, 1), (7, 1), (31, 3)])
def test_the_estimate_has_no_warm_up_bias(num_steps, thin):
    def moments(x):
        return {"mean": x[:, 0], "square": x[:, 0] ** 2}

    x0 = torch.full((40_000, 1), 5.0)
    result = unbiased_estimate(GAUSSIAN, x0, moments, num_steps, lag=12, thin=thin, seed=0)
    # Without the correction, the means would be from 0.3 to 1.3.
    assert abs(result.mean["mean"]) < 4 * result.stderr["mean"] < 0.06
    assert abs(result.mean["square"] - 1 / 0.95) < 4 * result.stderr["square"] < 0.15


@pytest.mark.parametrize(
    ("kernel", "pairs", "settings", "message"),
    [
        (GAUSSIAN, 5, {"lag": 4}, "at least 20"),
        (GAUSSIAN, 50, {"lag": 0}, "lag"),
        (GAUSSIAN, 50, {"lag": 1, "max_steps": 10**12}, "GiB"),
        (GAUSSIAN.replace(step_size=lambda step: 0.1), 50, {"lag": 4}, "schedule"),
        (GAUSSIAN.replace(temperature=0), 50, {"lag": 4}, "positive temperature"),
        (tt.TEM(quadratic), 50, {"lag": 4}, r"run\.kernel"),
    ],
)
def test_lagged_couplings_refuse_bad_settings(kernel, pairs, settings, message):
    with pytest.raises(ValueError, match=message):
        convergence_bound(kernel, torch.zeros(pairs, 1), **settings)
