"""Activation checkpointing for one evaluation of the force.

`torch.utils.checkpoint` would call the energy a second time for the gradient that is taken inside
the force, and would not notice an energy that gives another value when it is called again.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch.autograd.graph import saved_tensors_hooks

from tem_torch._util.generators import borrowed_generators, generator_states
from tem_torch._util.internals import has_values
from tem_torch._util.isolation import plain_torch
from tem_torch._util.layers import overridden
from tem_torch._util.norms import Override
from tem_torch.drift import DriftFn, Force
from tem_torch.errors import warn


@dataclass(eq=False)
class _Slot:
    """A tensor that autograd has saved, or None while it is dropped."""

    tensor: torch.Tensor | None
    version: int

    def read(self) -> torch.Tensor:
        assert self.tensor is not None
        if self.tensor._version != self.version:  # Hooks turn off autograd's own check.
            raise RuntimeError(
                "The energy changed a tensor in place that its gradient needs. Use the "
                "out-of-place operation."
            )
        return self.tensor


class CheckpointedDrift:
    """`drift_fn.differentiable`, with the layers' `overrides` to evaluate it again under."""

    def __init__(self, drift_fn: DriftFn, overrides: list[Override]) -> None:
        self.drift_fn, self.overrides, self.possible = drift_fn, overrides, True

    def __call__(self, x: torch.Tensor) -> Force:
        if self.possible:
            try:
                return _Recomputed(self.drift_fn, self.overrides, x).force()
            except RuntimeError as error:
                if "saved tensor hooks" not in str(error):
                    raise
            self.possible = False
            warn(
                "The energy takes gradients with torch.func, which rules out checkpointing, so "
                "all activations are kept. Pass checkpoint_activations=False to silence this."
            )
        return self.drift_fn.differentiable(x)


class _Recomputed:
    """The force at `x`. Its activations are dropped, and computed again when backward asks."""

    def __init__(self, drift_fn: DriftFn, overrides: list[Override], x: torch.Tensor) -> None:
        self.drift_fn, self.overrides, self.x = drift_fn, overrides, x
        self.generators, self.time = generator_states(), drift_fn.time
        self.slots: list[weakref.ref[_Slot]] = []

    def force(self) -> Force:
        force, slots = self._evaluate(self._unpack)
        self.x = self.x.detach().requires_grad_(self.x.requires_grad)
        self.drift = force.drift.detach()
        # Weak, so that a slot lives only as long as the node that saved it.
        self.slots = [weakref.ref(slot) for slot in slots]
        for slot in slots:
            slot.tensor = None
        return force

    def _evaluate(self, unpack: Callable[[_Slot], torch.Tensor]) -> tuple[Force, list[_Slot]]:
        slots = []

        def pack(tensor: torch.Tensor) -> _Slot:
            slots.append(_Slot(tensor.detach(), tensor._version))
            return slots[-1]

        with saved_tensors_hooks(pack, unpack):
            force = self.drift_fn.differentiable(self.x)
        packed = slots.copy()
        slots.clear()  # The graph holds on to `pack`.
        return force, packed

    def _unpack(self, slot: _Slot) -> torch.Tensor:
        if not self.slots:  # The gradient inside the force is being taken.
            return slot.read()
        if slot.tensor is None:
            self._refill()
        tensor, slot.tensor = slot.read(), None
        return tensor

    def _refill(self) -> None:
        with (
            plain_torch(self.x.device),
            overridden(self.overrides),
            borrowed_generators(),
            torch.enable_grad(),
        ):
            for generator, state in self.generators.items():
                generator.set_state(state)
            self.drift_fn.set_time(self.time)
            force, fresh = self._evaluate(_Slot.read)
        if len(fresh) != len(self.slots) or not _agree(force.drift.detach(), self.drift):
            raise RuntimeError(
                "The energy gave another gradient when backward evaluated it again. Change no "
                "weight or argument between rsample and backward, and draw minibatches with "
                "torch.randint; or pass checkpoint_activations=False."
            )
        for reference, new in zip(self.slots, fresh, strict=True):
            if (slot := reference()) is not None:
                slot.tensor, slot.version = new.tensor, new.version


def _agree(new: torch.Tensor, old: torch.Tensor) -> bool:
    """To rounding, since a device may sum in another order."""
    if not has_values(new):
        return True
    return bool((new - old).abs().max() <= 256 * torch.finfo(old.dtype).eps * old.abs().max())
