"""Accept or reject, for any scheme that proposes a move."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils._pytree import tree_map

from tem_torch.layout import select_chains
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.step import Aux

NORMALS_PER_UNIFORM = 2


def split_log_uniform(noise: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """A step's own normals, and the log of a uniform made from the last two.

    Half the squared norm of two normals is exponential, as is −log of a uniform.
    """
    normals, spare = noise[:, :-NORMALS_PER_UNIFORM], noise[:, -NORMALS_PER_UNIFORM:]
    return normals, -spare.square().sum(-1) / 2


def accept_or_reject(
    log_ratio: torch.Tensor, log_uniform: torch.Tensor, proposed: Any, current: Any
) -> tuple[torch.Tensor, Any]:
    """Which chains accept, and the tensors of `proposed` or `current` for each. NaN rejects."""
    accepted = log_uniform < log_ratio
    return accepted, tree_map(functools.partial(select_chains, accepted), proposed, current)


@dataclass(frozen=True)
class AdjustedScheme(Scheme):
    """A scheme that is exact by the Metropolis–Hastings rule. Its `aux` has the `energy`."""

    needs_potential = needs_energy = needs_noise = True
    projects_state = differentiable = False
    weak_order = None
    extra_normals = NORMALS_PER_UNIFORM
    stats = ("truncated", "accepted", "undefined")

    def compared_energy(self, aux: Aux) -> torch.Tensor:
        energy: torch.Tensor = aux.energy
        return energy
