"""A run as ArviZ data."""

from collections.abc import Mapping
from typing import Any

import torch

from tem_torch._util.checks import HALF_DTYPES
from tem_torch._util.overlap import ignoring_warnings
from tem_torch.layout import Position
from tem_torch.results.summary import finite_chains

Arrays = dict[str, Any]


def to_arviz(draws: Position, nonfinite: torch.Tensor) -> Any:
    """`InferenceData` for ArviZ 0.x, and a `DataTree` for 1.x. A plain tensor is named `x`."""
    finite = finite_chains(nonfinite, "ArviZ data").cpu()
    samples = draws if isinstance(draws, Mapping) else {"x": draws}
    posterior = {name: as_array(part.cpu()[finite]) for name, part in samples.items()}
    return from_arrays(posterior, finite.nonzero().flatten().tolist())


def as_array(tensor: torch.Tensor) -> Any:
    return (tensor.float() if tensor.dtype in HALF_DTYPES else tensor).detach().cpu().numpy()


def require_arviz() -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs the arviz extra: pip install arviz.") from error
    return arviz


def from_arrays(posterior: Arrays, chains: list[int], **others: Arrays) -> Any:
    """ArviZ data from `(chain, draw, ...)` arrays, whose chains have these numbers."""
    arviz = require_arviz()
    groups = {name: group for name, group in ({"posterior": posterior} | others).items() if group}
    if clash := sorted({"chain", "draw"} & set().union(*groups.values())):
        raise ValueError(f"ArviZ keeps the name {clash[0]!r} for an axis. Rename that variable.")
    coords = {"chain": chains}
    # ArviZ takes many short chains for a sign of swapped axes.
    with ignoring_warnings("More chains|Found chain dimension to be longer"):
        # Version 0 would take the form of version 1 for a single variable named "posterior".
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords)
        return arviz.from_dict(groups, coords=coords, sample_dims=["chain", "draw"])
