"""Every pointwise rule at the edges of its domain, and long reductions against float64."""

import math

import mpmath
import pytest
import torch
import torch.nn.functional as F

import tem_torch as tt
from tem_torch.compiler.native.rules.pointwise import _FORMULAS

from helpers import assert_mean
from native import compiled, scheduled

aten = torch.ops.aten
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])


def edges(dtype):
    """Subnormal numbers, the ends of the range, and where squares and exponentials leave it."""
    info = torch.finfo(dtype)
    sizes = [0, info.tiny / 1000, info.tiny, info.tiny**0.5 / 9, info.eps / 4, 1e-3, 0.5]
    sizes += [1 - info.eps, 1, 1 + info.eps, 2, 3, 19.5, 21, 45, math.log(info.max) - 0.3]
    sizes += [
        math.log(info.max) + 0.3,
        1e4 + 0.5,
        9 * info.max**0.5,
        info.max / 3,
        info.max,
        math.inf,
    ]
    return torch.tensor([*sizes, *(-each for each in sizes), math.nan], dtype=dtype)


def of_gradient(name, *settings):
    return lambda x: getattr(aten, name)(torch.ones_like(x), x, *settings)


OF_TWO = {
    **{
        name: getattr(aten, name)
        for name in """add sub rsub mul div atan2 copysign logaddexp maximum minimum clamp_min
        clamp_max xlogy special_xlog1py hypot pow fmod remainder""".split()  # noqa: SIM905
    },
    "shared divisor": lambda x, y: (torch.stack([x, 2 * x], -1) / y[..., None])[..., 0],
}
OF_ONE = {
    "addcmul": lambda x: torch.addcmul(x, x, x, value=0.5),
    "addcdiv": lambda x: torch.addcdiv(x, x, x.new_full((), 3)),
    "lerp": lambda x: torch.lerp(x.new_ones(()), x, 0.75),
    "clamp": lambda x: x.clamp(-1, 2),
    "softplus": F.softplus,
    "log_sigmoid_forward": F.logsigmoid,
    "log_sigmoid_backward": lambda x: torch.func.vjp(F.logsigmoid, x)[1](torch.ones_like(x))[0],
    "softplus_backward": of_gradient("softplus_backward", 1, 20),
    "threshold_backward": of_gradient("threshold_backward", 0),
    "leaky_relu_backward": of_gradient("leaky_relu_backward", 0.1, False),
    "elu_backward": lambda x: aten.elu_backward(torch.ones_like(x), 1, 1, 1, False, x),
    **{
        f"{each}_backward": of_gradient(f"{each}_backward")
        for each in ("sigmoid", "tanh", "silu", "gelu")
    },
    **{f"x ** {power}": lambda x, power=power: x**power for power in (-3, -2, -0.5, 0.5, 1.5, 5)},
    "a third": lambda x: x / 3,
}
OF_ONE |= {
    name: getattr(aten, name)
    for name in _FORMULAS.keys() - OF_ONE.keys() - OF_TWO.keys()
    if not name.startswith("bitwise")
}


# Torch's own float64 overflows early in these, or loses the tail or a pole's neighbourhood.
EXACT = {
    "cosh": mpmath.cosh,
    "sinh": mpmath.sinh,
    "gelu": lambda x: x * mpmath.ncdf(x),
    "gelu_backward": lambda x: mpmath.ncdf(x) + x * mpmath.npdf(x),
    "digamma": mpmath.digamma,
}


def assert_as_good_as_torch(name, *columns):
    """Either torch's value or the true one will do, where the two differ."""
    function = (OF_ONE | OF_TWO)[name]
    x, info = torch.stack(columns, 1), torch.finfo(columns[0].dtype)
    (found,) = compiled(lambda x: [function(*x.unbind(1))], x)(x)
    own, true = function(*columns), function(*x.double().unbind(1))
    for row, point in enumerate(x[:, 0].tolist() if name in EXACT else ()):
        if abs(point) < 1000 and own[row].isfinite() | (abs(point) > 50):
            true[row] = float(EXACT[name](mpmath.mpf(point)))
    # A result is only as exact as its argument, whose rounding an exponential magnifies.
    share = 16 * info.eps * (1 + x.abs().amax(1).clamp_max(1000).nan_to_num(0))
    floor = 64 * (info.eps if name == "lgamma" else info.tiny)

    def near(value):
        ours, value = (each.clamp(-info.max, info.max) for each in (found, value))
        return ((ours - value).abs() <= share * value.abs() + floor) | (
            ours.isnan() & value.isnan()
        )

    wrong = ~(near(own) | near(true.to(x.dtype)))
    assert not wrong.any(), torch.cat([x, found[:, None], own[:, None]], 1)[wrong].tolist()


