"""64 groups of 16 chains, beside one group of 1024 on the same target.

Each is a whole default call in a new process, and all groups have the one group's law.
"""

import concurrent.futures
import multiprocessing
import warnings

import torch
from timing import median_ratio, parser, print_table, seconds

import tem_torch as tt

GROUPS, CHAINS = 64, 1024


def wells(x, depth):
    return (x**4 / 4 - depth[:, None] * x**2 / 2).sum(-1)


def lattice(phi, beta):
    hopping = phi * (phi.roll(1, -1) + phi.roll(1, -2))
    return (phi**2 + (phi**2 - 1) ** 2).sum((1, 2)) - beta * hopping.sum((1, 2))


# The energy, one chain's shape, the kernel, the draws, and further arguments of the call.
JOBS = {
    "8 double wells, MALT, 1000 draws": (wells, (8,), tt.MALT, 1000, {}),
    "The same, eagerly": (wells, (8,), tt.MALT, 1000, {"compile": False}),
    "8 double wells, TEM, 100,000 steps": (wells, (8,), tt.TEM, 100, {"thin": 1000}),
    "16 × 16 lattice, MALT, 1000 draws": (lattice, (16, 16), tt.MALT, 1000, {}),
    "16 × 16 lattice, TEM, 20,000 steps": (lattice, (16, 16), tt.TEM, 100, {"thin": 200}),
    "The same, 200,000 steps": (lattice, (16, 16), tt.TEM, 100, {"thin": 2000}),
}


def timed(name, groups, device):
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    energy, shape, kernel, draws, options = JOBS[name]
    x0, rows = torch.randn(CHAINS, *shape, device=device), torch.full((CHAINS,), 0.5, device=device)
    options = options | {"chain_args": (rows,), "groups": groups, "progress": False}
    return seconds(lambda: tt.sample(kernel(energy), x0, draws, **options))


def main():
    flags = parser(__doc__)
    flags.add_argument("--rounds", type=int, default=1)
    given, rows, context = flags.parse_args(), [], multiprocessing.get_context("spawn")
    for name in JOBS:
        times = {GROUPS: [], 1: []}
        for groups in [*times] * given.rounds:
            with concurrent.futures.ProcessPoolExecutor(1, context) as process:
                times[groups].append(process.submit(timed, name, groups, given.device).result())
        rows.append([name, f"{min(times[1]):.1f}", f"{median_ratio(times[GROUPS], times[1]):.2f}"])
    print_table(["Job", "Seconds for one group", "64 groups, as a multiple"], rows)


if __name__ == "__main__":
    main()
