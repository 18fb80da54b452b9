"""Energies and assertions that many tests use."""

import os
import re
import socket
import subprocess
import sys

import pytest
import torch

import tem_torch as tt

KERNELS = [tt.TEM, tt.LeimkuhlerMatthews, tt.MALA, tt.BAOAB, tt.TamedEuler, tt.MALT]
UNADJUSTED = [kernel for kernel in KERNELS if kernel.scheme.weak_order]


def slow_for(cases, *costly):
    """The parameters of a test, of which the `costly` ones are left to the slow run."""
    return [pytest.param(each, marks=[pytest.mark.slow] * (each in costly)) for each in cases]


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


def warned(pattern, call, *arguments, **options):
    """The result of a seeded call, which must give a `ConvergenceWarning` that matches."""
    with pytest.warns(tt.ConvergenceWarning) as caught:
        result = call(*arguments, **{"seed": 0} | options)
    said = [str(each.message) for each in caught]
    assert any(re.search(pattern, each) for each in said), said
    return result


def torchrun(*arguments):
    """Run two ranks on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return subprocess.run(
        [*launcher, *address, *map(str, arguments)],
        env=os.environ | loopback | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
