"""The example of Huang and Li (2025): a particle in a rough, radial potential.

Run this file to compare its estimate of E cos|X| with the reference value and to save a figure.
It is also a sampler file for `tem-torch sample`. Copy it to start one of your own.
"""

from pathlib import Path

import torch

import tem_torch as tt


def drift(z):
    r = z.norm(dim=-1, keepdim=True)
    return z * (6 - r - 2 * torch.cos(r))


kernel = tt.TEM(
    drift=drift,
    diffusion=torch.tensor([[1.0, 0.0], [0.6, 0.8]]),
    step_size=2**-10,
    truncation=tt.GrowthBound(lambda u: 4 * u + 8, M=16, theta=0.25),
)
x0 = torch.tensor([1.0, 0.5]).repeat(2000, 1)
num_samples, thin = 64, 256


def main(figure_path=Path("out/rough_potential.png")):
    from matplotlib.figure import Figure

    run = tt.sample(kernel, x0, num_samples, thin=thin, seed=0)
    values = run.samples.norm(dim=-1).cos()
    times = torch.arange(1, num_samples + 1) * thin * kernel.step_size
    reference = tt.targets.PaperExample.mean_cos_norm
    error = values[:, -1].std() / len(x0) ** 0.5
    print(run.report)
    print(f"E cos|X| at T = {times[-1]:g}: {values[:, -1].mean():.4f} ± {error:.4f}")
    print(f"reference value:    {reference:.4f}")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    trace, cloud = figure.subplots(1, 2, width_ratios=(3, 2))
    trace.plot(times, values.mean(0), label=f"TEM, {len(x0)} chains")
    trace.axhline(reference, color="black", linestyle="--", label="stationary value")
    trace.set(xlabel="time", ylabel="E cos|X|")
    trace.legend()
    cloud.scatter(*run.state.position.T, s=3, alpha=0.5)
    cloud.set(title=f"The chains at T = {times[-1]:g}", xlabel="x₁", ylabel="x₂", aspect="equal")
    figure_path.parent.mkdir(exist_ok=True)
    figure.savefig(figure_path, dpi=120)
    print(f"saved {figure_path}")


if __name__ == "__main__":
    main()
