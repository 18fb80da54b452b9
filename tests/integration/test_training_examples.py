"""The examples that docs/training.md describes, and its table of conversions."""

import runpy
from pathlib import Path

import pytest
import torch

import tem_torch as tt

EXAMPLES = Path(__file__).parents[2] / "examples"
MODES = pytest.mark.parametrize(
    "quick", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["quick", "full"]
)


def run_example(name, quick, folder):
    figure = folder / "figure.png"
    main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
    results = main(["--figure", str(figure), *["--quick"] * quick])
    assert figure.read_bytes().startswith(b"\x89PNG")
    return results


@MODES
def test_the_two_dimensional_model_nears_the_data(quick, tmp_path):
    distances = run_example("energy_model_2d", quick, tmp_path)
    assert distances["samples"] < distances["untrained"] / 2
    assert quick or distances["samples"] < 2 * distances["noise floor"]


@MODES
def test_the_digits_model_nears_the_data(quick, tmp_path):
    pytest.importorskip("sklearn")
    results = run_example("energy_model_digits", quick, tmp_path)
    samples, real = results["samples"], results["held-out data"]
    assert samples["nearest"] < 0.9 * results["untrained"]["nearest"]
    if not quick:
        assert samples["digits"] == 10
        assert samples["confident"] > 0.8 * real["confident"]
        assert samples["nearest"] == pytest.approx(real["nearest"], rel=0.2)


@MODES
def test_the_bayesian_network_fits_the_data_and_doubts_the_gap(quick, tmp_path):
    results = run_example("bayesian_network", quick, tmp_path)
    assert results["held-out RMSE"] < (0.5 if quick else 0.24)
    assert results["sd of the curve in the gap"] > results["sd of the curve at the data"]
    assert quick or results["coverage of 90% intervals"] == pytest.approx(0.9, abs=0.04)


STEP, NOISE, CHAINS = 180, 0.005, 16


def energy(x):
    return 1e-3 * (3 * x).cos().sum(-1)


@pytest.mark.parametrize(
    ("descended", "arguments"),
    [
        (torch.sum, {"step_size": STEP, "temperature": NOISE**2 / (2 * STEP)}),
        (lambda e: e.sum() / 2, {"step_size": STEP / 2, "temperature": NOISE**2 / STEP}),
        (torch.mean, {"step_size": STEP / CHAINS, "temperature": CHAINS * NOISE**2 / (2 * STEP)}),
        (
            torch.sum,
            {"step_size": NOISE**2 / 2, "potential": lambda x: energy(x) * 2 * STEP / NOISE**2},
        ),
    ],
    ids=["plain", "half step", "mean energy", "temperature 1"],
)
def test_a_converted_step_and_noise_give_the_same_chain(descended, arguments):
    kernel = tt.TEM(**{"potential": energy, "truncation": tt.Box(-1, 1)} | arguments)
    x = 2 * torch.rand(CHAINS, 3, dtype=torch.float64) - 1
    state = kernel.init(x)
    for normals in torch.randn(10, *x.shape, dtype=x.dtype):
        (gradient,) = torch.autograd.grad(descended(energy(x.requires_grad_())), x)
        x = (x.detach() - STEP * gradient + NOISE * normals).clamp(-1, 1)
        state, _ = kernel.step(state, noise=normals)
        torch.testing.assert_close(state.position, x)
