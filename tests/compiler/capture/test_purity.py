"""A function that is not pure gives the draws that it gives eagerly, whatever `compile=` picks."""

import collections
import functools
import itertools
import logging
import random
import time

import numpy as np
import pytest
import torch
from torch import nn

import tem_torch as tt

from helpers import assert_identical, quadratic

X0 = torch.linspace(-2, 2, 24).view(8, 3)
SWITCH = 1500
calls = 0


def switched(x, count):
    return quadratic(x - (5 if count >= SWITCH else 0))


def by_global():
    global calls
    calls = 0

    def energy(x):
        global calls
        calls += 1
        return switched(x, calls)

    return energy


def by_nonlocal():
    count = 0

    def energy(x):
        nonlocal count
        count += 1
        return switched(x, count)

    return energy


def by(make, bump):
    def build():
        holder = make()
        return lambda x: switched(x, bump(holder))

    return build


def bump_first(holder):
    holder[0] += 1
    return holder[0]


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = Slotted()

    def forward(self, x):
        return switched(x, self.inner.tick())


class Slotted:
    __slots__ = ("count",)

    def __init__(self):
        self.count = 0

    def tick(self):
        self.count += 1
        return self.count


def by_class():
    class Energy:
        count = 0

        def __call__(self, x):
            type(self).count += 1
            return switched(x, self.count)

    return Energy()


def by_hook():
    seen, layer = [], nn.Identity()
    layer.register_forward_hook(lambda *_: seen.append(1))
    return lambda x: switched(layer(x), len(seen))


def by_default_argument():
    def energy(x, seen=[0]):  # noqa: B006
        return switched(x, bump_first(seen))

    return energy


def by_import():
    def energy(x):
        from random import random

        return quadratic(x - random())

    return energy


def by_backward():
    seen = [0]

    class Scaled(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            return gradient * (1 + (bump_first(seen) > SWITCH))

    return lambda x: quadratic(Scaled.apply(x))


IMPURE = {
    "a global": by_global,
    "a nonlocal": by_nonlocal,
    "a list": by(lambda: [0], bump_first),
    "a dict": by(collections.Counter, bump_first),
    "a growing list": by(list, lambda seen: seen.append(0) or len(seen)),
    "an array": by(lambda: np.zeros(1), bump_first),
    "a buffer": by(lambda: torch.zeros(1), bump_first),
    "an iterator": by(itertools.count, next),
    "a generator": by(lambda: (step for step in range(10**6)), next),
    "a bound __next__": by(lambda: itertools.count().__next__, lambda tick: tick()),
    "a partial": by(lambda: functools.partial(next, itertools.count()), lambda tick: tick()),
    "a deque": by(lambda: collections.deque(range(10**4)), collections.deque.popleft),
    "a slot in a module": Counting,
    "a class attribute": by_class,
    "a hook": by_hook,
    "a default argument": by_default_argument,
    "an import": by_import,
    "a backward pass": by_backward,
    "NumPy's generator": lambda: lambda x: quadratic(x - np.random.rand()),  # noqa: NPY002
    "torch's generator": lambda: lambda x: quadratic(x - torch.randn(3)),
    "torch's generator, in Python": lambda: lambda x: quadratic(x - torch.rand(()).item()),
    "a generator of its own": by(
        lambda: torch.Generator().manual_seed(0), lambda g: 2 * SWITCH * torch.rand((), generator=g)
    ),
    "a seed of its own": lambda: lambda x: (torch.manual_seed(1), quadratic(x - torch.rand(3)))[1],
    "an extension's object": by(
        lambda: np.random.PCG64(0), lambda bits: int(bits.random_raw()) % (2 * SWITCH)
    ),
    "NumPy": lambda: lambda x: quadratic(x - torch.from_numpy(np.sin(x.detach().numpy()))),
    "tolist": lambda: lambda x: quadratic(x - torch.tensor(x.tolist()).sin()),
    "a swallowed refusal": lambda: swallowing,
    "other rows": lambda: lambda x: quadratic(x - x.mean(0).detach() / 2),
}


def swallowing(x):
    try:
        return quadratic(x) * (1 + (x.sum().item() > 0))
    except Exception:
        return quadratic(x)


def draws(energy, compile, steps=SWITCH + 100):
    random.seed(0), np.random.seed(0), torch.manual_seed(0)  # noqa: NPY002
    kernel = tt.TEM(energy, step_size=0.1, truncation=None)
    return tt.sample(kernel, X0, 2, thin=steps // 2, seed=0, compile=compile, progress=False)


@pytest.mark.parametrize("kind", IMPURE)
def test_an_impure_function_keeps_its_eager_draws(kind):
    run = draws(IMPURE[kind](), "auto")
    assert run.report.backend_reason.startswith("compiling failed: ")
    assert_identical(run.samples, draws(IMPURE[kind](), False).samples)


def test_a_clock_is_refused_by_name():
    with pytest.raises(RuntimeError, match="uses `time`"):
        draws(lambda x: quadratic(x) * (time.time() > 0), "native")


class Tidy(nn.Module):
    """It holds much that changes, and its energy touches none of it."""

    def __init__(self):
        super().__init__()
        self.layer, self.batches, self.rng = nn.Linear(3, 1), iter(range(9)), random.Random()
        self.log, self.scales = logging.getLogger("tidy"), np.array([1.0, 2.0, 3.0])

    def forward(self, x):
        terms = []
        for column, scale in zip(x.unbind(1), self.scales.tolist(), strict=True):
            terms.append(scale * column**2)
        self.log.debug("evaluated")
        return sum(terms) + self.layer(x)[:, 0] * np.sqrt(2)

    def train_step(self):
        return next(self.batches) + self.rng.random()


@pytest.mark.parametrize(
    "energy",
    [
        Tidy(),
        lambda x: quadratic(x) * len(x) / 8,
        lambda x: quadratic(x - X0),
        lambda x: quadratic(x) + torch.zeros(len(x)).add_(x[:, 0]),
        lambda x: quadratic(x) if X0.max() > 0 else x.sum(-1),
        lambda x: quadratic(x) + x.sin()[torch.arange(len(x)), (X0[:, 0] > 0).long()],
    ],
    ids=["module", "len", "a row a chain", "in place", "a branch on data", "a label a chain"],
)
def test_a_pure_function_runs_native(energy):
    run = draws(energy, "auto")
    assert run.report.compiler == "native"
    torch.testing.assert_close(run.samples, draws(energy, False).samples, rtol=1e-4, atol=1e-4)


def test_recording_leaves_a_spectral_norms_weights_whole():
    layer = nn.utils.parametrizations.spectral_norm(nn.Linear(3, 4)).eval()
    before = {name: value.clone() for name, value in layer.state_dict().items()}
    assert draws(lambda x: quadratic(layer(x)) + quadratic(x), "auto").report.compiler == "native"
    assert_identical(dict(layer.state_dict()), before)
