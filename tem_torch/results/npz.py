"""Draws as a NumPy archive."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tem_torch._util.archive import PathLike, replacing
from tem_torch.layout import Position
from tem_torch.results.arviz import as_array


def save_draws(samples: Position, path: PathLike) -> None:
    """One array `samples`, or one for each key of a dict."""
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"path must end in .npz, got {path}. For the state, use run.state.save.")
    parts = samples if isinstance(samples, Mapping) else {"samples": samples}
    # np.savez takes names as keywords, and so would misread a variable called "file".
    with replacing(Path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        for name, part in parts.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, as_array(part))
