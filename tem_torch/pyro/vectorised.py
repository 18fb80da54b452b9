"""Runs a function of a model at every draw, in batches, and in bounded memory."""

import contextlib
import math
import types
from collections.abc import Callable, Iterator
from typing import Any

import torch
from pyro.ops.einsum import torch_log
from torch.distributions import dirichlet, von_mises
from torch.overrides import TorchFunctionMode

from tem_torch._util.memory import require_room
from tem_torch.errors import warn
from tem_torch.pyro.modes import quietly
from tem_torch.pyro.patching import patched
from tem_torch.pyro.potential import rows_of
from tem_torch.pyro.sites import Sites

_POINTS_AT_ONCE, _ELEMENTS_AT_ONCE = 4096, 2**21
_DRAWS_THAT_TAKE_LONG = 10_000
_EMPTY = (torch.empty, torch.empty_like, torch.Tensor.new, torch.Tensor.new_empty)
_FILLED = (torch.zeros, torch.ones, torch.full, torch.zeros_like, torch.Tensor.new_zeros)
_DATA = vars(torch._C.TensorBase)["data"].__get__
_TORCHS_VON_MISES = von_mises._rejection_sample


def for_each_draw(
    function: Callable[[Sites], Sites], samples: Sites, what: str, advice: str
) -> Sites:
    """From and to `(chain, draw, ...)`. Each draw gets random numbers of its own.

    An output that will not fit is refused, as `what`, with the `advice`.
    """
    shape = next(iter(samples.values())).shape[:2]
    points = {name: part.flatten(0, 1) for name, part in samples.items()}
    count, device = math.prod(shape), next(iter(points.values())).device
    with _batchable():
        with _LargestResult() as largest:
            first = function({name: part[0] for name, part in points.items()})
        require_room(count * sum(each.nbytes for each in first.values()), device, what, advice)
        results = {name: each.new_empty(count, *each.shape) for name, each in first.items()}
        length = max(1, min(_POINTS_AT_ONCE, _ELEMENTS_AT_ONCE // largest.elements))
        evaluate = _InBatches(function, count)
        for start in range(0, count if first else 0, length):
            block = slice(start, start + length)
            for name, part in evaluate({k: part[block] for k, part in points.items()}).items():
                results[name][block] = part
    return {name: part.unflatten(0, shape) for name, part in results.items()}


class _InBatches:
    """Under vmap with the first of the `buffers` that works, and otherwise draw by draw."""

    def __init__(self, function: Callable[[Sites], Sites], draws: int) -> None:
        self.function, self.draws = function, draws
        # A filled tensor may be written into, but may also be a constant that is branched on.
        self.buffers = [_EMPTY, _EMPTY + _FILLED]

    def __call__(self, points: Sites) -> Sites:
        failure = None
        while self.buffers:
            try:
                values: Sites = torch.vmap(self._in_a_batch, randomness="different")(points)
                return values
            except (RuntimeError, ValueError) as error:
                failure = failure or str(error).partition("\n")[0].partition(". ")[0]
                del self.buffers[0]
        if failure and self.draws >= _DRAWS_THAT_TAKE_LONG:
            warn(
                f"This will be slow, with a call of the model for each of {self.draws:,} draws, "
                f"because it cannot be batched ({failure})."
            )
        rows = [self.function(point) for point in rows_of(points)]
        return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}

    def _in_a_batch(self, point: Sites) -> Sites:
        with _ForVmap(next(iter(point.values())), self.buffers[0]):
            return self.function(point)


class _LargestResult(TorchFunctionMode):
    """A model's inner values, such as a network's activations, may dwarf its sites."""

    elements = 1

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


class _ForVmap(TorchFunctionMode):
    """Each draw gets its own results of the `buffers`, or vmap would refuse a write into one."""

    def __init__(self, batched: torch.Tensor, buffers: tuple[Any, ...]) -> None:
        super().__init__()
        self.batched, self.buffers = batched, buffers

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func == _DATA:  # Pyro's enumeration reads it, which vmap forbids.
            return args[0].detach()
        if func is torch.binomial:  # Its rule takes the result's shape from the counts alone.
            args = tuple(map(self._own, args))
        result = func(*args, **(kwargs or {}))
        return self._own(result) if func in self.buffers else result

    def _own(self, like: torch.Tensor) -> torch.Tensor:
        return self.batched.new_empty(like.shape, dtype=like.dtype, device=like.device).copy_(like)


class _VonMises(torch.autograd.Function):
    """Its rejection loop looks at values, and so runs outside vmap, on the whole batch."""

    @staticmethod
    def forward(*arguments: torch.Tensor) -> Any:
        return _TORCHS_VON_MISES(*arguments)

    @staticmethod
    def setup_context(*_arguments: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *arguments: torch.Tensor) -> Any:
        stacked = [
            each.expand(info.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip(arguments, axes, strict=True)
        ]
        return _TORCHS_VON_MISES(*stacked), 0


@contextlib.contextmanager
def _batchable() -> Iterator[None]:
    """vmap refuses the hand-written gradients of these functions, and none is wanted here."""
    plain_dirichlet = types.SimpleNamespace(apply=torch._sample_dirichlet)
    with (
        quietly(),
        torch.no_grad(),
        patched(torch_log, "safe_log", torch.log),
        patched(dirichlet, "_Dirichlet", plain_dirichlet),
        patched(von_mises, "_rejection_sample", _VonMises.apply),
    ):
        yield
