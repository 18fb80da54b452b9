"""The law of a chain after some steps, as a torch distribution."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch.distributions import Distribution, constraints

from tem_torch._util.checks import whole_number
from tem_torch._util.isolation import plain_torch, untraced
from tem_torch.autodiff.differentiable import differentiable_kernel
from tem_torch.backends.choice import Backend
from tem_torch.errors import DivergenceError
from tem_torch.kernels.base import Kernel, check_kernel_and_init, learnable_of, settings_of
from tem_torch.layout import describe_shape
from tem_torch.results.report import make_report
from tem_torch.runtime.loop import Runner
from tem_torch.sampling.transient import position_after
from tem_torch.scheme.bound import BoundKernel

_LONGEST_KEPT_WHOLE = 32


class LangevinDistribution(Distribution):
    """The law of `X` after `num_steps` steps of `kernel`, from `X₀ ~ init`.

    It has the batch and event shapes of `init`. One event is one chain, so the energy is called
    with `(chains, *event_shape)`. It has no `log_prob`.

    Args:
        kernel: with a step size and preconditioner that need no warm-up.
        init: the law of the start.
        num_steps: steps per sample.
        args: passed to the potential or drift after `x` and `chain_args`.
        chain_args: tensors whose shapes begin with `batch_shape`; each chain gets its own entry.
        checkpoint_activations: whether `rsample` drops the energy's activations, and computes them
            again in backward. By default it does for more than 32 steps.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> kernel = tt.TEM(well, step_size=0.05)
        >>> init = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
        >>> tt.LangevinDistribution(kernel, init, num_steps=20).rsample((8,)).shape
        torch.Size([8, 2])
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(
        self,
        kernel: Kernel,
        init: Distribution,
        num_steps: int,
        *,
        args: tuple[Any, ...] = (),
        chain_args: tuple[torch.Tensor, ...] = (),
        checkpoint_activations: bool | None = None,
    ) -> None:
        check_kernel_and_init(kernel, init)
        self.kernel, self.init = kernel, init
        self.num_steps = whole_number("num_steps", num_steps, 1)
        self.has_rsample = kernel.scheme.differentiable
        if checkpoint_activations is None:
            checkpoint_activations = self.num_steps > _LONGEST_KEPT_WHOLE
        self._checkpoint = checkpoint_activations
        batch = init.batch_shape
        if not isinstance(chain_args, tuple | list) or not all(
            isinstance(each, torch.Tensor) and each.shape[: len(batch)] == batch
            for each in chain_args
        ):
            given = chain_args if isinstance(chain_args, tuple | list) else [chain_args]
            raise ValueError(
                "chain_args must be a tuple of tensors whose shapes begin with init's batch shape "
                f"{tuple(batch)}, got {', '.join(map(describe_shape, given))}. Use init.expand."
            )
        self._args = args
        self._chain_args = [(each, each.shape[len(batch) :]) for each in chain_args]
        super().__init__(batch, init.event_shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LangevinDistribution":
        expanded = copy.copy(self)
        expanded.init = self.init.expand(batch_shape)
        expanded._batch_shape = expanded.init.batch_shape
        return expanded

    @untraced
    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        with plain_torch():
            start = self.init.sample(torch.Size(sample_shape))
        if not start.numel():
            return start
        x0, chain_args = self._as_chains(start)
        with self._explaining_shapes():
            end: Any = position_after(self.kernel, x0, self.num_steps, self._args, chain_args)
        return torch.reshape(end, start.shape)

    @untraced
    def rsample(self, sample_shape: Any = ()) -> torch.Tensor:
        """A sample with a graph back to `init`, the energy's weights and the kernel's settings."""
        if not self.has_rsample:
            raise NotImplementedError(
                f"{type(self.kernel).__name__} accepts or rejects each step, which has no "
                "gradient. Use sample, or an unadjusted kernel such as TEM."
            )
        if not torch.is_grad_enabled():
            return self.sample(sample_shape)
        with plain_torch(), torch.enable_grad():
            start = self._differentiable_start(torch.Size(sample_shape))
        if not start.numel():
            return start
        x0, chain_args = self._as_chains(start)
        kernel, steps = self.kernel, self.num_steps
        with (
            self._explaining_shapes(),
            differentiable_kernel(
                settings_of(kernel),
                learnable_of(kernel),
                kernel.init(x0),
                x0,
                steps,
                self._args,
                chain_args,
                self._checkpoint,
            ) as bound,
        ):
            return _run_with_graph(bound, steps).reshape(start.shape)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError(
            "The law after several steps has no density in closed form. For one step from a given "
            "x, use kernel.transition(x).log_prob."
        )

    def __repr__(self) -> str:
        return f"LangevinDistribution({self.kernel}, {self.init}, num_steps={self.num_steps})"

    def _differentiable_start(self, sample_shape: torch.Size) -> torch.Tensor:
        if self.init.has_rsample:
            return self.init.rsample(sample_shape)
        start = self.init.sample(sample_shape)
        with contextlib.suppress(NotImplementedError):
            if self.init.log_prob(start).requires_grad:
                raise ValueError(
                    f"init is a {type(self.init).__name__}, which has no rsample, so its "
                    "parameters would get no gradient. Detach them, or use another init."
                )
        return start

    def _as_chains(self, start: torch.Tensor) -> tuple[torch.Tensor, tuple[torch.Tensor, ...]]:
        """The start and the chains' arguments, with the sample and batch axes made one."""
        leading = start.shape[: start.ndim - len(self.event_shape)]
        rows = (
            each.expand((*leading, *tail)).reshape(-1, *tail) for each, tail in self._chain_args
        )
        return start.reshape(-1, *self.event_shape), tuple(rows)

    @contextlib.contextmanager
    def _explaining_shapes(self) -> Iterator[None]:
        """`Normal(zeros(d), 1)` is `d` scalar chains, which is rarely what its author meant."""
        try:
            yield
        except (ValueError, RuntimeError, IndexError) as error:
            if self.batch_shape and not self.event_shape and not isinstance(error, DivergenceError):
                note = (
                    f" Note that init has event shape (), so each of its {tuple(self.batch_shape)} "
                    "entries is a chain of its own. To make them the coordinates of one chain, "
                    f"use Independent(init, {len(self.batch_shape)})."
                )
                error.args = (str(error) + note,)
            raise


def _run_with_graph(bound: BoundKernel, steps: int) -> torch.Tensor:
    """The position after `steps`, with the errors and warnings that `sample` would give."""
    runner = Runner(bound, Backend(bound.drift_fn))
    runner.advance_to(steps)
    result = runner.result()
    with torch.no_grad():
        make_report(result, steps, runner.backend, [])
    return runner.carry.position
