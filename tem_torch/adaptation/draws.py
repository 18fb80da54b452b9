"""The snapshots of a window of warm-up, in bounded memory."""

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

    `forces` are the user's drift or `−∇U`, before any preconditioner. `energies` are `U/T`, as
    (snapshots, chains), where the steps evaluate it.
    """

    positions: torch.Tensor
    forces: torch.Tensor
    temperature: torch.Tensor
    energies: torch.Tensor | None = None

    def of_chains(self, chosen: torch.Tensor) -> "PilotDraws":
        energies = None if self.energies is None else self.energies[:, chosen]
        return PilotDraws(
            self.positions[:, chosen], self.forces[:, chosen], self.temperature[chosen], energies
        )


def most_rows(size: int) -> int:
    """How many points of `size` coordinates a window keeps at most."""
    return max(_KEPT_ELEMENTS // size, _FEWEST_ROWS)


def with_forces(bound: BoundKernel) -> Watch:
    """What a `Recorder` needs of a runner, whose scheme has these fields in its `aux`."""
    return Watch(Observer("", None, bound.layout, bound.state.position), ("drift", "energy"))


class Recorder:
    """Snapshots of the numbered `chains` of `x`, from the last `kept_share` of some `steps`."""

    def __init__(
        self, x: torch.Tensor, chains: torch.Tensor, steps: range, kept_share: float = 1.0
    ) -> None:
        rows = most_rows(x.shape[1])
        self._chains = chains[:: math.ceil(len(chains) / max(rows // _FEWEST_SNAPSHOTS, 2))]
        count = len(self._chains)
        stride = math.ceil(kept_share * len(steps) / min(_MOST_SNAPSHOTS, rows // count))
        skipped = int((1 - kept_share) * len(steps))
        self._stops, self._filled = range(steps.stop, steps.start + skipped, -stride)[::-1], 0
        self._positions, self._forces = x.new_empty(2, len(self._stops), count, x.shape[1])
        self._energies, self._batch = x.new_empty(len(self._stops), count), len(x)

    def follow(self, runner: Runner, end: int) -> None:
        """Take the steps up to `end`. One runner after another may take a part of the window."""

        def keep(position: Position, *others: torch.Tensor) -> None:
            slots = slice(self._filled, self._filled + others[0].shape[1])
            parts = runner.bound.layout.flatten(position), *others
            for kept, part in zip(self._kept, parts, strict=True):
                kept[slots] = part[self._chains].transpose(0, 1)
            self._filled = slots.stop

        if due := [stop for stop in self._stops[self._filled :] if stop <= end]:
            runner.advance_to(due[0] - 1)
            runner.advance_to(due[-1], thin=self._stops.step, sink=keep)
        runner.advance_to(end)

    def draws(self, temperature: torch.Tensor, has_energy: bool) -> PilotDraws:
        temperature = temperature.expand(self._batch, 1)[self._chains]
        energies = self._energies / temperature[:, 0] if has_energy else None
        return PilotDraws(self._positions, self._forces, temperature, energies)

    @property
    def _kept(self) -> tuple[torch.Tensor, ...]:
        return self._positions, self._forces, self._energies
