import math
import sys

import pytest
import torch

import tem_torch as tt

from helpers import quadratic

arviz = pytest.importorskip("arviz")


def test_axes_and_values_survive_with_more_chains_than_draws():
    run = tt.sample(tt.TEM(quadratic, step_size=0.1), torch.zeros(7, 2, 3), 5, seed=0)
    x = run.to_arviz().posterior["x"]
    assert x.dims[:2] == ("chain", "draw")
    assert x.values.tolist() == run.samples.tolist()


def test_arviz_agrees_with_the_summary_of_a_dict():
    kernel = tt.MALA(lambda x: x["a"] ** 2 / 2 + quadratic(x["b"]), step_size=0.5)
    run = tt.sample(kernel, {"a": torch.zeros(8), "b": torch.zeros(8, 2)}, 500, seed=0)
    ess, summary = arviz.ess(run.to_arviz(), method="mean"), run.summary()
    for name in "ab":
        assert ess[name].values == pytest.approx(summary.ess[name].numpy(), rel=0.2)


def test_failed_chains_are_left_out_and_the_others_keep_their_numbers():
    kernel = tt.TEM(drift=lambda x, rate: -rate * x, diffusion=1.0, step_size=0.1, truncation=None)
    rate = torch.tensor([[1.0], [math.nan], [1.0]])
    run = tt.sample(kernel, torch.ones(3, 1), 5, chain_args=(rate,), nonfinite="flag", seed=0)
    with pytest.warns(tt.ConvergenceWarning, match="leaves out non-finite chain 1"):
        x = run.to_arviz().posterior["x"]
    assert x["chain"].values.tolist() == [0, 2]
    assert x.sel(chain=2).values.tolist() == run.samples[2].tolist()


def test_errors_name_the_fix(monkeypatch):
    kernel = tt.TEM(lambda x: x["draw"] ** 2, step_size=0.1)
    run = tt.sample(kernel, {"draw": torch.zeros(2)}, seed=0)
    with pytest.raises(ValueError, match="Rename"):
        run.to_arviz()
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        run.to_arviz()
