"""The law of one Euler step: a Gaussian, projected on the region or reflected in it."""

import copy
import math
from typing import Any

import torch
from torch.distributions import Distribution, constraints

from tem_torch._util.internals import has_values
from tem_torch._util.isolation import plain_torch, untraced
from tem_torch.autodiff.differentiable import differentiable_kernel
from tem_torch.autodiff.learnable import Learnable
from tem_torch.diffusion import require_full_rank
from tem_torch.drift import Force
from tem_torch.errors import TruncationWarning, name_chains, warn
from tem_torch.maps import transform
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.euler import EulerScheme
from tem_torch.scheme.settings import Settings
from tem_torch.scheme.step import StepInputs
from tem_torch.state import ChainState
from tem_torch.truncation.projections import (
    BallProjection,
    BoxProjection,
    BoxReflection,
    Projection,
    safe_norm,
)

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Reflected in a box this many times narrower than its sd, a normal is uniform to float64 rounding.
_UNIFORM_BEYOND = 3
_LAST_IMAGE_IN_SDS = 9


def transition_from(
    settings: Settings,
    learnable: Learnable,
    state: ChainState,
    position: torch.Tensor,
    args: tuple[Any, ...],
    name: str,
) -> "Transition":
    """The law of the step from `state`, which holds a detached copy of `position`."""
    with differentiable_kernel(settings, learnable, state, position, 1, args) as bound:
        bound.set_time(state.step)
        if state.step == 0:
            bound.check_growth_bound()
        force = bound.context.drift_fn(bound.start)
        if has_values(position) and (failed := ~force.drift.isfinite().all(-1)).any():
            raise ValueError(
                f"The drift is not finite at x in {name_chains(failed)}, so there is no next "
                "state. Check the energy and its gradient there."
            )
        return Transition(name, bound, force)


class Transition(Distribution):
    """`π(x + drift_step + √h·Σ·ξ)`. It is differentiable in `x`, weights and settings."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    has_rsample = True

    def __init__(self, kernel_name: str, bound: BoundKernel, force: Force) -> None:
        assert isinstance(bound.scheme, EulerScheme)
        self._kernel_name, self._scheme = kernel_name, bound.scheme
        self._layout, self._x, self._settings = bound.layout, bound.start, bound.settings
        self._context = bound.context._replace(drift_fn=lambda _x: force, can_sync=False)
        self._params = bound.schedule.params_at(bound.state.step)
        self._drift_step = self._scheme.drift_step(
            self._context.force(self._x).drift, self._params.size
        )
        super().__init__(self._x.shape[:1], torch.Size(self._layout.shapes[0]))

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Transition":
        expanded = copy.copy(self)
        expanded._batch_shape = (
            torch.empty(self.batch_shape, device="meta").expand(batch_shape).shape
        )
        return expanded

    @untraced
    def rsample(self, sample_shape: Any = ()) -> torch.Tensor:
        x, tracked = self._x, torch.is_grad_enabled()
        width = self._context.geometry.noise_width(x.shape[1])
        with plain_torch(x.device), torch.set_grad_enabled(tracked):
            shape = (*sample_shape, *self.batch_shape, width)
            inputs = StepInputs(*self._params, torch.randn(shape, dtype=x.dtype, device=x.device))
            moved = self._scheme.step(self._context, x, (), inputs).position
            moved = self._context.periods.wrap(moved) if self._context.periods else moved
            return moved.reshape(self._extended_shape(torch.Size(sample_shape)))

    @untraced
    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        """The log-density inside the region, and `−inf` outside it.

        The boundary has mass and no density. There it gives the limit from inside, and warns. The
        walls of `Box(support=True)` reflect, so they have no mass, and the density is exact.
        """
        if self._validate_args and has_values(value):
            self._validate_sample(value)
        require_full_rank(self._settings.diffusion, "a step's density")
        if self._context.periods:
            raise NotImplementedError(
                "A step has no log_prob in a periodic box. Use truncation=None, for the density of "
                "the step before it is wrapped."
            )
        scale, projection = self._params.noise_scale, self._context.projection
        if has_values(scale) and (scale == 0).any():
            raise ValueError("A step at temperature=0 has no density. Give a positive temperature.")
        tracked = torch.is_grad_enabled()
        with plain_torch(value.device), torch.set_grad_enabled(tracked):
            y = self._layout.flatten(value.to(self._x.dtype))
            clearance, rounding = _clearance(projection, y.detach(), self._params.radius)
            if isinstance(projection, BoxReflection):
                spread = self._context.geometry.spread(scale)
                density = _reflected_log_density(y, self._x + self._drift_step, spread, projection)
            else:
                density = self._gaussian_log_density(y)
                if has_values(y) and (clearance.abs() <= rounding).any():
                    warn(
                        "log_prob was given points on the region's boundary, where the step has "
                        "mass and no density. It returned the Gaussian density, which leaves that "
                        "mass out. Widen the region, or use truncation=None.",
                        TruncationWarning,
                    )
            density = torch.where(clearance < -rounding, -math.inf, density)
            return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def _gaussian_log_density(self, y: torch.Tensor) -> torch.Tensor:
        scale, whiten = self._params.noise_scale, self._context.geometry.whiten
        z = self._context.whiten(y - self._x - self._drift_step) / scale
        terms = -z.square() / 2 - scale.log() - _LOG_ROOT_TWO_PI
        return terms.sum(-1) + (whiten.log_determinant(y.shape[-1]) if whiten else 0)

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"Transition({self._kernel_name}, {shapes})"


def _clearance(
    projection: Projection, y: torch.Tensor, radius: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """How far inside the region `y` lies, and how far off rounding leaves a projected point."""
    if isinstance(projection, BoxProjection | BoxReflection):
        return torch.minimum(y - projection.low, projection.high - y).amin(-1), y.new_zeros(())
    center = y.new_zeros(()) if projection.center is None else projection.center
    rounding = 8 * torch.finfo(y.dtype).eps * (y.abs() + center.abs())
    if isinstance(projection, BallProjection):
        return radius - safe_norm(y - center), safe_norm(rounding)
    whiten, z = projection.whiten, transform(projection.whiten, y - center)
    walls, _ = _clearance(projection.box, z, radius)
    rounding = transform(whiten and whiten.absolute(), rounding)
    return walls.minimum(radius - safe_norm(z * projection.in_ball)), safe_norm(rounding)


def _reflected_log_density(
    y: torch.Tensor, mean: torch.Tensor, spread: torch.Tensor, walls: BoxReflection
) -> torch.Tensor:
    """The normal density, summed over all the points that the walls fold onto `y`."""
    width = walls.high - walls.low
    mean, spread = walls.fold(mean)[0], spread.minimum(_UNIFORM_BEYOND * width)
    reach = (_LAST_IMAGE_IN_SDS * spread / (2 * width)).max().item() if has_values(y) else 0.0

    def log_normal(image: torch.Tensor) -> torch.Tensor:
        exists = image.isfinite()  # An infinite wall makes no image.
        z = (torch.where(exists, image, 0) - mean) / spread
        return torch.where(exists, -z.square() / 2, -math.inf)

    total = log_normal(y)
    for turn in range(math.ceil(reach) + 1):
        low, high = (walls.low - turn * width, walls.high + turn * width) if turn else walls
        period = 2 * (turn + 1) * width
        for image in 2 * low - y, 2 * high - y, y - period, y + period:
            total = torch.logaddexp(total, log_normal(image))
    return (total - spread.log() - _LOG_ROOT_TWO_PI).sum(-1)
