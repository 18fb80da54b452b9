"""The file format of states and checkpoints: a zip of JSON and raw tensors, with no pickle.

`contents.json` holds `{"format": "tem-torch", "version": 1, "contents": ...}`. In the contents a
tensor is `{"__tensor__": member, "dtype": ..., "shape": ...}`, and that member of the zip holds its
elements, row-major and little-endian. The zip's own checksums show damage.
"""

import contextlib
import json
import os
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import torch

from tem_torch._util.versions import Format

PathLike = str | os.PathLike[str]

FORMAT = Format()
_NAME = "tem-torch"
_INDEX = "contents.json"
_WAIT_SECONDS, _WAITS = 0.05, 100


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace_when_free(draft, path)
        sync_folder(path)
    finally:
        draft.unlink(missing_ok=True)


def _replace_when_free(draft: Path, path: Path) -> None:
    """Windows refuses to replace a file for as long as a reader has it open."""
    for _ in range(_WAITS):
        with contextlib.suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(_WAIT_SECONDS)
    draft.replace(path)


def sync_folder(path: Path) -> None:
    """A file's name is its folder's data, which a power cut could otherwise take back."""
    with contextlib.suppress(OSError):  # Windows and some network drives cannot, and need not.
        folder = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            getattr(os, "fdatasync", os.fsync)(folder)
        finally:
            os.close(folder)


def remove_drafts(path: Path) -> None:
    """Remove what a process killed inside `replacing` left behind."""
    for draft in path.resolve().parent.glob("*.????????.tmp"):
        if draft.name.rsplit(".", 2)[0] == path.resolve().name:
            draft.unlink(missing_ok=True)


def as_bytes(tensor: torch.Tensor) -> torch.Tensor:
    """The elements as a flat uint8 tensor on the CPU."""
    flat = tensor.detach().cpu().reshape(-1)
    # A view as bytes needs a stride of 1, which a tensor of one element may lack.
    return flat.clone(memory_format=torch.contiguous_format).view(torch.uint8)


def write(path: PathLike, contents: Any) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def encode(value: Any) -> Any:
            if not isinstance(value, torch.Tensor):
                raise TypeError(f"Cannot save {type(value).__name__}.")
            member = str(len(archive.filelist))
            archive.writestr(member, as_bytes(value).numpy().data)
            return {"__tensor__": member, "dtype": dtype_name(value.dtype), "shape": value.shape}

        index = {"format": _NAME, "version": FORMAT.version, "contents": contents}
        archive.writestr(_INDEX, json.dumps(index, default=encode))


def read(path: PathLike) -> Any:
    """The contents, with tensors on the CPU."""
    with open(path, "rb") as file, _refusing_damage(path), zipfile.ZipFile(file) as archive:

        def decode(entry: dict[str, Any]) -> Any:
            if "__tensor__" not in entry:
                return entry
            data = bytearray(archive.read(entry["__tensor__"]))
            return torch.frombuffer(data, dtype=dtype_named(entry["dtype"])).reshape(entry["shape"])

        text = archive.read(_INDEX)
        index = json.loads(text)
        if index["format"] != _NAME:
            raise KeyError("format")
        if FORMAT.reads(index["version"]):
            contents = json.loads(text, object_hook=decode)["contents"]
            return FORMAT.upgraded(contents, index["version"])
    raise ValueError(
        f"{path} has format version {index['version']}, but this release of tem-torch reads up to "
        f"version {FORMAT.version}. Upgrade tem-torch. The file was left as it is."
    )


@contextlib.contextmanager
def _refusing_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, str(error)) from error


def damaged(path: PathLike, cause: str) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a tem-torch file ({cause}). It was left as it is: restore "
        "a copy, or use another path."
    )


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def dtype_named(name: str) -> torch.dtype:
    dtype = getattr(torch, name, None)
    if not isinstance(dtype, torch.dtype):
        raise TypeError(f"unknown dtype {name!r}")
    return dtype
