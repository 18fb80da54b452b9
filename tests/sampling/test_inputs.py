"""The forms that energies, drifts and starts may take, and the errors for those they may not."""

import math

import pytest
import torch
from torch import distributions, nn

import tem_torch as tt

from helpers import assert_identical, quadratic


def draws(x0, *, args=(), chain_args=(), **settings):
    kernel = tt.TEM(step_size=0.1, **settings)
    return tt.sample(kernel, x0, 5, seed=0, args=args, chain_args=chain_args).samples


class Quadratic(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        return self.scale * x.view(len(x), -1).square().sum(-1, keepdim=True)


def logging_energy(x):
    energy = quadratic(x)
    assert not math.isnan(energy.sum().item())
    return energy


SAME_TARGET = {
    "column": {"potential": lambda x: quadratic(x)[:, None]},
    "module": {"potential": Quadratic()},
    "item": {"potential": logging_energy},
    "one point": {"potential": lambda x: x.dot(x) / 2, "batched": False},
    "one point, branching": {
        "potential": lambda x: x.dot(x) / 2 if x[0] > 0 else x.square().sum() / 2,
        "batched": False,
    },
    "gradient": {"potential": lambda x: x.numpy(), "gradient": lambda x: x},
    "scalar distribution": {"potential": distributions.Normal(0.0, 1.0)},
    "batched distribution": {"potential": distributions.Normal(torch.zeros(6), 1.0)},
    "vector distribution": {
        "potential": distributions.MultivariateNormal(torch.zeros(6), torch.eye(6))
    },
    "drift": {"drift": torch.neg, "diffusion": 2**0.5},
    "drift in NumPy": {"drift": lambda x: torch.from_numpy(-x.numpy()), "diffusion": 2**0.5},
    "drift of one point": {"drift": torch.neg, "diffusion": 2**0.5, "batched": False},
    "gradient drift": {"drift": tt.GradientDrift(quadratic), "diffusion": 2**0.5 * torch.eye(6)},
}


@pytest.mark.parametrize("form", SAME_TARGET)
def test_every_form_of_one_target_gives_the_same_draws(form):
    x0 = torch.randn(6, 6)
    torch.testing.assert_close(draws(x0, **SAME_TARGET[form]), draws(x0, potential=quadratic))


def test_a_drift_that_calls_autograd_itself_works():
    def score(x):
        x = x.detach().requires_grad_()
        return -torch.autograd.grad(quadratic(x).sum(), x)[0]

    x0 = torch.randn(3, 2)
    expected = draws(x0, potential=quadratic)
    torch.testing.assert_close(draws(x0, drift=score, diffusion=2**0.5), expected)


def test_events_are_flattened_row_major_and_dicts_by_sorted_key():
    x0, scales = torch.randn(4, 12), torch.linspace(0.5, 2, 12)
    flat = draws(x0, potential=quadratic, preconditioner=scales)
    images = draws(x0.view(4, 2, 3, 2), potential=Quadratic(), preconditioner=scales)
    assert_identical(images, flat.view(4, 5, 2, 3, 2))

    def energy(x):
        return x["a"] ** 2 / 2 + Quadratic()(x["m"])[:, 0] + quadratic(x["z"])

    parts = {"z": x0[:, 7:], "a": x0[:, 0], "m": x0[:, 1:7].view(4, 2, 3)}
    split = draws(parts, potential=energy, preconditioner=scales)
    assert_identical(
        torch.cat([split["a"][..., None], split["m"].flatten(2), split["z"]], -1), flat
    )
    negated = draws(parts, drift=lambda x: {key: -x[key] for key in x}, diffusion=2**0.5)
    torch.testing.assert_close(negated["z"], draws(x0, potential=quadratic)[..., 7:])


def test_a_chain_may_be_one_number():
    flat = draws(torch.zeros(4, 1), potential=quadratic)
    assert_identical(draws(torch.zeros(4), potential=lambda x: x**2 / 2), flat[..., 0])


@pytest.mark.parametrize("batched", [True, False])
def test_chain_args_come_before_args_and_follow_their_chains(batched):
    def energy(x, center, stiffness):
        return stiffness * (x - center).square().sum(-1) / 2

    centers = 100 * torch.randn(3, 3, dtype=torch.float64)
    shifted = draws(centers, potential=energy, batched=batched, chain_args=(centers,), args=(1.0,))
    torch.testing.assert_close(shifted - centers[:, None], draws(0 * centers, potential=quadratic))


def test_a_half_precision_start_is_promoted_and_its_energy_still_gets_half():
    seen = set()

    def energy(x):
        seen.add(x.dtype)
        return quadratic(x)

    assert draws(torch.zeros(3, 2, dtype=torch.bfloat16), potential=energy).dtype == torch.float32
    assert seen == {torch.bfloat16}


def test_a_bfloat16_network_leaves_state_and_noise_in_float32():
    network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)).bfloat16()
    samples = draws(torch.zeros(50, 2), potential=network)
    assert samples.dtype == torch.float32
    assert (samples != samples.bfloat16().float()).float().mean() > 0.99
    torch.testing.assert_close(
        samples, draws(torch.zeros(50, 2), potential=network.float()), atol=0.01, rtol=0
    )


