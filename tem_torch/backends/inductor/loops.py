"""Schemes with loops, which Inductor cannot compile. It gets the stretches between their ends."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import fx

from tem_torch._util.buffers import BufferPool
from tem_torch._util.inductor import Compiled
from tem_torch._util.trees import tensors_in, with_tensors
from tem_torch.compiler import random
from tem_torch.compiler.random import device
from tem_torch.noise import MOST_SUBSTEPS, Stream
from tem_torch.scheme.control import Control, Tensors

Compiler = Callable[[fx.GraphModule, list[torch.Tensor]], Compiled]
_Values = dict[fx.Node, Any]


# Torch 2.6 cannot infer a schema from these annotations.
@torch.library.custom_op(
    "tem_torch::loop_end", mutates_args=(), schema="(Tensor[] carried, Tensor? count) -> Tensor[]"
)
def _loop_end(carried: list[torch.Tensor], count: torch.Tensor | None) -> list[torch.Tensor]:
    """A mark in a trace: a loop's first end if it has the `count`, and otherwise its last."""
    raise NotImplementedError


_loop_end.register_fake(lambda carried, count: [each.new_empty(each.shape) for each in carried])


@torch.library.custom_op("tem_torch::substep_normals", mutates_args=())
def _normals(address: torch.Tensor, chains: int, pairs: int, dtype: torch.dtype) -> torch.Tensor:
    if address.device.type != "cpu":
        return device.generate(address, 1, chains, pairs, dtype=dtype)[0]
    words, shape = tuple(address.tolist()), (1, chains, 2 * pairs)
    return random.draw(words, shape, dtype, address.device, BufferPool())[0]


_normals.register_fake(
    lambda address, chains, pairs, dtype: address.new_empty(chains, 2 * pairs, dtype=dtype)
)


def substep_noise(
    address: torch.Tensor,
    like: torch.Tensor,
    index: torch.Tensor,
    width: int,
    stream: Stream = Stream.SUBSTEPS,
) -> torch.Tensor:
    """From the step's own `address`, which stays on the device."""
    words = list(address.unbind())
    words[2:4] = words[2] * MOST_SUBSTEPS + index, torch.full_like(words[3], int(stream))
    drawn: torch.Tensor = _normals(torch.stack(words), len(like), (width + 1) // 2, like.dtype)
    return drawn[:, :width]


class MarkedControl(Control):
    """Traces a loop's body once, between two marks."""

    def repeat(
        self,
        count: torch.Tensor,
        body: Callable[[torch.Tensor, Tensors], Tensors],
        carried: Tensors,
    ) -> Tensors:
        first = [each.contiguous() for each in tensors_in(carried)]
        index, *given = _loop_end([first[0].new_zeros((), dtype=torch.int64), *first], count)
        after = tensors_in(body(index, with_tensors(carried, given)))
        _, *last = _loop_end([index + 1, *(each.contiguous() for each in after)], None)
        return with_tensors(carried, last)


def _is_mark(node: fx.Node) -> bool:
    return node.target is torch.ops.tem_torch.loop_end.default


def compiled_in_pieces(
    traced: fx.GraphModule, examples: list[torch.Tensor], compile_graph: Compiler
) -> Compiled:
    """A graph with no loop is one piece, and is called as it is."""
    nodes = list(traced.graph.nodes)
    if not any(map(_is_mark, nodes)):
        return compile_graph(traced, examples)
    inputs = [node for node in nodes if node.op == "placeholder"]
    body, _ = _stretch(traced, iter(nodes[len(inputs) : -1]), compile_graph)

    def call(*tensors: torch.Tensor) -> Sequence[torch.Tensor]:
        values = dict(zip(inputs, tensors, strict=True))
        body(values)
        return [values[each] for each in nodes[-1].args[0]]

    return call


def _stretch(
    traced: fx.GraphModule, nodes: Iterator[fx.Node], compile_graph: Compiler
) -> tuple[Callable[[_Values], None], fx.Node | None]:
    """What runs `nodes` as far as the mark that ends their loop, and that mark."""
    parts, plain, last = [], list[fx.Node](), None
    for node in nodes:
        if _is_mark(node):
            parts.append(_piece(traced, plain, compile_graph))
            plain = []
            if node.args[1] is None:
                last = node
                break
            parts.append(_loop(node, *_stretch(traced, nodes, compile_graph)))
        elif not (node.target is operator.getitem and _is_mark(node.all_input_nodes[0])):
            plain.append(node)
    parts.append(_piece(traced, plain, compile_graph))

    def run(values: _Values) -> None:
        for part in parts:
            part(values)

    return run, last


def _loop(first: Any, body: Callable[[_Values], None], last: Any) -> Callable[[_Values], None]:
    def pass_on(values: _Values, source: Any, mark: Any) -> None:
        carried = [values[each] for each in source.args[0]]
        values.update({item: carried[item.args[1]] for item in mark.users})

    def run(values: _Values) -> None:
        source = first
        for _ in range(int(values[first.args[1]])):
            pass_on(values, source, first)
            body(values)
            source = last
        pass_on(values, source, last)

    return run


def _piece(
    traced: fx.GraphModule, nodes: list[fx.Node], compile_graph: Compiler
) -> Callable[[_Values], None]:
    own, graph = set(nodes), fx.Graph()
    outputs = [node for node in nodes if not own.issuperset(node.users)]
    if not outputs:
        return lambda _values: None
    used = (each for node in nodes for each in node.all_input_nodes if each not in own)
    inputs = list(dict.fromkeys(used))
    copies = {node: graph.placeholder(node.name) for node in inputs}
    for node in nodes:
        copies[node] = graph.node_copy(node, copies.__getitem__)
    graph.output(tuple(copies[node] for node in outputs))
    kinds = (node.meta["val"] for node in inputs)
    examples = [
        torch.empty_strided(each.shape, each.stride(), dtype=each.dtype, device=each.device)
        for each in kinds
    ]
    compiled = compile_graph(fx.GraphModule(traced, graph), examples)

    def run(values: _Values) -> None:
        values.update(zip(outputs, compiled(*(values[each] for each in inputs)), strict=True))

    return run
