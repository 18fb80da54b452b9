"""A replay buffer of chains, for training an energy by persistent contrastive divergence."""

import contextlib
import dataclasses
import json
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.distributions import Distribution

from tem_torch._util.checks import real_number, whole_number
from tem_torch._util.generators import seeded_generators
from tem_torch._util.isolation import plain_torch, untraced
from tem_torch._util.memory import require_room
from tem_torch._util.versions import Format
from tem_torch.adaptation.region.choose import with_region
from tem_torch.backends.capture import Repeats
from tem_torch.backends.choice import Backend, Compile, Job
from tem_torch.errors import DivergenceError
from tem_torch.kernels.base import Kernel, check_kernel_and_init, settings_of
from tem_torch.noise import resolve_seed
from tem_torch.results.report import Report, make_report
from tem_torch.runtime.loop import Runner, RunnerResult
from tem_torch.scheme.bound import BoundKernel, bound_drift
from tem_torch.scheme.schedule import largest_step_size
from tem_torch.scheme.settings import Settings
from tem_torch.state import ChainState
from tem_torch.training.state_dict import region_from_data, region_to_data, upgraded
from tem_torch.truncation.regions import Region

# A probe costs a few hundred evaluations, so this keeps its share near a twentieth.
_MOST_STEPS_BETWEEN_PROBES = 4000
# Chains that end this many times farther out than after the last probe may be blowing up.
_SUSPECT_GROWTH = 4
_FORMAT = Format()


@dataclasses.dataclass(frozen=True)
class _Probe:
    """An automatic region, when it was chosen, and how the chains fared in it at that call."""

    region: Region | None
    largest_step: float
    steps_taken: int
    contact: float
    extent: float

    def encode(self) -> dict[str, Any]:
        return {
            "region": region_to_data(self.region),
            "largest_step": self.largest_step,
            "steps_taken": self.steps_taken,
            "contact": self.contact,
            "extent": self.extent,
        }

    @classmethod
    def decode(cls, data: dict[str, Any]) -> "_Probe":
        numbers = (data[key] for key in ("largest_step", "steps_taken", "contact", "extent"))
        return cls(region_from_data(data["region"]), *numbers)


@dataclasses.dataclass(frozen=True)
class _Progress:
    """With the positions and the weights, it decides all that later calls do."""

    seed: int
    calls: int = 0
    steps_taken: int = 0
    probe: _Probe | None = None

    def recent_probe(self) -> _Probe | None:
        """The last probe, until the steps have doubled: weights change fastest early on."""
        if self.probe is None:
            return None
        lifetime = min(self.probe.steps_taken, _MOST_STEPS_BETWEEN_PROBES)
        return self.probe if self.steps_taken - self.probe.steps_taken < lifetime else None

    def encode(self) -> torch.Tensor:
        """JSON in a byte tensor, since much code takes every entry of a state_dict for a tensor."""
        data = {
            "seed": self.seed,
            "calls": self.calls,
            "steps_taken": self.steps_taken,
            "probe": self.probe and self.probe.encode(),
            "version": _FORMAT.version,
        }
        text = json.dumps(data)
        return torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8).clone()

    @classmethod
    def decode(cls, encoded: torch.Tensor) -> "_Progress":
        data = json.loads(encoded.to("cpu", torch.uint8).numpy().tobytes())
        data = upgraded(data, _FORMAT, "PersistentChains")
        probe = data["probe"] and _Probe.decode(data["probe"])
        return cls(data["seed"], data["calls"], data["steps_taken"], probe)


