"""Whole jobs, each in a new process with nothing cached. Times include all compiling."""

import os
import statistics
import subprocess
import sys
import tempfile

import torch
from timing import median_ratio, parser, print_table, seconds
from workloads import double_well, lattice, workloads

import tem_torch as tt

IMPORT = (
    "import time, torch; t = time.perf_counter(); import tem_torch; print(time.perf_counter() - t)"
)
CONTESTANTS = ("default", "compile=False", "BlackJAX")
ROUNDS = 5


def two_wells(x):
    return (x**4 / 4 - x**2).sum(-1)


def jobs(device):
    """Each job's title, kernel, start, draws, and steps a draw."""
    every = workloads(device)
    far = torch.full((1000, 2), 100.0, device=device)
    return {
        "readme": ("The README's example", tt.TEM(two_wells), far, 20, 200),
        "demo": ("`make demo`", every["paper"].kernel(), every["paper"].x0, 64, 256),
        "well": ("Double well, 1024 × 100", tt.TEM(double_well), every["well"].x0, 20, 200),
        "lattice": ("Lattice, 128 × 1000", tt.TEM(lattice), every["lattice"].x0, 20, 200),
    }


def blackjax_job(name, potential, x0, draws, thin, warmup):
    """As many steps of SGLD, from 0 and with a step size given, since it can find neither."""
    import blackjax
    import jax
    import jax.numpy as jnp
    from contestants import jax_log_density, jax_rough_drift

    def run():
        force = jax_rough_drift if name == "demo" else jax.grad(jax_log_density(potential))
        sgld = blackjax.sgld(lambda x, _batch: force(x))

        def steps(x, key):
            x = jax.lax.scan(
                lambda x, k: (sgld.step(k, x, None, 1e-3), None), x, jax.random.split(key, thin)
            )[0]
            return x, x

        def whole(key, x):
            return jax.lax.scan(steps, x, jax.random.split(key, draws + warmup // thin))[1][-draws:]

        jax.jit(whole)(jax.random.key(0), jnp.zeros(x0.shape)).block_until_ready()

    jax.devices()  # Starting its runtime is left out, as importing torch is.
    return run


def one_job(name, contestant, device):
    _, kernel, x0, draws, thin = jobs(device)[name]
    if contestant == "BlackJAX":
        warmup = tt.sample(kernel, x0, seed=0, progress=False).report.warmup_steps
        return seconds(blackjax_job(name, kernel.potential, x0, draws, thin, warmup))
    options = {"thin": thin, "seed": 0, "progress": False}
    options |= {"compile": False} if contestant == "compile=False" else {}
    first = seconds(lambda: tt.sample(kernel, x0, draws, **options))
    return (
        first - seconds(lambda: tt.sample(kernel, x0, draws, **options))
        if contestant == "compiling"
        else first
    )


def in_new_process(device, *job):
    with tempfile.TemporaryDirectory() as cache:
        variables = {"TORCHINDUCTOR_CACHE_DIR": cache, "JAX_PLATFORMS": device.type}
        command = [sys.executable, __file__, "--device", str(device), "--job", *job]
        return float(subprocess.check_output(command, env=os.environ | variables))


def main():
    flags = parser(__doc__)
    flags.add_argument("--job", nargs=2, metavar=("NAME", "CONTESTANT"))
    flags.add_argument("--only", nargs="+", metavar="NAME", help=", ".join(jobs("cpu")))
    options = flags.parse_args()
    if options.job:
        print(one_job(*options.job, options.device))
        return

    # An install byte-compiles the package, which a checkout may not have been.
    subprocess.run([sys.executable, "-m", "compileall", "-q", *tt.__path__], check=True)
    imports = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(5)]
    print(f"import tem_torch adds {statistics.median(imports):.2f} s to import torch\n")
    rows, every = [], jobs(options.device)
    for name in options.only or every:
        cost = statistics.median(
            in_new_process(options.device, name, "compiling") for _ in range(ROUNDS)
        )
        print(f"{every[name][0]}: the first call takes {cost:.2f} s more than a second", flush=True)
    print()
    for name in options.only or every:
        rounds = [
            [in_new_process(options.device, name, each) for each in CONTESTANTS]
            for _ in range(ROUNDS)
        ]
        ours, *others = columns = list(zip(*rounds, strict=True))
        times = [f"{statistics.median(each):.2f} s" for each in columns]
        rows.append([every[name][0], *times, *(f"{median_ratio(e, ours):.1f}×" for e in others)])
    print_table(["Job", *CONTESTANTS, *(f"Faster than {each}" for each in CONTESTANTS[1:])], rows)


if __name__ == "__main__":
    main()
