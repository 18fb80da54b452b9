"""`sample` and its result."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch

from tem_torch.checks import whole_number
from tem_torch.drift import Function
from tem_torch.engine.memory import require_room
from tem_torch.engine.observer import Observer
from tem_torch.engine.report import Report, make_report
from tem_torch.engine.session import session
from tem_torch.engine.summary import Summary, check_agreement, summarise
from tem_torch.kernels.base import Kernel
from tem_torch.kernels.state import ChainState
from tem_torch.layout import Position, describe_shape, map_position, tensors_of


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `sample`.

    Attributes:
        samples: `(chain, draw, *event)`, or a dict of such tensors.
        state: where the chains stopped; pass it to `sample` to carry on.
        kernel: the kernel with every automatic setting filled in.
        report: whether the run went well.
    """

    samples: Any
    state: ChainState
    kernel: Kernel
    report: Report

    def summary(self) -> Summary:
        """Mean, sd, quantiles, effective sample size and split R-hat of each coordinate."""
        return summarise(self.samples, self.report.nonfinite)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data. It needs the `arviz` extra."""
        from tem_torch.interop.arviz_export import to_arviz

        return to_arviz(self)

    def __repr__(self) -> str:
        return f"Run with samples of shape {describe_shape(self.samples)}\n{self.report}"


class _Draws:
    """The output, allocated once and filled as the run goes."""

    def __init__(self, observer: Observer, count: int, may_fail: bool) -> None:
        def dtype_of(part: torch.Tensor) -> torch.dtype:
            return torch.float32 if may_fail and not part.is_floating_point() else part.dtype

        parts = tensors_of(observer.example)
        require_room(
            count * sum(part.numel() * dtype_of(part).itemsize for part in parts),
            parts[0].device,
            f"num_samples={count} draws of shape {describe_shape(observer.example)}",
            "Keep fewer with thin=, keep less with observe=, or average with tt.estimate.",
        )
        self.observer, self.filled = observer, 0
        self.samples = map_position(
            lambda part: part.new_empty(len(part), count, *part.shape[1:], dtype=dtype_of(part)),
            observer.example,
        )

    def add(self, draws: list[torch.Tensor]) -> None:
        rows = slice(self.filled, self.filled + len(draws))
        map_position(lambda out, new: out[:, rows].copy_(new), self.samples, self.observer(draws))
        self.filled = rows.stop

    def blank(self, first_lost: torch.Tensor) -> None:
        """Set each chain's draws to NaN, from the given one on."""
        lost = torch.arange(self.filled, device=first_lost.device) >= first_lost[:, None]
        for part in tensors_of(self.samples):
            part.masked_fill_(lost.reshape(*lost.shape, *[1] * (part.ndim - 2)), math.nan)


def sample(
    kernel: Kernel,
    init: Position | ChainState,
    num_samples: int = 1,
    *,
    warmup_steps: int | Literal["auto"] = "auto",
    thin: int = 1,
    seed: int | None = None,
    args: tuple[Any, ...] = (),
    chain_args: tuple[Any, ...] = (),
    observe: Function | None = None,
    compile: bool | Literal["auto"] = "auto",
    progress: bool | None = None,
    nonfinite: Literal["raise", "flag"] = "raise",
) -> Run:
    """Run a batch of chains. Draw `i` is the state after `warmup_steps + (i + 1)·thin` steps.

    Args:
        kernel: the scheme and its settings.
        init: `(chains, *event)`, a dict of such tensors, or a state to carry on from.
        num_samples: draws a chain.
        warmup_steps: steps before the first that counts. "auto" is 2000 if a step size or a
            preconditioner is still to be learnt, and otherwise 0.
        thin: steps a draw.
        seed: decides the noise. Without one, a state keeps its own, and a new start takes one
            from torch's global generator.
        args: passed to the potential or drift after `x` and `chain_args`.
        chain_args: tensors with a row for each chain, passed after `x`.
        observe: `observe(x)` is stored in place of `x`. It should have no side effects.
        compile: "auto" compiles large jobs, and runs eagerly if that fails; True raises then.
        progress: a progress bar; by default, only once a run has lasted some seconds.
        nonfinite: "raise" a `DivergenceError`, or "flag" the chain and make its later draws NaN.
    """
    count, thin = whole_number("num_samples", num_samples, 1), whole_number("thin", thin, 1)
    with session(
        kernel,
        init,
        count * thin,
        warmup_steps=warmup_steps,
        seed=seed,
        args=args,
        chain_args=chain_args,
        compile=compile,
        progress=progress,
        nonfinite=nonfinite,
    ) as call:
        observer = Observer("observe", observe, call.job.field.layout, call.state.position)
        draws = _Draws(observer, count, may_fail=nonfinite == "flag")
        stretch = call.run(thin, draws.add)
        if nonfinite == "flag":
            draws.blank(stretch.failed_at // thin)
        findings = []
        if call.expects_agreement():
            findings = check_agreement(draws.samples, stretch.state.nonfinite)
        report = make_report(stretch, call.steps, call.job.backend, findings)
    return Run(draws.samples, stretch.state, kernel._filled_in(stretch.state), report)
