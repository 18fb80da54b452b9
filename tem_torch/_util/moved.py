"""Lets pickles of earlier releases load, although the modules that they name have moved."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and where its picklable names live now. None is a package that is gone.
_MODULES = {
    "engine": None,
    "engine.estimating": "results.estimate",
    "engine.report": "results.report",
    "engine.sampling": "sampling.sample",
    "engine.summary": "results.summary",
    "interop": None,
    "interop.distributions": "distributions",
    "interop.optimizer": "training.optimizer",
    "interop.persistent": "training.persistent_chains",
    "interop.pyro_kernel": "pyro.kernel",
    "interop.pyro_model": "pyro.model",
    "interop.pyro_posterior": "pyro.posterior",
    "interop.pyro_potential": "pyro.potential",
    "kernels.state": "state",
}
_PREFIX = "tem_torch."


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        old = name.removeprefix(_PREFIX)
        if old == name or old not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=_MODULES[old] is None)

    def exec_module(self, module: ModuleType) -> None:
        if new := _MODULES[module.__name__.removeprefix(_PREFIX)]:
            names = vars(importlib.import_module(_PREFIX + new))
            vars(module).update(names | vars(module))


def install_aliases() -> None:
    sys.meta_path.append(_MovedModules())
