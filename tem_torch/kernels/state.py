"""Everything that changes during a run."""

from dataclasses import dataclass

import torch

from tem_torch.layout import Position
from tem_torch.truncation.regions import Region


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

    def __repr__(self) -> str:
        return (
            f"ChainState(chains={len(self.nonfinite)}, step={self.step}, seed={self.seed}, "
            f"backend={self.backend!r}, step_size={self.step_size}, region={self.region})"
        )


@dataclass(frozen=True, eq=False)
class StepInfo:
    """What happened to each chain in one step.

    Attributes:
        truncated: the region acted.
        accepted: the proposal was accepted; None for unadjusted kernels.
    """

    truncated: torch.Tensor
    accepted: torch.Tensor | None
