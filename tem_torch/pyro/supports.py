"""Each latent site's unconstrained space: its map to the support, a start in it, and angles."""

import math
from types import SimpleNamespace
from typing import Any

import torch
from torch.distributions import (
    Independent,
    IndependentTransform,
    Transform,
    VonMises,
    Wishart,
    biject_to,
    constraints,
)
from torch.overrides import TorchFunctionMode

from tem_torch._util.overlap import ignoring_warnings

_START_RADIUS = 2.0
_WRAPPERS = ("base_dist", "component_distribution")
_ANGULAR = ("SineBivariateVonMises", "SineSkewed")


class _FromCholeskyEntries(Transform):
    """To a positive definite `L Lᵀ`, from the entries of `L` with the logs of its diagonal."""

    domain, codomain, bijective = constraints.real_vector, constraints.positive_definite, True

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def _call(self, free: torch.Tensor) -> torch.Tensor:
        size, below = self.size, free[..., self.size :]
        rows = [
            torch.cat([below[..., i * (i - 1) // 2 :][..., :i], free[..., i : i + 1].exp()], -1)
            for i in range(size)
        ]
        padded = [torch.nn.functional.pad(row, (0, size - row.shape[-1])) for row in rows]
        factor = torch.stack(padded, -2)
        return factor @ factor.mT

    def _inverse(self, matrix: torch.Tensor) -> torch.Tensor:
        factor = torch.linalg.cholesky(matrix)
        below = [factor[..., i, :i] for i in range(self.size)]
        return torch.cat([factor.diagonal(0, -2, -1).log(), *below], -1)

    def log_abs_det_jacobian(self, free: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
        powers = torch.arange(self.size + 1, 1, -1, dtype=free.dtype, device=free.device)
        return (free[..., : self.size] * powers).sum(-1) + self.size * math.log(2)

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-2], self.size * (self.size + 1) // 2])


class _WithoutLU(TorchFunctionMode):
    """A Wishart's density, by Cholesky factors and triangular solves, which native code has."""

    def __init__(self, law: Any) -> None:
        super().__init__()
        self.law = law

    def __getattr__(self, name: str) -> Any:
        return getattr(self.law, name)

    def log_prob(self, value: torch.Tensor) -> Any:
        with self:
            return self.law.log_prob(value)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.linalg.slogdet:
            halves = torch.linalg.cholesky(args[0]).diagonal(0, -2, -1).log().sum(-1)
            return SimpleNamespace(logabsdet=2 * halves)
        if func is torch.cholesky_solve and len(args) == 2 and not kwargs:
            half = torch.linalg.solve_triangular(args[1], args[0], upper=False)
            return torch.linalg.solve_triangular(args[1].mT, half, upper=True)
        return func(*args, **(kwargs or {}))


def make_wisharts_native(trace: Any) -> None:
    for site in trace.nodes.values():
        law = site.get("fn")
        while isinstance(law, Independent):
            law = law.base_dist
        if isinstance(law, Wishart):
            site["fn"] = _WithoutLU(site["fn"])


def transform_for(name: str, law: Any) -> Transform:
    support = innermost = law.support
    while isinstance(innermost, constraints.independent):
        innermost = innermost.base_constraint
    if isinstance(innermost, type(constraints.positive_definite)):
        return IndependentTransform(_FromCholeskyEntries(law.shape()[-1]), support.event_dim - 2)
    try:
        transform: Transform = biject_to(support)
    except NotImplementedError:
        if "sphere" in str(innermost).lower():
            fix = (
                "Sample a Normal vector, and divide it by its norm. For a ProjectedNormal, "
                f'poutine.reparam(model, {{"{name}": ProjectedNormalReparam()}}) does that too, '
                "but runs chain by chain."
            )
        else:
            fix = "Observe it, or give it a continuous or a finite distribution."
        raise ValueError(
            f"The latent site {name!r} has the support {support}, which Langevin steps cannot "
            f"move in. {fix}"
        ) from None
    return transform


def is_angle(law: Any) -> bool:
    """Pyro gives such a site the whole line as its support, though its density repeats."""
    if isinstance(law, VonMises) or type(law).__name__ in _ANGULAR:
        return True
    inner = (getattr(law, name) for name in _WRAPPERS if name in vars(law) | vars(type(law)))
    return not hasattr(law, "transforms") and any(map(is_angle, inner))


def uniform_start(law: Any, transform: Transform) -> torch.Tensor:
    try:
        with ignoring_warnings():  # Only its dtype and its device are wanted.
            like = law.sample()
    except NotImplementedError:  # An improper prior.
        like = torch.empty(())
    # An elementwise transform keeps the shape, and asking it would load SymPy, in half a second.
    shape = transform.inverse_shape(law.shape()) if _changes_shape(transform) else law.shape()
    uniform = like.new_empty(shape)
    start: torch.Tensor = uniform.uniform_(-_START_RADIUS, _START_RADIUS)
    return start


def _changes_shape(transform: Transform) -> bool:
    if isinstance(transform, IndependentTransform):
        return _changes_shape(transform.base_transform)
    return bool(transform.domain.event_dim)
