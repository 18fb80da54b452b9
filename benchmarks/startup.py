"""In new processes: the cost of importing, and `compile="auto"` against the better mode."""

import bisect
import statistics
import subprocess
import sys

from timing import parser, print_table, seconds
from workloads import workloads

import tem_torch as tt
from tem_torch.backends.choice import evaluation_cost, worth_compiling
from tem_torch.backends.inductor import blocks
from tem_torch.kernels.base import settings_of
from tem_torch.scheme.bound import bound_drift

IMPORT = (
    "import time, torch; t = time.perf_counter(); import tem_torch; print(time.perf_counter() - t)"
)
MODES = {"auto": "auto", "eager": False, "compiled": True}


def timed_call(name, mode, steps, device):
    workload = workloads(device)[name]
    kernel, runs = tt.sample(workload.kernel(), workload.x0, seed=0).kernel, []

    def call(steps):
        runs.append(tt.sample(kernel, workload.x0, thin=steps, compile=MODES[mode], progress=False))

    elapsed, compiled = seconds(lambda: call(steps)), len(blocks._blocks)
    tt.sample(kernel, runs[0].state, thin=10)
    if len(blocks._blocks) != compiled:
        raise SystemExit("A second call with the same shapes compiled again.")
    print(elapsed, runs[0].report.backend)


def in_new_process(*arguments):
    elapsed, backend = subprocess.check_output(
        [sys.executable, __file__, *map(str, arguments)], text=True
    ).split()
    return float(elapsed), backend


def switching_point(workload):
    """The fewest steps for which "auto" compiles."""
    kernel, x = workload.kernel(), workload.x0.flatten(1)
    with bound_drift(settings_of(kernel), kernel.init(workload.x0)) as drift_fn:
        cost = evaluation_cost(drift_fn, x)
    return bisect.bisect(
        range(10**6), False, key=lambda n: worth_compiling(n, x.numel(), lambda: cost)
    )


def main():
    flags = parser(__doc__)
    flags.add_argument("--call", nargs=3, metavar=("WORKLOAD", "MODE", "STEPS"))
    options = flags.parse_args()
    if options.call:
        name, mode, steps = options.call
        return timed_call(name, mode, int(steps), options.device)

    imports = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(5)]
    print(f"import tem_torch adds {statistics.median(imports):.2f} s to import torch\n")
    rows = []
    for name, workload in workloads(options.device).items():

        def time_of(mode, steps, name=name):
            return in_new_process("--device", options.device, "--call", name, mode, steps)

        time_of("compiled", 10)  # Fills Inductor's disk cache.
        # Both modes' times are linear in the steps, so "auto" is at its worst where it switches.
        switch = switching_point(workload)
        rounds = [(time_of("auto", switch - 1), time_of("auto", switch)) for _ in range(3)]
        if {(short[1], long[1]) for short, long in rounds} != {("eager", "compiled")}:
            raise SystemExit(f"{name} did not switch at {switch} steps.")
        before, after = (statistics.median(pair[side][0] for pair in rounds) for side in (0, 1))
        worst = max(before / after, after / before)
        rows.append(
            [workload.title, f"{switch:,}", f"{before:.1f} s", f"{after:.1f} s", f"{worst:.2f}×"]
        )
    print_table(
        ["Workload", '"auto" compiles from', "Eager there", "Compiled there", "Worst case"], rows
    )


if __name__ == "__main__":
    main()
