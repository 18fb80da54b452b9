"""The gradients and the seconds to a bulk ESS of 400, beside nutpie and BlackJAX's NUTS.

Each sampler runs in a new process, with its default warm-up, and its time includes compiling.
Gradients are those of all chains. The peers have no rule for stopping, so they draw until they are
past the target or have drawn for long, and the cost of their draws is scaled to it. The ESS is the
smallest bulk ESS of a coordinate, or twice that of its distance from the mean, as for `target_ess`.
"""

import argparse
import concurrent.futures
import functools
import importlib
import math
import multiprocessing
import sys
import time
import warnings

import numpy as np
from timing import print_table

ESS, CHAINS, PEER_CHAINS, NUTS_WARMUP = 400, 16, 4, 1000
FIRST_DRAWS, MOST_DRAWS, LONG_SECONDS, SIDE = 250, 4000, 60, 64


def gym_data(name):
    return importlib.import_module(f"inference_gym.internal.datasets.{name}")


def halved_squares(values):
    return (values * values).sum(-1) / 2


# Each posterior takes torch or jax.numpy, and gives its size and its energy of (..., size) points.


def logistic(xp):
    """Simulated, with the sizes of the Gym's German credit data and correlated features."""
    random = np.random.default_rng(0)
    features = random.normal(size=(1000, 25)) @ (np.eye(25) + 0.15 * random.normal(size=(25, 25)))
    chance = 1 / (1 + np.exp(-features @ random.normal(0, 0.3, 25)))
    signed = xp.asarray(np.float32(features.T * np.where(random.random(1000) < chance, 1, -1)))
    return 25, lambda w: halved_squares(w) + softplus(xp, -w @ signed).sum(-1)


def item_response(xp):
    data = gym_data("synthetic_item_response_theory")
    students, questions = xp.asarray(data.STUDENT_IDS + 1), xp.asarray(data.QUESTION_IDS + 401)
    signs = xp.asarray(np.float32(1 - 2 * np.float32(data.CORRECT)))

    def energy(x):
        logits = 0.75 + x[..., :1] + x[..., students] - x[..., questions]
        return halved_squares(x) + softplus(xp, signs * logits).sum(-1)

    return 501, energy


def lorenz(xp):
    data = gym_data("convection_lorenz_bridge")
    seen = xp.asarray(np.float32(~np.isnan(data.OBSERVED_VALUES)) / data.OBSERVATION_SCALE)
    observed, h = xp.asarray(np.float32(np.nan_to_num(data.OBSERVED_VALUES))), data.STEP_SIZE

    def energy(path):
        columns = path[..., 0::3], path[..., 1::3], path[..., 2::3]
        x, y, z = (each[..., :-1] for each in columns)
        flows = 10 * (y - x), 28 * x - x * z - y, x * y - 8 * z / 3
        total = halved_squares(path[..., :3]) + halved_squares(seen * (columns[0] - observed))
        for column, flow in zip(columns, flows, strict=True):
            shocks = column[..., 1:] - column[..., :-1] - h * flow
            total = total + halved_squares(shocks) / (h * data.INNOVATION_SCALE**2)
        return total

    return 90, energy


def image(xp):
    """A noisy picture of a disc and a bar on black, under a smoothed total variation."""
    rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE
    truth = (np.hypot(rows - 0.35, columns - 0.4) < 0.2) + 0.6 * (abs(rows - 0.8) < 0.07)
    noisy = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
    noisy = xp.asarray(np.float32(noisy.ravel()))

    def energy(x):
        pixels = x.reshape(*x.shape[:-1], SIDE, SIDE)
        edges = pixels[..., 1:, :] - pixels[..., :-1, :], pixels[..., 1:] - pixels[..., :-1]
        variation = sum(xp.sqrt(each * each + 1e-4).sum(-1).sum(-1) for each in edges)
        return halved_squares((x - noisy) / 0.1) + 10 * variation

    return SIDE * SIDE, energy


POSTERIORS = {each.__name__: each for each in (logistic, item_response, lorenz, image)}


def softplus(xp, x):
    return xp.logaddexp(x, xp.zeros_like(x))


def starts(name, chains, size, seed):
    low, high = (0.1, 1) if name == "image" else (-2, 2)
    return np.float32(np.random.default_rng(seed).uniform(low, high, (chains, size)))


def effective_size(draws):
    import torch

    from tem_torch.results.effective_size import least_effective

    draws = torch.as_tensor(np.array(draws))
    return least_effective(draws, torch.ones(len(draws), dtype=torch.bool), None, 0).size


def malt(name, seed):
    """The gradients, those of warm-up, the seconds, and whether the target was reached."""
    import torch

    import tem_torch as tt

    size, energy = POSTERIORS[name](torch)
    region = tt.Box(0, math.inf, support=True) if name == "image" else "auto"
    x0, began = torch.from_numpy(starts(name, CHAINS, size, seed)), time.perf_counter()
    run = tt.sample(
        tt.MALT(energy, truncation=region), x0, target_ess=ESS, seed=seed, progress=False
    )
    report, seconds = run.report, time.perf_counter() - began
    return CHAINS * report.gradients, CHAINS * report.warmup_gradients, seconds, not report.warnings