@every_dtype
@pytest.mark.parametrize("name", sorted(OF_ONE))
def test_a_rule_at_the_edges_of_its_domain(name, dtype):
    assert_as_good_as_torch(name, edges(dtype))


@every_dtype
@pytest.mark.parametrize("name", OF_TWO)
def test_a_rule_at_every_pair_of_edges(name, dtype):
    assert_as_good_as_torch(name, *torch.cartesian_prod(edges(dtype), edges(dtype)).T)


def test_a_mean_of_ones_is_one_and_nine_in_ten_is_not_more():
    def means(x):
        return [torch.stack([x[:, :n].mean(-1) for n in (10, 41, 47, 49, 55, 1000)], 1)]

    x = torch.ones(2, 1000)
    x[1, 0] = 0
    (found,) = compiled(means, x)(x)
    assert found.equal(means(x)[0])


FLIPS = (torch.rand(10**6, generator=torch.Generator().manual_seed(0)) < 0.3).float()
REDUCTIONS = {
    # Its terms take two values, so their rounding errors do not cancel.
    "likelihood": lambda x: (F.softplus(x) - FLIPS.to(x) * x).sum(-1),
    "mean": lambda x: (x + FLIPS.to(x)).mean(-1),
    "variance": lambda x: (x * FLIPS.to(x) + 100).var(-1),
    "norm": lambda x: (x + FLIPS.to(x)).norm(dim=-1),
    "logsumexp": lambda x: (x * FLIPS.to(x)).logsumexp(-1),
    "dot": lambda x: (x + FLIPS.to(x)) @ FLIPS.to(x),
    "rows": lambda x: (x + FLIPS.to(x)).view(len(x), 10, -1).sum(-1)[:, 3],
    "columns": lambda x: (x + FLIPS.to(x)).view(len(x), -1, 10).sum(1)[:, 3],
    "cumsum": lambda x: (x + FLIPS.to(x)).cumsum(-1)[:, -1],
}


@pytest.mark.parametrize("schedule", ["chains", "coordinates in teams"])
@pytest.mark.parametrize("name", REDUCTIONS)
def test_a_reduction_of_a_million_terms_is_right_to_a_few_roundings(name, schedule):
    x, reduce = torch.linspace(-1.3, -0.6, 5)[:, None], REDUCTIONS[name]
    with scheduled(schedule):
        (found,) = compiled(lambda x: [reduce(x)], x)(x)
    errors = [(each / reduce(x.double()) - 1).abs().max() for each in (found, reduce(x))]
    assert errors[0] < max(1.1 * errors[1].clamp_max(1e-5), 3 * torch.finfo(x.dtype).eps)


@pytest.mark.slow
def test_mala_on_a_million_rows_accepts_as_often_as_with_torchs_sums():
    kernel = tt.MALA(REDUCTIONS["likelihood"], step_size=1e-6, truncation=None)
    x0 = torch.logit(FLIPS.mean()).expand(8, 1)
    rate = tt.sample(kernel, x0, thin=600, seed=0, compile="native").report.acceptance_rate
    assert rate.mean() > 0.955  # Exact sums give 0.98, torch's 0.97, and plain ones 0.52.


def test_mala_reaches_the_far_tail_of_a_normal_score():
    def score(x):
        return torch.special.ndtri((-x).exp())

    # In terms of the score, the target is N(−10, 0.1²), where p is about 1e-23.
    def energy(x):
        return (50 * (score(x) + 10) ** 2 + x - score(x) ** 2 / 2)[:, 0]

    kernel = tt.MALA(energy, step_size=0.5, truncation=None)
    x0 = torch.full((256, 1), 50.0, dtype=torch.float64)
    run = tt.sample(kernel, x0, 10, thin=10, warmup_steps=40, seed=0, compile="native")
    assert_mean(score(run.samples), -10, resolves=0.02)
