"""The files that the command writes."""

import os
from collections.abc import Callable
from pathlib import Path

from tem_torch._util.archive import replacing
from tem_torch.layout import Layout, tensors_of
from tem_torch.results.arviz import require_netcdf, save_netcdf
from tem_torch.results.run import Run

_PLOTTED_COORDINATES = 4
_PICTURES = (".png", ".pdf", ".svg")


def check_paths(file: Path, out: Path | None, plot: Path | None, checkpoint: Path | None) -> None:
    """Refuse, before a long run, a path that could not be written after it."""
    paths = {
        "--out": (out, (".npz", ".nc")),
        "--plot": (plot, _PICTURES),
        "--checkpoint": (checkpoint, ()),
    }
    taken = {file.resolve()}
    for flag, (path, suffixes) in paths.items():
        if path is None:
            continue
        if suffixes and path.suffix.lower() not in suffixes:
            raise ValueError(f"{flag} must end in {' or '.join(suffixes)}, got {path}.")
        if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
            raise ValueError(f"{flag} {path} must be a file in a writable folder that exists.")
        if path.resolve() in taken:
            raise ValueError(f"{flag} {path} is a path that this command already uses.")
        taken.add(path.resolve())
    if out and out.suffix.lower() == ".nc":
        require_netcdf()


def save_draws(run: Run, path: Path) -> None:
    if path.suffix.lower() == ".npz":
        run.save(path)
        return
    try:
        save_netcdf(run.samples, run.report.nonfinite, len(run.state.groups) or 1, path)
    except (ValueError, TypeError) as error:  # The format refuses some names and dtypes.
        run.save(rescue := path.with_name(path.name + ".npz"))
        raise ValueError(
            f"{path} was not written, so the draws are in {rescue}. {error}"
        ) from error


def save_plot(run: Run, path: Path) -> None:
    """The traces and the marginal of each of the first coordinates."""
    from matplotlib.figure import Figure

    from tem_torch import plots

    layout = Layout.of(run.samples, batch_dims=2)
    rows = min(layout.size, _PLOTTED_COORDINATES)
    columns: list[Callable[..., object]] = [plots.traces, plots.marginal]
    if tensors_of(run.samples)[0].shape[1] == 1:  # One draw makes no trace.
        del columns[0]
    figure = Figure(figsize=(5 * len(columns), 2.4 * rows), layout="constrained")
    for coordinate, axes in enumerate(figure.subplots(rows, len(columns), squeeze=False)):
        for plot, ax in zip(columns, axes, strict=True):
            plot(run, coordinate=coordinate, ax=ax)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
