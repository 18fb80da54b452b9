"""An energy of one point, with its gradient, evaluated for a batch of chains."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from tem_torch.backends.capture import RecordsItself
from tem_torch.backends.choice import Compile
from tem_torch.compiler.capture import Captured
from tem_torch.compiler.capture.backstop import Backstop, Budget
from tem_torch.compiler.capture.graph import NotCompilable, Recording
from tem_torch.compiler.capture.judge import judge
from tem_torch.compiler.capture.record import record
from tem_torch.compiler.capture.replay import (
    RAISING_CHECKS,
    is_random,
    pruned,
    replay,
    replay_for_each,
    without_idle_draws,
)
from tem_torch.drift import DriftFn
from tem_torch.layout import Layout, tensors_of
from tem_torch.pyro.modes import UNDEFINED, quietly, unvalidated
from tem_torch.pyro.sites import Sites

Tensors = Sequence[torch.Tensor]

_REPEATS = 4
_REDRAWS = 20
_ROUNDINGS = 16
# Compiled code is checked against the model itself, which takes one chain at a time.
_CHECKED_CHAINS = 3
_CHANGED = (
    "The model's energy changed during the run, so the samples are not from one posterior. Keep "
    "its data, parameters and other state fixed while sampling."
)


class Posterior(RecordsItself):
    """The potential of a model, on dicts of unconstrained `(chains, *site)` tensors.

    Inside `traced` it runs a record of the model. Otherwise it runs the model itself, so that it
    never holds on to old data.
    """

    takes_eager_steps = False
    # While traced: one chain's record, its forms for whole batches, and why there is none.
    _recording: Recording | None = None
    _backstop: Backstop | None = None
    _captured: Captured | None = None
    _replayed: Recording | bool | None = None
    _replayed_at: torch.Tensor | None = None
    _failure: str | None = None

    def __init__(
        self, energy: Callable[[Sites], torch.Tensor], constrain: Callable[[Sites], Sites] = dict
    ) -> None:
        self._energy, self._constrain = energy, constrain
        self._vectorises = True
        # While sampling: a point with its first result, and the batch last asked for its gradient.
        self._witness: tuple[Sites, Tensors] | None = None
        self._latest: tuple[Sites, torch.Tensor] | None = None

    @property
    def batched(self) -> bool:
        return self._recording is not None or self._vectorises

    def __call__(self, position: Sites) -> torch.Tensor:
        # A step asks for the gradient and then the energy, which one pass has given.
        latest, self._latest = self._latest, None
        return latest[1] if latest and latest[0] is position else self._evaluate(position)[0]

    def gradient(self, position: Sites) -> Sites:
        energy, *slopes = self._evaluate(position)
        if self._witness:
            self._latest = position, energy
        return dict(zip(sorted(position), slopes, strict=True))

    def constrain(self, position: Sites) -> Sites:
        """The values that the model's sites take, for a batch of unconstrained ones."""
        return for_each_point(self._constrain, position)

    def brought_in(self, start: Sites) -> Sites:
        """`start`, or points from which a warm-up can reach the bulk if it cannot from there."""
        return start

    def for_a_run(
        self, position: Sites, compile: Compile = "auto"
    ) -> contextlib.AbstractContextManager[str]:
        """What `sample_posterior` and `PyroKernel` sample in. It yields how the model runs."""
        return self.traced(position)

    @contextlib.contextmanager
    def traced(self, position: Sites) -> Iterator[str]:
        """Run a record for batches like `position`, if one can be made. Yields how it runs."""
        point = rows_of(position)[0]
        self._scalar(point)  # With the user's validation, which checks the data once.
        try:
            with unvalidated():
                self._witness = point, self._at_point(point)
            self._failure = failure = self._record(position)
            if failure and not all(self._repeats() for _ in range(_REPEATS)):
                raise ValueError(
                    "The model gives different energies at one point: it draws a minibatch or "
                    "other random numbers outside pyro.sample, which would make the samples "
                    "wrong. Pass it all the data, and put modules with dropout in eval mode."
                )
            if failure:
                self._evaluate(position)  # This finds out whether vmap works.
            way = "under vmap" if self._vectorises else "chain by chain"
            yield f"the model runs {way}, untraced: {failure}" if failure else "the model is traced"
        finally:
            self._recording = self._captured = self._replayed = self._failure = None
            self._witness = self._latest = self._backstop = self._replayed_at = None

    def with_finite_gradients(self, start: Sites, draw: Callable[[int], Sites]) -> Sites:
        """`start`, with new points from `draw` where a finite energy has a gradient that overflows.

        If that is so in every chain of a batch, it is the model's fault, which the run will name.
        """
        for _ in range(_REDRAWS):
            force = torch.column_stack([*_as_force(self._evaluate(start))])
            count = int((failed := ~force.isfinite().all(-1)).sum())
            if count == 0 or count == len(failed) > 1:
                break
            start = {
                name: start[name].index_put((failed,), new) for name, new in draw(count).items()
            }
        return start

    def require_unchanged(self) -> None:
        if self._witness and (not self._repeats() or self._was_traced_wrongly()):
            raise RuntimeError(_CHANGED)

    def capture(self, drift_fn: DriftFn, x: torch.Tensor) -> Captured:
        if self._witness is None:  # The kernel of a finished run, given to `tt.sample`.
            with self.traced(drift_fn.layout.unflatten(x)):  # type: ignore[arg-type]
                return self.capture(drift_fn, x)
        if self._recording is None or self._backstop is None:
            raise NotCompilable(self._failure)
        if self._backstop.refuted:
            raise NotCompilable("the model no longer gives what it gave when it was traced")

        def evaluate(x: torch.Tensor) -> Tensors:
            first: Any = drift_fn.layout.unflatten(x[:_CHECKED_CHAINS])
            return _as_force(self._chain_by_chain(first))

        self._backstop.reused = self._captured is not None
        if self._captured is None or self._captured.x.shape != x.shape:
            self._captured = Captured(
                self._recording, x, evaluate(x), evaluate, True, True, backstop=self._backstop
            )
        return self._captured

    def _record(self, position: Sites) -> str | None:
        """Keep a record of the model for one chain, or say why not."""
        layout = Layout.of(position)

        def force(x: torch.Tensor) -> Tensors:
            with unvalidated():
                point = rows_of(layout.unflatten(x))[0]
                return _as_force([each[None] for each in self._at_point(point)])

        try:
            # Pyro's own handlers and modules keep the values of the last call.
            verdict = judge(
                force, [layout.flatten(position)[:1]], [self._energy], may_keep_values=True
            )
        except NotCompilable as error:
            return str(error)
        # The draw of a site that is collapsed never reaches the energy.
        recording = without_idle_draws(verdict.recording)
        if is_random(recording):
            return "it draws random numbers"
        self._recording = recording
        self._backstop = Backstop(
            force,
            verdict.as_read,
            verdict.recording.inputs,
            Budget(verdict.seconds),
            on_mismatch=self.require_unchanged,
        )
        return None

    def _replay(self, position: Sites) -> Tensors | None:
        """The record for a whole batch in eager operations, which leaves out Pyro's handlers."""
        one, layout = self._recording, Layout.of(position)
        x = layout.flatten(position)
        if one is None or self._replayed is False or (self._backstop and self._backstop.refuted):
            return None
        if not isinstance(self._replayed, Recording) or self._replayed.results[0].shape != x.shape:
            try:
                with quietly():
                    whole = _with_pythons_warnings(
                        lambda: record(lambda x: replay_for_each(one, x), [x])
                    )
            except UNDEFINED:
                raise
            except (RuntimeError, NotCompilable):  # vmap lacks one of its operations.
                self._replayed = False
                return None
            self._replayed = whole._replace(graph=pruned(whole.graph, RAISING_CHECKS))
        (graph, inputs, numbers, *_), self._replayed_at = self._replayed, x
        drift, energy = replay(graph, [x.contiguous()], inputs, numbers)
        return [energy, *tensors_of(layout.unflatten(-drift))]

    def _evaluate(self, position: Sites) -> Tensors:
        """The energies, then the gradients in the order of the sorted names."""
        if torch.is_grad_enabled() and any(part.requires_grad for part in position.values()):
            raise NotImplementedError(
                "Autograd cannot pass through a Pyro model's kernel. Use its .gradient."
            )
        try:
            if (replayed := self._replay(position)) is not None:
                return replayed
        except UNDEFINED:
            return self._chain_by_chain(position)
        if self._vectorises:
            try:
                with quietly(), torch.no_grad():
                    slopes, energy = torch.vmap(torch.func.grad_and_value(self._scalar))(position)
                return [energy, *tensors_of(slopes)]
            except UNDEFINED:
                pass
            except RuntimeError:
                self._vectorises = False
        return self._chain_by_chain(position)

    def _chain_by_chain(self, position: Sites) -> Tensors:
        rows = []
        with unvalidated():
            for point in rows_of(position):
                try:
                    rows.append(self._at_point(point))
                except UNDEFINED:
                    blanks = [torch.full_like(part, math.nan) for part in tensors_of(point)]
                    rows.append([blanks[0].sum(), *blanks])
        return [torch.stack(column) for column in zip(*rows, strict=True)]

    def _scalar(self, point: Sites) -> torch.Tensor:
        energy = self._energy(point)
        if not isinstance(energy, torch.Tensor) or energy.numel() != 1:
            raise TypeError(f"potential_fn must return a tensor of one element, got {energy!r}.")
        # Unadjusted kernels see the gradient alone, so it must not be finite at zero density.
        return (energy * torch.where(energy == math.inf, energy.detach(), 1)).reshape(())

    def _at_point(self, point: Sites) -> Tensors:
        with torch.enable_grad():
            point = {name: part.detach().requires_grad_() for name, part in point.items()}
            energy = self._scalar(point)
            slopes = torch.autograd.grad(energy, tensors_of(point), materialize_grads=True)
        return [energy.detach(), *slopes]

    def _was_traced_wrongly(self) -> bool:
        """A compiled run has its own checks."""
        backstop, x = self._backstop, self._replayed_at
        return bool(backstop and x is not None and not backstop.has_looked and backstop.mismatch(x))

    def _repeats(self) -> bool:
        assert self._witness is not None
        point, result = self._witness
        with unvalidated():
            return _agree(self._at_point(point), result)


