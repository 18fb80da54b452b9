"""Takes one call through its stages, in a form that can be saved and taken up again."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from tem_torch._util.archive import PathLike
from tem_torch._util.generators import borrowed_generators
from tem_torch._util.isolation import safe_after_fork
from tem_torch.adaptation.outgrown import outgrown_step, with_stiffness
from tem_torch.adaptation.region.choose import with_region
from tem_torch.adaptation.thinning import AutoThin, steps_to_forget
from tem_torch.adaptation.tuning import Call
from tem_torch.adaptation.warmup import SHORTEST_WARMUP, Outcome, Snapshot, Warmup
from tem_torch.backends.choice import Backend, Compile, Job, checked_compile
from tem_torch.backends.stepper import Watch
from tem_torch.convergence.evidence import Evidence
from tem_torch.convergence.monitor import Monitor
from tem_torch.convergence.symmetry import has_one_target
from tem_torch.drift import DriftFn
from tem_torch.errors import ConvergenceWarning, Finding, warn
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.layout import has_values, map_position
from tem_torch.results.report import Report, has_stuck_chains, make_report
from tem_torch.runtime.distributed import Sharded, SingleProcess
from tem_torch.runtime.loop import Runner, RunnerResult, Sink
from tem_torch.runtime.pace import Pace
from tem_torch.sampling import fingerprint
from tem_torch.sampling.arguments import require_agreement, start_of
from tem_torch.sampling.checkpoint import Checkpoint, Progress
from tem_torch.sampling.data import data_signatures
from tem_torch.sampling.draws import Draws
from tem_torch.sampling.progress import progress_bar
from tem_torch.sampling.scrutiny import Kept, Scrutiny, Verdict
from tem_torch.scheme.bound import BoundKernel, bound_drift
from tem_torch.scheme.carry import NEVER_FAILED
from tem_torch.scheme.mistakes import require_batched
from tem_torch.scheme.observer import Observer
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.tempering.settings import TemperedSettings
from tem_torch.tempering.warmup import LadderWarmup
from tem_torch.tempering.witness import has_changed, predates_stand_ins

# What an automatic thinning is taken for, until it is known.
_LIKELY_THIN = 8
# A shorter call is a move of some outer loop, such as a Gibbs sweep, and claims no equilibrium.
_STEPS_THAT_CLAIM = 20
_VAGUE_LADDER = (
    "An earlier release began this checkpoint from a prior that is too vague for it, so log Z is "
    "not reliable. Run again with a new checkpoint path."
)
_STALE_LADDER = (
    "The energy, its arguments or the reference have changed since this ladder was learnt, so its "
    'first draws and log Z are off. Give warmup_steps="auto", which learns it again.'
)


@contextlib.contextmanager
def driving(
    kernel: Kernel,
    init: Any,
    draws: int,
    *,
    thin: int | AutoThin,
    warmup_steps: int | str,
    seed: int | None,
    args: Any,
    chain_args: Any,
    compile: Compile,
    progress: bool | None,
    nonfinite: str,
    distributed: bool,
) -> Iterator["Driver"]:
    """Check a call's arguments, and set up the context that its driver runs in."""
    state, warmup = start_of(kernel, init, warmup_steps, thin, seed, nonfinite)
    steps = draws * (thin if isinstance(thin, int) else _LIKELY_THIN)
    is_stale = _has_stale_ladder(kernel, state, args, chain_args)
    if is_stale and warmup_steps == "auto" and steps >= _STEPS_THAT_CLAIM:
        state, is_stale = settings_of(kernel).forget(state), False
        warmup = settings_of(kernel).default_warmup
    settings, chains, total = settings_of(kernel), len(state.nonfinite), warmup + steps
    planned = range(state.step, state.step + total)
    group = Sharded(chains, state.nonfinite.device) if distributed else SingleProcess()
    if distributed:
        call = {"warmup_steps": warmup_steps, "num_steps": steps, "thin": thin}
        digests = fingerprint.digests_of(
            kernel, state, planned, seed=seed, nonfinite=nonfinite, **call
        )
        require_agreement(group, digests)
        state = dataclasses.replace(state, seed=group.collect(state.seed)[0])
    with bound_drift(settings, state, args, chain_args) as drift_fn:
        own, elements = group.own_drift(drift_fn), chains * drift_fn.layout.size
        with progress_bar(progress if group.leads else False, total, elements) as update:
            yield Driver(
                settings=settings,
                drift_fn=own,
                whole_drift_fn=drift_fn,
                compile=checked_compile(compile),
                group=group,
                raises=nonfinite == "raise",
                update_bar=update,
                planned=planned,
                planned_warmup=warmup,
                extends=isinstance(warmup_steps, str),
                learns=bool(settings.unlearnt(state)),
                draws=draws,
                given_thin=thin,
                reached=Progress(state),
                has_stale_ladder=is_stale,
            )


