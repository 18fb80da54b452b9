"""The sizes of a function's operations, and what torch takes for them.

Prices are in nanoseconds, and never come from a clock, so no choice made by them varies.
"""

import functools
import math
from typing import NamedTuple

import torch

from tem_torch.compiler.capture import Captured
from tem_torch.compiler.capture.graph import Graph, Input, Instruction, Number, operands_in
from tem_torch.compiler.capture.operations import traits_of

# An eager operation has a price of its own, one for each element, and one for each multiply-add.
_OPERATION, _ELEMENT, _PRODUCT = 3000, 0.2, 0.025
# From 32 MB, the C library maps each tensor afresh, and page faults set the price of an element.
_MAPPED_ELEMENTS, _MAPPED_ELEMENT = 2**23, 1.5
# On a GPU an operation costs the host a launch, unless its elements or multiply-adds take longer.
# These are typical figures, and have not been measured with this library.
_LAUNCH, _DEVICE_ELEMENT, _DEVICE_PRODUCT = 10_000, 0.01, 1e-4
# A convolution lays out its operands anew, which costs about as much as this many operations.
_CONVOLUTION_PASSES = 6
# From this many bytes, a product's weights or data come from beyond the cache, at a price for each.
_UNCACHED, _UNCACHED_BYTE = 2**22, 0.01
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm", "addmv"}


class Size(NamedTuple):
    """The `elements` that an operation passes over, and its multiply-adds.

    `reading` is the price of bringing in its weights or data, however many chains there are.
    """

    name: str
    elements: float
    products: float = 0
    reading: float = 0

    def eager(self, device: torch.device, times: float = 1) -> float:
        """Its price in torch, if it is so many `times` as large."""
        elements, products = times * self.elements, times * self.products
        if device.type != "cpu":
            return max(_LAUNCH, elements * _DEVICE_ELEMENT + products * _DEVICE_PRODUCT)
        element = _ELEMENT if elements < _MAPPED_ELEMENTS else _MAPPED_ELEMENT
        passes = _CONVOLUTION_PASSES if self.name.startswith("convolution") else 1
        return passes * (_OPERATION + elements * element) + products * _PRODUCT + self.reading


class Work(NamedTuple):
    """A function's `graph` for so many `recorded` chains, and the `rows` of `size` that it gets."""

    graph: Graph
    recorded: int
    rows: int
    size: int
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, captured: Captured) -> "Work":
        x = captured.x
        recorded = 1 if captured.of_one_chain else len(x)
        return cls(captured.recording.graph, recorded, len(x), x.shape[1], x.dtype, x.device)

    def as_one_chain(self) -> "Work":
        return self._replace(recorded=1, rows=1, size=self.rows * self.size)

    @property
    def sizes(self) -> list[Size]:
        """Of each instruction, for one chain."""
        return _sizes_in(self.graph, self.recorded)


@functools.lru_cache(maxsize=16)
def _sizes_in(graph: Graph, rows: int) -> list[Size]:
    sizes = map(_size_of, graph.instructions)
    return [e._replace(elements=e.elements / rows, products=e.products / rows) for e in sizes]


def _size_of(instruction: Instruction) -> Size:
    operands = [each for each in operands_in(instruction.args) if not isinstance(each, Number)]
    given = [each.view.shape for each in operands]
    results = [each.view.shape for each in instruction.results if each]
    name = traits_of(instruction.operation).name
    if traits_of(instruction.operation).is_view or not results:
        return Size(name, 0)
    result, products = math.prod(results[0]), 0.0
    if name in _PRODUCTS:
        products = result * given[-2][-1]
    elif name in ("convolution", "convolution_backward"):
        *images, weight = given[: 2 + (name != "convolution")]
        pixels = min(math.prod(each[2:]) for each in (*images, results[0])[:2])
        products = images[0][0] * pixels * math.prod(weight) * len(results)
    elif "attention" in name and len(given) > 2:
        products = 2 * len(results) * math.prod(given[0]) * given[2][-2]
    elif name.startswith("_fft"):
        products = 16 * result * math.log2(max(2, math.prod(results[0][1:])))
    elif "linalg" in name and "norm" not in name and given and len(given[0]) > 1:
        products = math.prod(given[0]) * given[0][-1]
    varying = [math.prod(each.view.shape) for each in operands if not isinstance(each, Input)]
    inputs = (each.view for each in operands if products and isinstance(each, Input))
    lengths = (math.prod(view.shape) * view.dtype.itemsize for view in inputs)
    reading = _UNCACHED_BYTE * sum(each for each in lengths if each >= _UNCACHED)
    return Size(name, max([result, *varying]), products, reading)
