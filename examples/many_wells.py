"""Plain TEM beside parallel tempering, on 40 Gaussians of equal weight, from one start."""

import argparse
import warnings
from pathlib import Path

from matplotlib.figure import Figure

import tem_torch as tt


def main(out=Path("out"), seed=0):
    target = tt.targets.FortyGaussians()
    kernel, x0 = tt.TEM(target), target.start(64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.ConvergenceWarning)  # The report below repeats it.
        plain = tt.sample(kernel, x0, 500, thin=20, seed=seed)
    tempered = tt.sample(tt.ParallelTempering(kernel), x0, 500, seed=seed)

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    columns, errors = figure.subplots(2, 2, sharey="row", height_ratios=[2, 1]).T, []
    runs = {"TEM": plain, "ParallelTempering(TEM)": tempered}
    for (name, run), (above, below) in zip(runs.items(), columns, strict=True):
        weights = target.responsibilities(run.samples).mean((0, 1))
        errors.append((weights - target.weights).abs().max().item())
        print(f"{name}: the largest error of a weight is {errors[-1]:.3f}\n{run.report}\n")
        above.scatter(*run.samples[:, ::5].flatten(0, 1).T.numpy(), s=2, alpha=0.3, linewidths=0)
        above.scatter(*target.means.T.numpy(), marker="+", color="black", linewidths=0.7)
        above.set(title=name, xlim=(-46, 46), ylim=(-46, 46), aspect="equal")
        below.bar(range(len(weights)), weights.numpy(), label="sampled")
        below.plot(target.weights.numpy(), color="black", linewidth=1, label="true")
        below.set(xlabel="component", ylabel="weight")
    below.legend()
    out.mkdir(exist_ok=True)
    figure.savefig(out / "many_wells.png", dpi=90)
    print(f"The true log Z is {target.log_normalizer:.3f}. Wrote {out / 'many_wells.png'}")
    return errors


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--out", type=Path, default=Path("out"))
    flags.add_argument("--seed", type=int, default=0)
    main(**vars(flags.parse_args()))
