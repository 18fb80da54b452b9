"""Runs the Python of another platform on x86-64 Debian 12: ARM64 under qemu, Windows under wine.

    python tests/platforms/emulate.py arm64 FOLDER -m pytest tests/jit

The first call fills FOLDER. Windows needs `wine` and `micromamba` on the path.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT, PYTHON = Path(__file__).resolve().parents[2], "3.11"
# Pip judges markers by this machine, and would add CUDA's packages to torch and Pyro.
# So those come without their dependencies, which are among these.
PACKAGES = """colorama cuda-bindings filelock fsspec hypothesis jinja2 llvmlite matplotlib mpmath
networkx numpy opt-einsum pot psutil pyro-api pytest pytest-xdist scipy sympy tqdm
typing-extensions"""


def run(*command, **options):
    subprocess.run([str(each) for each in command], check=True, **options)


def install_wheels(folder, torch, platforms):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--target", folder]
    pip += ["--only-binary=:all:", f"--python-version={PYTHON}"]
    pip += [f"--platform={each}" for each in platforms]
    run(*pip, "--no-deps", f"torch=={torch}", "pyro-ppl")
    run(*pip, *PACKAGES.split())


def unpack_debian(folder, architecture, *packages):
    """With all that they depend on. The system's own list of packages is not touched."""
    with tempfile.TemporaryDirectory() as name:
        state = Path(name)
        for each in ("lists", "archives"):
            (state / each / "partial").mkdir(parents=True)
        (state / "status").touch()
        settings = {
            "Dir::State": state,
            "Dir::Cache": state,
            "Dir::State::status": state / "status",
        }
        settings |= dict.fromkeys(["APT::Architecture", "APT::Architectures"], architecture)
        apt = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
        run(*apt, "update")
        run(*apt, "install", "--download-only", "--no-install-recommends", *packages)
        for archive in state.glob("archives/*.deb"):
            run("dpkg", "--extract", archive, folder)


class Arm64:
    def __init__(self, folder):
        self.folder, self.root, self.python = folder, folder / "root", folder / "python"

    def install(self):
        unpack_debian(self.folder / "qemu", "amd64", "qemu-user-static")
        unpack_debian(self.root, "arm64", f"python{PYTHON}", "libstdc++6")
        loader = self.root / "lib/ld-linux-aarch64.so.1"
        loader.unlink(missing_ok=True)  # Its link is absolute, and so leaves the folder.
        loader.symlink_to(f"aarch64-linux-gnu/{loader.name}")
        # LLVM would otherwise read the host's description. This is a Neoverse N1's.
        core = "Features : fp asimd crc32 atomics\nCPU implementer : 0x41\nCPU part : 0xd0c\n\n"
        (self.root / "proc").mkdir(exist_ok=True)
        (self.root / "proc/cpuinfo").write_text(f"processor : 0\n{core}processor : 1\n{core}")
        tags = [f"manylinux{each}_aarch64" for each in ("_2_28", "_2_27", "_2_24", "2014")]
        install_wheels(self.root / f"usr/local/lib/python{PYTHON}/dist-packages", "2.9.1", tags)
        # It stands in `sys.executable`, so that the processes which a test starts are emulated too.
        command = [self.folder / "qemu/usr/bin/qemu-aarch64-static", "-L", self.root]
        command += ["-0", self.python, self.root / f"usr/bin/python{PYTHON}"]
        home = shlex.quote(str(self.root / "usr"))
        self.python.write_text(
            f'#!/bin/sh\nPYTHONHOME={home} exec {shlex.join(map(str, command))} "$@"\n'
        )
        self.python.chmod(0o755)

    def __call__(self, arguments):
        os.environ.setdefault("QEMU_CPU", "neoverse-n1")
        os.environ["PYTHONPATH"] = str(ROOT)
        return subprocess.run([self.python, *arguments]).returncode


class Windows:
    def __init__(self, folder):
        self.folder, self.python = folder, folder / "python"
        os.environ["WINEPREFIX"] = str(folder / "wine")
        os.environ["PYTHONPATH"] = f"Z:{ROOT}"
        os.environ.setdefault("WINEDEBUG", "-all")
        # Microsoft's runtime comes with this Python. With a part of wine's, C++ exceptions in torch
        # corrupt the heap. Without the debugger, a crash ends the run and does not wait.
        runtime = "ucrtbase,vcruntime140,vcruntime140_1,msvcp140,msvcp140_1,msvcp140_2"
        unwanted = "mscoree,mshtml,winemenubuilder.exe,winedbg.exe"
        os.environ["WINEDLLOVERRIDES"] = f"{runtime},msvcp140_atomic_wait=n,b;{unwanted}="
        os.environ["KMP_AFFINITY"] = (
            "disabled"  # Wine 8 cannot tell OpenMP the layout of the cores.
        )

    def install(self):
        if missing := [each for each in ("wine", "micromamba") if not shutil.which(each)]:
            sys.exit(f"Install {' and '.join(missing)} first.")
        create = [
            "micromamba",
            "create",
            "--yes",
            "--quiet",
            "--root-prefix",
            self.folder / "mamba",
        ]
        run(
            *create, "-p", self.python, "--platform=win-64", "-c", "conda-forge", f"python={PYTHON}"
        )
        install_wheels(self.python / "Lib/site-packages", "2.13.0", ["win_amd64"])
        run("wine", "winecfg", "-v", "win10")

    def __call__(self, arguments):
        # Under wine 8, Python can write to a pipe, but not to a Linux file.
        pipes = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
        }
        with subprocess.Popen(["wine", self.python / "python.exe", *arguments], **pipes) as process:
            while output := process.stdout.read1():
                sys.stdout.buffer.write(output)
                sys.stdout.flush()
        return process.returncode


def main(name, folder, *arguments):
    folder = Path(folder).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    os.environ.pop("OPENBLAS_CORETYPE", None)  # It would name the host's processor.
    platform = {"arm64": Arm64, "windows": Windows}[name](folder)
    if not (ready := folder / ".ready").exists():
        platform.install()
        ready.touch()
    return platform(arguments)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
