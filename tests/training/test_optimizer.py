import copy
import io
import math

import pytest
import torch
from torch import nn

import tem_torch as tt

from helpers import assert_identical, assert_mean


def descend(optimizer, loss, steps, scheduler=None):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        if scheduler:
            scheduler.step()


def test_it_samples_a_conjugate_posterior_at_each_groups_temperature():
    data = torch.linspace(0, 4, 9)
    warm, cold = nn.Parameter(torch.zeros(8000)), nn.Parameter(torch.zeros(8000))
    groups = [{"params": [warm]}, {"params": [cold], "temperature": 0.25, "lr": 0.04}]
    optimizer = tt.LangevinOptimizer(groups, 0.01, num_data=9, seed=0)

    def loss():
        w = torch.cat([warm, cold])
        return ((w[:, None] - data) ** 2 / 2).mean(1).sum() + (w**2 / 2).sum() / 9

    descend(optimizer, loss, 80)
    # The posterior is N(1.8, 1/10), and Euler divides its variance by 1 − hλ/2.
    warm, cold = warm.detach() - 1.8, cold.detach() - 1.8
    assert_mean(warm, 0, resolves=0.02)
    assert_mean(warm**2, 0.1 / 0.95, resolves=0.008)
    assert_mean(cold**2, 0.025 / 0.8, resolves=0.003)
    assert_mean(warm * cold, 0, resolves=0.004)


@pytest.mark.filterwarnings("ignore::tem_torch.TruncationWarning")
@pytest.mark.parametrize(
    "region",
    [None, tt.Ball(1.0), tt.Box(-0.5, 0.5, support=True), tt.GrowthBound(abs, M=0.5, theta=0.1)],
    ids=lambda region: type(region).__name__,
)
def test_a_step_is_a_tem_step_under_a_scheduler(region):
    a, b = nn.Parameter(torch.full((2, 2), 0.1)), nn.Parameter(torch.tensor(0.2))
    optimizer = tt.LangevinOptimizer([a, b], 0.04, num_data=5, truncation=region, seed=3)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    kernel = tt.TEM(
        lambda x: 5 * (x**4).sum(-1), step_size=lambda k: 0.04 * 0.9**k, truncation=region
    )
    run = tt.sample(kernel, torch.tensor([[0.1] * 4 + [0.2]]), thin=12, seed=3)
    descend(optimizer, lambda: (a**4).sum() + b**4, 12, scheduler)
    torch.testing.assert_close(torch.cat([a.flatten(), b[None]]), run.samples[0, 0])


def test_at_zero_temperature_it_is_sgd():
    ours = nn.Sequential(nn.Embedding(5, 3, sparse=True), nn.Linear(3, 1))
    ours[1].bias.requires_grad_(False)
    theirs, rows = copy.deepcopy(ours), torch.tensor([1, 3])
    optimizer = tt.LangevinOptimizer(ours.parameters(), 0.001, num_data=100, temperature=0)
    descend(optimizer, lambda: ours(rows).square().mean(), 5)
    descend(torch.optim.SGD(theirs.parameters(), 0.1), lambda: theirs(rows).square().mean(), 5)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_a_closure_is_called_and_what_has_no_gradient_or_rate_stays():
    used, unused, paused = (nn.Parameter(torch.ones(2)) for _ in range(3))
    optimizer = tt.LangevinOptimizer([used, unused], 0.1, num_data=3, seed=0)
    optimizer.add_param_group({"params": [paused], "lr": 0.0})
    before = torch.get_rng_state()

    def closure():
        (loss := (used * paused).sum()).backward()
        return loss

    with torch.no_grad():
        assert optimizer.step(closure) == 2
    assert (used != 1).all()
    assert_identical([unused, paused, used.grad], [torch.ones(2)] * 3)
    assert torch.equal(torch.get_rng_state(), before)


BOUND = tt.GrowthBound(lambda u: u, M=50, theta=0.25)


