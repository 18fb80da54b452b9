"""`sliced_w1` and `w1` beside POT: time, and the peak memory of the sliced distance.

POT's sliced distance takes several GB here.
"""

import multiprocessing
import resource
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor

import torch
from timing import parser, seconds

import tem_torch as tt

POINTS, SIZE, PROJECTIONS = 100_000, 100, 256
EXACT_CASES = [(500, 2), (2000, 2), (2000, 10), (2000, 100)]
PAIRS = 5


def clouds(points, size, device):
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, points, size, generator=generator).to(device)
    return x, y.mul_(1.5)


def timed(function, *arguments):
    values = []
    elapsed = seconds(lambda: values.append(float(function(*arguments))))
    return values[0], elapsed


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
    return pot_torch(x.cpu().numpy(), y.cpu().numpy())


def pot_exact(x, y):
    import ot

    costs = ot.dist(x.cpu().double().numpy(), y.cpu().double().numpy(), metric="euclidean")
    return ot.emd2([], [], costs, numItermax=10**9)


def sliced_case(function, device):
    """The value, the seconds, and the whole process's peak memory on the host, in GB."""
    function(*clouds(100, SIZE, device))
    value, elapsed = timed(function, *clouds(POINTS, SIZE, device))
    unit = 1 if sys.platform == "darwin" else 1024
    return value, elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def require_agreement(value, expected, tolerance):
    if abs(value / expected - 1) > tolerance:
        raise SystemExit(f"The distances disagree: {value} against {expected}")


def main():
    device = parser(__doc__).parse_args().device

    print(f"Sliced W1, {POINTS:,} × {SIZE} points a side, {PROJECTIONS} projections")
    results = []
    for function in ours, ours_with_gradient, pot_torch, pot_numpy:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            results.append(fresh.submit(sliced_case, function, device).result())
        value, elapsed, peak = results[-1]
        require_agreement(value, results[0][0], 0.01)
        ratio = elapsed / results[0][1]
        print(f"{function.__name__:<20} {elapsed:6.2f} s  {ratio:5.1f}× ours  peak {peak:.2f} GB")

    print("Exact W1: the median of its time over that of ot.dist and ot.emd2")
    for points, size in EXACT_CASES:
        x, y = clouds(points, size, device)
        require_agreement(tt.diagnostics.w1(x, y).item(), pot_exact(x, y), 1e-6)
        rounds = [
            [timed(each, x, y)[1] for each in (tt.diagnostics.w1, pot_exact)] for _ in range(PAIRS)
        ]
        ratio = statistics.median(mine / theirs for mine, theirs in rounds)
        print(f"{points:>5} × {size:<4} {min(rounds)[0]:6.3f} s  {ratio:.2f}× POT")


if __name__ == "__main__":
    main()
