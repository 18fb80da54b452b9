"""The calls behind `fixtures/0.2.0`: what that release could store, and the first one could not.

To write them: `PYTHONPATH=<its checkout> python released_0_2.py <folder>`.
"""

import itertools
import sys
from pathlib import Path
from unittest import mock

import pyro
import torch
from torch import nn

import tem_torch as tt

import released
from released import START, wells

KERNELS = {
    "MALT": lambda energy: tt.MALT(energy),
    "tempering": lambda energy: tt.ParallelTempering(tt.MALA(energy)),
    "periodic": lambda energy: tt.BAOAB(energy, truncation=tt.Box(-2.0, 2.0, periodic=True)),
}
DRAWS = 40
OPTIONS = {"thin": 16, "warmup_steps": 400, "progress": False, **released.EAGER}
# Each checkpoint is stopped at its first save with at least so many draws.
STAGES = {"warm-up": 0, "sampling": 10}


def regression(inputs, outputs):
    slope = pyro.sample("slope", pyro.distributions.Normal(0.0, 2.0))
    scale = pyro.sample("scale", pyro.distributions.HalfNormal(1.0))
    with pyro.plate("rows", len(inputs)):
        pyro.sample("y", pyro.distributions.Normal(slope * inputs, scale), obs=outputs)


def call(name, checkpoint=None, **changes):
    options = OPTIONS | changes
    if name != "posterior":
        return tt.sample(KERNELS[name](wells), START, DRAWS, checkpoint=checkpoint, **options)
    inputs = torch.linspace(-1, 1, 12)
    data = inputs, 1.5 * inputs + 0.3 * (7 * inputs).sin()
    return tt.sample_posterior(
        regression, data, num_chains=6, num_samples=DRAWS, checkpoint=checkpoint, **options
    )


def _write_stopped(name, path, least_draws):
    from tem_torch.sampling.checkpoint import Checkpoint

    write, saves = Checkpoint.write, itertools.count()

    def write_and_stop(self, contents, draws):
        write(self, contents, draws)
        if next(saves) and draws >= least_draws:  # The first save is that of the start.
            raise SystemExit(draws)

    try:
        with mock.patch.multiple(Checkpoint, write=write_and_stop, due=lambda self: True):
            call(name, path)
    except SystemExit as stop:
        return stop.code
    raise AssertionError(f"{path} was never stopped")


def optimizer_of(weights):
    options = {"momentum": 0.5, "weight_decay": 0.1, "preconditioner": "rmsprop"}
    groups = [
        {"params": [each], key: options[key]} for each, key in zip(weights, options, strict=True)
    ]
    return tt.LangevinOptimizer(groups, 0.01, num_data=5, seed=11)


def optimizer_step(optimizer):
    weights = [group["params"][0] for group in optimizer.param_groups]
    for each in weights:
        each.grad = each.detach() ** 3
    optimizer.step()
    return torch.stack(weights).detach()


def _write_training(folder):
    model = released.Model()
    optimizer = optimizer_of([nn.Parameter(torch.ones(3)) for _ in range(3)])
    for _ in range(3):
        model.chains.sample(6, 10, compile="native")
        weights = optimizer_step(optimizer)
    dicts = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "weights": weights}
    torch.save(dicts, folder / "state_dicts.pt")
    torch.save({"model": model, "optimizer": optimizer}, folder / "training.pickle")
    positions = model.chains.positions.clone()
    return {"positions": positions, "weights": optimizer_step(optimizer)}


def write(folder):
    expected, runs = _write_training(folder), {}
    for name in *KERNELS, "posterior":
        run = runs[name] = call(name)
        run.state.save(folder / f"{name}.state")
        expected[name] = run.samples
        for stage, draws in STAGES.items():
            expected[f"{name} {stage}"] = _write_stopped(name, folder / f"{name}.{stage}", draws)
    runs["native"] = tt.sample(tt.TEM(wells), START, 5, seed=11, compile="native")
    runs["MALT"].save(folder / "draws.npz")
    torch.save(runs, folder / "runs.pickle")
    torch.save(expected, folder / "expected.pt")


if __name__ == "__main__":
    import released_0_2  # Pickles must name this module, not __main__.

    released_0_2.write(Path(sys.argv[1]))
