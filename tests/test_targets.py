import math

import pytest
import torch
from scipy import integrate

import tem_torch as tt

from helpers import assert_mean


@pytest.mark.parametrize(
    ("d", "expected"), [(1, 1.041797), (10, 3.523103), (100, 10.46016), (1000, 32.11067)]
)
def test_the_double_wells_second_moment(d, expected):
    assert tt.targets.DoubleWell(d).variance.sum() == pytest.approx(expected, rel=1e-6)


DRIFTS = {
    "linear": lambda x: -x,
    "cubic": lambda x: x - x**3,
    "quadratic": lambda x: -x * abs(x) + 6 * x,
    "sine": lambda x: -x + math.sin(2 * x),
    "logarithmic": lambda x: -3 * x / 2 + math.log(1 + abs(x)) - 2 * math.sin(x),
    "modulated": lambda x: -x + (2 - math.cos(math.pi * x / 4)) * math.sin(2 * math.pi * x),
    "rough": lambda x: -x * abs(x) + 6 * x - 2 * x * math.cos(x),
}


@pytest.mark.parametrize("name", tt.targets.ScalarDrift.names)
def test_a_scalar_drift_its_potential_and_its_moments_agree(name):
    target, x = (
        tt.targets.ScalarDrift(name),
        torch.linspace(-9, 9, 40, dtype=torch.float64)[:, None],
    )
    expected = x.clone().apply_(DRIFTS[name])
    torch.testing.assert_close(target.drift(x), expected)
    torch.testing.assert_close(tt.GradientDrift(target)(x), expected)

    def growth(x, y):
        return [DRIFTS[name](x), *(math.exp(y[0]) * x**power for power in range(3))]

    right, left = (
        integrate.solve_ivp(growth, (0, end), [0] * 4, rtol=1e-10, atol=1e-12).y[1:, -1]
        for end in (14, -14)
    )
    _, mean, square = (right - left) / (right - left)[0]
    assert target.mean.item() == pytest.approx(mean, abs=1e-6)
    assert target.variance.item() == pytest.approx(square - mean**2, rel=1e-6)


@pytest.mark.parametrize(
    "target",
    [
        tt.targets.Gaussian(),
        tt.targets.Gaussian([1.0, 2.0], [[2.0, -0.5], [-0.5, 1.0]]),
        tt.targets.GaussianMixture([[0.0, 1.0], [3.0, -1.0]], [0.5, 2.0], weights=[1, 3]),
    ],
)
def test_gaussians_match_torchs_distributions(target):
    law = target.distribution
    x = law.sample((20,))
    assert (target(x) + law.log_prob(x)).std() < 1e-12
    torch.testing.assert_close((target.mean, target.variance), (law.mean, law.variance))


def test_the_lattice_counts_each_periodic_edge_once():
    lattice = tt.targets.GinzburgLandau()
    x = lattice.start(2)
    x[0, 0, 9, 4], x[1] = 2.0, 3.0
    torch.testing.assert_close(
        lattice(x), torch.tensor([4 - 2 + 6 * 0.1 * 4, 1000 * (81 / 4 - 4.5)])
    )


def test_exact_sampling_gives_the_lattices_stated_variance():
    lattice = tt.targets.GinzburgLandau()
    run = tt.sample(tt.MALA(lattice), lattice.start(12), 20, thin=30, warmup_steps=500, seed=0)
    assert_mean(run.samples**2, lattice.variance.mean().item(), resolves=0.016, bias=0.003)


def test_a_batch_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"\(chains, \*\(10,\)\), got \(4, 3\)"):
        tt.targets.DoubleWell(10)(torch.zeros(4, 3))


def test_the_many_welled_targets_have_their_published_values():
    wells, surface = tt.targets.ManyWell(), tt.targets.MuellerBrown()
    assert (wells.weight, wells.log_normalizer) == pytest.approx((0.844307, 164.695675), abs=1e-5)
    assert (wells.variance + wells.mean**2)[:2].tolist() == pytest.approx([2.959806, 1])
    assert wells(torch.tensor([[1.0, 2.0]]).repeat(1, 16)).item() == 16 * (1 - 6 - 0.5 + 2)
    assert surface(torch.tensor([[-0.558, 1.442]])).item() == pytest.approx(-14.67, abs=0.001)
    found = surface.weight, surface.log_normalizer, surface.mean[1].item()
    assert found == pytest.approx((0.025582, 11.729591, 1.394512), abs=1e-5)


def test_a_mixtures_normalizer_and_responsibilities():
    target = tt.targets.FortyGaussians()
    x = target.distribution.sample((4000,))
    torch.testing.assert_close(-target(x) - target.log_normalizer, target.distribution.log_prob(x))
    assert (target.responsibilities(x).mean(0) - 1 / 40).abs().max() < 4 * (1 / 40 / 4000) ** 0.5


def test_lennard_jones():
    pair = torch.tensor([[[0.5, 0, 0], [-0.5, 0, 0]]])
    assert tt.targets.LennardJones(2)(pair).item() == pytest.approx(-2 + 0.25)
    assert tt.targets.LennardJones().mean_energy == pytest.approx(-43.14 + 1.5)
