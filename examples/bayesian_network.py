"""Sample the weights of a regression network with `LangevinOptimizer`, from minibatches.

The data leave a gap. The posterior should fit them to within their noise, and be unsure in the gap.
"""

import argparse
import copy
from pathlib import Path

import torch
from torch import nn
from torch.distributions import Normal

import tem_torch as tt

NOISE = 0.2


def curve(x):
    return torch.sin(2 * x) + x / 3


def observations(n):
    x = (1 + 2 * torch.rand(n, 1)) * (2 * torch.randint(2, (n, 1)) - 1)
    return x, curve(x) + NOISE * torch.randn(n, 1)


def sample_networks(x, y, cycles, steps_a_cycle, batch=32):
    """One network from the end of each cycle of the step size, where its bias is least."""
    net = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))
    # The loss is steeper in the last layer's weights, so they take the smaller step.
    groups = [{"params": net[0].parameters(), "lr": 2e-4}, {"params": net[2].parameters()}]
    optimizer = tt.LangevinOptimizer(groups, lr=2e-5, num_data=len(x), truncation=tt.Box(-8, 8))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(optimizer, steps_a_cycle)
    networks = []
    for _ in range(cycles):
        for _ in range(steps_a_cycle):
            rows = torch.randint(len(x), (batch,))
            misfit = (net(x[rows]) - y[rows]).square().mean() / (2 * NOISE**2)
            prior = sum(weight.square().sum() / 2 for weight in net.parameters())
            optimizer.zero_grad()
            (misfit + prior / len(x)).backward()
            optimizer.step()
            scheduler.step()
        networks.append(copy.deepcopy(net).requires_grad_(False))
    return networks[cycles // 4 :]


def draw(networks, x, y, path):
    from matplotlib.figure import Figure

    grid = torch.linspace(-4.5, 4.5, 200)[:, None]
    curves = torch.cat([net(grid) for net in networks], -1)
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(grid, curves, color="C0", alpha=0.15, linewidth=1)
    axes.plot(grid, curve(grid), "k--", linewidth=1, label="truth")
    axes.scatter(x, y, s=8, color="C1", zorder=3, label="data")
    axes.set(title="Networks from the posterior", xlabel="x", ylabel="y", ylim=(-3.5, 3.5))
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="sample briefly, as a check")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path, default=Path("out/bayesian_network.png"))
    options = parser.parse_args(argv)
    torch.manual_seed(options.seed)

    x, y = observations(100)
    networks = sample_networks(x, y, *((8, 250) if options.quick else (100, 1000)))

    def predict(points):
        return torch.cat([net(points) for net in networks], -1)

    new_x, new_y = observations(2000)
    means = predict(new_x)
    quantile = Normal(means, NOISE).cdf(new_y).mean(-1)
    results = {
        "held-out RMSE": (means.mean(-1, keepdim=True) - new_y).square().mean().sqrt().item(),
        "coverage of 90% intervals": ((quantile - 0.5).abs() < 0.45).float().mean().item(),
        "sd of the curve at the data": means.std(-1).mean().item(),
        "sd of the curve in the gap": predict(torch.zeros(1, 1)).std().item(),
    }
    for name, value in results.items():
        print(f"{name:<30}{value:.3f}")
    draw(networks, x, y, options.figure)
    print(f"saved {options.figure}")
    return results


if __name__ == "__main__":
    main()
