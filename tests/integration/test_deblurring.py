"""The example of docs/deblurring.md."""

import runpy

import numpy as np
import pytest
import torch

from manual import ROOT

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "deblurring.py"))


def by_metropolis(observed, chains=100, sweeps=600):
    """Each chain's mean and mean square, from a random walk of one pixel at a time, in NumPy."""
    size, generator = len(observed), np.random.default_rng(0)
    spread = np.exp(-(np.subtract.outer(range(size), range(size)) ** 2) / (2 * 1.5**2))
    spread /= spread.sum(1, keepdims=True)
    operator = np.kron(spread, spread)

    def energy(x):
        edged = np.pad(x.reshape(-1, size, size), [(0, 0), (0, 1), (0, 1)], "edge")
        down, across = (
            edged[:, :-1, :-1] - each for each in (edged[:, 1:, :-1], edged[:, :-1, 1:])
        )
        misfit = ((x @ operator.T - observed.ravel()) ** 2).sum(1) / (2 * 0.03**2)
        return misfit + 12 * np.sqrt(down**2 + across**2 + 0.02**2).sum((1, 2))

    x, kept = np.tile(np.abs(observed.ravel()), (chains, 1)), []
    current = energy(x)
    for _ in range(sweeps):
        for pixel in range(size**2):
            moved = x.copy()
            moved[:, pixel] = np.abs(x[:, pixel] + 0.1 * generator.standard_normal(chains))
            proposed = energy(moved)
            taken = generator.exponential(size=chains) > proposed - current
            x, current = np.where(taken[:, None], moved, x), np.where(taken, proposed, current)
        kept.append(x)
    kept = np.stack(kept[sweeps // 4 :])
    return kept.mean(0), (kept**2).mean(0)


def test_the_maps_of_a_small_image_are_those_of_another_sampler():
    scene = torch.zeros(4, 4)
    scene[:2, :2] = 1
    observed = EXAMPLE["blur"](scene) + 0.03 * torch.randn(4, 4)
    found, (means, squares) = EXAMPLE["deblur"](observed), by_metropolis(observed.numpy())
    error = np.hypot(found.stderr.flatten().numpy(), means.std(0) / len(means) ** 0.5)
    assert (np.abs(found.mean.flatten().numpy() - means.mean(0)) < 4.5 * error).all()
    sd = np.sqrt(squares.mean(0) - means.mean(0) ** 2)
    assert (error < 0.1 * sd).all()
    np.testing.assert_allclose(found.sd.flatten(), sd, rtol=0.15)


@pytest.mark.slow
def test_the_example_sharpens_the_image_and_meets_the_exact_identity(tmp_path):
    truth, observed, found, check = EXAMPLE["main"](figure=tmp_path / "figure.png")
    assert (found.mean - truth).norm() < 0.85 * (observed - truth).norm()
    value, stderr = check.derive(torch.mean)
    assert abs(value - 1) < 4 * stderr < 0.05
    assert ((check.mean - 1) / check.stderr).square().mean() < 1.4
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
