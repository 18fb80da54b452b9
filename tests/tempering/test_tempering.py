"""Weights and log Z against closed forms and quadrature."""

import math

import pytest
import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal, Uniform

import tem_torch as tt
from examples import many_wells
from tem_torch.convergence import faults
from tem_torch.targets import FortyGaussians, GaussianMixture, ManyWell, MuellerBrown

from helpers import KERNELS, assert_identical, assert_mean, quadratic, slow_for, warned

PAIR = GaussianMixture([[-12.0, 0.0], [12.0, 3.0]], weights=[1, 3])


def tempered(target, x0, draws=300, Kernel=tt.MALA, seed=0, settings=None, **ladder):
    kernel = tt.ParallelTempering(Kernel(target, **settings or {}), **ladder)
    return tt.sample(kernel, x0, draws, seed=seed)


def assert_log_z(run, expected, resolves=0.1):
    allowed = 4 * run.report.log_normalizer_stderr
    assert abs(run.report.log_normalizer - expected) < allowed < resolves


def mixture(weights, means, scales):
    components = Independent(Normal(torch.tensor(means), torch.tensor(scales)), 1)
    return MixtureSameFamily(Categorical(torch.tensor(weights)), components)


@pytest.mark.parametrize("Kernel", slow_for(KERNELS, tt.LeimkuhlerMatthews, tt.TamedEuler))
def test_any_kernel_finds_a_second_well_and_its_weight(Kernel):
    run = tempered(PAIR, torch.full((64, 2), -12.0), Kernel=Kernel)
    assert run.report.compiler == "native"
    assert_mean(run.samples[..., 0] > 0, 0.75, resolves=0.03)
    assert_mean((run.samples[..., 0].abs() - 12) ** 2, 1.0, resolves=0.1, bias=0.01)
    assert_log_z(run, math.log(2 * math.pi))
    assert (run.report.acceptance_rate is None) == bool(Kernel.scheme.weak_order)


@pytest.mark.parametrize("Kernel", slow_for([tt.MALA, tt.MALT], tt.MALT))
def test_the_virial_is_checked_unless_the_energy_jumps(Kernel, monkeypatch):
    def stepped(height, seed=0):
        x0 = torch.randn(64, 2)
        return tempered(lambda x: quadratic(x) + height * (x[:, 0] > 0), x0, 300, Kernel, seed)

    monkeypatch.setattr(faults, "_virial", lambda *_: faults.Fault(faults.Cause.TOO_HOT, "Asked."))
    warned("Asked", stepped, 0.0)
    run = stepped(2.0)
    assert not run.report.warnings
    assert_mean(run.samples[..., 0] > 0, 1 / (1 + math.exp(2)), resolves=0.03)


def test_the_rungs_refuse_equally_and_their_number_follows_the_barrier():
    report = tempered(ManyWell(8), torch.zeros(64, 8)).report
    assert report.swap_rates.max() - report.swap_rates.min() < 0.08
    assert report.barrier == pytest.approx((1 - report.swap_rates).sum().item())
    assert 1.4 * report.barrier < len(report.betas) - 1 < 4.5 * report.barrier
    assert (report.betas[0], report.betas[-1]) == (0, 1)


def test_states_go_straight_round_a_ladder_whose_rungs_are_all_one_law():
    """Swaps at random would take some 2·rungs² sweeps for a round trip, and not 2·rungs."""
    run = tempered(quadratic, torch.zeros(8, 1), 100, reference=Normal(0.0, 1.0), num_rungs=10)
    sweeps = 100 * run.state.learnt["sweeps"]
    assert run.report.barrier < 1e-4
    assert run.report.round_trips == 8 * sweeps / 2
    assert run.report.log_normalizer == pytest.approx(math.log(2 * math.pi) / 2, abs=1e-5)


def test_the_barrier_between_two_gaussians():
    """Each rung is N(0, 1/τ), on which the mean gap between two values of x²/2 is 2/(πτ)."""
    run = tempered(quadratic, torch.zeros(64, 1), reference=Normal(0.0, 10.0), num_rungs=24)
    assert run.report.barrier == pytest.approx(math.log(100) / math.pi, rel=0.03)


@pytest.mark.parametrize(
    "reference", [Normal(0.0, 15.0), Uniform(-20.0, 20.0), Independent(Normal(torch.ones(2), 9), 1)]
)
def test_a_given_reference(reference):
    run = tempered(PAIR, PAIR.start(64), reference=reference)
    assert_mean(run.samples[..., 0] > 0, 0.75, resolves=0.03)
    assert_log_z(run, PAIR.log_normalizer)


