"""Eager steps that several runs have in common are taken once.

Runs of one seed share their pilot whatever the kernel, and most share a ladder's warm-up. Steps are
pure, so a result is looked up by the bytes of all that it depends on. A function stands there as
its values at fixed points. Some of the results that are found are computed again, and compared.
"""

import contextlib
import functools
import hashlib
from unittest import mock

import torch

from tem_torch._util.trees import tensors_in
from tem_torch.adaptation.safeguarded_euler import SafeguardedEuler
from tem_torch.tempering.scheme import TemperedScheme
from tem_torch.truncation.projections import BoxReflection

COMPARED_EVERY = 100


def digest(*trees):
    hashed = hashlib.sha1()
    for each in tensors_in(trees):
        is_tensor = isinstance(each, torch.Tensor)
        hashed.update(each.numpy().tobytes() if is_tensor else repr(each).encode())
        hashed.update(b"|")
    return hashed.digest()


class SharedSteps:
    def __init__(self):
        self.results, self.found, self._last = {}, 0, (None, None)

    def pilot_step(self, original, scheme, context, x, aux, inputs):
        fixed = self._once_for(context, x, type(context.projection), context.fixed)
        key = digest(scheme, fixed, x, aux, inputs[:-1])
        return self._result(key, original, scheme, context, x, aux, inputs)

    def sweep(self, original, scheme, context, inputs, index, last):
        """It depends on neither the target rung's own kernel, nor a region that is no support."""
        walls = context.projection if isinstance(context.projection, BoxReflection) else None
        x, ladder = last.positions[:, -1], context.constants[:-1]
        fixed = self._once_for(context, x, walls, context.periods, ladder)
        noise = inputs.substep_noise.func.__self__.stream, inputs.substep_noise.args
        key = digest(scheme.mover, fixed, noise, inputs.temperature, index, last)
        return self._result(key, original, scheme, context, inputs, index, last)

    def _once_for(self, context, x, *fixed):
        if context is not self._last[0]:
            points = 2 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
            forces = [each(points) for each in (context.drift_fn, context.reference) if each]
            self._last = context, digest(forces, fixed)
        return self._last[1]

    def _result(self, key, original, *arguments):
        if key not in self.results:
            self.results[key] = original(*arguments)
            return self.results[key]
        self.found += 1
        if self.found % COMPARED_EVERY == 0:
            assert digest(original(*arguments)) == digest(self.results[key]), "a key lacks an input"
        return self.results[key]


@contextlib.contextmanager
def shared_steps():
    shared = SharedSteps()

    def patched(owner, name, look_up):
        original = getattr(owner, name)

        def method(scheme, context, *rest):
            call = original if context.tracing else functools.partial(look_up, original)
            return call(scheme, context, *rest)

        return mock.patch.object(owner, name, method)

    with (
        patched(SafeguardedEuler, "step", shared.pilot_step),
        patched(TemperedScheme, "_sweep", shared.sweep),
    ):
        yield shared
