"""Checks every combination of features on three seeds, which takes hours.

Each result is appended to a log. A later call takes up the cases that have not yet passed, so
delete the log to start afresh.
"""

import argparse
import collections
import itertools
import json
import multiprocessing
import os
import random
import sys
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parent / "support"))

from combinations import FACTORS, Case, check

SEEDS = 1, 2, 3
# Entry points that begin with the same run come together.
ENTRIES = ["sample", "step", "resumed", "estimate", "new args", "pyro"]


def results_of(job):
    seed, cases = job
    results = []
    for case in cases:
        torch.manual_seed(0)
        try:
            check(case, seed)
            failure = None
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
        results.append({"seed": seed, "case": case, "failure": failure})
    return results


def passed_in(log):
    results = map(json.loads, log.read_text("utf-8").splitlines()) if log.exists() else ()
    latest = {(each["seed"], Case(*each["case"])): each["failure"] for each in results}
    return {key for key, failure in latest.items() if failure is None}


def jobs_left(cases, passed):
    """In a random order for each seed, so that a part of the work is a fair sample."""
    for seed in SEEDS:
        families = collections.defaultdict(list)
        for case in sorted(cases, key=lambda each: (ENTRIES.index(each.entry), each)):
            families[case._replace(entry=None)] += [case] * ((seed, case) not in passed)
        for family in random.Random(seed).sample(list(families.values()), len(families)):
            if family:
                yield seed, family


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--log", type=Path, default=Path("out/combinations.jsonl"))
    flags.add_argument("--processes", type=int, default=os.cpu_count())
    given, os.environ["OMP_NUM_THREADS"] = flags.parse_args(), "1"
    cases = {Case(*each).plainest for each in itertools.product(*FACTORS.values())}
    given.log.parent.mkdir(exist_ok=True)
    pool = multiprocessing.get_context("spawn").Pool(given.processes, maxtasksperchild=50)
    with pool, given.log.open("a", 1, "utf-8") as log:
        jobs = list(jobs_left(cases, passed_in(given.log)))
        for result in itertools.chain.from_iterable(pool.imap_unordered(results_of, jobs)):
            print(json.dumps(result), file=log)
            if result["failure"]:
                print(*result.values(), flush=True)
    total = len(SEEDS) * len(cases)
    failed = len(set(itertools.product(SEEDS, cases)) - passed_in(given.log))
    sys.exit(f"{failed} of {total} cases failed." if failed else print(f"All {total} passed."))


if __name__ == "__main__":
    main()
