"""Deblur an image under a total-variation prior and positivity, with a map of its uncertainty."""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure

import tem_torch as tt

WIDTH, NOISE, WEIGHT, SMOOTHING = 1.5, 0.03, 12.0, 0.02


def blur(x):
    """A Gaussian, applied to the columns and then to the rows."""
    pixels = torch.arange(x.shape[-1], dtype=x.dtype)
    spread = (-((pixels[:, None] - pixels) / WIDTH).square() / 2).softmax(-1)
    return spread @ x @ spread.T


def energy(x, observed):
    down, across = x.diff(dim=-2, append=x[:, -1:]), x.diff(dim=-1, append=x[:, :, -1:])
    variation = (down**2 + across**2 + SMOOTHING**2).sqrt()
    return (((blur(x) - observed) / NOISE) ** 2 / 2 + WEIGHT * variation).sum((1, 2))


def deblur(observed):
    kernel = tt.MALT(energy, truncation=tt.Box(0, math.inf, support=True))
    x0 = observed.clamp_min(0.01).expand(16, -1, -1)
    return tt.estimate(kernel, x0, lambda x: x, 200, warmup_steps=500, args=(observed,), seed=0)


# The rest makes a scene, checks the answer and draws it.


def scene(size):
    v, u = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    image = 0.4 * (u**2 + v**2 < 0.75) + 0.6 * ((u + 0.35) ** 2 + (v + 0.3) ** 2 < 0.06)
    image += 0.4 * ((u - 0.35).abs() < 0.2) * ((v + 0.25).abs() < 0.2)
    return image + 0.5 * ((v - 0.4).abs() < 0.15) * (u.abs() < 0.5) * ((18 * u).cos() > 0)


def virial(found, observed):
    """Integration by parts gives `E[x ∂U/∂x] = 1` in every pixel, since the wall is at 0."""
    force = tt.GradientDrift(energy)
    return tt.estimate(
        found.kernel, found.state, lambda x: -x * force(x, observed), 100, args=(observed,)
    )


def plot(truth, observed, found, path):
    figure = Figure(figsize=(12, 3.1), layout="constrained")
    panels = {
        "Scene": truth,
        "Observed": observed,
        "Mean": found.mean,
        "Standard deviation": found.sd,
    }
    for ax, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        style = (
            {"cmap": "magma", "vmin": 0}
            if image is found.sd
            else {"cmap": "gray", "vmin": 0, "vmax": 1}
        )
        figure.colorbar(ax.imshow(image.numpy(), **style), ax=ax, shrink=0.8)
        ax.set(title=title, xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main(size=48, figure=Path("out/deblurring.png")):
    torch.manual_seed(0)
    truth = scene(size)
    observed = blur(truth) + NOISE * torch.randn_like(truth)
    found = deblur(observed)
    print(found.report)
    for name, image in ("observed", observed), ("mean", found.mean):
        print(f"RMS error of the {name} image: {(image - truth).square().mean().sqrt():.3f}")
    print(f"sd from {found.sd.min():.3f} to {found.sd.max():.3f}; least ESS {found.ess.min():.0f}")
    check = virial(found, observed)
    value, stderr = check.derive(torch.mean)
    print(f"E[x dU/dx], which is exactly 1: {value:.3f} +- {stderr:.3f}")
    plot(truth, observed, found, figure)
    print(f"Wrote {figure}")
    return truth, observed, found, check


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--size", type=int, default=48)
    flags.add_argument("--figure", type=Path, default=Path("out/deblurring.png"))
    main(**vars(flags.parse_args()))
