"""Whole jobs on networks, images and large data, each in a new process with nothing cached."""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor

import contestants
import torch
from models import MODELS
from timing import median_ratio, print_table, seconds
from workloads import Workload

import tem_torch as tt
from tem_torch.compiler.jit.builder import Function, Module, Pointer
from tem_torch.compiler.jit.machine import MachineCode, processor
from tem_torch.compiler.jit.values import multiply_add

PEERS = "plain loop", "`torch.compile`", "TorchEBM", "BlackJAX"


def ours(model, steps, **settings):
    kernel = tt.TEM(model.energy, step_size=model.step_size, **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # No job has a warm-up, and the last cannot be compiled.
        return tt.sample(kernel, model.x0, 10, thin=steps // 10, seed=0, progress=False)


def in_blackjax(model):
    import blackjax
    import jax

    energy, x0 = model.in_jax(), jax.numpy.asarray(model.x0.cpu().numpy())
    sgld = blackjax.sgld(lambda x, _batch: jax.grad(lambda x: -energy(x).sum())(x))

    def step(x, key):
        return sgld.step(key, x, None, model.step_size), None

    def run(steps):
        keys = jax.random.split(jax.random.key(0), steps)
        jax.jit(lambda x: jax.lax.scan(step, x, keys)[0])(x0).block_until_ready()

    return run, lambda: torch.tensor(energy(x0).tolist())


def compiled_energy(workload):
    """With graph breaks allowed, as a user would have it."""
    workload.potential = torch.compile(workload.potential)
    return contestants.plain_loop(workload)


def one_job(name, contestant):
    torch.manual_seed(0)
    model = MODELS[name]()
    if contestant == "share":
        return multiply_add_share(model)
    if contestant == "BlackJAX":
        run, energies = in_blackjax(model)
        taken = seconds(lambda: run(model.steps))
        torch.testing.assert_close(energies(), model.energy(model.x0), rtol=1e-3, atol=1e-2)
        return taken
    workload = Workload(name, model.x0, model.step_size, model.steps, 0, model.energy)
    workload.force(model.x0)  # Torch's own first call is not counted against anyone.
    run = {
        "tem-torch": lambda _workload: functools.partial(ours, model),
        "plain loop": contestants.plain_loop,
        "`torch.compile`": compiled_energy,
        "TorchEBM": contestants.torchebm_langevin,
    }[contestant](workload)
    return seconds(lambda: run(model.steps))


def peak_rate(rounds=10**8):
    """Multiply-adds a second on all threads, from a loop that does nothing else."""
    code, lanes = Function(Module(), "main", ["ptr"]), processor().vector_bytes // 4
    memory, threads = Pointer(code.arguments[0], 0), torch.get_num_threads()
    factor, *totals = (code.load(memory, n * lanes, torch.float32, lanes) for n in range(13))
    totals = code.loop(
        rounds, lambda _, *sums: [multiply_add(e, factor, factor) for e in sums], totals
    )
    code.store(memory, 0, sum(totals[1:], totals[0]))
    code.finish()
    entry, values = MachineCode(code.module).entry("main"), torch.zeros(threads, 16 * lanes)
    with ThreadPoolExecutor(threads) as pool:
        times = [
            seconds(lambda: list(pool.map(entry, (e.data_ptr() for e in values)))) for _ in range(3)
        ]
    return threads * rounds * len(totals) * lanes / min(times)


def multiply_add_share(model):
    """Of that rate, which the convolutions' products reach over whole steps, once compiled."""
    products, x = 0, model.x0
    for layer in model.net:
        x = layer(x)
        if isinstance(layer, torch.nn.Conv2d):  # Once forwards, and once backwards.
            products += 2 * x.numel() * layer.weight[0].numel()
    steps, run = model.steps // 10 * 5, functools.partial(ours, model, truncation=None)
    run(steps)
    return products * steps / min(seconds(lambda: run(steps)) for _ in range(2)) / peak_rate()


def in_new_process(*job):
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache, "JAX_PLATFORMS": "cpu"}
        return float(
            subprocess.check_output([sys.executable, __file__, "--job", *job], env=variables)
        )


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--job", nargs=2, metavar=("NAME", "CONTESTANT"))
    flags.add_argument("--only", nargs="+", metavar="NAME", help=", ".join(MODELS))
    flags.add_argument("--rounds", type=int, default=3)
    options = flags.parse_args()
    if options.job:
        print(one_job(*options.job))
        return
    rows = []
    for name in options.only or MODELS:
        model, everyone = MODELS[name](), ("tem-torch", *PEERS)
        rounds = [[in_new_process(name, each) for each in everyone] for _ in range(options.rounds)]
        own, *others = zip(*rounds, strict=True)
        share = f"{in_new_process(name, 'share'):.0%}" if model.net else ""
        ratios = (f"{median_ratio(each, own):.2f}×" for each in others)
        rows.append(
            [model.title, f"{model.steps:,}", f"{statistics.median(own):.2f} s", *ratios, share]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print_table(["Job", "Steps", "Default call", *PEERS, "Multiply-add rate"], rows)


if __name__ == "__main__":
    main()
