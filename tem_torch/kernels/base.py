"""The arguments that all kernels share, and single steps."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Literal, TypeVar

import torch
from torch.distributions import Distribution

from tem_torch._util.checks import positive_number, real_number
from tem_torch._util.isolation import plain_torch, untraced
from tem_torch._util.keywords import with_keyword_advice
from tem_torch.adaptation.region.choose import with_region
from tem_torch.autodiff.learnable import Learnable, requires_grad
from tem_torch.backends.choice import Backend
from tem_torch.diffusion import checked_diffusion, checked_preconditioner
from tem_torch.drift import Function, GradientDrift
from tem_torch.layout import Layout, Position, checked_start, describe_shape, tensors_of
from tem_torch.metric import Correction, checked_correction
from tem_torch.noise import resolve_seed
from tem_torch.runtime.loop import Runner
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.bound import BoundKernel, bound_drift
from tem_torch.scheme.schedule import StepSize, Temperature, checked_temperature
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState, StepInfo
from tem_torch.truncation.growth import GrowthBound
from tem_torch.truncation.regions import Box, Region
from tem_torch.truncation.support import support_of

AnyKernel = TypeVar("AnyKernel", bound="Kernel")
_LEARNABLE = ("step_size", "temperature", "diffusion", "preconditioner")


class Kernel:
    """An immutable set of settings for one scheme.

    Args:
        potential: the energy `U`; the target is `exp(−U/T)`. A function or module from
            `(chains, *event)` to `(chains,)` or `(chains, 1)`, or a distribution.
        drift: `b` in `dx = b(x) dt + Σ dB`, in place of a potential.
        step_size: a number, a schedule `step -> float`, or "auto" to tune it in warm-up.
        temperature: with a potential; a number, `(chains,)`, or a schedule. The default is 1.
        preconditioner: with a potential; `P` as `(d,)` or `(d, d)`, or its diagonal shaped like
            one chain; or "diag" or "dense" to learn it in warm-up, or "auto" for the better of
            those. Then `b = −P∇U` and `Σ Σᵀ = 2T·P`.
        low_rank: "auto" lets warm-up correct a diagonal that it learns along a few axes, and None
            forbids that. `run.kernel.low_rank` holds the axes and their variances.
        diffusion: with a drift; `Σ` as a number, `(d,)` or `(d, q)`.
        truncation: "auto", a region, or None for no projection.
        gradient: `∇U`, in place of autograd.
        batched: False if the functions take a single point.
        tolerance: the relative bias in variances that an automatic step aims at.
        time_dependent: the functions are called as `f(x, t)`, where the tensor `t` is the sum of
            the steps so far. It needs a `step_size`.
    """

    scheme: ClassVar[Scheme]
    # The arguments of the scheme's own, which reach it as `context.constants`.
    scheme_arguments: ClassVar[tuple[str, ...]] = ()
    # For kernels that earlier releases pickled.
    time_dependent = False
    low_rank: Correction | Literal["auto"] | None = "auto"
    # The arguments that require grad, as they were given. The attributes hold checked copies.
    _learnable: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        potential: Function | Distribution | None = None,
        *,
        drift: Function | None = None,
        step_size: StepSize | Literal["auto"] = "auto",
        temperature: Temperature | None = None,
        preconditioner: Position | Literal["auto", "diag", "dense"] | None = None,
        low_rank: Correction | Literal["auto"] | None = "auto",
        diffusion: float | torch.Tensor | None = None,
        truncation: Region | Literal["auto"] | None = "auto",
        gradient: Function | None = None,
        batched: bool = True,
        tolerance: float = 0.01,
        time_dependent: bool = False,
    ) -> None:
        if not hasattr(self, "scheme"):
            raise TypeError(f"{type(self).__name__} has no scheme. Use a kernel such as tt.TEM.")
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
        self.preconditioner: Position | str | None = None
        self.low_rank = _checked_low_rank(low_rank, preconditioner)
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
        if self.preconditioner == "dense" and settings_of(self).has_support:
            raise ValueError(
                'Box(support=True) needs uncorrelated noise: use preconditioner="diag".'
            )
        self.time_dependent = bool(time_dependent)
        if time_dependent:
            self._check_time_dependence()
        self._frozen = True

    def __init_subclass__(cls) -> None:
        """Show the shared arguments in the signature of each kernel, and advise on any others."""
        if "scheme" not in vars(cls):
            return
        own, shared = (inspect.signature(each.__init__) for each in (cls, Kernel))
        named = {
            name: each for name, each in own.parameters.items() if each.kind < each.VAR_KEYWORD
        }
        inherited = [each for name, each in shared.parameters.items() if name not in named]
        original = cls.__init__

        @functools.wraps(original)
        def init(*args: Any, **kwargs: Any) -> None:
            original(*args, **kwargs)
            names = {*_LEARNABLE, *cls.scheme_arguments}
            if found := {k: v for k, v in kwargs.items() if k in names and requires_grad(v)}:
                vars(args[0])["_learnable"] = found

        init.__qualname__ = f"{cls.__qualname__}.__init__"
        bare = [each.replace(annotation=each.empty) for each in (*named.values(), *inherited)]
        vars(init)["__signature__"] = inspect.Signature(bare)
        cls.__init__ = with_keyword_advice(init)  # type: ignore[method-assign]

    def init(self, x0: Position, seed: int | None = None) -> ChainState:
        """The state before the first step: `x0`, projected on the region if one is given.

        Without a seed, one is drawn from torch's global generator.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> kernel.init(torch.zeros(8, 2), seed=0).step
            0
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
                kernel_name=settings_of(self).kernel_name,
                input_dtype=dtype,
            )
            follows_tuning = isinstance(self.truncation, GrowthBound) and self.step_size == "auto"
            if isinstance(self.truncation, Region) and not follows_tuning:
                return settings_of(self).projected(state, self.truncation)
            return state

    @untraced
    def step(
        self, state: ChainState, *args: Any, noise: Position | None = None
    ) -> tuple[ChainState, StepInfo]:
        """Take one eager step. `args` follow `x` in the call of the potential or drift.

        `noise` replaces the stream's standard normals. It is shaped like the position, or
        `(chains, q)` for a `(d, q)` diffusion.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> state, info = kernel.step(kernel.init(torch.zeros(8, 2), seed=0))
            >>> state.step, info.truncated.shape
            (1, torch.Size([8]))
        """
        if not isinstance(state, ChainState):
            raise TypeError(
                f"state must be a ChainState, got {type(state).__name__}. Call kernel.init(x0)."
            )
        settings = settings_of(self)
        state = settings.without_warmup(settings.adopt(state))
        with bound_drift(settings, state, args) as drift_fn:
            state = with_region(settings, state, drift_fn, range(state.step, state.step + 1))
            bound = BoundKernel(settings, state, drift_fn)
            if noise is not None:
                bound.noise = _GivenNoise(bound, noise)
            runner = Runner(bound, Backend(drift_fn))
            runner.advance_to(state.step + 1)
            runner.check()
            stats = runner.carry.stats.map(lambda count: count != 0)
            never = torch.zeros_like(state.nonfinite)
            info = StepInfo(never if stats.truncated is None else stats.truncated, stats.accepted)
            state = bound.state_after(runner.carry, runner.step, state.backend, state.compiler)
            if bound.scheme.is_staggered:
                force = bound.closing_force(runner.carry.position, state.step)
                state = dataclasses.replace(state, aux=(*state.aux, force))
            return state, info

    def transition(self, x: torch.Tensor | ChainState, *args: Any) -> Distribution:
        """The law of the next state, for the kernels where that is a projected Gaussian.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> kernel.transition(torch.zeros(8, 2)).sample((5,)).shape
            torch.Size([5, 8, 2])
        """
        raise TypeError(
            f"{type(self).__name__} has no transition, because its next state is not a projected "
            "Gaussian of x alone. Use TEM or TamedEuler, or tt.LangevinDistribution to sample."
        )

    def replace(self: AnyKernel, **changes: Any) -> AnyKernel:
        """A kernel like this one, with some arguments changed.

        Examples:
            >>> tt.TEM(tt.targets.DoubleWell()).replace(temperature=2).temperature
            2.0
        """
        if "preconditioner" in changes and isinstance(self.low_rank, tuple):
            changes = {"low_rank": "auto"} | changes  # It corrects the old one.
        return type(self)(**(arguments_of(self) | dict(self._learnable) | changes))

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self):
            raise AttributeError(f"A kernel is immutable. Use kernel.replace({name}=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        given = {name: value for name, value in arguments_of(self).items() if value is not None}
        if not self.time_dependent:
            given.pop("time_dependent", None)
        for name in "low_rank", "target_acceptance":
            if given.get(name) == "auto":
                del given[name]
        shown = [f"{name}={_brief(value)}" for name, value in given.items()]
        if self.truncation is None:
            shown.append("truncation=None")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _settings(self) -> Settings:
        aim = vars(self).get("target_acceptance")
        return Settings(
            kernel_name=type(self).__name__,
            scheme=self.scheme,
            constants=tuple(getattr(self, name) for name in self.scheme_arguments),
            source=self._source,
            batched=self.batched,
            step_size=self.step_size,
            temperature=self.temperature,
            preconditioner=self.preconditioner,
            low_rank=self.low_rank,
            diffusion=self.diffusion,
            truncation=self.truncation,
            tolerance=self.tolerance,
            time_dependent=self.time_dependent,
            target_acceptance=aim if isinstance(aim, float) else None,
        )

    def _filled_in(self: AnyKernel, state: ChainState) -> AnyKernel:
        settings = settings_of(self)
        if (
            "auto" not in (self.step_size, self.truncation, *settings.constants)
            and not settings.learnt_form
        ):
            return self
        matrix, correction = settings.metric_in(state) or (None, None)
        return self.replace(
            step_size=settings.step_size_in(state),
            preconditioner=matrix,
            low_rank=correction if settings.learnt_form else self.low_rank,
            truncation=settings.region_in(state),
            **dict(zip(self.scheme_arguments, settings.constants_in(state), strict=True)),
        )

    def _check_time_dependence(self) -> None:
        if isinstance(self.potential, Distribution):
            raise ValueError("A distribution takes no time. Wrap it in a function of x and t.")
        if self.step_size == "auto" or isinstance(self.preconditioner, str):
            raise ValueError(
                "time_dependent=True needs a step_size, and a tensor for any preconditioner: a "
                "driven system has no equilibrium for warm-up to learn them from."
            )

    def _checked_temperature(self, temperature: Temperature | None) -> Temperature:
        if callable(temperature):
            return temperature
        value = 1.0 if temperature is None else temperature
        return checked_temperature("temperature", value, allow_zero=not self.scheme.needs_noise)

    def _checked_drift(self, drift: Any, diffusion: Any) -> Function:
        if self.scheme.needs_potential:
            raise ValueError(
                f"{type(self).__name__} needs potential=, not drift=. For a plain drift, use TEM."
            )
        if not callable(drift):
            raise TypeError(f"drift must be a function or a module, got {type(drift).__name__}.")
        if diffusion is None:
            raise ValueError("drift= needs diffusion=: Σ as a number, (d,) or (d, q).")
        checked: Function = drift
        return checked


def arguments_of(kernel: Kernel) -> dict[str, Any]:
    return {name: value for name, value in vars(kernel).items() if not name.startswith("_")}


def settings_of(kernel: Kernel) -> Settings:
    if kernel._learnable:  # An optimizer changes them in place, so they are checked anew.
        current = kernel.replace()
        vars(kernel).update({name: getattr(current, name) for name in kernel._learnable})
    return kernel._settings()


def learnable_of(kernel: Kernel) -> Learnable:
    return Learnable(kernel._learnable, kernel.scheme_arguments)


def filled_in(kernel: AnyKernel, state: ChainState) -> AnyKernel:
    """`kernel`, with the values that `state` has learnt in place of its automatic settings."""
    return kernel._filled_in(state)


def checked_kernel(kernel: AnyKernel) -> AnyKernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a kernel such as tt.TEM(potential=U), got {type(kernel).__name__}."
        )
    return kernel


