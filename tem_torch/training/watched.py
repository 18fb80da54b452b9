"""Any scheme, made to carry the last forces that its steps have evaluated."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from tem_torch.drift import Force
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.carry import Carry
from tem_torch.scheme.metropolis import AdjustedScheme
from tem_torch.scheme.step import Aux, StepContext, StepInputs, StepParams, StepResult


class Seen(NamedTuple):
    """The last two points at which the function was called, and its values there."""

    point: torch.Tensor
    force: torch.Tensor
    earlier_point: torch.Tensor
    earlier_force: torch.Tensor
    energy: torch.Tensor


_KEPT = len(Seen.__match_args__)


@functools.cache
def _aux_type(own_fields: tuple[str, ...]) -> Any:
    """One for each form, since compiled code is looked up by it."""
    return collections.namedtuple("WatchedAux", [*own_fields, *Seen.__match_args__])


def _joined(own: Aux, seen: Seen) -> Aux:
    return _aux_type(getattr(own, "__match_args__", ()))(*own, *seen)


class _Watching(Scheme):
    """It goes before a scheme's own class. The `Seen` follows that scheme's `aux`."""

    def step(
        self, context: StepContext, x: torch.Tensor, aux: Aux, inputs: StepInputs
    ) -> StepResult:
        seen = Seen(*aux[-_KEPT:])

        def evaluate(point: torch.Tensor) -> Force:
            nonlocal seen
            force = context.drift_fn(point)
            energy = seen.energy if force.energy is None else force.energy
            seen = Seen(point, force.drift, seen.point, seen.force, energy)
            return force

        inner: Any = super()
        result: StepResult = inner.step(context._replace(drift_fn=evaluate), x, aux, inputs)
        return result._replace(aux=_joined(result.aux, seen))

    def init_aux(
        self,
        context: StepContext,
        x: torch.Tensor,
        stored: tuple[torch.Tensor, ...],
        params: StepParams,
        normals: Callable[[], torch.Tensor],
    ) -> Aux:
        own = super().init_aux(context, x, stored[:-_KEPT], params, normals)
        if stored:
            return _joined(own, Seen(*stored[-_KEPT:]))
        # Each is a tensor of its own, since a tracer takes one that comes twice for one input.
        unknown = torch.zeros_like
        return _joined(own, Seen(x.clone(), unknown(x), x.clone(), unknown(x), x.new_zeros(len(x))))


@functools.cache
def watched(scheme: Scheme) -> Scheme:
    """It takes the same steps. One that accepts or rejects carries its force already."""
    if scheme.weak_order is None:
        return scheme
    kind = type(f"Watched{type(scheme).__name__}", (_Watching, type(scheme)), {})
    combined: Scheme = kind(**vars(scheme))
    return combined


def seen_in(carry: Carry, bound: BoundKernel) -> Seen | None:
    """Each force is the drift with its preconditioner. A scheme that keeps one gives it twice."""
    aux, precondition = carry.aux, bound.context.precondition
    if isinstance(bound.scheme, _Watching):
        seen = Seen(*aux[-_KEPT:])
        return seen._replace(
            force=precondition(seen.force), earlier_force=precondition(seen.earlier_force)
        )
    if not isinstance(bound.scheme, AdjustedScheme):
        return None
    force = precondition(bound.scheme.raw_force(bound.context.geometry, aux.drift))
    return Seen(carry.position, force, carry.position, force, aux.energy)
