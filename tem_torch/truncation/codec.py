"""Regions as plain data, for files and for state dicts."""

from collections.abc import Mapping
from typing import Any

from tem_torch.truncation.regions import (
    Ball,
    Box,
    LowRankRegion,
    Region,
    RowwiseRegion,
    WhitenedRegion,
)

_WHITENED = ("center", "scale", "low", "high", "radius", "in_ball")
# The stored name of each kind, and of its arguments. These are the format, and never change.
_KINDS: dict[str, tuple[type[Region], tuple[str, ...]]] = {
    "Ball": (Ball, ("radius", "center")),
    "Box": (Box, ("low", "high", "support")),
    "LowRankRegion": (LowRankRegion, (*_WHITENED, "left", "right")),
    "RowwiseRegion": (RowwiseRegion, _WHITENED),
    "WhitenedRegion": (WhitenedRegion, _WHITENED),
}


def encode_region(region: Region) -> tuple[str, dict[str, Any]]:
    """Its kind and its arguments. A `GrowthBound` holds a function, and has no stored form."""
    name, keys = next((n, keys) for n, (kind, keys) in _KINDS.items() if isinstance(region, kind))
    # A box without the key is as release 0.1.0 stored it, and so is its digest.
    keys += ("periodic",) * region.is_periodic
    return name, {key: getattr(region, key) for key in keys}


def decode_region(name: str, arguments: Mapping[str, Any]) -> Region:
    return _KINDS[name][0](**arguments)
