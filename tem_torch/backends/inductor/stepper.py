"""Inductor fuses a block of several into one call.

Step `k` always runs in slot `k mod block` of the same machine code, and slots outside a run are
masked. That keeps draws equal bit for bit across thinning and resumption, with one compilation.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_map

from tem_torch._util.trees import tensors_in, with_tensors
from tem_torch.backends.capture import Captured
from tem_torch.backends.inductor.blocks import BlockInputs, compile_graph, compiled_block
from tem_torch.backends.inductor.drift import ReplayedDrift
from tem_torch.backends.stepper import Kept, Watch, steps_of_noise
from tem_torch.noise import NoiseSource, portable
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
        self.bound, self.watch, drift_fn = bound, watch, ReplayedDrift(captured)
        chains, size = bound.start.shape
        self.block = _block_length(chains * size, len(drift_fn.graph.instructions))
        self.chunk = max(self.block, steps_of_noise(bound))
        noise = bound.stream
        self._generate: Callable[..., torch.Tensor] = portable.normals
        if noise.device.type != "cpu":
            shape = self.chunk, chains, (noise.width + 1) // 2
            self._generate = compiled_normals(*shape, noise.dtype, noise.device)
        schedule, context = bound.schedule, bound.context
        self._fixed_params = schedule.params([0] * self.block) if schedule.constant else None

        first = range(bound.state.step, bound.state.step + 1)
        parts = *context.fixed, drift_fn.inputs
        example = BlockInputs(
            self._complete(carry), next(iter(self._inputs(first, bound.stream))), parts
        )
        self._start, self._parts = example[0], tensors_in(parts)
        self._call = compiled_block(bound.scheme, drift_fn, example)

    def begin(self) -> Carry:
        return self._start

    def run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, Kept]:
        flat: Sequence[torch.Tensor] = tensors_in(carry)
        call, parts, block, width, kept = self._call, self._parts, self.block, len(flat), []
        wanted = iter(keep)
        next_kept, first = next(wanted, None), steps.start - steps.start % block
        for inputs in self._inputs(steps, self.bound.noise):
            outputs = call(*flat, *inputs, *parts)
            flat = outputs[:width]
            while next_kept is not None and next_kept < first + block:
                slot = next_kept - first
                position = flat[0] if slot == block - 1 else outputs[width + slot]
                kept.append([position])
                next_kept = next(wanted, None)
            first += block
        return with_tensors(carry, flat), self.watch.kept(kept)

    def _inputs(self, steps: range, noise: NoiseSource) -> Iterable[tuple[torch.Tensor, ...]]:
        """For each block that meets `steps`, the fields of `StepInputs` with a row a slot."""
        bound, block = self.bound, self.block
        slots = range(steps.start - steps.start % block, steps.stop + -steps.stop % block)
        normals = noise.draw(slots.start, len(slots), generate=self._generate)
        offset = bound.state.step
        index = torch.arange(
            slots.start - offset, slots.stop - offset, dtype=torch.int32, device=normals.device
        )
        if slots != steps:
            index[: steps.start - slots.start] = index[steps.stop - slots.start :] = SKIPPED

        def by_block(rows: torch.Tensor) -> tuple[torch.Tensor, ...]:
            return rows.view(-1, block, *rows.shape[1:]).unbind()

        columns: list[Iterable[torch.Tensor]]
        if self._fixed_params:
            columns = [itertools.repeat(column) for column in self._fixed_params]
        else:  # A schedule need not be defined outside the run.
            clamped = [min(max(slot, steps.start), steps.stop - 1) for slot in slots]
            columns = [by_block(column) for column in bound.schedule.params(clamped)]
        return zip(*columns, by_block(normals), by_block(index), strict=False)

    def _complete(self, carry: Carry) -> Carry:
        """`carry` with every tensor that a block returns, laid out as a block returns it."""
        position, aux = tree_map(torch.Tensor.contiguous, (carry.position, carry.aux))
        return Carry(position, aux, self.bound.zero_stats(), carry.failures())


@functools.lru_cache(maxsize=16)
def compiled_normals(
    chunk: int, chains: int, pairs: int, dtype: torch.dtype, device: torch.device
) -> Callable[..., torch.Tensor]:
    """`portable.normals` for up to `chunk` steps, as one fused kernel."""
    address = torch.zeros(5, dtype=torch.int64, device=device)
    trace = make_fx(
        lambda address: [portable.normals(address, chunk, chains, pairs, dtype)],
        tracing_mode="fake",
    )
    # Each round of the cipher reads its words three times, so inlining many takes minutes.
    generate = compile_graph(trace(address), [address], realize_opcount_threshold=12)
    return lambda address, steps, *_fixed: generate(address)[0][:steps]
