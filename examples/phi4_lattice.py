"""Scan a φ⁴ lattice across its transition, and find it where the Binder cumulants cross."""

import argparse
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure

import tem_torch as tt

COUPLINGS, CHAINS = torch.linspace(0.62, 0.72, 6), 16


def action(phi, beta):
    hopping = phi * (phi.roll(1, -1) + phi.roll(1, -2))
    return (phi**2 + (phi**2 - 1) ** 2).sum((1, 2)) - beta * hopping.sum((1, 2))


def moments(phi):
    magnetisation = phi.mean((1, 2))
    return {"m2": magnetisation**2, "m4": magnetisation**4}


def binder_cumulants(size, steps=3000):
    beta = COUPLINGS.repeat_interleave(CHAINS)
    phi = torch.ones(len(beta), size, size)
    scan = {"chain_args": (beta,), "groups": len(COUPLINGS), "seed": 0}
    with warnings.catch_warnings():
        # Ordered chains may disagree about the field's sign, which even moments do not depend on.
        warnings.filterwarnings("ignore", r".*chains disagree.* x\[", tt.ConvergenceWarning)
        found = tt.estimate(tt.MALT(action), phi, moments, steps, **scan)
    return found.derive(lambda mean: 1 - mean["m4"] / (3 * mean["m2"] ** 2))


# The rest compares the crossing with published values, and draws it.

# Kaupužs, Melnik and Rimšāns (2016) give the coupling, and Kamieniarz and Blöte (1993) the
# cumulant there, which is that of the Ising model on a square torus.
CRITICAL_COUPLING, CRITICAL_CUMULANT = 0.6806, 0.6107


def crossing(small, large):
    """The coupling and the cumulant at which two curves first cross, by linear interpolation."""
    gap = large - small
    after = int((gap > 0).nonzero()[0])
    share = gap[after - 1] / (gap[after - 1] - gap[after])
    return [each[after - 1].lerp(each[after], share).item() for each in (COUPLINGS, large)]


def plot(curves, path):
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for size, (value, stderr) in curves.items():
        ax.errorbar(COUPLINGS, value, stderr, marker="o", capsize=3, label=f"{size} × {size}")
    ax.plot(CRITICAL_COUPLING, CRITICAL_CUMULANT, "k*", markersize=12, zorder=3, label="Published")
    ax.set(xlabel="Coupling β", ylabel="Binder cumulant")
    ax.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(figure=Path("out/phi4_lattice.png")):
    curves = {size: binder_cumulants(size) for size in (4, 8, 16)}
    coupling, cumulant = crossing(curves[8][0], curves[16][0])
    print(f"The two largest lattices cross at {coupling:.3f}, with a cumulant of {cumulant:.3f}.")
    print(f"An infinite lattice has {CRITICAL_COUPLING} and {CRITICAL_CUMULANT}.")
    plot(curves, figure)
    print(f"Wrote {figure}")
    return coupling, cumulant


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--figure", type=Path, default=Path("out/phi4_lattice.png"))
    main(**vars(flags.parse_args()))
