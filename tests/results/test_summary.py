"""The rank-normalised diagnostics, against ArviZ's."""

import arviz
import pytest
import torch
from pyro.ops import stats
from scipy.signal import lfilter

from tem_torch.results.summary import summarise


def autoregression(chains, draws, memory):
    noise, rows = torch.randn(draws, chains, dtype=torch.float64), [0]
    for each in noise:
        rows.append(memory * rows[-1] + each)
    return torch.stack(rows[1:], 1)


CASES = {
    "independent": lambda: autoregression(4, 500, 0.0),
    "slow, of odd length": lambda: autoregression(3, 301, 0.95),
    "antithetic": lambda: autoregression(4, 200, -0.6),
    "heavy-tailed": lambda: autoregression(4, 400, 0.5) / autoregression(4, 400, 0.5),
    "one chain wider": lambda: autoregression(4, 400, 0.3) * torch.tensor([[1], [1], [1], [4]]),
    "apart": lambda: autoregression(2, 100, 0.3) + torch.tensor([[0], [3]]),
    "ties": lambda: autoregression(4, 300, 0.7).round(),
}


@pytest.mark.parametrize("chains", [1, None])
@pytest.mark.parametrize("case", CASES)
def test_the_plain_ess_agrees_with_pyro(case, chains):
    draws = CASES[case]()[:chains]
    summary = summarise(draws, torch.zeros(len(draws), dtype=torch.bool), {})
    assert summary.ess.item() == pytest.approx(stats.effective_sample_size(draws).item(), rel=1e-6)


def test_a_long_chain_has_the_ess_of_its_autoregression():
    draws = torch.from_numpy(lfilter([1], [1, -0.5], torch.randn(2, 200_000).numpy()))
    summary = summarise(draws, torch.zeros(2, dtype=torch.bool), {})
    assert summary.ess.item() == pytest.approx(draws.numel() / 3, rel=0.05)


@pytest.mark.parametrize("case", CASES)
def test_ranks_agree_with_arviz(case):
    draws = CASES[case]()
    summary = summarise(draws, torch.zeros(len(draws), dtype=torch.bool), {})
    assert summary.rank_r_hat.item() == pytest.approx(float(arviz.rhat(draws.numpy())), rel=1e-6)
    for method in "bulk", "tail":
        expected = float(arviz.ess(draws.numpy(), method=method))
        assert summary[f"ess_{method}"].item() == pytest.approx(expected, rel=1e-6)
