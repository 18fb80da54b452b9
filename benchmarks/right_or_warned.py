"""Runs every benchmark Gibbs measure with every kernel's defaults, and counts silent errors.

The targets are read from a file that defines `TARGETS`, with `energy`, `start`, `scatter` and
`checks` for each. A cell is wrong if a checked mean is off by over 10% and four standard errors.
"""

import argparse
import collections
import itertools
import runpy
import sys
import time
import warnings
from pathlib import Path

import torch
from timing import print_table

import tem_torch as tt

KERNELS = ["TEM", "LeimkuhlerMatthews", "MALA", "BAOAB", "MALT"]
CALLS = ["10 draws", "200 draws", "estimate"]
STARTS = ["one start", "scattered"]
CHAINS, STEPS = 128, 2000
OUTCOMES = ["right", "right, warned", "wrong, warned", "wrong, mode never reached", "wrong, silent"]


def run_cell(target, kernel, start, call, seed):
    """The checks' means and standard errors, the run's report, and where its chains ended."""
    torch.manual_seed(seed)
    x0 = target.start.repeat(CHAINS, 1) if start == "one start" else target.scatter(CHAINS)
    sampler, options = getattr(tt, kernel)(target.energy), {"seed": seed, "progress": False}

    def checks(x):
        return torch.stack([f(x) for f, _ in target.checks.values()], -1)

    if call == "estimate":
        found = tt.estimate(sampler, x0, checks, STEPS, **options)
        return found.mean, found.stderr, found.report, found.state.position
    draws = int(call.split()[0])
    run = tt.sample(sampler, x0, draws, thin=STEPS // draws, **options)
    by_chain = checks(run.samples.flatten(0, 1)).view(CHAINS, draws, -1).double().mean(1)
    return by_chain.mean(0), by_chain.std(0) / CHAINS**0.5, run.report, run.state.position


def misses_a_mode(target, x):
    if target.modes is None:
        return False
    reached = target.modes(x) > 0.5
    return bool((~reached.any(0) | reached.all(0)).any())


def outcome_of(target, *cell):
    try:
        mean, stderr, report, x = run_cell(target, *cell)
    except (tt.DivergenceError, ValueError) as error:
        return "wrong, warned", f"raised {error}"
    truth = torch.tensor([value for _, value in target.checks.values()])
    error = (mean - truth).abs()
    right = bool(((error <= 0.1 * truth.abs()) | (error <= 4 * stderr)).all())
    ratios = " ".join(f"{each:.2f}" for each in (mean / truth).tolist())
    detail = (
        f"{ratios}; warm-up {report.warmup_steps}; {' | '.join(w[:90] for w in report.warnings)}"
    )
    if report.warnings:
        return "right, warned" if right else "wrong, warned", detail
    if right:
        return "right", detail
    return "wrong, mode never reached" if misses_a_mode(target, x) else "wrong, silent", detail


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument(
        "--file", type=Path, default=Path(__file__).parents[2] / "shared/gibbs_targets.py"
    )
    flags.add_argument("--targets", nargs="+")
    flags.add_argument("--kernels", nargs="+", default=KERNELS)
    flags.add_argument("--calls", nargs="+", default=CALLS)
    flags.add_argument("--seed", type=int, default=0)
    given = flags.parse_args()
    if not given.file.exists():
        print(f"Skipped, since {given.file} is absent. Name a file of targets with --file.")
        return
    targets, counts = runpy.run_path(given.file)["TARGETS"], collections.Counter()
    warnings.simplefilter("ignore")
    names = given.targets or list(targets)
    for name, *cell in itertools.product(names, given.kernels, STARTS, given.calls):
        began = time.perf_counter()
        outcome, detail = outcome_of(targets[name], *cell, given.seed)
        counts.update([(name, outcome), (cell[0], outcome), ("all", outcome)])
        took = f"{time.perf_counter() - began:.1f} s"
        print(name, *cell, took, outcome.upper(), detail, sep=", ", file=sys.stderr, flush=True)
    for header, rows in ("Target", names), ("Kernel", [*given.kernels, "all"]):
        print_table(
            [header, *OUTCOMES], [[row, *(counts[row, each] for each in OUTCOMES)] for row in rows]
        )


if __name__ == "__main__":
    main()
