"""The parts of `tem-torch check`, as they run in their own processes."""

import functools
import importlib.metadata
import json
import os
import platform
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

import tem_torch as tt
from tem_torch.cli.check import trials
from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.jit.machine import processor, runs_machine_code
from tem_torch.compiler.random.device import has_triton

# It sets a line of the report apart from whatever else a library prints.
MARK = "tem-torch check: "
PASSED, FAILED, SKIPPED, FACT = "ok", "FAILED", "skipped", ""

_PACKAGES = "numpy", "scipy", "llvmlite", "pyro-ppl", "cuda-bindings", "triton"
_KERNELS = tt.TEM, tt.LeimkuhlerMatthews, tt.BAOAB, tt.TamedEuler, tt.MALA, tt.MALT

# Each trial has a name, and gives its detail or raises an error.
Trials = Iterator[tuple[str, Callable[[], str]]]


class Line(NamedTuple):
    """One without a `status` says that its trial has begun."""

    name: str
    status: str | None
    detail: str = ""


class _Unavailable(Exception):
    pass


def _versions(device: str) -> Trials:
    yield "tem-torch", lambda: tt.__version__
    yield "Python", lambda: f"{platform.python_version()} on {platform.platform()}"
    yield "torch", lambda: f"{torch.__version__}, with {torch.get_num_threads()} threads"
    yield "packages", lambda: ", ".join(filter(None, map(_version_of, _PACKAGES)))
    yield "processor", lambda: f"{processor().name}, {8 * processor().vector_bytes}-bit vectors"
    yield "device", functools.partial(_described, device)


def _version_of(package: str) -> str | None:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return None


def _described(name: str) -> str:
    try:
        device = torch.ones(1, device=name).device
        torch.ones(1, device=device).item()
    except Exception as error:
        cause = str(error).partition("\n")[0][:200]
        raise trials.Wrong(f"{name} is not available ({cause}). Try --device cpu.") from error
    if device.type != "cuda":
        return str(device)
    card = torch.cuda.get_device_properties(device)
    return (
        f"{card.name}, compute capability {card.major}.{card.minor}, "
        f"{card.total_memory / 2**30:.0f} GiB, CUDA {torch.version.cuda}"
    )


def _samplers(compiler: str, device: torch.device) -> Trials:
    for kind in _KERNELS:
        trial = functools.partial(trials.variance, kind, compiler, device)
        yield f"{compiler}: {kind.__name__}", trial
    yield f"{compiler}: tempering", functools.partial(trials.weight_of_a_well, compiler, device)
    yield f"{compiler}: checkpoint", functools.partial(trials.resumption, compiler, device)
    yield f"{compiler}: speed", functools.partial(trials.speed, compiler, device)


def _eager(name: str) -> Trials:
    yield "noise", functools.partial(trials.noise, torch.device(name))
    yield from _samplers("eager", torch.device(name))


def _native(name: str) -> Trials:
    device = torch.ones(1, device=name).device
    if device.type == "cpu" and not runs_machine_code():
        raise _Unavailable("this process may not make memory executable")
    if device.type != "cpu":
        from tem_torch.compiler.native.cuda import driver, target

        try:
            target.Gpu.of(device)
            driver.bindings()
        except NotCompilable as error:
            raise _Unavailable(error) from error
    for dtype in torch.float32, torch.float64:
        trial = functools.partial(trials.same_draws, "native", device, dtype)
        yield f"native: {str(dtype).removeprefix('torch.')}", trial
    yield from _samplers("native", device)


def _inductor(name: str) -> Trials:
    """Each kernel would take it ten seconds or more, so it gets one."""
    device = torch.device(name)
    usual = {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")
    if device.type == "cpu" and not shutil.which(compiler := os.environ.get("CXX", usual)):
        raise _Unavailable(f"it needs a C++ compiler, and there is no {compiler}")
    if device.type != "cpu" and not has_triton(device):
        raise _Unavailable(f"there is no Triton for {device.type}")
    yield "inductor: TEM", functools.partial(trials.fixed_steps, "inductor", device)
    yield "inductor: speed", functools.partial(trials.speed, "inductor", device)


PARTS = {"versions": _versions, "eager": _eager, "native": _native, "inductor": _inductor}


def run_part(part: str, device: str) -> Iterator[Line]:
    try:
        for name, trial in PARTS[part](device):
            yield Line(name, None)
            try:
                yield Line(name, FACT if part == "versions" else PASSED, trial())
            except Exception as error:
                kind = "" if isinstance(error, trials.Wrong) else f"{type(error).__name__}: "
                yield Line(name, FAILED, f"{kind}{error}"[:600])
    except _Unavailable as reason:
        yield Line(part, SKIPPED, str(reason))


def main() -> None:
    warnings.simplefilter("ignore")  # The known answers decide.
    for line in run_part(*sys.argv[1:]):
        print(MARK + json.dumps(line), flush=True)
