"""Warm-up for a ladder: find a reference, place the rungs, and wait for states to travel them."""

import dataclasses
import math
from collections.abc import Callable

import torch

from tem_torch._util.generators import seeded_generators
from tem_torch._util.memory import require_room
from tem_torch.adaptation.acceptance import step_correction
from tem_torch.adaptation.audit import audit, follows_its_gradient
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.region.choose import with_region
from tem_torch.adaptation.tuning import Call, Tuning
from tem_torch.adaptation.warmup import Outcome, Warmup
from tem_torch.adaptation.windows import Place, Snapshot, Stage, run_windows
from tem_torch.convergence import faults
from tem_torch.convergence.advice import fix_for
from tem_torch.convergence.chain_statistics import of_snapshots
from tem_torch.convergence.monitor import FEWEST_LOOKS
from tem_torch.errors import SIGN_ADVICE, ConvergenceWarning, Note
from tem_torch.runtime.loop import Runner
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.settings import Settings
from tem_torch.scheme.stats import Stats
from tem_torch.state import ChainState, decode_state, encode_state
from tem_torch.tempering import ladder as placing
from tem_torch.tempering.coverage import Coverage
from tem_torch.tempering.heating import wide_span
from tem_torch.tempering.ladder import Ladder
from tem_torch.tempering.lost_wells import Wells
from tem_torch.tempering.reference import Span
from tem_torch.tempering.rungs import UNIT_STEP, Ends
from tem_torch.tempering.scheme import MOST_SWEEPS, Rungs, TemperedScheme
from tem_torch.tempering.settings import TemperedSettings
from tem_torch.tempering.shapes import Precisions, is_worth_a_matrix
from tem_torch.tempering.witness import witnessed

_PILOT_STEPS = 600
# The lengths of the rounds, as shares of the warm-up. The rest is left for the frozen ladder.
_ROUNDS = (0.01,) * 6 + (0.02,) * 3 + (0.04, 0.04, 0.08, 0.12, 0.2)
# The number of rungs is looked at after these rounds. A change costs a compilation, so it is made
# only if it is by more than these factors. Spare rungs do little harm: they speed round trips.
_RESIZED_AFTER, _WORTH_GROWING, _WORTH_SHRINKING = (4, 8, 11), 1.35, 2
# An automatic warm-up goes on until every state has made about this many round trips, for up to so
# many times its length.
_TRIPS_PER_STATE, _LONGEST = 2, 10
# Beside the states themselves, a step holds about this many tensors of their size.
_WORKING_COPIES = 16
# A round keeps about this many rows, from up to so many of its steps.
_KEPT_ELEMENTS, _ENOUGH_ROWS, _SNAPSHOTS = 2**21, 4096, 32
# A few proposals do not pin a rate down, so the old step counts as so many.
_EARLIER_PROPOSALS = 32
_RUN_OFF = 1e7
_SETTLED = faults.Thresholds(r_hat=1.1)