def check_kernel_and_init(kernel: Any, init: Any) -> None:
    checked_kernel(kernel)
    if not isinstance(init, Distribution):
        raise TypeError(
            f"init must be a torch distribution, got {type(init).__name__}. Use, for instance, "
            "Independent(Normal(torch.zeros(d), 1.0), 1), or pyro.distributions.Delta for a point."
        )


def checked_acceptance(value: Any) -> float | Literal["auto"]:
    if isinstance(value, str) and value == "auto":
        return "auto"
    if isinstance(value, str) or not 0 < (rate := real_number("target_acceptance", value)) < 1:
        raise ValueError(f'target_acceptance must be "auto", or between 0 and 1, got {value!r}.')
    return rate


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


def _checked_preconditioner(preconditioner: Any) -> Position | str | None:
    if isinstance(preconditioner, str) and preconditioner not in ("auto", "diag", "dense"):
        raise ValueError(
            f'preconditioner must be "auto", "diag", "dense" or a tensor, got {preconditioner!r}.'
        )
    if preconditioner is None or isinstance(preconditioner, str):
        return preconditioner
    return checked_preconditioner(preconditioner)


def _checked_low_rank(low_rank: Any, preconditioner: Any) -> Correction | Literal["auto"] | None:
    if low_rank is None or (isinstance(low_rank, str) and low_rank == "auto"):
        return None if low_rank is None else "auto"
    correction = checked_correction(low_rank)
    if preconditioner is None or isinstance(preconditioner, str):
        raise ValueError(
            "low_rank corrects the diagonal that it was learnt with. Give "
            'preconditioner=run.kernel.preconditioner too, or low_rank="auto".'
        )
    return correction


class _GivenNoise:
    """The user's normals for one step. Those that a scheme takes beyond them are the stream's."""

    replayable: ClassVar[bool] = False

    def __init__(self, bound: BoundKernel, noise: Any) -> None:
        self._normals = bound.stream.draw(bound.state.step).clone()
        width = bound.stream.width - bound.scheme.extra_normals
        self._normals[0, :, :width] = _flat_noise(noise, bound.state.position, width)

    def draw(self, first_step: int, steps: int) -> torch.Tensor:
        return self._normals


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
    if isinstance(value, tuple):
        return f"<rank {len(value[0])}>"
    if callable(value) or isinstance(value, Distribution):
        return str(getattr(value, "__name__", type(value).__name__))
    return f"{value:g}" if isinstance(value, float) else repr(value)
