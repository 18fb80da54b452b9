"""`step_size="auto"` in `PersistentChains`, and a given step that becomes unstable."""

import copy
import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Normal, Uniform

import tem_torch as tt

from helpers import KERNELS, UNADJUSTED, assert_identical, assert_mean, quadratic, quartic

# The manual's aim, a bias of 15% in variances, makes an Euler step this over the curvature.
H_LAMBDA = 2 * 0.15 / 1.15


def chains_of(kernel, size=256, shape=(2,), scale=1.0, restart=0):
    return tt.PersistentChains(kernel, Normal(torch.zeros(shape), scale), size, restart, seed=0)


def run(chains, calls, steps=20, **options):
    for _ in range(calls):
        x = chains.sample(len(chains.positions), steps, **{"compile": False} | options)
    return x


def stiff(x, curvature):
    return curvature * quadratic(x)


@pytest.mark.parametrize("temperature", [1e-6, pytest.param(1e4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KERNELS)
def test_every_kernel_samples_a_gaussian_at_any_temperature(kind, temperature):
    """BAOAB's friction of 1 suits a curvature near 1."""
    kernel = kind(lambda x: 3 * quadratic(x), temperature=temperature)
    chains = chains_of(kernel, 1500, scale=3 * temperature**0.5)
    calls = 3 if kind is tt.MALT else 100 if kind is tt.TamedEuler and temperature > 1 else 8
    x = run(chains, calls, 20 if calls < 100 else 200, compile=calls == 100)
    bias = 0.16 if kind.scheme.weak_order else 0
    assert_mean(3 * x**2 / temperature, 1, resolves=0.3, bias=bias)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-6, 12), st.floats(-6, 3), st.sampled_from([1, 2, 3, 20]), st.integers(1, 40))
def test_the_step_finds_any_curvature(log_curvature, log_temperature, steps, size):
    curvature, temperature = 10**log_curvature, 10**log_temperature
    kernel = tt.TEM(stiff, temperature=temperature)
    chains = chains_of(kernel, size, (8,), (temperature / curvature) ** 0.5)
    run(chains, 15, steps, args=(curvature,))
    assert 0.1 < chains.report.step_size * curvature < 0.6


@pytest.mark.parametrize("temperature", [0.0, 1e-8])
def test_cold_chains_descend_at_the_pace_of_the_curvature(temperature):
    chains = chains_of(tt.TEM(lambda x: 1e-3 * quadratic(x - 50), temperature=temperature))
    assert (run(chains, 30) - 50).abs().max() < 0.03


@pytest.mark.parametrize("curvature", [10.0, 1000.0])
def test_one_stiff_direction_of_an_image_sets_the_step(curvature):
    def energy(x):
        return quadratic(x) + (curvature - 1) * x.sum((1, 2, 3)).square() / (2 * 784)

    chains = chains_of(tt.TEM(energy), 64, (1, 28, 28))
    run(chains, 6)
    assert chains.report.step_size * curvature == pytest.approx(H_LAMBDA, rel=0.25)


@pytest.mark.parametrize(
    ("kernel", "step_size"),
    [
        (tt.TEM(quadratic, tolerance=0.001), 2 * 0.015 / 1.015),
        (tt.TEM(quadratic, preconditioner=torch.tensor([[5.0, 4], [4, 5]])), H_LAMBDA / 9),
        (tt.TEM(quadratic, temperature=torch.linspace(0.1, 1, 256)), H_LAMBDA),
        (tt.TEM(quadratic, temperature=lambda step: 2 / (1 + step / 20)), H_LAMBDA),
        (tt.TEM(quadratic, gradient=lambda x: x), H_LAMBDA),
        (tt.TEM(drift=lambda x: -4 * x, diffusion=3.0), H_LAMBDA / 4),
        # A rotation ω against a damping γ is as stiff as (γ² + ω²) / γ.
        (tt.TEM(drift=lambda x: x @ torch.tensor([[-1.0, 5], [-5, -1]]), diffusion=1.0), 0.01),
        (tt.TEM(quadratic, truncation=tt.GrowthBound(lambda u: u, M=50, theta=0.25)), H_LAMBDA),
    ],
)
def test_the_step_allows_for_the_kernels_other_arguments(kernel, step_size):
    run(chains := chains_of(kernel), 12)
    assert chains.report.step_size == pytest.approx(step_size, rel=0.1)


def test_the_noise_of_minibatches_shortens_the_step():
    """It adds `h·Var(∇U)/2` to the temperature, which the curvature's step would make 14."""
    chains = chains_of(tt.TEM(lambda x: quadratic(x - 10 * torch.randn_like(x))), 1000)
    assert_mean(run(chains, 100) ** 2, 1, resolves=0.3, bias=0.15)


