"""Counts the warnings that default runs give on easy targets, where there should be none."""

import argparse
import collections
import itertools
import sys
import warnings

import torch
from timing import print_table

import tem_torch as tt

SCALES = torch.linspace(1, 3, 10)
TARGETS = {
    "normal": (1, lambda x: x.square().sum(-1) / 2),
    "unequal normals": (10, lambda x: ((x - 5) / SCALES).square().sum(-1) / 2),
    "quartic": (20, lambda x: (x**4).sum(-1) / 4),
    "shallow wells": (2, lambda x: (x**4 / 4 - x**2).sum(-1)),
    "logistic": (5, lambda x: 2 * torch.logaddexp(x / 2, -x / 2).sum(-1)),
    "log-gamma": (3, lambda x: (x.exp() - 2 * x).sum(-1)),
    "radial well": (100, lambda x: x.square().sum(-1) ** 2 / 4 - x.square().sum(-1) / 2),
}
KERNELS = [tt.TEM, tt.LeimkuhlerMatthews, tt.MALA, tt.BAOAB, tt.MALT]
DRAWS, CHAINS, THINS = [1, 10, 200], [4, 16, 128, 1000], [1, 20]


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--first-seed", type=int, default=0)
    given = flags.parse_args()
    warnings.simplefilter("ignore")
    alarms, runs = collections.Counter(), collections.Counter()
    cases = itertools.product(TARGETS, KERNELS, DRAWS, CHAINS, THINS)
    for seed, (name, kernel, draws, chains, thin) in enumerate(cases, given.first_seed):
        size, energy = TARGETS[name]
        x0 = torch.zeros(chains, size)
        report = tt.sample(kernel(energy), x0, draws, thin=thin, seed=seed, progress=False).report
        runs[draws, chains] += 1
        alarms[draws, chains] += bool(report.warnings)
        alarms["extended"] += report.warmup_steps > 2000
        if report.warnings:
            case = name, kernel.__name__, draws, chains, thin, report.warmup_steps
            print(*case, report.warnings[0][:150], sep=", ", file=sys.stderr, flush=True)
    extended = alarms.pop("extended")
    rows = [
        [draws, *(f"{alarms[draws, n]} of {runs[draws, n]}" for n in CHAINS)] for draws in DRAWS
    ]
    print_table(["Draws", *(f"{n} chains" for n in CHAINS)], rows)
    print(f"{alarms.total()} of {runs.total()} runs warned, and {extended} had a longer warm-up.")


if __name__ == "__main__":
    main()
