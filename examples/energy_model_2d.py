"""Train an energy-based model on two moons, by persistent contrastive divergence.

The trained model is sampled afresh, and compared with held-out data in sliced W1. The noise floor
is the distance between that data and other sets of its size from the true law.
"""

import argparse
import math
from pathlib import Path

import torch
from torch import nn
from torch.distributions import Independent, Normal

import tem_torch as tt


def moons(n):
    angle, side = math.pi * torch.rand(n), 2 * torch.randint(2, (n, 1)) - 1
    arc = torch.stack([angle.cos() - 0.5, angle.sin() - 0.25], -1)
    return side * arc + 0.12 * torch.randn(n, 2)


class Energy(nn.Module):
    """A network plus a bowl, which makes `exp(−U)` integrable whatever the weights."""

    def __init__(self, width=64):
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(2, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, 1),
        )

    def forward(self, x):
        return self.net(3 * x)[:, 0] + x.square().sum(-1) / 2


def train(energy, chains, data, updates, batch=256):
    optimizer = torch.optim.Adam(energy.parameters(), lr=3e-3, betas=(0.5, 0.99))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in range(updates):
        real = data[torch.randint(len(data), (batch,))]
        fake = chains.sample(batch, num_steps=40)
        # Its gradient is that of the negative log-likelihood.
        loss = energy(real).mean() - energy(fake).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()


def draw(energy, held_out, samples, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3, sharex=True, sharey=True)
    grid = torch.meshgrid(torch.linspace(-2, 2, 200), torch.linspace(-1.4, 1.4, 140), indexing="xy")
    with torch.no_grad():
        density = (-energy(torch.stack(grid, -1).reshape(-1, 2))).softmax(0).view_as(grid[0])
    left.scatter(*held_out.T, s=2, linewidths=0)
    middle.contourf(*grid, density, 12, cmap="Blues")
    right.scatter(*samples.T, s=2, linewidths=0)
    for axes, title in (left, "Held-out data"), (middle, "exp(−U)"), (right, "Samples"):
        axes.set(title=title, aspect="equal", xlim=(-2, 2), ylim=(-1.4, 1.4), xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="train briefly, as a check")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path, default=Path("out/ebm_2d.png"))
    options = parser.parse_args(argv)
    updates, size, steps = (100, 500, 200) if options.quick else (3000, 2000, 4000)
    torch.manual_seed(options.seed)

    energy, init = Energy(), Independent(Normal(torch.zeros(2), 1.0), 1)
    chains = tt.PersistentChains(tt.TEM(energy), init, size=2048, restart=0.005)
    train(energy, chains, moons(20_000), updates)

    kernel = tt.TEM(energy, step_size=chains.report.step_size)
    samples, held_out = tt.LangevinDistribution(kernel, init, steps).sample((size,)), moons(size)

    def distance(x):
        return tt.diagnostics.sliced_w1(x, held_out, seed=0).item()

    results = {
        "samples": distance(samples),
        "untrained": distance(init.sample((size,))),
        "noise floor": sum(distance(moons(size)) for _ in range(20)) / 20,
    }
    print("sliced W1 to held-out data")
    for name, value in results.items():
        print(f"  {name:<12}{value:.4f}")
    draw(energy, held_out, samples, options.figure)
    print(f"saved {options.figure}")
    return results


if __name__ == "__main__":
    main()
