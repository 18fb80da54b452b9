"""Takes one call through its stages, in a form that can be saved and taken up again."""

import dataclasses
import functools

import torch

from tem_torch.adaptation.thinning import AutoThin, steps_to_forget
from tem_torch.adaptation.windows import Snapshot
from tem_torch.backends.choice import Backend, Job
from tem_torch.backends.stepper import Watch
from tem_torch.convergence.monitor import Monitor
from tem_torch.drift import DriftFn
from tem_torch.errors import ConvergenceWarning, Finding, warn
from tem_torch.runtime.loop import Runner, RunnerResult, Sink
from tem_torch.runtime.pace import OutOfTime
from tem_torch.sampling.checkpoint import Progress
from tem_torch.sampling.checkpointer import Checkpointer
from tem_torch.sampling.diagnosis import Diagnosis, watched_steps
from tem_torch.sampling.learning import learn
from tem_torch.sampling.plan import Plan
from tem_torch.sampling.stopping import StoppingRule
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import NEVER_FAILED
from tem_torch.state import ChainState


class Driver:
    """Learns the automatic settings, finishes the warm-up, then draws until a rule says stop.

    `reached` is where the last stage, or a checkpoint, left the run. A run that `claims` no
    equilibrium is not watched.
    """

    def __init__(self, plan: Plan, start: ChainState, claims: bool = True) -> None:
        self.plan, self.reached, self._claims = plan, Progress(start), claims
        self.findings: list[Finding] = []
        self._checkpointer: Checkpointer | None = None
        self._monitor: Monitor | None = None
        self._runner: Runner | None = None
        self._compile = plan.compile

    @property
    def state(self) -> ChainState:
        return self.reached.state

    @property
    def warm(self) -> int:
        """The step at which warm-up ends."""
        return self.plan.steps.start + self.plan.warmup + self.reached.outcome.extra_steps

    @property
    def thin(self) -> int:
        return self.plan.thin if isinstance(self.plan.thin, int) else self.reached.thin or 1

    @functools.cached_property
    def backend(self) -> Backend:
        """Chosen only once the output is known to fit, and any checkpoint has been read."""
        plan, group = self.plan, self.plan.group
        job = Job(plan.likely_steps * plan.settings.gradients_per_step, groups=plan.groups)
        with group.together():
            backend = Backend.choose(self._compile, plan.drift_fn, self.state, job, group.rows)
        if len(set(group.collect(backend.compiler))) > 1:
            backend.go_eager("the ranks could not all use one compiler")
        return backend

    def keep_in(self, checkpointer: Checkpointer, seed: int | None) -> None:
        """Take up the checkpoint, or begin it."""
        self._checkpointer = checkpointer
        if (saved := checkpointer.read(seed)) is None:
            checkpointer.write(self.reached)
            return
        self.reached = saved
        if self.plan.group.leads:
            self.plan.drift_fn.evaluations.rows += round(saved.gradients * self.plan.chains)
        if self.state.backend:  # It is kept, whatever was asked for, so that draws stay exact.
            self._compile = "auto"
        self.plan.pace.advance(self.state.step - self.plan.steps.start)
        for message in saved.warnings:
            self._note(message, ConvergenceWarning)

    def run(self, watch: Watch, sink: Sink, rule: StoppingRule) -> Diagnosis:
        """Until the `rule` is met, or the time is up."""
        _require_countable(self.plan.warmup + rule.first() * self.thin)
        backend, result = self.backend, None
        if not self.reached.tuned:
            self._tune()
        try:
            if self.reached.tuned:
                self._finish_warm_up(watch, rule.first())
                self._draw(watch, sink, rule)
        except OutOfTime:
            pass
        if self.reached.tuned:
            result = self._result()
        progress = self.reached._replace(state=result.state) if result else self.reached
        warm, monitor = self.warm - self.plan.steps.start, self._monitor
        return Diagnosis(
            self.plan, backend, progress, result, monitor, self.findings, warm, self.thin
        )

    def interrupted(self) -> tuple[ChainState, torch.Tensor | None]:
        """The latest whole state, and the first lost draw of each of this rank's chains."""
        if (runner := self._runner) is None or self.state.step < self.warm:
            return self.state, None
        carry, backend, state = runner.carry, self.backend, self.state
        lost = (carry.failures().long() + (state.step - self.warm)) // self.thin
        if self.plan.group.is_alone:
            state = runner.bound.state_after(carry, runner.step, backend.name, backend.compiler)
        return state, lost

    def _note(self, message: str, category: type[Warning]) -> None:
        """Warn now, since a long run may follow, and keep the warning for the report."""
        if (category, message) not in self.findings:
            self.findings.append((category, message))
            warn(message, category)

    def _tune(self) -> None:
        plan, checkpointer = self.plan, self._checkpointer
        native = self.backend.compiler == "native"

        def offer(snapshot: Snapshot) -> None:
            assert checkpointer is not None
            gradients = plan.drift_fn.evaluations.rows / plan.chains
            checkpointer.offer(self._progress(self.state, gradients)._replace(snapshot=snapshot))

        def task(drift_fn: DriftFn) -> tuple[Progress, list[Finding]]:
            # Warm-up's many short stretches, each with new settings, would not repay Inductor.
            backend = self.backend if native else Backend(drift_fn)
            if native and not plan.group.is_alone:  # One rank is then faster than all together.
                job = Job(plan.warmup, groups=plan.groups)
                backend = Backend.choose("native", plan.whole_drift_fn, self.state, job)
            try:
                saves = offer if checkpointer else None
                return learn(plan, backend, self.reached, self._note, saves), self.findings
            finally:
                if checkpointer:
                    checkpointer.flush()

        self.reached, self.findings = plan.group.lead(plan.drift_fn, task)
        if checkpointer and self.reached.tuned and self.state.step > plan.steps.start:
            checkpointer.write(self._progress(self.state))

    def _finish_warm_up(self, watch: Watch, draws: int) -> None:
        frozen = self.state.step
        if isinstance(self.plan.thin, AutoThin) and self.reached.thin is None:
            self._learn_thin(self.plan.thin)
        self._monitor = self._start_monitor(frozen, draws)
        if self.warm > self.state.step:
            self._advance(watch, self.warm)
            self._leave_runner()
        if self.reached.warmup_gradients is None:
            self.reached = self.reached._replace(warmup_gradients=self.plan.gradients())

    def _learn_thin(self, limits: AutoThin) -> None:
        """In the middle of the warm-up that is left, so that the rest can still be watched."""
        quarter = (self.warm - self.state.step) // 4
        runner = self._current_runner(Watch(self.plan.observer("", None, self.state)))
        runner.advance_to(self.state.step + quarter)
        needed = steps_to_forget(runner, self.warm - quarter)
        needed /= 1 if self.backend.compiler else limits.eager_draws
        self._leave_runner()
        self.reached = self.reached._replace(thin=max(1, round(min(needed, limits.largest))))

    def _start_monitor(self, frozen: int, draws: int) -> Monitor | None:
        plan, settings = self.plan, self.plan.settings
        first, last = watched_steps(plan, frozen, self.warm, draws, self.thin)
        if not (self._claims and last) or not (self.reached.monitor or last > self.state.step):
            return None
        x = plan.drift_fn.layout.flatten(self.state.position)
        # With nothing automatic, the user's function is called once a step and never else.
        evaluates = plan.learns or "auto" in (settings.step_size, settings.truncation)
        monitor = Monitor(settings, self.backend.drift_fn, plan.group, x, evaluates)
        if self.reached.monitor:
            monitor.restore(self.reached.monitor, self.state.step, x.device)
        else:
            monitor.plan(max(first, self.state.step + 1), last, x)
        return monitor

    def _draw(self, watch: Watch, sink: Sink, rule: StoppingRule) -> None:
        """A run that is taken up again asks the rule about the same draws as it did before."""
        drawn, wanted = 0, rule.first()
        while wanted > drawn:
            self._advance(watch, self.warm + wanted * self.thin, sink)
            if (drawn := wanted) < rule.cap:
                finite = self._finite()
                wanted = rule.agreed(rule.after(drawn, finite) if finite.any() else drawn)

    def _finite(self) -> torch.Tensor:
        if self._runner is None:
            return ~self.state.nonfinite
        self._runner.check()
        return torch.cat(self.plan.group.collect(self._runner.carry.failures() == NEVER_FAILED))

    def _advance(self, watch: Watch, end: int, sink: Sink | None = None) -> None:
        if end > self.state.step:
            _require_countable(end - self.state.step)
            saver = self if self._checkpointer else None
            self._current_runner(watch).advance_to(end, thin=self.thin, sink=sink, saver=saver)

    def _current_runner(self, watch: Watch) -> Runner:
        if self._runner is None:
            plan = self.plan
            with plan.group.together():
                bound = BoundKernel(plan.settings, self.state, self.backend.drift_fn)
            self._runner = Runner(
                bound,
                self.backend,
                watch=watch,
                raises=plan.raises,
                group=plan.group,
                pace=plan.pace,
                callback=self._monitor,
            )
        return self._runner

    def _leave_runner(self) -> None:
        assert self._runner is not None
        self.reached, self._runner = self.reached._replace(state=self._runner.result().state), None

    def _result(self) -> RunnerResult:
        group = self.plan.group
        if self._runner is None:  # The checkpoint is that of a finished run.
            bound = BoundKernel(self.plan.settings, self.state, self.backend.drift_fn)
            result = RunnerResult(
                self.state, group.whole_carry(group.own_part(bound).begin()), bound
            )
        else:
            result = self._runner.result()
            if self._checkpointer and (isinstance(self.plan.thin, int) or self.reached.thin):
                self.save(result)
        result = self._since_warm_up(result)
        if not self.plan.settings.scheme.is_staggered:
            return result
        state, x = result.state, result.carry.position
        force = torch.empty_like(x)
        with group.together():
            force[group.rows] = result.bound.closing_force(x[group.rows], state.step)
        group.fill_rows(force)
        return result._replace(state=dataclasses.replace(state, aux=(*state.aux[:1], force)))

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

    def _progress(self, state: ChainState, gradients: float | None = None) -> Progress:
        return self.reached._replace(
            state=state,
            warnings=tuple(text for _, text in self.findings),
            gradients=self.plan.gradients() if gradients is None else gradients,
        )

    # A runner calls these two.

    def due(self) -> bool:
        return self._checkpointer is not None and self._checkpointer.files.due()

    def save(self, result: RunnerResult) -> None:
        assert self._checkpointer is not None
        monitor = self._monitor.encode() if self._monitor else None
        progress = self._progress(result.state)._replace(monitor=monitor)
        if result.state.step > self.warm:
            carry = self._since_warm_up(result).carry
            progress = progress._replace(stats=carry.stats, failed_at=carry.failures())
        self._checkpointer.write(progress, max(0, result.state.step - self.warm) // self.thin)


def _require_countable(steps: int) -> None:
    if steps >= NEVER_FAILED:
        raise ValueError(
            f"One call takes fewer than 2**31 steps, got {steps}. Split the run, and carry on "
            "from run.state."
        )
