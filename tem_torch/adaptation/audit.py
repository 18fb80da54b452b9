"""Tries the user's function in the bulk, for faults that give plausible, wrong samples."""

import math
from typing import NamedTuple

import torch

from tem_torch._util.layers import steady_layers
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.stranded import NEGLIGIBLE
from tem_torch.drift import DriftFn, GradientDrift
from tem_torch.errors import ConvergenceWarning, Note
from tem_torch.scheme.settings import Settings

_MOST_LINES = 1024
_INTERVALS = 8
_BISECTIONS = 14
_SHORT_LENGTHS = (2.0**-6, 2.0**-8)
# An energy that is off by this many T changes a density by about as large a share.
_NEGLIGIBLE = 0.05
# An adaptive solver shares its steps over the batch, which couples chains by up to this share.
_SOLVER_ERROR = 0.01


def audit(
    settings: Settings, pilot: Pilot, draws: PilotDraws, note: Note, budget: float = math.inf
) -> None:
    if (message := fault_of_function(settings, pilot, draws, budget)) is not None:
        note(message, ConvergenceWarning)


def fault_of_function(
    settings: Settings, pilot: Pilot, draws: PilotDraws, budget: float = math.inf
) -> str | None:
    """What to say if it couples the chains, or if its gradient does not follow its energy.

    It looks for jumps only if its `budget` of evaluations allows.
    """
    message = _check_independence(pilot, draws.positions[0, -1])
    if (
        message is None
        and isinstance(source := settings.source, GradientDrift)
        and settings.has_potential
        and not settings.scheme.needs_energy
    ):
        drift_fn = pilot.drift_fn.with_potential(source.potential)
        with steady_layers(drift_fn.potential if drift_fn.given_drift else None):
            jumps = budget >= _INTERVALS + _BISECTIONS
            lines = _Lines(settings, drift_fn, pilot, draws, jumps)
            message = _check_gradient(lines, draws.temperature.max(), jumps)
    if message is not None and not is_deterministic(pilot):
        message = None
    if message is None and settings.scheme.needs_energy:
        message = _check_repeatable(pilot, draws)
    return message


def follows_its_gradient(settings: Settings, pilot: Pilot, draws: PilotDraws) -> bool:
    """Whether the energy has no jumps, nor anything else that only an exact kernel heeds."""
    lines = _Lines(settings, pilot.drift_fn, pilot, draws, jumps=True)
    return _check_gradient(lines, draws.temperature.max(), jumps=True) is None


def _check_repeatable(pilot: Pilot, draws: PilotDraws) -> str | None:
    first, second = (pilot.drift_fn.guarded(pilot.x).energy for _ in range(2))
    assert first is not None
    assert second is not None
    change = (first - second)[pilot.alive].abs().nanmedian() / draws.temperature.max()
    if not change > _NEGLIGIBLE:
        return None
    return (
        f"The energy is random: it changes by about {change:.2g}·T between two calls at one point, "
        "so accepting or rejecting by it gives wrong samples. For minibatches or dropout, use TEM."
    )


def _changed(pilot: Pilot, force: torch.Tensor, roundings: float, share: float = 0) -> torch.Tensor:
    """The chains for which `force` is not the pilot's."""
    size = pilot.force.abs().amax(-1)
    slack = max(share, roundings * torch.finfo(pilot.drift_fn.dtype).eps) * (
        size + size.nanmedian()
    )
    return pilot.alive & ((force - pilot.force).abs_().amax(-1) > slack)


def is_deterministic(pilot: Pilot) -> bool:
    """A minibatch changes the function between calls, which explains any finding."""
    forces = (pilot.force_at(pilot.x) for _ in range(3))
    return not any(_changed(pilot, force, 16).any() for force in forces)


def _check_independence(pilot: Pilot, elsewhere: torch.Tensor) -> str | None:
    if len(pilot.x) == 1:
        return None
    x = pilot.x.clone()
    x[1::2] = elsewhere
    if not _changed(pilot, pilot.force_at(x), 1024, _SOLVER_ERROR)[::2].any():
        return None
    return (
        "The chains are coupled: moving some of them changes the drift of others, so they do not "
        "each sample the target. Look for a sum, mean or norm over the first axis, or for shapes "
        "such as (chains, 1) and (chains,) broadcast together."
    )


class _Point(NamedTuple):
    """For each chain: how far along its line, and the energy and its slope there."""

    at: torch.Tensor
    energy: torch.Tensor
    slope: torch.Tensor


