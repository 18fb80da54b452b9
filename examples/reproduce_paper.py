"""The experiments of Huang and Li (arXiv:2511.12124), and two more: a coupling and a lattice.

python examples/reproduce_paper.py [--quick] [--out FOLDER] [--only NAME ...]
"""

import argparse
import math
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import tem_torch as tt

EXAMPLE = tt.targets.PaperExample()
HORIZON = 16


def power(step_size):
    return f"$h = 2^{{{round(math.log2(step_size))}}}$"


def panels(columns, **options):
    size = (4.6 * columns, 3.6)
    return plt.subplots(1, columns, figsize=size, layout="constrained", **options)


def mean_and_error(values):
    return f"{values.mean():.4f} ± {values.std() / len(values) ** 0.5:.4f}"


def relaxation(quick):
    """E cos|X| over time, from three starts and at three step sizes."""
    paths, draws = (200, 64) if quick else (2000, 512)
    sizes = [2**-5, 2**-6, 2**-7] if quick else [2**-10, 2**-12, 2**-14]
    figure, (left, right) = panels(2, sharey=True)

    def curve(ax, start, step_size, label, seed):
        x0 = torch.tensor(start).repeat(paths, 1)
        thin = round(HORIZON / step_size) // draws
        kernel = EXAMPLE.kernel(step_size)
        run = tt.sample(kernel, x0, draws, thin=thin, seed=seed, progress=False, observe=cos_norm)
        values = torch.cat([cos_norm(kernel.init(x0, seed).position)[:, None], run.samples], 1)
        ax.plot(torch.linspace(0, HORIZON, draws + 1), values.mean(0), label=label, linewidth=1)
        late = mean_and_error(values[:, draws // 2 :].mean(1))
        print(f"start {start}, h = {step_size:.3g}: E cos|X| over t ≥ 8 is {late}")

    def cos_norm(x):
        return x.norm(dim=-1).cos()

    for seed, start in enumerate([(1.0, 0.5), (0.1, 1.0), (10.0, 1.0)]):
        curve(left, start, sizes[0], f"from ({start[0]:g}, {start[1]:g})", seed)
    for seed, step_size in enumerate(sizes):
        curve(right, (1.0, 0.5), step_size, power(step_size), seed)
    for ax, title in (left, power(sizes[0])), (right, "from (1, 0.5)"):
        ax.axhline(EXAMPLE.mean_cos_norm, color="0.4", linestyle="--", label="Fokker–Planck")
        ax.set_xscale("symlog", base=2, linthresh=1, linscale=2)  # The transient is over by t = 1.
        ax.set(xlabel="t", title=title, xlim=(0, HORIZON))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.legend(loc="lower right")
    left.set_ylabel("E cos|X|")
    return {"relaxation": figure}


def strong_error(quick):
    """The error at T = 16 against a far finer step on the same Brownian path."""
    paths, exponents, reference = (100, range(5, 8), 9) if quick else (2000, range(10, 15), 17)
    sizes = [2.0**-exponent for exponent in exponents]
    result = tt.diagnostics.strong_error(
        EXAMPLE.kernel(), EXAMPLE.start(paths), HORIZON, sizes, 2.0**-reference, seed=0
    )
    print(result)
    figure, (left, right) = panels(2)
    tt.plots.step_error(result, ax=left).set_title(f"at T = {HORIZON}")
    for step_size, errors in zip(sizes, result.errors_over_time, strict=True):
        right.semilogy(result.times[1:], errors[1:], label=power(step_size))
    right.set(xlabel="t", title="over time")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return {"strong_error": figure}


def densities(quick):
    """The law at T = 16, for four step sizes."""
    paths, exponents = (500, range(5, 9)) if quick else (8000, range(7, 11))
    marginals, axes = panels(2)
    surfaces = plt.figure(figsize=(8.4, 7), layout="constrained")
    ends = {}
    for index, step_size in enumerate(2.0**-exponent for exponent in exponents):
        kernel, steps = EXAMPLE.kernel(step_size), round(HORIZON / step_size)
        run = tt.sample(kernel, EXAMPLE.start(paths), thin=steps, seed=index, progress=False)
        ends[step_size] = run.state.position
        for coordinate, ax in enumerate(axes):
            tt.plots.marginal(run, coordinate=coordinate, bins=40, label=power(step_size), ax=ax)
        ax = surfaces.add_subplot(2, 2, index + 1, projection="3d")
        tt.plots.joint_density(run, ax=ax, vmin=0, vmax=0.2).view_init(35, -150)
        ax.set(title=power(step_size), zlim=(0, 0.2))
    finest = ends[min(ends)]
    for step_size, x in ends.items():
        mean = ", ".join(f"{each:.2f}" for each in x.mean(0))
        print(f"h = {step_size:.3g}: E X = ({mean}), E|X| = {mean_and_error(x.norm(dim=-1))}")
        if x is not finest:
            print("  against the finest:", tt.diagnostics.compare(x, finest, seed=0))
    return {"marginals": marginals, "joint": surfaces}


def coupling(quick):
    """How long the chain really takes to forget its start."""
    pairs, step_size = (40, 2**-4) if quick else (1000, 2**-7)
    mixed = tt.coupling.MixedCoupling(EXAMPLE.kernel(step_size), R=EXAMPLE.R, m=8)
    x = torch.tensor([5.0, 0.0]).repeat(pairs, 1)
    state = mixed.run(mixed.init(x, -x, seed=0), round((128 if quick else 512) / step_size))
    for t in (16, 64) if quick else (16, 64, 256, 512):
        print(f"met by t = {t}: {(state.meeting_times * step_size <= t).float().mean():.1%}")
    lag = round((128 if quick else 256) / step_size)
    bound = tt.coupling.convergence_bound(
        mixed, EXAMPLE.start(pairs), lag=lag, seed=0, compile=False if quick else "auto"
    )
    print(f"W1 to the invariant law at t = 16 is at most {bound.at(round(16 / step_size)):.2f}")
    tolerance = 3 if quick else 0.25
    print(f"W1 ≤ {tolerance} from t = {bound.warmup_steps(tolerance) * step_size:g}")
    figure, (left, right) = panels(2)
    tt.plots.meeting_times(state, ax=left).set_title(f"pairs from (±5, 0), {power(step_size)}")
    tt.plots.convergence(bound, ax=right).set_title("from (1, 0.5)")
    right.axvline(HORIZON / step_size, color="C3", linewidth=1, label=f"T = {HORIZON}")
    right.legend()
    return {"coupling": figure}


def lattice(quick):
    """Euler, tamed Euler and TEM on the Ginzburg–Landau lattice, with d = 1000."""
    chains, draws, thin, step_size = (4, 40, 10, 0.01) if quick else (128, 80, 25, 0.01)
    target = tt.targets.GinzburgLandau()
    kernels = {
        "Euler": tt.TEM(target, step_size=step_size, truncation=None),
        "tamed Euler": tt.TamedEuler(target, step_size=step_size, truncation=None),
        "TEM, automatic region": tt.TEM(target, step_size=step_size),
        "TEM, ball of radius 15": tt.TEM(target, step_size=step_size, truncation=tt.Ball(15)),
        "TEM, ball of radius 40": tt.TEM(target, step_size=step_size, truncation=tt.Ball(40)),
    }
    far = target.start(chains)
    far[:, 0, 0, 0] = 100
    starts = {"from 0": target.start(chains), "from (100, 0, …, 0)": far}
    times = step_size * thin * torch.arange(1, draws + 1)
    figure, axes = panels(2, sharey=True)

    def mean_square(x):
        return x.square().mean((1, 2, 3))

    for ax, (start, x0) in zip(axes, starts.items(), strict=True):
        for (name, kernel), width in zip(kernels.items(), [5, 1.5, 2.5, 1.5, 1], strict=True):
            try:
                with warnings.catch_warnings():  # The run's report keeps them.
                    warnings.simplefilter("ignore", tt.TruncationWarning)
                    run = tt.sample(
                        kernel, x0, draws, thin=thin, seed=0, observe=mean_square, progress=False
                    )
            except tt.DivergenceError as error:
                print(f"{start}, {name}: diverges at step {error.step}")
                ax.plot([], [], linewidth=width)
                ax.text(0.97, 0.95, f"{name} diverges", ha="right", transform=ax.transAxes)
                continue
            ax.semilogy(times, run.samples.mean(0), label=name, linewidth=width)
            late = mean_and_error(run.samples[:, draws // 2 :].mean(1))
            print(f"{start}, {name}: {late}{', with a warning' if run.report.warnings else ''}")
        ax.axhline(target.variance.mean(), color="black", linestyle=":", label="target")
        ax.set(xlabel="t", title=start)
    axes[0].set_ylabel("mean of $x_i^2$")
    axes[0].legend(loc="upper left", fontsize="small")
    return {"lattice": figure}


EXPERIMENTS = {
    each.__name__: each for each in (relaxation, strong_error, densities, coupling, lattice)
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="few paths and large steps")
    parser.add_argument("--out", type=Path, default=Path("out"), help="where the figures go")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        print(f"\n{EXPERIMENTS[name].__doc__}", flush=True)
        start = time.perf_counter()
        for title, figure in EXPERIMENTS[name](options.quick).items():
            figure.savefig(options.out / f"paper_{title}.png", dpi=90)
            plt.close(figure)
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
