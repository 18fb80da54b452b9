"""Graph rewrites that change no value, and lead Inductor to faster loops."""

import torch
from torch import fx
from torch._inductor.inductor_prims import force_stride_order

aten = torch.ops.aten

# Below this many elements, a buffer costs more to allocate than its values to recompute.
_SMALLEST_STORED = 256


def _value(node: object) -> torch.Tensor | None:
    value = node.meta.get("val") if isinstance(node, fx.Node) else None
    return value if isinstance(value, torch.Tensor) else None


def store_before_broadcast(graph: fx.Graph) -> None:
    """Compute a value that is broadcast, such as a function of a chain's norm, only once.

    Inductor would inline it, and so recompute it for every coordinate.
    """
    for node in list(graph.nodes):
        result = _value(node)
        if result is None or torch.Tag.pointwise not in getattr(node.target, "tags", ()):
            continue
        for operand in node.all_input_nodes:
            value = _value(operand)
            # Stored bools are slow to load, and comparisons are cheap.
            if value is None or value.dtype == torch.bool or operand.op != "call_function":
                continue
            if _SMALLEST_STORED <= value.numel() < result.numel() and value.is_contiguous():
                with graph.inserting_before(node):
                    stored = graph.call_function(force_stride_order, (operand, value.stride()))
                node.replace_input_with(operand, stored)


def roll_by_slices(graph: fx.Graph) -> None:
    """Write `roll` as two copies. Inductor's form gathers element by element, with a modulo."""
    for node in list(graph.nodes):
        if node.target is not aten.roll.default or len(node.args) < 3 or not node.args[2]:
            continue
        rolled, shifts, dims = node.args
        shape = node.meta["val"].shape
        with graph.inserting_before(node):
            for shift, dim in zip(shifts, dims, strict=True):
                cut = -shift % shape[dim]
                tail = graph.call_function(aten.slice.Tensor, (rolled, dim, cut, None))
                head = graph.call_function(aten.slice.Tensor, (rolled, dim, 0, cut))
                rolled = graph.call_function(aten.cat.default, ([tail, head], dim))
        node.replace_all_uses_with(rolled)
        graph.erase_node(node)
