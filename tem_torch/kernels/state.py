"""Everything that changes during a run."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from tem_torch import archive
from tem_torch.layout import Position, map_position
from tem_torch.truncation.regions import Ball, Box, Region, WhitenedRegion

_REGIONS = {kind.__name__: kind for kind in (Ball, Box, WhitenedRegion)}


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainState:
    """A batch of chains between two steps. Pass it to `sample` or `step` to carry on exactly.

    Attributes:
        position: the batch, shaped like `x0`.
        step: how many steps have been taken, warm-up included.
        seed: with `step`, it decides all the noise to come.
        nonfinite: a bool a chain; a flagged chain stays at its last finite position.
        backend: "eager" or "compiled" once the state has been run.
        step_size: the step tuned for `step_size="auto"`.
        preconditioner: the matrix learnt for `preconditioner="diag"` or `"dense"`.
        region: the region chosen for `truncation="auto"`.
    """

    position: Position
    step: int
    seed: int
    nonfinite: torch.Tensor
    backend: str | None = None
    step_size: float | None = None
    preconditioner: torch.Tensor | None = None
    region: Region | None = None
    # The largest step that `region` is stable for.
    _region_step: float = 0.0
    # The scheme that `step_size`, `region` and `_memory` belong to.
    _scheme: str
    # What the scheme carries between steps besides the position, such as a velocity.
    _memory: tuple[torch.Tensor, ...] = ()
    # The dtype of x0, which the user's functions are called with.
    _input_dtype: torch.dtype

    def to(self, device: torch.device | str) -> "ChainState":
        """The same state on another device."""
        return self._map_batches(lambda batch: batch.to(device))

    def save(self, path: archive.PathLike) -> None:
        """Write the state to one file, atomically. The energy and its weights are no part of it."""
        archive.write(path, {"state": self._contents()})

    @classmethod
    def load(cls, path: archive.PathLike, device: torch.device | str | None = None) -> "ChainState":
        """Read a saved state, or a checkpoint's latest, on `device` or the one it was saved from.

        No code in the file is run.
        """
        contents = archive.read(path)["state"]
        saved_on = torch.device(contents["device"])
        if device is None and not _is_present(saved_on):
            raise ValueError(f'{path} was saved on {saved_on}, which is absent. Pass device="cpu".')
        return cls._from_contents(contents).to(saved_on if device is None else device)

    def _map_batches(self, function: Callable[[torch.Tensor], torch.Tensor]) -> "ChainState":
        """Apply `function` to each tensor that has a row a chain."""
        return dataclasses.replace(
            self,
            position=map_position(function, self.position),
            nonfinite=function(self.nonfinite),
            _memory=tuple(map(function, self._memory)),
        )

    def _contents(self) -> dict[str, Any]:
        # These keys are the file format. They stay as they are when attributes are renamed.
        return {
            "position": self.position,
            "step": self.step,
            "seed": self.seed,
            "nonfinite": self.nonfinite,
            "backend": self.backend,
            "step_size": self.step_size,
            "preconditioner": self.preconditioner,
            "region": self.region and [type(self.region).__name__, self.region._arguments()],
            "region_step": self._region_step,
            "scheme": self._scheme,
            "memory": self._memory,
            "input_dtype": archive.dtype_name(self._input_dtype),
            "device": str(self.nonfinite.device),
        }

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> "ChainState":
        region = contents["region"]
        return cls(
            position=contents["position"],
            step=contents["step"],
            seed=contents["seed"],
            nonfinite=contents["nonfinite"],
            backend=contents["backend"],
            step_size=contents["step_size"],
            preconditioner=contents["preconditioner"],
            region=region and _REGIONS[region[0]](**region[1]),
            _region_step=contents["region_step"],
            _scheme=contents["scheme"],
            _memory=tuple(contents["memory"]),
            _input_dtype=archive.dtype_named(contents["input_dtype"]),
        )

    def __repr__(self) -> str:
        return (
            f"ChainState(chains={len(self.nonfinite)}, step={self.step}, seed={self.seed}, "
            f"backend={self.backend!r}, step_size={self.step_size}, region={self.region})"
        )


def _is_present(device: torch.device) -> bool:
    module = torch.get_device_module(device.type)
    return bool(module.is_available() and (device.index or 0) < module.device_count())


@dataclass(frozen=True, eq=False)
class StepInfo:
    """What happened to each chain in one step.

    Attributes:
        truncated: the region acted.
        accepted: the proposal was accepted; None for unadjusted kernels.
    """

    truncated: torch.Tensor
    accepted: torch.Tensor | None
