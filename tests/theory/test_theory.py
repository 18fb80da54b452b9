"""The paper's constants, against its formulas by quadrature, and the searches for violations."""

import math

import mpmath as mp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tem_torch as tt
from tem_torch.theory import Constants, find_dissipativity_violation, find_growth_violation

from helpers import quadratic, quartic, slow_for

EXAMPLE = tt.targets.PaperExample()
PAPER = {"L": 8, "K": 1, "R": 20, "diffusion": EXAMPLE.diffusion, "M": 16, "theta": 0.25}
LOG_10 = math.log(10)


def test_the_papers_constants():
    constants = Constants(**PAPER)
    assert math.exp(constants.log_alpha1) == pytest.approx(1.79538e-4, rel=1e-5)
    assert math.exp(constants.log_alpha3) == pytest.approx(1.13847e-33, rel=1e-5, abs=0)
    assert math.exp(constants.log_alpha4) == pytest.approx(8.6975e-3, rel=1e-5)
    assert constants.log_weight(constants.r1) / LOG_10 == pytest.approx(-6.67825e7, rel=1e-6)
    assert constants.log_error_step_bound / LOG_10 == pytest.approx(-2.67130e8, rel=2e-6)
    assert math.exp(constants.log_ergodicity_step_bound) == pytest.approx(2**-16)
    assert "10^(-2.6713e+08)" in repr(constants)


@pytest.mark.parametrize(("L", "K", "R", "sd"), [(0.1, 2, 0.5, 0.3), (1, 1e-9, 1, 1.5)])
def test_the_closed_forms_are_the_papers_integrals(L, K, R, sd):
    constants = Constants(L=L, K=K, R=R, diffusion=sd, M=3, theta=0.2)
    alpha1 = -mp.expm1(-1 / (8 * sd**2)) / 16 * mp.quad(lambda u: mp.npdf(u, 0, sd), [0.25, 0.375])
    alpha3 = 5 / (sd**3 * mp.sqrt(2 * mp.pi)) * min(mp.exp(-0.5 / sd**2), 8 * mp.exp(-32 / sd**2))
    alpha4 = -4 * sd**3 * mp.expm1(-1 / sd**2) * mp.quad(lambda u: u**3 * mp.npdf(u), [0, 0.5 / sd])
    a, r1 = (2 * L + 1) / (2 * alpha1), 2 * R + 16

    def weight(u):
        return mp.exp(-a * (u * u + 2 * u))

    def integral_of_weight(u):
        return mp.quad(weight, [0, min(u, 20 / a), u])

    def inverse_integral(u):
        scaled = mp.quad(lambda s: weight(u) / weight(s), [0, u - 20 / (a * u), u])
        return integral_of_weight(1) * scaled / (alpha1 * weight(u))

    alpha2 = 1 / (2 * inverse_integral(r1))
    shared = alpha2 * integral_of_weight(1) / alpha1
    rate = min(3, weight(r1) * K * R / (4 * r1), shared * alpha4 / 4, alpha2)
    step_bound = (shared * alpha3 / 24) ** (2 / 0.6)
    expected = {"alpha1": alpha1, "alpha2": alpha2, "alpha3": alpha3, "alpha4": alpha4}
    for name, value in (expected | {"rate": rate, "error_step_bound": step_bound}).items():
        assert getattr(constants, f"log_{name}") == pytest.approx(float(mp.log(value)), abs=1e-5)
    for u in map(float, (1e-9 / a, 1e-4 / a, 0.3 / a, 1)):
        assert constants.distance(u) / float(integral_of_weight(u)) == pytest.approx(1, rel=1e-7)
    near = r1 - 0.3 / float(a * r1)
    slope = weight(near) * (1 - alpha2 * inverse_integral(near))
    assert constants.log_slope(near) == pytest.approx(float(mp.log(slope)), abs=1e-5)


@given(st.floats(0.01, 100), st.floats(0, 50), st.floats(0.05, 20), st.floats(1, 5))
def test_the_distance_is_concave_and_the_constants_are_infima(L, R, sd, ratio):
    def constants(diffusion):
        return Constants(**PAPER | {"L": L, "R": R, "diffusion": diffusion})

    wide, between = constants([sd, sd * ratio]), constants(sd * math.sqrt(ratio))
    for name in "log_alpha1", "log_alpha3", "log_alpha4":
        assert getattr(wide, name) <= getattr(between, name) + 1e-9
    u = torch.cat([torch.zeros(1), torch.logspace(-20, 3, 50)]).double()
    assert (wide.distance(u) <= u).all()
    assert (wide.distance(u).diff() >= 0).all()
    assert (wide.log_slope(u).diff() <= 0).all()
    assert wide.log_error_step_bound < wide.log_ergodicity_step_bound


@pytest.mark.parametrize("change", [{"M": 0.5}, {"theta": 0.5}, {"R": -1}, {"K": 0}])
def test_constants_outside_the_theorems_are_refused(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        Constants(**PAPER | change)


def test_constants_beyond_logarithms_are_an_error():
    constants = Constants(**PAPER | {"diffusion": 1e-3})
    assert math.exp(constants.log_ergodicity_step_bound) == pytest.approx(2**-16)
    with pytest.raises(OverflowError, match="Rescale"):
        _ = constants.log_rate


def test_the_papers_claims_stand():
    x0 = EXAMPLE.start(1)
    assert find_dissipativity_violation(EXAMPLE.drift, x0, L=8, K=1, R=20, seed=0) is None
    assert find_growth_violation(EXAMPLE.kernel(), x0, EXAMPLE.truncation, seed=0) is None


@pytest.mark.parametrize(("L", "R", "claim"), [(4, 20, "L"), (8, 10, "K")])
def test_a_false_claim_gives_a_pair_that_breaks_it(L, R, claim):
    found = find_dissipativity_violation(EXAMPLE.drift, EXAMPLE.start(1), L=L, K=1, R=R, seed=0)
    gap = found.x - found.y
    value = gap @ (EXAMPLE.drift(found.x) - EXAMPLE.drift(found.y)) / (gap @ gap)
    assert (found.claim, bool(gap.norm() <= R)) == (claim, claim == "L")
    assert found.value == pytest.approx(value.item(), rel=1e-6)
    assert found.value > found.allowed == (L if claim == "L" else -1)


@pytest.mark.parametrize("size", slow_for([1, 100], 100))
@pytest.mark.parametrize("factor", [0.97, 1.0])
def test_the_search_is_sharp_and_rounding_does_not_fool_it(size, factor):
    x0, well = torch.zeros(1, size), tt.TEM(tt.targets.DoubleWell(size))
    settings = {"seed": 0, "num_pairs": 128}
    found = [
        # The double well's quotient is at most 1 − |x − y|²/4.
        find_dissipativity_violation(well, x0, L=factor, K=3, R=4, **settings),
        find_dissipativity_violation(well, x0, L=1, K=3 / factor, R=4, **settings),
        find_dissipativity_violation(tt.TEM(quadratic), x0, L=1, K=1 / factor, R=0, **settings),
        find_growth_violation(tt.TEM(quartic), x0, lambda u: 3 * factor * u**2, **settings),
    ]
    assert [each is None for each in found] == [factor == 1] * 4


def test_a_drift_that_is_not_finite_is_an_error():
    with pytest.raises(ValueError, match="not finite"):
        find_growth_violation(torch.sqrt, torch.ones(1, 1), lambda u: 1 + u)
