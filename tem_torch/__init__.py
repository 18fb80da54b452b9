"""Langevin sampling for PyTorch, with the truncated Euler–Maruyama scheme."""

import importlib
from typing import TYPE_CHECKING

from tem_torch._util.moved import install_aliases as _install_aliases
from tem_torch.distributions import LangevinDistribution
from tem_torch.drift import GradientDrift
from tem_torch.errors import ConvergenceWarning, DivergenceError, TruncationWarning
from tem_torch.kernels.baoab import BAOAB
from tem_torch.kernels.base import Kernel
from tem_torch.kernels.leimkuhler_matthews import LeimkuhlerMatthews
from tem_torch.kernels.mala import MALA
from tem_torch.kernels.malt import MALT
from tem_torch.kernels.tamed import TamedEuler
from tem_torch.kernels.tem import TEM
from tem_torch.results.estimate import Estimate
from tem_torch.results.report import Report
from tem_torch.results.run import Run
from tem_torch.results.summary import Summary
from tem_torch.sampling.estimate import estimate
from tem_torch.sampling.sample import sample
from tem_torch.state import ChainState, StepInfo
from tem_torch.tempering.kernel import ParallelTempering
from tem_torch.training.optimizer import LangevinOptimizer
from tem_torch.training.persistent_chains import PersistentChains
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.regions import Ball, Box, WhitenedRegion

if TYPE_CHECKING:
    from tem_torch import coupling, diagnostics, plots, targets, theory
    from tem_torch.pyro.kernel import PyroKernel
    from tem_torch.pyro.posterior import sample_posterior

__version__ = "0.3.0"

__all__ = [
    "BAOAB",
    "MALA",
    "MALT",
    "TEM",
    "Ball",
    "Box",
    "ChainState",
    "ConvergenceWarning",
    "DivergenceError",
    "Estimate",
    "GradientDrift",
    "GrowthBound",
    "Kernel",
    "LangevinDistribution",
    "LangevinOptimizer",
    "LeimkuhlerMatthews",
    "ParallelTempering",
    "PersistentChains",
    "PyroKernel",
    "Report",
    "Run",
    "StepInfo",
    "Summary",
    "TamedEuler",
    "TruncationWarning",
    "WhitenedRegion",
    "coupling",
    "diagnostics",
    "estimate",
    "plots",
    "sample",
    "sample_posterior",
    "targets",
    "theory",
]

_SUBMODULES = ("coupling", "diagnostics", "plots", "targets", "theory")
# These import Pyro, which is slow to load.
_PYRO_NAMES = {"PyroKernel": "kernel", "sample_posterior": "posterior"}

_install_aliases()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _PYRO_NAMES:
        return getattr(importlib.import_module(f"{__name__}.pyro.{_PYRO_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
