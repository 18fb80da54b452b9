"""A run's checkpoint: a state file, replaced atomically, and a file of draws that only grows.

`<path>.draws` is a header and then the draws in order, each the bytes of its tensors. The state
file says how many of them count and gives their checksum. Draws reach the disk before the state
that counts them, so whatever a crash leaves beyond that is ignored.
"""

import errno
import os
import time
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import torch

from tem_torch._util import archive
from tem_torch.adaptation.warmup import Outcome
from tem_torch.adaptation.windows import Snapshot
from tem_torch.errors import warn
from tem_torch.sampling.data import has_same_data
from tem_torch.sampling.draws import Draws
from tem_torch.sampling.fingerprint import Digests, signatures_match
from tem_torch.scheme.stats import Stats
from tem_torch.state import ChainState, decode_state, encode_state

_HEADER = b"tem-torch draws\n"
_SHORTEST_INTERVAL_SECONDS = 1.0
_LARGEST_SHARE_OF_TIME = 0.05
# The stored name of each count. These are the format, and stay when a field is renamed.
_STORED_STATS = {
    "truncated": "truncated",
    "depth": "depth",
    "inward": "inward",
    "wall_kicks": "jolts",
    "accepted": "accepted",
    "undefined": "undefined",
    "round_trips": "round_trips",
    "refused_swaps": "refused_swaps",
    "bridge": "bridge",
    "rung_accepted": "rung_accepted",
}


class Progress(NamedTuple):
    """How far a run has got. `stats` and `failed_at` cover its steps after warm-up, if any.

    `thin` is the automatic one, once it is known, and `monitor` is an encoded `Monitor`.
    """

    state: ChainState
    tuned: bool = False
    snapshot: Snapshot | None = None
    stats: Stats = Stats()
    failed_at: torch.Tensor | None = None
    warnings: tuple[str, ...] = ()
    outcome: Outcome = Outcome()
    thin: int | None = None
    monitor: dict[str, Any] | None = None
    # Evaluations for each chain: so far, and when warm-up ended.
    gradients: float = 0
    warmup_gradients: float | None = None

    def encode(self) -> dict[str, Any]:
        counts = {key: getattr(self.stats, name) for name, key in _STORED_STATS.items()}
        run = {
            "tuned": self.tuned,
            "snapshot": self.snapshot,
            "counts": {key: count for key, count in counts.items() if count is not None},
            "failed_at": self.failed_at,
            "warnings": self.warnings,
            "outcome": tuple(self.outcome),
            "thin": self.thin,
            "monitor": self.monitor,
            "gradients": (self.gradients, self.warmup_gradients),
        }
        return {"state": encode_state(self.state), "run": run}

    @classmethod
    def decode(cls, contents: dict[str, Any], device: torch.device) -> "Progress":
        run = contents["run"]
        stats = Stats(**{name: run["counts"].get(key) for name, key in _STORED_STATS.items()})
        return cls(
            decode_state(contents["state"]).to(device),
            run["tuned"],
            run["snapshot"],
            stats.map(lambda count: count.to(device)),
            None if run["failed_at"] is None else run["failed_at"].to(device),
            tuple(run["warnings"]),
            Outcome(*run.get("outcome", ())),
            run.get("thin"),
            run.get("monitor"),
            *run.get("gradients", ()),
        )


def require_groups(path: Path, contents: dict[str, Any], groups: int) -> None:
    if (saved := contents.get("groups", 1)) != groups:
        raise ValueError(
            f"The checkpoint {path} belongs to another call: groups was {saved} and is now "
            f"{groups}. It was left as it is. Repeat the first call, or use a new path."
        )


