"""On Windows, output that goes to a file has an encoding such as cp1252, which has no π."""

import io
import sys

import pytest
import torch

import tem_torch as tt
from tem_torch.cli import main

ANGLE = """import torch, tem_torch as tt
kernel, x0 = tt.TEM(lambda x: -x.cos().sum(-1)), torch.zeros(64, 1)
"""


def narrow_output(monkeypatch):
    file = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file, "cp1252", write_through=True))
    return file


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
def test_a_report_and_the_command_print_all_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    file = narrow_output(monkeypatch)
    print(tt.sample(tt.TEM(lambda x: -x.cos().sum(-1)), torch.zeros(64, 1), 20, seed=0).report)
    assert rb"2\u03c0" in file.getvalue()
    (sampler := tmp_path / "angle.py").write_text(ANGLE)
    assert main(["sample", str(sampler), "--draws", "20"]) == 0
    assert file.getvalue().count(rb"2\u03c0") == 2
