"""What makes sound chains look as if they disagreed: targets of their own, and symmetries."""

import math
from typing import NamedTuple

import torch

from tem_torch.compiler.random import nearby
from tem_torch.drift import DriftFn
from tem_torch.scheme.settings import Settings
from tem_torch.truncation.projections import BoxProjection

_ROUNDINGS = 256
# A trap that is not felt this many times the system's size away is taken for none.
_FAR = 1e4
# So many coordinates are tried for being angles, whose force must repeat to within this share.
_ANGLES_TRIED, _REPEATS = 32, 1e-2


class Symmetry(NamedTuple):
    """The state as particles of `dimension` coordinates each.

    Attributes:
        free: moving all of them together changes nothing, so their centre wanders for ever.
        impenetrable: they are alike and cannot meet, so chains differ by their labels alone.
    """

    dimension: int = 1
    free: bool = False
    impenetrable: bool = False

    @property
    def matters(self) -> bool:
        """Whether sound chains differ in their plain coordinates."""
        return self.free or self.impenetrable

    def within(self, settings: Settings) -> "Symmetry":
        """A box keeps the centre from wandering off."""
        return self._replace(free=False) if settings.is_bounded else self

    def centred(self, x: torch.Tensor) -> torch.Tensor:
        if not self.free:
            return x
        particles = self._particles(x)
        return (particles - particles.mean(-2, keepdim=True)).flatten(-2)

    def unlabelled(self, x: torch.Tensor) -> torch.Tensor:
        if not self.impenetrable:
            return x
        return self._particles(x).sort(-2).values.flatten(-2)

    def _particles(self, x: torch.Tensor) -> torch.Tensor:
        return x.reshape(*x.shape[:-1], -1, self.dimension)


def has_one_target(drift_fn: DriftFn, x: torch.Tensor) -> bool:
    """False if rows differ at one point, as when the function closes over a tensor of rows."""
    if drift_fn.chain_args:
        return False
    point = nearby(x[:1]).repeat(len(x), 1)

    def values() -> torch.Tensor:
        drift, energy = drift_fn.guarded(point)
        return drift if energy is None else torch.cat([drift, energy[:, None]], 1)

    def differ(a: torch.Tensor, b: torch.Tensor) -> bool:
        slack = math.sqrt(torch.finfo(drift_fn.dtype).eps) * a.abs().amax(1, keepdim=True)
        return bool(((a - b).abs() > slack).any())

    first = values()
    # A random function differs from row to row too, but also from call to call.
    return not differ(first, first[:1]) or differ(first, values())


def symmetry_of(drift_fn: DriftFn, start: torch.Tensor) -> Symmetry:
    size, event = start.shape[1], drift_fn.layout.shapes[0]
    wanted = {1, 2, 3, *(event[-1:] if len(event) > 1 else ())}
    dimensions = [each for each in sorted(wanted) if size % each == 0 and size > each]
    if not dimensions:
        return Symmetry()
    probe = _Probe(drift_fn, nearby(start))
    if not probe.seen.any():
        return Symmetry()
    # A pair of particles passes for one larger particle, and so does one coordinate of a free one.
    if smallest := next(filter(probe.is_impenetrable, dimensions), None):
        return Symmetry(smallest, probe.is_free(smallest), impenetrable=True)
    largest = next(filter(probe.is_free, reversed(dimensions)), None)
    return Symmetry(largest, free=True) if largest else Symmetry()


def first_angle(drift_fn: DriftFn, x: torch.Tensor, bounds: BoxProjection | None) -> int | None:
    """A coordinate in which the force has the period 2π, though no box wraps it or walls it in."""
    probe, size = _Probe(drift_fn, nearby(x)), x.shape[1]
    others = list(range(size))
    if bounds:
        others = (bounds.high - bounds.low).isinf().nonzero()[:, 0].tolist()
    tried = others[:: max(1, math.ceil(len(others) / _ANGLES_TRIED))]
    return next(filter(probe.is_angle, tried), None) if probe.seen.any() else None


class _Probe:
    def __init__(self, drift_fn: DriftFn, x: torch.Tensor) -> None:
        self.drift_fn, self.x = drift_fn, x
        self.force = self._force_at(x)
        self.seen = self.force.isfinite().all(-1) & (self.force != 0).any(-1)
        eps = torch.finfo(drift_fn.dtype).eps  # In half precision, so many roundings pass 100%.
        self.rounding = min(_ROUNDINGS * eps, math.sqrt(eps))

    def is_free(self, dimension: int) -> bool:
        def cancels(force: torch.Tensor) -> bool:
            force = force[self.seen & force.isfinite().all(-1)].unflatten(-1, (-1, dimension))
            # Rounding errors add up like a random walk.
            slack = self.rounding * torch.linalg.vector_norm(force, dim=1)
            return bool(len(force) and (force.sum(1).abs() <= slack).all())

        return cancels(self.force) and cancels(self._force_at(self.x + _FAR * self.x.std()))

    def is_angle(self, coordinate: int) -> bool:
        def change(shift: float) -> float:
            moved = self.x.clone()
            moved[:, coordinate] += shift
            return (self._force_at(moved) - self.force)[self.seen].abs().amax(-1).median().item()

        # The yardstick is a short shift, since a long one can land on a singularity.
        return change(2 * math.pi) < _REPEATS * change(0.1)

    def is_impenetrable(self, dimension: int) -> bool:
        met = self.x.clone()
        met[:, :dimension] = met[:, dimension : 2 * dimension]
        if self._force_at(met).isfinite().all(-1).any():
            return False
        relabelled = self._force_at(self.x.roll(dimension, -1)).roll(-dimension, -1)
        error = (relabelled - self.force).abs().amax(-1) / self.force.abs().amax(-1)
        return bool((error[self.seen] <= self.rounding).all())

    def _force_at(self, x: torch.Tensor) -> torch.Tensor:
        """On the CPU, so that a device is waited for once, and not at every test."""
        return self.drift_fn.guarded(x).drift_or_nan().cpu()