class _Lines:
    """The energy along a line from each of the first chains to another point of the bulk."""

    def __init__(
        self, settings: Settings, drift_fn: DriftFn, pilot: Pilot, draws: PilotDraws, jumps: bool
    ) -> None:
        earlier, count = draws.positions[0], min(len(pilot.x), _MOST_LINES)
        partners = torch.arange(1, count + 1, device=earlier.device) % len(earlier)
        way = earlier[partners].sub_(pilot.x[:count])
        if jumps:
            way[0] = _way_back_down(drift_fn, pilot, draws.temperature.max(), way[0])
        if periods := settings.periods(drift_fn.layout, way):
            way = periods.shortest(way)  # Some lines then cross the box's edge, and any jump there.
        self.drift_fn, self.x, self.way, self.rows = drift_fn, pilot.x, way, slice(len(way))
        self.alive = pilot.alive[self.rows]

    def __call__(self, at: torch.Tensor | float) -> _Point:
        at, x = torch.zeros_like(self.way[:, 0]) + at, self.x.clone()
        x[self.rows].addcmul_(at[:, None], self.way)
        # Any error will do: no chain may ever come here, and with gradient= no run calls this.
        drift, energy = self.drift_fn.guarded(x, (Exception,))
        assert energy is not None
        slope = -(drift[self.rows] * self.way).sum(-1)
        return _Point(at, energy[self.rows].masked_fill(~self.alive, math.nan), slope)


def _way_back_down(
    drift_fn: DriftFn, pilot: Pilot, temperature: torch.Tensor, otherwise: torch.Tensor
) -> torch.Tensor:
    """From the first chain to the lowest start, if that lies far below it.

    Once all chains have climbed a jump, no line between them crosses it.
    """
    origin = pilot.origin
    before, now = (drift_fn.guarded(x, (Exception,)).energy for x in (origin, pilot.x))
    assert before is not None
    assert now is not None
    climb, lowest = ((now[0] - before) / temperature).nan_to_num(0, 0, 0).max(0, keepdim=True)
    way = origin.index_select(0, lowest)[0] - pilot.x[0]
    return torch.where(climb > len(way) + NEGLIGIBLE, way, otherwise)


def _unexplained(a: _Point, b: _Point) -> torch.Tensor:
    """The change in energy, less the trapezoid rule's integral of the slope; 0 if not finite."""
    return (b.energy - a.energy - (a.slope + b.slope) / 2 * (b.at - a.at)).nan_to_num(0, 0, 0)


def _either(first: torch.Tensor, a: _Point, b: _Point) -> _Point:
    return _Point._make(torch.where(first, *pair) for pair in zip(a, b, strict=True))


def _check_gradient(lines: _Lines, temperature: torch.Tensor, jumps: bool) -> str | None:
    start = last = lines(0.0)
    size, worst = start.energy.abs(), (start, start)
    # The middle term is for an energy that works in half precision inside.
    slack = _NEGLIGIBLE * temperature + (size / 64).clamp_max(0.25)
    slack += 64 * torch.finfo(lines.drift_fn.dtype).eps * size
    missed, intervals = torch.zeros_like(size), _INTERVALS if jumps else 1
    for interval in range(1, intervals + 1):
        point = lines(interval / intervals)
        here = _unexplained(last, point)
        worse = here.abs() > _unexplained(*worst).abs()
        worst = _either(worse, last, worst[0]), _either(worse, point, worst[1])
        missed, last = missed + here, point

    if _slope_is_wrong(lines, start, missed.abs() > slack):
        cause = (
            "gradient= is not the potential's gradient. Check its sign and its factors"
            if lines.drift_fn.given_drift
            else "Autograd misses a part of the energy. Look for detach(), no_grad(), .item(), "
            "torch.tensor(...) or NumPy between x and the energy"
        )
        return f"The energy changes at another rate than its gradient says. {cause}, or use MALA."
    if jumps and (jump := _largest_jump(lines, *worst, slack)):
        return (
            f"The energy jumps, by about {jump:.2g}, which its gradient does not show, so this "
            "kernel samples it as if it had no jump. Use MALA, or smooth the jump."
        )
    return None


def _slope_is_wrong(lines: _Lines, start: _Point, suspect: torch.Tensor) -> bool:
    """Curvature, kinks and jumps also leave some unexplained, but not in proportion to length."""
    fewest = lines.alive.sum() / 4
    if suspect.sum() <= fewest:
        return False
    longer, shorter = (_unexplained(start, lines(length)) / length for length in _SHORT_LENGTHS)
    steady = (longer - shorter).abs() < 0.1 * shorter.abs()
    return bool((suspect & steady & (shorter.abs() > 0.02 * start.slope.abs())).sum() > fewest)


def _largest_jump(lines: _Lines, a: _Point, b: _Point, slack: torch.Tensor) -> float:
    """Bisect towards what is unexplained. Only a jump stays as the interval shrinks."""
    for _ in range(_BISECTIONS):
        if not (_unexplained(a, b).abs() > slack).any():
            return 0.0
        middle = lines((a.at + b.at) / 2)
        in_first = _unexplained(a, middle).abs() > _unexplained(middle, b).abs()
        a, b = _either(in_first, a, middle), _either(in_first, middle, b)
    jump = _unexplained(a, b).abs()
    # Beside a singularity the energy changes as much, but there the slope is large too.
    flat = jump > 20 * (a.slope.abs() + b.slope.abs()) * (b.at - a.at)
    return (jump * (flat & (jump > slack))).max().item()
