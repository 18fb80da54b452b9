"""Whose code a module is: the user's, which is followed in detail, or a library's."""

import dis
import enum
import functools
import sys

# Their functions depend on their arguments alone, or draw from generators that are watched.
_NUMERICAL = {"torch", "pyro", "tem_torch", "einops", "opt_einsum", "numpy", "scipy", "sympy"}
_HELPERS = {
    *("builtins", "abc", "math", "cmath", "operator", "functools", "itertools", "typing", "enum"),
    *("collections", "contextlib", "dataclasses", "numbers", "fractions", "decimal", "copy", "re"),
    *("string", "types", "warnings", "logging", "argparse", "inspect", "weakref", "weakrefset"),
    *("thread", "bisect", "heapq", "statistics", "typing_extensions", "__future__", "pathlib"),
    "pybind11_builtins",
}
_CHANGING = ("numpy.random", "torch.utils.data.dataloader", "torch.utils.data.sampler")


class Origin(enum.Enum):
    USER = enum.auto()
    LIBRARY = enum.auto()
    # Clocks, files, random numbers, other threads and the like.
    CHANGING = enum.auto()


@functools.cache
def _origin_of(module: str) -> Origin:
    package = module.partition(".")[0]
    standard = package in sys.stdlib_module_names
    if module.startswith(_CHANGING):
        return Origin.CHANGING
    if package in _NUMERICAL or package in _HELPERS or (standard and package[1:] in _HELPERS):
        return Origin.LIBRARY
    return Origin.CHANGING if standard else Origin.USER


def origin_of(module: object) -> Origin:
    """Of the module with this name. Generated code may have none."""
    return _origin_of(module) if isinstance(module, str) else Origin.USER


def is_users_own(error: Exception) -> bool:
    """Whether recording cannot have caused it. Torch's C++ raises in its caller's frame."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or origin_of(last.tb_frame.f_globals.get("__name__")) is Origin.LIBRARY:
        return False
    is_explicit = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return is_explicit or not isinstance(error, RuntimeError)
