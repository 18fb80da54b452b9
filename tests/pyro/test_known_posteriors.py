"""Default calls on the benchmarks' posteriors, against quadrature and against posteriordb."""

import pytest
import torch

import tem_torch as tt
from benchmarks.posterior_data import FOLDER_VARIABLE, SOURCES, from_posteriordb, simulated
from benchmarks.posterior_models import HARD, PORTABLE, arguments, parameters


def outside(name):
    return from_posteriordb(name) or pytest.skip(f"{FOLDER_VARIABLE} names no folder of data")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def run_and_errors(model, posterior, **options):
    name, data = model.__name__, posterior.data
    run = tt.sample_posterior(model, model_kwargs=arguments(name, data), progress=False, **options)
    return run, posterior.errors_of_draws(parameters(name, data, run.samples))


@pytest.fixture
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", SOURCES)
def test_quadrature_gives_posteriordbs_moments(name):
    """Those are of 10,000 draws, and so have standard errors of about 0.01."""
    posterior = outside(name)
    assert all(error < 0.04 for error in posterior.errors(SOURCES[name].truth(**posterior.data)))


def test_a_folder_that_lacks_the_data_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path))
    with pytest.raises(FileNotFoundError, match=f"{FOLDER_VARIABLE}.*kidiq.json"):
        from_posteriordb("regression")


@pytest.mark.parametrize("name", PORTABLE)
@pytest.mark.parametrize(
    ("source", "kernel", "allowed", "seed"),
    [
        (simulated, "auto", 0.1, 0),
        slow(outside, "auto", 0.1, 0),
        *(slow(each, tt.MALA, 0.1, seed) for each in (simulated, outside) for seed in range(3)),
        *(slow(each, tt.TEM, 0.15, seed) for each in (simulated, outside) for seed in range(3)),
    ],
)
def test_posteriors_with_default_settings(name, source, kernel, allowed, seed):
    _, errors = run_and_errors(PORTABLE[name], source(name), kernel=kernel, seed=seed)
    assert all(error < allowed for error in errors), errors


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("source", [simulated, outside])
@pytest.mark.parametrize("seed", range(2))
def test_the_harder_posteriors_run_native_and_are_right(name, source, seed, in_float64):
    run, errors = run_and_errors(HARD[name], source(name), seed=seed)
    assert run.report.compiler == "native"
    assert all(error < 0.1 for error in errors), errors
