"""Freezes an automatic region in a state, when there is no warm-up to do it."""

import dataclasses
import math

import torch

from tem_torch.adaptation.audit import audit
from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.backends.choice import Backend
from tem_torch.drift import DriftFn
from tem_torch.errors import Note, warn
from tem_torch.scheme.schedule import Schedule, largest_step_size, radius_of
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.truncation.regions import Ball, Region

# The pilot is thrown away, so it may explore with far larger steps than the run's.
_PILOT_SPEED = 64
_LONGEST_APPROACH = 500
_SURVEY_STEPS = 32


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
    if settings.truncation != "auto":
        return state
    step_size, scheme = largest_step_size(settings.step_size_in(state), steps), settings.scheme
    if state.region is not None and step_size <= state.region_step:
        return state
    layout, pilot = drift_fn.layout, Pilot(settings, state, Backend(drift_fn))
    x = layout.flatten(state.position)
    region: Region = Ball(math.inf)
    if pilot.alive.any():  # Otherwise the first step reports that no chain has a finite drift.
        schedule = Schedule(1.0, settings.temperature, None, x)
        temperature = schedule.params_at(steps.start).temperature
        largest = _PILOT_SPEED * scheme.euler_step(step_size)
        pilot.approach(temperature, largest, _LONGEST_APPROACH)
        draws = pilot.survey(temperature, largest, _SURVEY_STEPS)
        audit(settings, pilot, draws, note)
        probe = BulkProbe(pilot, draws, x, keeps_rows)
        region, _ = probe.region(scheme, step_size)
        if scheme.weak_order:
            probe.check_step(scheme, step_size, note)
    if warming:
        projection = region.projection(layout, x)
        _, contact = projection.confine(x, torch.zeros_like(x), radius_of(region, x))
        x = torch.where(((contact.depth > 0) & pilot.alive)[:, None], pilot.x, x)
    position = layout.unflatten(x)
    state = dataclasses.replace(state, position=position, region=region, region_step=step_size)
    return settings.projected(state, region)