@pytest.mark.parametrize(
    "region",
    [None, tt.Box(-1, torch.ones(3), support=True), BOUND],
    ids=["none", "support", "growth"],
)
def test_a_state_dict_resumes_exactly(region):
    def build(net, **arguments):
        optimizer = tt.LangevinOptimizer(net.parameters(), **arguments)
        return optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 20)

    def train(net, optimizer, scheduler):
        descend(optimizer, lambda: net(torch.ones(2)).square().sum(), 7, scheduler)

    first, second, file = nn.Linear(2, 1), nn.Linear(2, 1), io.BytesIO()
    original = first, *build(first, lr=0.05, num_data=2, temperature=3, truncation=region)
    resumed = second, *build(second, lr=1, num_data=1, truncation=BOUND)
    train(*original)
    torch.save([part.state_dict() for part in original], file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for part, state in zip(resumed, saved, strict=True):
        part.load_state_dict(state)
    train(*original)
    train(*resumed)
    assert_identical(second.state_dict(), first.state_dict())


def test_version_1_loads_and_other_formats_are_refused():
    weight = nn.Parameter(torch.zeros(1))
    optimizer = tt.LangevinOptimizer([weight], 1.0, num_data=1)
    group = {"lr": 0.5, "num_data": 4, "temperature": 0.0, "seed": 7, "step": 3, "params": [0]}
    group |= {"truncation": {"kind": "Ball", "radius": 1.5, "center": [0.25]}}
    group |= {"truncated_steps": 0, "version": 1}
    optimizer.load_state_dict({"state": {}, "param_groups": [group]})
    descend(optimizer, weight.sum, 1)
    assert weight.item() == -1.25
    refused = {"version 2": {"version": 2}, "GrowthBound": {"truncation": {"kind": "GrowthBound"}}}
    for message, change in refused.items():
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict({"state": {}, "param_groups": [group | change]})
    with pytest.raises(ValueError, match="not written by"):
        optimizer.load_state_dict(torch.optim.SGD([weight]).state_dict())


@pytest.mark.parametrize("region", [None, tt.Ball(5), tt.Box(-5, 5), tt.Box(-5, 5, support=True)])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_non_finite_gradient_raises_and_changes_nothing(region, bad):
    good, broken = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(2))
    groups = [{"params": [good]}, {"params": [broken]}]
    optimizer = tt.LangevinOptimizer(groups, 0.1, num_data=1, truncation=region)
    before = optimizer.state_dict()
    with pytest.raises(tt.DivergenceError, match="group 1, whose gradient is not finite"):
        descend(optimizer, lambda: good.sum() + bad * broken[0], 1)
    assert_identical([good, broken], [torch.ones(2)] * 2)
    assert optimizer.state_dict() == before


def test_a_region_brings_a_far_start_in_and_warns_only_if_it_keeps_acting():
    def run(region):
        weight = nn.Parameter(torch.tensor([100.0]))
        optimizer = tt.LangevinOptimizer([weight], 0.1, num_data=1, truncation=region, seed=0)
        descend(optimizer, lambda: (weight**4 / 4).sum(), 100)
        return weight.item()

    assert abs(run(tt.Ball(3.5))) < 2.5
    with pytest.raises(tt.DivergenceError, match="truncation="):
        run(None)
    with pytest.warns(tt.TruncationWarning, match="acted on 10 of"):
        run(tt.Ball(0.5))


def test_bad_input():
    weight = nn.Parameter(torch.zeros(1))
    for name, value in {"lr": -1, "num_data": 0, "temperature": -1, "truncation": "auto"}.items():
        with pytest.raises(ValueError, match=name):
            tt.LangevinOptimizer([weight], **{"lr": 0.1, "num_data": 1, name: value})
        with pytest.raises(ValueError, match=name):
            tt.LangevinOptimizer([{"params": [weight], name: value}], 0.1, num_data=1)
    half = nn.Parameter(torch.zeros(1, dtype=torch.bfloat16))
    with pytest.raises(TypeError, match="keep float32 weights"):
        descend(tt.LangevinOptimizer([half], 0.1, num_data=1), half.sum, 1)
    with pytest.raises(TypeError, match="group of its own"):
        descend(tt.LangevinOptimizer([half, weight], 0.1, num_data=1), lambda: half + weight, 1)


@pytest.mark.parametrize("own_groups", [False, True])
def test_a_head_that_few_minibatches_use_gets_its_whole_posterior(own_groups):
    tasks, n, data = 4, 25, torch.randn(4, 25, 500)
    heads = [nn.Parameter(each.mean(0)) for each in data]
    groups = [{"params": [head]} for head in heads] if own_groups else heads
    optimizer = tt.LangevinOptimizer(groups, 4e-4, num_data=100, weight_decay=1 / 100, seed=0)
    for k in torch.randint(tasks, (400,)).tolist():
        descend(optimizer, lambda k=k: (data[k] - heads[k]).square().sum(-1).mean() / 2, 1)
    offsets = torch.stack(heads).detach() - data.sum(1) / (n + 1)
    # A head's variance swells and shrinks by about a tenth, with the wait since its last use.
    assert_mean((n + 1) * offsets.flatten() ** 2, 1, resolves=0.3, bias=0.1)


@pytest.mark.parametrize("options", [{}, {"momentum": 0.5, "preconditioner": "rmsprop"}])
def test_a_gradient_of_none_is_one_of_zero_also_after_resuming(options):
    def run(set_to_none):
        heads = [nn.Parameter(torch.ones(3)) for _ in range(3)]
        saved = tt.LangevinOptimizer(heads, 0.01, num_data=5, seed=0, **options).state_dict()
        for k in 0, 1, 0, 0, 1:
            optimizer = tt.LangevinOptimizer(heads, 1.0, num_data=1)
            optimizer.load_state_dict(saved)
            optimizer.zero_grad(set_to_none)
            heads[k].square().sum().backward()
            optimizer.step()
            saved = optimizer.state_dict()
        return heads

    assert_identical(run(True), run(False))


def test_an_unused_weight_samples_its_prior_and_a_frozen_one_stays():
    unused, frozen = nn.Parameter(torch.zeros(4000)), nn.Parameter(torch.zeros(2), False)
    optimizer = tt.LangevinOptimizer([unused, frozen], 0.02, num_data=2, weight_decay=1, seed=0)
    for _ in range(100):
        optimizer.step()
    assert_mean(unused.detach() ** 2, 0.5 / 0.98, resolves=0.05)
    assert not frozen.any()
