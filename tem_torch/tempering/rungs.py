"""Moves all rungs of all ladders at once, as if each were a chain of an ordinary scheme."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from tem_torch._util.devices import is_device_failure, product
from tem_torch._util.trees import map_tensors
from tem_torch.diffusion import Geometry
from tem_torch.drift import DriftFn, Force
from tem_torch.errors import UNDEFINED
from tem_torch.noise import Stream
from tem_torch.scheme.control import Control, Tensors
from tem_torch.scheme.metropolis import AdjustedScheme
from tem_torch.scheme.stats import Stats
from tem_torch.scheme.step import StepContext, StepInputs
from tem_torch.truncation.projections import BallProjection, BoxReflection

# Each rung's own step is part of its scale, so the scheme always takes this one.
UNIT_STEP = 1.0
# A rung's region is a ball, in its own coordinates, that its drift is cut to. The radius is this
# many times the length of a vector of normals, so a state that is far out walks in.
_LONGEST_DRIFT = 3
# A quarter of all sweeps take shorter steps, and one in twenty under a twentieth of the length, so
# that a rung can enter wells and necks that are far narrower than its bulk.
_UPPER_QUARTILE, _SHORTENING = 0.674, 3


class Ends(NamedTuple):
    """The forces of the two ends of the ladder, at (chains, rungs, d) points."""

    target: Force
    reference: Force

    @classmethod
    def at(cls, context: StepContext, x: torch.Tensor, temperature: torch.Tensor) -> "Ends":
        assert context.reference is not None
        x = context.periods.wrap(x) if context.periods else x
        if not isinstance(walls := context.projection, BoxReflection):
            drift, energy = context.drift_fn(x)
        else:  # The energy need not be defined outside the support, so it is not asked there.
            inside = x.clamp(walls.low, walls.high)
            drift, energy = context.drift_fn(inside)
            assert energy is not None
            energy = energy.where((inside == x).all(-1), math.inf)
        assert energy is not None
        return cls(Force(drift / temperature, energy / temperature), context.reference(x))

    def tempered(self, betas: torch.Tensor) -> Force:
        """The force of `β·U/T + (1 − β)·V`, in which a weight of 0 cancels even an infinity."""

        def mixed(beta: torch.Tensor, target: Any, reference: Any) -> torch.Tensor:
            cold = torch.where(beta > 0, beta * target, 0)
            return cold + torch.where(beta < 1, (1 - beta) * reference, 0)

        drift = mixed(betas[:, None], self.target.drift, self.reference.drift)
        return Force(drift, mixed(betas, self.target.energy, self.reference.energy))

    def excess(self) -> torch.Tensor:
        """`U/T − V`, which is infinite where the target is not defined."""
        assert self.target.energy is not None
        assert self.reference.energy is not None
        excess = self.target.energy - self.reference.energy
        return excess.where(~excess.isnan(), math.inf)


class Moved(NamedTuple):
    """Each has (chains, rungs) as its first axes. The `stats` are those of the last move."""

    positions: torch.Tensor
    force: Force
    stats: Stats


def move_rungs(
    scheme: AdjustedScheme,
    context: StepContext,
    inputs: StepInputs,
    x: torch.Tensor,
    ends: Ends,
    *,
    betas: torch.Tensor,
    scales: torch.Tensor,
    constants: tuple[torch.Tensor, ...],
    moves: torch.Tensor,
    first_substep: torch.Tensor,
) -> Moved:
    """`moves` steps in the coordinates `z` of `x + scale·z`, which differ from rung to rung."""
    chains, rungs, size = x.shape
    control, unit = _OverRungs(context.control, rungs), torch.ones_like(inputs.size)

    def normals(index: torch.Tensor, width: int) -> torch.Tensor:
        assert inputs.substep_noise is not None
        drawn = inputs.substep_noise(first_substep + index, rungs * width, Stream.RUNGS)
        return drawn.reshape(chains * rungs, width)

    draw = control.folded(normals(torch.zeros_like(first_substep), 1))
    shortening = torch.exp(-_SHORTENING * (draw - _UPPER_QUARTILE).clamp_min(0))

    radius = unit * (_LONGEST_DRIFT * math.sqrt(size + 3))

    def displaced(z: torch.Tensor) -> torch.Tensor:
        return x + _scaled(scales, shortening * control.folded(z))

    def in_z(ends: Ends) -> Force:
        drift, energy = ends.tempered(betas)
        drift = _scaled(scales, drift, transposed=True)
        length = drift.square().sum(-1, keepdim=True).sqrt()
        # Any drift makes a valid proposal, so one that overflows far out need not stop a rung.
        cut = torch.where(length < math.inf, drift * shortening.minimum(radius / length), 0)
        return control.flat(Force(cut, energy))

    def force(z: torch.Tensor) -> Force:
        return in_z(Ends.at(context, displaced(z), inputs.temperature))

    own = StepContext(force, Geometry(), BallProjection(None), constants)._replace(
        tracing=context.tracing, control=control
    )
    noise_scale = unit * math.sqrt(2 * UNIT_STEP)

    def move(index: torch.Tensor, last: tuple[Any, ...]) -> tuple[Any, ...]:
        noise = normals(1 + index, size + scheme.extra_normals)
        given = StepInputs(unit * UNIT_STEP, unit, noise_scale, radius, inputs.time, noise)
        # Only a single move has loops of its own, so their noise can follow that move's.
        given = given._replace(substep_noise=lambda i, width, _=0: normals(2 + i, width))
        z, carried, stats, _ = scheme.step(own, last[0], last[1], given)
        return z, carried, stats.accepted, stats.undefined

    z = torch.zeros_like(control.flat(x))
    never = torch.zeros_like(z[:, 0], dtype=torch.bool)
    z, last, accepted, undefined = control.repeat(moves, move, (z, in_z(ends), never, never))
    stats = Stats(accepted=accepted, undefined=undefined)
    drift, energy = control.folded(last)
    return Moved(displaced(z), Force(drift / shortening, energy), control.folded(stats))


def _scaled(scales: torch.Tensor, rows: torch.Tensor, transposed: bool = False) -> torch.Tensor:
    """Each rung's map, (rungs, d) or (rungs, d, d), applied to its rows of (chains, rungs, d)."""
    if scales.ndim == 2:
        return rows * scales
    return product(rows.transpose(0, 1), scales if transposed else scales.mT).transpose(0, 1)


