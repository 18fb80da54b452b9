"""Probes the drift round the bulk that a pilot has found."""

import math

import torch

from tem_torch.adaptation.audit import is_deterministic
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.region import fit
from tem_torch.adaptation.region.scan import Scanner
from tem_torch.adaptation.sensitivity import curvature_at
from tem_torch.errors import ConvergenceWarning, Note
from tem_torch.maps import transform
from tem_torch.scheme.base import STABLE_H_LAMBDA, Scheme
from tem_torch.truncation.regions import Ball, Region

_RANDOM_CORNERS = 3
_SCANNED_ELEMENTS = 2**20
_MOST_DIRECTIONS = 32
_SCANNED_RANGE = 2.0**36
# About how many points all of a shape's scans try.
_SCANNED_ROWS = 600
# A pilot's own steps show up a stiff direction, so if they are this much longer there is none.
_SAFE_MARGIN = 16
# Distances, in medians of the bulk, at which a heavy tail must look heavy.
_TAIL_DISTANCES = (16, 64, 256, 1e3, 3e4, 1e6)
_STEEPEST_HEAVY_TAIL = 30
# A centre with this many times the bulk's strongest force lies in a core, where particles meet.
_CORE_FORCE = 1e3
# Chains have targets of their own if one lies this many of their own sds from the rest.
_SEPARATE_TARGETS = 10
_SUSPECTS_TRIED = 16


