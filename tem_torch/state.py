"""Everything that changes during a run."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from tem_torch._util import archive
from tem_torch.layout import Position, map_position
from tem_torch.truncation.codec import decode_region, encode_region
from tem_torch.truncation.regions import Region

# The names that attributes have in pickles of release 0.1.0.
_PICKLED_AS = {
    "_region_step": "region_step",
    "_scheme": "kernel_name",
    "_memory": "aux",
    "_input_dtype": "input_dtype",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainState:
    """A batch of chains between two steps. Pass it to `sample` or `step` to carry on exactly.

    Attributes:
        position: the batch, shaped like `x0`.
        step: how many steps have been taken, warm-up included.
        seed: with `step`, it decides all the noise to come.
        nonfinite: one bool per chain. A flagged chain stays at its last finite position.
        backend: "eager" or "compiled" once the state has been run.
        compiler: "native" or "inductor", if it was compiled.
        step_size: the step tuned for `step_size="auto"`.
        preconditioner: the matrix learnt for `preconditioner="diag"` or `"dense"`.
        region: the region chosen for `truncation="auto"`.
        time: the sum of the steps so far, for a kernel that is `time_dependent`.
    """

    position: Position
    step: int
    seed: int
    nonfinite: torch.Tensor
    backend: str | None = None
    compiler: str | None = None
    step_size: float | None = None
    preconditioner: torch.Tensor | None = None
    region: Region | None = None
    time: float = 0.0
    # The rest is internal. The largest step that `region` is stable for.
    region_step: float = 0.0
    # The kind of kernel that `step_size`, `region` and `aux` belong to.
    kernel_name: str
    # What the scheme carries between steps besides the position, such as a velocity, in the
    # order of its named tuple.
    aux: tuple[torch.Tensor, ...] = ()
    # What warm-up has learnt for the scheme's own settings, by their stored names.
    learnt: Mapping[str, Any] | None = None
    # How many times warm-up has restarted a stranded chain.
    restarts: int = 0
    # The dtype of x0, which the user's functions are called with.
    input_dtype: torch.dtype
    # For a batch of groups, the state of each, which alone holds what it has learnt and carries.
    groups: tuple["ChainState", ...] = ()

    def to(self, device: torch.device | str) -> "ChainState":
        """The same state on another device.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> kernel.init(well.start(8), seed=0).to("cpu").position.device.type
            'cpu'
        """
        moved = self.map_batches(lambda batch: batch.to(device))
        return dataclasses.replace(moved, groups=tuple(each.to(device) for each in self.groups))

    def save(self, path: archive.PathLike) -> None:
        """Write the state to one file, atomically. The energy and its weights are no part of it.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> kernel.init(well.start(8), seed=7).save("chains.tem")
        """
        archive.write(path, {"state": encode_state(self)})

    @classmethod
    def load(cls, path: archive.PathLike, device: torch.device | str | None = None) -> "ChainState":
        """Read a saved state, or a checkpoint's latest, on `device` or the one it was saved from.

        No code in the file is run.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> kernel.init(well.start(8), seed=7).save("chains.tem")
            >>> tt.ChainState.load("chains.tem").seed
            7
        """
        stored = archive.read(path)
        if "state" not in stored:
            files = [group_file(path, number) for number in range(stored["groups"])]
            return state_of_groups([cls.load(each, device) for each in files])
        contents = stored["state"]
        saved_on = torch.device(contents["device"])
        if device is None and not _is_present(saved_on):
            raise ValueError(f'{path} was saved on {saved_on}, which is absent. Pass device="cpu".')
        return decode_state(contents).to(saved_on if device is None else device)

    def map_batches(self, function: Callable[[torch.Tensor], torch.Tensor]) -> "ChainState":
        """Apply `function` to each tensor that has a row a chain."""
        return dataclasses.replace(
            self,
            position=map_position(function, self.position),
            nonfinite=function(self.nonfinite),
            aux=tuple(map(function, self.aux)),
            groups=(),
        )

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        vars(self).update({_PICKLED_AS.get(name, name): value for name, value in pickled.items()})

    def __repr__(self) -> str:
        return (
            f"ChainState(chains={len(self.nonfinite)}, step={self.step}, seed={self.seed}, "
            f"backend={self.backend!r}, step_size={self.step_size}, region={self.region})"
        )


def state_of_groups(groups: Sequence[ChainState]) -> ChainState:
    """Its step is the latest group's."""
    first = groups[0]
    return ChainState(
        position=map_position(lambda *rows: torch.cat(rows), *(e.position for e in groups)),
        step=max(each.step for each in groups),
        seed=first.seed,
        nonfinite=torch.cat([each.nonfinite for each in groups]),
        backend=first.backend,
        compiler=first.compiler,
        time=max(each.time for each in groups),
        kernel_name=first.kernel_name,
        restarts=sum(each.restarts for each in groups),
        input_dtype=first.input_dtype,
        groups=tuple(groups),
    )


def blocks(chains: int, groups: int) -> list[slice]:
    """The rows of each group."""
    size = chains // groups
    return [slice(first, first + size) for first in range(0, chains, size)]


def group_file(checkpoint: archive.PathLike, group: int) -> Path:
    """Where the checkpoint of a batch of groups keeps that of one."""
    return Path(f"{checkpoint}.groups", str(group))


def encode_state(state: ChainState) -> dict[str, Any]:
    """These keys are the file format. They stay as they are when attributes are renamed."""
    return {
        "position": state.position,
        "step": state.step,
        "seed": state.seed,
        "nonfinite": state.nonfinite,
        "backend": state.backend,
        "compiler": state.compiler,
        "step_size": state.step_size,
        "preconditioner": state.preconditioner,
        "region": state.region and encode_region(state.region),
        "time": state.time,
        "region_step": state.region_step,
        "scheme": state.kernel_name,
        "memory": state.aux,
        "learnt": state.learnt,
        "restarts": state.restarts,
        "input_dtype": archive.dtype_name(state.input_dtype),
        "device": str(state.nonfinite.device),
    } | ({"groups": list(map(encode_state, state.groups))} if state.groups else {})


def decode_state(stored: dict[str, Any]) -> ChainState:
    return ChainState(
        position=stored["position"],
        step=stored["step"],
        seed=stored["seed"],
        nonfinite=stored["nonfinite"],
        backend=stored["backend"],
        compiler=stored.get("compiler"),
        step_size=stored["step_size"],
        preconditioner=stored["preconditioner"],
        region=stored["region"] and decode_region(*stored["region"]),
        time=stored.get("time", 0.0),
        region_step=stored["region_step"],
        kernel_name=stored["scheme"],
        aux=tuple(stored["memory"]),
        learnt=stored.get("learnt"),
        restarts=stored.get("restarts", 0),
        input_dtype=archive.dtype_named(stored["input_dtype"]),
        groups=tuple(map(decode_state, stored.get("groups", ()))),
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
