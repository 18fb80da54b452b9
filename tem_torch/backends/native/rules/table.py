"""The table of rules, and what a rule is given besides its operation's arguments."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch

from tem_torch.backends.capture.graph import Variable
from tem_torch.backends.native.arrays import Array, constant

Rule = TypeVar("Rule", bound=Callable[..., Any])

# A rule gives an array for each result, or None to leave its arguments to the decomposition.
RULES: dict[str, Callable[..., Any]] = {}


class Site(NamedTuple):
    """The shape and dtype of the first result. A rule adds to `faults` where torch would raise."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    results: tuple[Variable | None, ...]
    faults: list[Array]

    def cast(self, value: Any) -> Any:
        """An array or a number in the result's dtype."""
        if isinstance(value, Array):
            return value.to(self.dtype)
        return constant(value, self.dtype) if isinstance(value, int | float) else value


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register
