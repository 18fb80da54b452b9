import math

import pytest
import torch

import tem_torch as tt

from helpers import assert_identical, assert_mean, quadratic, quartic


def region_of(x0, **settings):
    return tt.sample(tt.TEM(**settings), x0, seed=0).kernel.truncation


def moved_by(region, x):
    kernel = tt.TEM(quadratic, step_size=0.1, truncation=region)
    return (kernel.init(x, 0).position - x).flatten(1).norm(dim=-1)


@pytest.mark.parametrize("h", [0.01, 1e-4, 1e-8])
@pytest.mark.parametrize(("chains", "d"), [(1, 2), (3, 50), (40, 1000)])
@pytest.mark.filterwarnings("ignore:.*times too large")
def test_a_radial_potential_gets_a_ball_close_to_the_limit_of_stability(h, chains, d):
    target = tt.targets.DoubleWell(d)
    region = region_of(target.start(chains), potential=target, step_size=h)
    # Euler's map leaves the ball of radius r once h(r² − 1) > 2.
    assert isinstance(region, tt.Ball)
    assert 0.75 < region.radius / math.sqrt(1 + 2 / h) < 0.95


@pytest.mark.parametrize("chains", [1, 64])
def test_separate_coordinates_get_walls_of_their_own_about_their_own_centre(chains):
    stiffness, center = torch.tensor([1.0, 100.0, 0.0]), torch.tensor([-500.0, 40.0, 0.0])

    def energy(x):
        return (stiffness * (x - center) ** 4 / 4).sum(-1) + x[:, 2] ** 2 / 2

    region = region_of(torch.zeros(chains, 3), potential=energy, step_size=1e-3)
    limit = (2 / (1e-3 * stiffness)).sqrt()
    assert isinstance(region, tt.Box)
    for side in center - region.low, region.high - center:
        assert ((side[:2] / limit[:2] - 0.85).abs() < 0.12).all()
        assert side[2] == math.inf


def test_a_radial_block_beside_separate_coordinates_gets_a_ball_and_a_box():
    well = tt.targets.DoubleWell(100)
    kernel = tt.TEM(lambda x: well(x["radial"]) + quartic(x["sites"]), step_size=0.005)
    x0 = {"radial": torch.full((16, 100), 100.0), "sites": torch.full((16, 400), 100.0)}
    run = tt.sample(kernel, x0, 20, thin=50, warmup_steps=500, seed=0)
    region = run.kernel.truncation
    assert region.in_ball.tolist() == [1] * 100 + [0] * 400
    assert "radius=17." in str(region)
    assert_mean(run.samples["radial"].square().sum(-1), 10.58, resolves=0.3)
    assert_mean(run.samples["sites"] ** 2, 0.675978, resolves=0.015, bias=0.003)


def test_the_region_is_a_ball_in_the_preconditioners_coordinates():
    root = torch.tensor([[100.0, 0.0], [0.3, 0.01]], dtype=torch.float64)
    well = tt.targets.DoubleWell(2)
    x0 = torch.zeros(20, 2, dtype=torch.float64)
    region = region_of(
        x0,
        potential=lambda x: well(x @ root.inverse().T),
        step_size=0.01,
        preconditioner=root @ root.T,
    )
    angle = torch.linspace(0, 6, 13, dtype=torch.float64)
    circle = torch.stack([angle.cos(), angle.sin()], 1) @ root.T
    assert (moved_by(region, 11 * circle) == 0).all()
    assert (moved_by(region, 14 * circle) > 0).all()


ROTATION = torch.tensor([[-1.0, 30.0], [0.0, -1.0]])


@pytest.mark.parametrize(
    "settings",
    [
        {"potential": quadratic, "step_size": 1.95},
        {"potential": lambda x: quadratic(x - 1000), "step_size": 0.5},
        {"potential": lambda x: quadratic(x) + x.sum(-1) ** 2, "step_size": 0.35},
        {"drift": lambda x: x @ ROTATION.T, "diffusion": 1.0, "step_size": 0.05},
        {"potential": lambda x: quadratic(x - 3 * torch.randn(2)), "step_size": 0.1},
        {"potential": lambda x: 20 * x.abs().sum(-1), "step_size": 0.001},
    ],
)
@pytest.mark.filterwarnings("ignore:.*times too large")
def test_a_drift_that_grows_no_faster_than_linearly_is_never_cut(settings):
    region = region_of(torch.zeros(5, 2), **settings)
    assert (moved_by(region, 1e9 * torch.randn(20, 2)) == 0).all()


