"""What a `state_dict` holds besides tensors, as plain data. Old versions must keep loading."""

from collections.abc import Mapping
from typing import Any

import torch

from tem_torch._util.versions import Format
from tem_torch.truncation.codec import decode_region, encode_region
from tem_torch.truncation.regions import Region


def upgraded(stored: Mapping[str, Any], form: Format, owner: str) -> dict[str, Any]:
    """A copy of `stored` in the current version of `form`, less its "version" entry."""
    data = dict(stored)
    if (version := data.pop("version", None)) is None:
        raise ValueError(f"This state_dict was not written by {owner}.")
    if not form.reads(version):
        raise ValueError(
            f"This state_dict has format version {version!r}, but {owner} reads up to version "
            f"{form.version}. Upgrade tem-torch."
        )
    current: dict[str, Any] = form.upgraded(data, version)
    return current


def region_to_data(region: Region | None) -> dict[str, Any] | None:
    if region is None:
        return None
    kind, arguments = encode_region(region)
    plain = {key: v.tolist() if isinstance(v, torch.Tensor) else v for key, v in arguments.items()}
    return {"kind": kind, **plain}


def region_from_data(data: Mapping[str, Any] | None) -> Region | None:
    if data is None:
        return None
    arguments = dict(data)
    return decode_region(arguments.pop("kind"), arguments)
