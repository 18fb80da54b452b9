"""The map from unconstrained space to each latent site's support, and the sites that are angles."""

import math
from typing import Any

import torch
from torch.distributions import IndependentTransform, Transform, VonMises, biject_to, constraints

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
                f'Wrap the model in poutine.reparam(config={{"{name}": ProjectedNormalReparam()}}),'
                " from pyro.infer.reparam, or sample a Normal vector and divide it by its norm."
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
