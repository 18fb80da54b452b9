"""The vector functions, against mpmath, over their whole range and at its edges."""

import math

import mpmath
import pytest
import torch

from native import compiled

EDGES = [0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 0.5, math.inf, -math.inf, math.nan, 1e30, -1e30, 1e-42]
SIZES = torch.logspace(-8, 1.8, 300, dtype=torch.float64)
BOTH_SIGNS = torch.cat([SIZES, -SIZES])
WIDE = torch.logspace(-37, 37, 300, dtype=torch.float64)


def normal_quantile(p):
    start = torch.special.ndtri(torch.tensor(float(p), dtype=torch.float64)).item()
    return mpmath.findroot(lambda x: mpmath.ncdf(x) / p - 1, start)


# Each function, its exact form, where it is tried, and the size below which errors are absolute.
FUNCTIONS = {
    "exp": (torch.exp, mpmath.exp, BOTH_SIGNS, 0),
    "expm1": (torch.expm1, mpmath.expm1, BOTH_SIGNS, 0),
    "log": (torch.log, mpmath.log, torch.cat([WIDE, 1 + SIZES]), 0),
    "log1p": (torch.log1p, mpmath.log1p, torch.cat([WIDE, -SIZES / 64]), 0),
    "sin": (torch.sin, mpmath.sin, torch.cat([BOTH_SIGNS, SIZES * 200, SIZES * 1e7, WIDE]), 0),
    "cos": (torch.cos, mpmath.cos, torch.cat([BOTH_SIGNS, SIZES * 200, SIZES * 1e7, WIDE]), 0),
    "tanh": (torch.tanh, mpmath.tanh, BOTH_SIGNS, 0),
    "atan": (torch.atan, mpmath.atan, torch.cat([BOTH_SIGNS, WIDE]), 0),
    "asinh": (torch.asinh, mpmath.asinh, torch.cat([BOTH_SIGNS, WIDE]), 0),
    "sinh": (torch.sinh, mpmath.sinh, BOTH_SIGNS, 0),
    "erf": (torch.erf, mpmath.erf, BOTH_SIGNS, 0),
    "erfc": (torch.erfc, mpmath.erfc, BOTH_SIGNS / 16, 0),
    "erfinv": (torch.erfinv, mpmath.erfinv, torch.cat([BOTH_SIGNS / 64, 1 - SIZES[150:] / 64]), 0),
    "ndtri": (
        torch.special.ndtri,
        normal_quantile,
        torch.cat([WIDE[:145], 1 - SIZES[150:] / 64]),
        0,
    ),
    "lgamma": (
        torch.lgamma,
        lambda x: mpmath.loggamma(x).real,
        torch.cat([BOTH_SIGNS, SIZES * 1e9]),
        10,
    ),
    "digamma": (torch.digamma, mpmath.digamma, torch.cat([BOTH_SIGNS, SIZES * 1e9]), 3),
    "trigamma": (lambda x: x.polygamma(1), lambda x: mpmath.psi(1, x), BOTH_SIGNS[::3], 0),
}
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])


@every_dtype
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_right_to_a_few_roundings_and_at_its_edges(name, dtype):
    function, exact, points, floor = FUNCTIONS[name]
    x = torch.cat([points, torch.tensor(EDGES, dtype=torch.float64)]).to(dtype)[:, None]
    (found,) = compiled(lambda x: [function(x)], x)(x)
    with mpmath.workdps(50):
        values = [float(exact(mpmath.mpf(each))) for each in x[: len(points), 0].tolist()]
    expected = torch.tensor(values, dtype=torch.float64)
    error = (found[: len(points), 0] - expected).abs() / expected.abs().clamp_min(floor + 1e-300)
    assert error.max() < 16 * torch.finfo(dtype).eps
    if name != "trigamma":  # At its poles, torch gives large finite numbers.
        edges = function(x[len(points) :])
        torch.testing.assert_close(
            found[len(points) :], edges, equal_nan=True, rtol=1e-5, atol=1e-38
        )


@every_dtype
@pytest.mark.parametrize(
    "function", [torch.pow, torch.atan2, torch.fmod, torch.logaddexp, torch.maximum]
)
def test_a_function_of_two_at_every_pair_of_edges(function, dtype):
    edges = torch.tensor([*EDGES[:10], 3.0, -3.0, -2.5, 7.25], dtype=dtype)
    x = torch.cartesian_prod(edges, edges)
    (found,) = compiled(lambda x: [function(x[:, 0], x[:, 1])], x)(x)
    torch.testing.assert_close(found, function(x[:, 0], x[:, 1]), equal_nan=True)
