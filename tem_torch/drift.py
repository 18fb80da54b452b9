"""The user's potential or drift as a function of the flat batch, with its output checked."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.distributions import Distribution

from tem_torch._util.checks import HALF_DTYPES
from tem_torch._util.devices import is_device_failure
from tem_torch._util.internals import has_values, unchecked_grad
from tem_torch._util.isolation import (
    PlainOperands,
    autocast_types,
    uncompiled,
    without_reentrant_checkpoints,
)
from tem_torch.errors import UNDEFINED
from tem_torch.layout import Layout, Position, describe_shape, map_position, tensors_of

Function = Callable[..., Any]


class Force(NamedTuple):
    """The drift at a batch, (chains, d), and the energy there, (chains,), where it is known."""

    drift: torch.Tensor
    energy: torch.Tensor | None

    def drift_or_nan(self) -> torch.Tensor:
        """The drift, with NaN in each row whose energy is not finite."""
        if self.energy is None:
            return self.drift
        return self.drift + (self.energy - self.energy)[:, None]


class Evaluations:
    """At how many points a function has been evaluated. Its copies and compiled forms share it."""

    rows = 0


class GradientDrift(nn.Module):
    """The drift `b(x) = −∇U(x)` of a potential, by autograd or from `gradient`.

    Like any module, it is differentiable in `x` and in its weights when they require grad.

    Args:
        potential: a function or module from `(chains, *event)` to `(chains,)` or `(chains, 1)`,
            or a distribution, whose potential is `−log_prob`.
        gradient: `∇U`, called like the potential, in place of autograd.
        batched: False if the functions take a single point.

    Examples:
        >>> tt.GradientDrift(lambda x: (x**4).sum(-1) / 4)(torch.tensor([[2.0]]))
        tensor([[-8.]])
    """

    def __init__(
        self,
        potential: Function | Distribution,
        gradient: Function | None = None,
        *,
        batched: bool = True,
    ) -> None:
        super().__init__()
        if not (callable(potential) or isinstance(potential, Distribution)):
            raise TypeError(
                "potential must be a function, an nn.Module or a torch distribution, got "
                f"{type(potential).__name__}."
            )
        if not (gradient is None or callable(gradient)):
            raise TypeError(f"gradient must be a function, got {type(gradient).__name__}.")
        self.potential = potential
        self.gradient = gradient
        self.batched = batched

    def forward(self, x: Position, *args: Any) -> Position:
        layout = Layout.of(x)
        flat = layout.flatten(x)
        drift_fn = DriftFn(self, layout, flat.dtype, args=args)
        tracked = flat.requires_grad or any(weight.requires_grad for weight in self.parameters())
        if tracked and torch.is_grad_enabled():
            return layout.unflatten(drift_fn.differentiable(flat).drift)
        with torch.inference_mode(False):
            return layout.unflatten(drift_fn(flat.clone()).drift)


def descend(energy: torch.Tensor, x: torch.Tensor, create_graph: bool = False) -> torch.Tensor:
    """−∇ of each chain's energy. No `.grad` is touched."""
    drift = None
    if energy.requires_grad:
        weights = torch.full_like(energy, -1)
        if create_graph or torch.compiler.is_compiling():
            (drift,) = torch.autograd.grad(
                energy, x, weights, create_graph=create_graph, allow_unused=True
            )
        else:
            drift = unchecked_grad(energy, x, weights)
    if drift is None:
        raise ValueError(
            "The potential has no gradient: its value does not depend on x through autograd. "
            "Remove detach(), no_grad(), .item() or NumPy from the path between x and the "
            "energy, or pass gradient=."
        )
    return drift


def _has_other_leaf(value: torch.Tensor, leaf: torch.Tensor) -> bool:
    """Whether the graph of `value` reaches a tensor that requires grad, besides `leaf`."""
    if torch.compiler.is_compiling():
        return True
    if value.grad_fn is None:
        return value.requires_grad and value is not leaf
    nodes, seen = [value.grad_fn], set[Any]()
    while nodes:
        node = nodes.pop()
        if getattr(node, "variable", leaf) is not leaf:
            return True
        earlier = {each for each, _ in node.next_functions if each is not None} - seen
        seen |= earlier
        nodes += earlier
    return False


