"""The free energy along the dihedral of a chain of four beads, from umbrella windows and MBAR."""

import argparse
import math
from pathlib import Path

import numpy as np
import pymbar
import torch
from matplotlib.figure import Figure

import tem_torch as tt

WINDOWS, CHAINS, BINS = torch.arange(24) * math.tau / 24, 16, 36


def dihedral(bonds):
    first, axis, last = bonds.unbind(-2)
    near, far = first.cross(axis, -1), axis.cross(last, -1)
    return torch.atan2(axis.norm(dim=-1) * (first * far).sum(-1), (near * far).sum(-1))


def torsion(angle):
    return 2 * (1 + angle.cos()) + 4 * (1 + (3 * angle).cos())


def restraint(angle, center):
    return 60 * (1 - (angle - center).cos())


def energy(bonds, center):
    lengths, angle = bonds.norm(dim=-1), dihedral(bonds)
    cosines = (bonds[:, 1:] * bonds[:, :-1]).sum(-1) / (lengths[:, 1:] * lengths[:, :-1])
    springs = 50 * ((lengths - 1) ** 2).sum(-1) + 25 * ((cosines - 1 / 3) ** 2).sum(-1)
    return springs + torsion(angle) + restraint(angle, center)


def free_energy():
    centers = WINDOWS.repeat_interleave(CHAINS)
    scan = {"chain_args": (centers,), "groups": len(WINDOWS), "observe": dihedral, "seed": 0}
    run = tt.sample(tt.MALT(energy), torch.randn(len(centers), 3, 3), 100, thin=5, **scan)
    angles = run.samples.flatten().double() % math.tau
    counts = [len(angles) // len(WINDOWS)] * len(WINDOWS)
    mbar = pymbar.MBAR(restraint(angles, WINDOWS[:, None]).numpy(), counts)
    in_bin = (angles * BINS / math.tau).long() == torch.arange(BINS)[:, None]
    with np.errstate(divide="ignore"):  # It takes the logarithm of each indicator.
        found = mbar.compute_multiple_expectations(in_bin.double().numpy(), 0 * angles.numpy())
    return -torch.tensor(found["mu"]).log(), torch.tensor(found["sigma"] / found["mu"])


# The rest checks the answer and draws it.


def exact_free_energy():
    """In lengths, bond angles and the dihedral, the density is a product."""
    angles = (torch.arange(BINS * 100, dtype=torch.float64) + 0.5) * math.tau / (BINS * 100)
    return -(-torsion(angles)).softmax(0).view(BINS, -1).sum(1).log()


def plot(profile, stderr, path):
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax, degrees = figure.subplots(), (torch.arange(BINS) + 0.5) * 360 / BINS
    ax.plot(degrees, exact_free_energy(), "k", linewidth=1, label="Quadrature")
    ax.errorbar(degrees, profile, stderr, fmt="o", markersize=4, label="Umbrella windows")
    ax.set(xlabel="Dihedral in degrees", ylabel="Free energy in units of kT")
    ax.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(figure=Path("out/umbrella_sampling.png")):
    torch.manual_seed(0)
    profile, stderr = free_energy()
    error = (profile - exact_free_energy()).abs().max()
    print(f"The profile spans {profile.max() - profile.min():.1f} kT.")
    print(f"Its largest error is {error:.2f}, and its largest standard error {stderr.max():.2f}.")
    plot(profile, stderr, figure)
    print(f"Wrote {figure}")
    return profile, stderr


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--figure", type=Path, default=Path("out/umbrella_sampling.png"))
    main(**vars(flags.parse_args()))
