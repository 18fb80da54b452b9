"""What the checks look at, from snapshots that are kept whole or summed as they come."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from tem_torch.convergence.halves import Halves
from tem_torch.convergence.symmetry import Symmetry
from tem_torch.layout import Layout, Position, tensors_of

# Larger batches are judged on a regular subset of their chains and coordinates.
_JUDGED_ELEMENTS, _FEWEST_JUDGED_CHAINS = 2**18, 256
_JUDGED_DRAWS, _DRAWN_ELEMENTS = 100, 2**21


class Energies(NamedTuple):
    """In units of T: a pool of `usual` ones, and the `highest` of each chain in so many `looks`."""

    usual: torch.Tensor
    highest: torch.Tensor
    looks: int


class Evidence(NamedTuple):
    """`halves` has a row for each of `chains`, and `name` tells its columns.

    `virial` is each of those chains' mean of `(x − mean)·∇U/T`, which is 1 at equilibrium.
    `energies` covers the whole batch, with NaN for a chain that has failed.
    """

    halves: Halves
    chains: torch.Tensor
    name: Callable[[int], str]
    dimensions: int
    virial: torch.Tensor | None = None
    energies: Energies | None = None


def judged_strides(chains: int, size: int) -> tuple[int, int]:
    """Every how many chains, and every how many coordinates, are judged."""
    rows = math.ceil(chains / max(_FEWEST_JUDGED_CHAINS, _JUDGED_ELEMENTS // size))
    columns = math.ceil(math.ceil(chains / rows) * size / _JUDGED_ELEMENTS)
    return rows, columns


def namer(layout: Layout, symmetry: Symmetry, stride: int) -> Callable[[int], str]:
    """For every `stride`-th coordinate, and the energy after them."""

    def name(column: int) -> str:
        if column * stride >= layout.size:
            return "the energy"
        order = " (with the particles in order)" if symmetry.impenetrable else ""
        return layout.name_coordinate(column * stride) + order

    return name


def of_snapshots(positions: torch.Tensor, layout: Layout, symmetry: Symmetry) -> Evidence:
    """From (snapshots, chains, d)."""
    positions = positions[:: max(1, len(positions) // _JUDGED_DRAWS)]
    values = symmetry.unlabelled(symmetry.centred(positions))
    means, variances, length = Halves.of((values - values[-1]).transpose(0, 1))
    means = means.cpu().double() + values[-1, :, None].cpu().double()
    halves = Halves(means, variances.cpu().double(), length)
    return Evidence(halves, torch.arange(len(means)), namer(layout, symmetry, 1), layout.size)


def of_draws(samples: Position, finite: torch.Tensor) -> Evidence:
    """From (chains, draws, ...) values."""
    chains, draws = tensors_of(samples)[0].shape[:2]
    layout, offset = Layout.of(samples, batch_dims=2), 0
    parts, coordinates = [], list[int]()
    for part in tensors_of(samples):
        flat = part.reshape(chains, draws, -1)[:, :: max(1, draws // _JUDGED_DRAWS)]
        stride = math.ceil(flat.numel() / _DRAWN_ELEMENTS)
        parts.append(Halves.of(flat[..., ::stride][finite.to(part.device)].cpu().double()))
        coordinates += range(offset, offset + flat.shape[-1], stride)
        offset += flat.shape[-1]
    means, variances, lengths = zip(*parts, strict=True)
    return Evidence(
        Halves(torch.cat(means, -1), torch.cat(variances, -1), lengths[0]),
        finite.cpu().nonzero()[:, 0],
        lambda column: layout.name_coordinate(coordinates[column]),
        layout.size,
    )
