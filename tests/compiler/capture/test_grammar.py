"""Functions built from holders of state, and from ways to change it, against their eager draws."""

import collections
import functools
import itertools
import random
import threading
import types

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

import tem_torch as tt

from helpers import KERNELS, assert_identical, quadratic

X0 = torch.linspace(-2, 2, 24).view(8, 3)
STEPS, LATE = 240, 150


# A holder returns the functions that read and write one value in it.
def closure(value):
    def write(new):
        nonlocal value
        value = new

    return lambda: value, write


def a_global(value):
    scope = {"__name__": "settings", "value": value}
    exec("def read(): return value\ndef write(new):\n global value\n value = new", scope)
    return scope["read"], scope["write"]


def attribute_of(make):
    def holder(value):
        owner = make()
        owner.value = value

        def write(new):
            owner.value = new

        return lambda: owner.value, write

    return holder


def by_computed_name(value):
    owner, name = Plain(), "".join(["val", "ue"])
    setattr(owner, name, value)
    return lambda: getattr(owner, name), functools.partial(setattr, owner, name)


def item_of(make):
    def holder(value):
        owner = make([value])
        return lambda: owner[0], functools.partial(owner.__setitem__, 0)

    return holder


def behind_methods(base, make):
    class Store(base):
        def read(self):
            return self[0]

        def write(self, new):
            self[0] = new

    def holder(value):
        store = Store(make([value]))
        return lambda: store.read(), lambda new: store.write(new)

    return holder


def default_argument(value):
    def box(held=[value]):  # noqa: B006
        return held

    return lambda: box()[0], lambda new: box().__setitem__(0, new)


def memoised(value):
    box = functools.cache(lambda: [value])
    return lambda: box()[0], lambda new: box().__setitem__(0, new)


def parameter(value, in_place):
    layer = nn.Module()
    layer.level = nn.Parameter(torch.tensor(float(value)), requires_grad=False)

    def write(new):
        if in_place:
            layer.level.data.fill_(new)
        else:
            layer.level.data = torch.tensor(float(new))

    return lambda: layer.level.item(), write


def tensor_through_numpy(value):
    tensor = torch.tensor([float(value)])
    return lambda: tensor.item(), lambda new: tensor.numpy().fill(new)


def optimizer_setting(value):
    optimizer = torch.optim.SGD([nn.Parameter(torch.zeros(1))], lr=value)
    return lambda: optimizer.param_groups[0]["lr"], lambda v: optimizer.param_groups[0].update(lr=v)


class Plain:
    pass


class Slotted:
    __slots__ = ("value",)


class Table(dict):
    pass


OF_ANYTHING = {
    "closure": closure,
    "global": a_global,
    "attribute": attribute_of(Plain),
    "slot": attribute_of(Slotted),
    "class": attribute_of(lambda: type("Settings", (), {})),
    "function": attribute_of(lambda: lambda: None),
    "module": attribute_of(lambda: types.ModuleType("settings")),
    "namespace": attribute_of(types.SimpleNamespace),
    "layer": attribute_of(nn.Identity),
    "tensor's attribute": attribute_of(lambda: torch.zeros(1)),
    "dict's attribute": attribute_of(Table),
    "thread's own": attribute_of(threading.local),
    "computed name": by_computed_name,
    "list": item_of(list),
    "UserList": item_of(collections.UserList),
    "ChainMap": item_of(lambda values: collections.ChainMap(dict(enumerate(values)))),
    "list subclass": behind_methods(list, list),
    "dict subclass": behind_methods(dict, enumerate),
    "deque subclass": behind_methods(collections.deque, list),
    "default argument": default_argument,
    "memoised": memoised,
}
OF_NUMBERS = {
    "array": item_of(lambda values: np.array(values, float)),
    "parameter's data": functools.partial(parameter, in_place=False),
    "parameter in place": functools.partial(parameter, in_place=True),
    "tensor through NumPy": tensor_through_numpy,
    "optimizer": optimizer_setting,
}
HOLDERS = OF_ANYTHING | OF_NUMBERS


# A change takes a holder, and returns a function that gives the energy's centre.
def constant(holder):
    read, _ = holder(1)
    return lambda: float(read())


def never_reached(holder):
    read, write = holder(1)
    return lambda: float(read()) if read() else write(random.random())


def count(holder, centre=lambda calls: calls / STEPS):
    read, write = holder(0)

    def change():
        write(read() + 1)
        return centre(float(read()))

    return change


def assign(holder):
    read, write = holder(1)

    def change():
        centre = float(read())
        write(3 - centre)
        return centre

    return change


def switch_late(holder):
    return count(holder, lambda calls: 5.0 * (calls > LATE))


