"""The examples of docs/lattice.md and docs/free-energy.md."""

import runpy

import numpy as np
import pytest

from manual import ROOT


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def cumulants_by_metropolis(couplings, size, chains=200, sweeps=1500):
    """And their errors, from a random walk of a checkerboard's sites at a time, in NumPy."""
    generator, beta = np.random.default_rng(0), couplings[:, None, None, None]
    phi, black = np.ones((len(couplings), chains, size, size)), np.indices((size, size)).sum(0) % 2
    squares = []
    for sweep in range(2 * sweeps):
        field = beta * sum(np.roll(phi, by, axis) for by in (1, -1) for axis in (2, 3))
        moved = phi + generator.uniform(-2.5, 2.5, phi.shape)
        old, new = (each**2 + (each**2 - 1) ** 2 - each * field for each in (phi, moved))
        taken = (generator.exponential(size=phi.shape) > new - old) & (black == sweep % 2)
        phi = np.where(taken, moved, phi)
        squares.append(phi.mean((2, 3)) ** 2)
    squares = np.stack(squares[sweeps // 5 :]).reshape(-1, len(couplings), 20, chains // 20)
    by_batch = 1 - (squares**2).mean((0, 3)) / (3 * squares.mean((0, 3)) ** 2)
    return by_batch.mean(1), by_batch.std(1, ddof=1) / 20**0.5


def test_a_small_lattices_cumulants_are_those_of_another_sampler():
    lattice = example("phi4_lattice")
    value, stderr = (each.numpy() for each in lattice["binder_cumulants"](4, steps=1500))
    expected, error = cumulants_by_metropolis(lattice["COUPLINGS"].double().numpy(), 4, 100)
    error = np.hypot(stderr, error)
    assert (np.abs(value - expected) < 4 * error).all()
    assert (4 * error < 0.025).all()


@pytest.mark.slow
def test_the_cumulants_cross_near_the_published_point(tmp_path):
    coupling, cumulant = example("phi4_lattice")["main"](tmp_path / "figure.png")
    # Lattices this small cross a little early, and the couplings are 0.02 apart.
    assert coupling == pytest.approx(0.6806, abs=0.007)
    assert cumulant == pytest.approx(0.6107, abs=0.025)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Unknown solver options")  # PyMBAR gives SciPy those.
def test_the_umbrella_windows_give_the_profile_of_quadrature(tmp_path):
    umbrella = example("umbrella_sampling")
    profile, stderr = umbrella["main"](tmp_path / "figure.png")
    assert ((profile - umbrella["exact_free_energy"]()).abs() < 4 * stderr).all()
    assert stderr.max() < 0.15
