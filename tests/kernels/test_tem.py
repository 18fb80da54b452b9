"""TEM against the paper's formula and against closed forms."""

import math

import pytest
import torch
from scipy import linalg

import tem_torch as tt

from helpers import assert_identical, assert_mean, quadratic

EXAMPLE = tt.targets.PaperExample()


def explicit_step(x, y, first, second, h):
    r = math.hypot(x, y)
    x_hat = x + h * (-r + 6 - 2 * math.cos(r)) * x + math.sqrt(h) * first
    y_hat = y + h * (-r + 6 - 2 * math.cos(r)) * y + math.sqrt(h) * (0.6 * first + 0.8 * second)
    factor = min(1, (4 * h**-0.25 - 2) / math.hypot(x_hat, y_hat))
    return factor * x_hat, factor * y_hat


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_step_with_given_noise_is_the_papers_formula(dtype):
    h, kernel = 2**-10, EXAMPLE.kernel(2**-10)
    state = kernel.init(15 * torch.randn(200, 2, dtype=dtype))
    noise = 30 * torch.randn(200, 2, dtype=dtype)
    moved, info = kernel.step(state, noise=noise)
    rows = torch.cat([state.position, noise], 1).tolist()
    expected = torch.tensor([explicit_step(*row, h) for row in rows], dtype=dtype)
    torch.testing.assert_close(moved.position, expected, rtol=0, atol=100 * torch.finfo(dtype).eps)
    assert_identical(info.truncated, expected.norm(dim=-1) > 4 * h**-0.25 - 2 - 1e-5)
    assert 10 < info.truncated.sum() < 190


def test_the_papers_example_compiled_gives_the_stationary_moments():
    run = tt.sample(EXAMPLE.kernel(), EXAMPLE.start(2000), 16, thin=1024, seed=0, compile=True)
    assert run.report.backend == "compiled"
    radius = run.samples.norm(dim=-1)
    assert_mean(radius[:, -1].cos(), 0.421908, resolves=0.02)
    assert_mean(radius[:, 4:].cos(), 0.421908, resolves=0.007, bias=0.001)
    assert_mean(radius[:, 4:], 5.156184, resolves=0.008)
    assert_mean(radius[:, 4:] ** 2, 26.62131, resolves=0.08)


def test_the_papers_example_has_the_known_mean_before_the_angle_mixes():
    end = tt.sample(EXAMPLE.kernel(2**-7), EXAMPLE.start(4000), thin=2048, seed=0).samples[:, 0]
    # The reference is itself a mean of 20,000 paths, with a standard error of 0.02.
    assert_mean(end[:, 0], 3.65, resolves=0.3, bias=0.04)
    assert_mean(end[:, 1], 1.14, resolves=0.3, bias=0.04)


def stationary(kernel, x0, draws=20, thin=20):
    return tt.sample(kernel, x0, draws, thin=thin, warmup_steps=200, seed=0).samples


@pytest.mark.parametrize("temperature", [1.0, 0.25])
def test_the_variance_of_a_gaussian_is_t_over_one_minus_half_h(temperature):
    samples = stationary(
        tt.TEM(quadratic, step_size=0.1, temperature=temperature), torch.zeros(8000, 1)
    )
    assert_mean(samples**2, temperature / 0.95, resolves=0.02 * temperature)


def test_zero_temperature_is_gradient_descent():
    kernel = tt.TEM(quadratic, step_size=0.1, temperature=0)
    samples = tt.sample(kernel, torch.ones(2, 1, dtype=torch.float64), 150).samples
    torch.testing.assert_close(samples[1, :, 0], 0.9 ** torch.arange(1.0, 151, dtype=torch.float64))


def test_each_chain_has_its_own_temperature_when_chains_and_dimensions_are_as_many():
    temperature = torch.tensor([0.25, 1.0, 4.0]).repeat(100)
    samples = stationary(
        tt.TEM(quadratic, step_size=0.1, temperature=temperature), torch.zeros(300, 300)
    )
    for offset, value in enumerate([0.25, 1.0, 4.0]):
        assert_mean(samples[offset::3] ** 2, value / 0.95, resolves=0.02 * value)


