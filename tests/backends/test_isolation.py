"""Runs on threads, in forked children, and where memory may not be made executable."""

import contextlib
import gc
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils import _python_dispatch

import tem_torch as tt
from tem_torch._util.generators import seeded_generators
from tem_torch._util.isolation import uncompiled
from tem_torch._util.layers import steady_layers
from tem_torch._util.overlap import ignoring_warnings
from tem_torch.compiler.capture import capture
from tem_torch.compiler.capture.graph import NotCompilable

from helpers import assert_identical, quadratic


def overlapping(run):
    """`run(wait)` on two threads, of which the first to reach `wait` is also the first to leave."""
    inside, leave = threading.Semaphore(0), [threading.Event(), threading.Event()]

    def waiting(index):
        def wait():
            inside.release()
            assert leave[index].wait(60)

        return wait

    with ThreadPoolExecutor(2) as pool:
        jobs = []
        for index in range(2):
            jobs.append(pool.submit(run, waiting(index)))
            assert inside.acquire(timeout=60)
        return [event.set() or job.result() for event, job in zip(leave, jobs, strict=True)]


@pytest.mark.filterwarnings("ignore:The energy has")
def test_layers_stay_steady_for_the_later_call_and_are_restored_after_it():
    net = nn.Sequential(nn.Dropout(), nn.MultiheadAttention(2, 1, dropout=0.5))

    def run(wait):
        with steady_layers(net):
            wait()
            return net[0].training, net[1].dropout

    assert overlapping(run) == [(False, 0.0)] * 2
    assert (net[0].training, net[1].dropout) == (True, 0.5)


def test_generators_warnings_and_torch_compile_are_left_as_they_were():
    graphs = []
    compiled = torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(1) or graph)
    generator, filters = torch.get_rng_state(), list(warnings.filters)

    def run(wait):
        with seeded_generators(1), ignoring_warnings(), uncompiled():
            wait()

    overlapping(run)
    assert_identical(torch.get_rng_state(), generator)
    assert warnings.filters == filters
    compiled(torch.ones(2))
    assert graphs == [1]


def test_recordings_that_overlap_leave_no_trace():
    def run(wait):
        with contextlib.suppress(NotCompilable):
            capture(lambda x: [wait() or x + 1], torch.ones(2, 2))

    overlapping(run)
    assert gc.isenabled()
    assert not _python_dispatch.is_in_torch_dispatch_mode()
    if sys.version_info >= (3, 12):
        assert "tem-torch" not in map(sys.monitoring.get_tool, range(6))


def test_threads_that_share_an_energy_each_get_their_own_draws():
    net = nn.Linear(2, 3)
    kernel = tt.TEM(lambda x: quadratic(net(x)), step_size=0.01, truncation=None)

    def job(seed):
        return tt.sample(kernel, torch.zeros(8, 2), thin=50, seed=seed, compile="native").samples

    with ThreadPoolExecutor(2) as pool:
        assert_identical(list(pool.map(job, range(12))), list(map(job, range(12))))


def printed_by(script, **variables):
    command, variables = [sys.executable, "-c", script], os.environ | variables
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


FORKING = """
import os, signal, sys, torch
torch.set_num_threads(2)
x0 = torch.zeros(2**17, 2)
def in_a_child(imported):
    if os.fork():
        return os.wait()
    signal.alarm(60)
    threads = torch.get_num_threads()
    import tem_torch as tt
    kernel = tt.TEM(lambda x: x.square().sum(-1), step_size=0.1, truncation=None)
    for compile in "native", False:
        run = tt.sample(kernel, x0, thin=3, seed=0, compile=compile)
        print(run.report.backend, torch.get_num_threads() - threads, flush=True)
    if imported:
        print(len(tt.sample(kernel, x0[:64], 1000, seed=0, progress=False).summary().mean))
        sys.stdout.flush()
    os._exit(0)
in_a_child(False)
import tem_torch
in_a_child(True)
print(int(x0.exp().mean()))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, torch is not safe to fork")
def test_a_forked_child_runs_although_its_parent_has_used_torchs_threads():
    assert printed_by(FORKING) == ["compiled", "0", "eager", "0"] * 2 + ["2", "1"]


DENYING = """
import ctypes, torch, tem_torch as tt
def run(dtype, compile):
    kernel = tt.MALA(lambda x: x.square().sum(-1), step_size=0.1)
    return tt.sample(kernel, torch.zeros(8, 3, dtype=dtype), 3, thin=100, seed=0, compile=compile)
before = run(torch.float32, False).samples
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE
    raise SystemExit(print("unsupported"))
run(torch.float64, False)
after = run(torch.float32, "auto")
print(after.report.backend, torch.allclose(after.samples, before, atol=1e-5))
try:
    run(torch.float32, "native")
except RuntimeError as error:
    print("executable" in str(error))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the switch is Linux's")
def test_without_executable_memory_torch_draws_the_same_noise():
    if (words := printed_by(DENYING)) == ["unsupported"]:
        pytest.skip("this kernel cannot deny executable memory")
    assert words == ["eager", "True", "True"]