def test_a_temperature_and_strong_correlations():
    covariance = torch.tensor([[1, 0.999], [0.999, 1]], dtype=torch.float64)
    target = tt.targets.Gaussian([5.0, 5.0], covariance)
    run = tempered(target, target.start(64), settings={"temperature": 0.5})
    assert run.state.learnt["roots"].ndim == 3
    assert_mean((run.samples - 5) ** 2, 0.5, resolves=0.06)
    assert_log_z(run, (math.pi * covariance).logdet().item() / 2)


def test_a_support_and_a_dict():
    settings = {"truncation": tt.Box(0, math.inf, support=True)}
    x0 = {"rate": torch.ones(64, 2)}
    run = tempered(lambda x: (x["rate"] - 2 * x["rate"].log()).sum(-1), x0, settings=settings)
    assert_mean(run.samples["rate"], 3.0, resolves=0.1)
    assert_log_z(run, 2 * math.log(2))


def test_angles_with_three_wells_each():
    settings = {"truncation": tt.Box(-math.pi, math.pi, periodic=True)}
    run = tempered(lambda x: -8 * (3 * x).cos().sum(-1), torch.zeros(128, 4), settings=settings)
    assert run.samples.abs().max() <= math.pi
    assert_mean(run.samples.abs() < math.pi / 3, 1 / 3, resolves=0.015)
    assert_log_z(run, 4 * (2 * math.pi * torch.special.i0(torch.tensor(8.0))).log().item())


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_a_narrow_well_that_cooling_misses_is_found_by_the_hot_rungs():
    law = mixture([0.3, 0.7], [[-10.0, 0], [10, 5]], [[0.1, 0.1], [2, 2]])
    run = tempered(law, torch.zeros(128, 2), 500)
    assert run.report.warmup_steps > 200
    assert_mean(run.samples[..., 0] < 0, 0.3, resolves=0.15)


@pytest.mark.parametrize("compile", slow_for([False, "native"], False))
def test_an_energy_that_raises_far_out_rejects_only_those_moves(compile):
    def energy(x):
        return -torch.distributions.Gamma(3.0, 1.0, validate_args=True).log_prob(x).sum(-1)

    kernel = tt.ParallelTempering(tt.MALA(energy), Normal(3.0, 4.0), num_rungs=3)
    with pytest.warns(RuntimeWarning, match="NaN energy"):
        run = tt.sample(kernel, torch.ones(8, 1), 150, warmup_steps=50, seed=0, compile=compile)
    assert_log_z(run, 0.0, resolves=0.3)


def test_native_and_eager_steps_agree_and_a_run_resumes_exactly(tmp_path):
    kernel = tt.ParallelTempering(tt.BAOAB(PAIR))
    first = tt.sample(kernel, PAIR.start(8).double(), 5, seed=0)
    whole = tt.sample(kernel, PAIR.start(8).double(), 12, seed=0, checkpoint=tmp_path / "run")
    first.state.save(tmp_path / "state")
    rest = tt.sample(first.kernel, tt.ChainState.load(tmp_path / "state"), 7)
    assert_identical(torch.cat([first.samples, rest.samples], 1), whole.samples)
    eager = tt.sample(kernel, first.state, 7, compile=False)
    torch.testing.assert_close(eager.samples, rest.samples)
    torch.testing.assert_close(kernel.step(first.state)[0].position, rest.samples[:, 0])
    assert eager.report.log_normalizer == pytest.approx(rest.report.log_normalizer)

    again = tt.sample(kernel, PAIR.start(8).double(), 12, seed=0, checkpoint=tmp_path / "run")
    assert again.report.log_normalizer == whole.report.log_normalizer
    other = kernel.replace(reference=Normal(0.0, 20.0))
    with pytest.raises(ValueError, match="reference was"):
        tt.sample(other, PAIR.start(8).double(), 12, seed=0, checkpoint=tmp_path / "run")


def test_estimate():
    kernel = tt.ParallelTempering(tt.MALT(PAIR))
    found = tt.estimate(kernel, PAIR.start(32), lambda x: x[:, 0], 300, seed=0)
    assert abs(found.mean - 6) < 4 * found.stderr < 1


def test_a_reference_that_is_too_narrow_warns():
    kernel = tt.ParallelTempering(tt.MALA(FortyGaussians()), Normal(0.0, 1.0))
    run = warned("does not cover the target", tt.sample, kernel, torch.zeros(32, 2), 50)
    assert len(run.report.warnings) == 1


def test_too_few_round_trips_warn():
    kernel = tt.ParallelTempering(tt.MALA(ManyWell(16)), num_rungs=2)
    warned('Too few states.*num_rungs="auto"', tt.sample, kernel, torch.zeros(16, 16), 50)


