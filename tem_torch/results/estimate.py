"""The result of `estimate`, and the errors of what is derived from it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from tem_torch._util.isolation import plain_torch
from tem_torch.kernels.base import Kernel
from tem_torch.layout import Layout, Position, map_position, tensors_of
from tem_torch.results.groups import chosen_group
from tem_torch.results.report import Report
from tem_torch.state import ChainState

# So many give an error to within 5%, and each costs a call of the user's function.
_MOST_BATCHES = 256


@dataclass(frozen=True, eq=False)
class Averages:
    """Flat statistics, as (..., values), in the dtype of sums. Any leading axes are kept.

    `shares` is (batches, ..., values): what each independent batch adds to the mean's error.
    """

    mean: torch.Tensor
    sd: torch.Tensor
    stderr: torch.Tensor
    shares: torch.Tensor
    layout: Layout

    @classmethod
    def of(
        cls, mean: torch.Tensor, sd: torch.Tensor, shares: torch.Tensor, layout: Layout
    ) -> "Averages":
        stderr = _error_of_sum(shares)
        if len(shares) > _MOST_BATCHES:
            shares = torch.stack([each.sum(0) for each in shares.tensor_split(_MOST_BATCHES)])
        return cls(mean, sd, stderr, shares, layout)

    @classmethod
    def of_groups(cls, groups: Sequence["Averages"]) -> "Averages":
        """Groups are independent, so one batch of each can be left out at once."""
        mean, sd, stderr = map(
            torch.stack, zip(*((e.mean, e.sd, e.stderr) for e in groups), strict=True)
        )
        shares = torch.nn.utils.rnn.pad_sequence([each.shares for each in groups])
        return cls(mean, sd, stderr, shares, groups[0].layout)

    def jackknife(self, g: Callable[[Any], Any], dtype: torch.dtype) -> tuple[Position, Position]:
        def at(mean: torch.Tensor) -> Position:
            return _as_tensors(g(self.layout.unflatten(mean.to(dtype, copy=True))), mean)

        def error(*left_out: torch.Tensor) -> torch.Tensor:
            values = torch.stack(left_out)
            return _error_of_sum((values - values.mean(0)) / growth)

        # With a batch left out, the others weigh this much more.
        growth = len(self.shares) / max(1, len(self.shares) - 1)
        others = [at(self.mean - growth * share) for share in self.shares]
        return at(self.mean), map_position(error, *others)


def _error_of_sum(shares: torch.Tensor) -> torch.Tensor:
    """Of independent terms along the first axis, which have been centred."""
    if len(shares) == 1:
        return torch.full_like(shares[0], math.inf)
    return (shares.square().sum(0) * len(shares) / (len(shares) - 1)).sqrt()


def _as_tensors(value: Any, like: torch.Tensor) -> Position:
    parts = value.values() if isinstance(value, Mapping) else [value]
    for part in parts:
        if not isinstance(part, torch.Tensor | float) or torch.as_tensor(part).is_complex():
            raise TypeError(
                f"g must return a real tensor, or a dict of them, got {part!r}. Join several "
                "values with torch.stack."
            )
    tensors: Position = map_position(
        lambda part: torch.as_tensor(part, dtype=like.dtype, device=like.device), value
    )
    return tensors


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of `estimate`. Each statistic is shaped like one chain's value of `f`.

    With `groups`, each has a leading axis for the group.

    Attributes:
        mean: of `f` over chains and steps.
        stderr: its Monte Carlo standard error, which leaves out the step size's bias.
        state, kernel, report: as for a `Run`.
        sd: the standard deviation of `f` under the target.
        ess: the effective sample size behind the mean, `(sd / stderr)²`. It is NaN for a constant.
    """

    mean: Any
    stderr: Any
    state: ChainState
    kernel: Kernel
    report: Report
    # An estimate that an earlier release pickled has none of these.
    sd: Any = None
    ess: Any = None
    _averages: Averages | None = field(default=None, repr=False)
    _groups: tuple["Estimate", ...] = field(default=(), repr=False)

    def group(self, index: int) -> "Estimate":
        """That group's estimate, with its own kernel, state and report, as if it had run alone.

        Examples:
            >>> heat = torch.tensor([1.0, 4.0]).repeat_interleave(32)
            >>> kernel = tt.MALT(tt.targets.Gaussian(1.0), temperature=heat)
            >>> found = tt.estimate(kernel, torch.zeros(64, 1), torch.square, 500, groups=2, seed=0)
            >>> round(found.group(1).mean.item()), found.group(1).kernel.temperature
            (4, 4.0)
        """
        return chosen_group(self, self._groups, index)

    def derive(self, g: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`g(mean)` and its standard error, by the jackknife over chains, or batches if few.

        `g` takes means shaped like `mean`, and returns a tensor or a dict of them. It gets float64
        if it can take that, so that a difference of moments keeps its digits.

        Examples:
            >>> kernel, x0 = tt.MALT(tt.targets.Gaussian(3.0)), torch.zeros(64, 1)
            >>> found = tt.estimate(kernel, x0, lambda x: {"x": x, "xx": x * x}, 1000, seed=0)
            >>> variance, stderr = found.derive(lambda mean: mean["xx"] - mean["x"] ** 2)
            >>> bool(abs(variance - 1) < 4 * stderr < 0.05)
            True
        """
        if not callable(g):
            raise TypeError(f"g must be a function of the means, got {type(g).__name__}.")
        if (averages := self._averages) is None:
            raise ValueError(
                "An earlier release made this estimate, and kept no sums to derive an error from. "
                "Call tt.estimate again, starting from its .state."
            )
        like = tensors_of(self.mean)[0]
        with plain_torch(like.device):
            try:
                found = averages.jackknife(g, averages.mean.dtype)
            except RuntimeError:  # A product with a float32 matrix refuses float64.
                found = averages.jackknife(g, like.dtype)
        value, stderr = (map_position(lambda part: part.to(like), each) for each in found)
        return value, stderr

    def __repr__(self) -> str:
        return f"Estimate {self.mean} ± {self.stderr}\n{self.report}"


def make_estimate(
    averages: Averages,
    state: ChainState,
    kernel: Kernel,
    report: Report,
    groups: Sequence[Estimate] = (),
) -> Estimate:
    """In the dtype of the chains."""
    like = tensors_of(state.position)[0]
    flat = averages.mean, averages.stderr, averages.sd, (averages.sd / averages.stderr).square()
    mean, stderr, sd, ess = (averages.layout.unflatten(each.to(like)) for each in flat)
    return Estimate(mean, stderr, state, kernel, report, sd, ess, averages, tuple(groups))
