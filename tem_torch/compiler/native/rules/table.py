"""The table of rules, and what a rule is given besides its operation's arguments."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import torch

from tem_torch.compiler.capture.graph import Variable
from tem_torch.compiler.native.arrays import Array, constant
from tem_torch.compiler.native.schedule import Schedule

Rule = TypeVar("Rule", bound=Callable[..., Any])

# A rule gives an array for each result, or None to leave its arguments to the decomposition.
RULES: dict[str, Callable[..., Any]] = {}
# For operations that take or give complex numbers.
COMPLEX_RULES: dict[str, Callable[..., Any]] = {}


class Context(Protocol):
    """What a rule may ask of the `Lowering`."""

    schedule: Schedule
    faults: list[Array]

    def tensor(self, tensor: torch.Tensor) -> Array: ...

    def within_chains(self, index: Array, size: int) -> Array | None: ...


class Site(NamedTuple):
    """The shape and dtype of the first result."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    results: tuple[Variable | None, ...]
    context: Context

    @property
    def faults(self) -> list[Array]:
        """A rule adds to them where torch would raise."""
        return self.context.faults

    def wanted(self, *results: Callable[[], Any]) -> list[Any]:
        """Only those that torch has given, as a backward pass leaves some out."""
        return [each and make() for each, make in zip(self.results, results, strict=True)]

    def cast(self, value: Any) -> Any:
        """An array or a number in the result's dtype."""
        if isinstance(value, Array):
            return value.to(self.dtype)
        return constant(value, self.dtype) if isinstance(value, int | float) else value


def rule(*names: str, table: dict[str, Any] = RULES) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        table.update(dict.fromkeys(names, function))
        return function

    return register
