"""Models that Pyro accepts but would score wrongly, beside sound ones that look like them."""

import contextlib

import pyro
import pyro.distributions as dist
import pytest
import torch

import tem_torch as tt

from helpers import assert_mean

X = torch.linspace(-1, 1, 6)


def start(model):
    options = {"num_chains": 2, "num_samples": 1, "warmup_steps": 0, "compile": False}
    return tt.sample_posterior(model, step_size=1e-3, seed=0, **options)


@pytest.mark.parametrize("in_a_plate", [True, False])
@pytest.mark.parametrize(("x", "y"), [(X, X[:, None]), (X[:, None], X)])
def test_a_column_against_a_row_is_refused(x, y, in_a_plate):
    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 6) if in_a_plate else contextlib.nullcontext():
            pyro.sample("heights", dist.Normal(slope * x, 1.0), obs=y)

    with pytest.raises(ValueError, match=r"'heights' .* scored 6 times"):
        start(model)


def test_data_that_broadcast_soundly_are_accepted():
    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        pyro.sample("column", dist.Normal(slope * X[:, None], 1.0), obs=X[:, None])
        pyro.sample("table", dist.Normal(slope * X, 1.0), obs=X.repeat(6, 1))
        pyro.sample("chosen", dist.Normal(slope * X, 1.0).mask(torch.eye(6) > 0), obs=X[:, None])
        with pyro.plate("data", 6):
            pyro.sample("constant", dist.Normal(slope * X, 1.0), obs=torch.zeros(1))

    assert start(model).samples["slope"].isfinite().all()


USES = {
    "summed outside": (None, lambda z: z.sum(-1)),
    "one entry outside": (None, lambda z: z[..., 3]),
    "in another plate": ("others", lambda z: z),
    "summed inside": ("items", lambda z: z.sum(-1, keepdim=True)),
    "shifted inside": ("items", lambda z: z.roll(1, -1)),
    "any of them": (None, lambda z: z.amax(-1)),
}


@pytest.mark.parametrize("use", USES)
def test_discrete_sites_of_a_plate_that_act_together_are_refused(use):
    plate, combined = USES[use]

    def model():
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
        plates = {name: pyro.plate(name, 6, dim=-1) for name in ("items", "others")}
        with plates["items"]:
            used = pyro.sample("used", dist.Bernoulli(0.5))
        with plates.get(plate, contextlib.nullcontext()):
            pyro.sample("y", dist.Normal(effect * combined(used), 1.0), obs=torch.tensor(2.0))

    with pytest.raises(NotImplementedError, match=r"'y' uses .* 'used' .* plate 'items'"):
        start(model)


def test_a_compiled_model_is_given_its_angle_within_one_turn():
    def model():
        pyro.factor("slope", pyro.sample("angle", dist.VonMises(0.0, 0.01)) / 2)

    grid = torch.linspace(-torch.pi, torch.pi, 4001)
    expected = (grid / 2 + 0.01 * grid.cos()).softmax(0) @ grid
    run = tt.sample_posterior(model, num_samples=200, seed=0, compile="native")
    assert_mean(run.samples["angle"], expected.item(), resolves=0.15)


def test_the_loop_that_the_refusal_advises_gives_the_posterior():
    def model():
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
        used = sum(pyro.sample(f"used {i}", dist.Bernoulli(0.5)) for i in pyro.plate("items", 2))
        pyro.sample("y", dist.Normal(effect * used, 1.0), obs=torch.tensor(2.0))

    counts = torch.tensor([0.0, 1, 1, 2])
    weights = dist.Normal(0.0, (1 + counts**2).sqrt()).log_prob(torch.tensor(2.0)).softmax(0)
    expected = weights @ (2 * counts / (1 + counts**2))
    run = tt.sample_posterior(model, num_samples=200, seed=0)
    assert_mean(run.samples["effect"], expected.item(), resolves=0.08)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.int16])
def test_counts_that_overflow_their_dtype_are_named_and_the_advice_works(dtype):
    def model(pixels):
        rate = pyro.sample("rate", dist.Gamma(1.0, 1e-4))
        with pyro.plate("data", 2):
            pyro.sample("pixels", dist.Poisson(rate), obs=pixels)

    most = torch.iinfo(dtype).max
    pixels = torch.tensor([most - 1, most], dtype=dtype)
    with pytest.raises(ValueError, match=rf"'pixels' reach the largest {dtype}.*\.float\(\)"):
        tt.sample_posterior(model, (pixels,))
    run = tt.sample_posterior(model, (pixels.float(),), num_samples=100, seed=0)
    assert run.samples["rate"].mean() == pytest.approx(most, abs=0.1 * most**0.5)