def _varies(drift: torch.Tensor) -> bool:
    return has_values(drift) and bool((drift != drift[0]).any())


def _input_dtype(function: Any, default: torch.dtype) -> torch.dtype:
    """A half-precision network gets half-precision input; the state stays as it is."""
    if isinstance(function, nn.Module):
        dtypes = (weight.dtype for weight in function.parameters())
        if (first := next(dtypes, default)) in HALF_DTYPES and all(d == first for d in dtypes):
            return first
    return default


class DriftFn:
    """A drift bound to a layout and to its extra arguments.

    A function that depends on `time` is evaluated at the one that was last set. `wrap` brings
    periodic coordinates into their box, outside which the function need not be defined.
    """

    # Whether it takes batches of one length only.
    fixed_batch = False
    # So many of the first `args` have a row for each law, where the function takes one a chain.
    alike = 0

    def __init__(
        self,
        source: Function,
        layout: Layout,
        dtype: torch.dtype,
        *,
        batched: bool = True,
        args: tuple[Any, ...] = (),
        chain_args: tuple[Any, ...] = (),
        needs_energy: bool = False,
        time: torch.Tensor | None = None,
        wrap: Callable[[torch.Tensor], torch.Tensor] | None = None,
    ) -> None:
        self.time, self.wrap = time, wrap
        self.potential: Function | Distribution | None = None
        self.given_drift: Function | None = source
        self.given_name = "drift"
        if isinstance(source, GradientDrift):
            self.given_drift, self.given_name = source.gradient, "gradient"
            batched = source.batched and batched
            if source.gradient is None or needs_energy:
                self.potential = source.potential
        self.function = self.given_drift or self.potential
        self.layout, self.args, self.chain_args = layout, args, chain_args
        self.dtype = _input_dtype(self.function, dtype)
        self.batched = batched
        self.vectorised, self.calls_autograd, self.reentrant = True, False, False
        # Read now, because the run itself leaves autocast.
        self.widened = dtype if autocast_types() and self.dtype not in HALF_DTYPES else None
        self.operands: PlainOperands | None = None
        # They answer for the next calls, which were made early to judge the function.
        self.stand_ins: list[Function] = []
        self.evaluations = Evaluations()

    def __call__(self, x: torch.Tensor) -> Force:
        """The force, cut off from any graph."""
        if self.stand_ins:
            time = () if self.time is None else (self.time,)
            if known := self.stand_ins.pop(0)(x, *time):
                return Force(known[0], known[1] if len(known) > 1 else None)
        x = self.wrap(x) if self.wrap else x
        drift, energy = (
            self._autograd_force(x) if self.given_drift is None else self._given_force(x)
        )
        return Force(drift, None if energy is None else energy.detach())

    def set_time(self, time: torch.Tensor | None) -> None:
        self.time = time

    def guarded(self, x: torch.Tensor, tolerated: tuple[type[Exception], ...] = UNDEFINED) -> Force:
        """The force at points that a run may never visit: all NaN if the function refuses them."""
        try:
            return self(x)
        except tolerated as error:
            if is_device_failure(error):
                raise
            undefined = x.new_full((), math.nan)
            return Force(undefined.expand_as(x), undefined.expand(len(x)))

    def energies(self, points: torch.Tensor, chains: int) -> torch.Tensor:
        """At no more points than there are `chains`, whose number compiled code is fixed to."""
        energy = self.guarded(
            points[torch.arange(chains, device=points.device) % len(points)]
        ).energy
        assert energy is not None
        return energy[: len(points)]

    def with_potential(self, potential: Function | Distribution) -> "DriftFn":
        """One that also gives the energy, which a run with `gradient=` may never ask for."""
        other = copy.copy(self)
        other.potential = potential
        return other

    def for_law_of(self, chain: int) -> "DriftFn":
        """One that gives every row the `chain_args` of that chain."""
        rows = [map_position(lambda p: p[chain, None].clone(), each) for each in self.chain_args]
        return self._with_laws(rows, self.args)

    @staticmethod
    def of_laws(each: Sequence["DriftFn"], all_args: bool = False) -> "DriftFn":
        """For equal blocks of rows, one for `each`. With `all_args`, those too differ by law."""
        first = each[0]
        count, join = (len(first.args), torch.stack) if all_args else (first.alike, torch.cat)
        columns = zip(*(one.args[:count] for one in each), strict=True)
        rows = [map_position(lambda *parts: join(parts), *column) for column in columns]
        return first._with_laws(rows, first.args[count:])

    def _with_laws(self, rows: list[Position], args: tuple[Any, ...]) -> "DriftFn":
        other = copy.copy(self)
        other.args, other.chain_args, other.alike = (*rows, *args), (), len(rows)
        other.stand_ins, other.evaluations = [], Evaluations()
        return other

    def chain_args_for(self, chains: int) -> list[Any]:
        def repeated(rows: torch.Tensor) -> torch.Tensor:
            if len(rows) == 1:  # A compiler can tell that this is the same for every chain.
                return rows.expand(chains, *rows.shape[1:]).contiguous()
            return rows.repeat_interleave(chains // len(rows), 0)

        return [*self.chain_args, *(map_position(repeated, e) for e in self.args[: self.alike])]

    def _autograd_force(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        try:
            with torch.enable_grad():
                point = x.detach().requires_grad_()
                _, energy = self.evaluate_plainly(point)
                assert energy is not None
                return descend(energy, point), energy
        except RuntimeError as error:
            if self.reentrant or "use_reentrant=True" not in str(error):
                raise
        self.reentrant = True
        return self._autograd_force(x)

    def _given_force(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Without a graph, unless the function turns out to call autograd itself."""
        version = x._version
        try:
            with torch.set_grad_enabled(self.calls_autograd):
                drift, energy = self.evaluate_plainly(x.detach())
        except RuntimeError as error:
            if self.calls_autograd or "does not require grad" not in str(error):
                raise
            self.calls_autograd = True
            return self._given_force(x)
        if x._version != version:
            raise ValueError(
                f"The {self.given_name} changes x in place, which would move the chains. Compute "
                "a new tensor: -x in place of x.neg_(), for instance."
            )
        assert drift is not None
        return drift.detach() if drift.requires_grad else drift, energy

    def differentiable(self, x: torch.Tensor) -> Force:
        """The force, with a graph back to `x` and to the weights, where they require grad."""
        x = self.wrap(x) if self.wrap else x
        # A node of its own, or the gradient would also pass through arguments made from `x`.
        point = x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
        with uncompiled():
            drift, energy = self.evaluate_plainly(point)
        value = energy if drift is None else drift
        assert value is not None
        tracked = x.requires_grad or _has_other_leaf(value, point)
        if drift is None:
            drift = descend(value, point, create_graph=tracked)
        elif x.requires_grad and not drift.requires_grad and _varies(drift):
            raise ValueError(
                f"The {self.given_name} varies with x, but has no graph back to it, so gradients "
                "through a step would be wrong. Compute it with torch operations, and pass "
                "create_graph=True to any torch.autograd.grad inside it."
            )
        if tracked:
            return Force(drift, energy)
        return Force(drift.detach(), None if energy is None else energy.detach())

    def evaluate_plainly(self, x: torch.Tensor) -> tuple[torch.Tensor | None, torch.Tensor | None]:
        """`evaluate`, though the function holds tensors made in inference mode or under autocast.

        Converting them slows every operation, so it starts only once one has been refused.
        """
        if self.reentrant:
            with without_reentrant_checkpoints():
                return self.evaluate(x)
        if self.operands is None:
            try:
                return self.evaluate(x)
            except RuntimeError as error:
                if not (operands := PlainOperands(self.widened)).mends(error):
                    raise
                self.operands, self.vectorised = operands, True
        with uncompiled(), self.operands:
            return self.evaluate(x)

    def evaluate(self, x: torch.Tensor) -> tuple[torch.Tensor | None, torch.Tensor | None]:
        """All that the user's own code computes: the drift, the energy, or both."""
        self.evaluations.rows += len(x)
        position = self.layout.unflatten(x if x.dtype == self.dtype else x.to(self.dtype))
        drift = energy = None
        if self.given_drift is not None:
            vector = self._checked_vector(self._apply(self.given_drift, position), position)
            drift = self.layout.flatten(vector).to(x.dtype)
            drift = -drift if self.given_name == "gradient" else drift
        if isinstance(self.potential, Distribution):
            energy = self._neg_log_prob(self.potential, position)
        elif self.potential is not None:
            energy = self._checked_energy(self._apply(self.potential, position), position)
        return drift, energy if energy is None or energy.dtype == x.dtype else energy.to(x.dtype)

    def _apply(self, function: Function, position: Position) -> Any:
        time = () if self.time is None else (self.time.to(self.dtype, copy=True),)
        own, args = self.chain_args_for(tensors_of(position)[0].shape[0]), self.args[self.alike :]
        if self.batched:
            return function(position, *time, *own, *args)

        def at_point(point: Position, *rows: Any) -> Any:
            return function(point, *time, *rows, *args)

        batch = (position, *own)
        if torch.compiler.is_compiling() and self.vectorised:
            return torch.vmap(at_point, randomness="different")(*batch)
        if self.vectorised:
            try:
                return torch.vmap(at_point, randomness="different")(*batch)
            except (RuntimeError, ValueError):  # A branch on the point's value, or .item().
                self.vectorised = False
        columns = [_unbind(each) for each in batch]
        values = [at_point(*rows) for rows in zip(*columns, strict=True)]
        if not all(isinstance(part, torch.Tensor) for part in tensors_of(values[0])):
            return values[0]
        return map_position(lambda *parts: torch.stack(parts), *values)

    def _checked_vector(self, vector: Any, position: Position) -> Position:
        same_kind = isinstance(vector, Mapping) == isinstance(position, Mapping)
        if isinstance(vector, Mapping) and isinstance(position, Mapping):
            same_kind = sorted(vector) == sorted(position)
        if same_kind and all(
            isinstance(part, torch.Tensor) and part.shape == wanted.shape
            for part, wanted in zip(tensors_of(vector), tensors_of(position), strict=True)
        ):
            checked: Position = vector
            return checked
        raise ValueError(
            f"The {self.given_name} returned {describe_shape(vector)} for x of shape "
            f"{describe_shape(position)}. It must return a tensor of the same shape as x; if it "
            "is written for one point, pass batched=False."
        )

    def _checked_energy(self, energy: Any, position: Position) -> torch.Tensor:
        chains = tensors_of(position)[0].shape[0]
        if not isinstance(energy, torch.Tensor):
            raise TypeError(
                f"The potential returned {type(energy).__name__}, which has no gradient. It must "
                f"return a tensor of shape ({chains},), computed from x with torch operations."
            )
        if energy.shape == (chains,):
            return energy
        if energy.shape == (chains, 1) or (chains == 1 and energy.ndim == 0):
            return energy.view(chains)
        raise ValueError(
            f"The potential returned shape {describe_shape(energy)} for x of shape "
            f"{describe_shape(position)}, but must return one energy per chain: ({chains},) or "
            f"({chains}, 1). Sum over the event axes only, as in .sum(-1); if it is written for "
            "one point, pass batched=False."
        )

    def _neg_log_prob(self, target: Distribution, position: Position) -> torch.Tensor:
        shape = tuple(target.batch_shape) + tuple(target.event_shape)
        if self.args or self.chain_args:
            raise ValueError("A distribution takes no args or chain_args. Wrap it in a function.")
        # A distribution may be broadcast over the state, never the state over a distribution.
        if not isinstance(position, torch.Tensor) or not _covers(position.shape, shape, target):
            raise ValueError(
                f"The potential is a distribution of shape {shape}, but x has shape "
                f"{describe_shape(position)}. Give x0 the shape (chains, *{shape})."
            )
        log_density: torch.Tensor = target.log_prob(position)
        return -log_density.reshape(position.shape[0], -1).sum(-1)


def _covers(state: torch.Size, shape: tuple[int, ...], target: Distribution) -> bool:
    events = len(target.event_shape)
    if len(state) < max(len(shape), events + 1):
        return False
    tail = tuple(state[len(state) - len(shape) :])
    batch_fits = all(size in (1, have) for size, have in zip(shape, tail, strict=True))
    return batch_fits and tail[len(tail) - events :] == tuple(target.event_shape)


def _unbind(batch: Any) -> list[Any]:
    if isinstance(batch, Mapping):
        return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
    return list(batch)
