"""Train a convolutional energy-based model on scikit-learn's 8 × 8 digits.

The trained model is sampled afresh from noise. A classifier says how many samples it takes for a
digit, and the distance to the nearest training image shows whether they are copies.
"""

import argparse
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.distributions import Independent, Normal

import tem_torch as tt

# Blank pixels never vary, so without some noise the data would have no density to learn.
DATA_NOISE = 0.15


class Energy(nn.Module):
    """A network plus a bowl about the mean image. No layer mixes the chains, as BatchNorm would."""

    def __init__(self, images):
        super().__init__()
        self.register_buffer("mean", images.mean(0))
        self.register_buffer("sd", (images.var(0) + DATA_NOISE**2).sqrt())
        self.net = nn.Sequential(
            nn.Conv2d(1, 32, 4, stride=2, padding=1),
            nn.SiLU(),
            nn.Conv2d(32, 64, 3, stride=2, padding=1),
            nn.SiLU(),
            nn.Flatten(),
            nn.Linear(256, 128),
            nn.SiLU(),
            nn.Linear(128, 1),
        )

    def forward(self, x):
        return 10 * self.net(x)[:, 0] + ((x - self.mean) / self.sd).square().sum((1, 2, 3)) / 2


def train(energy, chains, images, updates, steps_an_update, batch=64):
    optimizer = torch.optim.Adam(energy.parameters(), lr=2e-3, betas=(0.5, 0.99))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in range(updates):
        real = images[torch.randint(len(images), (batch,))]
        real = real + DATA_NOISE * torch.randn_like(real)
        fake = chains.sample(batch, steps_an_update)
        loss = energy(real).mean() - energy(fake).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()


def judge(sets, images, labels):
    """Each set's share of confident digits, how many digits occur, and its distance to `images`."""
    classifier = LogisticRegression(max_iter=1000).fit(images.flatten(1).numpy(), labels)
    results = {}
    for name, x in sets.items():
        sure, digit = torch.from_numpy(classifier.predict_proba(x.flatten(1).numpy())).max(-1)
        nearest = torch.cdist(x.flatten(1), images.flatten(1)).amin(-1)
        results[name] = {
            "confident": (sure > 0.9).float().mean().item(),
            "digits": len(digit[sure > 0.9].unique()),
            "nearest": nearest.median().item(),
        }
    return results


def draw(sets, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 2.6), layout="constrained")
    for axes, (name, x) in zip(figure.subplots(1, len(sets)), sets.items(), strict=True):
        framed = nn.functional.pad(x[:60, 0], (1, 1, 1, 1), value=-1)
        sheet = framed.view(6, 10, 10, 10).transpose(1, 2).reshape(60, 100)
        axes.imshow(sheet.numpy(), cmap="gray_r", vmin=-1, vmax=1, interpolation="nearest")
        axes.set(title=name.capitalize(), xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="train briefly, as a check")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path, default=Path("out/ebm_digits.png"))
    options = parser.parse_args(argv)
    updates, size, steps = (150, 100, 200) if options.quick else (3000, 2000, 1000)
    torch.manual_seed(options.seed)

    digits = load_digits()
    order = torch.randperm(len(digits.images))
    everything = torch.tensor(digits.images, dtype=torch.float32)[order, None] / 8 - 1
    images, held_out, labels = (
        everything[:1500],
        everything[1500:],
        digits.target[order[:1500].numpy()],
    )

    energy = Energy(images)
    init = Independent(Normal(energy.mean, energy.sd), 3)
    chains = tt.PersistentChains(tt.TEM(energy), init, size=1024, restart=0.05)
    train(energy, chains, images, updates, 8 if options.quick else 50)

    kernel = tt.TEM(energy, step_size=chains.report.step_size)
    noisy = tt.LangevinDistribution(kernel, init, steps).sample((size,))
    # Tweedie's formula: one step down the energy takes the data's added noise off again.
    with torch.no_grad():
        samples = (noisy + DATA_NOISE**2 * tt.GradientDrift(energy)(noisy)).clamp(-1, 1)
    sets = {"held-out data": held_out, "samples": samples}
    results = judge(sets | {"untrained": init.sample((size,)).clamp(-1, 1)}, images, labels)
    print(f"{'':<14}confident  digits  distance to nearest training image")
    for name, row in results.items():
        print(f"{name:<14}{row['confident']:>9.0%}{row['digits']:>8}{row['nearest']:>10.2f}")
    draw(sets, options.figure)
    print(f"saved {options.figure}")
    return results


if __name__ == "__main__":
    main()
