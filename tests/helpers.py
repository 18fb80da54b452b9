"""Energies and assertions that many tests use."""

import torch

import tem_torch as tt

KERNELS = [tt.TEM, tt.LeimkuhlerMatthews, tt.MALA, tt.BAOAB, tt.TamedEuler]
UNADJUSTED = [kernel for kernel in KERNELS if kernel is not tt.MALA]


def quadratic(x):
    return x.square().flatten(1).sum(-1) / 2


def quartic(x):
    return (x**4).flatten(1).sum(-1) / 4


def mean_and_error(values):
    """The mean of (chains, ...) values, and its standard error from the independent chains."""
    by_chain = values.double().reshape(len(values), -1).mean(1)
    return by_chain.mean().item(), by_chain.std().item() / len(values) ** 0.5


def assert_mean(values, expected, *, resolves, bias=0.0):
    """The mean is `expected`, to 4 standard errors beyond `bias`: a false alarm 1 time in 16,000.

    `resolves` is an error that the test must be sharp enough to see.
    """
    mean, error = mean_and_error(values)
    allowed = 4 * error + bias
    assert allowed < resolves, f"too noisy: allows {allowed:.4g}, must resolve {resolves:.4g}"
    assert abs(mean - expected) <= allowed, f"{mean:.5g} ± {error:.2g}, expected {expected:.5g}"


def assert_identical(a, b):
    torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True)
