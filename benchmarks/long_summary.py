"""The time and the memory that `summary()` takes for two long chains."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import torch
from timing import print_table, seconds

import tem_torch as tt

CHAINS, DRAWS = 2, 200_000


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure(size):
    kernel = tt.MALA(lambda x: x.square().sum(-1) / 2, step_size=0.5)
    run = tt.sample(kernel, torch.zeros(CHAINS, size), DRAWS, seed=0, progress=False)
    before = peak_megabytes()
    return size, f"{seconds(run.summary):.2f}", f"{peak_megabytes() - before:.0f}"


if __name__ == "__main__":
    rows = []
    for size in 1, 3, 10:
        # A new process each time, since a peak cannot be reset.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(measure, size).result())
    print(f"summary() of {CHAINS} chains of {DRAWS:,} draws\n")
    print_table(["Coordinates", "Seconds", "Added peak memory (MB)"], rows)
