"""A run as ArviZ data."""

import importlib.util
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from tem_torch._util.archive import replacing
from tem_torch._util.checks import HALF_DTYPES
from tem_torch._util.overlap import ignoring_warnings
from tem_torch.layout import Position
from tem_torch.results.summary import finite_chains

_FOR_NETCDF = ("arviz", "h5netcdf", "h5py")

Arrays = dict[str, Any]
# For some variables, a name or None for each axis after those of the chain and the draw.
Axes = Mapping[str, Sequence[str | None]]


def to_arviz(
    draws: Position, nonfinite: torch.Tensor, groups: int = 1, for_file: bool = False
) -> Any:
    """`InferenceData` for ArviZ 0.x, and a `DataTree` for 1.x. A plain tensor is named `x`.

    ArviZ pools chains, so groups get an axis of their own, after that of the draws.
    """
    finite = finite_chains(nonfinite.view(groups, -1).any(0), "ArviZ data").cpu()
    samples, axes = dict(draws) if isinstance(draws, Mapping) else {"x": draws}, {}
    for name, part in samples.items() if groups > 1 else ():
        samples[name] = part.unflatten(0, (groups, -1)).movedim(0, 2)
        axes[name] = ["group", *(f"{name}_dim_{axis}" for axis in range(part.ndim - 2))]
    posterior = {name: as_array(part.cpu()[finite]) for name, part in samples.items()}
    chains = finite.nonzero().flatten().tolist()
    return from_arrays({"posterior": posterior}, chains, axes, for_file)


def save_netcdf(draws: Position, nonfinite: torch.Tensor, groups: int, path: Path) -> None:
    data = to_arviz(draws, nonfinite, groups, for_file=True)
    with replacing(path) as draft:
        data.to_netcdf(draft.name, engine="h5netcdf")


def require_netcdf() -> None:
    if missing := [each for each in _FOR_NETCDF if importlib.util.find_spec(each) is None]:
        raise ValueError(
            f"NetCDF output needs the arviz extra: pip install {' '.join(missing)}. Or write .npz."
        )


def as_array(tensor: torch.Tensor) -> Any:
    return (tensor.float() if tensor.dtype in HALF_DTYPES else tensor).detach().cpu().numpy()


def require_arviz() -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs the arviz extra: pip install arviz.") from error
    return arviz


def from_arrays(
    groups: dict[str, Arrays], chains: list[int], axes: Axes, for_file: bool = False
) -> Any:
    """ArviZ data from groups of `(chain, draw, ...)` arrays, whose chains have these numbers."""
    arviz = require_arviz()
    is_old = arviz.__version__.startswith("0.")

    def spelt(name: str) -> str:
        """A slash, as in Pyro's scopes, separates the groups of a `DataTree` and of a file."""
        return name if is_old and not for_file else name.replace("/", ".")

    names = set[str]().union(*groups.values())
    if clash := sorted({"chain", "draw"} & names):
        raise ValueError(f"ArviZ keeps the name {clash[0]!r} for an axis. Rename that variable.")
    if clash := [name for name, count in Counter(map(spelt, names)).items() if count > 1]:
        raise ValueError(
            f"ArviZ takes no slash in a name, and with dots two variables would be {clash[0]!r}. "
            "Rename one."
        )
    taken = {"chain", "draw", *map(spelt, names)}

    def axis_name(variable: str, place: int, given: str | None) -> str:
        name = spelt(f"{variable}_dim_{place}" if given is None else given)
        return f"{name}_dim" if name in taken else name

    dims = {
        spelt(variable): [axis_name(variable, *each) for each in enumerate(own)]
        for variable, own in axes.items()
    }
    groups = {
        title: {spelt(name): array for name, array in group.items()}
        for title, group in groups.items()
        if group
    }
    options = {"coords": {"chain": chains}, "dims": dims}
    # ArviZ takes many short chains for a sign of swapped axes.
    with ignoring_warnings("More chains|Found chain dimension to be longer"):
        # Version 0 would take the form of version 1 for a single variable named "posterior".
        if is_old:
            return arviz.from_dict(**groups, **options)
        return arviz.from_dict(groups, sample_dims=["chain", "draw"], **options)
