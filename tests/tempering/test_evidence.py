"""`log Z` where tempering meets vague priors, boxes, walls and changes of the energy."""

import dataclasses
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, special, stats

import tem_torch as tt

from helpers import assert_mean, quadratic, warned

CIRCLE = tt.Box(-math.pi, math.pi, periodic=True)
COUNTS = torch.tensor([3.0, 5, 4, 2, 6])


def of_model(model):
    return lambda seed: tt.sample_posterior(model, tempering=True, num_samples=100, seed=seed)


def poisson_rate(prior):
    def model():
        rate = pyro.sample("rate", prior)
        pyro.sample("y", dist.Poisson(rate).expand([5]).to_event(1), obs=COUNTS)

    def joint(log_rate):
        rate = torch.tensor(log_rate, dtype=torch.float64).exp()
        return (prior.log_prob(rate) + log_rate + dist.Poisson(rate).log_prob(COUNTS).sum()).exp()

    return of_model(model), math.log(integrate.quad(joint, -3, 4, epsabs=0)[0])


def shares(concentration, counts):
    counts = torch.tensor(counts)
    weights, total = torch.full_like(counts, concentration), int(counts.sum())

    def model():
        if len(counts) == 2:
            share = pyro.sample("share", dist.Beta(concentration, concentration))
            pyro.sample("y", dist.Binomial(total, share), obs=counts[0])
        else:
            share = pyro.sample("share", dist.Dirichlet(weights))
            pyro.sample("y", dist.Multinomial(total, share), obs=counts)

    return of_model(model), dist.DirichletMultinomial(weights, total).log_prob(counts).item()


def normal_gamma(shape):
    def model():
        sd = pyro.sample("precision", dist.Gamma(shape, shape)).rsqrt()
        mean = pyro.sample("mean", dist.Normal(0.0, sd))
        pyro.sample("y", dist.Normal(mean, sd).expand([5]).to_event(1), obs=COUNTS)

    marginal = stats.multivariate_t(shape=(torch.eye(5) + 1).numpy(), df=2 * shape)
    return of_model(model), marginal.logpdf(COUNTS.numpy())


def of_energy(energy, x0, reference="auto", **options):
    kernel = tt.ParallelTempering(tt.MALA(energy, **options), reference)
    return lambda seed: tt.sample(kernel, x0, 100, seed=seed)


def two_angles(reference, box=CIRCLE):
    run = of_energy(
        lambda x: -3 * (2 * x).cos().sum(-1), torch.ones(32, 2), reference, truncation=box
    )
    return run, 2 * math.log(2 * math.pi * special.i0(3))


def quadrant(beyond, **options):
    def energy(x):
        return torch.where((x > 0).all(-1), quadratic(x), beyond)

    return of_energy(energy, torch.ones(32, 2), **options), math.log(math.pi / 2)


def bond_angle():
    box = tt.Box(0, math.pi, support=True)
    run = of_energy(lambda x: 10 * (x[:, 0].cos() + 1 / 3) ** 2, torch.ones(32, 1), truncation=box)
    mass, _ = integrate.quad(lambda x: math.exp(-10 * (math.cos(x) + 1 / 3) ** 2), 0, math.pi)
    return run, math.log(mass)


def gaussian(x, centre, width):
    return quadratic((x - centre) / width)


def moved_and_narrowed():
    def run(seed):
        kernel = tt.ParallelTempering(tt.MALA(gaussian))
        state = tt.sample(kernel, torch.zeros(32, 2), args=(0.0, 1.0), seed=seed).state
        return tt.sample(kernel, state, 100, args=(-2.4, 0.2))

    return run, math.log(2 * math.pi * 0.04)


