"""What import-linter cannot see: that packages keep out of each other's private names."""

import ast
from collections import defaultdict

from manual import ROOT

SOURCE = ROOT / "tem_torch"
# These belong to named tuples and to torch's distributions.
INHERITED = {"_asdict", "_make", "_replace", "_validate_args"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in INHERITED


def private_names(tree):
    """Those that a module defines, and those that it imports or reads from other objects."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                defined.add(name)
            case ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name, value=ast.Name(id="self" | "cls")):
                defined.add(name)
            case ast.Attribute(attr=name) | ast.keyword(arg=str(name)):
                used.add(name)
            case ast.ImportFrom(module=str(module)) if module.startswith("tem_torch"):
                used.update(alias.name for alias in node.names)
    return set(filter(is_private, defined)), set(filter(is_private, used))


def test_no_package_uses_a_private_name_of_another():
    defined, used = defaultdict(set), defaultdict(set)
    for path in SOURCE.rglob("*.py"):
        package = path.relative_to(SOURCE).parts[0]
        names = private_names(ast.parse(path.read_text("utf-8")))
        defined[package] |= names[0]
        used[package] |= names[1]
    ours = set().union(*defined.values())
    assert "_settings" in used["kernels"] & ours
    trespasses = {package: (used[package] & ours) - defined[package] for package in used}
    assert {package: names for package, names in trespasses.items() if names} == {}
