"""Looks for all of a target's wells, by heating a pilot's chains and letting them fall back."""

import math

import torch

from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.stranded import donors_for
from tem_torch.tempering.reference import Span

# The height of the barriers is unknown, so every one of these multiples of T is tried.
_HEATS = tuple(3.0**power for power in range(1, 13))
_HEATING_STEPS, _COOLING_STEPS = 48, 96
_FEWEST_POINTS_PER_HEAT, _MOST_CYCLES = 48, 16
# A well this many T above the best can still matter, if it is e³ times wider in each coordinate.
_NEGLIGIBLE, _NEGLIGIBLE_PER_COORDINATE = 20, 3
_KEPT_ELEMENTS = 2**19
# What reaching beyond the wells may add to the barrier, which is about six more rungs.
_SPARE_BARRIER = 3


def wide_span(pilot: Pilot, temperature: torch.Tensor, largest_step: float) -> Span:
    """One that covers each well that is found, and as much beyond as the ladder can afford.

    A narrow well is seldom found by chance. Within the reference, the hot rungs may still find it.
    """
    chains, size = pilot.x.shape
    margin = (_NEGLIGIBLE + _NEGLIGIBLE_PER_COORDINATE * size) * temperature
    # A Gaussian's barrier grows by √(2d/π) for each factor of e in the reference's width.
    widening = math.exp(_SPARE_BARRIER / math.sqrt(2 * size / math.pi))
    kept, found, warm = slice(max(2, _KEPT_ELEMENTS // size)), [], []
    best = torch.full_like(temperature, math.inf)
    for heat in (1.0, *_HEATS * min(math.ceil(_FEWEST_POINTS_PER_HEAT / chains), _MOST_CYCLES)):
        before = pilot.encode()
        pilot.wander(heat * temperature, largest_step / heat, _HEATING_STEPS)
        if widening**2 / _HEATS[0] < heat <= widening**2:
            warm.append(pilot.x[pilot.alive][kept])
        pilot.wander(temperature, largest_step, _COOLING_STEPS)
        energy = pilot.drift_fn.guarded(pilot.x).energy
        assert energy is not None
        energy = energy.nan_to_num(math.inf, math.inf, math.inf).masked_fill(~pilot.alive, math.inf)
        best = best.minimum(energy.min())
        found.append((pilot.x[kept], energy[kept]))
        lost = ~(energy <= best + margin)[pilot.alive]
        if lost.all():
            pilot.restore(before)
        else:
            pilot.restart(donors_for(lost, pilot.alive))
    points, energies = map(torch.cat, zip(*found, strict=True))
    center, scale = Span.round(
        torch.cat([points[energies <= best + margin], pilot.x[pilot.alive][kept]])
    )
    # The heated chains show where a steep wall makes a wider reference useless.
    spread = (torch.cat(warm).cpu() - center).square().mean(0).sqrt().nan_to_num(math.inf)
    return Span(center, spread.clamp(scale, widening * scale))
