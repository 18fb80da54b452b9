"""The settings that all kernels share, and single steps."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, TypeVar

import torch
from torch.distributions import Distribution

from tem_torch.checks import positive_number
from tem_torch.diffusion import Geometry, checked_covariance, checked_diffusion
from tem_torch.drift import Function, GradientDrift
from tem_torch.isolation import plain_torch, untraced
from tem_torch.kernels.dynamics import Dynamics, Memory, Move, Step
from tem_torch.kernels.process import Process, bound_field
from tem_torch.kernels.region_choice import with_region
from tem_torch.kernels.state import ChainState, StepInfo
from tem_torch.kernels.timetable import (
    StepSize,
    Temperature,
    Timetable,
    checked_temperature,
    step_size_at,
)
from tem_torch.layout import Layout, Position, checked_start, describe_shape, tensors_of
from tem_torch.noise import resolve_seed
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.regions import Box, Region
from tem_torch.truncation.support import support_of

AnyKernel = TypeVar("AnyKernel", bound="Kernel")


class Kernel(abc.ABC):
    """An immutable set of settings for one scheme.

    Args:
        potential: the energy `U`; the target is `exp(−U/T)`. A function or module from
            `(chains, *event)` to `(chains,)` or `(chains, 1)`, or a distribution.
        drift: `b` in `dx = b(x) dt + Σ dB`, in place of a potential.
        step_size: a number, a schedule `step -> float`, or "auto" to tune it in warm-up.
        temperature: with a potential; a number, `(chains,)`, or a schedule. The default is 1.
        preconditioner: with a potential; `P` as `(d,)` or `(d, d)`, or "diag" or "dense" to learn
            it in warm-up. Then `b = −P∇U` and `Σ Σᵀ = 2T·P`.
        diffusion: with a drift; `Σ` as a number, `(d,)` or `(d, q)`.
        truncation: "auto", a region, or None for no projection.
        gradient: `∇U`, in place of autograd.
        batched: False if the functions take a single point.
        tolerance: the relative bias in variances that an automatic step aims at.
    """

    # Metropolis-adjusted: it needs energies, and the region bounds its moves, not its states.
    _adjusted: ClassVar[bool] = False
    _needs_potential: ClassVar[bool] = False
    _extra_normals: ClassVar[int] = 0
    # The automatic region is sized for a step this many times `_euler_step`.
    _region_caution: ClassVar[float] = 1.0
    # A given step warns when `_euler_step` times the bulk's curvature exceeds this.
    _coarsest_strain: ClassVar[float] = 2.0
    # What warm-up aims at, for an adjusted kernel.
    _target_acceptance: ClassVar[float] = 0.6

    def __init__(
        self,
        potential: Function | Distribution | None = None,
        *,
        drift: Function | None = None,
        step_size: StepSize | Literal["auto"] = "auto",
        temperature: Temperature | None = None,
        preconditioner: torch.Tensor | Literal["diag", "dense"] | None = None,
        diffusion: float | torch.Tensor | None = None,
        truncation: Region | Literal["auto"] | None = "auto",
        gradient: Function | None = None,
        batched: bool = True,
        tolerance: float = 0.01,
    ) -> None:
        if (potential is None) == (drift is None):
            raise ValueError("Give exactly one of potential= and drift=.")
        self.potential, self.drift, self.gradient = potential, drift, gradient
        self.batched = batched
        self.step_size = _checked_step_size(step_size)
        self.truncation = _checked_truncation(truncation, potential)
        self.tolerance = positive_number("tolerance", tolerance)
        if self.tolerance >= 1:
            raise ValueError(f"tolerance is a relative bias and must be below 1, got {tolerance}.")
        self.temperature: Temperature | None = None
        self.preconditioner: torch.Tensor | str | None = None
        self.diffusion: torch.Tensor | None = None
        if potential is not None:
            _refuse("potential", "Set the noise by temperature=.", diffusion=diffusion)
            self._source: Function = GradientDrift(potential, gradient, batched=batched)
            self.temperature = self._checked_temperature(temperature)
            self.preconditioner = _checked_preconditioner(preconditioner)
        else:
            self._source = self._checked_drift(drift, diffusion)
            advice = "Build it into the drift and the diffusion."
            unit = isinstance(temperature, int | float) and temperature == 1
            _refuse("drift", advice, temperature=None if unit else temperature)
            _refuse("drift", advice, preconditioner=preconditioner, gradient=gradient)
            self.diffusion = checked_diffusion(diffusion)
        if isinstance(self.truncation, Region) and isinstance(self.step_size, float):
            self.truncation.radius_at(self.step_size)
        if self.preconditioner == "dense" and self._has_support():
            raise ValueError(
                'Box(support=True) needs uncorrelated noise: use preconditioner="diag".'
            )
        self._frozen = True

    def init(self, x0: Position, seed: int | None = None) -> ChainState:
        """The state before the first step: `x0`, projected on the region if one is given.

        Without a seed, one is drawn from torch's global generator.
        """
        first = next(iter(tensors_of(x0)), None)
        with plain_torch(first.device if isinstance(first, torch.Tensor) else torch.device("cpu")):
            position, dtype = checked_start(x0)
            like = tensors_of(position)[0]
            state = ChainState(
                position=position,
                step=0,
                seed=resolve_seed(seed),
                nonfinite=like.new_zeros(len(like), dtype=torch.bool),
                _scheme=type(self).__name__,
                _input_dtype=dtype,
            )
            follows_tuning = isinstance(self.truncation, GrowthBound) and self.step_size == "auto"
            if isinstance(self.truncation, Region) and not follows_tuning:
                return self._projected(state, self.truncation)
            return state

    @untraced
    def step(
        self, state: ChainState, *args: Any, noise: Position | None = None
    ) -> tuple[ChainState, StepInfo]:
        """Take one eager step. `args` follow `x` in the call of the potential or drift.

        `noise` replaces the stream's standard normals. It is shaped like the position, or
        `(chains, q)` for a `(d, q)` diffusion.
        """
        if not isinstance(state, ChainState):
            raise TypeError(
                f"state must be a ChainState, got {type(state).__name__}. Call kernel.init(x0)."
            )
        state = self._adopt(state)
        with bound_field(self, state, args) as field:
            state = with_region(self, state, field, range(state.step, state.step + 1))
            process = Process(self, state, field)
            step = process.step_inputs()
            if noise is not None:
                width = step.noise.shape[1] - self._extra_normals
                step.noise[:, :width] = _flat_noise(noise, state.position, width)
            carry = process.advance(process.begin(), step)
            if carry.first_failure() is not None:
                raise process.divergence(state, carry)
            counts = {name: count != 0 for name, count in carry.counts.items()}
            truncated = counts.get("truncated", torch.zeros_like(state.nonfinite))
            return process.state_after(carry, 1), StepInfo(truncated, counts.get("accepted"))

    def transition(self, x: torch.Tensor | ChainState, *args: Any) -> Distribution:
        """The law of the next state, for the kernels where that is a projected Gaussian."""
        raise TypeError(
            f"{type(self).__name__} has no transition, because its next state is not a projected "
            "Gaussian of x alone. Use TEM or TamedEuler, or tt.LangevinDistribution to sample."
        )

    def replace(self: AnyKernel, **changes: Any) -> AnyKernel:
        """A kernel like this one, with some arguments changed."""
        return type(self)(**(self._arguments() | changes))

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self):
            raise AttributeError(f"A kernel is immutable. Use kernel.replace({name}=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        given = {name: value for name, value in self._arguments().items() if value is not None}
        shown = [f"{name}={_brief(value)}" for name, value in given.items()]
        if self.truncation is None:
            shown.append("truncation=None")
        return f"{type(self).__name__}({', '.join(shown)})"

    # What a scheme defines.

    @classmethod
    @abc.abstractmethod
    def _advance(cls, dynamics: Dynamics, x: torch.Tensor, memory: Memory, step: Step) -> Move:
        """The scheme. It sees no instance: one compiled copy serves all kernels of a class."""

    @abc.abstractmethod
    def _step_for(self, stiffness: float, drift_size: float) -> float:
        """The step with a bias of `tolerance`, from the largest mean curvature and mean `|b|`."""

    def _constants(self) -> tuple[float, ...]:
        """Settings of the scheme's own, which reach it as `dynamics.constants`."""
        return ()

    def _refresh(self, process: Process, x: torch.Tensor, memory: Memory) -> Memory:
        """The memory to start a call from, given the state's, which may be empty."""
        return ()

    def _euler_step(self, step_size: float) -> float:
        """The Euler step that is as stable as this scheme's `step_size`."""
        return step_size

    # Settings, with what the state has learnt filled in.

    def _arguments(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _adopt(self, state: ChainState) -> ChainState:
        """Drop from `state` what another scheme left in it."""
        if state._scheme == type(self).__name__:
            return state
        return dataclasses.replace(
            state, step_size=None, region=None, _memory=(), _scheme=type(self).__name__
        )

    def _unlearnt(self, state: ChainState) -> list[str]:
        """The settings that only a warm-up can fill in."""
        wanted = {"diag": 1, "dense": 2}.get(self._learnt_form() or "")
        has = None if state.preconditioner is None else state.preconditioner.ndim
        missing = [f'preconditioner="{self.preconditioner}"'] if wanted and wanted != has else []
        if self.step_size == "auto" and (state.step_size is None or missing):
            missing.insert(0, 'step_size="auto"')
        return missing

    def _require_learnt(self, state: ChainState) -> None:
        if missing := self._unlearnt(state):
            raise ValueError(
                f"{' and '.join(missing)} must be learnt in a warm-up, and this call has none. "
                "Give a value, or call tt.sample with warmup_steps and use its run.kernel, which "
                "has every automatic setting filled in."
            )

    def _learnt_form(self) -> str | None:
        return self.preconditioner if isinstance(self.preconditioner, str) else None

    def _has_support(self) -> bool:
        return isinstance(self.truncation, Box) and self.truncation.support

    def _step_size_in(self, state: ChainState) -> StepSize:
        self._require_learnt(state)
        step_size = state.step_size if isinstance(self.step_size, str) else self.step_size
        assert step_size is not None
        return step_size

    def _region_in(self, state: ChainState) -> Region | None:
        return state.region if isinstance(self.truncation, str) else self.truncation

    def _preconditioner_in(self, state: ChainState) -> torch.Tensor | None:
        return state.preconditioner if isinstance(self.preconditioner, str) else self.preconditioner

    def _geometry(self, state: ChainState, like: torch.Tensor) -> Geometry:
        if self.diffusion is not None:
            return Geometry.diffusing(self.diffusion, like)
        return Geometry.preconditioned(self._preconditioner_in(state), like)

    def _filled_in(self: AnyKernel, state: ChainState) -> AnyKernel:
        if "auto" not in (self.step_size, self.truncation) and not self._learnt_form():
            return self
        return self.replace(
            step_size=self._step_size_in(state),
            preconditioner=self._preconditioner_in(state),
            truncation=self._region_in(state),
        )

    def _projected(self, state: ChainState, region: Region) -> ChainState:
        """`X₀ = π(x₀)`. An adjusted kernel may start anywhere in the target's support."""
        layout = Layout.of(state.position)
        x = layout.flatten(state.position)
        projection = region._projection(layout, x)
        if self._adjusted and not self._has_support():
            return state
        step_size = (state.step_size or 1.0) if isinstance(self.step_size, str) else self.step_size
        size = step_size_at(step_size, state.step)
        radius = Timetable(size, None, region, x).rates_at(0).radius
        if x.device.type == "cpu" and projection.holds(x, radius):
            return state
        x, _ = projection.confine(x, torch.zeros_like(x), radius)
        return dataclasses.replace(state, position=layout.unflatten(x))

    def _checked_temperature(self, temperature: Temperature | None) -> Temperature:
        if callable(temperature):
            return temperature
        value = 1.0 if temperature is None else temperature
        return checked_temperature("temperature", value, allow_zero=not self._adjusted)

    def _checked_drift(self, drift: Any, diffusion: Any) -> Function:
        if self._needs_potential:
            raise ValueError(
                f"{type(self).__name__} needs potential=, not drift=. For a plain drift, use TEM."
            )
        if not callable(drift):
            raise TypeError(f"drift must be a function or a module, got {type(drift).__name__}.")
        if diffusion is None:
            raise ValueError("drift= needs diffusion=: Σ as a number, (d,) or (d, q).")
        checked: Function = drift
        return checked


def checked_kernel(kernel: AnyKernel) -> AnyKernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a kernel such as tt.TEM(potential=U), got {type(kernel).__name__}."
        )
    return kernel


