"""`w1`, `sliced_w1` and `gibbs_reference`, against SciPy and closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch import distributions as dist

import tem_torch as tt
from tem_torch.diagnostics import gibbs_reference, sliced, sliced_w1, w1

from helpers import assert_identical, assert_mean, quadratic

DISTANCES = pytest.mark.parametrize("distance", [w1, sliced_w1])
numbers = st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=12)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def short_run(x0, potential=quadratic, **options):
    kernel = tt.TEM(potential, step_size=0.1, truncation=None)
    return tt.sample(kernel, x0, 6, seed=0, **options)


@DISTANCES
def test_five_points_against_960_match_scipy_both_ways(distance):
    x, y = randn(5), randn(960) + 0.3
    assert distance(x, y).item() == pytest.approx(stats.wasserstein_distance(x, y), rel=1e-12)
    assert distance(y, x).item() == pytest.approx(distance(x, y).item(), rel=1e-12)


@given(numbers, numbers, st.booleans())
def test_one_dimension_matches_scipy_with_ties_and_weights(x, y, weighted):
    a, b = (np.arange(len(each)) % 3 + (len(each) == 1) if weighted else None for each in (x, y))
    expected = stats.wasserstein_distance(x, y, a, b)
    assert w1(x, y, x_weights=a, y_weights=b).item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("weighted", [False, True])
def test_several_dimensions_match_a_linear_programme(weighted):
    x, y = randn(5, 3), randn(40, 3) + 1
    a, b = (torch.rand(5).double(), torch.rand(40).double()) if weighted else (None, None)
    expected = stats.wasserstein_distance_nd(x, y, a, b)
    assert w1(x, y, x_weights=a, y_weights=b).item() == pytest.approx(expected, rel=1e-7)
    assert w1(y, x, x_weights=b, y_weights=a).item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("size", [1, 3, 50])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_clouds_centred_at_1000_lose_nothing(size, dtype):
    x = (torch.randn(200, size) + 1000).to(dtype)
    shift = torch.full((size,), 2.0**-7)
    assert w1(x, x.float()) == sliced_w1(x, x.double()) == 0
    assert w1(x, x + shift).item() == pytest.approx(shift.norm().item(), rel=1e-6)
    near_zero = sliced_w1(x - 1000, x - 1000 + shift, seed=0).item()
    assert sliced_w1(x, x + shift, seed=0).item() == pytest.approx(near_zero, rel=1e-4)
    assert w1(x, x.float()).dtype == sliced_w1(x, x.float()).dtype == dtype


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_exact_distance_scales(scale):
    x, y = randn(40, 2), randn(50, 2)
    assert w1(scale * x, scale * y).item() / scale == pytest.approx(w1(x, y).item(), rel=1e-9)


def test_a_far_outlier_does_not_blur_the_other_distances():
    x, y, outlier = randn(40, 2), randn(40, 2), torch.full((1, 2), 1e10)
    both = w1(torch.cat([x, outlier]), torch.cat([y, outlier]))
    assert both.item() == pytest.approx(w1(x, y).item() * 40 / 41, rel=1e-3)


@pytest.mark.parametrize(
    ("target", "same"),
    [
        (dist.Normal(1.0, 2.0), stats.norm(1, 2)),
        (dist.Normal(1000.0, 2.0**-7), stats.norm(1000, 2.0**-7)),
        (dist.Exponential(2.0), stats.expon(scale=0.5)),
        (dist.Gamma(0.5, 1.0), stats.gamma(0.5)),
        (dist.Uniform(0.0, 1.0), stats.uniform()),
        (dist.LogNormal(0.0, 1.0), stats.lognorm(1)),
        (dist.Independent(dist.Laplace(torch.zeros(1), 1.0), 1), stats.laplace()),
        (tt.targets.Gaussian(1.0, 4.0).distribution, stats.norm(1, 2)),
    ],
)
def test_against_a_cdf_matches_quadrature_of_the_quantiles(target, same):
    x = same.mean() + same.std() * torch.tensor([-3.0, -0.2, 0.1, 1.5]).double()
    levels = [0, 0.1, 0.3, 0.6, 1]
    expected = sum(
        integrate.quad(lambda p, at=at: abs(same.ppf(p) - at), low, high, epsabs=1e-7)[0]
        for at, low, high in zip(x.tolist(), levels, levels[1:], strict=False)
    )
    assert w1(x, target, x_weights=[1, 2, 3, 4]).item() == pytest.approx(expected, rel=2e-5)


def test_a_float32_mixture_and_a_law_without_a_cdf():
    components = dist.Normal(torch.tensor([-20.0, 0.0, 20.0]), 1.0)
    mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(3)), components)
    expected = (40 + math.sqrt(2 / math.pi)) / 3
    assert w1(torch.zeros(1), mixture).item() == pytest.approx(expected, rel=1e-5)
    assert w1(torch.zeros(1), dist.Beta(2.0, 6.0), seed=0).item() == pytest.approx(0.25, abs=1e-3)
    with pytest.raises(ValueError, match="no finite mean"):
        w1(torch.zeros(1), dist.Cauchy(0.0, 1.0))


@DISTANCES
def test_a_seeded_target_is_fresh_and_leaves_the_global_generator(distance):
    target = dist.Normal(torch.zeros(2), 1.0)
    torch.manual_seed(3)
    x, before = target.sample((300,)), torch.get_rng_state()
    assert 0.05 < distance(x, target, seed=3) == distance(x, target, seed=3) < 0.4
    assert_identical(torch.get_rng_state(), before)


def test_sliced_distance_of_a_shift_is_its_mean_projection():
    x, shift = randn(50, 3), torch.tensor([3.0, 0.0, 4.0])
    # On the sphere in three dimensions, a coordinate is uniform on [−1, 1].
    values = torch.stack([sliced_w1(x, x + shift, 100, seed) for seed in range(40)])
    assert_mean(values, 2.5, resolves=0.15)


def test_integer_weights_are_repeats():
    x, y, counts = randn(6, 4), randn(9, 4), torch.tensor([1, 0, 3, 2, 1, 1])
    repeated = sliced_w1(x.repeat_interleave(counts, 0), y, seed=0)
    torch.testing.assert_close(sliced_w1(x, y, seed=0, x_weights=counts), repeated)
    assert repeated < w1(x, y, x_weights=counts)


@pytest.mark.parametrize(
    ("size", "others", "weights"), [(3, 5, None), (1, 7, None), (3, 7, [1, 2, 3, 4, 5])]
)
def test_sliced_gradient_matches_differences_in_any_batching(size, others, weights, monkeypatch):
    x, y = randn(5, size).requires_grad_(), randn(others, size).requires_grad_()

    def distance(x, y):
        return sliced_w1(x, y, 7, 0, x_weights=weights)

    at_once = distance(x, y)
    monkeypatch.setattr(sliced, "_ELEMENTS_AT_ONCE", 30)
    torch.testing.assert_close(distance(x, y), at_once)
    assert torch.autograd.gradcheck(distance, (x, y))


def test_sliced_distance_keeps_only_its_inputs_for_the_backward_pass():
    x, y, saved = randn(100, 3).requires_grad_(), randn(80, 3), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()), lambda t: t):
        sliced_w1(x, y, 1000)
    assert sum(saved) == x.numel() + y.numel()


def test_sliced_distance_is_the_same_under_autocast_and_inference_mode():
    x, y = torch.randn(50, 4), torch.randn(60, 4)
    expected = sliced_w1(x, y, seed=0)
    for context in torch.autocast("cpu"), torch.inference_mode():
        with context:
            assert_identical(sliced_w1(x.clone(), y, seed=0), expected)


@DISTANCES
def test_runs_images_and_dicts_are_flattened_into_points(distance):
    run, y = short_run(torch.zeros(5, 2, 3)), torch.randn(20, 2, 3)
    expected = distance(run.samples.reshape(30, 6), y.reshape(20, 6), seed=0)
    assert distance(run, y.flatten(1), seed=0) == expected
    assert distance(run.samples, y, event_dims=2, seed=0) == expected
    parts = {"b": run.samples[:, :, 1], "a": run.samples[:, :, 0]}
    assert distance(parts, {"a": y[:, 0], "b": y[:, 1]}, event_dims=1, seed=0) == expected
    for trajectories in run.samples, run.samples[..., 0], {"a": run.samples[..., 0, 0]}:
        with pytest.raises(ValueError, match="event_dims"):
            distance(trajectories, trajectories)


def test_a_runs_failed_chains_are_left_out_aloud():
    x0 = torch.tensor([[0.0], [1.0], [1e6]])
    run = short_run(x0, lambda x: x[:, 0] ** 4 / 4, nonfinite="flag")
    with pytest.warns(tt.ConvergenceWarning, match="chain 2"):
        assert w1(run, run.samples[:2].flatten()) == 0


@DISTANCES
@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (torch.zeros(0, 2), {}, "empty"),
        (torch.tensor([[0.0, math.nan]]), {}, "NaN or infinite"),
        (torch.tensor([[0.0, -math.inf]]), {}, "NaN or infinite"),
        (torch.zeros(4, 3), {}, "3 coordinates"),
        (torch.zeros(4, 2), {"event_dims": 2}, "event_dims"),
        (torch.zeros(2, 2), {"x_weights": [1, -1]}, "non-negative"),
        (torch.zeros(2, 2), {"x_weights": [0, 0]}, "not all zero"),
        (torch.zeros(2, 2), {"x_weights": [1, 1, 1]}, "one weight per sample"),
    ],
)
def test_bad_samples_are_errors(distance, x, options, message):
    with pytest.raises(ValueError, match=message):
        distance(x, torch.zeros(4, 2), **options)


def test_a_solver_that_stops_early_is_an_error():
    with pytest.raises(RuntimeError, match="max_iterations=5"):
        w1(randn(50, 2), randn(50, 2), max_iterations=5)


def test_a_huge_exact_problem_is_refused_but_not_in_one_dimension():
    x = torch.randn(50_000, 3)
    with pytest.raises(ValueError, match="sliced_w1"):
        w1(x, x)
    assert w1(x[:, 0], x[:, 0] + 1).item() == pytest.approx(1)


def test_gibbs_reference_on_a_line():
    well = gibbs_reference(tt.targets.DoubleWell(), -5, 5)
    assert well.variance.item() == pytest.approx(1.041797, abs=1e-6)
    reference = gibbs_reference(lambda x: (x - 1) ** 2 / 2, -20, 20, temperature=4)
    normal, x = dist.Normal(1.0, 2.0), 2 * randn(50)
    torch.testing.assert_close(reference.cdf(x), normal.cdf(x), rtol=0, atol=1e-7)
    torch.testing.assert_close(reference.icdf(normal.cdf(x)), x, rtol=0, atol=1e-5)
    torch.testing.assert_close(reference.log_prob(x), normal.log_prob(x), rtol=0, atol=1e-3)
    assert w1(x, reference).item() == pytest.approx(w1(x, normal).item(), rel=1e-5)
    assert reference.log_prob(torch.tensor(21.0)) == -math.inf
    assert reference.sample((3, 4)).shape == (3, 4)


def test_gibbs_reference_in_a_plane():
    target = tt.targets.Gaussian([1.0, -2.0], [[1.0, 0.9], [0.9, 4.0]])
    reference = gibbs_reference(target, [-6, -15], [8, 12], cells=400)
    torch.testing.assert_close(reference.mean, target.mean, rtol=0, atol=1e-6)
    torch.testing.assert_close(reference.marginal(1).variance.item(), 4.0, rtol=0, atol=1e-5)
    x = reference.sample((40_000,))
    assert_mean((x - target.mean).prod(-1), 0.9, resolves=0.06)
    error = reference.log_prob(x) - target.distribution.log_prob(x)
    assert error.abs().mean() < 0.02


def test_gibbs_reference_takes_float32_networks_and_closures():
    layer = torch.nn.Linear(1, 1)
    expected = -(layer.bias / layer.weight).item()
    reach = 10 / layer.weight.abs().item()
    reference = gibbs_reference(lambda x: layer(x) ** 2, expected - reach, expected + 2 * reach)
    assert reference.mean.item() == pytest.approx(expected, abs=1e-5 * reach)


def test_gibbs_reference_says_when_its_grid_is_wrong():
    with pytest.warns(tt.TruncationWarning, match="mass at the walls"):
        gibbs_reference(quadratic, -2, 8)
    with pytest.warns(UserWarning, match="too coarse"):
        gibbs_reference(quadratic, -1e5, 1e5)
    exponential = gibbs_reference(lambda x: x, 0, 40, support=True)
    assert exponential.mean.item() == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match="U is nan"):
        gibbs_reference(torch.log, -1, 1)
    with pytest.raises(ValueError, match="d ≤ 2"):
        gibbs_reference(quadratic, [-1, -1, -1], 1)
    with pytest.raises(ValueError, match="below high"):
        gibbs_reference(quadratic, 1, -1)


def test_sliced_w1_gives_weights_the_gradient_of_its_closed_form():
    x, logits = torch.tensor([[0.0], [1.0]]), torch.zeros(2, requires_grad=True)
    tt.diagnostics.sliced_w1(x, torch.zeros(3, 1), x_weights=logits.softmax(0)).backward()
    torch.testing.assert_close(logits.grad, torch.tensor([-0.25, 0.25]))


def test_sliced_w1_is_differentiable_in_both_weights_and_points(monkeypatch):
    monkeypatch.setattr(tt.diagnostics.sliced, "_ELEMENTS_AT_ONCE", 30)

    def distance(x, y, x_weights, y_weights):
        weights = {"x_weights": x_weights, "y_weights": y_weights}
        return tt.diagnostics.sliced_w1(x, y, 5, seed=0, event_dims=1, **weights)

    given = [0.5 + torch.rand(shape).double() for shape in ((2, 3, 2), (4, 2), (2, 3), (4,))]
    assert torch.autograd.gradcheck(distance, [each.requires_grad_() for each in given])
