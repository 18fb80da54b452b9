"""Records a scheme's step, and compiles the loop round it.

The user's function is a call in that loop, so one compiled step serves every energy of a shape.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch

from tem_torch._util.devices import exact_products
from tem_torch._util.trees import map_tensors, tensors_in, with_tensors
from tem_torch.compiler.capture.record import Recorder
from tem_torch.compiler.native.arrays import Array, apply
from tem_torch.compiler.native.function import EXAMPLE_CHAINS, Kind
from tem_torch.compiler.native.lower import Lowering
from tem_torch.compiler.native.memory import load
from tem_torch.compiler.native.program import Compiled, compile_program, integer, write
from tem_torch.compiler.native.rules import control
from tem_torch.compiler.native.schedule import Schedule
from tem_torch.drift import Force
from tem_torch.layout import select_chains
from tem_torch.noise import MOST_SUBSTEPS, Stream
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.carry import Carry, checked_step
from tem_torch.scheme.control import Control, Tensors
from tem_torch.scheme.step import StepContext, StepInputs

_ADDRESS_WORDS = 5


class StepForm(NamedTuple):
    """All that decides the code of a run. Its table has these slots:

    - `("carry", i)`, `("fixed", i)` and `("param", i)`: the tensors of the carry, of the context's
      `fixed` fields, and of the `StepParams`.
    - `("result", i)` and `("kept", i)`: where the next carry and the draws go.
    - `"steps"`, their `"first index"` in the run, and the noise's `("address", i)`, or `"noise"`.
    - `"draws"`, the steps between two in `"thin"`, and those since the last in `"since kept"`.
    """

    scheme: Scheme
    # These two hold kinds in place of tensors. Named tuples compare as plain ones, hence `types`.
    carry: Carry
    fixed: tuple[Any, ...]
    types: tuple[type, ...]
    params: tuple[Kind, ...]
    scheduled: bool
    timed: bool
    noise: Kind
    draws_noise: bool
    force: tuple[Kind, ...]
    observed: tuple[Kind, ...] | None
    kept_aux: tuple[str, ...]
    schedule: Schedule


class _RecordedControl(Control):
    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder

    def rarely(
        self,
        needed: Callable[[], torch.Tensor],
        usual: Callable[[], Tensors],
        general: Callable[[], Tensors],
    ) -> Tensors:
        flag, cheap = needed(), usual()
        olds = tensors_in(cheap)
        # Chosen chain by chain, so that no draw can depend on which chains share a vector.
        news = [
            select_chains(flag, *pair) for pair in zip(tensors_in(general()), olds, strict=True)
        ]
        return with_tensors(cheap, self.noted("branch", (flag, olds, news), olds))

    def repeat(
        self,
        count: torch.Tensor,
        body: Callable[[torch.Tensor, Tensors], Tensors],
        carried: Tensors,
    ) -> Tensors:
        first = tensors_in(carried)
        index, *given = self.noted("loop arguments", (), [Kind((), torch.int64), *first])
        after = tensors_in(body(index, with_tensors(carried, given)))
        return with_tensors(
            carried, self.noted("loop", (count, [index, *given], first, after), first)
        )

    def noted(self, name: str, operands: Any, like: Sequence[Any]) -> list[torch.Tensor]:
        results = [_example(each) for each in like]
        self.recorder.note(name, operands, results)
        return results


def _example(like: Any) -> torch.Tensor:
    return torch.ones(like.shape, dtype=like.dtype, device="cpu")


def compile_step(form: StepForm) -> Compiled:
    carry, fixed = map_tensors(_example, (form.carry, form.fixed))
    recorder, lowering = Recorder(), Lowering(form.schedule, EXAMPLE_CHAINS)
    flow = _RecordedControl(recorder)

    time: list[torch.Tensor] = []

    def force(slot: str, x: torch.Tensor) -> Force:
        like = [Kind((*x.shape[:-1], *each.shape[1:]), each.dtype) for each in form.force]
        drift, *energy = flow.noted("call", (slot, x, *time), like)
        return Force(drift, energy[0] if energy else None)

    params, index = [_example(each) for each in (*form.params, form.noise)], Kind((), torch.int32)
    *address, now = (_example(Kind((), torch.int64)) for _ in range(_ADDRESS_WORDS + 1))
    given = carry, fixed, StepInputs._make((*params, None)), _example(index), address, now

    def substep_noise(
        index: torch.Tensor, width: int, stream: Stream = Stream.SUBSTEPS
    ) -> torch.Tensor:
        operands = address, int(stream), now * MOST_SUBSTEPS + index
        return flow.noted("normals", operands, [Kind((EXAMPLE_CHAINS, width), form.noise.dtype)])[0]

    def step(*_tensors: torch.Tensor) -> list[torch.Tensor]:
        context = StepContext(functools.partial(force, "force"), *fixed)._replace(
            tracing=True,
            control=flow,
            set_time=time.append if form.timed else None,
            reference=functools.partial(force, "reference"),
        )
        inputs = given[2]._replace(substep_noise=substep_noise)
        return tensors_in(checked_step(form.scheme, context, carry, inputs, given[3]))

    with exact_products():
        recording = recorder.record(step, tensors_in(given))
    first, constants = _loaded("carry", form.carry), _loaded("fixed", form.fixed)
    number, *current = control.arguments([Kind((), torch.int64), *first])
    inputs = [
        *_params(form, number),
        _noise(form, number),
        (integer("first index") + number).to(torch.int32),
    ]
    substeps = [*_address(), _address()[2] + number]
    after = lowering.lower_fixed(recording, [*current, *constants, *inputs, *substeps])
    keeping = _keeping(form, number, with_tensors(carry, after))
    last = control.loop(integer("steps"), [number, *current], first, [*after, keeping])
    writes = [write(("result", place), each) for place, each in enumerate(last)]
    return compile_program(writes, EXAMPLE_CHAINS, lowering.constants, form.schedule)


def _loaded(name: str, tree: Any) -> list[Array]:
    kinds = tensors_in(tree)
    return [load((name, place), kind.contiguous()) for place, kind in enumerate(kinds)]


def _row(slot: Hashable, kind: Kind, number: Array) -> Array:
    """Of a tensor with a row for each step."""
    return load(slot, kind.contiguous(), number * integer((slot, "stride")))


def _params(form: StepForm, number: Array) -> list[Array]:
    slots = [(("param", place), kind) for place, kind in enumerate(form.params)]
    if form.scheduled:
        return [_row(slot, kind, number) for slot, kind in slots]
    return [load(slot, kind.contiguous()) for slot, kind in slots]


def _noise(form: StepForm, number: Array) -> Array:
    if not form.draws_noise:
        return _row("noise", form.noise, number)
    return control.normals(_address(), _address()[2] + number, form.noise)


def _address() -> list[Array]:
    return [integer(("address", place)) for place in range(_ADDRESS_WORDS)]


def _keeping(form: StepForm, number: Array, carry: Carry) -> Array:
    x: Any = carry.position
    values = [x] if form.observed is None else control.call("observe", [x], form.observed)
    values += [carry.part(name) for name in form.kept_aux]
    since, thin = integer("since kept") + number + 1, integer("thin")
    count = apply("quotient", since, thin)
    writes = [
        write(("kept", i), each, count - 1, integer("draws")) for i, each in enumerate(values)
    ]
    return control.effects_if((count * thin).eq(since), writes)