def test_a_move_across_the_edge_of_a_period_is_short():
    kernel = tt.TEM(
        lambda x: 100 * x.cos().sum(-1), truncation=tt.Box(-math.pi, math.pi, periodic=True)
    )
    run(chains := chains_of(kernel), 25)
    assert chains.report.step_size == pytest.approx(H_LAMBDA / 100, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "arguments", "expected"),
    [(tt.MALA, {}, 0.6), (tt.MALT, {}, 0.8), (tt.MALA, {"target_acceptance": 0.9}, 0.9)],
)
def test_an_exact_kernel_reaches_its_acceptance_rate(kind, arguments, expected):
    run(chains := chains_of(kind(quartic, **arguments), 128, (20,)), 15, 6)
    assert chains.report.acceptance_rate.mean() == pytest.approx(expected, abs=0.07)


@pytest.mark.parametrize("kind", KERNELS)
def test_a_flat_energy_moves_chains_at_the_scale_of_their_starts(kind):
    chains = chains_of(kind(lambda x: 1e-3 * x.sum(-1)), scale=0.01)
    run(chains, 8, 5)
    assert kind.scheme.euler_step(chains.report.step_size) == pytest.approx(1e-4 / 8, rel=0.4)


@pytest.mark.parametrize("kind", KERNELS)
def test_the_step_follows_a_sudden_change_either_way(kind):
    run(chains := chains_of(kind(stiff), 64), 2, args=(1.0,))
    before = kind.scheme.euler_step(chains.report.step_size)
    assert run(chains, 1, args=(1e4,)).abs().max() < 6
    run(chains, 6, 10, args=(1e4,))
    assert kind.scheme.euler_step(chains.report.step_size) < before / 100
    run(chains, 30, 4, args=(1.0,))
    assert kind.scheme.euler_step(chains.report.step_size) > before / 3


def test_a_sudden_change_that_leaves_the_step_stable_is_followed_at_once():
    run(chains := chains_of(tt.TEM(stiff, tolerance=1e-4), 64), 4, args=(1.0,))
    before = chains.report.step_size
    run(chains, 2, args=(100.0,))
    assert chains.report.step_size < before / 8


def test_strays_get_a_region_and_leave_the_step_alone():
    run(chains := chains_of(tt.TEM(quartic)), 10)
    before, chains.positions[:3] = chains.report.step_size, 1e6
    assert run(chains, 1).abs().max() < 4
    assert chains.report.step_size > before / 2


@pytest.mark.parametrize("kind", KERNELS)
def test_it_takes_no_more_evaluations_than_a_given_step(kind):
    def evaluations(**arguments):
        calls = []
        chains = chains_of(kind(lambda x: calls.append(1) or quadratic(x), **arguments), 32)
        run(chains, 1, 10)
        first = len(calls)
        run(chains, 3, 10)
        return first, len(calls) - first

    (first, later), expected = evaluations(), evaluations(step_size=0.1)
    assert later == expected[1]
    # An exact kernel evaluates its start again after each change of the step.
    assert first <= expected[0] + (0 if kind.scheme.weak_order else 4)


@pytest.mark.parametrize("kind", KERNELS)
def test_compiled_steps_show_what_eager_ones_do(kind):
    init = Normal(torch.zeros(3, dtype=torch.float64), 1.0)
    eager, native = (tt.PersistentChains(kind(quartic), init, 32, seed=0) for _ in range(2))
    torch.testing.assert_close(run(native, 3, 9, compile="native"), run(eager, 3, 9))
    for name in "step_size", "mean_energy":
        assert getattr(native.report, name) == pytest.approx(getattr(eager.report, name))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [tt.TEM, tt.BAOAB])
def test_inductor_shows_what_eager_steps_do(kind):
    init = Normal(torch.zeros(3, dtype=torch.float64), 1.0)
    eager, fused = (tt.PersistentChains(kind(quartic), init, 32, seed=0) for _ in range(2))
    torch.testing.assert_close(run(fused, 3, 9, compile="inductor"), run(eager, 3, 9))


@pytest.mark.filterwarnings("ignore:step_size=0.1 is unstable")
@pytest.mark.parametrize(
    "kernel", [*(kind(stiff) for kind in KERNELS), tt.TEM(stiff, step_size=0.1)], ids=repr
)
def test_a_state_dict_holds_the_step_and_resumes_exactly(kernel):
    first, second = (chains_of(kernel, 16, restart=0.1) for _ in range(2))
    run(first, 2, 6, args=(17.0,))
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert_identical(run(second, 2, 6, args=(9.0,)), run(first, 2, 6, args=(9.0,)))
    assert_identical(second.state_dict(), first.state_dict())


def test_an_energy_that_is_not_finite_still_raises_and_changes_nothing():
    run(chains := chains_of(tt.TEM(stiff)), 2, args=(1.0,))
    before = copy.deepcopy(chains.state_dict())
    with pytest.raises(tt.DivergenceError):
        run(chains, 1, args=(math.nan,))
    assert_identical(chains.state_dict(), before)


@pytest.mark.parametrize("kind", UNADJUSTED)
def test_a_given_step_stays_until_it_is_unstable_and_comes_back(kind):
    chains, stable = chains_of(kind(stiff, step_size=0.01)), 1 / kind.scheme.euler_step(0.01)
    run(chains, 3, args=(0.8 * stable,))
    assert chains.report.step_size == 0.01
    with pytest.warns(tt.ConvergenceWarning, match="0.01 is unstable.*taken its place") as caught:
        x = run(chains, 3, args=(30 * stable,))
    assert len(caught) == 1
    assert x.abs().max() < 5
    assert chains.report.step_size < 0.005
    run(chains, 20, args=(1.0,))
    assert chains.report.step_size == 0.01


