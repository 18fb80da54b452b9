"""`--set NAME=VALUE`: other values for the numbers that a sampler file assigns at its top level."""

import argparse
import ast
import contextlib
import math
import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

_HOOK = "__override__"


def parse_override(text: str) -> tuple[str, float]:
    name, _, value = (part.strip() for part in text.partition("="))
    if name.isidentifier():
        if value.lower() in ("true", "false"):
            return name, value.lower() == "true"
        for kind in int, float:
            with contextlib.suppress(ValueError, OverflowError):
                if not math.isnan(number := kind(value)):
                    return name, number
    raise argparse.ArgumentTypeError(
        f"must be a name and one number, as in beta=0.5 or size=32, got {text!r}"
    )


def run_with(
    overrides: Mapping[str, float], source: Any, path: Path, names: dict[str, Any]
) -> None:
    """Each value takes over as soon as its name is assigned, so all later lines see it."""
    assigned, unused = dict[str, None](), dict(overrides)

    def hook(name: str, value: Any) -> Any:
        if not isinstance(value, numbers.Real):
            return value
        assigned[name] = None
        unused.pop(name, None)
        return _like(value, overrides[name]) if name in overrides else value

    tree = ast.parse(source, str(path))
    if overrides:
        tree, names[_HOOK] = ast.fix_missing_locations(_Hooked().visit(tree)), hook
    exec(compile(tree, str(path), "exec"), names)
    if unused:
        raise ValueError(
            f"--set {next(iter(unused))}: {path} assigns no number to that name at its top level. "
            f"It assigns {', '.join(assigned) or 'none at all'}."
        )


def _like(old: Any, new: float) -> float:
    """A whole number takes the file's type, which may decide a tensor's dtype or be a size."""
    if not isinstance(old, numbers.Integral):
        return float(new)
    return int(new) if isinstance(new, float) and new.is_integer() else new


class _Hooked(ast.NodeTransformer):
    """Follows each assignment with `name = hook("name", name)`."""

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            return node
        if not isinstance(node, ast.Assign | ast.AnnAssign) or node.value is None:
            return self.generic_visit(node)
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        # As in `n = 2 * n`, a name that is computed from itself has had its new value already.
        hooked = _names(targets, ast.Store) - _names([node.value], ast.Load)
        lines = [f"{name} = {_HOOK}({name!r}, {name})" for name in sorted(hooked)]
        return [node, *ast.parse("\n".join(lines)).body]


def _names(trees: Sequence[ast.expr], context: type) -> set[str]:
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name))
    return {node.id for node in nodes if isinstance(node.ctx, context)}
