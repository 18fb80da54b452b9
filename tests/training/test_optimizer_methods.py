"""Weight decay, SGHMC and pSGLD on posteriors that are known."""

import copy
import warnings

import pytest
import torch
from torch import nn

import tem_torch as tt

from helpers import assert_identical, assert_mean, slow_for

# Each weight is a problem of its own: 50 data of mean 2 and variance 1/precision.
COUNT = 50


def run(optimizer, gradient, steps):
    (weight,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        weight.grad = gradient(weight.detach())
        optimizer.step()
    return weight.detach()


def weights(size=4000):
    return nn.Parameter(torch.zeros(size))


def test_weight_decay_in_a_group_is_a_gaussian_prior():
    group = {"params": [weights()], "weight_decay": 0.5}
    optimizer = tt.LangevinOptimizer([group], 0.05 / COUNT, num_data=COUNT, seed=0)
    draws, precision = run(optimizer, lambda w: w - 2, 200), 1.5 * COUNT
    assert_mean(draws, 2 / 1.5, resolves=0.01)
    assert_mean(precision * (draws - 2 / 1.5) ** 2, 1 / (1 - 0.075 / 2), resolves=0.1)


@pytest.mark.parametrize("momentum", [0.5, 0.9])
def test_momentum_keeps_the_temperature(momentum):
    options = {"num_data": COUNT, "temperature": 3, "momentum": momentum, "seed": 0}
    draws = run(tt.LangevinOptimizer([weights()], 0.2 / COUNT, **options), lambda w: w - 2, 300)
    # The stationary variance of this second-order autoregression.
    assert_mean(COUNT * (draws - 2) ** 2, 3 / (1 - 0.1 / (1 + momentum)), resolves=0.3)


def test_at_temperature_0_a_step_is_that_of_sgd():
    options = {"momentum": 0.8, "weight_decay": 0.1}
    ours = tt.LangevinOptimizer([weights(3)], 0.01, num_data=10, temperature=0, **options)
    theirs = torch.optim.SGD([weights(3)], 0.1, **options)
    torch.testing.assert_close(*(run(each, lambda w: w**3 - 1, 20) for each in (ours, theirs)))


@pytest.mark.parametrize("momentum", slow_for([0, 0.5], 0))
def test_rmsprop_samples_weights_of_very_different_scales(momentum):
    """Plain steps would diverge on the stiff weights, or not move the others."""
    precision = torch.tensor([0.01, 100.0]).repeat(4000)
    options = {"num_data": COUNT, "preconditioner": "rmsprop", "momentum": momentum, "seed": 0}
    optimizer = tt.LangevinOptimizer([weights(8000)], 6e-5, **options)
    run(optimizer, lambda w: precision * w, 3000)
    draws = COUNT * precision * run(optimizer, lambda w: precision * w, 3000) ** 2
    assert_mean(draws[1::2], 1.0, resolves=0.3, bias=0.11)  # The step's own bias is 10%.
    assert_mean(draws[::2], 1.0, resolves=0.3, bias=0.15)


def test_momentum_is_turned_round_by_a_wall():
    options = {"momentum": 0.9, "truncation": tt.Box(0, 1, support=True), "seed": 0}
    optimizer = tt.LangevinOptimizer([weights()], 0.002, num_data=1, **options)
    assert_mean((run(optimizer, torch.zeros_like, 300) - 0.5) ** 2, 1 / 12, resolves=0.01)


def test_a_state_dict_resumes_exactly():
    options = {"num_data": 5, "momentum": 0.9, "preconditioner": "rmsprop", "seed": 0}
    first = tt.LangevinOptimizer([weights(3)], 0.01, **options)
    start = nn.Parameter(run(first, torch.cos, 5).clone())
    second = tt.LangevinOptimizer([start], 1.0, num_data=1)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert_identical(run(second, torch.cos, 5), run(first, torch.cos, 5))


@pytest.mark.parametrize(
    ("key", "advice"),
    [("temprature", "'temperature'"), ("wd", "'weight_decay'"), ("betas", "another optimizer")],
)
def test_a_key_that_would_be_ignored_warns(key, advice):
    with pytest.warns(UserWarning, match=f"'{key}'.*{advice}"):
        tt.LangevinOptimizer([{"params": [weights(1)], key: 0}], 0.1, num_data=1)


def test_keys_of_schedulers_and_labels_pass():
    labels = dict.fromkeys(["name", "initial_lr", "max_momentum", "lr_scale", "layer"], 1)
    with warnings.catch_warnings(record=True) as caught:
        optimizer = tt.LangevinOptimizer([{"params": [weights(1)], **labels}], 0.1, num_data=1)
        optimizer.add_param_group(optimizer.param_groups[0] | {"params": [weights(1)]})
    assert not caught


@pytest.mark.parametrize("bad", [{"momentum": 1}, {"weight_decay": -1}, {"preconditioner": "adam"}])
def test_bad_input(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        tt.LangevinOptimizer([weights(1)], 0.1, num_data=1, **bad)