QUICK = {
    "Gamma(0.001)": lambda: poisson_rate(dist.Gamma(0.001, 0.001)),
    "Dirichlet(0.05), with no count of the last": lambda: shares(0.05, [7.0, 13, 0]),
    "a normal reference on a circle": lambda: two_angles(dist.Normal(0.0, 3.0)),
    "a correlated reference on a circle": lambda: two_angles(
        dist.MultivariateNormal(torch.zeros(2), 6 * torch.eye(2) + 2)
    ),
    "a bond angle between walls": bond_angle,
    "an infinite wall": lambda: quadrant(math.inf),
    "a penalty": lambda: quadrant(1e10),
    "new arguments": moved_and_narrowed,
}
KINDS = QUICK | {
    "Gamma(0.01)": lambda: poisson_rate(dist.Gamma(0.01, 0.01)),
    "InverseGamma(0.001)": lambda: poisson_rate(dist.InverseGamma(0.001, 0.001)),
    "LogNormal(0, 100)": lambda: poisson_rate(dist.LogNormal(0.0, 100.0)),
    "a Gamma(0.001) precision of a mean": lambda: normal_gamma(0.001),
    "a Gamma(0.2) precision of a mean": lambda: normal_gamma(0.2),
    "Beta(0.05)": lambda: shares(0.05, [7.0, 13]),
    "Beta(0.2), with all heads": lambda: shares(0.2, [20.0, 0]),
    "Dirichlet(0.01)": lambda: shares(0.01, [7.0, 3, 9, 1]),
    "a von Mises reference in another period": lambda: two_angles(
        dist.VonMises(0.0, 0.3), tt.Box(0, 2 * math.pi, periodic=True)
    ),
    "a uniform reference beyond the period": lambda: two_angles(dist.Uniform(-5.0, 4.0)),
    "a given reference between walls": lambda: quadrant(
        math.inf, reference=dist.Normal(0.0, 3.0), truncation=tt.Box(0, 9, support=True)
    ),
    "a half-precision start": lambda: (
        of_energy(quadratic, torch.zeros(32, 2, dtype=torch.bfloat16)),
        math.log(2 * math.pi),
    ),
}


@pytest.mark.parametrize("kind", QUICK)
def test_log_z_is_right_and_nothing_warns(kind):
    run, expected = KINDS[kind]()
    report = run(0).report
    assert abs(report.log_normalizer - expected) < 4 * report.log_normalizer_stderr < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_two_standard_errors_cover_the_truth(kind):
    run, expected = KINDS[kind]()
    reports = [run(seed).report for seed in range(20)]
    covered = [abs(r.log_normalizer - expected) < 2 * r.log_normalizer_stderr for r in reports]
    print(f"{kind}: {sum(covered)} of 20")
    assert sum(covered) >= 17


def test_a_posterior_keeps_the_mass_that_rounds_to_an_edge():
    def model():
        pyro.sample("y", dist.Binomial(5, pyro.sample("p", dist.Beta(1.0, 0.1))), obs=COUNTS[1])

    run = tt.sample_posterior(model, num_samples=500, seed=0)
    assert_mean(run.samples["p"] > 0.999, stats.beta(6, 0.1).sf(0.999), resolves=0.05)


@pytest.mark.parametrize("size", [2, 50])
def test_half_precision_is_not_taken_for_a_free_translation(size):
    x0 = torch.zeros(32, size, dtype=torch.bfloat16)
    assert not tt.sample(tt.MALA(quadratic), x0, 20, warmup_steps=200, seed=0).report.warnings


@pytest.fixture(scope="module")
def learnt():
    kernel = tt.ParallelTempering(tt.MALA(gaussian))
    return tt.sample(kernel, torch.zeros(32, 2), args=(0.0, 1.0), seed=0)


@pytest.mark.parametrize("as_released", [False, True])
def test_a_ladder_is_learnt_again_only_if_a_long_call_finds_it_changed(learnt, as_released):
    kernel, state = learnt.kernel, learnt.state
    if as_released:
        kept = {key: value for key, value in state.learnt.items() if key != "witness"}
        state = dataclasses.replace(state, learnt=kept)
    assert tt.sample(kernel, state, 30, args=(0.0, 1.0)).report.warmup_steps == 0
    # Such a state does not hold its temperature.
    other, width = (kernel, 2.0) if as_released else (kernel.replace(temperature=2), 1.0)
    assert tt.sample(other, state, 30, args=(0.0, width)).report.warmup_steps > 0
    brief = tt.sample(kernel, state, args=(1.0, 1.0)).report
    assert (brief.warmup_steps, brief.log_normalizer_stderr) == (0, math.inf)
    warned(
        "changed since this ladder", tt.sample, kernel, state, 30, args=(1.0, 1.0), warmup_steps=0
    )


def test_a_runs_kernel_takes_new_chains_without_a_warm_up(learnt):
    run = tt.sample(learnt.kernel, torch.zeros(16, 2), 400, args=(0.0, 1.0), warmup_steps=0, seed=0)
    assert torch.equal(run.report.betas, learnt.report.betas)
    assert_mean(run.samples.square(), 1, resolves=0.1)


def test_a_missed_target_is_reported_beside_an_untravelled_ladder():
    kernel = tt.ParallelTempering(tt.MALA(lambda x: 40 * quadratic(x**2 - 1)), num_rungs=2)
    options = {"target_stderr": 1e-6, "warmup_steps": 50}
    found = warned("Too few", tt.estimate, kernel, torch.ones(8, 6), abs, 20, **options)
    assert any("misses target_stderr" in each for each in found.report.warnings)
