"""The paper's example through `tt.sample`, beside a plain torch loop, and the cost of noise."""

import statistics
import time

import torch

import tem_torch as tt
from tem_torch.noise import Noise

CHAINS, STEP, STEPS, PAIRS = 2000, 2**-10, 2**14, 7
example = tt.targets.PaperExample()


def plain_loop():
    """Euler–Maruyama as one would write it, with no projection and no checks."""
    x, scale = example.start(CHAINS), STEP**0.5 * example.diffusion.float().T
    for _ in range(STEPS):
        x = x + STEP * example.drift(x) + torch.randn_like(x) @ scale
    return x


def library(compile):
    kernel, x0 = example.kernel(STEP), example.start(CHAINS)
    return tt.sample(kernel, x0, thin=STEPS, seed=0, compile=compile, progress=False).state.position


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def main():
    torch.manual_seed(0)
    contestants = {
        "plain torch loop": plain_loop,
        "tt.sample, eager": lambda: library(False),
        "tt.sample, compiled": lambda: library(True),
    }
    for name, run in contestants.items():
        values = run().norm(dim=-1).cos()
        if abs(values.mean() - example.mean_cos_norm) > 4 * values.std() / CHAINS**0.5:
            raise SystemExit(f"{name} gave wrong samples: E cos|X| = {values.mean():.4f}")
    rounds = [[seconds(run) for run in contestants.values()] for _ in range(PAIRS)]
    for column, name in enumerate(contestants):
        cost = statistics.median(row[column] for row in rounds) / STEPS * 1e6
        gain = statistics.median(row[0] / row[column] for row in rounds)
        print(f"{name:<20} {cost:6.1f} µs a step  {gain:4.1f}× the plain loop")

    for dtype in torch.float32, torch.float64:
        noise = Noise(0, 1024, 100, dtype, torch.device("cpu"))
        noise.draw(0)
        ours = min(seconds(lambda noise=noise: noise.draw(0)) for _ in range(200))
        theirs = min(seconds(lambda d=dtype: torch.randn(1024, 100, dtype=d)) for _ in range(200))
        print(
            f"{dtype} normals: {ours / 102400e-9:.1f} ns, torch.randn {theirs / 102400e-9:.1f} ns"
        )


if __name__ == "__main__":
    main()
