"""`sliced_w1` and `w1` beside POT: time, and the peak memory of the sliced distance.

POT's sliced distance takes several GB here. `--cpu-time` helps on a busy machine.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch

import tem_torch as tt

POINTS, SIZE, PROJECTIONS = 100_000, 100, 256
EXACT_CASES = [(500, 2), (2000, 2), (2000, 10), (2000, 100)]
PAIRS = 5


def clouds(points, size):
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, points, size, generator=generator)
    return x, y.mul_(1.5)


def timed(clock, function, *arguments):
    start = clock()
    value = function(*arguments)
    return float(value), clock() - start


def ours(x, y):
    return tt.diagnostics.sliced_w1(x, y, PROJECTIONS, seed=0)


def ours_with_gradient(x, y):
    distance = ours(x.detach().requires_grad_(), y)
    distance.backward()
    return distance.detach()


def pot_torch(x, y):
    import ot

    return ot.sliced_wasserstein_distance(x, y, n_projections=PROJECTIONS, p=1, seed=0)


def pot_numpy(x, y):
    return pot_torch(x.numpy(), y.numpy())


def pot_exact(x, y):
    import ot

    costs = ot.dist(x.double().numpy(), y.double().numpy(), metric="euclidean")
    return ot.emd2([], [], costs, numItermax=10**9)


def sliced_case(function, clock):
    """The value, the seconds, and the whole process's peak memory in GB."""
    function(*clouds(100, SIZE))
    value, seconds = timed(clock, function, *clouds(POINTS, SIZE))
    unit = 1 if sys.platform == "darwin" else 1024
    return value, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def require_agreement(value, expected, tolerance):
    if abs(value / expected - 1) > tolerance:
        raise SystemExit(f"The distances disagree: {value} against {expected}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-time", action="store_true")
    clock = time.process_time if parser.parse_args().cpu_time else time.perf_counter

    print(f"Sliced W1, {POINTS:,} × {SIZE} points a side, {PROJECTIONS} projections")
    results = []
    for function in ours, ours_with_gradient, pot_torch, pot_numpy:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            results.append(fresh.submit(sliced_case, function, clock).result())
        value, seconds, peak = results[-1]
        require_agreement(value, results[0][0], 0.01)
        ratio = seconds / results[0][1]
        print(f"{function.__name__:<20} {seconds:6.2f} s  {ratio:5.1f}× ours  peak {peak:.2f} GB")

    print("Exact W1: the median of its time over that of ot.dist and ot.emd2")
    for points, size in EXACT_CASES:
        x, y = clouds(points, size)
        require_agreement(tt.diagnostics.w1(x, y).item(), pot_exact(x, y), 1e-6)
        rounds = [
            [timed(clock, each, x, y)[1] for each in (tt.diagnostics.w1, pot_exact)]
            for _ in range(PAIRS)
        ]
        ratio = statistics.median(mine / theirs for mine, theirs in rounds)
        print(f"{points:>5} × {size:<4} {min(rounds)[0]:6.3f} s  {ratio:.2f}× POT")


if __name__ == "__main__":
    main()
