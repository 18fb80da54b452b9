"""What the recorder and the compilers need to know about each of torch's operations."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from tem_torch.compiler.capture.graph import name_of

# Their floats become inputs, so that a new value compiles nothing.
_TAKE_NUMBERS = {
    *("add", "sub", "rsub", "mul", "div", "addcmul", "addcdiv", "lerp", "pow", "remainder", "fmod"),
    *("eq", "ne", "lt", "le", "gt", "ge", "clamp", "clamp_min", "clamp_max", "where"),
    *("masked_fill", "fill", "full", "full_like", "new_full", "xlogy"),
}
# They raise or do nothing. A compiled run checks them too, or leaves them out.
CHECKS = {"_is_all_true", "_linalg_check_errors", "_assert_async"}
# What a new tensor is filled with; None if that is the operation's last argument.
FILLS = {"zeros": 0, "ones": 1, "empty": 0, "empty_strided": 0, "full": None, "scalar_tensor": None}
UNINITIALISED = {"empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided"}


class Traits(NamedTuple):
    """`name` is that of the operation's out-of-place form.

    `writes` has the position and name of each argument that it changes. An operation that
    `reshapes` changes only its argument's shape. One that `reads_values` gives them to Python, or
    has a result whose shape depends on them.
    """

    name: str
    writes: tuple[tuple[int, str], ...]
    reshapes: bool
    is_view: bool
    is_random: bool
    reads_values: bool
    takes_numbers: bool


@functools.cache
def traits_of(operation: Any) -> Traits:
    name, tags = name_of(operation), getattr(operation, "tags", ())
    arguments = operation._schema.arguments if hasattr(operation, "_schema") else ()
    writes = tuple(
        (position, each.name)
        for position, each in enumerate(arguments)
        if each.alias_info and each.alias_info.is_write
    )
    name = name.removesuffix("_") if writes and not name.endswith("__") else name
    reshapes = torch.Tag.inplace_view in tags
    reads = torch.Tag.data_dependent_output in tags or torch.Tag.dynamic_output_shape in tags
    return Traits(
        name,
        () if reshapes else writes,
        reshapes,
        reshapes or getattr(operation, "is_view", False) or name == "_unsafe_view",
        # Attention is tagged for its dropout, which is off in sampling.
        torch.Tag.nondeterministic_seeded in tags and "attention" not in name,
        reads,
        name in _TAKE_NUMBERS,
    )


def out_of_place(operation: Any) -> Any:
    packet = getattr(torch.ops.aten, traits_of(operation).name)
    return getattr(packet, operation._overloadname, packet)


def listed_results(returned: Any) -> Sequence[Any]:
    """Of an operation, which returns a single one bare."""
    return returned if isinstance(returned, tuple | list) else [returned]


def is_simple_power(exponent: float) -> bool:
    """Whether a few products and a square root give it."""
    return abs(exponent) <= 32 and float(2 * exponent).is_integer()
