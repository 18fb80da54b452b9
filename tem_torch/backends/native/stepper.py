"""Takes steps in native code, and evaluates the drift in it for whatever else a run needs."""

import copy
from typing import Any

import torch

from tem_torch._util import turns
from tem_torch._util.buffers import SMALLEST_POOLED_BYTES, BufferPool
from tem_torch._util.cache import Cache
from tem_torch._util.trees import map_tensors, tensors_in, with_tensors
from tem_torch.backends.capture import capture_drift
from tem_torch.backends.native.agreement import require_agreement, steps_to_compare
from tem_torch.backends.native.step import StepForm, compile_step
from tem_torch.backends.stepper import Kept, Watch, power_of_two, steps_of_noise, with_drift
from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.native.cuda.grid import BoundGrid
from tem_torch.compiler.native.cuda.kernel import Kernel
from tem_torch.compiler.native.function import EXAMPLE_CHAINS, Kind, NativeFunction, bind
from tem_torch.compiler.native.program import BoundFunction, BoundProgram, Compiled
from tem_torch.compiler.native.schedule import Schedule
from tem_torch.drift import DriftFn, Force
from tem_torch.layout import Layout
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import Carry
from tem_torch.scheme.observer import Observer
from tem_torch.truncation.regions import RowwiseRegion

# A schedule is worked out in Python, for a call's steps at once.
_LONGEST_CALL, _LONGEST_SCHEDULED_CALL = 2**16, 2**10
_SCHEDULED_ELEMENTS = 2**18

_steps = Cache[Compiled](64)


class NativeDrift(DriftFn):
    """`plain`, as machine code for batches like the one that it was captured at."""

    fixed_batch = True

    def __init__(self, plain: DriftFn, native: NativeFunction) -> None:
        vars(self).update(vars(plain))
        self.plain, self.native = plain, native

    def __call__(self, x: torch.Tensor) -> Force:
        force = self._evaluate(x)
        if self.native.take_fault() and not self.native.captured.tolerant:
            return self.plain(x)  # It raises the function's own error.
        return force

    def set_time(self, time: torch.Tensor | None) -> None:
        self.time = self.plain.time = time

    def guarded(self, x: torch.Tensor, tolerated: Any = ()) -> Force:
        force = self._evaluate(x)
        self.native.take_fault()
        return force

    def with_potential(self, potential: Any) -> DriftFn:
        return self if len(self.native.kinds) > 1 else self.plain.with_potential(potential)

    def _evaluate(self, x: torch.Tensor) -> Force:
        self.evaluations.rows += len(x)
        drift, *energy = self.native(x, time=self.time)
        return Force(drift, energy[0] if energy else None)


