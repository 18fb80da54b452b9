"""Runs a program on a grid of threads, in launches that are short."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from tem_torch._util.cache import Cache
from tem_torch.compiler.native.cuda import driver
from tem_torch.compiler.native.cuda.kernel import Kernel
from tem_torch.compiler.native.cuda.target import WORK_PER_LAUNCH, Gpu
from tem_torch.compiler.native.interleaving import Written
from tem_torch.compiler.native.program import BoundFunction, Compiled
from tem_torch.compiler.native.table import ROWS

_kernels = Cache[Kernel](64)


class BoundGrid:
    """What a `BoundProgram` is to the CPU."""

    def __init__(self, compiled: Compiled, callees: Mapping[str, BoundFunction], rows: int) -> None:
        assert isinstance(compiled.schedule.target, Gpu)
        self.compiled, self._callees, self._rows = compiled, callees, rows
        self._gpu, self._queued = compiled.schedule.target, 0
        functions = {name: each.compiled for name, each in callees.items()}
        key = compiled.code, *((name, each.code) for name, each in functions.items())
        self.kernel = _kernels.get(key, lambda: Kernel(compiled, functions))
        self._wave = self._gpu.wave(torch.float64 if self.kernel.is_double else torch.float32)
        self._handle = driver.load(self.kernel.ptx, self._gpu.device)

    def steps_at_once(self, work: int) -> int:
        """If each takes a chain about so many instructions."""
        self._gpu.require_room(0, work)
        return WORK_PER_LAUNCH // (work * -(-self._rows // self._wave))

    def run(self, values: dict[Any, Any], work: int) -> None:
        """`work` is about how many instructions each chain will take."""
        values, copies = {ROWS: self._rows} | values, dict[Any, Any]()
        tables = self.compiled.table(values, copies), *(e.table for e in self._callees.values())
        rows, most = values[ROWS], self._wave * max(1, WORK_PER_LAUNCH // max(1, work))
        for first in range(0, rows, most):
            # Launches do not wait, so Ctrl-C would otherwise come after a long queue of them.
            if self._queued >= WORK_PER_LAUNCH:
                driver.wait(self._gpu.device)
                self._queued = 0
            threads = min(most, rows - first)
            words = np.concatenate([*tables, np.array([first, first + threads], np.int64)])
            driver.launch(self._handle, self._gpu.device, words, threads)
            self._queued += work * -(-threads // self._wave)
        for slot, copy in copies.items():
            if isinstance(slot, Written):
                slot.fetch(values, copy)