def test_a_mode_that_no_chain_has_found_is_inside():
    def wells(x):
        return ((x - 20) ** 2 * (x + 20) ** 2).sum(-1) / 1600

    region = region_of(torch.full((8, 1), 20.0), potential=wells, step_size=0.01)
    assert (moved_by(region, torch.tensor([[-30.0], [30.0]])) == 0).all()
    assert moved_by(region, torch.tensor([[400.0]])) > 0


def test_chains_with_targets_far_apart_are_not_pulled_into_one():
    centers = torch.tensor([[-300.0], [0.0], [0.0], [500.0]]).repeat(50, 1)
    kernel = tt.TEM(lambda x, center: quartic(x - center), step_size=0.01)
    run = tt.sample(kernel, centers, 10, thin=100, chain_args=(centers,), seed=0)
    assert_mean((run.samples - centers[:, None]) ** 2, 0.675978, resolves=0.1)


def test_an_energy_that_raises_far_out_can_still_be_probed():
    def energy(x):
        return -torch.distributions.Normal(0.0, x.exp()).log_prob(torch.ones(())).sum(
            -1
        ) + quadratic(x)

    region = region_of(torch.zeros(4, 1), potential=energy, step_size=0.01)
    assert -4 < region.low < -2
    assert region.high > 20


def test_a_region_is_frozen_and_can_be_printed_and_passed_back():
    kernel, x0 = tt.TEM(quartic, step_size=0.01), torch.ones(4, 3)
    run = tt.sample(kernel, x0, 5, seed=0)
    assert tt.sample(kernel, run.state).state.region is run.state.region
    for region in run.state.region, eval(f"tt.{run.state.region}"):
        assert_identical(
            tt.sample(kernel.replace(truncation=region), x0, 5, seed=0).samples, run.samples
        )


def test_a_region_is_sized_for_the_largest_step_and_again_for_a_larger_one():
    x0 = torch.zeros(4, 1)
    fixed = region_of(x0, potential=quartic, step_size=0.04)
    kernel = tt.TEM(quartic, step_size=lambda step: 0.04 if step == 7 else 1e-4)
    assert tt.sample(kernel, x0, 10, seed=0).state.region.high == pytest.approx(fixed.high)
    early = tt.sample(kernel, x0, 3, seed=0).state
    assert early.region.high > 100
    assert tt.sample(kernel, early, 7).state.region.high == pytest.approx(fixed.high, rel=0.2)


@pytest.mark.parametrize("warmup_steps", [0, 600])
def test_the_lattice_from_far_along_one_axis_at_a_fixed_step(warmup_steps):
    lattice = tt.targets.GinzburgLandau()
    x0 = lattice.start(8)
    x0[:, 0, 0, 0] = 100
    kernel = tt.TEM(lattice, step_size=0.01)
    run = tt.sample(kernel, x0, 16, thin=100, warmup_steps=warmup_steps, seed=0)
    assert isinstance(run.kernel.truncation, tt.Box)
    assert_mean(run.samples[:, 5:] ** 2, 0.668, resolves=0.02, bias=0.003)


@pytest.mark.filterwarnings("ignore::tem_torch.TruncationWarning")
@pytest.mark.parametrize("h", [0.2, 0.25, 0.3])
def test_the_variance_survives_a_step_at_which_euler_overflows(h):
    well, options = tt.targets.DoubleWell(), {"num_samples": 50, "thin": 20, "seed": 0}
    with pytest.raises(tt.DivergenceError):
        tt.sample(tt.TEM(well, step_size=h, truncation=None), well.start(1000), **options)
    run = tt.sample(tt.TEM(well, step_size=h), well.start(1000), **options)
    assert run.samples.var() == pytest.approx(1.041797, rel=0.15)


@pytest.mark.parametrize(("Kernel", "h"), [(tt.TEM, 0.021), (tt.BAOAB, 0.21)])
def test_a_step_that_is_unstable_in_the_bulk_gives_a_warning(Kernel, h):
    stiffness = torch.ones(50).index_fill(0, torch.tensor(3), 100)
    kernel = Kernel(lambda x: (stiffness * x**2).sum(-1) / 2, step_size=h)
    with pytest.warns(tt.ConvergenceWarning, match="unstable in the bulk.*about 100"):
        tt.sample(kernel, torch.zeros(3, 50), seed=0)
