"""Accuracy and effective samples per second on three posteriors, with simulated data.

If TEM_TORCH_POSTERIORDB names a folder, each is also run on the data of posteriordb's.
Each run has a process of its own. Its time counts everything after the imports: tracing or
compiling, warm-up and sampling; but nutpie's compiling is left out.
The ESS is ArviZ's bulk ESS, the smallest over the parameters.
Errors are the largest over the parameters, in true standard deviations.
"""

import argparse
import functools
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean

import numpy as np
import pyro
import torch
from posterior_data import SOURCES, from_posteriordb, simulated
from posterior_models import HARD, PORTABLE, arguments, parameters

import tem_torch as tt

CONTESTANTS = ("malt", "mala", "tem", "pyro", "numpyro", "nutpie")
# Models of many operations.
LOOPED = ("arma", "hidden_markov")
NUTS_STEPS = 500
NUTPIE_DRAWS = 20_000


def pymc_model(name, data):
    import pymc as pm

    data = arguments(name, data, np.array)
    with pm.Model() as model:
        if name == "hierarchy":
            mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
            z = pm.Normal("z", 0, 1, shape=len(data["y"]))
            pm.Normal("y", mu + tau * z, data["sigma"], observed=data["y"])
        elif name == "regression":
            beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
            pm.Normal("y", beta[0] + beta[1] * data["x"], sigma, observed=data["y"])
        else:
            past = data["x"]
            alpha, beta = pm.Normal("alpha", 0, 10), pm.Normal("beta", 0, 10, shape=past.shape[1])
            pm.Normal("y", alpha + past @ beta, pm.HalfCauchy("sigma", 2.5), observed=data["y"])
    return model


def prepare(contestant, name, data, seed):
    """Do the imports, and return the function to time. It gives (chain, draw, ...) arrays."""
    if contestant == "nutpie":
        import nutpie

        compiled = nutpie.compile_pymc_model(pymc_model(name, data))
        options = {"draws": NUTPIE_DRAWS, "chains": 2, "seed": seed + 1, "progress_bar": False}
        return lambda: dict(nutpie.sample(compiled, **options).posterior.data_vars)
    model = functools.partial(PORTABLE[name], **arguments(name, data))
    if contestant == "numpyro":
        import jax
        import numpyro

        model = functools.partial(model, **arguments(name, data, jax.numpy.array), ppl=numpyro)
        nuts = numpyro.infer.NUTS(model)
        mcmc = numpyro.infer.MCMC(
            nuts, num_warmup=NUTS_STEPS, num_samples=NUTS_STEPS, progress_bar=False
        )
        keys = (jax.random.key(seed),)
    elif contestant == "pyro":
        pyro.set_rng_seed(seed)
        nuts = pyro.infer.NUTS(model)
        mcmc, keys = pyro.infer.MCMC(nuts, NUTS_STEPS, NUTS_STEPS, disable_progbar=True), ()
    else:
        _ = tt.sample_posterior  # It is imported on first use.
        kernel = getattr(tt, contestant.upper())
        return lambda: tt.sample_posterior(model, kernel=kernel, seed=seed, progress=False).samples

    def run_nuts():
        mcmc.run(*keys)
        return mcmc.get_samples(group_by_chain=True)

    return run_nuts


def measure(contestant, name, posterior, seed):
    run = prepare(contestant, name, posterior.data, seed)
    start = time.perf_counter()
    draws = parameters(name, posterior.data, run())
    seconds = time.perf_counter() - start

    import arviz

    columns = np.concatenate([np.atleast_3d(each) for each in draws.values()], 2)
    ess = min(float(arviz.ess(column)) for column in columns.transpose(2, 0, 1))
    return seconds, ess, *posterior.errors_of_draws(draws)


def gradient_cost(name):
    """Seconds for a step of MALA, in float64, once the model is compiled."""
    torch.set_default_dtype(torch.float64)
    model = functools.partial(HARD[name], **arguments(name, simulated(name).data))

    def seconds(steps):
        start = time.perf_counter()
        tt.sample(run.kernel, run.state, thin=steps, progress=False)
        return time.perf_counter() - start

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = tt.sample_posterior(model, kernel=tt.MALA, num_samples=1, seed=0, progress=False)
        return (seconds(50_001) - seconds(1)) / 50_000


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--posterior", choices=PORTABLE, action="append")
    parser.add_argument("--contestant", choices=CONTESTANTS, action="append")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names, contestants = options.posterior or PORTABLE, options.contestant or CONTESTANTS
    cases = {name: (name, simulated(name)) for name in names}
    for name in names:
        if outside := from_posteriordb(name):
            cases[SOURCES[name].outside] = name, outside

    print("posterior      sampler   seconds      ESS    ESS/s  mean error  sd error")
    rates, spawn = {}, multiprocessing.get_context("spawn")
    for title, case in cases.items():
        for contestant in contestants:
            with ProcessPoolExecutor(1, spawn) as pool:
                job = pool.submit(measure, contestant, *case, options.seed)
                seconds, ess, mean_error, sd_error = job.result()
            rates[contestant, title] = ess / seconds
            print(
                f"{title:<15}{contestant:<9}{seconds:>8.1f}{ess:>9.0f}{ess / seconds:>9.1f}"
                f"{mean_error:>12.3f}{sd_error:>10.1%}",
                flush=True,
            )
    for peer in [each for each in ("pyro", "nutpie") if each in contestants]:
        print(f"\nESS per second over that of {peer}")
        for contestant in [each for each in contestants if each != peer]:
            ratios = [rates[contestant, title] / rates[peer, title] for title in cases]
            print(
                f"{contestant:<9}smallest {min(ratios):.1f}, "
                f"geometric mean {geometric_mean(ratios):.1f}"
            )
    print()
    for name in LOOPED:
        print(f"{name}: {gradient_cost(name) * 1e6:.0f} µs for a gradient of 64 chains")


if __name__ == "__main__":
    main()
