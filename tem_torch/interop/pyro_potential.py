"""An energy of one point, with its gradient, evaluated for a batch of chains."""

import contextlib
import math
import random
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from tem_torch.interop.pyro_model import Sites, unvalidated
from tem_torch.interop.pyro_tracing import TensorFunction, Tensors, trace_batch
from tem_torch.layout import tensors_of

# What a model raises at a point where it is not defined, such as a singular covariance.
_UNDEFINED = (ValueError, torch.linalg.LinAlgError)


class Posterior:
    """The potential of a model, on dicts of unconstrained `(chains, *site)` tensors.

    Inside `traced` it runs a record of the model. Otherwise it runs the model itself, so that it
    never holds on to old data.
    """

    def __init__(
        self, energy: Callable[[Sites], torch.Tensor], constrain: Callable[[Sites], Sites] = dict
    ) -> None:
        self._energy, self._constrain = energy, constrain
        self._graph: TensorFunction | None = None
        self._vectorises = True
        self._latest: tuple[Sites, torch.Tensor] | None = None

    def __call__(self, position: Sites) -> torch.Tensor:
        # A step asks for the gradient and then the energy, which one pass has given.
        latest, self._latest = self._latest, None
        return latest[1] if latest and latest[0] is position else self._evaluate(position)[0]

    def gradient(self, position: Sites) -> Sites:
        energy, *slopes = self._evaluate(position)
        if self._graph:
            self._latest = position, energy
        return dict(zip(sorted(position), slopes, strict=True))

    def constrain(self, position: Sites) -> Sites:
        """The values that the model's sites take, for a batch of unconstrained ones."""
        with _quietly(), torch.no_grad():
            with contextlib.suppress(RuntimeError, ValueError):
                values: Sites = torch.vmap(self._constrain)(position)
                return values
            rows = [self._constrain(point) for point in rows_of(position)]
        return {name: torch.stack([row[name] for row in rows]) for name in position}

    @contextlib.contextmanager
    def traced(self, position: Sites) -> Iterator[str]:
        """Run a record for batches like `position`, if one can be made. Yields how it runs."""
        generators = _python_generators()
        self._require_repeatable(position)
        try:
            if _python_generators() != generators:
                raise RuntimeError("it draws random numbers")
            with _quietly():
                self._graph = trace_batch(self._of_parts(position), tensors_of(position))
            if not self._record_holds(position):
                raise RuntimeError("its record gives other values")
            how = "the model was traced, with all chains in one batch"
        except Exception as error:  # Tracing fails in many ways, and the model itself has run.
            self._graph = None
            self._evaluate(position)
            reason = str(error).strip().split("\n")[0].split(". ")[0] or type(error).__name__
            way = "under vmap" if self._vectorises else "chain by chain"
            how = f"the model runs {way}, since tracing failed: {reason}"
        try:
            yield how
        finally:
            self._graph = self._latest = None

    def require_unchanged(self, position: Sites) -> None:
        if self._graph and not self._record_holds(position):
            raise RuntimeError(
                "The model's energy changed during the run, so the samples are not from one "
                "posterior. Keep its data, parameters and other state fixed while sampling."
            )

    def _evaluate(self, position: Sites) -> Tensors:
        """The energies, then the gradients in the order of the sorted names."""
        if self._graph:
            try:
                return self._graph(*tensors_of(position))
            except _UNDEFINED:
                return self._chain_by_chain(position)
        if self._vectorises:
            try:
                with _quietly(), torch.no_grad():
                    slopes, energy = torch.vmap(torch.func.grad_and_value(self._scalar))(position)
                return [energy, *tensors_of(slopes)]
            except _UNDEFINED:
                pass
            except RuntimeError:
                self._vectorises = False
        return self._chain_by_chain(position)

    def _chain_by_chain(self, position: Sites) -> Tensors:
        rows = []
        with unvalidated():
            for point in rows_of(position):
                try:
                    rows.append(self._at_point(point))
                except _UNDEFINED:
                    blanks = [torch.full_like(part, math.nan) for part in tensors_of(point)]
                    rows.append([blanks[0].sum(), *blanks])
        return [torch.stack(column) for column in zip(*rows, strict=True)]

    def _scalar(self, point: Sites) -> torch.Tensor:
        energy = self._energy(point)
        if not isinstance(energy, torch.Tensor) or energy.numel() != 1:
            raise TypeError(f"potential_fn must return a tensor of one element, got {energy!r}.")
        return energy.reshape(())

    def _at_point(self, point: Sites) -> Tensors:
        with torch.enable_grad():
            point = {name: part.detach().requires_grad_() for name, part in point.items()}
            energy = self._scalar(point)
            slopes = torch.autograd.grad(energy, tensors_of(point), materialize_grads=True)
        return [energy.detach(), *slopes]

    def _of_parts(self, position: Sites) -> TensorFunction:
        return lambda *parts: self._at_point(dict(zip(sorted(position), parts, strict=True)))

    def _require_repeatable(self, position: Sites) -> None:
        point = rows_of(position)[0]
        self._scalar(point)  # With the user's validation, which checks the data once.
        with unvalidated():
            first, *others = (self._at_point(point) for _ in range(4))
        if not all(_agree(first, other, 16) for other in others):
            raise ValueError(
                "The model gives different energies at one point: it draws a minibatch or other "
                "random numbers outside pyro.sample, which would make the samples wrong. Pass it "
                "all the data, and put modules with dropout in eval mode."
            )

    def _record_holds(self, position: Sites) -> bool:
        return _agree(self._evaluate(position), self._chain_by_chain(position), 1e4)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with unvalidated(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")  # From vmap.
        yield


def rows_of(position: Sites) -> list[Sites]:
    return [dict(zip(position, row, strict=True)) for row in zip(*position.values(), strict=True)]


def _python_generators() -> Any:
    _, words, *rest = np.random.get_state()  # noqa: NPY002
    return random.getstate(), bytes(words), rest


def _agree(a: Tensors, b: Tensors, roundings: float) -> bool:
    """Whether two results match, to so many roundings of their typical size."""
    for x, y in zip(a, b, strict=True):
        slack = roundings * torch.finfo(x.dtype).eps * (1 + y.abs() + y.abs().nanmedian())
        if ((x - y).abs() > slack).any() or not x.isfinite().equal(y.isfinite()):
            return False
    return True
