"""A model of what each backend would take for a job, in nanoseconds. It never reads a clock."""

import functools
import math
from typing import NamedTuple

import torch

from tem_torch.backends.capture import Captured
from tem_torch.backends.capture.graph import Graph, Input, Instruction, Number, operands_in
from tem_torch.backends.capture.operations import traits_of

# An eager operation has a price of its own, one for each element, and one for each multiply-add.
_OPERATION, _ELEMENT, _PRODUCT = 3000, 0.2, 0.025
# From 32 MB, the C library maps each tensor afresh, and page faults set the price of an element.
_MAPPED_ELEMENTS, _MAPPED_ELEMENT = 2**23, 1.5
# On a GPU an operation costs the host a launch, unless its elements or multiply-adds take longer.
# These are typical figures, and have not been measured with this library.
_LAUNCH, _DEVICE_ELEMENT, _DEVICE_PRODUCT = 10_000, 0.01, 1e-4
# There, a step cannot look at values to skip any of its work.
_STEP_LAUNCHES = 30
# What a step adds to the user's function, as operations on the state.
_STEP_OPERATIONS = 18
# Native code pays for a vector of this many bytes, full or not: for each element, for each
# multiply-add, and for each coordinate's share of a step. Two threads are assumed, so that the
# choice, and with it the draws, do not depend on their number.
_VECTOR_BYTES, _THREADS = 64, 2
_NATIVE_ELEMENT, _NATIVE_PRODUCT, _NATIVE_COORDINATE = 0.8, 0.35, 25
# Each vector of chains reads all the weights. Beyond this many bytes they leave the cache.
_CACHED_WEIGHTS, _UNCACHED_PRODUCT = 2**21, 1.2
# Compiling natively, and then recording and checking at each call: a fixed part, and one for each
# operation.
_NATIVE_COMPILING, _NATIVE_SETTING_UP = (1e8, 3e5), (8e5, 4e4)
# Loading Inductor and a cached graph. A job goes to it if running eagerly would cost as much.
INDUCTOR_COMPILING = 4.5e9
_INDUCTOR_SETTING_UP = 2e7
# Inductor fuses what is not a matrix product, and about halves an eager step.
_INDUCTOR_SHARE = 0.5
# Recording is itself worth a few milliseconds only to a job that surely costs this much.
WORTH_RECORDING = 1e7
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm", "addmv"}


class Costs(NamedTuple):
    """Of a call's steps, and of the native compiler's work before any step."""

    eager: float
    native: float
    native_compiling: float
    native_setting_up: float


def _operation(device: torch.device, elements: float, products: float = 0) -> float:
    if device.type != "cpu":
        return max(_LAUNCH, elements * _DEVICE_ELEMENT + products * _DEVICE_PRODUCT)
    element = _ELEMENT if elements < _MAPPED_ELEMENTS else _MAPPED_ELEMENT
    return _OPERATION + elements * element + products * _PRODUCT


def least_step_cost(device: torch.device, elements: int) -> float:
    """Of an eager step, without the user's function."""
    operations = _STEP_OPERATIONS if device.type == "cpu" else _STEP_LAUNCHES
    return operations * _operation(device, elements)


def costs_of(captured: Captured, chains: int, gradients: float) -> Costs:
    """For `chains` in all, that each take so many `gradients`."""
    x, graph = captured.x, captured.recording.graph
    rows = 1 if captured.of_one_chain else len(x)
    weights = sum(each.nbytes for each in captured.recording.inputs if each.ndim > 1)
    product = _NATIVE_PRODUCT if weights <= _CACHED_WEIGHTS else _UNCACHED_PRODUCT
    eager = least_step_cost(x.device, chains * x.shape[1])
    native = float(_NATIVE_COORDINATE * x.shape[1])
    for size in _sizes_in(graph):
        elements, products = size[0] / rows, size[1] / rows
        eager += _operation(x.device, chains * elements, chains * products)
        native += elements * _NATIVE_ELEMENT + products * product
    vectors = math.ceil(chains * x.itemsize / _VECTOR_BYTES)
    native = native if x.device.type == "cpu" else math.inf
    fixed = (a + b * len(graph.instructions) for a, b in (_NATIVE_COMPILING, _NATIVE_SETTING_UP))
    return Costs(gradients * eager, gradients * native * math.ceil(vectors / _THREADS), *fixed)


def compilers_for(cost: Costs, calls: int, insists: bool, is_model: bool) -> list[str]:
    """Those that are worth trying, the best first. If the user `insists`, any is."""
    native = cost.native + cost.native_setting_up + cost.native_compiling / calls
    inductor = _INDUCTOR_SHARE * cost.eager + INDUCTOR_COMPILING
    # Where there is no native code, the calls of a training loop can share Inductor's compiling.
    shared = cost.native == math.inf and cost.eager >= _INDUCTOR_SETTING_UP
    repaid = cost.eager * (calls if shared else 1)
    worth = {
        "native": (cost.native if is_model else native) < cost.eager,
        # A model's thousands of operations would take Inductor minutes.
        "inductor": repaid >= INDUCTOR_COMPILING and not is_model,
    }
    ranked = ["native", "inductor"] if native <= inductor else ["inductor", "native"]
    return [name for name in ranked if insists or worth[name]]


@functools.lru_cache(maxsize=16)
def _sizes_in(graph: Graph) -> list[tuple[int, int]]:
    return list(map(_size_of, graph.instructions))


def _size_of(instruction: Instruction) -> tuple[int, int]:
    """The elements that it passes over, and its multiply-adds."""
    traits = traits_of(instruction.operation)
    given = [each for each in operands_in(instruction.args) if not isinstance(each, Number)]
    results = [each for each in instruction.results if each]
    if traits.is_view or not results:
        return 0, 0
    result = math.prod(results[0].view.shape)
    if traits.name in _PRODUCTS:
        return result, result * given[-2].view.shape[-1]
    varying = [math.prod(each.view.shape) for each in given if not isinstance(each, Input)]
    return max(result, *varying, 0), 0
