"""Under torchrun, this file is each rank's program."""

import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import tem_torch as tt
from tem_torch.pyro import minibatches

Y = torch.linspace(-1, 1, 1000)


def cliff():
    pyro.factor("cliff", torch.where(pyro.sample("x", dist.Normal(0.0, 1.0)) > 1, -1e6, 0.0))


def subsampled():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("data", len(Y), subsample_size=8) as rows:
        pyro.sample("y", dist.Normal(mean * Y[rows], 1.0), obs=Y[rows])


def divergences(draws, **options):
    start = {"initial_params": {"x": torch.tensor(0.0)}, "warmup_steps": 20, "seed": 0}
    options |= {"step_size": 0.5, "num_chains": 5, "num_samples": draws}
    return tt.sample_posterior(cliff, **start, **options).diverging


def derived(distributed):
    kernel, x0 = tt.TEM(lambda x: x**2, step_size=0.1, truncation=None), torch.zeros(5)
    found = tt.estimate(kernel, x0, lambda x: x, 900, seed=0, distributed=distributed)
    return found.sd, found.ess, *found.derive(torch.exp)


def main(folder):
    found = {"derived": derived(True)}
    for draws in 20, 50:
        found["diverging"] = divergences(draws, distributed=True, checkpoint=folder / "run")
    options = {"kernel": tt.BAOAB, "num_samples": 200, "distributed": True, "seed": 0}
    run = tt.sample_posterior(subsampled, **options)
    found |= {"mean": run.samples["mean"], "seed": minibatches.seed_of_rows(run.state, True)}
    torch.save(found, folder / f"rank {torch.distributed.get_rank()}")


@pytest.mark.slow
def test_two_ranks_give_what_one_does(tmp_path):
    from helpers import assert_identical, assert_mean, torchrun

    done = torchrun(__file__, tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]
    ranks, precision = [torch.load(tmp_path / f"rank {rank}") for rank in (0, 1)], 1 + Y @ Y
    assert ranks[0]["seed"] != ranks[1]["seed"]
    for found in ranks:
        assert found["diverging"].any()
        assert_identical(found["diverging"], divergences(50))
        torch.testing.assert_close(found["derived"], derived(False), rtol=1e-4, atol=0)
        assert_mean((found["mean"] - 1 + 1 / precision) ** 2 * precision, 1, resolves=0.15)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
