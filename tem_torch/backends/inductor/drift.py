"""A recorded drift as a function for Inductor to trace."""

from collections.abc import Hashable, Sequence

import torch

from tem_torch._util.isolation import plain_tensors
from tem_torch._util.trees import map_tensors
from tem_torch.backends.capture import capture_drift
from tem_torch.compiler.capture import Captured
from tem_torch.compiler.capture.graph import Number
from tem_torch.compiler.capture.operations import traits_of
from tem_torch.compiler.capture.replay import pruned, replay, replay_for_each
from tem_torch.drift import Force
from tem_torch.scheme.bound import BoundKernel

_ARITHMETIC = ("add", "sub", "rsub", "mul", "div")


class ReplayedDrift:
    """`inputs` are its tensors, and then the floats in its arithmetic. Equal keys, equal code."""

    def __init__(self, captured: Captured) -> None:
        self._of_one_chain, self._recording = captured.of_one_chain, captured.recording
        self.graph, numbers = pruned(captured.recording.graph), captured.recording.numbers
        self._lifted = {
            operand.slot: results[0].view.dtype
            for operation, args, _, results in self.graph.instructions
            if traits_of(operation).name in _ARITHMETIC and operation._overloadname == "Tensor"
            for operand in args[:2]
            if isinstance(operand, Number) and results[0]
        }
        self.inputs = [each.detach() for each in plain_tensors(captured.recording.inputs)]
        for slot, dtype in self._lifted.items():
            self.inputs.append(torch.tensor(numbers[slot], dtype=dtype, device=captured.x.device))
        fixed = tuple(each for slot, each in enumerate(numbers) if slot not in self._lifted)
        self.key: Hashable = self.graph, fixed, captured.of_one_chain

    def __call__(
        self, x: torch.Tensor, inputs: Sequence[torch.Tensor], *time: torch.Tensor
    ) -> Force:
        count = len(inputs) - len(self._lifted)
        lifted = dict(zip(self._lifted, inputs[count:], strict=True))
        numbers = [lifted.get(*each) for each in enumerate(self._recording.numbers)]
        if self._of_one_chain:
            recording = self._recording._replace(graph=self.graph)
            drift, *energy = replay_for_each(recording, x.contiguous(), inputs, numbers)
        else:
            drift, *energy = replay(self.graph, [x.contiguous(), *time], inputs, numbers)
        return Force(drift, energy[0] if energy else None)


class Drifts:
    """All that a step evaluates: the target on the chains and, with a ladder, on its rungs too."""

    def __init__(self, bound: BoundKernel, captured: Captured) -> None:
        self.timed, self._replayed = (
            captured.time is not None,
            {("target", 2): ReplayedDrift(captured)},
        )
        if bound.reference:
            points = bound.start.repeat_interleave(
                bound.scheme.points_per_chain(bound.constants), 0
            )
            for name, drift_fn in ("target", bound.drift_fn), ("reference", bound.reference):
                self._replayed[name, 3] = ReplayedDrift(capture_drift(drift_fn, points))
        self.inputs = [each.inputs for each in self._replayed.values()]
        self.key: Hashable = tuple(each.key for each in self._replayed.values())
        self.operations = len(self._replayed["target", 2].graph.instructions)

    def force(
        self,
        name: str,
        x: torch.Tensor,
        inputs: Sequence[Sequence[torch.Tensor]],
        *time: torch.Tensor,
    ) -> Force:
        own = inputs[list(self._replayed).index((name, x.ndim))]
        force = self._replayed[name, x.ndim](x.flatten(0, -2), own, *time)
        shaped: Force = map_tensors(
            lambda each: each.reshape(*x.shape[:-1], *each.shape[1:]), force
        )
        return shaped
