"""What the checks look at, from snapshots that are kept whole or summed as they come."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from tem_torch.convergence.halves import Halves
from tem_torch.convergence.symmetry import Symmetry
from tem_torch.layout import Layout, Position, map_position, tensors_of
from tem_torch.truncation.periods import Periods

# Larger batches are judged on a regular subset of their chains and coordinates.
_JUDGED_ELEMENTS, _FEWEST_JUDGED_CHAINS = 2**18, 256
_JUDGED_DRAWS, _DRAWN_ELEMENTS = 100, 2**21
# As shares of a value's range, and of its moves.
_WHOLE_TURN, _OFTEN = 0.75, 0.01


class Energies(NamedTuple):
    """In units of T: a pool of `usual` ones, and the `highest` of each chain in so many `looks`.

    Those at the `first` and the `last` look tell a far start from a step that throws chains.
    """

    usual: torch.Tensor
    highest: torch.Tensor
    looks: int
    first: torch.Tensor | None = None
    last: torch.Tensor | None = None


class ChainStatistics(NamedTuple):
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


class Features(NamedTuple):
    """The functions of a position in which sound chains must agree."""

    layout: Layout
    symmetry: Symmetry = Symmetry()
    periods: Periods | None = None

    @property
    def size(self) -> int:
        return self.layout.size * (2 if self.periods else 1)

    def at(self, x: torch.Tensor) -> torch.Tensor:
        x = self.symmetry.unlabelled(self.symmetry.centred(x))
        return self.periods.embedded(x) if self.periods else x

    def name(self, index: int) -> str:
        """The energy comes after them."""
        if index >= self.size:
            return "the energy"
        is_sine, coordinate = divmod(index, self.layout.size)
        name = self.layout.name_coordinate(coordinate)
        if self.periods and self.periods.wraps[coordinate]:
            name = f"the {'sine' if is_sine else 'cosine'} of {name}"
        return name + " (with the particles in order)" * self.symmetry.impenetrable


def of_snapshots(
    positions: torch.Tensor, features: Features, energies: torch.Tensor | None = None
) -> ChainStatistics:
    """From (snapshots, chains, d), and (snapshots, chains)."""
    judged = slice(None, None, max(1, len(positions) // _JUDGED_DRAWS))
    values = features.at(positions[judged])
    if energies is not None:
        values = torch.cat([values, energies[judged, :, None]], -1)
    means, variances, length = Halves.of((values - values[-1]).transpose(0, 1))
    moments = torch.stack([means, variances, values[-1, :, None].expand_as(means)])
    means, variances, origins = moments.cpu().double()  # In one wait for the device.
    halves = Halves(means + origins, variances, length)
    return ChainStatistics(halves, torch.arange(len(means)), features.name, features.layout.size)


def _of_wrapped_draws(samples: Position, finite: torch.Tensor, periods: Periods) -> ChainStatistics:
    layout, draws = Layout.of(samples, batch_dims=2), tensors_of(samples)[0].shape[1]
    few = map_position(lambda part: part[:, :: max(1, draws // _JUDGED_DRAWS)], samples)
    positions = layout.flatten(few).to(periods.low)[finite].transpose(0, 1)
    found = of_snapshots(positions, Features(layout, periods=periods))
    return found._replace(chains=finite.cpu().nonzero()[:, 0])


def _round_the_circle(values: torch.Tensor) -> tuple[list[int], torch.Tensor]:
    """The columns that jump from one end of their range to the other, and their cosines.

    An angle does that at its seam, and the variance of the jumps hides chains that sit elsewhere.
    """
    low, high = values.flatten(0, 1).aminmax(dim=0)
    shares = (values - low) / (high - low)
    wraps = (shares.diff(dim=1).abs() > _WHOLE_TURN).double().mean((0, 1)) > _OFTEN
    return wraps.nonzero()[:, 0].tolist(), (2 * math.pi * shares[..., wraps]).cos()


def of_draws(
    samples: Position, finite: torch.Tensor, periods: Periods | None = None
) -> ChainStatistics:
    """From (chains, draws, ...) values, which are positions if they have `periods`."""
    if periods:
        return _of_wrapped_draws(samples, finite, periods)
    chains, draws = tensors_of(samples)[0].shape[:2]
    layout, offset = Layout.of(samples, batch_dims=2), 0
    parts, coordinates = [], list[int]()
    for part in tensors_of(samples):
        flat = part.reshape(chains, draws, -1)[:, :: max(1, draws // _JUDGED_DRAWS)]
        stride = math.ceil(flat.numel() / _DRAWN_ELEMENTS)
        values = flat[..., ::stride][finite.to(part.device)].cpu().double()
        own = range(offset, offset + flat.shape[-1], stride)
        columns, cosines = _round_the_circle(values)
        parts.append(Halves.of(torch.cat([values, cosines], -1)))
        coordinates += [*own, *(own[column] for column in columns)]
        offset += flat.shape[-1]
    means, variances, lengths = zip(*parts, strict=True)
    return ChainStatistics(
        Halves(torch.cat(means, -1), torch.cat(variances, -1), lengths[0]),
        finite.cpu().nonzero()[:, 0],
        lambda column: layout.name_coordinate(coordinates[column]),
        layout.size,
    )