@pytest.mark.parametrize(
    "sigma", [0.7, [0.5, -2.0], [[1.0, 0.0], [0.6, 0.8]], [[1.0, 0.5, 0.2], [-0.3, 0.1, 0.9]]]
)
def test_a_linear_drift_has_the_covariance_of_the_discrete_lyapunov_equation(sigma):
    h, rates = 0.1, torch.tensor([[-1.0, 1.5], [-0.5, -2.0]])
    matrix = (
        torch.tensor(sigma) if torch.tensor(sigma).ndim == 2 else torch.tensor(sigma) * torch.eye(2)
    )
    expected = linalg.solve_discrete_lyapunov(torch.eye(2) + h * rates, h * matrix @ matrix.T)
    kernel = tt.TEM(drift=lambda x: x @ rates.T, diffusion=sigma, step_size=h)
    samples = stationary(kernel, torch.zeros(4000, 2))
    for i, j in (0, 0), (0, 1), (1, 1):
        scale = (expected[i, i] * expected[j, j]) ** 0.5
        assert_mean(samples[..., i] * samples[..., j], expected[i, j], resolves=0.03 * scale)


@pytest.mark.parametrize("covariance", [[0.01, 100.0], [[4.0, 1.9], [1.9, 1.0]]])
def test_a_preconditioner_equal_to_the_covariance_whitens_the_target(covariance):
    target = tt.targets.Gaussian(0.0, covariance)
    kernel = tt.TEM(target, step_size=0.1, preconditioner=covariance, temperature=2.0)
    samples = stationary(kernel, target.start(4000))
    white = samples.double() @ target.distribution.scale_tril.inverse().T
    for coordinate in white.unbind(-1):
        assert_mean(coordinate**2, 2 / 0.95, resolves=0.06)
    assert_mean(white.prod(-1), 0, resolves=0.06)


def test_schedules_count_from_zero_through_warm_up_and_resumption():
    sizes, temperatures = [0.1 + 0.01 * k for k in range(12)], [k / 10 for k in range(12)]
    kernel = tt.TEM(quadratic, step_size=sizes.__getitem__, temperature=temperatures.__getitem__)
    x = torch.ones(3, 2, dtype=torch.float64)
    first = tt.sample(kernel, x, 2, warmup_steps=3, thin=2, seed=4)
    second = tt.sample(kernel, first.state, 5)

    brownian = tt.TEM(drift=torch.zeros_like, diffusion=1.0, step_size=1.0, truncation=None)
    path = tt.sample(brownian, 0 * x, 12, seed=4).samples
    normals, expected = path.diff(dim=1, prepend=0 * path[:, :1]).unbind(1), []
    for h, temperature, noise in zip(sizes, temperatures, normals, strict=True):
        x = (1 - h) * x + math.sqrt(2 * temperature * h) * noise
        expected.append(x)
    torch.testing.assert_close(first.samples, torch.stack(expected[4:7:2], 1))
    torch.testing.assert_close(second.samples, torch.stack(expected[7:], 1))
    assert second.report.step_size == sizes[-1]


def test_a_growth_bound_follows_a_scheduled_step():
    bound = tt.GrowthBound(lambda u: 4 * u + 8, M=16, theta=0.25)
    kernel = tt.TEM(
        drift=lambda x: 1e6 * x, diffusion=1e-3, step_size=lambda k: 2.0**-k, truncation=bound
    )
    with pytest.warns(tt.TruncationWarning):
        run = tt.sample(kernel, torch.ones(1, 2), 12)
    radii = torch.tensor([4 * 2 ** (k / 4) - 2 for k in range(12)])
    torch.testing.assert_close(run.samples[0].norm(dim=-1), radii)


def test_tamed_euler_divides_the_drift_by_one_plus_h_times_its_norm():
    kernel = tt.TamedEuler(drift=lambda x: -(x**3), diffusion=2.0, step_size=0.25, truncation=None)
    x, noise = 3 * torch.randn(5, 3, dtype=torch.float64), torch.randn(5, 3, dtype=torch.float64)
    expected = x - 0.25 * x**3 / (1 + 0.25 * (x**3).norm(dim=-1, keepdim=True)) + noise
    torch.testing.assert_close(kernel.step(kernel.init(x), noise=noise)[0].position, expected)
