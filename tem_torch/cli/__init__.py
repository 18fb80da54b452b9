"""The `tem-torch` command."""

import argparse
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

import tem_torch as tt
from tem_torch.cli import check, outputs
from tem_torch.cli.overrides import parse_override
from tem_torch.cli.sampler_file import load_sampler
from tem_torch.noise import resolve_seed

_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        self.exit(2, f"tem-torch: error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="tem-torch", description="Langevin sampling for PyTorch.")
    parser.add_argument("--version", action="version", version=f"tem-torch {tt.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    sample = commands.add_parser(
        "sample",
        help="run a sampler file",
        description="Run a Python file that defines `kernel` and `x0`. Under torchrun, the chains "
        "are sharded over the ranks. Flags override the file's own settings.",
    )
    add = sample.add_argument
    add("file", type=Path, metavar="FILE")
    add(
        "--set",
        type=parse_override,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="replace a number that the file assigns at its top level; may be repeated",
    )
    add("--chains", type=_at_least(1), metavar="N", help="repeat or cut the rows of x0 to N")
    add("--draws", type=_at_least(1), metavar="N", help="draws per chain (default: 100)")
    add("--warmup", type=_at_least(0), metavar="N", help="warm-up steps (default: automatic)")
    add("--thin", type=_at_least(1), metavar="N", help="steps per draw (default: 1)")
    add("--seed", type=_at_least(0), metavar="N", help="also seeds the file (default: 0)")
    add("--device", help="such as cpu or cuda (default: that of x0)")
    add(
        "--checkpoint",
        type=Path,
        metavar="PATH",
        help="save here as it runs, or carry on from here; more --draws extend a finished run",
    )
    add("--out", type=Path, metavar="PATH", help="write the draws: .npz, or .nc for ArviZ")
    add(
        "--plot",
        type=Path,
        nargs="?",
        const=Path("draws.png"),
        metavar="PATH",
        help="save traces and marginals (default: draws.png)",
    )
    add("--traceback", action="store_true", help="show an error's full traceback")
    check.add_parser(commands)
    return parser


def _at_least(minimum: int) -> Any:
    def parse(text: str) -> int:
        if not text.replace("_", "").isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be a whole number from {minimum}, got {text!r}")
        return int(text)

    return parse


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # On Windows, a file's encoding may have no π.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(argv)
    if options.command == "check":
        return check.check(options)
    leads = os.environ.get("RANK", "0") == "0"
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning if leads else lambda *_warning, **_where: None
            _sample(options, leads)
    except KeyboardInterrupt:
        resume = " Run the same command to carry on." if options.checkpoint else ""
        print(f"tem-torch: interrupted.{resume}", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if options.traceback:
            raise
        print(f"tem-torch: error: {_one_line(error, options.file)}", file=sys.stderr)
        return 1
    return 0


def _sample(options: argparse.Namespace, leads: bool) -> None:
    if leads:
        outputs.check_paths(options.file, options.out, options.plot, options.checkpoint)
    # A random start or data set must be the same on every rank, and at every restart.
    torch.manual_seed(resolve_seed(options.seed or 0))
    device = _device(options.device)
    call = load_sampler(options.file, options.chains, device, options.set)
    flags = {"num_samples": options.draws, "warmup_steps": options.warmup, "thin": options.thin}
    flags["seed"] = options.seed
    call = {"seed": 0} | call | {name: value for name, value in flags.items() if value is not None}
    run = tt.sample(
        **call,
        checkpoint=options.checkpoint,
        distributed=int(os.environ.get("WORLD_SIZE", "1")) > 1,
        samples_device="cpu",
        progress=None if sys.stderr.isatty() else False,
    )
    if not leads:
        return
    # The draws come first, so that nothing after them can lose them.
    if options.out:
        outputs.save_draws(run, options.out)
    print(f"{run}\n\n{run.summary()}")
    if options.plot:
        outputs.save_plot(run, options.plot)
    for path in filter(None, (options.out, options.plot)):
        print(f"wrote {path}")


def _device(name: str | None) -> torch.device | None:
    if name is None:
        return None
    if name == "cuda" and "LOCAL_RANK" in os.environ:
        name = f"cuda:{os.environ['LOCAL_RANK']}"
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0][:120]
        raise ValueError(
            f"--device {name} is not available ({cause}). Try --device cpu."
        ) from error


def _show_warning(
    message: Warning | str, category: type[Warning], *_where: Any, **_more: Any
) -> None:
    print(f"tem-torch: {category.__name__}: {message}", file=sys.stderr)


def _one_line(error: Exception, file: Path) -> str:
    """The error, with the line of the sampler file that it passed through last."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(file)]
    text = str(error)
    if isinstance(error, SyntaxError) and error.filename == str(file):
        lines, text = [error.lineno], error.msg
    is_ours = isinstance(error, ValueError | TypeError | OSError | tt.DivergenceError)
    where = f"{file}, line {lines[-1]}: " if lines and lines[-1] else ""
    return where + ("" if is_ours else f"{type(error).__name__}: ") + " ".join(text.split())
