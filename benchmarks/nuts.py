"""MALT's effective samples per gradient and per second, beside those of BlackJAX's NUTS.

Both run the same chains from 0, in float32, with their own default warm-up. The ESS is ArviZ's bulk
ESS, and the smallest over the coordinates and their squares. The gradients are those of the draws.
"""

import sys
import time

import arviz
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from timing import print_table

import tem_torch as tt

CHAINS, DRAWS, SIZE, NUTS_WARMUP = 16, 1000, 100, 1000
AXES = torch.linalg.qr(torch.randn(SIZE, SIZE, generator=torch.Generator().manual_seed(0))).Q
WHITEN = AXES / torch.logspace(-1, 1, SIZE)


def double_well(x, _whiten):
    squared = (x * x).sum(-1)
    return squared**2 / 4 - squared / 2


def rotated_gaussian(x, whiten):
    return ((x @ whiten) ** 2).sum(-1) / 2


def smallest_ess(draws):
    draws = np.asarray(draws, np.float64)
    columns = np.concatenate([draws, draws**2], -1).transpose(2, 0, 1)
    return min(float(arviz.ess(column, method="bulk")) for column in columns)


def malt(energy):
    """The draws, their gradients, and the seconds of the whole call and of the draws alone."""
    kernel, began = tt.MALT(lambda x: energy(x, WHITEN)), time.perf_counter()
    run = tt.sample(kernel, torch.zeros(CHAINS, SIZE), DRAWS, seed=0, progress=False)
    whole, began = time.perf_counter() - began, time.perf_counter()
    tt.sample(kernel, run.state, DRAWS, progress=False)
    return run.samples, CHAINS * DRAWS * run.kernel.num_steps, whole, time.perf_counter() - began


def nuts(energy, diagonal):
    whiten, began = jnp.asarray(WHITEN.numpy()), time.perf_counter()

    def log_density(x):
        return -energy(x, whiten)

    def warm_up(key):
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, is_mass_matrix_diagonal=diagonal
        )
        return adaptation.run(key, jnp.zeros(SIZE), num_steps=NUTS_WARMUP)[0]

    @jax.jit
    @jax.vmap
    def draw(key, adapted):
        def step(state, key):
            state, info = blackjax.nuts(log_density, **adapted.parameters).step(key, state)
            return state, (state.position, info.num_integration_steps)

        return jax.lax.scan(step, adapted.state, jax.random.split(key, DRAWS))[1]

    first, second = jax.random.split(jax.random.key(0), (2, CHAINS))
    adapted = jax.jit(jax.vmap(warm_up))(first)
    draws, gradients = jax.block_until_ready(draw(second, adapted))
    whole, began = time.perf_counter() - began, time.perf_counter()
    jax.block_until_ready(draw(second, adapted))
    return draws, int(gradients.sum()), whole, time.perf_counter() - began


def main():
    samplers = {
        "MALT": malt,
        "NUTS, diagonal": lambda energy: nuts(energy, diagonal=True),
        "NUTS, dense": lambda energy: nuts(energy, diagonal=False),
    }
    rows = []
    for energy in double_well, rotated_gaussian:
        for name, sampler in samplers.items():
            draws, gradients, whole, drawing = sampler(energy)
            ess = smallest_ess(draws)
            figures = f"{ess / gradients:.4f}", f"{ess / whole:,.0f}", f"{ess / drawing:,.0f}"
            rows.append([energy.__name__.replace("_", " "), name, *figures])
            print(*rows[-1], sep=", ", file=sys.stderr, flush=True)
    header = [
        "Target",
        "Sampler",
        "ESS per gradient",
        "Per second, whole",
        "Per second, draws alone",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
