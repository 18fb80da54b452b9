"""Whether a function has become too stiff for the step that an earlier call learnt for it."""

import dataclasses

import torch

from tem_torch._util.generators import borrowed_generators
from tem_torch.convergence.faults import Cause, Fault
from tem_torch.drift import DriftFn
from tem_torch.maps import transform
from tem_torch.noise import Noise, Stream
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState

_CHAINS = 8
# An unadjusted step's bias grows at least in proportion, and an adjusted one begins to stick.
_TOO_MUCH_STIFFER = 3


def with_stiffness(settings: Settings, state: ChainState, drift_fn: DriftFn) -> ChainState:
    """`state`, with the stiffness at a few of its points. The key is part of the file format."""
    if settings.step_size != "auto":
        return state
    points = drift_fn.layout.flatten(state.position)[:_CHAINS]
    stiffness = _stiffness(settings, state, drift_fn, points)
    both = torch.cat([points.flatten(), stiffness[None]]).cpu()  # In one wait for the device.
    measured = both[:-1].view(points.shape).clone(), both[-1].item()
    return dataclasses.replace(state, learnt={**(state.learnt or {}), "stiffness": measured})


def outgrown_step(settings: Settings, state: ChainState, drift_fn: DriftFn) -> Fault | None:
    if not (measured := (state.learnt or {}).get("stiffness")):
        return None
    points, before = measured
    now = _stiffness(settings, state, drift_fn, points[: len(state.nonfinite)]).item()
    if not now > _TOO_MUCH_STIFFER * before > 0:
        return None
    return Fault(
        Cause.OUTGROWN_STEP,
        f"The drift is {now / before:.2g} times as stiff as when this state's step was learnt, so "
        f"{'the chains stick' if settings.is_exact else 'the samples are biased'}.",
    )


def _stiffness(
    settings: Settings, state: ChainState, drift_fn: DriftFn, points: torch.Tensor
) -> torch.Tensor:
    """The change in the drift over about one step's noise, in its stiffest coordinate."""
    x, rows = drift_fn.layout.flatten(state.position).clone(), slice(len(points))
    x[rows] = points.to(x)
    geometry = settings.geometry(state, x)
    normals = Noise(
        0, len(x), geometry.noise_width(x.shape[1]), x.dtype, x.device, Stream.PROBE
    ).draw(0)[0]
    assert state.step_size is not None
    length = settings.scheme.euler_step(state.step_size) ** 0.5
    beside = x + length * transform(geometry.noise_factor, normals)
    if bounds := settings.bounds(drift_fn.layout, x):
        beside = beside.where((beside > bounds.low) & (beside < bounds.high), x)
    with borrowed_generators():
        change = (drift_fn.guarded(beside).drift - drift_fn.guarded(x).drift)[rows]
    change = transform(geometry.metric, transform(geometry.preconditioner, change))
    return change.nan_to_num(0, 0, 0).square().mean(0).max().sqrt()
