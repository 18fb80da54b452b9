"""One step of a ladder: sweeps of swaps between neighbours, each followed by moves on the rungs.

Even and odd pairs take turns, which carries states along the ladder without turning back at random
(Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022). Rung 0 is the reference, and the last is the
target.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from tem_torch._util.devices import summing_dtype
from tem_torch._util.trees import map_tensors
from tem_torch.drift import DriftFn, Force
from tem_torch.noise import MOST_SUBSTEPS, Stream
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.metropolis import NORMALS_PER_UNIFORM, AdjustedScheme, log_uniform_of
from tem_torch.scheme.stats import Stats
from tem_torch.scheme.step import StepContext, StepInputs, StepParams, StepResult
from tem_torch.tempering.rungs import Ends, OnEachRung, move_rungs

MOST_SWEEPS = 8
_SUBSTEPS_PER_SWEEP = MOST_SUBSTEPS // MOST_SWEEPS
# Where a state is heading, from the end that it touched last. A new one has touched neither.
_TO_TARGET, _TO_REFERENCE = 1, 2
_LADDER_STATS = ("round_trips", "refused_swaps", "bridge", "rung_accepted")


class LadderConstants(NamedTuple):
    """`offsets` are near `log Z` of each rung less that of the next, which keeps bridges in range.

    `mover` and `finisher` are the constants of those two schemes.
    """

    sweeps: Any
    moves: Any
    betas: torch.Tensor
    scales: torch.Tensor
    offsets: torch.Tensor
    mover: tuple[Any, ...]
    finisher: tuple[Any, ...]


class Rungs(NamedTuple):
    """The positions of all rungs but the target's, and where the state on each is `heading`.

    Warm-up learns from the `force` on each rung, which is in that rung's coordinates.
    """

    hot: torch.Tensor
    heading: torch.Tensor
    force: torch.Tensor
    energy: torch.Tensor

    @classmethod
    def at(cls, positions: torch.Tensor) -> "Rungs":
        """New states, from (chains, rungs, d)."""
        heading = torch.zeros_like(positions[..., 0], dtype=torch.int32)
        unknown = torch.zeros_like(positions)
        return cls(positions[:, :-1].contiguous(), heading, unknown, unknown[:, 0, 0].clone())


class _Sweep(NamedTuple):
    positions: torch.Tensor
    heading: torch.Tensor
    force: Force
    stats: Stats


@dataclass(frozen=True)
class TemperedScheme(Scheme):
    """`mover` moves the rungs. A `finisher` takes its place on the target's, once in each step."""

    mover: AdjustedScheme
    finisher: Scheme | None = None

    needs_potential = needs_energy = needs_noise = tolerates_errors = has_loops = True
    differentiable = False
    weak_order = None

    def __post_init__(self) -> None:
        last = self.finisher or self.mover
        for name in "projects_state", "uses_region", "extra_normals":
            object.__setattr__(self, name, getattr(last, name))

    def step(
        self, context: StepContext, x: torch.Tensor, aux: Rungs, inputs: StepInputs
    ) -> StepResult:
        ladder = LadderConstants(*context.constants)
        positions = torch.cat([aux.hot, x[:, None]], 1)
        force = Force(aux.force, torch.zeros_like(positions[..., 0]))
        start = _Sweep(positions, aux.heading, force, self._sweep_stats(x, len(ladder.betas)))

        def sweep(index: torch.Tensor, last: _Sweep) -> _Sweep:
            return self._sweep(context, inputs, index, last)

        positions, heading, force, stats = context.control.repeat(ladder.sweeps, sweep, start)
        assert force.energy is not None
        positions = context.periods.wrap(positions) if context.periods else positions
        x, energy = positions[:, -1], force.energy[:, -1] * inputs.temperature
        aux = Rungs(positions[:, :-1], heading, force.drift, energy)
        if self.finisher is None:
            return StepResult(x, aux, stats, (energy,))
        x, _, own, checked = _restarted_step(self.finisher, context, x, inputs)
        return StepResult(x, aux, _with_ladders(own, stats), (energy, *checked))

    def _sweep(
        self, context: StepContext, inputs: StepInputs, index: torch.Tensor, last: _Sweep
    ) -> _Sweep:
        ladder, first_substep = LadderConstants(*context.constants), index * _SUBSTEPS_PER_SWEEP
        ends, pairs = Ends.at(context, last.positions, inputs.temperature), len(ladder.betas) - 1
        excess, gaps = ends.excess(), ladder.betas[1:] - ladder.betas[:-1]
        hotter, colder = gaps * excess[:, :-1], gaps * excess[:, 1:]
        log_ratio = (colder - hotter).nan_to_num(-torch.inf)

        assert inputs.substep_noise is not None
        normals = inputs.substep_noise(first_substep, pairs * NORMALS_PER_UNIFORM, Stream.RUNGS)
        log_uniform = log_uniform_of(normals.unflatten(1, (pairs, NORMALS_PER_UNIFORM)))
        due = (torch.arange(pairs, device=gaps.device) + index) % 2 == 0
        swap = _swapper(due & (log_uniform < log_ratio))
        positions, heading, ends = map_tensors(swap, (last.positions, last.heading, ends))
        heading, returned = _turned(heading)

        moved = move_rungs(
            self.mover,
            context,
            inputs,
            positions,
            ends,
            betas=ladder.betas,
            scales=ladder.scales,
            constants=ladder.mover,
            moves=ladder.moves,
            first_substep=first_substep + 1,
        )
        assert moved.stats.accepted is not None
        assert moved.stats.undefined is not None
        # Bennett's bridge: the two means are in the ratio of the rungs' normalisers.
        bridge = torch.stack([ladder.offsets - hotter, colder - ladder.offsets], 1).sigmoid()
        counted = Stats(
            round_trips=returned,
            refused_swaps=1 - log_ratio.clamp_max(0).exp(),
            bridge=bridge,
            rung_accepted=moved.stats.accepted,
        )
        stats = last.stats.plus(counted)._replace(
            accepted=moved.stats.accepted[:, -1], undefined=moved.stats.undefined[:, -1]
        )
        return _Sweep(moved.positions, heading, moved.force, stats)

    @staticmethod
    def _sweep_stats(x: torch.Tensor, rungs: int) -> Stats:
        chains, wide = len(x), summing_dtype(x.device)
        never = x.new_zeros(chains, dtype=torch.bool)
        return Stats(
            accepted=never,
            undefined=never,
            round_trips=x.new_zeros(chains, dtype=torch.int32),
            refused_swaps=x.new_zeros(chains, rungs - 1, dtype=wide),
            bridge=x.new_zeros(chains, 2, rungs - 1, dtype=wide),
            rung_accepted=x.new_zeros(chains, rungs, dtype=torch.int32),
        )

    def zero_stats(self, context: StepContext, x: torch.Tensor) -> Stats:
        swept = self._sweep_stats(x, len(LadderConstants(*context.constants).betas))
        last = Stats.zeros(("accepted", "undefined"), x)
        last = self.finisher.zero_stats(context, x) if self.finisher else last
        return _with_ladders(last, swept)

    def init_aux(
        self,
        context: StepContext,
        x: torch.Tensor,
        stored: tuple[torch.Tensor, ...],
        params: StepParams,
        normals: Callable[[], torch.Tensor],
    ) -> Rungs:
        if stored:
            return Rungs(*stored)
        return Rungs.at(x[:, None].repeat(1, len(LadderConstants(*context.constants).betas), 1))

    def evaluator(self, drift_fn: DriftFn) -> Callable[[torch.Tensor], Force]:
        return OnEachRung(drift_fn)

    def gradients_per_step(self, constants: tuple[Any, ...]) -> float:
        ladder = LadderConstants(*constants)
        per_sweep = 1 + ladder.moves * self.mover.gradients_per_step(ladder.mover)
        return float(ladder.sweeps * per_sweep * len(ladder.betas))

    def points_per_chain(self, constants: tuple[Any, ...]) -> int:
        return len(LadderConstants(*constants).betas)

    def euler_step(self, step_size: float) -> float:
        return (self.finisher or self.mover).euler_step(step_size)

    def compared_energy(self, aux: Rungs) -> torch.Tensor | None:
        return aux.energy