def log_density_of(name):
    """NUTS needs unbounded variables, so it samples an image through a softplus."""
    import jax.numpy as jnp

    size, energy = POSTERIORS[name](jnp)
    if name != "image":
        return size, lambda x: -energy(x), lambda x: x

    def pixels(x):
        return softplus(jnp, x) / 20

    return size, lambda x: -energy(pixels(x)) - softplus(jnp, -x).sum(), pixels


def scaled(warm_up, drawing, ess):
    """From the (gradients, seconds) of both parts."""
    share = ESS / ess
    gradients, seconds = (a + share * b for a, b in zip(warm_up, drawing, strict=True))
    return gradients, warm_up[0], seconds, share <= 1


def nutpie_nuts(name, seed, low_rank):
    import jax
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size, log_density, values = log_density_of(name)
    compiled = jax.jit(jax.value_and_grad(log_density))

    def value_and_gradient(x):
        value, gradient = compiled(np.float32(x))
        return float(value), np.float64(gradient)

    model = from_pyfunc(
        size,
        lambda: value_and_gradient,
        lambda *_seeds: lambda x: {"x": np.array(x)},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda own: np.float64(starts(name, 1, size, own)[0]),
    )
    options = {"chains": PEER_CHAINS, "seed": seed + 1, "progress_bar": False}
    options["low_rank_modified_mass_matrix"] = low_rank
    draws = FIRST_DRAWS
    while True:
        began = time.perf_counter()
        trace = nutpie.sample(model, draws=draws, **options)
        seconds, ess = (
            time.perf_counter() - began,
            effective_size(values(trace.posterior["x"].values)),
        )
        if ess >= ESS or draws >= MOST_DRAWS or seconds > LONG_SECONDS:
            break
        draws *= 4
    counts = [
        int(each["n_steps"].sum()) for each in (trace.warmup_sample_stats, trace.sample_stats)
    ]
    return scaled(*((count, seconds * count / sum(counts)) for count in counts), ess)


def blackjax_nuts(name, seed):
    import blackjax
    import jax

    size, log_density, values = log_density_of(name)

    def warm_up(key, x):
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
        adapted, history = adaptation.run(key, x, num_steps=NUTS_WARMUP)
        return adapted.state, adapted.parameters, history.info.num_integration_steps.sum()

    @jax.jit
    @jax.vmap
    def draw(key, state, parameters):
        def step(state, key):
            state, info = blackjax.nuts(log_density, **parameters).step(key, state)
            return state, (values(state.position), info.num_integration_steps)

        return jax.lax.scan(step, state, jax.random.split(key, FIRST_DRAWS))

    keys = iter(
        jax.random.split(jax.random.key(seed), (1 + MOST_DRAWS // FIRST_DRAWS, PEER_CHAINS))
    )
    x0, began = starts(name, PEER_CHAINS, size, seed), time.perf_counter()
    state, parameters, counts = jax.block_until_ready(jax.jit(jax.vmap(warm_up))(next(keys), x0))
    warming, blocks, gradients, seconds = (int(counts.sum()), time.perf_counter() - began), [], 0, 0
    for key in keys:
        began = time.perf_counter()
        state, (block, counts) = jax.block_until_ready(draw(key, state, parameters))
        gradients, seconds = gradients + int(counts.sum()), seconds + time.perf_counter() - began
        blocks.append(block)
        if (ess := effective_size(np.concatenate(blocks, 1))) >= ESS or seconds > LONG_SECONDS:
            break
    return scaled(warming, (gradients, seconds), ess)


SAMPLERS = {
    "MALT": malt,
    "nutpie": functools.partial(nutpie_nuts, low_rank=False),
    "nutpie, low rank": functools.partial(nutpie_nuts, low_rank=True),
    "BlackJAX": blackjax_nuts,
}


def quietly(sampler, name, seed):
    warnings.simplefilter("ignore")
    return SAMPLERS[sampler](name, seed)


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--posteriors", nargs="+", default=list(POSTERIORS))
    flags.add_argument("--samplers", nargs="+", default=list(SAMPLERS))
    flags.add_argument("--seed", type=int, default=0)
    given, rows, context = flags.parse_args(), [], multiprocessing.get_context("spawn")
    for name in given.posteriors:
        for sampler in given.samplers:
            with concurrent.futures.ProcessPoolExecutor(1, context) as process:
                found = process.submit(quietly, sampler, name, given.seed).result()
            gradients, warming, seconds, reached = found
            figures = f"{gradients / 1e3:.1f}", f"{warming / 1e3:.1f}", f"{seconds:.1f}"
            rows.append([name.replace("_", " "), sampler, *figures, "yes" if reached else "no"])
            print(*rows[-1], sep=", ", file=sys.stderr, flush=True)
    header = ["Posterior", "Sampler", "Gradients, thousands", "In warm-up", "Seconds", "Reached"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
