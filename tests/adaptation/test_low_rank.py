"""The correction of low rank to a learnt diagonal."""

import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tem_torch as tt
from tem_torch.adaptation.metric_fit import Form, fit_metric

from helpers import KERNELS, assert_identical, assert_mean, quadratic, quartic


def along_ones(sd):
    """That sd along (1, ..., 1), and 1 across it."""
    return lambda x: quadratic(x) - (1 - sd**-2) * x.sum(-1).square() / x.shape[1] / 2


def test_one_wide_direction_costs_no_more_past_the_largest_dense_size():
    x0 = torch.zeros(16, 600)
    run = tt.sample(tt.MALT(along_ones(20)), x0, 100, seed=0)
    corrected = run.kernel
    plain = tt.sample(tt.MALT(along_ones(20), low_rank=None), run.state, warmup_steps=200).kernel
    assert corrected.preconditioner.shape == plain.preconditioner.shape == (600,)
    assert plain.low_rank is None
    assert corrected.low_rank[0][0].sum().abs() / 600**0.5 > 0.99
    assert corrected.num_steps < 10 < 30 < plain.num_steps
    assert_mean(run.samples.sum(-1) ** 2 / 600, 400, resolves=120)


@pytest.mark.parametrize("Kernel", KERNELS)
def test_every_kernel_is_right_under_a_correction_and_keeps_it(Kernel, tmp_path):
    def energy(x):  # A wide and a narrow direction, with quartic tails that need a region.
        return along_ones(10)(x) + 50 * (x[:, 0] - x[:, 1]) ** 2 + quartic(x[:, 2:3] - x[:, 3:4])

    kernel = Kernel(energy, preconditioner="diag")
    run = tt.sample(kernel, torch.zeros(128, 40), 20, thin="auto", seed=0)
    assert 2 <= len(run.kernel.low_rank[1]) <= 16
    assert_mean(run.samples.sum(-1) ** 2 / 40, 100, resolves=30, bias=1)
    assert_mean(
        (run.samples[..., 0] - run.samples[..., 1]) ** 2 * 100.5, 1, resolves=0.2, bias=0.02
    )

    run.state.save(tmp_path / "state")
    expected = tt.sample(kernel, tt.ChainState.load(tmp_path / "state"), 3).samples
    assert_identical(tt.sample(run.kernel, run.state, 3).samples, expected)


def test_a_state_is_tuned_again_for_a_kernel_that_takes_no_correction():
    kernel = tt.MALA(along_ones(0.1), preconditioner="diag")
    state = tt.sample(kernel, torch.zeros(16, 30), seed=0).state
    assert tt.sample(kernel, state).report.warmup_steps == 0
    for change in {"low_rank": None}, {"truncation": tt.Box(-50, 50, support=True)}:
        run = tt.sample(kernel.replace(**change), state, 100)
        assert run.kernel.low_rank is None
        assert run.report.acceptance_rate.mean() > 0.4


def test_a_corrected_kernel_is_its_dense_twin():
    x = torch.randn(5, 30, dtype=torch.float64)
    learnt = tt.sample(tt.TEM(along_ones(9), preconditioner="diag"), x.repeat(4, 1), seed=0).kernel
    (axes, variances), scales = learnt.low_rank, learnt.preconditioner.sqrt()
    matrix = scales[:, None] * (torch.eye(30) + axes.T * (variances - 1) @ axes) * scales
    kernel = pickle.loads(pickle.dumps(learnt.replace(potential=quadratic, truncation=None)))
    twin, y = kernel.replace(preconditioner=matrix), x + 0.1 * torch.randn_like(x)
    assert twin.low_rank == "auto"
    torch.testing.assert_close(kernel.transition(x).log_prob(y), twin.transition(x).log_prob(y))
    native, eager = (tt.sample(kernel, x, 4, seed=0, compile=c).samples for c in ("native", False))
    torch.testing.assert_close(native, eager)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([24, 100, 300, 700]), st.sampled_from([64, 256]))
def test_noise_is_not_learnt(seed, size, rows):
    uniform = torch.rand(rows // 8, 8, size, generator=torch.Generator().manual_seed(seed))
    x, form = uniform.logit(1e-7), Form.of("auto", size, True)
    metric = fit_metric(x, -(x / 2).tanh(), form.identity(size), form, None)
    assert (metric.is_dense, metric.correction) == (False, None)


def test_a_matrix_that_is_asked_for_learns_little_noise():
    x, form = torch.rand(16, 8, 40).logit(1e-7), Form.of("dense", 40, False)
    matrix = fit_metric(x, -(x / 2).tanh(), form.identity(40), form, None).matrix
    scales = matrix.diagonal().sqrt()
    assert torch.linalg.cond(matrix / scales / scales[:, None]) < 1.05


def test_a_lattice_gets_no_dense_matrix():
    def action(p):
        return (p * p + (p * p - 1) ** 2 - 0.5 * p * (p.roll(1, 1) + p.roll(1, 2))).sum((1, 2))

    kernel = tt.sample(tt.MALT(action), torch.zeros(32, 16, 16), seed=0).kernel
    assert kernel.preconditioner.shape == (256,)
    assert kernel.low_rank is None or len(kernel.low_rank[1]) <= 16


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"low_rank": 3}, "chooses the rank itself"),
        ({"low_rank": (torch.ones(1, 2), torch.ones(1))}, "orthonormal"),
        ({"low_rank": (torch.eye(2), torch.ones(2))}, "run.kernel.preconditioner"),
        ({"low_rank": (torch.eye(3), torch.ones(3)), "preconditioner": torch.ones(2)}, "d = 2"),
    ],
)
def test_a_bad_correction_is_refused(arguments, advice):
    with pytest.raises(ValueError, match=advice):
        tt.sample(tt.TEM(quadratic, step_size=0.1, **arguments), torch.zeros(4, 2))
