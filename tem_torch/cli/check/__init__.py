"""`tem-torch check`. Each part runs in a process of its own, so a crash is a line of the report."""

import argparse
import json
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path
from typing import Any

import torch

from tem_torch.cli.check.parts import FAILED, MARK, PARTS, SKIPPED, Line

_LONGEST_PART = 600
_WIDTH, _LAST_LINES = 100, 6


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "check",
        help="try this machine",
        description="Try each compiler and kernel against known answers, and time them. It takes "
        "about a minute, and exits with 0 if all is well.",
    )
    parser.add_argument("--device", help="such as cpu or cuda:1 (default: cuda, if there is one)")


def check(options: argparse.Namespace) -> int:
    device = options.device or ("cuda" if torch.cuda.is_available() else "cpu")
    lines: list[Line] = []
    began, unfinished = time.monotonic(), False
    try:
        for part in PARTS:
            print(f"tem-torch: checking {part}", file=sys.stderr, flush=True)
            lines += _run(part, device)
            if part == "versions" and any(each.status == FAILED for each in lines):
                break  # There is no such device.
    except KeyboardInterrupt:
        unfinished = True
    failures = sum(each.status == FAILED for each in lines)
    skipped = sum(each.status == SKIPPED for each in lines)
    verdict = f"{failures} failed" if failures else "Unfinished" if unfinished else "All is well"
    verdict += f", and {skipped} skipped" * bool(skipped)
    body = "\n".join(map(_formatted, lines))
    seconds = time.monotonic() - began
    report = f"```text\ntem-torch check --device {device}\n{body}\n{verdict} ({seconds:.0f} s)\n```"
    print(report.encode("ascii", "backslashreplace").decode())
    return 128 + signal.SIGINT if unfinished else int(failures > 0)


def _program() -> str:
    """A file in the current folder must not stand in for a package, and this copy must be found."""
    root = Path(__file__).resolve().parents[3]
    return f"import sys; sys.path[0] = {str(root)!r}; import {__name__}.parts as p; p.main()"


def _run(part: str, device: str) -> list[Line]:
    command = [sys.executable, "-X", "faulthandler", "-c", _program(), part, device]
    environment = os.environ | {"PYTHONIOENCODING": "utf-8"}
    try:
        done = subprocess.run(command, env=environment, capture_output=True, timeout=_LONGEST_PART)
        output, errors, ending = done.stdout, done.stderr, _ending(done.returncode)
    except subprocess.TimeoutExpired as error:
        output, errors = error.stdout or b"", error.stderr or b""
        ending = f"it had not ended after {_LONGEST_PART} s"
    said = (each.partition(MARK)[2] for each in output.decode(errors="replace").splitlines())
    lines = [Line(*json.loads(each)) for each in said if each]
    finished = [each for each in lines if each.status is not None]
    if not ending:
        return finished
    name = lines[-1].name if lines and lines[-1].status is None else part
    return [*finished, Line(name, FAILED, "\n".join([ending, *_last_words(errors)]))]


def _ending(code: int) -> str | None:
    if code < 0:
        return f"its process was ended by signal {-code} ({signal.strsignal(-code)})"
    return f"its process exited with {code if code < 256 else hex(code)}" if code else None


def _last_words(errors: bytes) -> list[str]:
    """A fatal error's traceback begins with the latest call, and an exception's ends with it."""
    lines = [each.strip() for each in errors.decode(errors="replace").splitlines() if each.strip()]
    fatal = (place for place, each in enumerate(lines) if "fatal" in each.lower())
    return lines[next(fatal, -_LAST_LINES) :][:_LAST_LINES]


def _formatted(line: Line) -> str:
    head = f"{line.status:<8}{line.name:<30} "
    rows = [textwrap.wrap(each, _WIDTH - len(head)) for each in line.detail.splitlines()]
    return (head + f"\n{' ' * len(head)}".join(each for row in rows for each in row)).rstrip()