def _has_stale_ladder(kernel: Kernel, state: ChainState, args: Any, chain_args: Any) -> bool:
    settings = settings_of(kernel)
    if not isinstance(settings, TemperedSettings) or settings.unlearnt(state):
        return False
    with bound_drift(settings, state, args, chain_args) as drift_fn:
        return has_changed(settings, state, drift_fn)


@dataclasses.dataclass
class Driver:
    """Learns the automatic settings, finishes the warm-up, then takes the steps that count.

    `drift_fn` serves this rank's chains, and `whole_drift_fn` all. The `planned` steps grow if a
    warm-up that `learns` a setting `extends` itself. `reached` is where the last stage, or a
    checkpoint, left the run.
    """

    settings: Settings
    drift_fn: DriftFn
    whole_drift_fn: DriftFn
    compile: Compile
    group: SingleProcess
    raises: bool
    update_bar: Callable[[int], object]
    planned: range
    planned_warmup: int
    extends: bool
    learns: bool
    draws: int
    given_thin: int | AutoThin
    reached: Progress
    findings: list[Finding] = dataclasses.field(default_factory=list)
    checkpoint: Checkpoint | None = None
    monitor: Monitor | None = None
    drawing: Runner | None = None
    seeks_equilibrium: bool = True
    has_stale_ladder: bool = False

    @property
    def state(self) -> ChainState:
        return self.reached.state

    @property
    def warmup_steps(self) -> int:
        return self.planned_warmup + self.reached.outcome.extra_steps

    @property
    def warm(self) -> int:
        """The step at which warm-up ends."""
        return self.planned.start + self.warmup_steps

    @property
    def thin(self) -> int:
        return self.given_thin if isinstance(self.given_thin, int) else self.reached.thin or 1

    @property
    def scrutiny(self) -> Scrutiny:
        outcome = self.reached.outcome
        return Scrutiny(
            self.settings, self.learns, outcome, self.warmup_steps, self.draws, self.thin
        )

    @property
    def comparable(self) -> bool:
        """Whether comparing the chains means something."""
        return self.settings.has_one_law(self.drift_fn) and has_values(self.state.nonfinite)

    @functools.cached_property
    def backend(self) -> Backend:
        """Chosen only once the output is known to fit, and any checkpoint has been read."""
        group, job = self.group, Job(len(self.planned) * self.settings.gradients_per_step)
        with group.together():
            backend = Backend.choose(self.compile, self.drift_fn, self.state, job, group.rows)
        if len(set(group.collect(backend.compiler))) > 1:
            backend.go_eager("the ranks could not all use one compiler")
        return backend

    def note(self, message: str, category: type[Warning]) -> None:
        """Warn now, since a long run may follow, and keep the warning for the report."""
        self.findings.append((category, message))
        warn(message, category)

    def observer(self, name: str, function: Any) -> Observer:
        """`function` for this rank's chains."""
        with self.group.together():
            start = map_position(lambda batch: batch[self.group.rows], self.state.position)
            return Observer(name, function, self.drift_fn.layout, start)

    def run(self, observer: Observer, sink: Sink, draws: int | None = None) -> RunnerResult:
        """To the end, or at first only as far as so many `draws`."""
        self.draws = draws or self.draws
        _require_countable(len(self.planned))
        native = self.backend.compiler == "native"
        if not self.reached.tuned:
            tune = functools.partial(self._tune, native)
            state, outcome, self.findings = self.group.lead(self.drift_fn, tune)
            self.reached = Progress(state, tuned=True, outcome=outcome)
            if self.checkpoint and state.step > self.planned.start:
                self._write(self.reached)
        frozen = self.state.step
        if isinstance(self.given_thin, AutoThin) and self.reached.thin is None:
            self._learn_thin(self.given_thin)
        self.monitor = self._monitor(frozen)
        if self.warm > self.state.step:
            self.reached = self.reached._replace(state=self._advance(self.warm, observer).state)
        return self._draw(observer, sink)

    def run_on(
        self, result: RunnerResult, observer: Observer, sink: Sink, draws: int
    ) -> RunnerResult:
        """From the `result` of `run`, until there are so many `draws` in all."""
        self.draws, carry = draws, result.carry
        self.reached = self.reached._replace(
            state=result.state, stats=carry.stats, failed_at=carry.failures()
        )
        if self.monitor:
            self.monitor.extend(self.state.step, self.warm + draws * self.thin)
        else:
            self.monitor = self._monitor(self.warm)
        return self._draw(observer, sink)

    def interrupted(self) -> tuple[ChainState, torch.Tensor | None]:
        """The latest whole state, and the first lost draw of each of this rank's chains."""
        if (runner := self.drawing) is None:
            return self.state, None
        carry, backend, state = runner.carry, self.backend, self.state
        lost = (carry.failures().long() + (state.step - self.warm)) // self.thin
        if self.group.is_alone:
            state = runner.bound.state_after(carry, runner.step, backend.name, backend.compiler)
        return state, lost

    @safe_after_fork()
    def verdict(self, result: RunnerResult, kept: Kept, values: Callable[[], Evidence]) -> Verdict:
        if not self.comparable or result.state.nonfinite.all():
            return Verdict()

        def probe(task: Callable[[DriftFn, torch.Tensor], Any]) -> Any:
            with borrowed_generators():
                return self.group.lead(
                    self.drift_fn, lambda each: task(each, result.carry.position)
                )

        warned = bool(self.findings)
        verdict = self.scrutiny.verdict(result, self.monitor, kept, values, probe, warned)
        return verdict if not verdict.findings or probe(has_one_target) else Verdict()

    def report(self, result: RunnerResult, verdict: Verdict, own: Sequence[Finding] = ()) -> Report:
        """Give the warnings, with the caller's `own`."""
        steps, findings = self.draws * self.thin, list(verdict.findings)
        if self.has_stale_ladder and steps >= _STEPS_THAT_CLAIM:
            findings = [(ConvergenceWarning, _STALE_LADDER)]
        if steps >= _STEPS_THAT_CLAIM and (outgrown := self._outgrown_step(result, verdict)):
            findings = [(ConvergenceWarning, outgrown)]
        report = make_report(result, steps, self.backend, findings, self.findings, own)
        if self.has_stale_ladder:
            report = dataclasses.replace(report, log_normalizer_stderr=math.inf)
        return dataclasses.replace(
            report,
            warmup_steps=self.warmup_steps,
            thin=self.thin,
            odd_chains=tuple(sorted({*report.odd_chains, *verdict.odd_chains})),
        )

    def _outgrown_step(self, result: RunnerResult, verdict: Verdict) -> str | None:
        """An exact kernel is only slowed by it, which matters if that has shown."""
        if self.learns or self.settings.step_size != "auto":
            return None
        steps = self.draws * self.thin
        if self.settings.is_exact and not (verdict.findings or has_stuck_chains(result, steps)):
            return None
        task = functools.partial(outgrown_step, self.settings, result.state)
        return self.group.lead(self.drift_fn, task)

    def _draw(self, observer: Observer, sink: Sink) -> RunnerResult:
        _require_countable(self.draws * self.thin)
        result = self._advance(self.warm + self.draws * self.thin, observer, sink)
        if self.checkpoint and result.state.step > self.state.step:
            self.save(result)
        return self._closed(self._since_warm_up(result))

    def _closed(self, result: RunnerResult) -> RunnerResult:
        if not self.settings.scheme.is_staggered:
            return result
        state, x, rows = result.state, result.carry.position, self.group.rows
        force = torch.empty_like(x)
        with self.group.together():
            force[rows] = result.bound.closing_force(x[rows], state.step)
        self.group.fill_rows(force)
        return result._replace(state=dataclasses.replace(state, aux=(state.aux[0], force)))

    def _tune(self, native: bool, drift_fn: DriftFn) -> tuple[ChainState, Outcome, list[Finding]]:
        settings, state, note, outcome = self.settings, self.state, self.note, Outcome()
        if state.step == 0 and "auto" in (settings.step_size, settings.truncation):
            require_batched(self.whole_drift_fn, state.position)
        # Warm-up's many short stretches, each with new settings, would not repay Inductor.
        backend = self._native_for_all() if native else Backend(drift_fn)
        call = Call(
            backend, self.planned_warmup, self.extends, self.raises, note, Pace(self.update_bar)
        )
        offer = self._offer if self.checkpoint else None
        if isinstance(settings, TemperedSettings):
            if settings.unlearnt(state):
                state, outcome = LadderWarmup(settings, state, call).learn(
                    self.planned, self.reached.snapshot, offer
                )
            return state, outcome, self.findings
        if settings.unlearnt(state):
            state, outcome = Warmup(settings, state, call).learn(
                self.planned, self.reached.snapshot, offer
            )
            if not outcome.is_random:
                state = with_stiffness(settings, state, backend.drift_fn)
        elif self.warmup_steps >= SHORTEST_WARMUP:
            # The region may be another target's.
            state = dataclasses.replace(state, region=None)
        warming = self.warmup_steps > 0
        state = with_region(
            settings,
            state,
            backend.drift_fn,
            self.planned,
            warming=warming,
            keeps_rows=True,
            note=note,
        )
        return state, outcome, self.findings

    def _learn_thin(self, limits: AutoThin) -> None:
        """In the middle of the warm-up that is left, so that the rest can still be watched."""
        quarter, positions = (self.warm - self.state.step) // 4, self.observer("", None)
        runner = self._runner(positions)
        runner.advance_to(self.state.step + quarter)
        needed = steps_to_forget(runner, self.warm - quarter)
        needed /= 1 if self.backend.compiler else limits.eager_draws
        thin = max(1, round(min(needed, limits.largest)))
        self.reached = self.reached._replace(state=runner.result().state, thin=thin)

    def _monitor(self, frozen: int) -> Monitor | None:
        if not (self.seeks_equilibrium and self.comparable and self.scrutiny.watches):
            return None
        settings, x = self.settings, self.drift_fn.layout.flatten(self.state.position)
        # With nothing automatic, the user's function is called once a step and never else.
        evaluates = self.learns or "auto" in (settings.step_size, settings.truncation)
        monitor = Monitor(settings, self.backend.drift_fn, self.group, x, evaluates)
        if self.reached.monitor:
            monitor.restore(self.reached.monitor, x.device)
            return monitor
        first, last = self.scrutiny.window(frozen, self.warm)
        if last <= self.state.step:
            return None
        monitor.plan(max(first, self.state.step + 1), last, x)
        return monitor

    def _native_for_all(self) -> Backend:
        """The leading rank alone is then faster than all ranks would be together."""
        if self.group.is_alone:
            return self.backend
        return Backend.choose("native", self.whole_drift_fn, self.state, Job(self.warmup_steps))

    def _runner(self, observer: Observer) -> Runner:
        with self.group.together():
            bound = BoundKernel(self.settings, self.state, self.backend.drift_fn)
        return Runner(
            bound,
            self.backend,
            watch=Watch(observer),
            raises=self.raises,
            group=self.group,
            pace=Pace(self.update_bar),
            callback=self.monitor,
        )

    def _advance(self, end: int, observer: Observer, sink: Sink | None = None) -> RunnerResult:
        if end == self.state.step:  # The checkpoint is that of a finished run.
            bound = BoundKernel(self.settings, self.state, self.backend.drift_fn)
            carry = self.group.whole_carry(self.group.own_part(bound).begin())
            return RunnerResult(self.state, carry, bound)
        runner = self._runner(observer)
        self.drawing = runner if sink else None
        runner.advance_to(end, thin=self.thin, sink=sink, saver=self if self.checkpoint else None)
        return runner.result()

    def _since_warm_up(self, result: RunnerResult) -> RunnerResult:
        """With the counts and failures from before this call took the run up."""
        if (earlier := self.reached.failed_at) is None:
            return result
        failed_at, offset = result.carry.failures(), self.state.step - self.warm
        later = torch.where(failed_at < NEVER_FAILED, failed_at + offset, NEVER_FAILED)
        carry = result.carry._replace(
            stats=self.reached.stats.plus(result.carry.stats),
            failed_at=torch.where(earlier < NEVER_FAILED, earlier, later),
        )
        return result._replace(carry=carry)

    # Checkpoints. Every rank calls these, but for `_offer`; only rank 0 touches the files.

    def keep_in(
        self, path: PathLike, draws: Draws, digests: dict[str, str], seed: int | None
    ) -> None:
        """Take up the checkpoint at `path`, or begin one."""
        x = self.drift_fn.layout.flatten(self.state.position)
        with self.group.together():
            observed = fingerprint.observed_signature(draws.observer, x, self.group.rows)
        signatures = self.group.lead(
            self.drift_fn, lambda each: fingerprint.drift_signatures(each, x)
        )
        data = None
        with self.group.together():
            if self.group.leads and all(each is not None for each in signatures.values()):
                data = data_signatures(self.drift_fn, x[self.group.rows])
        signatures = {"observe": observed} | signatures
        self.checkpoint = checkpoint = Checkpoint(path, draws, digests, signatures, data)
        if (contents := self.group.lead(self.drift_fn, lambda _: checkpoint.read(seed))) is None:
            self._write(self.reached)
            return
        self.reached = Progress.decode(contents, x.device)
        draws.restored(contents["draws"]["count"])
        if self.state.backend:  # It is kept, whatever was asked for, so that draws stay exact.
            self.compile = "auto"
        self.update_bar(self.state.step - self.planned.start)
        for message in self.reached.warnings:
            self.note(message, ConvergenceWarning)
        settings, layout = self.settings, self.drift_fn.layout
        has_ladder = self.reached.tuned and _VAGUE_LADDER not in self.reached.warnings
        if (
            has_ladder
            and isinstance(settings, TemperedSettings)
            and predates_stand_ins(settings, self.state, layout)
        ):
            self.note(_VAGUE_LADDER, ConvergenceWarning)

    def due(self) -> bool:
        return self.checkpoint is not None and self.checkpoint.due()

    def save(self, result: RunnerResult) -> None:
        monitor = self.monitor.encode() if self.monitor else None
        progress = self.reached._replace(state=result.state, monitor=monitor)
        if result.state.step > self.warm:
            carry = self._since_warm_up(result).carry
            progress = progress._replace(stats=carry.stats, failed_at=carry.failures())
        self._write(progress)

    def _offer(self, snapshot: Snapshot) -> None:
        if self.checkpoint:
            self.checkpoint.write(self._encoded(Progress(self.state, snapshot=snapshot)), 0)

    def _write(self, progress: Progress) -> None:
        assert self.checkpoint is not None
        self.checkpoint.draws.exchange()
        with self.group.together():
            if self.group.leads:
                draws = max(0, progress.state.step - self.warm) // self.thin
                self.checkpoint.write(self._encoded(progress), draws)

    def _encoded(self, progress: Progress) -> dict[str, Any]:
        return progress._replace(warnings=tuple(text for _, text in self.findings)).encode()


def _require_countable(steps: int) -> None:
    if steps >= NEVER_FAILED:
        raise ValueError(
            f"One call takes fewer than 2**31 steps, got {steps}. Split the run, and carry on "
            "from run.state."
        )
