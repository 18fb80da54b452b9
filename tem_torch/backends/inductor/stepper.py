"""Takes steps in blocks, each of which Inductor has fused into one call.

Step `k` always runs in slot `k mod block` of the same machine code, and slots outside a run are
masked. That keeps draws equal bit for bit across thinning and resumption, with one compilation.
"""

import itertools
from collections.abc import Iterable, Sequence

import torch

from tem_torch._util.devices import moved_to
from tem_torch._util.trees import map_tensors, tensors_in, with_tensors
from tem_torch.backends.inductor.blocks import BlockInputs, compiled_block
from tem_torch.backends.inductor.drift import Drifts
from tem_torch.backends.inductor.graphs import Replayed
from tem_torch.backends.stepper import Kept, Watch, steps_of_noise
from tem_torch.compiler.capture import Captured
from tem_torch.compiler.random import device
from tem_torch.noise import NoiseSource
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import SKIPPED, Carry


def _block_length(elements: int, operations: int) -> int:
    """Longer blocks hide the cost of a call, but take longer to compile and hold more memory."""
    if elements <= 2**8 and operations <= 50:
        return 8
    if elements > 2**22:  # A second step would save some passes over memory, but hold more of it.
        return 1
    return 4 if elements <= 2**18 and operations <= 100 else 2


class InductorStepper:
    def __init__(self, bound: BoundKernel, watch: Watch, captured: Captured, carry: Carry) -> None:
        self.bound, self.watch, drifts = bound, watch, Drifts(bound, captured)
        x = bound.start
        self.block = 1 if bound.scheme.has_loops else _block_length(x.numel(), drifts.operations)
        self.chunk = max(self.block, steps_of_noise(bound))
        device.generate.fuse_now()
        schedule, context = bound.schedule, bound.context
        self._fixed_params = schedule.params([0] * self.block) if schedule.constant else None

        first = range(bound.state.step, bound.state.step + 1)
        parts = *context.fixed, drifts.inputs
        example = BlockInputs(
            self._complete(carry), next(iter(self._inputs(first, bound.stream))), parts
        )
        self._start = example.carry
        block = compiled_block(bound.scheme, drifts, example)
        self._call = Replayed(block, tensors_in(parts), on_cuda=x.device.type == "cuda")

    def begin(self) -> Carry:
        return self._start

    def run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, Kept]:
        flat: Sequence[torch.Tensor] = tensors_in(carry)
        call, block, width, kept = self._call, self.block, len(flat), []
        wanted = iter(keep)
        next_kept, first = next(wanted, None), steps.start - steps.start % block
        for inputs in self._inputs(steps, self.bound.noise):
            outputs = call(*flat, *inputs)
            flat = outputs[:width]
            while next_kept is not None and next_kept < first + block:
                slot = next_kept - first
                position = flat[0] if slot == block - 1 else outputs[width + slot]
                kept.append([position.clone() if call.is_captured else position])
                next_kept = next(wanted, None)
            first += block
        flat = [each.clone() for each in flat] if call.is_captured else flat
        return with_tensors(carry, flat), self.watch.kept(kept)

    def _inputs(self, steps: range, noise: NoiseSource) -> Iterable[tuple[torch.Tensor, ...]]:
        """For each block that meets `steps`, the `steps` of its `BlockInputs`."""
        bound, block = self.bound, self.block
        slots = range(steps.start - steps.start % block, steps.stop + -steps.stop % block)
        normals = _with_padded_rows(noise.draw(slots.start, len(slots)))
        offset = bound.state.step
        index = torch.arange(
            slots.start - offset, slots.stop - offset, dtype=torch.int32, device=normals.device
        )
        if slots != steps:
            index[: steps.start - slots.start] = index[steps.stop - slots.start :] = SKIPPED

        address = torch.tensor(bound.stream.address(0), device="cpu").repeat(len(slots), 1)
        address[:, 2] = torch.arange(slots.start, slots.stop, device="cpu")

        def by_block(rows: torch.Tensor) -> tuple[torch.Tensor, ...]:
            return rows.view(-1, block, *rows.shape[1:]).unbind()

        rows = normals, moved_to(address, normals.device), index
        columns: list[Iterable[torch.Tensor]]
        if self._fixed_params:
            columns = [itertools.repeat(column) for column in self._fixed_params]
        else:  # A schedule need not be defined outside the run.
            clamped = [min(max(slot, steps.start), steps.stop - 1) for slot in slots]
            columns = [by_block(column) for column in bound.schedule.params(clamped)]
        return zip(*columns, *map(by_block, rows), strict=False)

    def _complete(self, carry: Carry) -> Carry:
        """`carry` with every tensor that a block returns, laid out as a block returns it."""
        position, aux = map_tensors(torch.Tensor.contiguous, (carry.position, carry.aux))
        return Carry(position, aux, self.bound.zero_stats(), carry.failures())


def _with_padded_rows(normals: torch.Tensor) -> torch.Tensor:
    """Compiled code is tied to the strides of the stream's own draws, which come in pairs."""
    width = normals.shape[-1]
    if normals.stride(1) == width + width % 2 and normals.stride(2) == 1:
        return normals
    return torch.nn.functional.pad(normals, (0, width % 2)).contiguous()[..., :width]