def test_gradient_drift_is_a_differentiable_module():
    energy, x = Quadratic(), torch.randn(3, 2, requires_grad=True)
    drift = tt.GradientDrift(energy)(x)
    torch.testing.assert_close(drift, -x)
    by_x, by_scale = torch.autograd.grad(drift.sum(), (x, energy.scale))
    torch.testing.assert_close((by_x, by_scale), (-torch.ones(3, 2), -2 * x.sum()))
    with torch.inference_mode():
        torch.testing.assert_close(tt.GradientDrift(energy)(torch.ones(1, 2)), -torch.ones(1, 2))


def bound(**changes):
    return tt.GrowthBound(**{"phi": lambda u: 4 * u + 8, "M": 16, "theta": 0.25} | changes)


def run(x0=None, sample=None, Kernel=tt.TEM, **settings):
    defaults = {"step_size": 0.1} | ({} if "drift" in settings else {"potential": quadratic})
    x0 = torch.zeros(4, 2) if x0 is None else x0
    return tt.sample(Kernel(**defaults | settings), x0, **(sample or {}))


def coupled(diffusion):
    return tt.coupling.MixedCoupling(tt.TEM(drift=torch.neg, diffusion=diffusion, step_size=0.1))


def sde(sigma, **settings):
    return run(**{"drift": torch.neg, "diffusion": sigma} | settings)