def _with_ladders(own: Stats, swept: Stats) -> Stats:
    """The counts of the target's rung, with those of the whole ladder."""
    return own._replace(**{name: getattr(swept, name) for name in _LADDER_STATS})


def _swapper(swaps: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
    """From a bool for each pair of neighbours, (chains, rungs − 1)."""
    edge = torch.zeros_like(swaps[:, :1])
    with_colder, with_hotter = torch.cat([swaps, edge], 1), torch.cat([edge, swaps], 1)

    def swap(values: torch.Tensor) -> torch.Tensor:
        shape = *values.shape[:2], *[1] * (values.ndim - 2)
        others = torch.where(with_hotter.view(shape), values.roll(1, 1), values)
        return torch.where(with_colder.view(shape), values.roll(-1, 1), others)

    return swap


def _turned(heading: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Turn the states at both ends round, and say for which chains one has made a round trip."""
    hottest, coldest = heading[:, :1], heading[:, -1:]
    coldest = torch.where(coldest == _TO_TARGET, _TO_REFERENCE, coldest)
    turned = torch.cat([torch.full_like(hottest, _TO_TARGET), heading[:, 1:-1], coldest], 1)
    return turned, hottest[:, 0] == _TO_REFERENCE


def _restarted_step(
    scheme: Scheme, context: StepContext, x: torch.Tensor, inputs: StepInputs
) -> StepResult:
    """What a scheme carries, such as a velocity, does not belong to a state that was swapped in."""
    context = context._replace(constants=LadderConstants(*context.constants).finisher)

    def normals() -> torch.Tensor:
        assert inputs.substep_noise is not None
        last = torch.full((), MOST_SUBSTEPS - 1, device="cpu")
        return inputs.substep_noise(last, x.shape[1], Stream.RUNGS)

    params = StepParams._make(inputs[: len(StepParams._fields)])
    return scheme.step(context, x, scheme.init_aux(context, x, (), params, normals), inputs)
