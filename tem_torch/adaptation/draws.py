"""The snapshots of a stretch of warm-up, in bounded memory."""

import math
from typing import NamedTuple

import torch

from tem_torch.backends.stepper import Watch
from tem_torch.layout import Position
from tem_torch.runtime.loop import Runner
from tem_torch.scheme.bound import BoundKernel
from tem_torch.scheme.observer import Observer

# Bounds on their memory and on the time that their statistics take.
_KEPT_ELEMENTS, _MOST_SNAPSHOTS = 2**21, 512
# Chains are left out until each has room for this many snapshots, but a few rows are always kept.
_FEWEST_SNAPSHOTS, _FEWEST_ROWS = 16, 8


class PilotDraws(NamedTuple):
    """Snapshots of some chains, as (snapshots, chains, d), and their temperatures, (chains, 1).

    `forces` are the user's drift or `−∇U`, before any preconditioner.
    """

    positions: torch.Tensor
    forces: torch.Tensor
    temperature: torch.Tensor

    def of_chains(self, chosen: torch.Tensor) -> "PilotDraws":
        return PilotDraws(
            self.positions[:, chosen], self.forces[:, chosen], self.temperature[chosen]
        )


def with_forces(bound: BoundKernel, field: str) -> Watch:
    """What `collect` needs of a runner, whose scheme has the force in that field of its `aux`."""
    return Watch(Observer("", None, bound.layout, bound.state.position), (field,))


def collect(
    runner: Runner,
    chains: torch.Tensor,
    temperature: torch.Tensor,
    steps: int,
    kept_share: float = 1.0,
    memory_share: float = 1.0,
) -> PilotDraws:
    """Take `steps`, with snapshots of the numbered `chains` from the last `kept_share` of them."""
    x, first, filled = runner.carry.position, runner.step, 0
    rows = max(int(memory_share * _KEPT_ELEMENTS) // x.shape[1], _FEWEST_ROWS)
    chains = chains[:: math.ceil(len(chains) / max(rows // _FEWEST_SNAPSHOTS, 2))]
    stride = math.ceil(kept_share * steps / min(_MOST_SNAPSHOTS, rows // len(chains)))
    stops = range(first + steps, first + int((1 - kept_share) * steps), -stride)[::-1]
    positions, forces = x.new_empty(2, len(stops), len(chains), x.shape[1])

    def keep(position: Position, force: torch.Tensor) -> None:
        nonlocal filled
        slots, filled = slice(filled, filled + force.shape[1]), filled + force.shape[1]
        positions[slots] = runner.bound.layout.flatten(position)[chains].transpose(0, 1)
        forces[slots] = force[chains].transpose(0, 1)

    runner.advance_to(stops.start - 1)
    runner.advance_to(first + steps, thin=stride, sink=keep)
    return PilotDraws(positions, forces, temperature.expand(len(x), 1)[chains])
