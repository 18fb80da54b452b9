"""What a `state_dict` holds besides tensors, as plain data. Old versions must keep loading."""

from collections.abc import Mapping
from typing import Any

import torch

from tem_torch.kernels.state import _REGIONS
from tem_torch.truncation.regions import Region

VERSION = 1


def check_version(version: Any, owner: str) -> None:
    if version is None:
        raise ValueError(f"This state_dict was not written by {owner}.")
    if version != VERSION:
        raise ValueError(
            f"This state_dict has format version {version!r}, but {owner} reads version {VERSION}. "
            "Upgrade tem-torch."
        )


def region_to_data(region: Region | None) -> dict[str, Any] | None:
    if region is None:
        return None
    arguments = {
        name: value.tolist() if isinstance(value, torch.Tensor) else value
        for name, value in region._arguments().items()
    }
    return {"kind": type(region).__name__, **arguments}


def region_from_data(data: Mapping[str, Any] | None) -> Region | None:
    if data is None:
        return None
    arguments = dict(data)
    region: Region = _REGIONS[arguments.pop("kind")](**arguments)
    return region