@pytest.mark.parametrize("arguments", [{"truncation": None}, {"step_size": lambda _step: 0.01}])
def test_a_step_that_is_the_users_to_keep_only_warns(arguments):
    chains = chains_of(tt.TEM(stiff, **{"step_size": 0.01} | arguments))
    run(chains, 1, args=(50.0,))
    run(chains, 2, args=(140.0,))
    with pytest.warns(tt.ConvergenceWarning, match="0.01 is unstable.*too hot"):
        assert run(chains, 1, args=(160.0,)).abs().max() < 1
    assert chains.report.step_size == 0.01


def test_a_coarse_step_warns_at_once():
    with pytest.warns(tt.ConvergenceWarning, match="variance about 2.5 times too large"):
        run(chains_of(tt.TEM(quadratic, step_size=1.2)), 1)


def test_calls_of_one_step_notice_an_unstable_one():
    run(chains := chains_of(tt.TEM(stiff, step_size=0.1)), 3, 1, args=(1.0,))
    with pytest.warns(tt.ConvergenceWarning, match="0.1 is unstable"):
        x = run(chains, 60, 1, args=(22.0,))
    assert x.abs().max() < 1.2


def test_a_cold_image_model_in_a_box_moves_and_stays_inside():
    net = nn.Sequential(nn.Conv2d(1, 4, 3, 2), nn.LeakyReLU(), nn.Flatten(), nn.Linear(100, 1))
    kernel = tt.TEM(net, temperature=5e-5, truncation=tt.Box(-1, 1, support=True))
    chains = tt.PersistentChains(kernel, Uniform(-torch.ones(1, 12, 12), 1), 32, 0, seed=0)
    start = net(chains.positions).detach()
    x = run(chains, 5)
    assert x.abs().max() <= 1
    assert net(x).max() < start.mean() - 3 * start.std()


def ring(n):
    angle = 2 * math.pi * torch.rand(n)
    return 1.5 * torch.stack([angle.cos(), angle.sin()], 1) + 0.15 * torch.randn(n, 2)


def two_rings(n):
    unit = nn.functional.normalize(torch.randn(n, 2))
    return torch.randint(1, 3, (n, 1)) * unit + 0.08 * torch.randn(n, 2)


def moons(n):
    angle, side = math.pi * torch.rand(n), 2 * torch.randint(2, (n, 1)) - 1
    return side * torch.stack([angle.cos() - 0.5, angle.sin() - 0.25], 1) + 0.08 * torch.randn(n, 2)


def spirals(n):
    angle, side = 3 * math.pi * torch.rand(n, 1).sqrt(), 2 * torch.randint(2, (n, 1)) - 1
    return side * angle * torch.cat([angle.cos(), angle.sin()], 1) / 4 + 0.07 * torch.randn(n, 2)


def wave(n):
    x = 4 * torch.rand(n) - 2
    return torch.stack([x, (2 * x).sin()], 1) + 0.03 * torch.randn(n, 2)


def parabola(n):
    x = 4 * torch.rand(n) - 2
    return torch.stack([x, x * x / 2 - 1], 1) + 0.01 * torch.randn(n, 2)


def excess_w1(x, data):
    """Beyond the noise floor. Both distances vary with the data drawn, so they are averaged."""
    gaps = [
        tt.diagnostics.w1(x, y) - tt.diagnostics.w1(data(len(x)), y)
        for y in map(data, [len(x)] * 3)
    ]
    return float(sum(gaps)) / 3


def train(data, seed, width, updates, **arguments):
    """The last loss, and the buffer's distance from the data."""
    torch.manual_seed(seed)
    net = nn.Sequential(
        nn.Linear(2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
    )

    def energy(x):
        return net(x)[:, 0] + quadratic(x)

    chains = tt.PersistentChains(tt.TEM(energy, **arguments), Normal(torch.zeros(2), 1.0), 1024)
    optimizer = torch.optim.Adam(net.parameters(), 1e-2)
    for _ in range(updates):
        loss = energy(data(128)).mean() - energy(chains.sample(128, 20)).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return loss.item(), excess_w1(chains.positions, data)


@pytest.mark.parametrize("step_size", [pytest.param("auto", marks=pytest.mark.slow), 0.02])
def test_training_on_a_ring_does_not_blow_up(step_size):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loss, distance = train(ring, 0, 32, 300, step_size=step_size)
    assert ["is unstable" in str(each.message) for each in caught] == [True] * (step_size == 0.02)
    assert abs(loss) < 1
    assert distance < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("data", [ring, two_rings, moons, spirals, wave, parabola])
def test_training_reaches_the_noise_floor(data, seed):
    distance = train(data, seed, 64, 1200)[1]
    print(f"W1 beyond the noise floor: {distance:.3f}")
    assert distance < 0.15
