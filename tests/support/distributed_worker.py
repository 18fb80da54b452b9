"""The calls that test_distributed.py compares. Under torchrun, each rank saves what it got."""

import contextlib
import io
import itertools
import os
import runpy
import sys
import time
import warnings
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pyro
import torch

import tem_torch as tt
from tem_torch.drift import DriftFn
from tem_torch.layout import Layout
from tem_torch.runtime import pace
from tem_torch.runtime.distributed import Sharded
from tem_torch.sampling.checkpoint import Checkpoint

EXAMPLE = Path(__file__).parents[2] / "examples" / "many_processes.py"
CHAINS = 7
RANK = int(os.environ.get("RANK", "0"))
X0 = {"a": torch.linspace(-3, 3, 2 * CHAINS).view(CHAINS, 2), "b": torch.zeros(CHAINS)}
SHIFTS = torch.linspace(-1, 1, CHAINS)


def energy(x, shift):
    return ((x["a"] - shift[:, None]) ** 4).sum(-1) / 4 + x["b"] ** 2


def described(run):
    report = run.report
    return {
        "samples": run.samples,
        "end": run.state.position,
        "truncated": report.truncated_fraction,
        "accepted": report.acceptance_rate,
        "nonfinite": report.nonfinite,
        "step_size": report.step_size,
    }


def fixed(distributed, Kernel=tt.LeimkuhlerMatthews, **options):
    # The upper wall is within reach of the last chains alone.
    region = tt.Box(-9, {"a": 3.0, "b": 9.0})
    kernel = Kernel(energy, step_size=0.05, temperature=SHIFTS + 1.5, truncation=region)
    options = {"chain_args": (SHIFTS,), "seed": 5, "distributed": distributed} | options
    return described(tt.sample(kernel, X0, 40, thin=9, **options))


def adapted(distributed, function=energy, **options):
    kernel = tt.TEM(function, preconditioner="dense")
    options |= {"chain_args": (SHIFTS,), "seed": 5, "distributed": distributed}
    return described(tt.sample(kernel, X0, 50, thin=4, warmup_steps=400, **options))


def estimated(distributed):
    kernel = tt.MALA(energy, preconditioner="diag")
    options = {"chain_args": (SHIFTS,), "seed": 5, "distributed": distributed}
    found = tt.estimate(kernel, X0, lambda x: x["b"] ** 2, 3000, warmup_steps=200, **options)
    return {"mean": found.mean, "stderr": found.stderr}


def far_apart(distributed):
    options = {"chain_args": (30 * SHIFTS,), "seed": 5, "distributed": distributed}
    return described(tt.sample(tt.TEM(energy, step_size=0.02), X0, 20, thin=5, **options))


def judged(distributed):
    """Only the last chain is in the upper well."""
    kernel = tt.TEM(lambda x: 20 * (x**2 - 1) ** 2, step_size=1e-3)
    x0 = torch.tensor([-1.0] * (CHAINS - 1) + [1.0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.ConvergenceWarning)
        run = tt.sample(kernel, x0, thin=1000, warmup_steps=100, seed=5, distributed=distributed)
    return run.report.warnings


def tempered(distributed):
    target = tt.targets.GaussianMixture([[-6.0], [6.0]])
    kernel, x0 = tt.ParallelTempering(tt.MALA(target)), target.start(CHAINS).double()
    run = tt.sample(kernel, x0, 20, seed=5, distributed=distributed)
    return run.samples, run.report.log_normalizer, run.report.round_trips


def enough(distributed, **options):
    options |= {"target_ess": 300, "seed": 5, "distributed": distributed}
    run = tt.sample(tt.MALT(lambda x: x**4), torch.zeros(CHAINS).double(), **options)
    return run.samples, run.report.gradients


def timed(folder):
    """Only rank 0's clock runs. It ends one call in warm-up, and the next once draws are saved."""
    path, draws = folder / "timed", folder / "timed.draws"

    def late_after_a_draw():
        return 100 * (RANK == 0 and draws.exists() and draws.stat().st_size > 0)

    counts = []
    for clock in itertools.count(0, 1 - RANK).__next__, late_after_a_draw:
        with warnings.catch_warnings(), mock.patch.object(pace, "monotonic", clock):
            warnings.simplefilter("ignore", tt.ConvergenceWarning)
            counts.append(enough(True, max_seconds=50, checkpoint=path)[0].shape[1])
    return counts, enough(True, checkpoint=path)[0]


def posterior(distributed, seed):
    def model():
        pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))

    options = {"num_chains": CHAINS, "num_samples": 9, "step_size": 0.2, "seed": seed}
    run = tt.sample_posterior(model, distributed=distributed, **options)
    return run.samples, run.state.seed


def diverged(distributed):
    x0 = {"a": X0["a"].index_fill(0, torch.tensor(6), 9.0), "b": X0["b"]}
    kernel = tt.TEM(energy, step_size=0.05, truncation=None)
    try:
        tt.sample(kernel, x0, 10**6, chain_args=(SHIFTS,), seed=5, distributed=distributed)
    except tt.DivergenceError as error:
        return str(error), error.chains, error.state.step, error.state.position
    return None


def stopping_at(calls, rank=0):
    count = iter(range(1, 10**9))

    def stopping(x, shift):
        if next(count) == calls and rank == RANK:
            raise LookupError("no such record")
        return energy(x, shift)

    return stopping


def error_of(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def printed_by_the_example():
    with contextlib.redirect_stdout(io.StringIO()) as out:
        runpy.run_path(EXAMPLE, run_name="__main__")
    return out.getvalue()


def with_a_slow_leader():
    """Rank 0 works alone for longer than the group lets a rank wait."""
    group = Sharded(CHAINS, torch.device("cpu"))
    torch.distributed.barrier()
    torch.distributed.group.WORLD.set_timeout(timedelta(seconds=1.5))
    drift_fn = DriftFn(energy, Layout.of(X0), torch.float32)
    return group.lead(drift_fn, lambda _drift: time.sleep(2.5) or "done")


def main(folder):
    example = printed_by_the_example()  # First, so that it has to start the process group.
    warnings.simplefilter("ignore", tt.TruncationWarning)
    Checkpoint.due = lambda _self: True
    torch.manual_seed(RANK)
    kernel = tt.TEM(lambda x: x**2, step_size=0.1)
    results = {
        "example": example,
        "fixed": fixed(True),
        "mala": fixed(True, tt.MALA),
        "malt": fixed(True, tt.MALT),
        "own regions": far_apart(True),
        "judged": judged(True),
        "flagged": fixed(True, chain_args=(SHIFTS / (SHIFTS < 1),), nonfinite="flag"),
        "unseeded": fixed(True, seed=None),
        "tempered": tempered(True),
        "posterior": posterior(True, None),
        "enough": enough(True),
        "timed": timed(folder),
        "adapted": adapted(True),
        "estimated": estimated(True),
        "diverged": diverged(True),
        "raised in warm-up": error_of(adapted, True, stopping_at(1, rank=1)),
        "raised later": error_of(
            adapted, True, stopping_at(600, rank=1), checkpoint=folder / "from two"
        ),
        "resumed": adapted(True, checkpoint=folder / "from one"),
        "resumed in warm-up": adapted(True, checkpoint=folder / "from one, early"),
        "other starts": error_of(tt.sample, kernel, torch.randn(4), distributed=True),
        "one chain": error_of(tt.sample, kernel, torch.zeros(1), distributed=True),
        "slow leader": with_a_slow_leader(),
    }
    torch.save(results, folder / f"rank {RANK}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
