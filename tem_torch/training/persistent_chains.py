"""A replay buffer of chains, for training an energy by persistent contrastive divergence."""

import dataclasses
import json
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn
from torch.distributions import Distribution

from tem_torch._util.checks import real_number, whole_number
from tem_torch._util.devices import moved_to
from tem_torch._util.generators import seeded_generators
from tem_torch._util.isolation import plain_torch, untraced
from tem_torch._util.memory import require_room
from tem_torch._util.versions import Format
from tem_torch.backends.choice import Backend, Compile, Job
from tem_torch.compiler.capture.repeats import Repeats
from tem_torch.errors import warning_only_if
from tem_torch.kernels.base import Kernel, check_kernel_and_init, settings_of
from tem_torch.noise import resolve_seed
from tem_torch.results.report import make_report
from tem_torch.scheme.bound import bound_drift
from tem_torch.training.auto_step import AutoStep
from tem_torch.training.call import Call, Probe, with_step
from tem_torch.training.equilibrium import Equilibrium
from tem_torch.training.report import Said, TrainingReport
from tem_torch.training.state_dict import upgraded

_FORMAT = Format()
# Pickles of earlier releases look for it here.
_Probe = Probe


@dataclasses.dataclass(frozen=True)
class _Progress:
    """With the positions and the weights, it decides all that later calls do."""

    seed: int
    calls: int = 0
    steps_taken: int = 0
    probe: Probe | None = None
    auto_step: AutoStep = AutoStep()  # noqa: RUF009  These two are never changed in place.
    equilibrium: Equilibrium = Equilibrium()  # noqa: RUF009

    def encode(self) -> torch.Tensor:
        """JSON in a byte tensor, since much code takes every entry of a state_dict for a tensor."""
        data = {
            "seed": self.seed,
            "calls": self.calls,
            "steps_taken": self.steps_taken,
            "probe": self.probe and self.probe.encode(),
            "auto_step": self.auto_step._asdict(),
            "equilibrium": self.equilibrium.encode(),
            "version": _FORMAT.version,
        }
        text = json.dumps(data)
        return torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8).clone()

    @classmethod
    def decode(cls, encoded: torch.Tensor) -> "_Progress":
        data = json.loads(encoded.to("cpu", torch.uint8).numpy().tobytes())
        data = upgraded(data, _FORMAT, "PersistentChains")
        probe = data["probe"] and Probe.decode(data["probe"])
        progress = cls(data["seed"], data["calls"], data["steps_taken"], probe)
        if "auto_step" not in data:  # Releases up to 0.2 had neither.
            return progress
        return dataclasses.replace(
            progress,
            auto_step=AutoStep(**data["auto_step"]),
            equilibrium=Equilibrium.decode(data["equilibrium"]),
        )