class _OverRungs(Control):
    """For batches with a row for each rung, though a compiler follows only rows of chains."""

    def __init__(self, outer: Control, rungs: int) -> None:
        self._outer, self._rungs = outer, rungs

    def folded(self, tree: Tensors) -> Tensors:
        folded: Tensors = map_tensors(lambda each: each.unflatten(0, (-1, self._rungs)), tree)
        return folded

    @staticmethod
    def flat(tree: Tensors) -> Tensors:
        flat: Tensors = map_tensors(lambda each: each.flatten(0, 1), tree)
        return flat

    def rarely(
        self,
        needed: Callable[[], torch.Tensor],
        usual: Callable[[], Tensors],
        general: Callable[[], Tensors],
    ) -> Tensors:
        """A scheme's rare case is a drift that must be cut, which has been seen to."""
        return usual()

    def repeat(
        self,
        count: torch.Tensor,
        body: Callable[[torch.Tensor, Tensors], Tensors],
        carried: Tensors,
    ) -> Tensors:
        def folded_body(index: torch.Tensor, last: Tensors) -> Tensors:
            return self.folded(body(index, self.flat(last)))

        return self.flat(self._outer.repeat(count, folded_body, self.folded(carried)))


class OnEachRung:
    """The user's function at (chains, rungs, d) points. It is NaN at those that it refuses."""

    def __init__(self, drift_fn: DriftFn) -> None:
        self._drift_fn = drift_fn
        self._fixed_batch = True if drift_fn.fixed_batch else None

    def __call__(self, x: torch.Tensor) -> Force:
        if x.ndim == 2:
            return self._drift_fn.guarded(x)
        if not self._fixed_batch and (force := self._attempt(x.flatten(0, 1))) is not None:
            self._fixed_batch = False
            folded: Force = map_tensors(lambda each: each.unflatten(0, x.shape[:2]), force)
            return folded
        if self._fixed_batch is None:
            # In a first call the target's rung is sound, so only its length can be at fault.
            self._fixed_batch = self._attempt(x[:, -1].repeat(2, 1)) is None
        columns = zip(*(self._row_by_row(rung) for rung in x.unbind(1)), strict=True)
        return Force(*(torch.stack(column, 1) for column in columns))

    def _row_by_row(self, x: torch.Tensor) -> Force:
        """One point that raises must not reject the moves of other chains."""
        if self._fixed_batch or len(x) == 1:
            return self._drift_fn.guarded(x)
        if (force := self._attempt(x)) is not None:
            return force
        return Force(*map(torch.cat, zip(*map(self._row_by_row, x.chunk(2)), strict=True)))

    def _attempt(self, x: torch.Tensor) -> Force | None:
        try:
            return self._drift_fn(x)
        except UNDEFINED as error:
            if is_device_failure(error):
                raise
            return None
