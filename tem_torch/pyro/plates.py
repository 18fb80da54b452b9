"""A model's plates: which axes they name, and which rows a subsampled one takes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from pyro.poutine.subsample_messenger import SubsampleMessenger

from tem_torch.drift import Function
from tem_torch.pyro.patching import patched
from tem_torch.pyro.sites import Site

_PYROS_OWN = vars(SubsampleMessenger)["_subsample"]


class Subsample(NamedTuple):
    size: int
    batch: int


class WithRows:
    """A model whose subsampled plates take these `rows`, or else all. `found` lists those plates.

    No handler can do this, since Pyro insists on as many rows as `subsample_size` says.
    """

    def __init__(self, model: Function, rows: Mapping[str, torch.Tensor] | None = None) -> None:
        self.model, self.rows = model, rows or {}
        self.found: dict[str, Subsample] = {}

    def __call__(self) -> Any:
        with patched(SubsampleMessenger, "_subsample", staticmethod(self._subsample)):
            return self.model()

    def _subsample(
        self, name: str, size: Any = None, batch: Any = None, rows: Any = None, *more: Any
    ) -> Any:
        if rows is None and None not in (size, batch) and batch < size:
            self.found[name] = Subsample(int(size), int(batch))
            batch, rows = None, self.rows.get(name)
        return _PYROS_OWN(name, size, batch, rows, *more)


def name_axes(site: Site, shape: torch.Size, events: int | None) -> list[str | None]:
    """The plate on each axis of `shape`, of which the last so many are the `events`.

    If that number is unknown, the plates are placed only if their sizes leave no doubt.
    """
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]

    def placed(events: int) -> dict[int, str]:
        places = {len(shape) - events + frame.dim: frame for frame in frames}
        return {at: each.name for at, each in places.items() if at >= 0 and shape[at] == each.size}

    ways = [placed(count) for count in (range(len(shape)) if events is None else [events])]
    best = [way for way in ways if len(way) == max(map(len, ways))]
    return [best[0].get(axis) if len(best) == 1 else None for axis in range(len(shape))]
