"""The automatic step and preconditioner."""

import math

import pytest
import torch
from scipy import integrate
from torch import distributions

import tem_torch as tt

from helpers import assert_mean, quadratic, quartic


def tuned(kernel, x0, warmup_steps=500, **options):
    return tt.sample(kernel, x0, warmup_steps=warmup_steps, seed=0, **options).kernel


@pytest.mark.parametrize("tolerance", [0.01, 0.1])
@pytest.mark.parametrize(
    ("sd", "chains", "temperature"), [(1e-3, 1, 1.0), (1.0, 100, 0.01), (1e4, 8, 1.0)]
)
def test_the_step_gives_a_gaussian_the_bias_asked_for(sd, chains, temperature, tolerance):
    kernel = tt.TEM(lambda x: quadratic(x / sd), tolerance=tolerance, temperature=temperature)
    h = tuned(kernel, torch.zeros(chains, 3)).step_size
    assert 1 / (1 - h / sd**2 / 2) - 1 == pytest.approx(tolerance, rel=0.3)


def test_the_step_follows_the_stiffest_direction_though_it_is_no_axis():
    unit = torch.ones(100) / 10
    kernel = tt.TEM(lambda x: quadratic(x) + 9 * (x @ unit) ** 2 / 2)
    assert tuned(kernel, torch.zeros(16, 100), 2000).step_size == pytest.approx(0.002, rel=0.2)


def test_the_step_for_a_plain_drift_allows_for_rotation():
    # With b = −(1 + 3i)z, Euler's variance is 1/(2 − 10h): rotation heats it, not only damping.
    rates = torch.tensor([[-1.0, 3.0], [-3.0, -1.0]])
    h = tuned(tt.TEM(drift=lambda x: x @ rates.T, diffusion=7.0), torch.zeros(64, 2)).step_size
    assert 2 / (2 - 10 * h) - 1 == pytest.approx(0.01, rel=0.25)


def test_the_step_allows_for_minibatch_noise():
    # Gradient noise of variance 25 adds 12.5h to the variance.
    kernel = tt.TEM(lambda x: quadratic(x - 5 * torch.randn_like(x)))
    assert 13 * tuned(kernel, torch.zeros(64, 2), 2000).step_size == pytest.approx(0.01, rel=0.3)


def test_the_papers_example_needs_no_knowledge_of_its_drift():
    example = tt.targets.PaperExample()
    kernel = tt.TEM(drift=example.drift, diffusion=example.diffusion)
    run = tt.sample(kernel, example.start(500), 20, thin=200, seed=0)
    assert_mean(run.samples.norm(dim=-1).cos(), 0.421908, resolves=0.01, bias=0.001)


def test_mala_is_tuned_to_its_acceptance_rate():
    run = tt.sample(tt.MALA(quartic), torch.zeros(32, 200), thin=200, warmup_steps=1000, seed=0)
    assert run.report.acceptance_rate.mean() == pytest.approx(
        tt.MALA.scheme.target_acceptance, abs=0.06
    )


def random_covariance(d):
    basis = torch.linalg.qr(torch.randn(d, d, dtype=torch.float64)).Q
    return basis * torch.logspace(-3, 3, d, dtype=torch.float64) @ basis.T


@pytest.mark.parametrize("chains", [1, 32])
@pytest.mark.parametrize("form", ["diag", "dense"])
def test_the_learnt_preconditioner_is_a_gaussians_covariance(form, chains):
    covariance = random_covariance(10) if form == "dense" else torch.logspace(-4, 4, 10).double()
    target = tt.targets.Gaussian(5.0, covariance)
    learnt = tuned(
        tt.TEM(target, preconditioner=form), target.start(chains).double(), 1000
    ).preconditioner
    ratios = (
        torch.linalg.eigvals(torch.linalg.solve(covariance, learnt)).real
        if form == "dense"
        else learnt / covariance
    )
    torch.testing.assert_close(ratios, torch.ones(10).double(), rtol=0.05, atol=0)


