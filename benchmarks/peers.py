"""Steps per second beside BlackJAX, TorchEBM, posteriors, torchsde and loops written by hand."""

import dataclasses
import math
import os
import statistics
import tempfile
import warnings
from pathlib import Path

import torch
from contestants import BY_HAND, LIBRARIES, OURS, TORCH_LIBRARIES, plain_loop
from timing import median_ratio, paired_rounds, parser, print_table, seconds
from workloads import workloads

import tem_torch as tt
from tem_torch.noise import Noise

CONTESTANTS = OURS | LIBRARIES | BY_HAND
CHECKED_CHAINS = 128


def moments(run, workload):
    """Each chain's first coordinate and squared norm, after a time of 1."""
    repeats = math.ceil(CHECKED_CHAINS / len(workload.x0))
    x = torch.cat([run(round(1 / workload.step_size)).cpu() for _ in range(repeats)]).flatten(1)
    return torch.stack([x[:, 0], x.square().sum(1)]).double()


def check_samples(name, run, workload):
    if name in LIBRARIES:
        workload = dataclasses.replace(
            workload, diffusion=workload.drift and torch.eye(2).to(workload.x0)
        )
    found, expected = moments(run, workload), moments(plain_loop(workload), workload)
    error = ((found.var(1) + expected.var(1)) / found.shape[1]).sqrt()
    if not ((found.mean(1) - expected.mean(1)).abs() < 4.5 * error).all():
        raise SystemExit(
            f"{name} is wrong on {workload.title}: {found.mean(1)}, not {expected.mean(1)}"
        )


def race(workload, rounds):
    """Seconds per step in each round for each contestant."""
    runs = {name: build(workload) for name, build in CONTESTANTS.items()}
    lengths = {}
    for name, run in runs.items():
        check_samples(name, run, workload)
        # Slow contestants take fewer steps; their cost per step does not depend on the number.
        lengths[name] = workload.steps
        if name not in ("tem-torch", "BlackJAX"):
            lengths[name] = min(workload.steps, round(0.4 * 64 / seconds(lambda run=run: run(64))))
        run(lengths[name])
    times = paired_rounds({name: lambda n=name: runs[n](lengths[n]) for name in runs}, rounds)
    return {name: [t / lengths[name] for t in times[name]] for name in runs}


def fastest(times, names):
    return min(names, key=lambda name: statistics.median(times[name]))


def training_call(workload):
    """How many times as fast as the plain loop 20 steps are, with new weights for each call."""
    weights = list(workload.potential.parameters())
    init = torch.distributions.Normal(torch.zeros_like(workload.x0[0]), 1.0)
    chains, plain = tt.PersistentChains(workload.kernel(), init, 10_000), plain_loop(workload)

    def train(call):
        for _ in range(50):
            with torch.no_grad():
                for weight in weights:
                    weight.add_(torch.randn_like(weight), alpha=1e-4)
            call()

    calls = {"ours": lambda: chains.sample(len(workload.x0), 20), "plain": lambda: plain(20)}
    times = paired_rounds({name: lambda c=call: train(c) for name, call in calls.items()}, 15)
    return median_ratio(times["plain"], times["ours"])


def floors(every, results):
    """The shares of our step that its noise would take, and its products at torch's best rate."""
    square = torch.randn(2048, 2048)
    rate = 2048**3 / min(seconds(lambda: square @ square) for _ in range(10))
    noise = Noise(0, 256, 100, torch.float32, torch.device("cpu"))
    normal = min(seconds(lambda: noise.draw(0, 8)) for _ in range(200)) / (8 * 256 * 100)
    for workload in [each for each in every.values() if each.title in results]:
        weights = getattr(workload.potential, "parameters", list)()
        products = 2 * len(workload.x0) * sum(each.numel() for each in weights if each.ndim == 2)
        threads = min(torch.get_num_threads(), math.ceil(len(workload.x0) / 16))
        ours = statistics.median(results[workload.title]["tem-torch"])
        limits = workload.x0.numel() * normal / threads, products / rate
        yield workload.title, *(f"{limit / ours:.0%}" for limit in limits)


def noise_costs(device):
    for dtype in torch.float32, torch.float64:
        noise = Noise(0, 1024, 100, dtype, device)
        functions = {
            "ours": lambda noise=noise: [noise.draw(0) for _ in range(50)],
            "torch": lambda d=dtype: [
                torch.randn(1024, 100, dtype=d, device=device) for _ in range(50)
            ],
        }
        times = paired_rounds(functions, 7)
        yield dtype, *(f"{statistics.median(times[name]) / 50 / 102_400e-9:.1f}" for name in times)


def save_chart(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.3 * len(results) + 1.2, 3), layout="constrained")
    names = list(CONTESTANTS)[::-1]
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for ax, (title, times) in zip(panels, results.items(), strict=True):
        speeds = [1e-3 / statistics.median(times[name]) for name in names]
        bars = ax.barh(names, speeds, color=["C0" if name in OURS else "0.7" for name in names])
        ax.bar_label(bars, fmt="%.3g", padding=2, fontsize=8)
        ax.set(xticks=[], xlim=(0, 1.25 * max(speeds)))
        ax.set_title(title, fontsize=9)
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    figure.supxlabel("thousands of steps per second", fontsize=9)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)


def main():
    flags = parser(__doc__)
    flags.add_argument("--only", nargs="+", metavar="WORKLOAD", help=", ".join(workloads("cpu")))
    flags.add_argument("--rounds", type=int, default=7)
    flags.add_argument("--chart", type=Path, default=Path("out/speed.png"))
    options = flags.parse_args()
    os.environ["JAX_PLATFORMS"] = options.device.type
    warnings.filterwarnings("ignore", "The Tensor default", FutureWarning)  # From posteriors.
    torch.manual_seed(0)
    every = workloads(options.device)

    results, verdicts = {}, []
    for workload in map(every.get, options.only or every):
        times = race(workload, options.rounds)
        results[workload.title] = times
        peer, torch_peer = fastest(times, LIBRARIES), fastest(times, TORCH_LIBRARIES)
        over_peer = median_ratio(times[peer], times["tem-torch"])
        eager_over_peer = median_ratio(times[torch_peer], times["tem-torch, eager"])
        verdicts.append(
            [
                workload.title,
                f"{over_peer:.1f}× {peer} (aim: {workload.target}×)",
                f"{median_ratio(times['plain loop'], times['tem-torch']):.1f}×",
                f"{eager_over_peer:.2f}× {torch_peer}",
            ]
        )
    rows = [
        [title, *(f"{statistics.median(each) * 1e6:.4g}" for each in times.values())]
        for title, times in results.items()
    ]
    print_table(["µs per step", *CONTESTANTS], rows)
    gains = [
        "Over the fastest library",
        "Over the plain loop",
        "Eager, over the fastest torch library",
    ]
    print_table(["Workload", *gains], verdicts)
    if options.device.type == "cpu":
        print_table(["Workload", "Noise alone", "Products alone"], list(floors(every, results)))
    print_table(["ns a normal", "Our stream", "torch.randn"], list(noise_costs(options.device)))
    print(
        f"A 20-step PersistentChains call: {training_call(every['mlp']):.2f}× a plain loop's speed"
    )
    save_chart(results, options.chart)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        main()
