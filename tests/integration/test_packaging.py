"""The package as a user installs it, away from the checkout."""

import os
import subprocess
import sys

import pytest

from manual import ROOT, snippets


def run(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, **options
    )


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_the_readmes_first_example_runs_from_an_install(source, tmp_path):
    site = tmp_path / "site"
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    options = "--no-deps", "--no-build-isolation", "--no-index", "--target", site
    run(sys.executable, "-m", "pip", "install", *options, requirement)
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {
        "bin",
        "tem_torch",
    }
    assert (site / "tem_torch" / "py.typed").exists()

    script = snippets((ROOT / "README.md").read_text("utf-8"))[0] + "\nprint(tt.__file__)"
    installed = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", script, **installed).stdout
    assert run(site / "bin" / "tem-torch", "--version", **installed).stdout.startswith("tem-torch ")
