"""What every kernel must do, on every device."""

import pickle

import pytest
import torch

import tem_torch as tt

from helpers import KERNELS, UNADJUSTED, assert_identical, assert_mean, quadratic, quartic

pytestmark = pytest.mark.parametrize("Kernel", KERNELS)


def test_defaults_sample_a_double_well_from_far_away(Kernel, device):
    target = tt.targets.DoubleWell(10)
    x0 = target.start(200).to(device) + 100
    run = tt.sample(Kernel(target), x0, 20, thin=40, warmup_steps=600, seed=0)
    assert_mean(run.samples.square().sum(-1), 3.523103, resolves=0.18, bias=0.04)
    assert not run.report.nonfinite.any()
    assert (run.report.acceptance_rate is None) == (Kernel in UNADJUSTED)


def test_temperature_and_a_dense_preconditioner(Kernel, device):
    covariance = torch.tensor([[4.0, 1.9], [1.9, 1.0]])
    target = tt.targets.Gaussian([1.0, -2.0], covariance).to(device)
    step = {tt.TEM: 0.03, tt.TamedEuler: 0.01}.get(Kernel, 0.3)
    kernel = Kernel(target, step_size=step, preconditioner=covariance, temperature=0.5)
    run = tt.sample(kernel, target.start(3000).to(device), 10, thin=50, warmup_steps=600, seed=0)
    assert_mean(target(run.samples), 0.5, resolves=0.04, bias=0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shapes_dtype_and_device_follow_the_start(Kernel, dtype, device):
    x0 = {"b": torch.zeros(5, 2, 3), "a": torch.ones(5)}
    x0 = {key: value.to(device, dtype) for key, value in x0.items()}
    kept = {key: value.clone() for key, value in x0.items()}
    run = tt.sample(Kernel(lambda x: quartic(x["b"]) + x["a"] ** 2, step_size=0.05), x0, 7, seed=0)
    assert {key: value.shape for key, value in run.samples.items()} == {
        "a": (5, 7),
        "b": (5, 7, 2, 3),
    }
    for key, value in run.samples.items():
        assert (value.dtype, value.device.type, value.requires_grad) == (dtype, device.type, False)
        assert_identical(value[:, -1], run.state.position[key])
    assert_identical(x0, kept)
    assert run.report.truncated_fraction.shape == run.report.nonfinite.shape == (5,)


def test_steps_thinning_warm_up_and_resumption_give_one_path(Kernel, device):
    kernel, x0 = Kernel(quartic, step_size=0.05), torch.ones(6, 3, device=device)
    whole = tt.sample(kernel, x0, 60, seed=3).samples
    first = tt.sample(kernel, x0, 37, seed=3)
    assert_identical(tt.sample(kernel, first.state, 23).samples, whole[:, 37:])
    assert_identical(
        tt.sample(kernel, x0, 7, thin=7, warmup_steps=5, seed=3).samples, whole[:, 11:54:7]
    )
    state = kernel.init(x0, seed=3)
    for draw in whole.unbind(1)[:5]:
        state, _ = kernel.step(state)
        assert_identical(state.position, draw)


def test_a_tuned_run_resumes_with_either_kernel(Kernel, device):
    kernel, x0 = Kernel(quartic, preconditioner="diag"), torch.ones(6, 3, device=device)
    whole = tt.sample(kernel, x0, 10, warmup_steps=200, seed=3)
    first = tt.sample(kernel, x0, 4, warmup_steps=200, seed=3)
    for resumed in kernel, first.kernel:
        assert_identical(tt.sample(resumed, first.state, 6).samples, whole.samples[:, 4:])
    assert first.state.step == 204
    assert first.kernel.step_size == first.report.step_size == first.state.step_size
    assert first.kernel.truncation is first.state.region
    assert (kernel.step_size, kernel.truncation, kernel.preconditioner) == ("auto", "auto", "diag")


def test_a_far_start_reaches_the_bulk_with_no_warm_up(Kernel, device):
    x0 = torch.full((500, 1), 100.0, device=device)
    run = tt.sample(Kernel(quartic, step_size=0.03), x0, thin=600, seed=0)
    assert_mean(run.samples**2, 0.675978, resolves=0.2, bias=0.03)


def test_a_support_is_respected(Kernel, device):
    step = 0.1 if Kernel in (tt.BAOAB, tt.MALA, tt.MALT) else 0.01
    kernel = Kernel(
        lambda x: x[:, 0], step_size=step, truncation=tt.Box(0, torch.inf, support=True)
    )
    x0 = torch.empty(3000, 1, device=device).exponential_()
    samples = tt.sample(kernel, x0, 10, thin=80, seed=0).samples
    assert samples.min() >= 0
    assert_mean(samples, 1.0, resolves=0.07, bias=0.01)


def poisoned(x, poison):
    """A sound energy, whose gradient is NaN once a poisoned chain passes 1."""
    gate = torch.where(poison & (x[:, 0] > 1), 0.0, 1.0)
    return quadratic(x) + 0 * (gate + 0 * x[:, 0]).sqrt()


def test_a_nan_gradient_raises_or_is_flagged(Kernel, device):
    kernel, x0 = (
        Kernel(poisoned, step_size=0.2, truncation=tt.Ball(50)),
        torch.zeros(64, 2, device=device),
    )
    marked = torch.arange(64, device=device) == 17
    options = {"num_samples": 90, "thin": 3, "seed": 0, "compile": False}
    clean = tt.sample(kernel, x0, chain_args=(marked & False,), **options)
    with pytest.raises(tt.DivergenceError, match="chain 17") as raised:
        tt.sample(kernel, x0, chain_args=(marked,), **options)
    error = raised.value
    assert error.chains == [17]
    assert error.state.step == error.step > 0
    replayed = tt.sample(
        kernel, x0, chain_args=(marked & False,), **options | {"num_samples": 1, "thin": error.step}
    )
    assert_identical(error.state.position, replayed.state.position)

    flagged = tt.sample(kernel, x0, chain_args=(marked,), nonfinite="flag", **options)
    assert_identical(flagged.report.nonfinite, marked)
    expected = clean.samples.clone()
    expected[17, error.step // 3 :] = torch.nan
    assert_identical(flagged.samples, expected)
    assert_identical(flagged.state.position[17], error.state.position[17])


def test_changed_arguments_take_effect_at_the_next_step(Kernel, device):
    kernel = Kernel(lambda x, mean: quadratic(x - mean), step_size=0.1, truncation=None)
    run = tt.sample(kernel, torch.zeros(200, 1, device=device), thin=5, args=(0.0,), seed=0)
    moved = tt.sample(kernel, run.state, thin=300, args=(30.0,))
    assert_mean(moved.samples, 30.0, resolves=0.5)


def test_a_kernel_is_immutable_and_pickles(Kernel):
    kernel = Kernel(quadratic, step_size=0.1, preconditioner=torch.tensor([1.0, 2.0]))
    with pytest.raises(AttributeError, match="replace"):
        kernel.step_size = 1.0
    assert kernel.replace(step_size=0.2).step_size == 0.2
    assert not isinstance(kernel, torch.nn.Module)
    runs = [
        tt.sample(k, torch.zeros(2, 2), 3, seed=1)
        for k in (kernel, pickle.loads(pickle.dumps(kernel)))
    ]
    assert_identical(runs[0].samples, runs[1].samples)
