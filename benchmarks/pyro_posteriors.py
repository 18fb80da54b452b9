"""Accuracy and effective samples per second on three posteriors from posteriordb.

    python benchmarks/pyro_posteriors.py [FOLDER] [--posterior NAME] [--contestant NAME] [--seed N]

Each run has a process of its own. Its time counts everything after the imports: tracing or
compiling, warm-up and sampling; but nutpie's compiling is left out.
The ESS is ArviZ's bulk ESS, the smallest over the parameters.
Errors are the largest over the parameters, in reference standard deviations.
"""

import argparse
import json
import multiprocessing
import runpy
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import geometric_mean

import numpy as np

POSTERIORS = ("eight_schools", "kidiq", "arK")
CONTESTANTS = ("malt", "mala", "tem", "pyro", "numpyro", "nutpie")
# Models of many operations, which the folder's models.py defines.
LOOPED = ("arma11", "hmm")
NUTS_STEPS = 500
NUTPIE_DRAWS = 20_000
LAGS = 5


def make_model(name, data, ppl, dist, array):
    """One text of each model serves both Pyro and NumPyro."""
    data = {key: array(value) for key, value in data.items() if isinstance(value, list)}

    def eight_schools():
        mu = ppl.sample("mu", dist.Normal(0.0, 5.0))
        tau = ppl.sample("tau", dist.HalfCauchy(5.0))
        with ppl.plate("schools", len(data["y"])):
            z = ppl.sample("z", dist.Normal(0.0, 1.0))
            ppl.sample("y", dist.Normal(mu + tau * z, data["sigma"]), obs=data["y"])

    def kidiq():
        # A masked prior is flat, and can still be drawn from, which Pyro's NUTS needs to start.
        beta = ppl.sample("beta", dist.Normal(0.0, 1.0).expand([2]).to_event(1).mask(False))
        sigma = ppl.sample("sigma", dist.HalfCauchy(2.5))
        with ppl.plate("children", len(data["kid_score"])):
            mean = beta[0] + beta[1] * data["mom_iq"]
            ppl.sample("kid_score", dist.Normal(mean, sigma), obs=data["kid_score"])

    if name == "arK":
        series = np.asarray(data["y"]).tolist()
        past = array([series[t - LAGS : t][::-1] for t in range(LAGS, len(series))])

    def autoregression():
        alpha = ppl.sample("alpha", dist.Normal(0.0, 10.0))
        beta = ppl.sample("beta", dist.Normal(0.0, 10.0).expand([LAGS]).to_event(1))
        sigma = ppl.sample("sigma", dist.HalfCauchy(2.5))
        with ppl.plate("times", len(past)):
            ppl.sample("y", dist.Normal(alpha + past @ beta, sigma), obs=data["y"][LAGS:])

    return {"eight_schools": eight_schools, "kidiq": kidiq, "arK": autoregression}[name]


def pyro_model(name, data):
    import pyro
    import torch

    return make_model(name, data, pyro, pyro.distributions, torch.Tensor)


def pymc_model(name, data):
    import pymc as pm

    data = {key: np.asarray(value, dtype=float) for key, value in data.items()}
    with pm.Model() as model:
        if name == "eight_schools":
            mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
            z = pm.Normal("z", 0, 1, shape=len(data["y"]))
            pm.Normal("y", mu + tau * z, data["sigma"], observed=data["y"])
        elif name == "kidiq":
            beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
            pm.Normal("y", beta[0] + beta[1] * data["mom_iq"], sigma, observed=data["kid_score"])
        else:
            y = data["y"]
            past = np.stack([y[t - LAGS : t][::-1] for t in range(LAGS, len(y))])
            alpha, beta = pm.Normal("alpha", 0, 10), pm.Normal("beta", 0, 10, shape=LAGS)
            pm.Normal("y", alpha + past @ beta, pm.HalfCauchy("sigma", 2.5), observed=y[LAGS:])
    return model