class PersistentChains(nn.Module):
    """`size` chains that are kept between calls, while the energy's weights change.

    Its `state_dict` holds the chains and what is needed to resume exactly, and nothing of the
    energy, which `.to()` and `.eval()` do not reach either.

    Args:
        kernel: with a step size and preconditioner that need no warm-up.
        init: the law of a new chain. One sample of it, batch axes included, is one chain.
        size: how many chains are kept.
        restart: the chance that a chain is drawn anew from `init` when a call picks it.
        seed: decides the starts, the picks and the noise. Without one, it is drawn once from
            torch's global generator.

    Attributes:
        positions: the chains, `(size, *event)`; a buffer.
        report: the `Report` of the last call.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> kernel = tt.TEM(well, step_size=0.05)
        >>> init = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
        >>> tt.PersistentChains(kernel, init, size=1000, seed=0).positions.shape
        torch.Size([1000, 2])
    """

    positions: torch.Tensor
    kernel: Kernel
    init: Distribution

    def __init__(
        self,
        kernel: Kernel,
        init: Distribution,
        size: int,
        restart: float = 0.05,
        *,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        check_kernel_and_init(kernel, init)
        size, self.restart = whole_number("size", size, 1), real_number("restart", restart)
        if not 0 <= self.restart <= 1:
            raise ValueError(f"restart is a probability and must lie in [0, 1], got {restart!r}.")
        # Not by assignment, which would adopt an `init` that is also a module.
        vars(self).update(kernel=kernel, init=init)
        self.report: Report | None = None
        self._progress = _Progress(resolve_seed(seed))
        one = self._starts(1, 0)
        require_room(size * one.nbytes, one.device, f"size={size} chains", "Keep fewer.")
        settings_of(kernel).require_learnt(kernel.init(one, seed=0))
        first_seed = _random_seed(np.random.default_rng([0, self._progress.seed]))
        self.register_buffer("positions", self._starts(size, first_seed))

    @untraced
    def sample(
        self,
        n: int,
        num_steps: int,
        *,
        indices: torch.Tensor | None = None,
        args: tuple[Any, ...] = (),
        chain_args: tuple[Any, ...] = (),
        compile: Compile = "auto",
    ) -> torch.Tensor:
        """Take `num_steps` with `n` of the chains, store them, and return a copy with no graph.

        A call that raises changes nothing.

        Args:
            n: how many chains are picked, at random and without replacement.
            num_steps: a schedule counts them from 0 in each call.
            indices: the `n` chains to take instead, such as those of the wanted labels.
            args: passed to the potential or drift after `x` and `chain_args`.
            chain_args: tensors with a row for each of the `n` chains, passed after `x`.
            compile: as in `tt.sample`.

        Examples:
            >>> well = tt.targets.DoubleWell(2)
            >>> kernel = tt.TEM(well, step_size=0.05)
            >>> init = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
            >>> tt.PersistentChains(kernel, init, size=1000).sample(32, num_steps=20).shape
            torch.Size([32, 2])
        """
        n, steps = whole_number("n", n, 1), whole_number("num_steps", num_steps, 1)
        progress, kernel = self._progress, self.kernel
        random = np.random.default_rng([progress.calls + 1, progress.seed])
        with plain_torch(self.positions.device):
            picked, x0 = self._pick(n, indices, random)
        state = kernel.init(x0, _random_seed(random))
        settings = settings_of(kernel)
        repeats = vars(self).setdefault("_repeats", Repeats())
        job = Job(steps * settings.gradients_per_step, repeats)
        with bound_drift(settings, state, args, chain_args) as drift_fn:
            backend = Backend.choose(compile, drift_fn, state, job)
            result, probe = self._advance(settings, backend, state, steps)
            report = make_report(result, steps, backend, [])
            end = result.state.position
            assert isinstance(end, torch.Tensor)
            end = end.to(self.positions.dtype)
            self.positions.index_copy_(0, picked, end)
        self.report = report
        self._progress = _Progress(
            progress.seed, progress.calls + 1, progress.steps_taken + steps, probe
        )
        return end

    def get_extra_state(self) -> torch.Tensor:
        return self._progress.encode()

    def set_extra_state(self, state: torch.Tensor) -> None:
        self._progress = _Progress.decode(state)

    def extra_repr(self) -> str:
        return f"{self.kernel}, size={len(self.positions)}, restart={self.restart}"

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        # Read first, so that a format which is refused leaves the positions alone.
        if (encoded := state_dict.get(prefix + "_extra_state")) is not None:
            _Progress.decode(encoded)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @untraced
    def _starts(self, count: int, seed: int) -> torch.Tensor:
        with seeded_generators(seed), plain_torch():
            return self.init.sample(torch.Size([count])).clone(
                memory_format=torch.contiguous_format
            )

    def _pick(
        self, n: int, indices: torch.Tensor | None, random: np.random.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The indices of the chains, and where they start."""
        size, device = len(self.positions), self.positions.device
        if n > size:
            raise ValueError(f"n={n} exceeds the {size} chains that are kept. Raise size.")
        if indices is None:
            picked = torch.from_numpy(random.choice(size, n, replace=False)).to(device)
        else:
            picked = _checked_indices(indices, n, size).to(device)
        x0 = self.positions.index_select(0, picked)
        if len(fresh := np.flatnonzero(random.random(n) < self.restart)):
            starts = self._starts(len(fresh), _random_seed(random))
            x0.index_copy_(0, torch.from_numpy(fresh).to(device), starts.to(x0))
        return picked, x0

    def _advance(
        self, settings: Settings, backend: Backend, start: ChainState, steps: int
    ) -> tuple[RunnerResult, _Probe | None]:
        """Run in the last automatic region, and again in a new one if that shows it to be stale."""
        drift_fn = backend.drift_fn

        def run(state: ChainState) -> RunnerResult:
            runner = Runner(BoundKernel(settings, state, drift_fn), backend)
            runner.advance_to(steps)
            return runner.result()

        if settings.truncation != "auto":
            return run(start), None
        probe = self._progress.recent_probe()
        largest_step = largest_step_size(settings.step_size_in(start), range(steps))
        if probe is not None and probe.region is not None and largest_step <= probe.largest_step:
            state = dataclasses.replace(start, region=probe.region)
            with contextlib.suppress(DivergenceError):
                result = run(settings.projected(state, probe.region))
                contact, extent = _contact_and_extent(result, steps)
                if contact <= 2 * probe.contact and extent <= _SUSPECT_GROWTH * probe.extent:
                    return result, probe
        result = run(with_region(settings, start, drift_fn, range(steps)))
        steps_taken = self._progress.steps_taken + steps
        region = result.state.region
        return result, _Probe(
            region, largest_step, steps_taken, *_contact_and_extent(result, steps)
        )


def _contact_and_extent(result: RunnerResult, steps: int) -> tuple[float, float]:
    """The share of steps at which the region acted, and the largest coordinate at the end."""
    x = result.bound.layout.flatten(result.state.position)
    truncated = result.carry.stats.truncated
    contacts = 0 if truncated is None else truncated.sum().item()
    return contacts / (steps * len(x)), x.abs().max().item()


def _random_seed(random: np.random.Generator) -> int:
    return int(random.integers(2**63))


def _checked_indices(indices: Any, n: int, size: int) -> torch.Tensor:
    picked = torch.as_tensor(indices)
    if picked.dtype not in (torch.int32, torch.int64) or picked.shape != (n,):
        raise ValueError(
            f"indices must be n={n} integers, got {picked.dtype} of shape {tuple(picked.shape)}."
        )
    if picked.min() < 0 or picked.max() >= size or len(picked.unique()) < n:
        raise ValueError(f"indices must be distinct and lie in [0, {size}), got {picked}.")
    return picked.long()
