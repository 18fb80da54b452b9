"""What a GPU has in place of the C library, compiled for the host."""

import ctypes
import functools
import math
import struct

import mpmath
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tem_torch.compiler.jit import libm
from tem_torch.compiler.jit.builder import Module
from tem_torch.compiler.jit.machine import MachineCode


@functools.cache
def machine_code():
    module = Module()
    module.parts |= dict.fromkeys(libm.NAMES, "")
    libm.define_missing(module)
    # Under these names, the loader could not take the C library's for them.
    for name in libm.NAMES:
        module.parts[name] = module.parts[name].replace(f"@{name}(", f"@our_{name}(")
    return MachineCode(module)


def ours(name, *arguments):
    kind = ctypes.CFUNCTYPE(*[ctypes.c_double] * (1 + len(arguments)))
    return kind(machine_code().address(f"our_{name}"))(*arguments)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sines_of_every_large_exponent(name):
    with mpmath.workprec(1200):
        for exponent in range(1, 1024):
            x = (-1) ** exponent * math.ldexp(1 + exponent * 0.6180339887498949 % 1, exponent)
            assert abs(ours(name, x) - getattr(mpmath, name)(x)) < 4e-16, x
    assert math.isnan(ours(name, math.inf))


@settings(max_examples=300)
@given(st.floats(), st.floats())
@example(1.7e308, 5e-324)
@example(-6.0, 3.0)
@example(1.0, math.inf)
@example(1.0, 0.0)
def test_fmod_is_exact(x, y):
    if y == 0 or math.isnan(y) or not math.isfinite(x):
        assert math.isnan(ours("fmod", x, y))
    else:
        assert struct.pack("d", ours("fmod", x, y)) == struct.pack("d", math.fmod(x, y))
