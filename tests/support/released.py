"""The calls behind `fixtures/0.1.0`. They use the public API alone, so any release can run them.

To write a release's fixtures: `PYTHONPATH=<its checkout> python released.py <folder>`.
"""

import contextlib
import itertools
import platform
import sys
from pathlib import Path

import pyro
import torch
from torch import nn
from torch.distributions import Independent, Normal

import tem_torch as tt

KERNEL_NAMES = ["TEM", "LeimkuhlerMatthews", "MALA", "BAOAB", "TamedEuler"]
# What `torch.linspace(-2, 2, 18)` gave when the files were stored. Its last bits vary by platform.
_HALF = (torch.tensor(4 / 17).double() * torch.arange(9) - 2).float()
START = torch.cat([_HALF, -_HALF.flip(0)]).view(6, 3)
INIT = Independent(Normal(torch.zeros(3), 1.0), 1)
EAGER = {"seed": 11, "compile": False}
SETTINGS = {
    "given": {"step_size": 0.05, "truncation": tt.Ball(2.5), "preconditioner": [1.0, 0.5, 2.0]},
    "support": {"step_size": 0.05, "truncation": tt.Box(-1.0, 3.0, support=True)},
    "schedule": {
        "step_size": lambda step: 0.1 / (1 + step / 50),
        "temperature": torch.linspace(0.5, 2, 6),
        "truncation": tt.GrowthBound.polynomial(1, 2, M=9, theta=0.25),
    },
    "automatic region": {"step_size": 0.05},
    "automatic step": {"preconditioner": "dense"},
}


def machine():
    """What decides the rounding of a run. The last bits of MKL's roots vary by the maker too."""
    kind = f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()} {torch.__version__}"
    info = Path("/proc/cpuinfo")
    return f"{kind} Intel" if info.exists() and "GenuineIntel" in info.read_text() else kind


def wells(x):
    return (x * x * x * x / 4 - x * x / 2).sum(-1) + x[:, 0] * x[:, 1] / 4


def kernel_draws(name, setting):
    kernel = getattr(tt, name)(wells, **SETTINGS[setting])
    warmup = 400 if setting == "automatic step" else 7
    return tt.sample(kernel, START, 5, thin=9, warmup_steps=warmup, **EAGER).samples


def _fixed_kernel():
    return tt.TEM(wells, step_size=0.05, truncation=tt.Ball(3.0))


def _single_steps():
    kernel = tt.MALA(wells, step_size=0.2)
    state = kernel.init(START, seed=11)
    for _ in range(5):
        state, _ = kernel.step(state)
    return state.position


def _coupled():
    coupling = tt.coupling.MixedCoupling(_fixed_kernel(), R=4, m=8)
    state = coupling.run(coupling.init(START, -START, seed=11), 30, compile=False)
    return torch.stack([state.x, state.y])


def _differentiable():
    torch.manual_seed(11)
    return tt.LangevinDistribution(_fixed_kernel(), INIT, 20).rsample((6,)).detach()


OTHER_DRAWS = {
    "steps": _single_steps,
    "coupling": _coupled,
    "rsample": _differentiable,
    "estimate": lambda: tt.estimate(_fixed_kernel(), START, torch.square, 50, **EAGER).mean,
    "strong error": lambda: (
        tt.diagnostics.strong_error(
            _fixed_kernel(), START, 1, [2**-3, 2**-4], 2**-6, **EAGER
        ).errors
    ),
}


def stored_run(name):
    kernel = getattr(tt, name)(wells, preconditioner="diag")
    return tt.sample(kernel, START, 5, warmup_steps=400, **EAGER)


def carried_on(name, state):
    kernel = getattr(tt, name)(wells, preconditioner="diag")
    return tt.sample(kernel, state, 3, thin=2, compile=False).samples


def checkpointed(name, path, stop_at_call=None):
    calls = itertools.count()

    def energy(x):
        if next(calls) == stop_at_call:
            raise KeyboardInterrupt
        return wells(x)

    kernel = getattr(tt, name)(energy, preconditioner="diag")
    return tt.sample(kernel, START, 40, thin=20, warmup_steps=400, checkpoint=path, **EAGER)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.chains = tt.PersistentChains(tt.TEM(wells, step_size=0.05), INIT, 12, seed=11)

    def negatives(self):
        return self.chains.sample(6, 10, compile=False)


def optimizer_of(weights):
    region = tt.Ball(4.0, torch.ones(3))
    return tt.LangevinOptimizer([weights], 0.01, num_data=5, truncation=region, seed=11)


def optimizer_step(optimizer):
    (weights,) = optimizer.param_groups[0]["params"]
    weights.grad = weights.detach() ** 3
    optimizer.step()
    return weights.detach().clone()


def pyro_model():
    scale = pyro.sample("scale", pyro.distributions.LogNormal(0.0, 1.0))
    pyro.sample("y", pyro.distributions.Normal(0.0, scale), obs=torch.tensor(0.5))


def _write_checkpoints(folder):
    from unittest import mock

    for name in "TEM", "MALA":
        # Only a save that is due is made, so the clock must not decide.
        with mock.patch("time.monotonic", side_effect=itertools.count(0, 1000).__next__):
            for stage, call in ("warm-up", 150), ("sampling", 1100):
                with contextlib.suppress(KeyboardInterrupt):
                    checkpointed(name, folder / f"{name}.{stage}", call)
        yield f"{name} checkpointed", checkpointed(name, None).samples


def _write_training(folder):
    model, optimizer = Model(), optimizer_of(nn.Parameter(torch.ones(3)))
    for _ in range(3):
        model.negatives()
        weights = optimizer_step(optimizer)
    dicts = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "weights": weights}
    torch.save(dicts, folder / "state_dicts.pt")
    torch.save({"model": model, "optimizer": optimizer}, folder / "training.pickle")
    return {"negatives": model.negatives(), "weights": optimizer_step(optimizer)}


def _write_objects(folder):
    run, kernel = stored_run("BAOAB"), _fixed_kernel()
    coupling = tt.coupling.MixedCoupling(kernel)
    objects = {
        "run": run,
        "summary": run.summary(),
        "kernel": tt.MALA(wells, **SETTINGS["given"]),
        "step info": kernel.step(kernel.init(START, seed=11))[1],
        "estimate": tt.estimate(kernel, START, torch.square, 50, **EAGER),
        "distribution": tt.LangevinDistribution(kernel, INIT, 20),
        "coupled state": coupling.init(START, -START, seed=11),
        "pyro kernel": tt.PyroKernel(pyro_model, step_size=0.1),
        "posterior": tt.sample_posterior(pyro_model, num_chains=4, num_samples=5, seed=11),
    }
    torch.save(objects, folder / "objects.pickle")


def write(folder):
    expected = {name: draws() for name, draws in OTHER_DRAWS.items()} | {"machine": machine()}
    for name in KERNEL_NAMES:
        expected |= {f"{name} {setting}": kernel_draws(name, setting) for setting in SETTINGS}
        state = stored_run(name).state
        state.save(folder / f"{name}.state")
        expected[f"{name} carried on"] = carried_on(name, state)
    expected |= dict(_write_checkpoints(folder)) | _write_training(folder)
    _write_objects(folder)
    torch.save(expected, folder / "expected.pt")


if __name__ == "__main__":
    import released  # Pickles must name this module, not __main__.

    released.write(Path(sys.argv[1]))
