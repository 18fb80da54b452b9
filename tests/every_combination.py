"""Checks every combination of features on three seeds, which takes hours.

Each result is appended to a log. A later call takes up the cases that have not yet passed, so
delete the log to start afresh.
"""

import argparse
import collections
import functools
import gc
import itertools
import json
import multiprocessing
import os
import sys
import time
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parent / "support"))

from combinations import FACTORS, Case, check
from shared_steps import shared_steps

SEEDS = 1, 2, 3
# Entry points that begin with the same run come together.
ENTRIES = ["sample", "step", "resumed", "estimate", "new args", "pyro"]


def run_job(log, job):
    gc.freeze()
    gc.set_threshold(20_000)

    def ladder_and_seed(run):
        return run[1].tempering, run[0]

    with log.open("a", 1, "utf-8") as lines:
        # Few steps are shared beyond these, and to keep all would take gigabytes.
        for _, runs in itertools.groupby(sorted(job, key=ladder_and_seed), ladder_and_seed):
            with shared_steps():
                for seed, case in runs:
                    lines.write(json.dumps(result_of(seed, case)) + "\n")


def result_of(seed, case):
    torch.manual_seed(0)
    began, failure = time.perf_counter(), None
    try:
        check(case, seed)
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
        print(seed, case, failure, flush=True)
    seconds = round(time.perf_counter() - began, 2)
    return {"seed": seed, "case": case, "failure": failure, "seconds": seconds}


def passed_in(log):
    results = map(json.loads, log.read_text("utf-8").splitlines()) if log.exists() else ()
    latest = {(each["seed"], Case(*each["case"])): each["failure"] for each in results}
    return {key for key, failure in latest.items() if failure is None}


def jobs_of(runs):
    """Those of one target come together, since they share compiled code and eager steps."""

    def place(run):
        _, case = run
        return case.kernel, case.region, ENTRIES.index(case.entry)

    jobs = collections.defaultdict(list)
    for seed, case in sorted(runs, key=place):
        box = case.region if case.region in ("walls", "periodic") else ""
        jobs[case.compiler, case.is_tempered, box, case.constraint, case.dtype].append((seed, case))
    return sorted(jobs.values(), key=len, reverse=True)


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--log", type=Path, default=Path("out/combinations.jsonl"))
    flags.add_argument("--processes", type=int, default=os.cpu_count())
    flags.add_argument("--only", nargs="+", default=(), metavar="LEVEL", help="such as MALA walls")
    given, os.environ["OMP_NUM_THREADS"] = flags.parse_args(), "1"
    cases = {Case(*each).plainest for each in itertools.product(*FACTORS.values())}
    runs = {(seed, case) for seed in SEEDS for case in cases if set(given.only) <= set(case)}
    if not runs:
        flags.error(f"no case has all of {given.only}")
    given.log.parent.mkdir(exist_ok=True)
    with multiprocessing.get_context("spawn").Pool(given.processes, maxtasksperchild=1) as pool:
        pool.map(functools.partial(run_job, given.log), jobs_of(runs - passed_in(given.log)), 1)
    failed = len(runs - passed_in(given.log))
    sys.exit(f"{failed} of {len(runs)} failed." if failed else print(f"All {len(runs)} passed."))


if __name__ == "__main__":
    main()