def test_stray_chains_do_not_harm_the_preconditioner():
    scales = torch.tensor([0.01, 1.0, 30.0])
    kernel = tt.TEM(lambda x: quartic(x / scales), preconditioner="diag")
    x0 = torch.zeros(64, 3, dtype=torch.float64)
    clean = tuned(kernel, x0).preconditioner
    x0[:3] = torch.tensor([[1e12, 0, 0], [0, 1e9, -1e9], [1e6, 1e6, 1e6]])
    torch.testing.assert_close(tuned(kernel, x0).preconditioner, clean, rtol=0.15, atol=0)
    torch.testing.assert_close(clean / clean[1], scales.double() ** 2, rtol=0.2, atol=0)


def test_a_preconditioner_can_be_learnt_beside_a_given_step():
    target = tt.targets.Gaussian(0.0, [1e-4, 1e4])
    kernel = tt.TEM(target, step_size=0.1, preconditioner="diag")
    run = tt.sample(kernel, target.start(2000), 10, thin=20, warmup_steps=400, seed=0)
    assert_mean(run.samples**2 / target.variance, 1 / 0.95, resolves=0.04)


def test_an_automatic_step_keeps_to_a_support():
    kernel = tt.TEM(
        lambda x: 0 * x[:, 0] + x[:, 1], truncation=tt.Box(0, [2.0, math.inf], support=True)
    )
    samples = tt.sample(
        kernel, torch.ones(1000, 2), 10, thin=100, warmup_steps=1000, seed=0
    ).samples
    assert_mean((samples[..., 0] - 1) ** 2, 1 / 3, resolves=0.02)
    assert_mean(samples[..., 1], 1.0, resolves=0.1, bias=0.01)


def test_laplace_is_sampled_rightly_from_far_away():
    kernel = tt.TEM(distributions.Laplace(1000.0, 1.0))
    samples = tt.sample(kernel, torch.zeros(4000, 1), 10, thin=200, seed=0).samples
    assert_mean((samples - 1000) ** 2, 2.0, resolves=0.17, bias=0.04)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA])
@pytest.mark.parametrize(
    "target", [distributions.StudentT(3.0), distributions.Cauchy(0.0, 1.0), lambda x: x[:, 0] ** 2]
)
def test_heavy_tails_and_a_flat_direction_are_named(Kernel, target):
    with pytest.warns(tt.ConvergenceWarning, match=r"heavy-tailed or improper in x\[\d\]"):
        tuned(Kernel(target), torch.zeros(16, 2))


@pytest.mark.parametrize(
    "energy", [lambda x: 0 * x.sum(-1), lambda x: x.sum(-1), lambda x: -quadratic(x)]
)
def test_an_improper_target_is_refused(energy):
    with pytest.raises(ValueError, match="improper"):
        tuned(tt.TEM(energy), torch.zeros(16, 2))


def test_a_badly_scaled_target_without_a_preconditioner_is_named():
    target = tt.targets.Gaussian(0.0, [1e-4, 1.0, 1e4])
    with pytest.warns(
        tt.ConvergenceWarning, match=r"not reach equilibrium: x\[2\].*preconditioner"
    ):
        tuned(tt.TEM(target), target.start(16))


def started(target, chains, start):
    x0 = target.start(chains)
    x0.view(chains, -1)[:, : {"origin": 0, "axis": 1, "corner": None}[start]] = 100
    return x0


