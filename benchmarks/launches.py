"""Launches and waits on the tests' pretend GPU, with a quartic energy."""

import sys
from pathlib import Path

import torch
from timing import print_table

import tem_torch as tt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from pretend_driver import pretend_driver
from pretend_gpu import pretend_gpu

STEPS = 512


def quartic(x):
    return (x**4).sum(-1) / 4


def paths(x0):
    """Each yields once when it is set up, and then the number of steps that it has taken."""

    def plain_loop(x=x0):
        yield
        for _ in range(STEPS):
            (slope,) = torch.autograd.grad(quartic(x.requires_grad_()).sum(), x)
            x = x.detach() - 0.05 * slope + 0.1**0.5 * torch.randn_like(x)
        yield STEPS

    def single_steps(kernel):
        state, _ = kernel.step(kernel.init(x0, seed=0))
        yield
        for _ in range(STEPS):
            state, _ = kernel.step(state)
        yield STEPS

    def run(kernel, steps=STEPS):
        state = tt.sample(kernel, x0, seed=0, progress=False).state
        yield
        tt.sample(kernel, state, thin=steps, progress=False)
        yield steps

    def warm_up(kernel):
        yield
        yield tt.sample(kernel, x0, seed=0, progress=False).state.step

    def optimizer(tensors):
        weights = [torch.nn.Parameter(x0.clone()) for _ in range(tensors)]
        for weight in weights:
            weight.grad = x0
        stepper = tt.LangevinOptimizer(weights, 0.01, num_data=1, seed=0)
        yield
        for _ in range(STEPS):
            stepper.step()
        yield STEPS

    kernels = tt.TEM, tt.LeimkuhlerMatthews, tt.BAOAB, tt.MALA, tt.MALT
    return {
        "A hand-written loop": plain_loop(x0.clone()),
        "`kernel.step`, TEM": single_steps(tt.TEM(quartic, step_size=0.05)),
        "`kernel.step`, TEM in a ball": single_steps(
            tt.TEM(quartic, step_size=0.05, truncation=tt.Ball(9))
        ),
        "`LangevinOptimizer.step`, one tensor": optimizer(1),
        "`LangevinOptimizer.step`, 40 tensors": optimizer(40),
        **{f"`tt.sample`, {K.__name__}": run(K(quartic, step_size=0.05)) for K in kernels},
        "`tt.sample`, tempering": run(tt.ParallelTempering(tt.MALA(quartic)), 128),
        **{f"Warm-up, {K.__name__}": warm_up(K(quartic)) for K in (tt.TEM, tt.MALA, tt.MALT)},
        "Warm-up, tempering": warm_up(tt.ParallelTempering(tt.MALA(quartic))),
    }


def whole_call(kernel, compile):
    """The launches and waits of a default call that keeps 100 draws, with nothing compiled yet."""
    with pretend_gpu() as gpu, pretend_driver(gpu):
        x0 = torch.zeros(64, 4, device=gpu.device)
        tt.sample(kernel, x0, 100, seed=0, compile=compile, progress=False)
        return gpu.launches, gpu.waits.total()


def main():
    rows = []
    with pretend_gpu() as gpu:
        for name, path in paths(torch.zeros(64, 4, device=gpu.device)).items():
            next(path)
            gpu.reset()
            steps = next(path)
            rows.append([name, f"{gpu.launches / steps:.0f}", f"{gpu.waits.total() / steps:.2f}"])
    print_table(["Path", "Launches per step", "Waits per step"], rows)
    kernels = {K.__name__: K(quartic) for K in (tt.TEM, tt.MALA, tt.MALT)}
    kernels["Tempering"] = tt.ParallelTempering(tt.MALA(quartic))
    rows = []
    for name, kernel in kernels.items():
        (eager, _), (native, waits) = (whole_call(kernel, each) for each in (False, "native"))
        rows.append([name, f"{eager:,}", f"{native:,}", f"{eager / native:.0f}", str(waits)])
    print_table(["Whole call", "Eager launches", "Native launches", "Ratio", "Native waits"], rows)


if __name__ == "__main__":
    main()
