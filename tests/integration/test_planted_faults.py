"""`make test-faults` is seldom run, and a rewrite would otherwise leave its faults behind."""

import runpy

import pytest

from manual import ROOT

PLANTED = runpy.run_path(ROOT / "tests" / "planted_faults.py")


@pytest.mark.parametrize("area", PLANTED["FAULTS"])
def test_each_fault_fits_the_source_and_leaves_it_valid(area):
    for file, true, fault, tests in PLANTED["FAULTS"][area]:
        path, _ = PLANTED["located"](ROOT, file, true, tests)
        compile(path.read_text("utf-8").replace(true, fault), path, "exec")