STARTS = ["origin", "axis", "corner"]
CASES = {
    **{
        f"well {d} from the {start}": (tt.targets.DoubleWell(d), chains, start, None)
        for d, chains in [(1, 8192), (10, 512), (100, 128), (1000, 64)]
        for start in STARTS
    },
    **{
        f"lattice from the {start}": (tt.targets.GinzburgLandau(), 48, start, None)
        for start in STARTS
    },
    "far normal": (tt.targets.Gaussian(1000.0), 8192, "origin", None),
    "narrow normal": (tt.targets.Gaussian(0.0, 1e-6), 8192, "origin", None),
    "scales": (tt.targets.Gaussian(0.0, torch.logspace(-4, 4, 20)), 1024, "origin", "diag"),
    "correlated": (tt.targets.Gaussian(0.0, [[1, 0.999], [0.999, 1]]), 8192, "origin", "dense"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("Kernel", "allowed"), [(tt.TEM, 0.03), (tt.LeimkuhlerMatthews, 0.015), (tt.MALA, 0.015)]
)
def test_defaults_are_accurate(Kernel, allowed, case):
    target, chains, start, preconditioner = CASES[case]
    kernel, x0 = Kernel(target, preconditioner=preconditioner), started(target, chains, start)
    lattice = case.startswith("lattice")

    def moments(x):
        z = (x - target.mean.float()) / target.variance.float().sqrt()
        if preconditioner == "dense":
            z = x @ target.distribution.scale_tril.inverse().T.float()
        # The lattice's sites are alike, and one site's mean is too slow to resolve alone.
        return {
            "mean": z.mean((1, 2, 3)) if lattice else z,
            "variance": z.square().flatten(1).mean(-1),
        }

    steps = 30_000 if Kernel is tt.TEM and case.startswith("well 100") else 6000
    found = tt.estimate(
        kernel,
        x0,
        moments,
        steps,
        thin=10,
        warmup_steps=2000,
        seed=0,
        compile=False,
        progress=False,
    )
    assert found.stderr["variance"] < allowed / 5
    assert found.mean["variance"] == pytest.approx(1, abs=allowed)
    assert found.mean["mean"].abs().max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("Kernel", [tt.TEM, tt.LeimkuhlerMatthews, tt.MALA])
@pytest.mark.parametrize("start", [-1.0, 1.0])
def test_a_tilted_double_well_gets_each_wells_mass(Kernel, start):
    def energy(x):
        return 4 * (x**2 - 1) ** 2 + 0.5 * x

    left, right = (
        integrate.quad(lambda x: math.exp(-energy(x)), *side)[0] for side in ((-4, 0), (0, 4))
    )
    run = tt.sample(
        Kernel(energy), torch.full((20_000,), start), thin=40_000, seed=0, progress=False
    )
    assert (run.samples > 0).float().mean() == pytest.approx(right / (left + right), abs=0.02)


@pytest.mark.parametrize("preconditioner", [None, "diag"])
def test_a_warm_up_from_a_state_learns_for_the_new_energy(preconditioner):
    kernel = tt.TEM(lambda x, k: k * quadratic(x), preconditioner=preconditioner)
    soft = tt.sample(kernel, torch.zeros(4000, 1), warmup_steps=300, args=(1.0,), seed=0)
    stiff = tt.sample(kernel, soft.state, warmup_steps=500, args=(60.0,))
    assert_mean(60 * stiff.samples**2, 1, resolves=0.15, bias=0.01)
    assert tt.sample(kernel, soft.state, args=(1.0,)).kernel.step_size == soft.kernel.step_size


@pytest.mark.parametrize(
    ("shape", "truncation", "ndim"),
    [((8, 5), "auto", 2), ((2, 60), "auto", 1), ((8, 5), tt.Box(-50, 50, support=True), 1)],
    ids=["small", "too few chains", "a support"],
)
def test_an_automatic_preconditioner_is_dense_where_it_can_be(shape, truncation, ndim):
    kernel = tt.MALA(lambda x: quadratic(x / 3), preconditioner="auto", truncation=truncation)
    run = tt.sample(kernel, torch.zeros(shape), seed=0)
    learnt = run.kernel.preconditioner
    assert learnt.ndim == ndim
    assert (learnt.diagonal() if ndim == 2 else learnt).mean() == pytest.approx(9, rel=0.05)
    assert tt.sample(kernel, run.state).state.step == run.state.step + 1


def test_an_explicit_warm_up_chooses_the_region_again_for_new_arguments():
    kernel = tt.TEM(lambda x, center: quartic(x - center), step_size=0.02)
    first = tt.sample(kernel, torch.zeros(500, 1), thin=200, args=(0.0,), seed=0)
    moved = tt.sample(kernel, first.state, thin=500, warmup_steps=500, args=(20.0,))
    assert_mean(moved.samples, 20.0, resolves=0.2)


def test_a_total_variation_prior_is_not_called_heavy_tailed():
    def energy(x):
        return 20 * x.diff(dim=1).abs().sum(1) + 200 * x[:, 0] ** 2

    run = tt.sample(tt.MALA(energy), torch.zeros(128, 16), 1, thin=50, seed=0)
    assert_mean(run.samples.diff(dim=2) ** 2, 2 / 20**2, resolves=0.0015)