def using(make, use):
    def change(holder):
        read, _ = holder(make())
        return lambda: float(use(read()))

    return change


PURE = {"constant": constant, "never reached": never_reached}
OF_A_NUMBER = {"count": count, "assign": assign, "switch late": switch_late}
OF_AN_OBJECT = {
    "draw": using(lambda: np.random.default_rng(0), lambda rng: rng.normal()),
    "draw rarely": using(lambda: random.Random(0), lambda rng: 5 * (rng.random() < 0.02)),
    "draw in SciPy": using(lambda: scipy.stats.bernoulli(0.02), lambda law: 5 * law.rvs()),
    "iterate": using(lambda: itertools.cycle([0, 1, 2]), next),
    "iterate late": using(lambda: (5 * (n > LATE) for n in itertools.count()), next),
    "append": using(list, lambda seen: seen.append(0) or 5 * (len(seen) > LATE)),
}


# A form takes that function, and returns the kernel's arguments.
def as_module(centre):
    class Energy(nn.Module):
        def forward(self, x):
            return quadratic(x - centre())

    return {"potential": nn.Sequential(nn.Identity(), Energy())}


def as_hook(centre):
    layer = nn.Identity()
    layer.register_forward_hook(lambda _layer, _x, y: y - centre())
    return {"potential": lambda x: quadratic(layer(x))}


FORMS = {
    "function": lambda centre: {"potential": lambda x: quadratic(x - centre())},
    "partial": lambda centre: {
        "potential": functools.partial(lambda get, x: quadratic(x - get()), centre)
    },
    "gradient": lambda centre: {
        "potential": quadratic,
        "gradient": torch.no_grad()(lambda x: x - centre()),
    },
    "one point": lambda centre: {
        "potential": lambda x: (x - centre()).square().sum() / 2,
        "batched": False,
    },
    "module": as_module,
    "hook": as_hook,
}


def outcome(holder, change, form, Kernel, compile):
    random.seed(0), np.random.seed(0)  # noqa: NPY002
    kernel = Kernel(**FORMS[form](change(HOLDERS[holder])), step_size=0.1, truncation=None)
    return tt.sample(kernel, X0, 4, thin=STEPS // 4, seed=0, compile=compile, progress=False)


def assert_eager_draws(holder, change, form="function", Kernel=tt.TEM):
    auto, eager = (outcome(holder, change, form, Kernel, each) for each in ("auto", False))
    assert auto.report.backend_reason.startswith("compiling failed: ")
    assert_identical(auto.samples, eager.samples)


def assert_compiles(holder, change, form="function", Kernel=tt.TEM):
    native, eager = (outcome(holder, change, form, Kernel, each) for each in ("native", False))
    torch.testing.assert_close(native.samples, eager.samples, rtol=1e-4, atol=1e-4)


def one_of(table):
    return st.sampled_from(list(table))


IMPURE = st.tuples(one_of(HOLDERS), one_of(OF_A_NUMBER.values())) | st.tuples(
    one_of(OF_ANYTHING), one_of(OF_AN_OBJECT.values())
)
WITHOUT_WARM_UP = [
    functools.partial(each, num_steps=2, friction=1.0) if each is tt.MALT else each
    for each in KERNELS
]
# A target that moves may well be warned of.
pytestmark = pytest.mark.filterwarnings("ignore:(?!Steps \\d+ to):tem_torch.ConvergenceWarning")


@settings(max_examples=25)
@given(IMPURE, one_of(FORMS), one_of(WITHOUT_WARM_UP))
@example((next(iter(HOLDERS)), switch_late), "function", tt.MALT)
def test_an_impure_function_gives_its_eager_draws(parts, form, Kernel):
    assert_eager_draws(*parts, form, Kernel)


@settings(max_examples=25)
@given(one_of(HOLDERS), one_of(PURE.values()), one_of(FORMS))
def test_a_pure_function_compiles(holder, change, form):
    assert_compiles(holder, change, form)


@pytest.mark.parametrize("holder", HOLDERS)
def test_each_holder_compiles_until_it_counts(holder):
    assert_compiles(holder, never_reached)
    assert_eager_draws(holder, switch_late)


@pytest.mark.slow
@pytest.mark.parametrize("holder", HOLDERS)
def test_each_holder_with_each_change(holder):
    changes = OF_A_NUMBER | (OF_AN_OBJECT if holder in OF_ANYTHING else {})
    for change, form in itertools.product(changes.values(), FORMS):
        assert_eager_draws(holder, change, form)
    for change, form in itertools.product(PURE.values(), FORMS):
        assert_compiles(holder, change, form)