class NativeStepper:
    def __init__(self, bound: BoundKernel, watch: Watch) -> None:
        assert isinstance(bound.drift_fn, NativeDrift)
        self.bound, self.watch, self._force = bound, watch, bound.drift_fn.native
        carry, self._has_faulted = bound.begin(), False
        self._start = carry._replace(stats=bound.zero_stats(), failed_at=carry.failures())
        self._observe = _native_observer(watch.observer, self._force.schedule)
        context, schedule = bound.context, bound.schedule
        fixed = context.fixed
        resident = map(self._force.schedule.target.resident, tensors_in(fixed))
        self._values: dict[Any, Any] = _numbered("fixed", resident)
        rowwise = context.projection[0] if isinstance(bound.region, RowwiseRegion) else None

        def fixed_kind(each: torch.Tensor) -> Kind:
            return Kind.of(each) if each is rowwise else Kind(tuple(each.shape), each.dtype)

        params = schedule.params_at(bound.state.step)
        self._values |= _numbered("param", params)
        self._form = StepForm(
            bound.scheme,
            map_tensors(Kind.of, self._start),
            map_tensors(fixed_kind, fixed),
            (type(context.projection), type(carry.aux)),
            tuple(Kind.of(each) if each.ndim else Kind((), each.dtype) for each in params),
            not schedule.constant,
            context.set_time is not None,
            Kind((EXAMPLE_CHAINS, bound.stream.width), bound.start.dtype),
            bound.noise is bound.stream,
            self._force.kinds,
            self._observe.kinds if self._observe else None,
            watch.aux,
            self._force.schedule,
        )
        self._program = self._bound_program()
        self._pools = [BufferPool() for _ in tensors_in(self._start)]
        gradients = bound.scheme.gradients_per_step(bound.constants)
        own = self._program.compiled.work / bound.scheme.points_per_chain(bound.constants)
        self._work = int(gradients * (own + self._force.compiled.work)) + 1
        self._work += self._observe.compiled.work if self._observe else 0
        longest = _LONGEST_CALL
        if not schedule.constant:
            longest = min(_LONGEST_SCHEDULED_CALL, _SCHEDULED_ELEMENTS // len(bound.start))
        self.chunk = power_of_two(min(longest, self._program.steps_at_once(self._work)))
        if not self._form.draws_noise:
            self.chunk = min(self.chunk, steps_of_noise(bound))

    def begin(self) -> Carry:
        return self._start

    def run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, Kept]:
        if isinstance(self._program, BoundGrid):
            kernel, wanted = self._program.kernel, steps_to_compare(self.bound)
            if kernel.trials < wanted:
                self._try_out(kernel, carry, steps[:wanted])
        return self._run(carry, steps, keep)

    def _try_out(self, kernel: Kernel, carry: Carry, steps: range) -> None:
        """Beside the run itself, whose noise may not be one that can be drawn twice."""
        trial = copy.copy(self)
        trial.bound = copy.copy(self.bound)
        trial.bound.noise = self.bound.stream
        found, eager = trial._run(carry, steps, steps), trial.bound
        if not trial._has_faulted:  # The function itself would refuse all chains for one's fault.
            assert isinstance(eager.drift_fn, NativeDrift)
            eager = with_drift(eager, eager.drift_fn.plain)
        require_agreement(found, eager, self.watch, carry, steps)
        kernel.trials += len(steps)

    def _run(self, carry: Carry, steps: range, keep: range) -> tuple[Carry, Kept]:
        bound, chains, given = self.bound, len(carry.position), tensors_in(carry)
        results = list(map(_empty_like, given, self._pools))
        parts = [Kind.of(each) for each in self.watch.parts(carry)]
        parts[:1] = self._observe.kinds if self._observe else parts[:1]
        kept = [kind.empty(chains, len(keep), device=bound.start.device) for kind in parts]
        thin = keep.step if keep else len(steps) + 1
        values = self._values | self._inputs(steps)
        values |= _numbered("carry", given) | _numbered("result", results) | _numbered("kept", kept)
        values |= {"steps": len(steps), "first index": steps.start - bound.state.step}
        values |= {"draws": len(keep), "thin": thin}
        values["since kept"] = thin - 1 - (keep.start - steps.start) if keep else 0
        self._launch(values, self._work * len(steps))
        tolerated = bound.scheme.tolerates_errors or self._force.captured.tolerant
        self._has_faulted = self._force.take_fault()
        faults = self._has_faulted and not tolerated, self._observe and self._observe.take_fault()
        if any(faults):
            raise NotCompilable("the function met a bad index or an invalid argument")
        return with_tensors(carry, results), self._observed(kept) if keep else ()

    def _launch(self, values: dict[Any, Any], work: int) -> None:
        """A group that would leave cores idle takes just one, and the other groups go on."""
        program = self._program
        if isinstance(program, BoundProgram) and program.may_run_aside(work, turns.sharers()):
            turns.aside(lambda: program.run(values, 0))
        else:
            program.run(values, work)

    def _bound_program(self) -> BoundProgram | BoundGrid:
        callees: dict[str, BoundFunction] = {"force": self._force}
        callees |= {"observe": self._observe} if self._observe else {}
        if reference := self.bound.reference:
            captured = capture_drift(reference, self.bound.start)
            callees["reference"] = NativeFunction(captured, self._force.schedule)
        compiled = _steps.get(self._form, lambda: compile_step(self._form))
        return bind(compiled, callees, len(self.bound.start))

    def _inputs(self, steps: range) -> dict[Any, Any]:
        bound, rows = self.bound, dict[Any, torch.Tensor]()
        if self._form.scheduled:
            rows = _numbered("param", bound.schedule.params(steps))
            if tuple(each.ndim for each in rows.values()) != tuple(
                len(k.shape) + 1 for k in self._form.params
            ):
                raise NotCompilable("the temperature's schedule changes its shape")
        if not self._form.draws_noise:
            rows["noise"] = bound.noise.draw(steps.start, len(steps)).contiguous()
        strides = {(slot, "stride"): each[0].numel() for slot, each in rows.items()}
        address = {("address", i): each for i, each in enumerate(bound.stream.address(steps.start))}
        return {**rows, **strides, **address}

    def _observed(self, kept: list[torch.Tensor]) -> Kept:
        observer, count = self.watch.observer, len(kept) - len(self.watch.aux)
        if not self._observe:
            return observer(kept[0]), *kept[count:]
        keys = Layout.of(observer.example).keys
        return kept[0] if keys is None else dict(zip(keys, kept, strict=False)), *kept[count:]


def _empty_like(tensor: torch.Tensor, pool: BufferPool) -> torch.Tensor:
    if tensor.is_cpu and tensor.ndim > 1 and tensor.nbytes >= SMALLEST_POOLED_BYTES:
        return pool.empty(tensor.numel(), tensor.dtype).view(tensor.shape)
    return torch.empty_like(tensor, memory_format=torch.contiguous_format)


def _numbered(name: str, tensors: Any) -> dict[Any, torch.Tensor]:
    return {(name, place): each.contiguous() for place, each in enumerate(tensors)}


def _native_observer(observer: Observer, schedule: Schedule) -> NativeFunction | None:
    """None if there is no function, or if it is left to torch."""
    try:
        return NativeFunction(observer.captured, schedule) if observer.captured else None
    except NotCompilable:
        return None
