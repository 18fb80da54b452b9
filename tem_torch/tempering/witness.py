"""Whether a ladder's two ends are still the laws that it was learnt for.

Unlike a single chain, a ladder takes many steps to follow a change, and `log Z` is off meanwhile.
"""

import dataclasses

import torch

from tem_torch._util.generators import borrowed_generators
from tem_torch.drift import DriftFn
from tem_torch.layout import Layout
from tem_torch.state import ChainState
from tem_torch.tempering.scheme import Rungs
from tem_torch.tempering.settings import TemperedSettings

_POINTS, _ROUNDINGS = 16, 16
# In units of T. It changes no density by more than this share.
_NEGLIGIBLE = 0.01


def witnessed(settings: TemperedSettings, state: ChainState, drift_fn: DriftFn) -> ChainState:
    """`state`, with the energies at a few of its points. The key is part of the file format."""
    points = drift_fn.layout.flatten(state.position)[:_POINTS].clone()
    witness = points.cpu(), _energies(settings, state, drift_fn, points), _box(settings, drift_fn)
    return dataclasses.replace(state, learnt={**(state.learnt or {}), "witness": witness})


def has_changed(settings: TemperedSettings, state: ChainState, drift_fn: DriftFn) -> bool:
    x = drift_fn.layout.flatten(state.position)
    if witness := (state.learnt or {}).get("witness"):
        points, before, box = (each.cpu() for each in witness)
        if points.shape[1] != x.shape[1] or not box.equal(_box(settings, drift_fn)):
            return True
        now = _energies(settings, state, drift_fn, points[: len(x)].to(x))
        before = before[:, : len(x)]
    elif predates_stand_ins(settings, state, drift_fn.layout):
        return True
    elif settings.scheme.finisher is None:  # An earlier release kept only the last energies.
        before = Rungs(*state.aux).energy.cpu().double() / _temperature(settings)
        now = _energies(settings, state, drift_fn, x)[0]
    else:
        return False
    rounding = _ROUNDINGS * torch.finfo(x.dtype).eps
    return not torch.allclose(now, before, rounding, _NEGLIGIBLE, equal_nan=True)


def predates_stand_ins(settings: TemperedSettings, state: ChainState, layout: Layout) -> bool:
    """Whether an earlier release learnt the ladder from a vague prior, which is now replaced."""
    is_old = "witness" not in (state.learnt or {})
    return is_old and bool(settings.reference and settings.reference.free_coordinates(layout))


def _energies(
    settings: TemperedSettings, state: ChainState, drift_fn: DriftFn, points: torch.Tensor
) -> torch.Tensor:
    """The target's `U/T`, and the reference's energy."""
    chains = len(state.nonfinite)
    with borrowed_generators():
        target = drift_fn.energies(points, chains) / _temperature(settings)
        reference = settings.reference_in(state, drift_fn).energies(points, chains)
    return torch.stack([target, reference]).cpu().double()


def _box(settings: TemperedSettings, drift_fn: DriftFn) -> torch.Tensor:
    host = torch.zeros(1, dtype=torch.float64, device="cpu")
    return torch.cat(list(settings.bounds(drift_fn.layout, host) or [host]))


def _temperature(settings: TemperedSettings) -> float:
    assert isinstance(settings.temperature, float)
    return settings.temperature
