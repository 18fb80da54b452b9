"""`strong_error` and `step_bias`."""

import math

import pytest
import torch

import tem_torch as tt
from tem_torch.backends import stepper
from tem_torch.diagnostics import step_bias, strong_error
from tem_torch.noise import Noise

from helpers import assert_identical, quadratic, quartic

EXAMPLE = tt.targets.PaperExample()


def gaussian(step_size, scheme=tt.TEM):
    return scheme(quadratic, step_size=step_size, truncation=None)


@pytest.mark.parametrize("normals_a_chunk", [15, 105, 2**18])
def test_strong_error_matches_a_loop_over_the_stored_path(normals_a_chunk, monkeypatch):
    monkeypatch.setitem(stepper._NORMALS_A_CHUNK, "cpu", normals_a_chunk)
    x0, fine = torch.randn(5, 3), 0.01
    path = Noise(7, 5, 3, torch.float64, x0.device).draw(0, 120) * math.sqrt(2 * fine)

    def end(ratio):
        x = x0.double()
        for increment in path.unflatten(0, (-1, ratio)).sum(1):
            x = x - ratio * fine * x**3 + increment
        return x

    kernel = tt.TEM(quartic, truncation=None)
    result = strong_error(kernel, x0, 1.2, [0.03, 0.1, 0.02], fine, seed=7)
    gaps = torch.stack([(end(ratio) - end(1)).norm(dim=-1) for ratio in (3, 10, 2)])
    torch.testing.assert_close(result.errors, gaps.mean(1))
    torch.testing.assert_close(result.stderr, gaps.std(1) / math.sqrt(5))
    assert result.times.tolist() == pytest.approx([0, 0.3, 0.6, 0.9, 1.2])
    assert_identical(result.errors_over_time[:, -1], result.errors)
    assert not result.errors_over_time[:, 0].any()


def test_the_compiled_path_gives_the_eager_errors():
    def errors(compile):
        sizes = [3 * 2**-8, 2**-7, 2**-5]
        x0 = EXAMPLE.start(2000)
        return strong_error(EXAMPLE.kernel(), x0, 1.5, sizes, 2**-8, 0, compile=compile)

    torch.testing.assert_close(errors(True).errors_over_time, errors(False).errors_over_time)


def test_additive_noise_gives_order_one_with_an_automatic_region():
    result = strong_error(tt.TEM(quartic), torch.ones(300, 1), 1, [2**-4, 2**-5, 2**-6], 2**-10, 0)
    assert result.order == pytest.approx(1, abs=0.12)
    assert "order 1." in repr(result)


@pytest.mark.slow
def test_the_papers_strong_errors():
    sizes = [2.0**-exponent for exponent in range(10, 15)]
    result = strong_error(EXAMPLE.kernel(), EXAMPLE.start(2000), 16, sizes, 2**-17, seed=0)
    # Each side has a standard error of 6%.
    expected = [3.3e-3, 1.7e-3, 8.3e-4, 4.0e-4, 1.9e-4]
    assert result.errors.tolist() == pytest.approx(expected, rel=0.25)
    assert result.order == pytest.approx(1.03, abs=0.05)


def test_a_float32_module_is_copied_and_a_float32_closure_is_explained():
    network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))

    def error(potential):
        kernel = tt.TEM(potential, truncation=None)
        return strong_error(kernel, torch.zeros(4, 2), 1, [0.5], 0.25, seed=0)

    assert error(network).errors > 0
    assert math.isnan(error(network).order)
    assert network[0].weight.dtype == torch.float32
    with pytest.raises(TypeError, match=r"\.double\(\)"):
        error(lambda x: network(x))


@pytest.mark.parametrize(
    ("kernel", "settings", "message"),
    [
        (gaussian(0.1), (1, [0.25], 0.1), "multiple of reference_step"),
        (gaussian(0.1), (1, [0.3], 0.1), "horizon must be a whole multiple"),
        (gaussian(0.1), (1, [0.1], 0.1), "below every one"),
        (gaussian(0.1), (1, [], 0.1), "non-empty"),
        (gaussian(0.1), (1, [0.5], 2**-40), "limit"),
        (gaussian(0.1, tt.MALA), (1, [0.2], 0.1), "MALA"),
        (tt.TEM(quadratic, temperature=lambda step: 1.0), (1, [0.2], 0.1), "schedule"),
    ],
)
def test_strong_error_refuses_what_it_cannot_measure(kernel, settings, message):
    with pytest.raises(ValueError, match=message):
        strong_error(kernel, torch.zeros(4, 1), *settings)


def test_a_step_size_that_blows_up_is_named():
    with pytest.raises(tt.DivergenceError, match=r"step_size=0\.25"):
        strong_error(tt.TEM(quartic, truncation=None), torch.full((4, 1), 5.0), 4, [0.25], 2**-6)


def test_step_bias_on_a_gaussian():
    result = step_bias(gaussian(0.1), torch.zeros(256, 2), torch.square, 1000, seed=0)
    at_step, at_half = 1 / 0.95, 1 / 0.975
    assert result.bias.shape == (2,)
    assert ((result.bias - 2 * (at_step - at_half)).abs() < 4 * result.stderr).all()
    assert ((result.extrapolated - 1).abs() < 4 * result.extrapolated_stderr).all()
    # Independent runs would leave the bias as noisy as the mean.
    assert (result.stderr < result.extrapolated_stderr / 5).all()
    torch.testing.assert_close(result.mean, result.extrapolated + result.bias)


@pytest.mark.parametrize(("scheme", "order"), [(tt.TEM, 1), (tt.LeimkuhlerMatthews, 2)])
def test_step_bias_on_the_double_well_in_100_dimensions(scheme, order):
    kernel = scheme(tt.targets.DoubleWell(100), step_size=0.01, truncation=None)
    result = step_bias(
        kernel, torch.zeros(64, 100), lambda x: {"r2": x.square().sum(-1)}, 400, seed=0
    )
    assert result.order == order
    assert result.bias["r2"].item() == pytest.approx(0.25 if order == 1 else 0, abs=0.02)
    assert abs(result.extrapolated["r2"] - 10.46016) < 4 * result.extrapolated_stderr["r2"] < 0.2


def test_step_bias_takes_a_tuned_run_and_asks_for_one():
    kernel, x0 = tt.TEM(quadratic, tolerance=0.05), torch.zeros(128, 1)
    with pytest.raises(ValueError, match=r"run\.kernel"):
        step_bias(kernel, x0, torch.square)
    run = tt.sample(kernel, x0, warmup_steps=300, seed=0)
    result = step_bias(kernel, run.state, torch.square, 400, seed=0)
    assert result.bias.item() == pytest.approx(run.kernel.step_size / 2, rel=0.25)


def test_step_bias_warns_before_equilibrium_and_of_a_region_that_binds():
    with pytest.warns(tt.ConvergenceWarning, match="warmup_steps"):
        step_bias(gaussian(0.01), torch.full((64, 1), 10.0), torch.square, 100, seed=0)
    with pytest.warns(tt.TruncationWarning):
        step_bias(gaussian(0.1).replace(truncation=tt.Ball(1)), torch.zeros(64, 1), torch.abs, 100)
