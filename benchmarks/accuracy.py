"""Bias, efficiency, and the time to a 1% error in E|x|² on the 100-dimensional double well.

The error is the root mean square, over independent chains from the origin, of one chain's average
over the second half of its run. Each sampler has the step that reaches 1% soonest.
"""

import functools
import os
import statistics
import warnings

import numpy as np
import torch
from timing import parser, print_table, seconds
from workloads import double_well

import tem_torch as tt

SIZE, CHAINS, TRUTH, LONGEST = 100, 256, 10.46016, 12_000
EULER_STEPS = (0.001, 0.0014, 0.002, 0.0028, 0.004)
KERNELS = {
    tt.TEM: EULER_STEPS,
    tt.LeimkuhlerMatthews: (0.04, 0.05, 0.06, 0.07, 0.08, 0.09, 0.1),
    tt.MALA: (0.01, 0.014, 0.02, 0.028, 0.04),
    tt.BAOAB: (0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5),
    tt.TamedEuler: (0.00014, 0.0002, 0.00028, 0.0004),
}


def squared_norm(x):
    return (x * x).sum(-1)


def ours(Kernel, device):
    @functools.cache
    def kernel_at(step_size):
        extra = {"friction": 8.0} if Kernel is tt.BAOAB else {}
        return tt.sample(Kernel(double_well, step_size=step_size, **extra), x0).kernel

    def run(step_size, steps):
        options = {"observe": squared_norm, "compile": True, "progress": False, "seed": 0}
        return tt.sample(kernel_at(step_size), x0, steps, **options).samples.cpu().numpy()

    x0 = torch.zeros(CHAINS, SIZE, device=device)
    return run


def theirs(adjusted):
    import blackjax
    import jax

    @functools.partial(jax.jit, static_argnums=1)
    def scan(step_size, steps):
        x0 = jax.numpy.zeros((CHAINS, SIZE))
        mala = blackjax.mala(lambda x: -double_well(x), step_size)
        sgld = blackjax.sgld(lambda x, _batch: -jax.grad(lambda x: double_well(x).sum())(x))

        def step(state, key):
            if adjusted:
                state, _ = jax.vmap(mala.step)(jax.random.split(key, CHAINS), state)
                return state, squared_norm(state.position)
            state = sgld.step(key, state, None, step_size)
            return state, squared_norm(state)

        start = jax.vmap(mala.init)(x0) if adjusted else x0
        return jax.lax.scan(step, start, jax.random.split(jax.random.key(0), steps))[1]

    return lambda step_size, steps: np.array(scan(step_size, steps)).T


def steps_to_one_percent(values):
    """The run length from which the error stays below 1%."""
    sums = np.cumsum(values, 1, dtype=np.float64)
    halves = np.arange(1, values.shape[1] // 2 + 1)
    averages = (sums[:, 2 * halves - 1] - sums[:, halves - 1]) / halves
    above = ~(np.sqrt(((averages / TRUTH - 1) ** 2).mean(0)) < 0.01)
    return np.inf if above[-1] else 2 * int(halves[above][-1] + 1)


def time_to_one_percent(name, run, step_sizes):
    for longest in LONGEST, 10 * LONGEST:
        lengths = {h: steps_to_one_percent(run(h, longest)) for h in step_sizes}
        best = min(lengths, key=lengths.get)
        if lengths[best] < np.inf:
            break
    else:
        return name, "", f"over {longest:,}", ""
    run(best, lengths[best])
    time = statistics.median(seconds(lambda: run(best, lengths[best])) for _ in range(5))
    return name, best, f"{lengths[best]:,}", f"{time * 1e3:,.0f} ms"


def with_defaults(Kernel, device):
    options = {
        "seed": 0,
        "progress": False,
        "observe": lambda x: torch.stack([squared_norm(x), x[:, 0]], 1),
    }
    run = tt.sample(
        Kernel(double_well), torch.zeros(CHAINS, SIZE, device=device), LONGEST, **options
    )
    by_chain = run.samples[..., 0].double().mean(1) / TRUTH - 1
    bias = f"{by_chain.mean():+.2%} ± {by_chain.std() / CHAINS**0.5:.2%}"
    steps_a_draw = CHAINS * LONGEST / run.summary().ess[1]

    def carry_on():
        tt.sample(run.kernel, run.state, thin=2000, compile=True, progress=False)

    step_cost = statistics.median(seconds(carry_on) for _ in range(5)) / 2000
    return (
        Kernel.__name__,
        f"{run.report.step_size:.2g}",
        bias,
        f"{steps_a_draw:.0f}",
        f"{step_cost * 1e6:.0f}",
    )


def main():
    device = parser(__doc__).parse_args().device
    os.environ["JAX_PLATFORMS"] = device.type
    # The search tries steps that are too large on purpose, and its error measure shows them up.
    warnings.simplefilter("ignore", tt.ConvergenceWarning)
    warnings.simplefilter("ignore", tt.TruncationWarning)
    header = [
        "Kernel",
        "Automatic step",
        "Bias in E‖x‖²",
        "Steps per independent x₁",
        "µs per step",
    ]
    print_table(header, [with_defaults(Kernel, device) for Kernel in (*KERNELS, tt.MALT)])
    samplers = [(Kernel.__name__, ours(Kernel, device), steps) for Kernel, steps in KERNELS.items()]
    samplers += [
        ("BlackJAX SGLD", theirs(False), EULER_STEPS),
        ("BlackJAX MALA", theirs(True), KERNELS[tt.MALA]),
    ]
    rows = [time_to_one_percent(*sampler) for sampler in samplers]
    print_table(["Sampler", "Best step", "Steps", f"Time for {CHAINS} chains"], rows)


if __name__ == "__main__":
    main()
