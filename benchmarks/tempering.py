"""Time to the right weights and log Z, beside BlackJAX's adaptive tempered SMC.

Right is every weight within 0.02 and log Z within 0.1, on five seeds of five. Each sampler gets the
least effort of a doubling series that is right, and is then timed in a new process, compiling
included. Ours has one start and its defaults. SMC is given a wide Gaussian that covers the target,
and the best of several numbers of MALA moves, whose step it tunes from stage to stage.
"""

import json
import math
import statistics
import subprocess
import sys
import time
import warnings

import numpy as np
import torch
from timing import parser, print_table

import tem_torch as tt

FORTY, SURFACE, WELLS = (
    tt.targets.FortyGaussians(),
    tt.targets.MuellerBrown(),
    tt.targets.ManyWell(),
)
# Each target, the indicators of its wells, their weights, and the centre and sd of SMC's Gaussian.
TARGETS = {
    "40 Gaussians": (FORTY, FORTY.responsibilities, 1 / 40, 0.0, 30.0),
    "Müller–Brown": (
        SURFACE,
        lambda x: x[:, 1:] - x[:, :1] < 1.2,
        SURFACE.weight,
        [-0.25, 0.75],
        1.0,
    ),
    "Many-well": (WELLS, lambda x: x[:, ::2] > 0, WELLS.weight, 0.0, 2.0),
}
CHAINS, SEEDS, DOUBLINGS, SMC_MOVES, ROUNDS = 64, 5, 9, (4, 16, 64), 3


def jax_energy(name):
    import jax.numpy as jnp
    from jax.nn import logsumexp

    means, variance = FORTY.means.float().numpy(), FORTY.covariance.item()
    terms = np.array(
        [[h, *at, *form] for h, at, form in tt.targets.wells._MUELLER_BROWN_TERMS], "f4"
    )

    def forty(x):
        return math.log(40) - logsumexp(-jnp.square(x - means).sum(-1) / (2 * variance))

    def surface(x):
        height, u, v, uu, uv, vv = terms.T
        u, v = x[0] - u, x[1] - v
        return (height * jnp.exp(uu * u * u + uv * u * v + vv * v * v)).sum() / SURFACE.kT

    def wells(x):
        return (x[::2] ** 4 - 6 * x[::2] ** 2 - x[::2] / 2 + x[1::2] ** 2 / 2).sum()

    return dict(zip(TARGETS, (forty, surface, wells), strict=True))[name]


def ours(name, draws):
    target = TARGETS[name][0]

    def run(seed):
        kernel = tt.ParallelTempering(tt.MALA(target))
        found = tt.sample(kernel, target.start(CHAINS), draws, seed=seed, progress=False)
        return found.samples.flatten(0, 1), None, found.report.log_normalizer

    return run


def smc(name, particles, moves):
    import blackjax
    import jax
    import jax.numpy as jnp

    energy, (target, _, _, centre, scale) = jax_energy(name), TARGETS[name]
    (size,), centre = target.event_shape, jnp.asarray(centre)

    def log_reference(x):
        return jax.scipy.stats.norm.logpdf(x, centre, scale).sum()

    def log_likelihood(x):
        return -jnp.minimum(energy(x), 1e30) - log_reference(x)

    def sampler(step_size):
        return blackjax.adaptive_tempered_smc(
            log_reference,
            log_likelihood,
            blackjax.mala.build_kernel(),
            blackjax.mala.init,
            {"step_size": step_size[None]},
            blackjax.smc.resampling.systematic,
            target_ess=0.8,
            num_mcmc_steps=moves,
        )

    def stage(carried):
        key, state, step_size, log_z = carried
        key, own = jax.random.split(key)
        state, info = sampler(step_size).step(own, state)
        step_size *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - 0.6))
        return key, state, step_size, log_z + info.log_likelihood_increment

    @jax.jit
    def whole(key):
        key, own = jax.random.split(key)
        step_size = jnp.float32(0.1 * scale**2 / size ** (1 / 3))
        state = sampler(step_size).init(centre + scale * jax.random.normal(own, (particles, size)))
        first = key, state, step_size, jnp.float32(0)
        _, state, _, log_z = jax.lax.while_loop(lambda c: c[1].tempering_param < 1, stage, first)
        return state.particles, state.weights, log_z

    def run(seed):
        x, weights, log_z = (np.array(each) for each in whole(jax.random.key(seed)))
        return torch.from_numpy(x), torch.from_numpy(weights), float(log_z)

    jnp.zeros(1).block_until_ready()  # The start of JAX's runtime is left out, as imports are.
    return run


SAMPLERS = {"ours": ours, "smc": smc}


def is_right(name, x, masses, log_z):
    target, wells, weights, *_ = TARGETS[name]
    found = wells(x).double().mean(0) if masses is None else masses.double() @ wells(x).double()
    return (found - weights).abs().max() < 0.02 and abs(log_z - target.log_normalizer) < 0.1


def least_effort(sampler, name, first, *rest):
    for effort in (first * 2**doubling for doubling in range(DOUBLINGS)):
        run = SAMPLERS[sampler](name, effort, *rest)
        if all(is_right(name, *run(seed)) for seed in range(SEEDS)):
            return [sampler, name, effort, *rest]
    return None


def seconds_in_a_new_process(job):
    command = [sys.executable, __file__, "--job", json.dumps(job)]
    return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def main():
    flags = parser(__doc__)
    flags.add_argument("--job", type=json.loads, help="time one run, in this process")
    warnings.simplefilter("ignore")
    if job := flags.parse_args().job:
        run, began = SAMPLERS[job[0]](*job[1:]), time.perf_counter()
        run(0)
        print(time.perf_counter() - began)
        return
    rows = []
    for name in TARGETS:
        rivals = filter(None, (least_effort("smc", name, 256, moves) for moves in SMC_MOVES))
        jobs = least_effort("ours", name, 16), min(rivals, key=seconds_in_a_new_process)
        rounds = [[seconds_in_a_new_process(job) for job in jobs] for _ in range(ROUNDS)]
        own, other = map(statistics.median, zip(*rounds, strict=True))
        ratio = statistics.median(b / a for a, b in rounds)
        efforts = f"{jobs[0][2]} draws", f"{jobs[1][2]:,} particles, {jobs[1][3]} moves"
        rows.append(
            [name, f"{own:.2f} s", efforts[0], f"{other:.2f} s", efforts[1], f"{ratio:.1f}×"]
        )
        print(*rows[-1], sep=", ", file=sys.stderr, flush=True)
    print_table(["Target", "tem-torch", "With", "BlackJAX's SMC", "With", "Ratio"], rows)


if __name__ == "__main__":
    main()
