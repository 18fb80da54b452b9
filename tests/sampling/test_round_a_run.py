"""What goes wrong just before and after a run gets the right result, or the right advice."""

import inspect
import itertools
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

import tem_torch as tt
from tem_torch._util import generators

from helpers import KERNELS, assert_identical, assert_mean, quadratic, quartic

X0 = torch.zeros(4, 2)


@pytest.mark.parametrize("calls", [900, 0])
def test_ctrl_c_hands_back_the_draws_so_far(calls):
    def energy(x):
        if next(counter) == calls:
            raise KeyboardInterrupt
        return quadratic(x)

    counter, options = itertools.count(), {"seed": 0, "compile": False}
    kernel = tt.TEM(quadratic, step_size=0.1, truncation=None)
    with pytest.raises(KeyboardInterrupt) as caught:
        tt.sample(kernel.replace(potential=energy), X0, 1000, **options)
    kept = caught.value.samples.shape[1]
    assert calls - 256 <= kept <= calls
    rest = tt.sample(kernel, caught.value.state, 1000 - kept, compile=False)
    whole = tt.sample(kernel, X0, 1000, **options)
    assert_identical(torch.cat([caught.value.samples, rest.samples], 1), whole.samples)


def test_draws_are_saved_without_loss(tmp_path):
    kernel = tt.TEM(lambda x: quadratic(x["file"]), step_size=0.1)
    run = tt.sample(kernel, {"file": X0.double()}, 3, seed=0)
    run.save(tmp_path / "draws.npz")
    with np.load(tmp_path / "draws.npz") as saved:
        assert_identical(torch.from_numpy(saved["file"]), run.samples["file"])
    with pytest.raises(ValueError, match=r"end in \.npz"):
        run.save(tmp_path / "draws.pt")


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: tt.TEM(quadratic, stepsize=1), r"TEM got .* Did you mean step_size=\?"),
        (lambda: tt.BAOAB(quadratic, lr=1), "Did you mean step_size="),
        (lambda: tt.MALT(quadratic, seed=1), r"tt\.sample\(kernel, x0, seed="),
        (lambda: tt.TEM(quadratic, friction=1), r"Only tt\.BAOAB"),
        (lambda: tt.TEM(quadratic, 0.1), "by name: drift, step_size"),
        (lambda: tt.TEM(quadratic).replace(temprature=1), "Did you mean temperature="),
        (lambda: tt.sample(tt.TEM(quadratic), X0, step_size=1), r"tt\.TEM\(U, step_size="),
        (lambda: tt.sample(tt.TEM(quadratic), X0, burn_in=1), "Did you mean warmup_steps="),
        (lambda: tt.sample(tt.TEM(quadratic), X0, num_chains=1), "first axis of x0"),
        (lambda: tt.estimate(tt.TEM(quadratic), X0, abs, 1, colour=1), "It takes kernel, init"),
        (lambda: tt.sample(tt.TEM(quadratic), X0.cfloat()), "view_as_real"),
    ],
)
def test_a_mistaken_argument_gets_advice(call, advice):
    with pytest.raises(TypeError, match=advice):
        call()


def test_a_kernels_signature_has_its_real_arguments():
    names = list(inspect.signature(tt.BAOAB).parameters)
    assert names == ["potential", "friction", *list(inspect.signature(tt.Kernel).parameters)[1:]]
    assert {"coupling", "diagnostics", "plots", "targets", "theory"} <= set(dir(tt))


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA, tt.MALT])
def test_a_nan_gradient_at_the_start_is_named(Kernel):
    with pytest.raises(tt.DivergenceError, match=r"gradient is NaN at x0.*energy is finite"):
        tt.sample(Kernel(lambda x: quadratic(x).sqrt()), X0, seed=0)


@pytest.mark.parametrize("compile", [False, "native"])
@pytest.mark.parametrize("Kernel", KERNELS)
def test_a_step_of_0_stays_put(Kernel, compile):
    kernel = Kernel(quartic, step_size=lambda step: 0.1 * (step % 3))
    draws = tt.sample(kernel, X0 + 1, 5, seed=0, compile=compile).samples
    assert_identical(draws[:, 0], X0 + 1)
    assert_identical(draws[:, 3], draws[:, 2])
    assert (draws[:, 4] != draws[:, 3]).any()


def test_reentrant_checkpointing_works_and_touches_no_grad():
    scale = torch.tensor(1.0, requires_grad=True)

    def energy(x):
        return checkpoint(lambda x: scale * quadratic(x), x, use_reentrant=True)

    run = tt.sample(tt.TEM(energy, step_size=0.1), torch.zeros(4000, 1), thin=100, seed=0)
    assert_mean(run.samples**2, 1 / 0.95, resolves=0.1)
    assert scale.grad is None


NORMS = [nn.utils.spectral_norm, parametrizations.spectral_norm, nn.utils.weight_norm]


@pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")
@pytest.mark.parametrize("norm", [*NORMS, parametrizations.weight_norm])
def test_normalised_layers_run_compiled_and_are_left_alone(norm):
    layer = norm(nn.Linear(8, 8))
    before = {name: each.clone() for name, each in layer.state_dict().items()}
    kernel = tt.TEM(lambda x: quadratic(layer(x)) + quadratic(x), step_size=0.1)
    native, eager = (
        tt.sample(kernel, torch.zeros(8, 8), thin=20, seed=0, compile=each)
        for each in ("native", False)
    )
    torch.testing.assert_close(native.samples, eager.samples)
    assert_identical(dict(layer.state_dict()), before)
    assert all(each.training for each in layer.modules())


@pytest.mark.parametrize("norm", NORMS[:2])
def test_a_new_spectral_norm_is_sampled_at_its_true_norm(norm):
    layer = nn.Linear(2, 2, bias=False)
    layer.weight.data = torch.tensor([[10.0, 0], [0, 2]])
    layer = norm(layer)
    kernel = tt.TEM(lambda x: -layer(x).sum(-1), step_size=1.0, temperature=0, truncation=None)
    assert tt.sample(kernel, X0).samples[0, 0].tolist() == pytest.approx([1, 0.2])


class Accelerator:
    """Stands in for `torch.mps`, and for a CUDA that makes its generator when it is first used."""

    def __init__(self, monkeypatch):
        self.generator, self.monkeypatch = torch.Generator().manual_seed(5), monkeypatch
        self.first = torch.rand((), generator=torch.Generator().manual_seed(5))

    def init(self):
        self.monkeypatch.setattr(torch.cuda, "default_generators", (self.generator,))

    def draw(self):
        return torch.rand((), generator=self.generator)


@pytest.mark.parametrize("kind", ["mps", "cuda"])
def test_a_devices_generator_is_seeded_and_put_back(kind, monkeypatch):
    device = Accelerator(monkeypatch)
    if kind == "mps":
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
        monkeypatch.setattr(torch.mps, "get_rng_state", device.generator.get_state)
        monkeypatch.setattr(torch.mps, "set_rng_state", device.generator.set_state)
        monkeypatch.setattr(torch.mps, "manual_seed", device.generator.manual_seed)
    else:
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "init", device.init)
    with generators.seeded_generators(7):
        assert device.draw() == torch.rand((), generator=torch.Generator().manual_seed(7))
    assert device.draw() == device.first


def test_a_generator_that_appears_while_borrowed_is_put_back(monkeypatch):
    device = Accelerator(monkeypatch)
    with generators.borrowed_generators():
        device.init()
        device.draw()
    assert math.isclose(device.draw(), device.first)
