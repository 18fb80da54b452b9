"""The data that a function reads, summed finely enough to show one corrected value among millions.

The function's own values would lose such a change in rounding. Exact digests would refuse data
that another machine has prepared with other rounding.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch.utils.weak import WeakIdKeyDictionary

from tem_torch._util.internals import DispatchMode, on_this_thread
from tem_torch._util.isolation import uncompiled
from tem_torch._util.trees import map_only
from tem_torch.compiler.random import nearby
from tem_torch.drift import DriftFn
from tem_torch.sampling.fingerprint import repeatable

_BLOCKS, _ROUNDINGS = 16, 64
# It stands for a missing value, and is unlikely to be the one that fills the gap.
_MISSING = 0.5772


def data_signatures(drift_fn: DriftFn, x: torch.Tensor) -> torch.Tensor:
    """(tensors, 2, sums): the sums of each tensor that it reads, and their slack for rounding."""
    if not hasattr(DispatchMode, "__torch_dispatch__"):  # This release of torch cannot tell.
        return _stacked([])
    here, beside = (_read_by(drift_fn, points) for points in (x.clone(), nearby(x)))
    # What differs between two calls is a cache or a counter.
    steady = [each for each, found in zip(here, _found(here, beside), strict=True) if found]
    return _stacked(steady)


def has_same_data(saved: torch.Tensor, now: torch.Tensor) -> bool:
    """In any order, and among any others, since other releases may bring other constants."""
    return all(_found(saved, now))


def _found(wanted: torch.Tensor, among: torch.Tensor) -> list[bool]:
    free, found = torch.ones(len(among), dtype=torch.bool, device="cpu"), []
    for sums, slack in wanted:
        matches = (free & ((among[:, 0] - sums).abs() <= slack).all(-1)).nonzero()[:1, 0]
        free[matches] = False
        found.append(bool(len(matches)))
    return found


def _read_by(drift_fn: DriftFn, x: torch.Tensor) -> torch.Tensor:
    reads = _Reads()
    # Each rank has other rows of these.
    map_only(torch.Tensor, reads.leave_out, (x, drift_fn.chain_args))
    with uncompiled(), repeatable(drift_fn), on_this_thread(reads):
        drift_fn.guarded(x)
    return _stacked([_signature(each) for each in reads.tensors.values()])


def _stacked(signatures: list[torch.Tensor]) -> torch.Tensor:
    return torch.stack(signatures) if signatures else torch.empty(0, 2, _BLOCKS + 1, device="cpu")


def _signature(data: torch.Tensor) -> torch.Tensor:
    data = torch.view_as_real(data.resolve_conj()) if data.is_complex() else data
    kind = data.dtype if data.dtype == torch.float32 else torch.float64
    signature = torch.zeros(2, _BLOCKS + 1, dtype=torch.float64, device="cpu")
    signature[0, -1] = data.numel()
    for index, block in enumerate(data.detach().flatten().chunk(_BLOCKS)):
        values = block.cpu().double().nan_to_num(_MISSING, 1 / _MISSING, -1 / _MISSING)
        weights = torch.arange(1, len(values) + 1, dtype=torch.float64, device="cpu").sin()
        signature[0, index] = values @ (weights + weights.sign())
        signature[1, index] = _ROUNDINGS * torch.finfo(kind).eps * values.norm()
    return signature


class _Reads(DispatchMode):
    """Collects the tensors that operations take, and that none of them has made."""

    def __init__(self) -> None:
        DispatchMode.__init__(self)  # type: ignore[no-untyped-call]
        self.tensors: dict[int, torch.Tensor] = {}
        self._results, self._scratch = WeakIdKeyDictionary(), weakref.WeakSet[Any]()

    def leave_out(self, tensor: torch.Tensor) -> None:
        self._scratch.add(tensor.untyped_storage())

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        _each_dense(self._take, (args, kwargs))
        result = func(*args, **(kwargs or {}))
        _each_dense(self._give if func.is_view else self.leave_out, result)
        return result

    def _take(self, tensor: torch.Tensor) -> None:
        if tensor not in self._results and tensor.untyped_storage() not in self._scratch:
            self.tensors[id(tensor)] = tensor

    def _give(self, view: torch.Tensor) -> None:
        self._results[view] = True


def _each_dense(visit: Callable[[torch.Tensor], None], tree: Any) -> None:
    def if_dense(tensor: torch.Tensor) -> None:
        is_plain = type(tensor) in (torch.Tensor, torch.nn.Parameter)
        if is_plain and tensor.layout == torch.strided and not tensor.is_quantized:
            visit(tensor)

    map_only(torch.Tensor, if_dense, tree)
