"""Running sums for each chain, taken along a run whatever it keeps of its draws."""

import math
from typing import Any

import torch

from tem_torch._util.devices import summing_dtype
from tem_torch._util.generators import borrowed_generators
from tem_torch.convergence.chain_statistics import (
    ChainStatistics,
    Energies,
    Features,
    judged_strides,
)
from tem_torch.convergence.halves import Halves
from tem_torch.convergence.symmetry import Symmetry, symmetry_of
from tem_torch.drift import DriftFn, Force
from tem_torch.runtime.distributed import SingleProcess
from tem_torch.scheme.carry import Carry
from tem_torch.scheme.settings import Settings

# A look costs about as much as a few steps, so looks are at least this many gradients apart.
_MOST_LOOKS, _GRADIENTS_PER_LOOK = 64, 8
FEWEST_LOOKS = 16
# The usual energies are those of this many chains.
_POOLED_CHAINS = 256


class Monitor:
    """Looks at this rank's chains at even intervals of some steps, and then of ever longer epochs.

    The sums have three slots: all earlier looks, the last whole epoch, and the current one. So two
    halves of about equal weight can be made of them wherever the run ends.

    A kernel that accepts or rejects carries its energy. For the others, a look evaluates the
    user's function if it `evaluates`, and otherwise sees the positions alone.
    """

    def __init__(
        self,
        settings: Settings,
        drift_fn: DriftFn,
        group: SingleProcess,
        x: torch.Tensor,
        evaluates: bool,
    ) -> None:
        self.settings, self.drift_fn, self.group = settings, drift_fn, group
        layout, chains, self.evaluates = drift_fn.layout, len(x), evaluates
        self.features = Features(layout, periods=settings.periods(layout, x))
        rows, self.columns = judged_strides(chains, self.features.size)
        self.judged = torch.arange(0, chains, rows, device="cpu")
        first, pooled = group.rows.start or 0, math.ceil(chains / _POOLED_CHAINS)
        self._rows, self._pooled = (slice(-first % each, None, each) for each in (rows, pooled))
        self._strides = {"highest": 1, "first": 1, "last": 1, "energies": pooled}
        self._row_stride = rows
        # The steps still to be looked at, and the step after which the current epoch begins.
        self.due: list[int] = []
        self.middle = 0
        self.counts = [0, 0, 0]
        # Each has a row for each of some chains. The keys are the file format.
        self.sums: dict[str, torch.Tensor] = {}

    @property
    def symmetry(self) -> Symmetry:
        return self.features.symmetry

    def plan(self, first: int, last: int, x: torch.Tensor) -> None:
        """Look from step `first` to step `last`, at a batch that is now at `x`."""
        if self.evaluates:
            with borrowed_generators():
                found = self.group.lead(self.drift_fn, lambda each: symmetry_of(each, x))
            self.features = self.features._replace(symmetry=found.within(self.settings))
        self.due, self.middle = self._spread(first, last, _MOST_LOOKS), (first + last) // 2

    def _begin_epoch(self, now: int) -> None:
        for name in {"values", "squares"} & set(self.sums):
            earlier, whole, current = self.sums[name].unbind(1)
            self.sums[name] = torch.stack([earlier + whole, current, torch.zeros_like(current)], 1)
        self.counts = [sum(self.counts[:2]), self.counts[2], 0]
        self.due = self._spread(now, now + 2 * max(now - self.middle, 1), _MOST_LOOKS // 2 + 1)[1:]
        self.middle = now

    def _spread(self, first: int, last: int, most: int) -> list[int]:
        affordable = int((last - first) * self.settings.gradients_per_step) // _GRADIENTS_PER_LOOK
        count = max(2, min(most, max(affordable, FEWEST_LOOKS), last - first + 1))
        return sorted({first + (last - first) * look // (count - 1) for look in range(count)})

    def look(self, carry: Carry) -> None:
        x, now = carry.position, self.due.pop(0)
        half = 1 + (now > self.middle)
        force, energy = None, self.settings.scheme.compared_energy(carry.aux)
        wanted = energy is None or self.settings.is_tempered  # Its rungs may all miss a neck.
        if wanted and self.evaluates and self.settings.has_potential:
            force, energy = self._evaluate(x)
        dtype, x = summing_dtype(x.device), x[self._rows]
        values = self.features.at(x)[:, :: self.columns].to(dtype)
        if energy is not None:
            energy = energy / self._temperature
            self._add_energy(energy)
            values = torch.cat([values, energy[self._rows, None].to(dtype)], 1)
        sums = self.sums
        if "origin" not in sums:  # Sums about a chain's own first value lose no digits.
            sums["origin"] = values.clone()
            sums["values"], sums["squares"] = values.new_zeros(2, len(values), 3, values.shape[1])
        values = values - sums["origin"]
        sums["values"][:, half].add_(values)
        sums["squares"][:, half].addcmul_(values, values)
        if force is not None:
            x, force = self.symmetry.centred(x), force[self._rows]
            x, force = (each[:, :: self.columns].to(dtype) for each in (x, force))
            if "work" not in sums:
                sums["x"], sums["force"], sums["work"] = x.new_zeros(3, *x.shape)
            sums["x"] += x
            sums["force"] += force
            sums["work"].addcmul_(x, force)
        self.counts[half] += 1
        if not self.due:
            self._begin_epoch(now)

    def _evaluate(self, x: torch.Tensor) -> Force:
        """An eager step from `x` need not evaluate it again, unless it drew a minibatch."""
        with borrowed_generators():  # A minibatch drawn here must not change the run's own.
            before, force = torch.get_rng_state(), self.drift_fn.guarded(x)
            is_random = not before.equal(torch.get_rng_state())
        if x.is_cpu and not is_random and not self.drift_fn.fixed_batch:
            known = [each for each in force if each is not None]
            is_defined = not force.drift[0, 0].isnan()  # Or the step must meet the error itself.
            self.drift_fn.stand_ins[:] = [
                lambda at, *_time: known if at is x else None
            ] * is_defined
        return force

    @property
    def _temperature(self) -> float:
        assert isinstance(self.settings.temperature, float)
        return self.settings.temperature

    def _add_energy(self, energy: torch.Tensor) -> None:
        sums = self.sums
        if "energies" not in sums:
            sums["energies"] = energy.new_full((len(energy[self._pooled]), _MOST_LOOKS), math.nan)
        sums["energies"][:, sum(self.counts) % _MOST_LOOKS] = energy[self._pooled]
        sums["first"], sums["last"] = sums.get("first", energy), energy
        sums["highest"] = energy.fmax(sums.get("highest", energy))

    def statistics(self, finite: torch.Tensor) -> ChainStatistics | None:
        """Of all ranks' `finite` chains; None if too little has been seen."""
        sums, finite = {name: each.cpu() for name, each in self._whole().items()}, finite.cpu()
        middle = 1 if self.counts[0] and self.counts[2] < FEWEST_LOOKS else 2
        lengths = sum(self.counts[:middle]), sum(self.counts[middle:])
        if 2 * min(lengths) < FEWEST_LOOKS or not (kept := finite[self.judged]).any():
            return None
        energies, virial, looks = None, None, sum(self.counts)
        if "highest" in sums:
            usual = sums["energies"][finite[:: self._strides["energies"]]].flatten()
            highest = sums["highest"].masked_fill(~finite, math.nan)
            energies = Energies(
                usual[usual.isfinite()], highest, looks, sums.get("first"), sums.get("last")
            )
        sums = {
            name: each[kept].double() for name, each in sums.items() if name not in self._strides
        }
        means, squares = (
            torch.stack([half.sum(1) for half in sums[name].tensor_split([middle], 1)], 1)
            / sums[name].new_tensor(lengths)[:, None]
            for name in ("values", "squares")
        )
        variances = (squares - means.square()).clamp_min(0)
        halves = Halves(means + sums["origin"][:, None], variances, min(lengths))
        layout, symmetry = self.drift_fn.layout, self.symmetry
        if "work" in sums:
            work = sums["work"] - sums["x"].mean(0) / looks * sums["force"]
            # A free centre takes one particle's share away.
            share = 1 - symmetry.free * symmetry.dimension / layout.size
            virial = -work / (looks * self._temperature * share)

        def name(column: int) -> str:
            return self.features.name(column * self.columns)

        return ChainStatistics(halves, self.judged[kept], name, layout.size, virial, energies)

    def _whole(self) -> dict[str, torch.Tensor]:
        ranks = self.group.collect(self.sums)
        return {name: torch.cat([each[name] for each in ranks]) for name in self.sums}

    def encode(self) -> dict[str, Any]:
        """For a checkpoint, on every rank. These keys are the file format."""
        plan = {"due": tuple(self.due), "middle": self.middle, "counts": tuple(self.counts)}
        return plan | {"symmetry": tuple(self.symmetry), "sums": self._whole()}

    def restore(self, stored: dict[str, Any], now: int, device: torch.device) -> None:
        self.due, self.middle = list(stored["due"]), stored["middle"]
        self.features = self.features._replace(symmetry=Symmetry(*stored["symmetry"]))
        self.counts, rows = list(stored["counts"]), self.group.rows
        for name, whole in stored["sums"].items():
            stride = self._strides.get(name, self._row_stride)
            edges = (
                None if edge is None else -(-edge // stride) for edge in (rows.start, rows.stop)
            )
            self.sums[name] = whole[slice(*edges)].to(device, copy=True)
        if len(self.counts) == 2:  # Earlier releases kept two halves, and ended with them.
            self.counts.insert(0, 0)
            for name in {"values", "squares"} & set(self.sums):
                self.sums[name] = torch.nn.functional.pad(self.sums[name], (0, 0, 1, 0))
        if not self.due:
            self._begin_epoch(now)
