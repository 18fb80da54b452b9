"""A varying-intercept regression in Pyro, sampled with all chains in one batch.

    python examples/pyro_hierarchical.py [--quick]

The data are simulated: exam scores against hours of study, in schools of very different sizes.
Partial pooling should estimate the schools' levels better than each school's own mean does.
"""

import argparse

import pyro
import pyro.distributions as dist
import torch

import tem_torch as tt

MEAN, SPREAD, SLOPE, NOISE = 60.0, 4.0, 2.0, 8.0


def simulate(schools):
    levels = MEAN + SPREAD * torch.randn(schools)
    school = torch.arange(schools).repeat_interleave(torch.randint(1, 12, (schools,)))
    hours = torch.randn(len(school))
    return levels, school, hours, levels[school] + SLOPE * hours + NOISE * torch.randn(len(school))


def model(schools, school, hours, score=None):
    mean = pyro.sample("mean", dist.Normal(50.0, 30.0))
    spread = pyro.sample("spread", dist.HalfNormal(10.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    noise = pyro.sample("noise", dist.HalfNormal(20.0))
    with pyro.plate("schools", schools):
        # Non-centred: sampling the levels themselves would make a funnel at small spreads.
        offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
        level = pyro.deterministic("level", mean + spread * offset, event_dim=0)
    with pyro.plate("pupils", len(school)):
        pyro.sample("score", dist.Normal(level[school] + slope * hours, noise), obs=score)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer schools")
    quick = parser.parse_args().quick
    torch.manual_seed(1)
    schools = 40 if quick else 120
    levels, school, hours, score = simulate(schools)

    run = tt.sample_posterior(model, (schools, school, hours, score), seed=0)
    print(run.report, end="\n\n")
    summary = run.summary()
    print("            truth  posterior mean     sd    ESS  R-hat")
    for name, truth in {"mean": MEAN, "spread": SPREAD, "slope": SLOPE, "noise": NOISE}.items():
        print(
            f"{name:<10}{truth:>7.1f}{summary.mean[name]:>16.2f}{summary.sd[name]:>7.2f}"
            f"{summary.ess[name]:>7.0f}{summary.r_hat[name]:>7.3f}"
        )

    predicted = {name: draws[:, ::20].flatten(0, 1) for name, draws in run.predict().items()}
    low, high = predicted["score"].quantile(torch.tensor([0.05, 0.95]), dim=0)
    covered = ((low < score) & (score < high)).float().mean()
    print(f"\nScores inside the 90% predictive interval: {covered:.0%}")

    residual = score - summary.mean["slope"] * hours
    unpooled = torch.zeros(schools).index_add(0, school, residual) / school.bincount()
    for name, estimate in ("own mean", unpooled), ("pooled", predicted["level"].mean(0)):
        print(f"Error of the levels, {name}: {(estimate - levels).square().mean().sqrt():.2f}")


if __name__ == "__main__":
    main()
