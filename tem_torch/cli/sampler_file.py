"""Reads a sampler file: plain Python that defines `kernel`, `x0` and some optional settings."""

import ast
import codecs
import re
import sys
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tem_torch._util.trees import map_only
from tem_torch.cli.overrides import run_with
from tem_torch.errors import warn
from tem_torch.kernels.base import Kernel
from tem_torch.layout import checked_start, tensors_of
from tem_torch.sampling.groups import checked_groups

_OPTIONAL = (
    *("num_samples", "warmup_steps", "thin", "seed", "args", "chain_args"),
    *("observe", "compile", "nonfinite", "groups"),
)
# What other samplers, and our flags, call the settings.
_MISTAKEN_FOR = {
    "num_samples": r"(n_?|num_?)?(samples|draws)",
    "warmup_steps": r"(n_?|num_?)?(warm_?up|burn_?in|tune)(_steps)?",
    "thin": r"thinning|thin_by",
    "seed": r"(random|rng)_(seed|state)",
}
_DEFAULT_DRAWS = 100


def load_sampler(
    path: Path,
    chains: int | None,
    device: torch.device | None,
    overrides: Iterable[tuple[str, float]] = (),
) -> dict[str, Any]:
    """The arguments of `sample` that the file gives."""
    names = _run(path, dict(overrides))
    kernel = names.get("kernel")
    if not isinstance(kernel, Kernel):
        found = "it has none" if kernel is None else f"its kernel is a {type(kernel).__name__}"
        raise ValueError(f"{path} must define kernel = tt.TEM(potential=...) or the like; {found}.")
    if "x0" not in names:
        raise ValueError(f"{path} must define x0, the start: a tensor of shape (chains, *event).")
    checked_start(names["x0"])
    call = {"num_samples": _DEFAULT_DRAWS, "kernel": kernel, "init": names["x0"]}
    call |= {name: names[name] for name in _OPTIONAL if name in names}
    for name in "seed", "compile":  # As after `from torch import compile`.
        if callable(call.get(name)):
            del call[name]
    if chains is not None:
        call = _with_chains(call, chains)
    if device is not None:
        for function in kernel.potential, kernel.drift, kernel.gradient:
            if isinstance(function, nn.Module):
                function.to(device)
        call = map_only(torch.Tensor, lambda tensor: tensor.to(device), call)
    return call


def _run(path: Path, overrides: dict[str, float]) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"{path} is not a file. Give a Python file that defines kernel and x0.")
    source: bytes | str = path.read_bytes()
    if isinstance(source, bytes) and source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        source = source.decode("utf-16")  # As PowerShell saves it.
    # As under `python FILE`, the file can import its neighbours; but it is not `__main__`.
    sys.path.insert(0, str(path.resolve().parent))
    module = sys.modules["__sampler__"] = types.ModuleType("__sampler__")
    module.__file__ = str(path)
    run_with(overrides, source, path, vars(module))
    _warn_of_stray_settings(path, ast.parse(source), vars(module))
    return vars(module)


def _warn_of_stray_settings(path: Path, tree: ast.Module, names: dict[str, Any]) -> None:
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    read = {node.id for node in nodes if isinstance(node.ctx, ast.Load)}
    for name in sorted({node.id for node in nodes} - read - set(_OPTIONAL)):
        for setting, pattern in _MISTAKEN_FOR.items():
            if isinstance(names.get(name), int) and re.fullmatch(pattern, name.lower()):
                warn(f"{path} sets {name}, which nothing reads. The setting is called {setting}.")


def _with_chains(call: dict[str, Any], chains: int) -> dict[str, Any]:
    """Repeat or cut all that has a row a chain, within each group."""
    given = len(tensors_of(call["init"])[0])
    groups = checked_groups(call.get("groups", 1), None, given)
    if chains % groups:
        raise ValueError(f"--chains must be a multiple of groups = {groups}, got {chains}.")
    by_group = torch.arange(given).view(groups, -1)
    chosen = by_group[:, torch.arange(chains // groups) % by_group.shape[1]].flatten()

    def resized(batch: torch.Tensor) -> torch.Tensor:
        # A batch of the wrong length is left for `sample` to refuse.
        return batch[chosen] if batch.shape[:1] == (given,) else batch

    rows = {name: call[name] for name in ("init", "chain_args") if name in call}
    if isinstance(temperature := call["kernel"].temperature, torch.Tensor):
        call["kernel"] = call["kernel"].replace(temperature=resized(temperature))
    resized_rows: dict[str, Any] = map_only(torch.Tensor, resized, rows)
    return call | resized_rows
