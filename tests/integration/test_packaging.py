"""The package as a user installs it, away from the checkout."""

import os
import subprocess
import sys

import pytest

from manual import ROOT, TUTORIAL, snippets


def run(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, **options
    )


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_the_readme_and_the_tutorial_run_compiled_from_an_install(source, tmp_path):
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

    # With nothing on the path, there is no C++ compiler.
    variables = {name: value for name, value in os.environ.items() if name not in ("CXX", "CC")}
    installed = {
        "cwd": tmp_path,
        "env": variables | {"PYTHONPATH": str(site), "PATH": str(tmp_path)},
    }
    pages = [snippets(page.read_text("utf-8")) for page in (ROOT / "README.md", TUTORIAL)]
    script = "\n".join([*pages[0], *pages[1], "print(tt.__file__)"])
    printed = run(sys.executable, "-c", script, **installed).stdout
    assert str(site) in printed
    assert printed.count("compiled (native)") == printed.count("backend") == 3
    assert run(site / "bin" / "tem-torch", "--version", **installed).stdout.startswith("tem-torch ")