class PersistentChains(nn.Module):
    """`size` chains that are kept between calls, while the energy's weights change.

    Its `state_dict` holds the chains and what is needed to resume exactly, and nothing of the
    energy, which `.to()` and `.eval()` do not reach either.

    Args:
        kernel: with `step_size="auto"`, the step follows the curvature of the energy from call to
            call. A preconditioner is not learnt, so give a tensor or none.
        init: the law of a new chain. One sample of it, batch axes included, is one chain.
        size: how many chains are kept.
        restart: the chance that a chain is drawn anew from `init` when a call picks it.
        seed: decides the starts, the picks and the noise. Without one, it is drawn once from
            torch's global generator, and each `DataLoader` worker gets a stream of its own.

    Attributes:
        positions: the chains, `(size, *event)`; a buffer.
        report: the `Report` of the last call, which also has `mean_energy` and
            `far_from_equilibrium`. Each warning is given once, and stays in its `warnings`.

    Examples:
        >>> well = tt.targets.DoubleWell(2)
        >>> kernel = tt.TEM(well)
        >>> init = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
        >>> tt.PersistentChains(kernel, init, size=1000, seed=0).positions.shape
        torch.Size([1000, 2])
    """

    positions: torch.Tensor
    kernel: Kernel
    init: Distribution
    # For modules that earlier releases pickled.
    _is_seeded = True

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
        if settings_of(kernel).is_tempered:
            raise ValueError(
                "PersistentChains has no warm-up, so a ladder could not follow the energy as it is "
                "trained. Give it the kernel that ParallelTempering wraps, and temper the trained "
                "model with tt.sample."
            )
        size, self.restart = whole_number("size", size, 1), real_number("restart", restart)
        if not 0 <= self.restart <= 1:
            raise ValueError(f"restart is a probability and must lie in [0, 1], got {restart!r}.")
        # Not by assignment, which would adopt an `init` that is also a module.
        vars(self).update(kernel=kernel, init=init)
        self.report: TrainingReport | None = None
        self._progress, self._is_seeded = _Progress(resolve_seed(seed)), seed is not None
        one = self._starts(1, 0)
        require_room(size * one.nbytes, one.device, f"size={size} chains", "Keep fewer.")
        settings_of(with_step(kernel, self._auto_step())).require_learnt(kernel.init(one, seed=0))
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
            >>> kernel = tt.TEM(well)
            >>> init = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
            >>> tt.PersistentChains(kernel, init, size=1000).sample(32, num_steps=20).shape
            torch.Size([32, 2])
        """
        n, steps = whole_number("n", n, 1), whole_number("num_steps", num_steps, 1)
        progress, auto_step = self._progress, self._auto_step()
        kernel = with_step(self.kernel, auto_step)
        random = np.random.default_rng([progress.calls + 1, progress.seed, *self._worker_seed()])
        with plain_torch(self.positions.device):
            picked, fresh, x0 = self._pick(n, indices, random)
            equilibrium = progress.equilibrium.with_restarts(len(self.positions), picked[fresh])
            old = equilibrium.old_among(picked, self.restart)
            rows, is_old = (moved_to(torch.from_numpy(each), x0.device) for each in (picked, old))
        state = kernel.init(x0, _random_seed(random))
        settings, said = settings_of(kernel), Said(vars(self).get("_said", {}))
        repeats = vars(self).setdefault("_repeats", Repeats())
        job = Job(steps * settings.gradients_per_step, repeats)
        with (
            warning_only_if(said.is_new),
            bound_drift(settings, state, args, chain_args) as drift_fn,
        ):
            backend = Backend.choose(compile, drift_fn, state, job)
            call = Call(
                kernel, settings, backend, auto_step, progress.probe, progress.steps_taken, is_old
            )
            result, stage = call.run(state, steps, self.positions)
            report = make_report(result, stage.steps, backend, call.findings(stage))
            end = result.state.position
            assert isinstance(end, torch.Tensor)
            end = end.to(self.positions.dtype)
            self.positions.index_copy_(0, rows, end)
        readings, has_energy = stage.readings, drift_fn.potential is not None
        equilibrium = equilibrium.after(readings, picked, int(old.sum()))
        is_far = equilibrium.is_far(readings) if has_energy and steps > 1 else None
        self._said, warnings = said.messages, tuple(said.messages.values())
        gradients = round(drift_fn.evaluations.rows / n)
        self.report = TrainingReport(
            **vars(dataclasses.replace(report, warnings=warnings, gradients=gradients)),
            mean_energy=readings.energy if has_energy else None,
            far_from_equilibrium=is_far,
        )
        auto_step = call.auto_step or progress.auto_step
        self._progress = _Progress(
            progress.seed, progress.calls + 1, call.steps_taken, call.probe, auto_step, equilibrium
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
    ) -> tuple[NDArray[Any], NDArray[Any], torch.Tensor]:
        """The indices of the chains, which of those are restarted, and where they all start."""
        size, device = len(self.positions), self.positions.device
        if n > size:
            raise ValueError(f"n={n} exceeds the {size} chains that are kept. Raise size.")
        if indices is None:
            picked = random.choice(size, n, replace=False)
        else:
            picked = _checked_indices(indices, n, size).numpy()
        x0 = self.positions.index_select(0, moved_to(torch.from_numpy(picked), device))
        if len(fresh := np.flatnonzero(random.random(n) < self.restart)):
            starts = self._starts(len(fresh), _random_seed(random))
            x0.index_copy_(0, torch.from_numpy(fresh).to(device), starts.to(x0))
        return picked, fresh, x0

    def _auto_step(self) -> AutoStep | None:
        settings, last = settings_of(self.kernel), self._progress.auto_step
        if settings.step_size == "auto":
            return last._replace(given=None) if last.size else AutoStep.first(settings.scheme)
        return last if last.given == settings.step_size else None

    def _worker_seed(self) -> list[int]:
        """A `DataLoader` copies the module to each worker in each epoch, with a seed for each."""
        worker = None if self._is_seeded else torch.utils.data.get_worker_info()
        return [] if worker is None else [worker.seed]


def _random_seed(random: np.random.Generator) -> int:
    return int(random.integers(2**63))


def _checked_indices(indices: Any, n: int, size: int) -> torch.Tensor:
    picked = torch.as_tensor(indices, device="cpu")
    if picked.dtype not in (torch.int32, torch.int64) or picked.shape != (n,):
        raise ValueError(
            f"indices must be n={n} integers, got {picked.dtype} of shape {tuple(picked.shape)}."
        )
    if picked.min() < 0 or picked.max() >= size or len(picked.unique()) < n:
        raise ValueError(f"indices must be distinct and lie in [0, {size}), got {picked}.")
    return picked.long()
