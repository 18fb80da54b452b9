"""The step that a window's stiffness calls for, and the region that goes with it."""

import dataclasses
import math

from tem_torch.adaptation import estimators
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.adaptation.safeguarded_euler import LARGEST_STEP
from tem_torch.adaptation.tuning import Tuning
from tem_torch.convergence.advice import fix_for
from tem_torch.convergence.faults import Cause
from tem_torch.errors import Note
from tem_torch.scheme.base import STABLE_H_LAMBDA, Scheme
from tem_torch.scheme.schedule import largest_step_size
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.truncation.growth import GrowthBound

_LARGEST_CORE_CUT = 32
_UNSEEN_PENALTY = " If the energy jumps to a penalty, which its gradient does not show, use MALA."


def first_step(tuning: Tuning, draws: PilotDraws) -> float:
    """An unadjusted kernel keeps it, and one that accepts or rejects starts from it."""
    settings, scheme = tuning.settings, tuning.settings.scheme
    if not scheme.weak_order:  # With no bias to fear, a stray is no reason for caution.
        draws = estimators.without_strays(draws)
    stiffness, support_step = tuning.stiffness(draws, settled=True), tuning.support_step()
    floor = 0.0 if support_step == LARGEST_STEP else 0.1 / support_step
    stiffness, step = max(stiffness, floor), 0.0
    if 0 < stiffness < math.inf:
        drift_size = estimators.drift_size(draws, tuning.pilot.geometry)
        step = scheme.step_size_for(settings.tolerance, stiffness, drift_size)
    if not 0 < step < math.inf or (not floor and tuning.has_run_off):
        raise ValueError(
            'step_size="auto" found no scale: the chains spread or ran off without limit in '
            "warm-up, so the target looks improper (flat, or unbounded below). "
            + fix_for(Cause.RUNAWAY, settings)
            + _UNSEEN_PENALTY * (settings.has_potential and not settings.is_exact)
        )
    if scheme.weak_order and (noise := tuning.gradient_noise()):
        step = min(step, scheme.step_size_under(noise, settings.tolerance, settings.constants))
    return min(step, 1.0) if isinstance(settings.truncation, GrowthBound) else step


def stable_in_cores(scheme: Scheme, step: float, probe: BulkProbe) -> float:
    """No region helps with a steep place inside the bulk, so the step itself must bear it."""
    steepest = scheme.region_caution * probe.steepest_curvature(scheme.euler_step(step))
    if scheme.euler_step(step) * steepest <= STABLE_H_LAMBDA:
        return step
    # A run lasts longer than the pilot, and meets steeper places.
    aim = max(STABLE_H_LAMBDA / 4 / steepest, scheme.euler_step(step) / _LARGEST_CORE_CUT)
    while scheme.euler_step(step) > aim:
        step /= math.sqrt(2)
    return step


def with_region(
    settings: Settings, state: ChainState, probe: BulkProbe, steps: range, note: Note | None = None
) -> ChainState:
    """`state` with its automatic region, and with a smaller automatic step if that needs one."""
    scheme = settings.scheme
    if settings.truncation != "auto":
        return state
    step = largest_step_size(settings.step_size_in(state), steps)
    for halvings in range(4, -1, -1):
        region, filled = probe.region(scheme, step)
        # The mean curvature can hide a stiff tail, in which the step has to be stable too.
        if filled < 0.9 or state.step_size is None or not scheme.weak_order or not halvings:
            break
        step /= 2
    if state.step_size is None and scheme.weak_order and note:
        probe.check_step(scheme, step, note)
    tuned = None if state.step_size is None else step
    return dataclasses.replace(state, step_size=tuned, region=region, region_step=step)
