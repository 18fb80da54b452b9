"""Ordinary mistakes of a first call get the right result, or advice that works."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import tem_torch as tt

from helpers import KERNELS, assert_identical, assert_mean, quadratic

STARTS = torch.tensor([[0.5, 0.5], [-1.0, 0.5], [1.0, 2.0], [0.0, 1.0]])


def behind_a_wall(x):
    return torch.where(x[:, 0] > 0, quadratic(x), torch.inf)


def with_a_kink(x):
    return quadratic(x) + x[:, 0].abs().sqrt()


@pytest.mark.parametrize("step_size", ["auto", 0.1])
@pytest.mark.parametrize("Kernel", KERNELS)
def test_starts_of_infinite_energy_are_named_at_once(Kernel, step_size):
    kernel = Kernel(behind_a_wall, step_size=step_size, truncation=None)
    with pytest.raises(tt.DivergenceError, match="infinite at x0 in 2 of 4 chains") as caught:
        tt.sample(kernel, STARTS, seed=0, compile=False)
    assert (caught.value.chains, caught.value.step) == ([1, 3], 0)
    assert isinstance(caught.value, ValueError)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    ("Kernel", "tempers"), [(tt.MALA, True), *((each, False) for each in KERNELS)]
)
def test_a_function_is_never_handed_nan(Kernel, tempers):
    def energy(x):
        assert not x.isnan().any()
        return with_a_kink(x)

    kernel = tt.ParallelTempering(Kernel(energy)) if tempers else Kernel(energy)
    run = tt.sample(
        kernel, STARTS.repeat(12, 1), 5, warmup_steps=50, seed=0, nonfinite="flag", compile=False
    )
    assert run.report.nonfinite.tolist() == [False, False, False, not tempers] * 12


def test_a_distribution_that_refuses_a_proposal_gets_advice_that_works():
    prior = torch.distributions.Uniform(0, 1, validate_args=True)

    def energy(x):
        return (x[:, 0] - 0.9) ** 2 / 0.08 - prior.log_prob(x[:, 0])

    x0 = torch.rand(64, 1)
    with pytest.raises(ValueError, match=r"(?s)Box\(low, high, support=True\).*within the support"):
        tt.sample(tt.MALA(energy), x0, warmup_steps=200, seed=0)
    run = tt.sample(tt.MALA(energy, truncation=tt.Box(0, 1, support=True)), x0, 500, seed=0)
    assert_mean(run.samples, stats.truncnorm(-4.5, 0.5, 0.9, 0.2).mean(), resolves=0.02)


@pytest.mark.parametrize(
    "one_point",
    [
        lambda p: (p[0] + p[1] * torch.linspace(0, 1, 30)).square().sum(),
        lambda p: p @ torch.eye(2) @ p,
        lambda p: torch.dot(p, p),
        lambda p: p.square().sum() if p[0] > 0 else p.square().sum() / 2,
        lambda p: sum(a * b for a, b in zip(p, [p[0], p[1]], strict=True)),
    ],
)
def test_a_function_of_one_point_is_told_of_batched(one_point):
    kernel = tt.TEM(one_point, step_size=0.01, truncation=None)
    with pytest.raises((RuntimeError, ValueError), match="batched=False"):
        tt.sample(kernel, STARTS)
    assert tt.sample(kernel.replace(batched=False), STARTS).samples.shape == (4, 1, 2)


@pytest.mark.parametrize(
    "kernel",
    [
        tt.MALA(lambda p: p[0] ** 2 + 2 * p[1] ** 2),
        tt.TEM(drift=lambda p: -torch.tensor([[2.0, 1], [0, 1]]) @ p, diffusion=1, step_size=0.1),
    ],
)
def test_so_is_one_that_takes_the_chains_for_its_coordinates(kernel):
    with pytest.raises(ValueError, match="batched=False"):
        tt.sample(kernel, torch.zeros(2, 2))


def test_a_mistake_that_batched_would_not_mend_gets_no_such_advice():
    with pytest.raises(RuntimeError) as caught:
        tt.sample(tt.MALA(lambda x: x @ torch.ones(5)), STARTS)
    assert "batched" not in str(caught.value)


@pytest.mark.parametrize(
    ("Kernel", "arguments", "advice"),
    [
        (tt.MALT, {"target_accept_prob": 0.95}, "Did you mean target_acceptance="),
        (tt.MALT, {"num_integration_steps": 5}, "num_steps="),
        (tt.MALT, {"inverse_mass_matrix": 1}, "as preconditioner="),
        (tt.MALT, {"full_mass": True}, 'preconditioner="dense"'),
        (tt.BAOAB, {"mass": 2.0}, "preconditioner=1/mass"),
        (tt.BAOAB, {"gamma": 2.0}, "friction="),
        (tt.TEM, {"beta": 2.0}, "temperature="),
        (tt.TEM, {"preconditioner": [0.0, 1.0]}, "hold coordinates fixed"),
        (tt.TEM, {"potential": None, "drift": abs, "diffusion": abs}, "additive.*Lamperti"),
    ],
)
def test_a_refused_argument_is_given_the_way_round(Kernel, arguments, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        Kernel(**{"potential": quadratic} | arguments)


def test_a_nested_dict_is_told_to_be_flat():
    with pytest.raises(TypeError, match="Flatten it"):
        tt.sample(tt.MALA(quadratic), {"a": {"w": torch.zeros(4)}})


@pytest.mark.parametrize("shape", [(2, 3), (3, 3), (2, 1, 3), None])
@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALT])
def test_a_preconditioner_may_be_shaped_like_one_chain(Kernel, shape):
    def run(preconditioner):
        energy = quadratic if shape else lambda x: quadratic(x["a"]) + x["b"] ** 2
        x0 = torch.zeros(4, *shape) if shape else {"a": torch.zeros(4, 2), "b": torch.zeros(4)}
        kernel = Kernel(energy, step_size=0.1, preconditioner=preconditioner, truncation=None)
        return tt.sample(kernel, x0, 3, seed=0).samples

    flat = 0.5 + torch.rand(torch.Size(shape or [3]).numel())
    assert_identical(run(flat.view(shape) if shape else {"b": flat[2], "a": flat[:2]}), run(flat))


@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        ([[1, 2], [2, 1]], "positive definite"),
        ([[2, 1], [0.5, 2]], "symmetric"),
        ([[1] * 3] * 2, "shape"),
    ],
)
def test_a_positive_matrix_that_is_no_preconditioner_is_refused(matrix, fault):
    with pytest.raises(ValueError, match=fault):
        tt.sample(tt.TEM(quadratic, step_size=0.1, preconditioner=matrix), STARTS)


def test_a_model_that_is_undefined_round_zero_starts_from_its_prior():
    def model():
        mass = pyro.sample("mass", dist.Normal(55.0, 0.1))
        pyro.sample("y", dist.Normal((mass - 50).log(), 0.1), obs=torch.tensor(1.6))

    grid = torch.linspace(54, 56, 2001, dtype=torch.float64)
    weights = (-50 * ((grid - 55) ** 2 + ((grid - 50).log() - 1.6) ** 2)).softmax(0)
    run = tt.sample_posterior(model, num_samples=100, seed=0)
    assert_mean(run.samples["mass"], (weights @ grid).item(), resolves=0.02)
