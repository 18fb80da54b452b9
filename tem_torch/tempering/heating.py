"""Looks for all of a target's wells, by heating a pilot's chains and letting them fall back."""

import math

import torch

from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.stranded import donors_for

# The height of the barriers is unknown, so every one of these multiples of T is tried.
_HEATS = tuple(3.0**power for power in range(1, 13))
_HEATING_STEPS, _COOLING_STEPS = 48, 96
_FEWEST_POINTS_PER_HEAT, _MOST_CYCLES = 48, 16
# A well this many T above the best can still matter, if it is e³ times wider in each coordinate.
_NEGLIGIBLE, _NEGLIGIBLE_PER_COORDINATE = 20, 3
_KEPT_ELEMENTS = 2**19


def points_in_wells(pilot: Pilot, temperature: torch.Tensor, largest_step: float) -> torch.Tensor:
    """A flat batch with points in each well that was found, in no particular proportion."""
    chains, size = pilot.x.shape
    margin = (_NEGLIGIBLE + _NEGLIGIBLE_PER_COORDINATE * size) * temperature
    kept, found = slice(max(2, _KEPT_ELEMENTS // size)), []
    best = torch.full_like(temperature, math.inf)
    for heat in (1.0, *_HEATS * min(math.ceil(_FEWEST_POINTS_PER_HEAT / chains), _MOST_CYCLES)):
        before = pilot.encode()
        pilot.wander(heat * temperature, largest_step / heat, _HEATING_STEPS)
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
    return torch.cat([points[energies <= best + margin], pilot.x[pilot.alive][kept]])