class Checkpoint:
    """The files, as rank 0 sees them. `digests`, `signatures` and `data` identify the call.

    A call that differs only by asking for more draws extends the run.
    """

    def __init__(
        self,
        path: archive.PathLike,
        draws: Draws,
        digests: Digests,
        signatures: dict[str, torch.Tensor | None],
        data: torch.Tensor | None,
    ) -> None:
        self.path, self.draws = Path(path), draws
        self.draws_path = self.path.with_name(self.path.name + ".draws")
        self.digests, self.signatures, self.data = digests, signatures, data
        self.saved_draws = self.checksum = 0
        self.next_write = 0.0

    def due(self) -> bool:
        return time.monotonic() >= self.next_write

    def read(self, seed: int | None) -> dict[str, Any] | None:
        """What was last written, with its draws put back; None if there is no checkpoint yet."""
        if not self.path.exists():
            if self.draws_path.exists():
                with self.draws_path.open("rb") as file:
                    if not _HEADER.startswith(file.read(len(_HEADER))):
                        raise archive.damaged(self.draws_path, "a checkpoint needs this name")
            return None
        contents: dict[str, Any] = archive.read(self.path)
        require_groups(self.path, contents, 1)
        if "call" not in contents:
            raise ValueError(
                f"{self.path} is a saved state, not a checkpoint, and was left as it is. Pass "
                "tt.ChainState.load(path) as the start, and give checkpoint= a new path."
            )
        self._require_same_call(contents["call"], contents["state"]["seed"], seed)
        self._read_draws(**contents["draws"])
        self._read_divergences(contents.get("divergences"))
        archive.remove_drafts(self.path)
        return contents

    def write(self, contents: dict[str, Any], draws: int) -> None:
        began = time.monotonic()
        try:
            self._save(contents, draws)
        except OSError as error:
            if isinstance(error, PermissionError) and self.path.exists():
                warn(
                    f"A save to the checkpoint {self.path} was refused, as it is on Windows while "
                    "another program holds the file open. The run carries on, and the file keeps "
                    "its last save."
                )
            elif error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                message = (
                    f"{error.strerror}. Nothing already saved is lost: make room, and repeat the "
                    "call to resume from the checkpoint"
                )
                raise OSError(error.errno, message, str(self.path)) from error
            else:
                raise
        cost = time.monotonic() - began
        self.next_write = began + max(_SHORTEST_INTERVAL_SECONDS, cost / _LARGEST_SHARE_OF_TIME)

    def _save(self, contents: dict[str, Any], draws: int) -> None:
        checksum = self._append_draws(draws) if draws > self.saved_draws else self.checksum
        call: dict[str, Any] = {"settings": self.digests, "signatures": self.signatures}
        if self.data is not None and len(self.data):
            call["data"] = self.data
        index = {"count": draws, "checksum": checksum}
        if self.draws.diverging is not None:
            contents = contents | {
                "divergences": self.draws.diverging[:, :draws].nonzero().tolist()
            }
        archive.write(self.path, contents | {"call": call, "draws": index})
        self.saved_draws, self.checksum = draws, checksum

    def _require_same_call(self, saved: dict[str, Any], saved_seed: int, seed: int | None) -> None:
        digests, planned = dict(self.digests), int(saved["settings"]["num_samples"])
        if planned < int(digests["num_samples"]):
            digests |= self.digests.with_draws(planned)
        # A setting that the saved release did not have is at its default, and is no change.
        changes = [
            f"{name} was {was} and is now {digests.get(name)}"
            for name, was in saved["settings"].items()
            if digests.get(name) != was
        ]
        if seed is not None and seed != saved_seed:
            changes.append(f"seed was {saved_seed} and is now {seed}")
        for name, was in saved["signatures"].items():
            now = self.signatures.get(name)
            if not (changes or was is None or now is None or signatures_match(was, now)):
                changes.append(f"{name} gives other values")
        data = self.data if "data" in saved and not changes else None
        if data is not None and not has_same_data(saved["data"], data):
            changes.append("the data or weights that the model reads have changed")
        if changes:
            raise ValueError(
                f"The checkpoint {self.path} belongs to another call: {'; '.join(changes[:3])}. It "
                "was left as it is. Repeat the first call (seed a random x0), with as many draws "
                "or more. Or use a new path, starting from tt.ChainState.load(path) if you want "
                "its chains."
            )

    def _append_draws(self, count: int) -> int:
        checksum = self.checksum
        with self.draws_path.open("r+b" if self.saved_draws else "wb") as file:
            if self.saved_draws:
                file.seek(len(_HEADER) + self.saved_draws * self.draws.bytes_a_draw)
                file.truncate()
            else:
                file.write(_HEADER)
            for block in self.draws.blocks(self.saved_draws, count):
                rows = [
                    archive.as_bytes(part.transpose(0, 1)).view(part.shape[1], -1) for part in block
                ]
                data = torch.cat(rows, 1).numpy().data
                file.write(data)
                checksum = zlib.crc32(data, checksum)
            file.flush()
            os.fsync(file.fileno())
        if not self.saved_draws:
            archive.sync_folder(self.draws_path)
        return checksum

    def _read_draws(self, count: int, checksum: int) -> None:
        if not count:
            return
        if not self.draws_path.exists():
            raise archive.damaged(self.path, f"its draws, {self.draws_path.name}, are missing")
        with self.draws_path.open("rb") as file:
            intact = file.read(len(_HEADER)) == _HEADER
            for block in self.draws.blocks(0, count):
                rows = torch.zeros(
                    block[0].shape[1], self.draws.bytes_a_draw, dtype=torch.uint8, device="cpu"
                )
                intact &= file.readinto(rows.numpy().data) == rows.numel()
                self.checksum = zlib.crc32(rows.numpy().data, self.checksum)
                widths = [part[:, 0].nbytes for part in block]
                for part, raw in zip(block, rows.split(widths, 1), strict=True):
                    by_draw = part.transpose(0, 1)
                    by_draw.copy_(archive.as_bytes(raw).view(part.dtype).view(by_draw.shape))
        if not intact or self.checksum != checksum:
            raise archive.damaged(self.draws_path, "the draws do not match their checksum")
        self.saved_draws = count

    def _read_divergences(self, places: list[list[int]] | None) -> None:
        """Each is a chain and a draw. Earlier releases kept none."""
        if places is None and self.saved_draws:
            self.draws.diverging = None
        elif places and self.draws.diverging is not None:
            self.draws.diverging[tuple(zip(*places, strict=True))] = True
