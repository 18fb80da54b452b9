"""Each library in its best fair form: `build(workload)` gives `run(steps) -> final batch`."""

import functools
import itertools

import numpy as np
import torch
from timing import seconds
from workloads import lattice

import tem_torch as tt


def tem_torch(workload, compile):
    # The automatic region is chosen once, as it is in a run that carries on from its state.
    kernel = tt.sample(workload.kernel(), workload.x0).kernel

    def run(steps):
        return tt.sample(
            kernel, workload.x0, thin=steps, compile=compile, progress=False
        ).state.position

    return run


def _euler_step(workload, force):
    h = workload.step_size
    if workload.diffusion is None:
        return lambda x: x + h * force(x) + (2 * h) ** 0.5 * torch.randn_like(x)
    scale = h**0.5 * workload.diffusion.T
    return lambda x: x + h * force(x) + torch.randn_like(x) @ scale


def _loop(workload, step):
    def run(steps):
        x = workload.x0
        with torch.no_grad():
            for _ in range(steps):
                x = step(x)
        return x

    return run


def plain_loop(workload):
    return _loop(workload, _euler_step(workload, workload.force))


def compiled_step(workload):
    torch.compiler.reset()
    force = workload.drift or torch.func.grad(lambda x: -workload.potential(x).sum())
    # On the CPU, torch's own normals are several times as fast as Inductor's.
    options = {"fallback_random": workload.x0.device.type == "cpu"}
    step = torch.compile(
        _euler_step(workload, force), fullgraph=True, dynamic=False, options=options
    )
    return _loop(workload, step)


def jax_rough_drift(z):
    import jax.numpy as jnp

    r = jnp.linalg.norm(z, axis=-1, keepdims=True)
    return z * (6 - r - 2 * jnp.cos(r))


def jax_log_density(potential):
    """The sum over the batch."""
    import jax
    import jax.numpy as jnp

    if potential is lattice:
        return lambda x: (
            -(
                x**4 / 4
                - x**2 / 2
                + sum(0.1 * (x - jnp.roll(x, 1, axis)) ** 2 for axis in (1, 2, 3))
            ).sum()
        )
    if not isinstance(potential, torch.nn.Module):  # Its arithmetic serves JAX's arrays too.
        return lambda x: -potential(x).sum()
    w1, b1, w2, b2, w3, b3 = (
        jnp.asarray(weight.detach().cpu().numpy().T) for weight in potential.parameters()
    )
    return lambda x: -(jax.nn.silu(jax.nn.silu(x @ w1 + b1) @ w2 + b2) @ w3 + b3).sum()


def blackjax_sgld(workload):
    """The whole batch in a jitted scan, with the fastest of two generators and two unrollings."""
    import blackjax
    import jax
    import jax.numpy as jnp

    force = jax_rough_drift if workload.drift else jax.grad(jax_log_density(workload.potential))
    sgld = blackjax.sgld(lambda x, _batch: force(x))
    x0, seeds = jnp.asarray(workload.x0.cpu().numpy()), itertools.count()

    @functools.partial(jax.jit, static_argnums=(2, 3))
    def scan(key, x, steps, unroll):
        def step(x, key):
            return sgld.step(key, x, None, workload.step_size, workload.temperature), None

        return jax.lax.scan(step, x, jax.random.split(key, steps), unroll=unroll)[0]

    def run(steps, generator, unroll):
        key = jax.random.key(next(seeds), impl=generator)
        return torch.from_numpy(np.array(scan(key, x0, steps, unroll)))

    def cost(form):
        return min(seconds(lambda: run(workload.steps // 8, *form)) for _ in range(3))

    generator, unroll = min(itertools.product(("threefry2x32", "rbg"), (1, 4)), key=cost)
    return functools.partial(run, generator=generator, unroll=unroll)


def torchebm_langevin(workload):
    from torchebm.core import BaseModel
    from torchebm.samplers import LangevinDynamics

    class Model(BaseModel):
        def forward(self, x):
            return workload.potential(x).reshape(-1)

        def gradient(self, x, model_kwargs=None):
            return -workload.drift(x) if workload.drift else super().gradient(x, model_kwargs)

    device = workload.x0.device
    sampler = LangevinDynamics(
        Model(device=device), workload.step_size, workload.temperature**0.5, device=device
    )
    return lambda steps: sampler.sample(workload.x0, n_steps=steps)


def posteriors_sgld(workload):
    import posteriors

    def log_density(x, _batch):
        value = x * workload.drift(x.detach()) if workload.drift else -workload.potential(x)
        return value.sum(), torch.tensor([])

    sgld = posteriors.sgmcmc.sgld.build(
        log_density, workload.step_size, temperature=workload.temperature
    )

    def run(steps):
        state = sgld.init(workload.x0.clone())
        for _ in range(steps):
            state, _ = sgld.update(state, None, inplace=True)
        return state.params

    return run


def torchsde_euler(workload):
    import torchsde

    x0, h = workload.x0.flatten(1), workload.step_size

    class Sde:
        noise_type, sde_type = "diagonal", "ito"

        def f(self, _time, x):
            return workload.force(x.view(workload.x0.shape)).flatten(1)

        def g_prod(self, _time, _x, increment):
            return (2 * workload.temperature) ** 0.5 * increment

    def run(steps):
        times = torch.tensor([0, steps * h], dtype=torch.float64)
        path = torchsde.BrownianInterval(0.0, steps * h, x0.shape, x0.dtype, x0.device, dt=h)
        with torch.no_grad():
            end = torchsde.sdeint(Sde(), x0, times, bm=path, method="euler", dt=h)[-1]
        return end.view(workload.x0.shape)

    return run


OURS = {
    "tem-torch": functools.partial(tem_torch, compile="auto"),
    "tem-torch, eager": functools.partial(tem_torch, compile=False),
}
TORCH_LIBRARIES = {
    "TorchEBM": torchebm_langevin,
    "posteriors": posteriors_sgld,
    "torchsde": torchsde_euler,
}
LIBRARIES = {"BlackJAX": blackjax_sgld, **TORCH_LIBRARIES}
BY_HAND = {"plain loop": plain_loop, "compiled step": compiled_step}