def _refuse(form: str, advice: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name}= does not go with {form}=. {advice}")


def _checked_step_size(step_size: Any) -> StepSize | Literal["auto"]:
    if isinstance(step_size, str):
        if step_size != "auto":
            raise ValueError(
                f'step_size must be a number, a schedule or "auto", got {step_size!r}.'
            )
        return "auto"
    schedule: Callable[[int], float] = step_size
    return schedule if callable(step_size) else positive_number("step_size", step_size)


def _checked_truncation(truncation: Any, potential: Any) -> Region | Literal["auto"] | None:
    automatic = isinstance(truncation, str) and truncation == "auto"
    if not (automatic or truncation is None or isinstance(truncation, Region)):
        raise (ValueError if isinstance(truncation, str) else TypeError)(
            'truncation must be "auto", None, or a region such as tt.Ball(radius), got '
            f"{truncation!r}."
        )
    support = support_of(potential) if isinstance(potential, Distribution) else None
    if support is None or (isinstance(truncation, Box) and truncation.support):
        return "auto" if automatic else truncation
    if not automatic:
        raise ValueError(
            f"{type(potential).__name__} lives in {support}, which truncation={truncation!r} "
            'would let chains leave. Pass that box, or truncation="auto".'
        )
    return support


def _checked_preconditioner(preconditioner: Any) -> torch.Tensor | str | None:
    if isinstance(preconditioner, str) and preconditioner not in ("diag", "dense"):
        raise ValueError(
            f'preconditioner must be "diag", "dense" or a tensor, got {preconditioner!r}.'
        )
    if preconditioner is None or isinstance(preconditioner, str):
        return preconditioner
    return checked_covariance("preconditioner", preconditioner)


def _flat_noise(noise: Any, position: Position, width: int) -> torch.Tensor:
    layout, chains = Layout.of(position), len(tensors_of(position)[0])
    if all(isinstance(part, torch.Tensor) and part.ndim for part in tensors_of(noise)):
        like_position = width == layout.size and Layout.of(noise) == layout
        flat = layout.flatten(noise) if like_position else noise
        if isinstance(flat, torch.Tensor) and flat.shape == (chains, width):
            return flat
    wanted = describe_shape(position) if width == layout.size else (chains, width)
    raise ValueError(f"noise must be a tensor of shape {wanted}, got {describe_shape(noise)}.")


def _brief(value: Any) -> str:
    if isinstance(value, torch.Tensor):
        return f"{value.item():g}" if value.ndim == 0 else f"<{tuple(value.shape)}>"
    if callable(value) or isinstance(value, Distribution):
        return str(getattr(value, "__name__", type(value).__name__))
    return f"{value:g}" if isinstance(value, float) else repr(value)