def _with_pythons_warnings(call: Callable[[], Recording]) -> Recording:
    """`torch.ops` prints its warnings, unless it runs below a method that hands them to Python."""
    results: list[Recording] = []

    def element(value: float) -> float:
        results.append(call())
        return value

    torch.zeros(1, device="cpu").apply_(element)
    return results[0]


def for_each_point(function: Callable[[Sites], Sites], batch: Sites) -> Sites:
    with quietly(), torch.no_grad():
        with contextlib.suppress(RuntimeError, ValueError):
            values: Sites = torch.vmap(function)(batch)
            return values
        rows = [function(point) for point in rows_of(batch)]
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}


def _as_force(energy_and_slopes: Tensors) -> Tensors:
    energy, *slopes = energy_and_slopes
    drift = -torch.cat([slope.reshape(len(energy), -1) for slope in slopes], 1)
    return [drift, energy.to(drift.dtype)]


def rows_of(position: Any) -> list[Sites]:
    return [dict(zip(position, row, strict=True)) for row in zip(*position.values(), strict=True)]


def require_same(now: Tensors, before: Tensors) -> None:
    if not _agree(now, before):
        raise RuntimeError(_CHANGED)


def _agree(a: Tensors, b: Tensors) -> bool:
    """Whether two results match, to some roundings of their typical size."""
    for x, y in zip(a, b, strict=True):
        slack = _ROUNDINGS * torch.finfo(x.dtype).eps * (1 + y.abs() + y.abs().nanmedian())
        if ((x - y).abs() > slack).any() or not x.isfinite().equal(y.isfinite()):
            return False
    return True
