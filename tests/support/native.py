"""Runs a function of a batch as native code, without the check that real runs make."""

import contextlib
from unittest import mock

import torch

from tem_torch.compiler.capture import Captured
from tem_torch.compiler.capture.record import record
from tem_torch.compiler.native import function, loops, program, reductions
from tem_torch.compiler.native.cuda.target import Gpu
from tem_torch.compiler.native.function import NativeFunction
from tem_torch.compiler.native.schedule import Schedule

from pretend_driver import pretend_driver

# Whether the chains get the lanes, and whether threads work in teams.
SCHEDULES = {
    "chains": (True, False),
    "chains in teams": (True, True),
    "coordinates": (False, False),
    "coordinates in teams": (False, True),
}
# The schedule of a CUDA kernel, which the host then runs.
KERNEL = "CUDA kernel"


@contextlib.contextmanager
def scheduled(name, threads=3):
    """Whatever the sizes. A team then divides every loop that it can."""
    if name == KERNEL:
        with pretend_driver() as driver:
            schedule = Schedule(Gpu.of(driver.device), 1)
            with mock.patch.object(function, "best_schedule", return_value=schedule):
                yield driver
        return
    across_chains, shared = SCHEDULES[name]

    def chosen(work, *_counts):
        return Schedule.of(work.rows, work.size, work.dtype, across_chains)._replace(shared=shared)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(function, "best_schedule", chosen))
        if shared:
            for module in loops, reductions:
                stack.enter_context(mock.patch.object(module, "WORTH_DIVIDING", 0))
            limits = {"_WORTH_A_THREAD": 1, "_WORTH_A_MEMBER": 1, "_CACHED_SCRATCH": -1}
            stack.enter_context(mock.patch.multiple(program, **limits))
            stack.enter_context(
                mock.patch("tem_torch.compiler.native.target.Target.threads", threads)
            )
        yield


def compiled(function, x, of_one_chain=False):
    recording = record(function, [x[:1] if of_one_chain else x])
    return NativeFunction(
        Captured(recording, x, recording.results, function, of_one_chain, checked=True)
    )


def with_gradient(function):
    """The function's value, and the gradient of a weighted sum of it."""

    def both(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = function(x)
            if not value.requires_grad:
                return [value]
            weights = torch.arange(1, value[0].numel() + 1).to(x).sin().view(value.shape[1:])
            weights = torch.ones_like(value) * weights
            (slope,) = torch.autograd.grad(value, x, weights, materialize_grads=True)
        return [value.detach(), slope]

    return both


def assert_matches(found, expected, roundings=200):
    """With the same NaNs and infinities. Sums cancel, so a row's largest value sets its scale."""
    for new, old in zip(found, expected, strict=True):
        assert (new.shape, new.dtype) == (old.shape, old.dtype)
        if not old.is_floating_point() or not old.numel():
            assert new.equal(old)
            continue
        new, old = new.reshape(len(old), -1), old.reshape(len(old), -1)
        scale = 1 + old.abs().nan_to_num(0, 0).amax(1, keepdim=True)
        slack = roundings * torch.finfo(old.dtype).eps
        torch.testing.assert_close(new / scale, old / scale, rtol=0, atol=slack, equal_nan=True)
