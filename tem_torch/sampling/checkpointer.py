"""Keeps a call in its checkpoint. Every rank calls it, but only the leading one touches files."""

import contextlib
from pathlib import Path

import torch

from tem_torch._util import archive
from tem_torch._util.archive import PathLike
from tem_torch.sampling import fingerprint
from tem_torch.sampling.checkpoint import Checkpoint, Progress, require_groups
from tem_torch.sampling.data import data_signatures
from tem_torch.sampling.draws import Draws
from tem_torch.sampling.lock import sole_writer
from tem_torch.sampling.plan import Plan
from tem_torch.state import group_file
from tem_torch.tempering.settings import TemperedSettings
from tem_torch.tempering.witness import predates_stand_ins

_VAGUE_LADDER = (
    "An earlier release began this checkpoint from a prior that is too vague for it, so log Z is "
    "not reliable. Run again with a new checkpoint path."
)


def claim(stack: contextlib.ExitStack, plan: Plan, path: PathLike) -> list[PathLike]:
    """Each group's checkpoint, which no other run may write while the `stack` lasts."""
    files: list[PathLike] = [group_file(path, number) for number in range(plan.groups)]
    with plan.group.together():
        if plan.group.leads:
            stack.enter_context(sole_writer(Path(path)))
        if plan.group.leads and plan.groups > 1:
            _begin_groups(Path(path), plan.groups)
            group_file(path, 0).parent.mkdir(exist_ok=True)
    return files if plan.groups > 1 else [path]


def _begin_groups(path: Path, groups: int) -> None:
    """The file at `path` only counts the groups. Without it, what they left is no checkpoint."""
    if path.exists():
        return require_groups(path, archive.read(path), groups)
    for file in (group_file(path, number) for number in range(groups)):
        if file.exists():
            archive.read(file)  # It refuses what is not ours to remove.
            file.unlink()
    archive.write(path, {"groups": groups})


class Checkpointer:
    """It recognises the call by its `digests`, and by its functions' values near the start `x`."""

    def __init__(
        self,
        plan: Plan,
        path: PathLike,
        draws: Draws,
        digests: fingerprint.Digests,
        x: torch.Tensor,
    ) -> None:
        self.plan, self.draws, self.device, group = plan, draws, x.device, plan.group
        with group.together():
            observed = fingerprint.observed_signature(draws.observer, x, group.rows)
        signatures = group.lead(plan.drift_fn, lambda each: fingerprint.drift_signatures(each, x))
        data = None
        with group.together():
            if group.leads and all(each is not None for each in signatures.values()):
                data = data_signatures(plan.drift_fn, x[group.rows])
        self.files = Checkpoint(path, draws, digests, {"observe": observed} | signatures, data)
        self._unsaved: Progress | None = None

    def read(self, seed: int | None) -> Progress | None:
        """What was saved last, if anything was. Its draws are put back."""
        plan, settings = self.plan, self.plan.settings
        if (contents := plan.group.lead(plan.drift_fn, lambda _: self.files.read(seed))) is None:
            return None
        saved = Progress.decode(contents, self.device)
        self.draws.restored(contents["draws"]["count"])
        if (
            saved.tuned
            and _VAGUE_LADDER not in saved.warnings
            and isinstance(settings, TemperedSettings)
            and predates_stand_ins(settings, saved.state, plan.drift_fn.layout)
        ):
            return saved._replace(warnings=(*saved.warnings, _VAGUE_LADDER))
        return saved

    def write(self, progress: Progress, draws: int = 0) -> None:
        self.draws.exchange()
        with self.plan.group.together():
            if self.plan.group.leads:
                self.files.write(progress.encode(), draws)

    def offer(self, progress: Progress) -> None:
        """Within a warm-up, on the leading rank alone. `flush` writes one that was not due."""
        self._unsaved = progress
        if self.files.due():
            self.flush()

    def flush(self) -> None:
        if progress := self._unsaved:
            self._unsaved = None
            self.files.write(progress.encode(), 0)
