"""Freezes an automatic region in a state, when there is no warm-up to do it."""

import dataclasses
import math

import torch

from tem_torch.adaptation.audit import audit
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.region import fit
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.backends.choice import Backend
from tem_torch.drift import DriftFn
from tem_torch.errors import Note, warn
from tem_torch.maps import transform
from tem_torch.scheme.schedule import Schedule, largest_step_size, radius_of, step_size_at
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.truncation.regions import Ball, Region

# The pilot is thrown away, so it may explore with far larger steps than the run's.
_PILOT_SPEED = 64
_LONGEST_APPROACH = 500
_SHORTEST_SURVEY, _SURVEY_STEPS = 4, 32
# A pilot may take this share of the job's steps, or else steps on so many elements in all.
_PILOT_SHARE, _UNNOTICED = 1 / 32, 2**20
# As shares of the run. They are uneven, so as not to meet a periodic forcing in one phase only.
_PROBED_TIMES = (0, 0.23, 0.48, 0.79, 1)


def with_region(
    settings: Settings,
    state: ChainState,
    drift_fn: DriftFn,
    steps: range,
    *,
    warming: bool = False,
    keeps_rows: bool = False,
    note: Note = warn,
) -> ChainState:
    """`state` with a region that is stable for all of `steps`.

    Chains outside a new region are projected on it, or brought into the bulk when `warming`.
    `BulkProbe` explains `keeps_rows`.
    """
    if settings.truncation != "auto" or settings.is_tempered:  # A ladder's warm-up chooses its own.
        return state
    step_size, scheme = largest_step_size(settings.step_size_in(state), steps), settings.scheme
    suits = step_size <= state.region_step or not scheme.uses_region
    if not step_size or (state.region is not None and suits):
        return state
    layout, pilot = drift_fn.layout, Pilot(settings, state, Backend(drift_fn))
    x = layout.flatten(state.position)
    region: Region = Ball(math.inf)
    if pilot.alive.any():  # Otherwise the first step reports that no chain has a finite drift.
        if settings.time_dependent:
            region = _over_time(settings, state, pilot, steps, note)
        else:
            probe = _probe(settings, pilot, x, steps, step_size, keeps_rows, note)
            region, _ = probe.region(scheme, step_size)
    if warming:
        projection = region.projection(layout, x)
        _, contact = projection.confine(x, torch.zeros_like(x), radius_of(region, x))
        x = torch.where(((contact.depth > 0) & pilot.alive)[:, None], pilot.x, x)
    position = layout.unflatten(x)
    state = dataclasses.replace(state, position=position, region=region, region_step=step_size)
    return settings.projected(state, region)


def _probe(
    settings: Settings,
    pilot: Pilot,
    x: torch.Tensor,
    steps: range,
    step_size: float,
    keeps_rows: bool,
    note: Note,
) -> BulkProbe:
    """Find the bulk, and warn of what is wrong there with the function or with the step."""
    temperature = Schedule(1.0, settings.temperature, None, x).params_at(steps.start).temperature
    share = _PILOT_SHARE * len(steps) * settings.gradients_per_step
    euler_step, budget = settings.scheme.euler_step(step_size), max(share, _UNNOTICED / x.numel())
    draws = _bulk_within(budget, pilot, temperature, euler_step)
    audit(settings, pilot, draws, note, budget)
    probe = BulkProbe(pilot, draws, x, keeps_rows, budget)
    if settings.scheme.weak_order:
        probe.check_step(settings.scheme, step_size, note)
    return probe


def _bulk_within(
    budget: float, pilot: Pilot, temperature: torch.Tensor, euler_step: float
) -> PilotDraws:
    """The `budget` of steps gives way if the run's own step is not safe where some chain is."""
    largest, approach = _PILOT_SPEED * euler_step, int(min(budget, _LONGEST_APPROACH))
    if approach < _LONGEST_APPROACH:
        survey = max(_SURVEY_STEPS * approach // _LONGEST_APPROACH, _SHORTEST_SURVEY)
        pilot.start_from(euler_step)
        draws = pilot.survey(temperature, largest, survey)
        if approach > 2 * survey and not pilot.settled(temperature)[pilot.living].all():
            pilot.approach(temperature, largest, approach - 2 * survey)
            draws = pilot.survey(temperature, largest, survey)
        # A pilot aims at half of the step that would overshoot.
        if 2 * pilot.size[pilot.living].min() >= euler_step:
            return draws
    pilot.approach(temperature, largest, _LONGEST_APPROACH)
    return pilot.survey(temperature, largest, _SURVEY_STEPS)


def _over_time(
    settings: Settings, state: ChainState, pilot: Pilot, steps: range, note: Note
) -> Region:
    """The region that holds those of a driven system at several of its times."""
    clock, drift_fn, x = settings.clock(state), pilot.drift_fn, pilot.x
    notes: list[tuple[str, type[Warning]]] = []
    assert clock is not None
    shapes, probes = [], []
    for step in sorted({steps[int(share * (len(steps) - 1))] for share in _PROBED_TIMES}):
        drift_fn.set_time(x.new_full((), clock.time_at(step)))
        step_size = step_size_at(settings.step_size_in(state), step)
        pilot = Pilot(settings, state, Backend(drift_fn))
        if step_size and pilot.alive.any():
            probes.append(
                _probe(settings, pilot, x, range(step, steps.stop), step_size, False, _into(notes))
            )
            shapes.append(probes[-1].shape(settings.scheme, step_size)[0])
    if notes:
        note(*notes[0])
    if not (probes and settings.scheme.uses_region):
        return Ball(math.inf)
    first = probes[0]
    centers = [transform(first.metric, each.center - first.center) for each in probes]
    return fit.as_region(fit.enclosing(shapes, centers), first.center, first.scale)


def _into(notes: list[tuple[str, type[Warning]]]) -> Note:
    return lambda message, category: notes.append((message, category))