def prepare(contestant, name, data, seed):
    """Do the imports, and return the function to time. It gives (chain, draw, ...) arrays."""
    if contestant == "nutpie":
        import nutpie

        compiled = nutpie.compile_pymc_model(pymc_model(name, data))
        options = {"draws": NUTPIE_DRAWS, "chains": 2, "seed": seed + 1, "progress_bar": False}
        return lambda: dict(nutpie.sample(compiled, **options).posterior.data_vars)
    if contestant == "numpyro":
        import jax
        import numpyro

        model = make_model(name, data, numpyro, numpyro.distributions, jax.numpy.array)
        nuts = numpyro.infer.NUTS(model)
        mcmc = numpyro.infer.MCMC(
            nuts, num_warmup=NUTS_STEPS, num_samples=NUTS_STEPS, progress_bar=False
        )
        arguments = (jax.random.key(seed),)
    elif contestant == "pyro":
        import pyro

        pyro.set_rng_seed(seed)
        nuts = pyro.infer.NUTS(pyro_model(name, data))
        mcmc, arguments = pyro.infer.MCMC(nuts, NUTS_STEPS, NUTS_STEPS, disable_progbar=True), ()
    else:
        import tem_torch as tt

        _ = tt.sample_posterior  # It is imported on first use.
        model, kernel = pyro_model(name, data), getattr(tt, contestant.upper())
        return lambda: tt.sample_posterior(model, kernel=kernel, seed=seed, progress=False).samples

    def run_nuts():
        mcmc.run(*arguments)
        return mcmc.get_samples(group_by_chain=True)

    return run_nuts


def by_parameter(samples):
    """(chain, draw) arrays under posteriordb's names."""
    samples = {name: np.asarray(value, dtype=float) for name, value in samples.items()}
    if "z" in samples:
        samples["theta"] = samples["mu"][..., None] + samples["tau"][..., None] * samples.pop("z")
    columns = {name: value for name, value in samples.items() if value.ndim == 2}
    for name in samples.keys() - columns.keys():
        for index in range(samples[name].shape[2]):
            columns[f"{name}[{index + 1}]"] = samples[name][..., index]
    return columns


def errors(columns, reference):
    """The largest error of a mean and of a standard deviation."""
    pairs = [(columns[name], truth) for name, truth in reference.items()]
    return (
        max(abs(draws.mean() - truth["mean"]) / truth["sd"] for draws, truth in pairs),
        max(abs(draws.std() / truth["sd"] - 1) for draws, truth in pairs),
    )


def measure(contestant, name, folder, seed):
    posterior = json.loads((folder / f"{name}.json").read_text())
    run = prepare(contestant, name, posterior["data"], seed)
    start = time.perf_counter()
    columns = by_parameter(run())
    seconds = time.perf_counter() - start

    import arviz

    ess = min(float(arviz.ess(draws)) for draws in columns.values())
    return seconds, ess, *errors(columns, posterior["reference"])


def gradient_cost(name, folder):
    """Seconds for a step of MALA, in float64, once the model is compiled."""
    import torch

    import tem_torch as tt

    torch.set_default_dtype(torch.float64)
    model = runpy.run_path(folder / "models.py")["MODELS"][name]
    data = json.loads((folder / f"{name}.json").read_text())["data"]
    data = {key: torch.tensor(value, dtype=torch.float64) for key, value in data.items()}

    def seconds(steps):
        start = time.perf_counter()
        tt.sample(run.kernel, run.state, thin=steps, progress=False)
        return time.perf_counter() - start

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = tt.sample_posterior(
            model, (data,), kernel=tt.MALA, num_samples=1, seed=0, progress=False
        )
        return (seconds(50_001) - seconds(1)) / 50_000


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("../shared/posteriors"))
    parser.add_argument("--posterior", choices=POSTERIORS, action="append")
    parser.add_argument("--contestant", choices=CONTESTANTS, action="append")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names, contestants = options.posterior or POSTERIORS, options.contestant or CONTESTANTS
    for name in names:
        if not (options.folder / f"{name}.json").is_file():
            parser.error(f"{options.folder} has no {name}.json")

    print("posterior      sampler   seconds      ESS    ESS/s  mean error  sd error")
    rates, spawn = {}, multiprocessing.get_context("spawn")
    for name in names:
        for contestant in contestants:
            with ProcessPoolExecutor(1, spawn) as pool:
                job = pool.submit(measure, contestant, name, options.folder, options.seed)
                seconds, ess, mean_error, sd_error = job.result()
            rates[contestant, name] = ess / seconds
            print(
                f"{name:<15}{contestant:<9}{seconds:>8.1f}{ess:>9.0f}{ess / seconds:>9.1f}"
                f"{mean_error:>12.3f}{sd_error:>10.1%}",
                flush=True,
            )
    for peer in [each for each in ("pyro", "nutpie") if each in contestants]:
        print(f"\nESS per second over that of {peer}")
        for contestant in [each for each in contestants if each != peer]:
            ratios = [rates[contestant, name] / rates[peer, name] for name in names]
            print(
                f"{contestant:<9}smallest {min(ratios):.1f}, "
                f"geometric mean {geometric_mean(ratios):.1f}"
            )
    print()
    for name in [each for each in LOOPED if (options.folder / f"{each}.json").is_file()]:
        cost = gradient_cost(name, options.folder)
        print(f"{name}: {cost * 1e6:.0f} µs for a gradient of 64 chains")


if __name__ == "__main__":
    main()