@pytest.mark.parametrize(
    ("width", "spread", "message"), [(0.03, 5, "lost a narrow well"), (0.3, 0, "chains disagree")]
)
def test_a_narrow_well_that_the_ladder_cannot_weigh_warns(width, spread, message):
    axis = torch.eye(5)[0]
    means = torch.stack([-axis, axis])
    target = mixture([0.5, 0.5], (5 * means).tolist(), [[width] * 5, [1.0] * 5])
    warned(message, tempered, target, spread * means.repeat(32, 1), 500)


def test_a_narrow_well_of_no_mass_may_be_lost():
    target = mixture([1e-4, 1.0], [[-5.0] * 5, [5.0] * 5], [[0.01] * 5, [1.0] * 5])
    assert_log_z(tempered(target, target.component_distribution.mean.repeat(32, 1)), 0)


def test_separate_modes_are_told_of_tempering():
    warned("ParallelTempering", tt.sample, tt.MALA(PAIR), PAIR.start(64), 100)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda x: -x.cos().sum(-1), "periodic=True"),
        (lambda x: quadratic(x.diff(dim=1)), "free translation"),
        (lambda x: quadratic(x - torch.randn_like(x)), "is random"),
        (lambda x: x.sum(-1).log() * math.nan, "not finite at x0"),
    ],
)
def test_a_target_with_no_normalizer_is_refused(energy, message):
    with pytest.raises(ValueError, match=message):
        tempered(energy, torch.zeros(8, 2))


def test_bad_input():
    kernel, x0 = tt.MALA(quadratic), torch.zeros(4, 2)
    for error, message, call in [
        (TypeError, "kernel must be", lambda: tt.ParallelTempering(quadratic)),
        (TypeError, "tempered already", lambda: tt.ParallelTempering(tt.ParallelTempering(kernel))),
        (ValueError, "potential=", lambda: tt.ParallelTempering(tt.TEM(drift=abs, diffusion=1))),
        (ValueError, "one fixed", lambda: tt.ParallelTempering(kernel.replace(temperature=abs))),
        (ValueError, "at most 256", lambda: tt.ParallelTempering(kernel, num_rungs=999)),
        (TypeError, "torch distribution", lambda: tt.ParallelTempering(kernel, quadratic)),
        (TypeError, "num_rungs=", lambda: tt.ParallelTempering(kernel, n_rungs=3)),
        (
            ValueError,
            r"shape \(3,\)",
            lambda: tempered(quadratic, x0, reference=Normal(x0[0, :1].repeat(3), 1)),
        ),
        (
            ValueError,
            "warm-up",
            lambda: tt.sample(tt.ParallelTempering(kernel), x0, warmup_steps=0),
        ),
        (
            ValueError,
            "chain_args",
            lambda: tt.sample(
                tt.ParallelTempering(tt.MALA(torch.dist)), x0, chain_args=(x0,), compile=False
            ),
        ),
    ]:
        with pytest.raises(error, match=message):
            call()


HARD = {
    "forty Gaussians": (FortyGaussians(), lambda t, x: t.responsibilities(x), 1 / 40),
    "Müller–Brown": (MuellerBrown(), lambda _, x: x[..., 1:] - x[..., :1] < 1.2, 0.025582),
    "many-well": (ManyWell(), lambda _, x: x[..., ::2] > 0, 0.844307),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_the_benchmarks_weights_and_log_z_on_five_seeds(name):
    target, modes, weight = HARD[name]
    for seed in range(5):
        run = tempered(target, target.start(128), 1000, seed=seed)
        assert (modes(target, run.samples).double().mean((0, 1)) - weight).abs().max() < 0.02
        assert abs(run.report.log_normalizer - target.log_normalizer) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_two_standard_errors_cover_log_z(name):
    target = HARD[name][0]
    reports = [tempered(target, target.start(32), 200, seed=seed).report for seed in range(20)]
    scores = [(r.log_normalizer - target.log_normalizer) / r.log_normalizer_stderr for r in reports]
    assert sum(abs(score) < 2 for score in scores) >= 17
    assert torch.tensor(scores).std() > 0.6


@pytest.mark.slow
def test_the_example(tmp_path):
    plain, tempered = many_wells.main(tmp_path)
    assert tempered < 0.01 < 0.1 < plain
    assert (tmp_path / "many_wells.png").exists()


@pytest.mark.parametrize(
    "first", [lambda x: x, lambda x: -(x**2), lambda x: 0 * x], ids=["slope", "hill", "flat"]
)
def test_a_target_of_infinite_mass_is_refused(first):
    kernel = tt.ParallelTempering(tt.MALA(lambda x: first(x[:, 0]) + x[:, 1] ** 2))
    with pytest.raises(ValueError, match=r"finite mass, but the chains have run away.*sign"):
        tt.sample(kernel, torch.full((16, 2), 0.1), seed=0)
