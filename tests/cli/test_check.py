"""`tem-torch check` must report what is wrong, however it goes wrong."""

import argparse
import sys

import pytest
import torch

import tem_torch as tt
from tem_torch._util.cache import Cache
from tem_torch.backends.native import stepper
from tem_torch.cli import check
from tem_torch.cli.check import parts, trials
from tem_torch.compiler.native import normals

CPU = torch.device("cpu")


def report(capsys, device="cpu"):
    code = check.check(argparse.Namespace(device=device))
    text = capsys.readouterr().out
    assert text.isascii()
    assert (text.split()[0], text.split()[-1]) == ("```text", "```")
    return code, text


@pytest.mark.slow
def test_this_machine_is_well(capsys):
    code, text = report(capsys)
    assert code == 0, text
    for name in torch.__version__, "eager: MALT", "native: tempering", "times a plain loop":
        assert name in text


def test_a_missing_device_is_one_line(capsys):
    code, text = report(capsys, "cuda:99")
    assert (code, text.count("FAILED")) == (1, 1)
    assert "cuda:99 is not available" in text


CRASHING = f"""
import faulthandler, sys
print("noise of a library")
print({parts.MARK!r} + '["first", "ok", "\\\\u03c0"]')
if sys.argv[1] == "eager":
    print({parts.MARK!r} + '["second", null, ""]', flush=True)
    faulthandler._sigsegv()
"""


def test_a_crash_is_a_line_and_the_other_parts_still_run(capsys, monkeypatch):
    monkeypatch.setattr(check, "_program", lambda: CRASHING)
    code, text = report(capsys)
    assert (code, text.count("ok      first"), text.count("FAILED")) == (1, len(parts.PARTS), 1)
    assert "FAILED  second" in text
    assert "fatal" in text.lower()


def test_a_part_that_hangs_is_ended(capsys, monkeypatch):
    monkeypatch.setattr(check, "_program", lambda: "import time; time.sleep(60)")
    monkeypatch.setattr(check, "_LONGEST_PART", 0.2)
    code, text = report(capsys)
    assert code == 1
    assert "had not ended" in text


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
def test_wrong_native_code_fails_its_trials(monkeypatch):
    assert "exactly 0.676" in trials.variance(tt.TEM, "native", CPU)
    right = normals.normal_pair
    monkeypatch.setattr(normals, "normal_pair", lambda *given: [1.2 * e for e in right(*given)])
    monkeypatch.setattr(stepper, "_steps", Cache(64))
    with pytest.raises(trials.Wrong, match="variance"):
        trials.variance(tt.TEM, "native", CPU)
    with pytest.raises(trials.Wrong, match="from the CPU's draws"):
        trials.same_draws("native", CPU, torch.float32)


def test_a_compiler_that_is_not_installed_is_skipped(monkeypatch):
    monkeypatch.setenv("CXX", f"no-compiler-for-{sys.platform}")
    (line,) = parts.run_part("inductor", "cpu")
    assert line.status == parts.SKIPPED
    assert "C++ compiler" in line.detail