class LadderWarmup(Stage[tuple[Stats, torch.Tensor]]):
    """Learns the ladder, in a part of the `call`'s warm-up from `state`. A window is a round."""

    def __init__(self, settings: TemperedSettings, state: ChainState, call: Call) -> None:
        if call.backend.drift_fn.chain_args:
            raise ValueError(
                "ParallelTempering tunes one ladder for all chains, so they need one target, and "
                "these chain_args differ. Put each target's chains side by side, and pass groups=."
            )
        self.settings, self.call, self.state = settings, call, state
        self.backend, self.layout = call.backend, call.backend.drift_fn.layout
        # Until the kernel itself is tuned, the target's rung is moved like any other.
        scheme = TemperedScheme(settings.scheme.mover)
        self.tuning = dataclasses.replace(
            settings, scheme=scheme, step_size=UNIT_STEP, preconditioner=None
        )
        self.rounds = [max(1, int(share * call.length)) for share in _ROUNDS]
        self.first_step, self.most_extra = state.step, (_LONGEST - 1) * call.length * call.automatic

    def learn(
        self, all_steps: range, resumed: Snapshot | None, offer: Callable[[Snapshot], None] | None
    ) -> tuple[ChainState, Outcome]:
        """As for a `Warmup`. The pilot is brief, and is run again when a call is resumed."""
        self.ladder, start = self._first_ladder(), Place()
        if resumed:
            self.state = decode_state(resumed["state"]).to(self.state.nonfinite.device)
            self.ladder, start = (
                Ladder.decode(self.state.learnt) or self.ladder,
                Place(*resumed["place"]),
            )
            self._use_reference(self.ladder.span)
            self.call.pace.advance(self.state.step - self.first_step)

        def save(place: Place) -> None:
            if offer:
                state = dataclasses.replace(self.state, learnt=self.ladder.encode())
                offer({"state": encode_state(state), "place": tuple(place)})

        run_windows([self], start, save)
        ladder, extra = self.ladder, self._extra_steps()
        uncovered = self.settings.reference and self.coverage.complaint(self.cold, self.layout)
        log_normalizer = ladder.log_normalizers[-1].item()
        log_normalizer += self.settings.log_mass_of_reference(self.layout)[0]
        if message := uncovered or self.wells.complaint(self.cold_energies, log_normalizer):
            self.call.note(message, ConvergenceWarning)
        gave_up = extra == self.most_extra > 0 and not self._has_settled(ladder)
        mixed = False if gave_up else ladder.trips >= len(ladder.betas) or None
        state = witnessed(self.settings, self._with_kernel_tuned(ladder), self.backend.drift_fn)
        return state, Outcome(extra, mixed, walled=self.walled)

    def so_far(self) -> ChainState:
        return dataclasses.replace(self.settings.forget(self.state), aux=())

    def length(self, window: int) -> int:
        if window < len(self.rounds):
            return self.rounds[window]
        return min(self.most_extra - self._extra_steps(), (self.state.step - self.first_step) // 3)

    def _extra_steps(self) -> int:
        return self.state.step - self.first_step - sum(self.rounds)

    def _has_settled(self, ladder: Ladder) -> bool:
        """Round trips do not show a narrow well that is still filling, but the chains may."""
        if ladder.trips < _TRIPS_PER_STATE * len(ladder.betas):
            return False
        if len(self.cold) < FEWEST_LOOKS:
            return True
        return faults.first_fault(of_snapshots(self.cold, self.features), _SETTLED) is None

    def _first_ladder(self) -> Ladder:
        """As if the wells that a pilot finds were Gaussian. The state gets its rungs."""
        settings, inner = self.settings, self.settings.inner
        exact = dataclasses.replace(
            inner, scheme=settings.scheme.mover, step_size="auto", preconditioner="auto"
        )
        warmup = self._warmup(exact, self.state, _PILOT_STEPS, self.call.note)
        tuning, pilot, size = warmup.tuning, warmup.tuning.pilot, self.layout.size
        if not pilot.alive.any():
            raise ValueError("The energy or its gradient is not finite at x0 in any chain.")
        draws = warmup.survey()
        _require_a_normalizer(tuning)
        if not settings.is_bounded:
            _require_confinement(draws, pilot.walled)
        self.features = tuning.equilibrium.features
        audit(exact, pilot, draws, self.call.note)
        self.wells = Wells.of(tuning.equilibrium.centred(draws))
        self.walled = pilot.walled or (
            inner.is_exact and not follows_its_gradient(exact, pilot, draws)
        )
        temperature, span = draws.temperature[0, 0], None
        if settings.reference is None:
            span = wide_span(pilot, temperature, tuning.support_step())
        x = pilot.x.where(pilot.alive[:, None], pilot.x[pilot.alive][0])
        samples = self._draw_reference(span, x)

        forces = (draws.forces.flatten(0, 1) / temperature).cpu().double()
        dense = is_worth_a_matrix(forces, inner.learnt_form)
        self.precisions = Precisions(self.coverage.scale, dense)
        target, flat = self.precisions.of(forces[:, None])[0], self.precisions.least
        betas, barriers = placing.gaussian_spacing(self.precisions.relative(target))
        rungs = settings.num_rungs
        rungs = placing.rungs_for(barriers[-1].item()) if isinstance(rungs, str) else rungs
        ends = Ladder(
            betas=betas[[0, -1]],
            roots=placing.root_of(torch.stack([flat, target])),
            steps=torch.full_like(betas[:2], self._first_step(size)),
            log_normalizers=torch.zeros_like(betas[:2]),
            sweeps=_sweeps_for(rungs),
            moves=self._moves(size),
            span=span,
        )
        self.state = dataclasses.replace(self.state, position=self.layout.unflatten(x))
        ladder = ends.moved_to(placing.evenly_spaced(betas, barriers, rungs))
        return self._with_first_rungs(ladder, x, samples)

    def _first_step(self, size: int) -> float:
        """Stable steps shrink with these powers of the dimension."""
        return float(size ** -(1 / 4 if self.settings.scheme.mover.has_trajectories else 1 / 6))

    def _moves(self, size: int) -> int:
        """Enough to get about one standard deviation away."""
        if self.settings.scheme.mover.has_trajectories:
            return min(math.ceil(1.5 / self._first_step(size)), 64)
        return min(math.ceil(self._first_step(size) ** -2), 32)

    def _draw_reference(self, span: Span | None, x: torch.Tensor) -> torch.Tensor:
        """One draw for each chain. More of them show what the reference covers."""
        law = self.settings.law_of_reference(span, self.backend.drift_fn, x)
        with seeded_generators(self.state.seed):
            samples = law.sample(max(len(x), Coverage.draws_for(x.shape[1])), self.layout)
        if periods := self.settings.periods(self.layout, samples):
            samples = periods.wrap(samples)
        self.coverage = Coverage.of(samples, law.free_coordinates(self.layout))
        return samples[: len(x)].to(x)

    def _with_first_rungs(self, ladder: Ladder, x: torch.Tensor, samples: torch.Tensor) -> Ladder:
        """Each rung starts from the pilot's point or the reference's, whichever suits it better."""
        self._require_room(len(ladder.betas), x)
        bound = self._bound(ladder)
        pairs = torch.stack([samples, x], 1)
        ends = Ends.at(bound.context, pairs, bound.schedule.params_at(0).temperature)
        excess, betas = ends.excess(), ladder.betas[:-1].to(x)
        assert ends.reference.energy is not None
        energies = ends.reference.energy[..., None] + betas * excess[..., None]
        suits = (energies[:, 0] < energies[:, 1].nan_to_num(math.inf, math.inf)) | (betas == 0)
        hot = torch.where(suits[..., None], samples[:, None], x[:, None])
        self._set_rungs(torch.cat([hot, x[:, None]], 1))
        typical = excess[:, 1].nan_to_num(0, 0, 0).median().item()
        return ladder._replace(log_normalizers=-typical * ladder.betas)

    def _set_rungs(self, positions: torch.Tensor) -> None:
        self.state = dataclasses.replace(self.state, aux=tuple(Rungs.at(positions)))

    def _bound(self, ladder: Ladder) -> BoundKernel:
        state = dataclasses.replace(self.state, learnt=ladder.encode())
        return BoundKernel(self.tuning, state, self.backend.drift_fn)

    def update(self, seen: tuple[Stats, torch.Tensor], window: int) -> bool:
        (stats, forces), ladder = seen, self.ladder
        alive, sweeps = ~self.state.nonfinite, self._steps * ladder.sweeps
        assert stats.rung_accepted is not None
        assert stats.refused_swaps is not None
        assert stats.round_trips is not None
        accepted, refused, trips = (
            each[alive].cpu().double().mean(0)
            for each in (stats.rung_accepted, stats.refused_swaps, stats.round_trips)
        )
        ratios = placing.log_ratios(stats, ladder, alive)
        known = ladder.log_normalizers.diff()
        ratios = ratios.nan_to_num(math.nan, math.nan, math.nan).where(ratios.isfinite(), known)
        # A rung's step scales its moves' length, whose square is the step of a diffusion.
        mover = self.settings.scheme.mover
        power = mover.acceptance_power * (1 if mover.has_trajectories else 2)
        proposals, aim = sweeps * int(alive.sum()), self.settings.acceptance_aim
        correction = step_correction(accepted / sweeps, proposals, _EARLIER_PROPOSALS, aim, power)
        roots, kept_length = self.precisions.improved(ladder, forces)
        steps_now = ladder.steps * kept_length * correction.clamp_min(0.2)
        ladder = ladder._replace(
            roots=roots,
            steps=steps_now.minimum(self.precisions.longest_steps(roots)),
            log_normalizers=torch.cat([ratios.new_zeros(1), ratios.cumsum(0)]),
            trips=ladder.trips + trips.item(),
        )
        resizes = window + 1 in _RESIZED_AFTER
        self.ladder = self._respaced(self._widened(ladder), refused / sweeps, resizes)
        is_planned = window + 1 < len(self.rounds)
        return not is_planned and (not self.most_extra or self._has_settled(self.ladder))

    def run(self, steps: int) -> tuple[Stats, torch.Tensor]:
        """The counts, and some (rows, rungs, d) forces in the rungs' coordinates.

        It also keeps `cold`, which is (snapshots, chains, d) of the target's rung, and its `U/T`.
        """
        ladder, self._steps = self.ladder, steps
        bound, alive = self._bound(ladder), ~self.state.nonfinite
        rows = min(_ENOUGH_ROWS, _KEPT_ELEMENTS // ladder.roots.shape[:2].numel())
        chains = alive.nonzero()[: max(rows // min(steps, _SNAPSHOTS), 8), 0]
        runner = Runner(bound, self.backend, raises=self.call.raises, pace=self.call.pace)
        end, thin = self.state.step + steps, math.ceil(steps / max(1, rows // len(chains)))
        kept = []
        # It stops for each snapshot, so that the run proper can use the same compiled code.
        for stop in reversed(range(end, self.state.step, -thin)):
            runner.advance_to(stop)
            x, aux = runner.carry.position, runner.carry.aux
            kept.append((x[chains], aux.force[chains], aux.energy[chains]))
        state, carry, _ = runner.result()
        # The state keeps its backend until the run proper.
        self.state = dataclasses.replace(
            state, backend=self.state.backend, compiler=self.state.compiler
        )
        self.cold, forces, energies = (torch.stack(each) for each in zip(*kept, strict=True))
        self.cold_energies = energies / bound.schedule.params_at(0).temperature
        return carry.stats, forces.flatten(0, 1).cpu().double()

    def _widened(self, ladder: Ladder) -> Ladder:
        """The ladder may find wells that heating did not."""
        if ladder.span is None or not self.coverage.complaint(self.cold, self.layout):
            return ladder
        span = ladder.span.covering(Span.round(self.cold.flatten(0, 1)))
        self._use_reference(span)
        return ladder._replace(span=span, trips=0.0)

    def _use_reference(self, span: Span | None) -> None:
        self._draw_reference(span, self.layout.flatten(self.state.position))
        self.precisions = Precisions(self.coverage.scale, self.precisions.dense)

    def _respaced(self, ladder: Ladder, refused: torch.Tensor, resizes: bool) -> Ladder:
        barriers, rungs = placing.measured_spacing(refused), len(ladder.betas)
        wanted = placing.rungs_for(barriers[-1].item())
        if resizes and self.settings.num_rungs == "auto":
            off = not rungs / _WORTH_SHRINKING <= wanted <= rungs * _WORTH_GROWING
            rungs = wanted if off else rungs
        betas = placing.evenly_spaced(ladder.betas, barriers, rungs)
        if rungs == len(ladder.betas):
            return ladder.moved_to(betas)
        x = self.layout.flatten(self.state.position)
        self._require_room(rungs, x)
        positions = torch.cat([Rungs(*self.state.aux).hot, x[:, None]], 1)
        self._set_rungs(positions[:, ladder.nearest(betas).to(x.device)])
        return ladder.moved_to(betas)._replace(sweeps=_sweeps_for(rungs), trips=0.0)

    def _with_kernel_tuned(self, ladder: Ladder) -> ChainState:
        """The chains are now spread over all wells, so the kernel's settings suit them all."""
        settings, inner, state = self.settings, self.settings.inner, self.state
        if settings.scheme.finisher is None:
            # For the report, in the terms of a kernel that has this preconditioner.
            step = (
                ladder.steps[-1].item() ** (1 if inner.scheme.has_trajectories else 2) * UNIT_STEP
            )
            return dataclasses.replace(state, learnt=ladder.encode(), step_size=step)
        tuned = dataclasses.replace(state, aux=(), learnt=None, step_size=None, preconditioner=None)
        if inner.unlearnt(tuned):
            warmup = self._warmup(inner, tuned, 2 * _PILOT_STEPS, lambda *_finding: None)
            tuned, _ = warmup.learn(range(1), None, None)
        tuned = with_region(inner, tuned, self.backend.drift_fn, range(1), note=self.call.note)
        return dataclasses.replace(
            tuned,
            position=state.position,
            step=state.step,
            aux=state.aux,
            learnt={**(tuned.learnt or {}), **ladder.encode()},
            restarts=0,
        )

    def _warmup(self, settings: Settings, state: ChainState, length: int, note: Note) -> Warmup:
        call = self.call._replace(length=length, automatic=False, note=note)
        return Warmup(settings, state, call._replace(pace=call.pace.quiet()))

    @staticmethod
    def _require_room(rungs: int, x: torch.Tensor) -> None:
        require_room(
            _WORKING_COPIES * rungs * x.nbytes,
            x.device,
            f"{len(x)} ladders of {rungs} rungs",
            "Run fewer chains, or give num_rungs.",
        )


def _require_a_normalizer(tuning: Tuning) -> None:
    pilot, found = tuning.pilot, tuning.equilibrium
    if tuning.is_random or not pilot.has_one_target:
        raise ValueError(
            "ParallelTempering swaps states by their energies, but this energy is random, or "
            "differs from chain to chain. Evaluate one target, on all of the data."
        )
    if found.angle is not None:
        fault = faults.undeclared_angle(tuning.layout.name_coordinate(found.angle))
        fix = fix_for(fault.cause, tuning.settings)
    elif found.symmetry.free:
        fault, fix = faults.free_translation(found.symmetry.dimension), "Add a trap for the centre."
    else:
        return
    raise ValueError(f"ParallelTempering needs a target of finite mass. {fault.what} {fix}")


def _require_confinement(draws: PilotDraws, walled: bool) -> None:
    """Steps grow until they meet a curvature. A target may be that far out, if it pulls back."""
    x, force = (each.flatten(0, 1).cpu().double() for each in draws[:2])
    push = ((x - x.mean(0)) * (force - force.mean(0))).mean(0)
    # An energy that overflows on a hill looks like a wall too.
    is_held = push <= 0 if walled else push < 0
    if (~is_held & (x.std(0) > _RUN_OFF)).any():
        raise ValueError(
            "ParallelTempering needs a target of finite mass, but the chains have run away, to "
            f"|x| = {x.abs().max():.3g}. {SIGN_ADVICE}"
        )


def _sweeps_for(rungs: int) -> int:
    """Even, so that each step starts with the same pairs. A long ladder needs more of them."""
    return min(2 * math.ceil(rungs / 5), MOST_SWEEPS)