HALF_LINE = tt.Box(0, math.inf, support=True)
MISTAKES = {
    r"exactly one of": lambda: tt.TEM(),
    r"exactly one of potential": lambda: run(drift=torch.neg, potential=quadratic),
    r"needs diffusion": lambda: run(drift=torch.neg),
    r"diffusion= does not go with potential": lambda: run(diffusion=1.0),
    r"temperature= does not go with drift": lambda: sde(1.0, temperature=2),
    r"preconditioner= does not go with drift": lambda: sde(1.0, preconditioner="diag"),
    r"MALA needs potential": lambda: sde(1.0, Kernel=tt.MALA),
    r"singular.*= 0": lambda: sde(0),
    r"singular, and the coupling": lambda: coupled([1, 0]),
    r"singular.*inverse": lambda: coupled(torch.tensor([[0.1, 0.3], [0.3, 0.9]])),
    r"singular.*at least d columns": lambda: coupled(torch.ones(2, 1)),
    r"diffusion has shape \(3,\).*d = 2": lambda: sde(torch.ones(3)),
    r"step_size must be positive.*0": lambda: run(step_size=0),
    r"step_size must be positive.*nan": lambda: run(step_size=math.nan),
    r"step_size\(4\) must be positive": lambda: run(
        step_size=lambda k: 3.0 - k, truncation=None, sample={"thin": 5}
    ),
    r"step_size must be a number, a schedule": lambda: run(step_size="fast"),
    r"must be learnt in a warm-up.*run.kernel": lambda: run(
        step_size="auto", sample={"warmup_steps": 0}
    ),
    r"step_size=\"auto\" must be learnt": lambda: (k := tt.TEM(quadratic)).step(
        k.init(torch.zeros(1, 1))
    ),
    r"cannot be learnt in warmup_steps=5": lambda: run(
        preconditioner="diag", sample={"warmup_steps": 5}
    ),
    r"needs a positive temperature": lambda: run(step_size="auto", temperature=0),
    r"temperature must not be negative": lambda: run(temperature=-1),
    r"temperature must be positive for this kernel": lambda: run(Kernel=tt.MALA, temperature=0),
    r"temperature has shape \(2,\).*4 chains": lambda: run(temperature=torch.ones(2)),
    r"friction must be positive": lambda: run(Kernel=tt.BAOAB, friction=0),
    r"tolerance.*below 1": lambda: run(tolerance=5),
    r"preconditioner must be symmetric": lambda: run(preconditioner=[[1, 0], [0.5, 1]]),
    r"preconditioner must be positive definite": lambda: run(preconditioner=[[1, 2], [2, 1]]),
    r"preconditioner has shape \(3,\)": lambda: run(preconditioner=torch.ones(3)),
    r"limited to d = 4096": lambda: run(torch.zeros(1, 5000), preconditioner="dense"),
    r"theta must lie.*0.5": lambda: bound(theta=0.5),
    r"theta must lie.*0.0": lambda: bound(theta=0),
    r"M = 8 and phi\(0\) = 8": lambda: bound(M=8),
    r"M = 16 and \|b\(0\)\| = 20": lambda: run(
        drift=lambda x: 10 - x, x0=torch.zeros(1, 4), diffusion=1, truncation=bound()
    ),
    r"needs step_size ≤ 1": lambda: run(step_size=1.5, truncation=bound()),
    r"phi must increase without bound": lambda: run(truncation=bound(phi=math.atan)),
    r"radius must be positive": lambda: tt.Ball(0),
    r"low must be below high": lambda: tt.Box([0, 1], 1),
    r"center has shape \(3,\).*\(2,\)": lambda: run(truncation=tt.Ball(1, torch.zeros(3))),
    r"truncation must be.*Ball": lambda: run(truncation=5.0),
    r"uncorrelated noise": lambda: sde([[1, 0], [1, 1]], truncation=HALF_LINE),
    r"uncorrelated noise.*diag": lambda: run(preconditioner="dense", truncation=HALF_LINE),
    r"Gamma lives in Box": lambda: run(potential=distributions.Gamma(1.0, 1.0), truncation=None),
    r"Dirichlet has the support": lambda: run(potential=distributions.Dirichlet(torch.ones(2))),
    r"distribution of shape \(3,\).*\(4, 2\)": lambda: run(
        potential=distributions.Normal(torch.zeros(3), 1)
    ),
    r"returned shape \(\) for x of shape \(4, 2\).*\(4,\).*batched=False": lambda: run(
        potential=lambda x: x.square().sum()
    ),
    r"returned shape \(4, 2\).*sum\(-1\)": lambda: run(potential=torch.square),
    r"drift returned \(2,\) for x of shape \(4, 2\)": lambda: run(
        drift=lambda x: -x[0], diffusion=1
    ),
    r"drift returned \(4, 1\) for x": lambda: run(
        drift=lambda x: -x[:, :1], diffusion=1, truncation=None
    ),
    r"drift changes x in place": lambda: run(drift=torch.neg_, diffusion=1),
    r"no gradient.*gradient=": lambda: run(potential=lambda x: quadratic(x.detach())),
    r"no gradient: its value": lambda: run(
        potential=lambda x: Quadratic()(x.detach()), sample={"compile": True}
    ),
    r"returned float, which has no gradient": lambda: run(
        potential=lambda x: quadratic(x).sum().item()
    ),
    r"floating point, got torch.int64.*float\(\)": lambda: run(
        torch.zeros(4, 2, dtype=torch.int64)
    ),
    r"x0 must be a tensor.*list": lambda: run([[0.0, 0.0]]),
    r"x0 has shape \(\).*x0\[None\]": lambda: run(torch.tensor(0.0)),
    r"x0 has shape \(0, 2\)": lambda: run(torch.zeros(0, 2)),
    r"same number of chains": lambda: run({"a": torch.zeros(2), "b": torch.zeros(3)}),
    r"x0 mixes": lambda: run({"a": torch.zeros(2), "b": torch.zeros(2).double()}),
    r"x0 is not finite in chain 1": lambda: run(torch.tensor([[0.0], [math.nan]])),
    r"pass run.state": lambda: run(run()),
    r"num_samples must be at least 1": lambda: run(sample={"num_samples": 0}),
    r"thin must be an integer": lambda: run(sample={"thin": 1.5}),
    r"args must be a tuple": lambda: run(sample={"args": torch.ones(2)}),
    r"chain_args\[0\].*4 chains": lambda: run(sample={"chain_args": (torch.ones(3),)}),
    r"observe returned \(\).*\(4, ...\)": lambda: run(sample={"observe": torch.mean}),
    r"compile must be": lambda: run(sample={"compile": "yes"}),
    r"nonfinite must be": lambda: run(sample={"nonfinite": "ignore"}),
    r"noise must be a tensor of shape \(4, 2\), got \(2,\)": lambda: (k := run().kernel).step(
        k.init(torch.zeros(4, 2)), noise=torch.zeros(2)
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_gets_an_error_that_names_it(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_coordinates_in_very_different_units_are_no_singular_diffusion():
    assert coupled([[1e-6, 0], [1e5, 1e5]])
    assert sde([[1e-6, 0], [1e5, 1e5]], x0=torch.zeros(4, 2).double()).samples.isfinite().all()