class BulkProbe:
    """The bulk that a pilot has found, and the drift as seen from its centre.

    If the caller `keeps_rows`, so that a chain's arguments stay its own, chains whose targets lie
    far apart each get their own centre. Scans try fewer directions than usual if they would take
    more than `budget` evaluations.
    """

    def __init__(
        self,
        pilot: Pilot,
        draws: PilotDraws,
        start: torch.Tensor,
        keeps_rows: bool = False,
        budget: float = math.inf,
    ) -> None:
        self.pilot, self.geometry = pilot, pilot.geometry
        self.metric = self.geometry.metric
        self.scale = None if self.metric is None else self.geometry.noise_factor
        if keeps_rows and _lie_apart(draws) and not pilot.has_one_target:
            whole = draws.positions.shape[1] == len(pilot.x)
            # A chain's last point is near enough to its centre, where there is no better.
            self.center = draws.positions.median(0).values if whole else pilot.x.clone()
            base, offsets = pilot.force_at(self.center), draws.positions
            offsets = transform(self.metric, offsets - offsets.median(0).values)
        else:
            self.center, base = self._choose_center(draws)
            offsets = self._offsets(draws.positions)
        rows = (pilot.alive & base.isfinite().all(-1)).nonzero()[:, 0]
        # A scan holds a dozen tensors with a row a direction, so a large state gets fewer rows.
        affordable = max(1, len(rows) // 4, _SCANNED_ELEMENTS // pilot.x.shape[1])
        self.rows = rows[: min(affordable, _MOST_DIRECTIONS)].clone()
        self.base, self.frugal = base[self.rows], budget * len(self.rows) < _SCANNED_ROWS
        distance = torch.linalg.vector_norm(offsets, dim=-1).median(0).values.nan_to_num()
        self.bulk = offsets[:, distance / 10 <= distance.quantile(0.75)].flatten(0, 1)
        strongest = torch.linalg.vector_norm(self._whitened_drift(draws.forces), dim=-1).argmax(0)
        self._steep_points = draws.positions.take_along_dim(strongest[None, :, None], 0)[0]
        self.temperature = draws.temperature.median()
        self.farthest_start = self._offsets(start).abs().nan_to_num().max().item()

    def region(self, scheme: Scheme, step_size: float) -> tuple[Region, float]:
        """The region, and how far out in it the bulk reaches, where 1 is its boundary."""
        if not scheme.uses_region:
            return Ball(math.inf), 0.0
        shape, filled = self.shape(scheme, step_size)
        return fit.as_region(shape, self.center, self.scale), filled

    def shape(self, scheme: Scheme, step_size: float) -> tuple[fit.Shape, float]:
        euler_step = scheme.euler_step(step_size) * scheme.region_caution
        nearest = self._noise_length(euler_step)
        farthest = max(nearest * _SCANNED_RANGE, 4 * self.farthest_start)
        farthest = min(farthest, torch.finfo(self.center.dtype).max / 8)
        extent, is_calm = self.bulk.abs().max().item(), self._is_calm(euler_step)
        scanner = Scanner(
            lambda z: euler_step * self.response(z),
            len(self.rows),
            nearest,
            farthest,
            bulk=2 * extent,
            starts=self.farthest_start,
            first=max(nearest, extent / 2 * self.frugal * is_calm),
        )
        shape = fit.stable_shape(scanner, self.signs(), self.bulk, self.frugal)
        filled = fit.reach(shape, self.bulk).max().item()
        at_home = self.pilot.settled(self.temperature) & (self.pilot.size >= euler_step)
        homes = self._offsets(self.pilot.x)[at_home]
        if filled > 2 or (fit.reach(shape, homes) > 2).any():
            shape = fit.covering(shape, homes)
        is_open = shape.radius == math.inf and bool(shape.sides.isinf().all())
        if is_open and not scheme.projects_state and self._has_cores(euler_step):
            # Such a region only bounds moves, and here it cuts them to the noise's length.
            radius = 4 * nearest * math.sqrt(shape.sides.shape[1])
            shape = fit.Shape(shape.sides, torch.ones_like(shape.in_ball), radius)
        return fit.evened(shape, symmetric=not scheme.projects_state), filled

    def signs(self) -> torch.Tensor:
        normals = self.pilot.probe_noise(1 if self.frugal else _RANDOM_CORNERS)
        return torch.ones_like(normals).copysign(normals)

    def response(self, offsets: torch.Tensor) -> torch.Tensor:
        """`b(centre + offset) − b(centre)`."""
        return self._whitened_drift(self._force_at(offsets) - self.base[: len(offsets)])

    def check_step(self, scheme: Scheme, step_size: float, note: Note) -> None:
        """Warn if the step is far too large for the bulk itself, where no region can help."""
        euler_step = scheme.euler_step(step_size)
        pilot, length = self.pilot, self._noise_length(euler_step)
        if self._is_calm(euler_step):
            return
        curvature = curvature_at(pilot, pilot.x, pilot.force, length).restoring
        h_lambda = euler_step * curvature[pilot.alive].nanmedian().item()
        if h_lambda > STABLE_H_LAMBDA:
            trouble = "is unstable"
        elif (
            h_lambda > scheme.coarsest_h_lambda and self.temperature > 0 and is_deterministic(pilot)
        ):
            inflation = 1 / max(1 - h_lambda / 2, 1e-3)
            trouble = f"makes one direction's variance about {inflation:.2g} times too large"
        else:
            return
        note(
            f"step_size={step_size:g} {trouble} in the bulk of the target, where the curvature is "
            f"about {h_lambda / euler_step:.3g}, and no region can mend that. Lower it, or use "
            'step_size="auto".',
            ConvergenceWarning,
        )

    def _is_calm(self, euler_step: float) -> bool:
        return bool(self.pilot.size[self.pilot.living].median() >= _SAFE_MARGIN * euler_step)

    def steepest_curvature(self, euler_step: float) -> float:
        """The largest at the points where the pilot's chains have felt their strongest forces."""
        pilot, seen = self.pilot, len(self._steep_points)
        if seen != len(pilot.x) and not pilot.has_one_target:  # Rows would have the wrong targets.
            return 0.0
        x = torch.cat([self._steep_points, pilot.x[seen:]])
        found = curvature_at(pilot, x, pilot.force_at(x), self._noise_length(euler_step) / 8)
        return found.restoring[:seen].nan_to_num(0, 0, 0).max().item()

    def _has_cores(self, euler_step: float) -> bool:
        steepest = euler_step * self.steepest_curvature(euler_step)
        return steepest > 4 * STABLE_H_LAMBDA and is_deterministic(self.pilot)

    def meets_a_wall(self) -> bool:
        """Whether the energy stops being finite just beyond the bulk."""
        signs = self.signs()
        offsets = torch.cat([signs, -signs]) * 1.5 * self.bulk.abs().amax(0)
        return not all(
            self._force_at(rows).isfinite().all() for rows in offsets.split(len(self.rows))
        )

    def heavy_tailed_coordinate(self) -> int | None:
        """A coordinate in which the density falls off no faster than a power, far from the bulk."""
        signs = self.signs()
        for suspect in self._heavy_along(signs).nonzero()[:_SUSPECTS_TRIED, 0].tolist():
            # Its neighbours' pulls may cancel when all move, so it must be heavy alone too.
            axis = torch.zeros_like(signs[:1])
            axis[0, suspect] = 1
            if self._heavy_along(axis)[suspect]:
                return int(suspect)
        return None

    def _heavy_along(self, directions: torch.Tensor) -> torch.Tensor:
        heavy, slopes = (directions != 0).any(0), []
        for bulks_away in _TAIL_DISTANCES:
            slopes.append(self._log_slopes(directions * heavy, bulks_away))
            if not (heavy := heavy & (slopes[-1] < _STEEPEST_HEAVY_TAIL)).any():
                return heavy
        # A lighter tail steepens a thousandfold or more between these two.
        return heavy & (slopes[-1].abs() <= 10 * slopes[-3].abs())

    def _log_slopes(self, directions: torch.Tensor, bulks_away: float) -> torch.Tensor:
        """`−∂ log p / ∂ log x` in each coordinate: the largest over these directions, both ways."""
        distance = bulks_away * self.bulk.abs().median(0).values
        steepest = torch.full_like(distance, -math.inf)
        for offsets in (torch.cat([directions, -directions]) * distance).split(len(self.rows)):
            drift = self._whitened_drift(self._force_at(offsets))
            slope = -offsets * drift / self._spread(self.temperature.sqrt()).square()
            steepest = steepest.maximum(slope.nan_to_num(math.inf, math.inf).amax(0))
        return steepest

    def _force_at(self, offsets: torch.Tensor) -> torch.Tensor:
        """The batch keeps its size, which the energy may depend on."""
        rows = self.rows[: len(offsets)]
        x = self.center.expand_as(self.pilot.x).clone()
        x[rows] += transform(self.scale, offsets)
        return self.pilot.force_at(x)[rows]

    def _spread(self, noise_scale: torch.Tensor) -> torch.Tensor:
        return self.geometry.spread(noise_scale) if self.metric is None else noise_scale

    def _whitened_drift(self, force: torch.Tensor) -> torch.Tensor:
        return transform(self.metric, transform(self.geometry.preconditioner, force))

    def _offsets(self, points: torch.Tensor) -> torch.Tensor:
        return transform(self.metric, points - self.center)

    def _noise_length(self, euler_step: float) -> float:
        """One step's noise: roughness on a smaller scale is no threat to stability."""
        noise = self._spread((2 * euler_step * self.temperature).sqrt()).min().item()
        rounding = 64 * torch.finfo(self.center.dtype).eps * self.center.abs()
        length = noise or math.sqrt(euler_step) / 100
        return max(length, transform(self.metric, rounding).abs().max().item())

    def _choose_center(self, draws: PilotDraws) -> tuple[torch.Tensor, torch.Tensor]:
        """The origin if the bulk surrounds it, else the bulk's median; and the force there."""
        points, strongest = draws.positions.flatten(0, 1), _CORE_FORCE * draws.forces.abs().max()
        median, alive = points.median(0).values, self.pilot.alive
        spread = torch.linalg.vector_norm(transform(self.metric, points - median), dim=-1).median()
        surrounds = torch.linalg.vector_norm(transform(self.metric, median)) <= 2 * spread
        origin = [torch.zeros_like(median)] if surrounds else []
        for center in [*origin, median, self.pilot.x[alive][0]]:
            force = self.pilot.force_at(center.repeat(len(alive), 1))
            if (force[alive].abs() <= strongest).all(-1).float().mean() >= 0.5:
                break
        return center, force


def _lie_apart(draws: PilotDraws) -> bool:
    means = draws.positions.mean(0)
    own = (draws.positions - means).square().mean((0, 1)).sqrt()
    return bool(((means - means.median(0).values).abs().amax(0) > _SEPARATE_TARGETS * own).any())
