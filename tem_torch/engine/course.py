"""The stages of a run, in a form that can be saved between any two segments and taken up again."""

import dataclasses
from typing import Any

import torch

from tem_torch import errors
from tem_torch.archive import PathLike
from tem_torch.drift import Field
from tem_torch.engine import fingerprint
from tem_torch.engine.checkpoint import Checkpoint
from tem_torch.engine.draws import Draws
from tem_torch.engine.loop import Job, Sink, Stretch
from tem_torch.engine.ranks import Alone
from tem_torch.engine.warmup import Snapshot, adapt
from tem_torch.kernels.dynamics import HEALTHY, Counts
from tem_torch.kernels.process import Process
from tem_torch.kernels.region_choice import with_region
from tem_torch.kernels.state import ChainState


class Course:
    """Learn the automatic settings, finish the warm-up, then take the steps that count."""

    def __init__(
        self, job: Job, start: ChainState, warmup_steps: int, steps: int, thin: int
    ) -> None:
        self.job, self.state, self.warmup_steps, self.thin = job, start, warmup_steps, thin
        self.warm = start.step + warmup_steps
        self.all_steps = range(start.step, self.warm + steps)
        self.tuned = False
        self.snapshot: Snapshot | None = None
        # What the steps after warm-up had counted when this call took the run up.
        self.counts: Counts = {}
        self.failed_at: torch.Tensor | None = None
        self.checkpoint: Checkpoint | None = None

    def run(self, sink: Sink) -> Stretch:
        job, save = self.job, self if self.checkpoint else None
        if len(self.all_steps) >= HEALTHY:
            raise ValueError(
                f"One call takes fewer than 2**31 steps, got {len(self.all_steps)}. Split the "
                "run, and carry on from run.state."
            )
        if not self.tuned:
            state, job.findings = job.ranks.lead(job.field, self._tune)
            self.state, self.tuned, self.snapshot = state, True, None
            if self.checkpoint and state.step > self.all_steps.start:
                self._write(state, {}, None)
        if self.warm > self.state.step:
            self.state = job.advance(self.state, self.warm - self.state.step, save=save).state
        remaining = self.all_steps.stop - self.state.step
        if not remaining:
            assert self.failed_at is not None
            process = Process(job.kernel, self.state, job.field)
            return Stretch(self.state, self.counts, self.failed_at, process)
        stretch = job.advance(self.state, remaining, thin=self.thin, sink=sink, save=save)
        if save:
            save(stretch)
        return self._since_warm_up(stretch)

    def _tune(self, field: Field) -> tuple[ChainState, list[errors.Finding]]:
        job, state = self.job, self.state
        if job.kernel._unlearnt(state):
            alone = dataclasses.replace(job, field=field, ranks=Alone())
            state = adapt(
                alone, state, self.warmup_steps, self.all_steps, self.snapshot, self._offer
            )
        warming = self.warmup_steps > 0
        state = with_region(
            job.kernel, state, field, self.all_steps, warming=warming, note=job.note
        )
        return state, job.findings

    def _since_warm_up(self, stretch: Stretch) -> Stretch:
        if self.failed_at is None:
            return stretch
        counts = stretch.counts | {
            name: count + stretch.counts.get(name, 0) for name, count in self.counts.items()
        }
        failed_at = stretch.failed_at
        later = torch.where(failed_at < HEALTHY, failed_at + (self.state.step - self.warm), HEALTHY)
        failed_at = torch.where(self.failed_at < HEALTHY, self.failed_at, later)
        return stretch._replace(counts=counts, failed_at=failed_at)

    # Checkpoints. Every rank calls these, but for `_offer`; only rank 0 touches the files.

    def keep_in(
        self, path: PathLike, draws: Draws, settings: dict[str, str], seed: int | None
    ) -> None:
        """Take up the checkpoint at `path`, or begin one."""
        job, start = self.job, self.state
        x = job.field.layout.flatten(start.position)
        with job.ranks.together():
            observed = fingerprint.observed_signature(draws.observer, x, job.ranks.rows)
        self.checkpoint = checkpoint = Checkpoint(path, draws, settings, {"observe": observed})

        def read(field: Field) -> dict[str, Any] | None:
            checkpoint.signatures |= fingerprint.drift_signatures(field, x)
            return checkpoint.read(seed)

        if (contents := job.ranks.lead(job.field, read)) is None:
            self._write(start, {}, None)
            return
        run = contents["run"]
        self.state = ChainState._from_contents(contents["state"]).to(x.device)
        self.tuned, self.snapshot = run["tuned"], run["snapshot"]
        if self.snapshot:
            self.snapshot["matrix"] = self.snapshot["matrix"].cpu()
        self.counts = {name: count.to(x.device) for name, count in run["counts"].items()}
        self.failed_at = None if run["failed_at"] is None else run["failed_at"].to(x.device)
        draws.restored(contents["draws"]["count"])
        job.backend.keep(self.state.backend)
        job.progress(self.state.step - start.step)
        for message in run["warnings"]:
            job.note(message, errors.ConvergenceWarning)

    def due(self) -> bool:
        return self.checkpoint is not None and self.checkpoint.due()

    def __call__(self, stretch: Stretch) -> None:
        if stretch.state.step <= self.warm:
            self._write(stretch.state, {}, None)
        else:
            stretch = self._since_warm_up(stretch)
            self._write(stretch.state, stretch.counts, stretch.failed_at)

    def _offer(self, snapshot: Snapshot) -> None:
        if self.checkpoint:
            self.snapshot = snapshot
            self.checkpoint.write(self._contents(self.state, {}, None), 0)

    def _write(self, state: ChainState, counts: Counts, failed_at: torch.Tensor | None) -> None:
        assert self.checkpoint is not None
        self.checkpoint.draws.exchange()
        with self.job.ranks.together():
            if self.job.ranks.leads:
                draws = max(0, state.step - self.warm) // self.thin
                self.checkpoint.write(self._contents(state, counts, failed_at), draws)

    def _contents(
        self, state: ChainState, counts: Counts, failed_at: torch.Tensor | None
    ) -> dict[str, Any]:
        run = {
            "tuned": self.tuned,
            "snapshot": self.snapshot,
            "counts": counts,
            "failed_at": failed_at,
            "warnings": [message for _, message in self.job.findings],
        }
        return {"state": state._contents(), "run": run}
