"""Runs every hard target with every kernel's defaults, and counts silent errors.

A cell is wrong if a known mean is off by over 10% and four standard errors.
"""

import argparse
import collections
import itertools
import sys
import time
import warnings

import torch
from hard_targets import TARGETS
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
    x0 = target.together(CHAINS) if start == "one start" else target.scattered(CHAINS)
    sampler, options = getattr(tt, kernel)(target.energy), {"seed": seed, "progress": False}

    def checks(x):
        return torch.stack([f(x) for f, _ in target.known], -1)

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
    truth = torch.tensor([value for _, value in target.known])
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
    flags.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    flags.add_argument("--kernels", nargs="+", default=KERNELS)
    flags.add_argument("--calls", nargs="+", default=CALLS)
    flags.add_argument("--seed", type=int, default=0)
    given = flags.parse_args()
    targets, counts = {name: TARGETS[name]() for name in given.targets}, collections.Counter()
    warnings.simplefilter("ignore")
    for name, *cell in itertools.product(targets, given.kernels, STARTS, given.calls):
        began = time.perf_counter()
        outcome, detail = outcome_of(targets[name], *cell, given.seed)
        counts.update([(name, outcome), (cell[0], outcome), ("all", outcome)])
        took = f"{time.perf_counter() - began:.1f} s"
        print(name, *cell, took, outcome.upper(), detail, sep=", ", file=sys.stderr, flush=True)
    for header, rows in ("Target", targets), ("Kernel", [*given.kernels, "all"]):
        print_table(
            [header, *OUTCOMES], [[row, *(counts[row, each] for each in OUTCOMES)] for row in rows]
        )


if __name__ == "__main__":
    main()
