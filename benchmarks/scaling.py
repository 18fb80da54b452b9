"""Time and working memory as chains, dimensions and steps grow tenfold."""

import ctypes
import os
import re
import statistics
import subprocess
import sys
from pathlib import Path

import torch
from contestants import plain_loop
from timing import median_ratio, parser, print_table, seconds
from workloads import Workload

import tem_torch as tt

# Chains, dimensions and steps: each smaller case, and the one ten times its size.
PAIRS = {
    "chains": ((10**5, 2, 200), (10**6, 2, 200)),
    "dimensions": ((16, 10**5, 40), (16, 10**6, 40)),
    "steps": ((1000, 100, 1000), (1000, 100, 10_000)),
}
LOOPS = "100", "1000"
MODES = {
    "eager": {"compile": False},
    "compiled": {"compile": True},
    "with warm-up": {"compile": False, "warmup_steps": 100},
}

# With these, glibc keeps the large blocks that are freed, and does not fault them in again.
KEPT_HEAP = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "8000000000"}
TIMED = {
    "compiled": ("compiled", {}),
    "eager": ("eager", {}),
    "eager, heap kept": ("eager", KEPT_HEAP),
    "plain loop": ("plain loop", {}),
}


def energy(x):
    return (x * x * (x * x / 4 + 0.5)).sum(-1)


def peak_bytes(function, device):
    """How far memory rises above where it stands. On the CPU this needs Linux."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return torch.cuda.max_memory_allocated() - before

    def status(name):
        return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    # Large blocks then go back to the system when freed, so the peak is that of live tensors.
    libc, mmap_threshold = ctypes.CDLL(None), -3
    libc.mallopt(mmap_threshold, 2**16)
    libc.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    function()
    return status("VmHWM") - before


def measure(chains, size, steps, mode, what, device):
    x0 = torch.zeros(chains, size, device=device)
    kernel = tt.TEM(energy, step_size=0.01, truncation=tt.Box(-10, 10))
    kernel = tt.TEM(energy, preconditioner="diag") if mode == "with warm-up" else kernel

    def run(x0=x0, steps=steps):
        if mode == "plain loop":
            return plain_loop(Workload("", x0, 0.01, steps, 0, energy))(steps)
        tt.sample(kernel, x0, thin=steps, seed=0, progress=False, **MODES[mode])

    run(x0[:2, :2] if mode == "with warm-up" else x0, 1)
    if what == "time":
        return seconds(run)
    point = x0.detach().requires_grad_()
    own = peak_bytes(lambda: torch.autograd.grad(energy(point).sum(), point), device)
    return (peak_bytes(run, device) - own - x0.nbytes) / x0.nbytes


def compiling_a_loop(length):
    """Seconds for a first step on an epidemic that Euler's method follows for so many days."""

    def epidemic(x):
        spreading, healing, well, ill, misfit = *x.sigmoid().unbind(1), 0.99, 0.01, 0
        for day in range(length):
            caught = 0.1 * spreading * well * ill
            well, ill = well - caught, ill + caught - 0.1 * healing * ill
            misfit = misfit + (ill.log() + day / length) ** 2
        return misfit / length + (x * x).sum(-1)

    def first_step(potential):
        kernel = tt.TEM(potential, step_size=1e-3, truncation=None)
        tt.sample(kernel, torch.zeros(64, 2), compile="native", progress=False)

    first_step(energy)  # What every function shares is compiled beforehand.
    return seconds(lambda: first_step(epidemic))


def main():
    flags = parser(__doc__)
    flags.add_argument("--case", nargs=5, metavar=("CHAINS", "D", "STEPS", "MODE", "WHAT"))
    flags.add_argument("--loop", type=int, metavar="LENGTH")
    options = flags.parse_args()
    if options.loop:
        print(compiling_a_loop(options.loop))
        return
    if options.case:
        print(measure(*map(int, options.case[:3]), *options.case[3:], options.device))
        return

    def apart(*case, **variables):
        command = [sys.executable, __file__, "--device", options.device, "--case", *case]
        return float(subprocess.check_output(list(map(str, command)), env=os.environ | variables))

    rows = []
    for grown, cases in PAIRS.items():
        rows.append([grown, "{:,} × {:,}, {:,} steps".format(*cases[1])])
        for mode, variables in TIMED.values():
            # The two cases take turns, so that a slow spell of the machine hits both.
            rounds = [[apart(*case, mode, "time", **variables) for case in cases] for _ in range(3)]
            small, large = zip(*rounds, strict=True)
            rows[-1].append(f"{median_ratio(large, small):.1f}× ({statistics.median(large):.1f} s)")
    print_table(["Ten times the", "Larger case", *TIMED], rows)
    command = [sys.executable, __file__, "--loop"]
    rounds = [[float(subprocess.check_output([*command, n])) for n in LOOPS] for _ in range(3)]
    short, long = zip(*rounds, strict=True)
    print(
        f"A loop of {LOOPS[1]} compiles in {statistics.median(long):.1f} s, which is "
        f"{median_ratio(long, short):.1f} times as long as one of {LOOPS[0]}.\n"
    )
    rows = [
        [f"{case[0]:,} × {case[1]:,}", *(f"{apart(*case, mode, 'memory'):.1f}×" for mode in MODES)]
        for case in (PAIRS["chains"][1], PAIRS["dimensions"][1])
    ]
    print_table(["Working memory, over the state's", *MODES], rows)


if __name__ == "__main__":
    main()
