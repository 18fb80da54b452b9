import errno
import itertools
import json
import os
import random
import shutil
import signal
import stat
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tem_torch as tt
from tem_torch.sampling import checkpoint as checkpoint_module

from helpers import KERNELS, assert_identical, quadratic, quartic, slow_for

FIXTURES = Path(__file__).parents[1] / "fixtures"


def mixed(x):
    return tt.targets.DoubleWell(2)(x["radial"]) + x["site"] ** 4


def mixed_start():
    return {"radial": torch.ones(5, 2), "site": torch.zeros(5)}


@pytest.mark.parametrize("Kernel", KERNELS)
def test_37_steps_then_save_load_and_63_equal_100(Kernel, tmp_path, device):
    kernel, x0 = Kernel(mixed, preconditioner="dense"), mixed_start()
    x0 = {key: value.to(device) for key, value in x0.items()}
    options = {"warmup_steps": 300, "seed": 2**64 - 1}
    whole = tt.sample(kernel, x0, thin=100, **options)
    tt.sample(kernel, x0, thin=37, **options).state.save(tmp_path / "state")
    rest = tt.sample(kernel, tt.ChainState.load(tmp_path / "state"), thin=63)
    assert_identical(rest.samples, whole.samples)
    assert os.listdir(tmp_path) == ["state"]


class Interrupting:
    """An energy that stops the run at a given call."""

    def __init__(self, energy, calls=None, error=KeyboardInterrupt):
        self.energy, self.limit, self.error, self.calls = energy, calls, error, 0

    def __call__(self, x, *args):
        self.calls += 1
        if self.calls == self.limit:
            raise self.error
        return self.energy(x, *args)


@pytest.fixture
def _always_due(monkeypatch):
    monkeypatch.setattr(checkpoint_module.Checkpoint, "due", lambda _self: True)


def assert_same_run(run, expected):
    assert_identical(run.samples, expected.samples)
    assert_identical(run.state.position, expected.state.position)
    for name in "truncated_fraction", "nonfinite", "acceptance_rate", "step_size":
        assert_identical(getattr(run.report, name), getattr(expected.report, name))
    assert run.report.warnings == expected.report.warnings


@pytest.mark.usefixtures("_always_due")
@pytest.mark.parametrize("Kernel", slow_for([tt.TEM, tt.MALA, tt.BAOAB], tt.TEM, tt.MALA))
def test_a_run_that_keeps_crashing_ends_like_an_unbroken_one(Kernel, tmp_path):
    def run(energy, **options):
        kernel = Kernel(energy, preconditioner="diag")
        options["compile"] = False  # As it must be for the energy that counts its calls.
        return tt.sample(kernel, mixed_start(), 60, thin=7, warmup_steps=1000, seed=1, **options)

    expected, steps_reached = run(mixed), []
    for calls in 150, 170, 210, 250, 700, 300, 300, 300, 300, 300:
        try:
            run(Interrupting(mixed, calls, MemoryError), checkpoint=tmp_path / "run")
        except MemoryError:
            steps_reached.append(tt.ChainState.load(tmp_path / "run").step)
    assert steps_reached == sorted(steps_reached)
    assert steps_reached.count(0) >= 3
    assert any(1000 < step < 1420 for step in steps_reached)
    assert_same_run(run(mixed, checkpoint=tmp_path / "run"), expected)

    finished = Interrupting(mixed)
    assert_same_run(run(finished, checkpoint=tmp_path / "run"), expected)
    assert finished.calls < 10
    assert sorted(os.listdir(tmp_path)) == ["run", "run.draws"]


@pytest.mark.usefixtures("_always_due")
@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA])
def test_a_native_run_that_keeps_crashing_ends_like_an_unbroken_one(Kernel, tmp_path, monkeypatch):
    def run(**options):
        kernel = Kernel(mixed, preconditioner="diag")
        return tt.sample(kernel, mixed_start(), 300, thin=500, warmup_steps=1000, seed=1, **options)

    def write_twice(*arguments, write=checkpoint_module.Checkpoint.write):
        write(*arguments)
        if next(writes) % 2:
            raise MemoryError

    expected, writes, steps_reached = run(), itertools.count(), []
    assert expected.report.compiler == "native"
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint_module.Checkpoint, "write", write_twice)
        while not steps_reached or steps_reached[-1] <= 1000:
            with pytest.raises(MemoryError):
                run(checkpoint=tmp_path / "run")
            steps_reached.append(tt.ChainState.load(tmp_path / "run").step)
    assert steps_reached.count(0) >= 3
    assert steps_reached[-1] < expected.state.step
    assert_same_run(run(checkpoint=tmp_path / "run", compile=False), expected)


def test_warm_up_is_taken_up_from_its_middle(tmp_path):
    def calls_to_finish(path, stop=None):
        energy = Interrupting(quartic, stop)
        tt.sample(tt.TEM(energy), torch.zeros(4, 2), seed=0, checkpoint=path)
        return energy.calls

    with pytest.raises(KeyboardInterrupt):
        calls_to_finish(tmp_path / "broken", stop=900)
    assert calls_to_finish(tmp_path / "broken") < calls_to_finish(tmp_path / "whole") - 700


def test_ctrl_c_saves_the_steps_so_far_with_their_counts_flags_and_seed(tmp_path):
    def energy(x, poison):
        return quadratic(x) + 0 * torch.where(poison & (x[:, 0] > 1), torch.nan, x[:, 0])

    def run(energy, **options):
        kernel = tt.TEM(energy, step_size=0.02, truncation=tt.Box(-1.5, 1.5))
        options |= {"chain_args": (torch.arange(30) < 10,), "nonfinite": "flag"}
        options["observe"] = lambda x: {"x": x.bfloat16(), "up": x[:, 0] > 0}
        with pytest.warns(tt.TruncationWarning):
            return tt.sample(kernel, torch.zeros(30, 3), 70, thin=3, **options)

    torch.manual_seed(1)
    expected = run(energy)
    assert 0 < expected.samples["up"][:, 30].isnan().sum() < expected.report.nonfinite.sum()
    torch.manual_seed(1)
    with pytest.raises(KeyboardInterrupt):
        run(Interrupting(energy, 120), checkpoint=tmp_path / "run")
    assert tt.ChainState.load(tmp_path / "run").step == 96
    assert_same_run(run(energy, checkpoint=tmp_path / "run"), expected)


def test_a_warning_from_warm_up_is_given_again_after_a_restart(tmp_path):
    kernel = tt.TEM(torch.distributions.Cauchy(0.0, 1.0))
    for _ in range(2):
        with pytest.warns(tt.ConvergenceWarning, match="heavy-tailed"):
            run = tt.sample(
                kernel, torch.zeros(4, 1), warmup_steps=200, checkpoint=tmp_path / "run"
            )
        assert "heavy-tailed" in str(run.report)


def scaled(x, scale=1.0):
    return scale * quadratic(x)


def call(path, kernel=None, **changes):
    kernel = tt.TEM(
        **{"potential": scaled, "step_size": 0.5, "truncation": tt.Ball(9)} | (kernel or {})
    )
    options = {"kernel": kernel, "init": torch.zeros(3, 2), "num_samples": 90, "seed": 0}
    return tt.sample(**options | changes, checkpoint=path)


def contents_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"kernel": {"step_size": 0.25}}, "step_size was 0.5 and is now 0.25"),
        ({"kernel": {"step_size": lambda step: 0.5}}, "step_size"),
        ({"kernel": {"temperature": 2}}, "temperature"),
        ({"kernel": {"truncation": tt.Ball(9, 0.1)}}, "truncation"),
        ({"kernel": {"preconditioner": [1.0, 2.0]}}, "preconditioner"),
        (
            {"kernel": {"potential": lambda x: 1.01 * quadratic(x)}},
            "potential or drift gives other",
        ),
        ({"args": (2.0,)}, "args"),
        ({"seed": 1}, "seed was 0"),
        ({"thin": 2}, "thin"),
        ({"num_samples": 89}, "num_samples"),
        ({"num_samples": 91, "thin": 7}, "thin was 1 and is now 7. It"),
        ({"warmup_steps": 1}, "warmup_steps"),
        ({"init": torch.ones(3, 2)}, "x0"),
        ({"init": torch.zeros(3, 2).double()}, "float32"),
        ({"observe": lambda x: x[:, 0]}, "observe"),
        ({"observe": torch.abs}, "observe"),
    ],
)
def test_changed_settings_are_refused_and_nothing_is_overwritten(change, named, tmp_path):
    call(tmp_path / "run")
    before = contents_of(tmp_path)
    with pytest.raises(ValueError, match=f"another call: .*{named}"):
        call(tmp_path / "run", **change)
    assert contents_of(tmp_path) == before


def test_a_random_energy_can_resume(tmp_path):
    kernel = {"potential": lambda x: quadratic(x - torch.randn(2))}
    assert_identical(call(tmp_path / "run", kernel).samples, call(tmp_path / "run", kernel).samples)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(name=st.sampled_from(["run", "run.draws"]), where=st.floats(0, 0.999), cut=st.booleans())
def test_damage_is_refused_or_harmless_and_never_overwritten(name, where, cut, tmp_path):
    expected = call(tmp_path / "run")
    intact = (tmp_path / name).read_bytes()
    index = int(where * len(intact))
    rest = b"" if cut else bytes([intact[index] ^ 0x24]) + intact[index + 1 :]
    (tmp_path / name).write_bytes(intact[:index] + rest)
    before = contents_of(tmp_path)
    try:
        outcome = call(tmp_path / "run")
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "damaged" in outcome
    else:  # A zip has fields, such as dates, that nothing reads.
        assert (name, cut) == ("run", False)
        assert_same_run(outcome, expected)
    assert contents_of(tmp_path) == before
    (tmp_path / name).write_bytes(intact)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_files_are_refused_and_their_code_is_not_run(tmp_path):
    torch.save(Trap(tmp_path / "ran"), tmp_path / "pickle")
    call(None).state.save(tmp_path / "state")
    (tmp_path / "new.draws").write_text("my notes")
    call(tmp_path / "lost")
    (tmp_path / "lost.draws").unlink()
    with zipfile.ZipFile(tmp_path / "future", "w") as archive:
        archive.writestr("contents.json", json.dumps({"format": "tem-torch", "version": 2}))
    before = contents_of(tmp_path)
    refusals = {
        "pickle": "not a tem-torch file",
        "state": "a saved state, not a checkpoint",
        "new": "a checkpoint needs this name",
        "lost": "lost.draws, are missing",
        "future": "version 2.*Upgrade",
        ".": "is a folder",
    }
    for name, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            call(tmp_path / name)
    with pytest.raises(ValueError, match="not a tem-torch file"):
        tt.ChainState.load(tmp_path / "pickle")
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        call(tmp_path / "absent" / "run")
    assert contents_of(tmp_path) == before


@pytest.mark.usefixtures("_always_due")
@pytest.mark.parametrize("failing_write", [2, 3, 4, 5])
def test_a_full_disk_loses_nothing_already_saved(failing_write, tmp_path, monkeypatch):
    writes = []

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            return
        writes.append(descriptor)
        if len(writes) == failing_write:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 5)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*resume.*run"):  # noqa: PT012
        patch.setattr(os, "fsync", fsync)
        call(tmp_path / "run")
    assert tt.ChainState.load(tmp_path / "run").step == 32 * (failing_write // 2 - 1)
    assert_same_run(call(tmp_path / "run"), call(None))
    assert sorted(os.listdir(tmp_path)) == ["run", "run.draws"]


@pytest.mark.usefixtures("_always_due")
def test_a_write_costs_the_same_late_in_a_run_as_early(tmp_path, monkeypatch):
    sizes, read = [], checkpoint_module.archive.as_bytes

    def counting(tensor):
        sizes.append(tensor.nbytes)
        return read(tensor)

    monkeypatch.setattr(checkpoint_module.archive, "as_bytes", counting)
    call(tmp_path / "run", num_samples=3200, compile=False)
    assert max(sizes) == 32 * 3 * 2 * 4
    assert (tmp_path / "run").stat().st_size < 4500


def version_1_call(checkpoint):
    kernel = tt.BAOAB(mixed, step_size=0.1, preconditioner=[1.0, 0.5, 2.0])
    return tt.sample(kernel, mixed_start(), 20, thin=5, seed=7, checkpoint=checkpoint)


def test_a_version_1_state_opens_whole():
    state = tt.ChainState.load(FIXTURES / "v1.state")
    expected = json.loads((FIXTURES / "v1.json").read_text())
    assert {key: value.tolist() for key, value in state.position.items()} == expected["position"]
    assert (state.step, state.seed, state.backend) == (310, 7, "eager")
    assert (state.step_size, str(state.region)) == (expected["step_size"], expected["region"])
    assert state.preconditioner.tolist() == expected["preconditioner"]
    moved, _ = tt.LeimkuhlerMatthews(mixed, preconditioner="dense").step(state)
    torch.testing.assert_close(moved.position["site"], torch.tensor(expected["next_site"]))


def test_a_version_1_checkpoint_carries_on(tmp_path):
    for name in "v1.checkpoint", "v1.checkpoint.draws":
        shutil.copy(FIXTURES / name, tmp_path)
    assert tt.ChainState.load(tmp_path / "v1.checkpoint").step == 64
    resumed = version_1_call(tmp_path / "v1.checkpoint")
    torch.testing.assert_close(resumed.samples, version_1_call(None).samples, rtol=0, atol=1e-4)


def test_a_version_1_checkpoint_from_the_middle_of_warm_up_carries_on(tmp_path):
    shutil.copy(FIXTURES / "v1.warmup", tmp_path)
    energy = Interrupting(quadratic)
    kernel = tt.TEM(energy, preconditioner="diag")
    run = tt.sample(kernel, torch.zeros(5, 2), seed=7, checkpoint=tmp_path / "v1.warmup")
    assert run.report.step_size == pytest.approx(0.02, rel=0.25)
    assert energy.calls < 1500


KILLED = """
import sys, torch, tem_torch as tt
from tem_torch.sampling import checkpoint
checkpoint._SHORTEST_INTERVAL_SECONDS, checkpoint._LARGEST_SHARE_OF_TIME = 0.0, 0.5
def announce(*arguments, read=checkpoint.Checkpoint.read):
    print("running", flush=True)
    return read(*arguments)
checkpoint.Checkpoint.read = announce
kernel = tt.MALA(tt.targets.DoubleWell(10), preconditioner="diag")
options = dict(warmup_steps=4000, seed=3, progress=False, compile=sys.argv[2] == "True")
x0 = torch.full((32, 10), 50.0)
run = tt.sample(kernel, x0, 3000, thin=int(sys.argv[3]), checkpoint=sys.argv[1], **options)
torch.save(run.samples, sys.argv[1] + ".result")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("compile", "thin"), [(False, 20), (True, 8000)])
def test_twenty_sigkills_change_no_draw(compile, thin, tmp_path):
    def last_write():
        return (tmp_path / "killed").exists() and (tmp_path / "killed").stat().st_mtime_ns

    def start(name):
        command = [sys.executable, "-c", KILLED, tmp_path / name, str(compile), str(thin)]
        return subprocess.Popen(command, stdout=subprocess.PIPE)

    with start("whole") as process:
        assert process.wait() == 0
    moments, steps = random.Random(0), set()
    for life in range(20):
        writes = {last_write()}
        with start("killed") as process:
            process.stdout.readline()
            # Most lives get somewhere, however long compiling takes. The first write may only
            # repeat a warm-up's last, so they wait for two.
            while life % 4 and len(writes) < 3 and process.poll() is None:
                time.sleep(0.005)
                writes.add(last_write())
            time.sleep(moments.uniform(0, 0.4))
            process.kill()
            assert process.wait() == -signal.SIGKILL, "the run ended before it could be killed"
        if (tmp_path / "killed").exists():
            steps.add(tt.ChainState.load(tmp_path / "killed").step)
    assert len(steps) >= 6
    with start("killed") as process:
        assert process.wait() == 0
    assert_identical(*(torch.load(tmp_path / f"{name}.result") for name in ("killed", "whole")))


def test_an_energy_that_changed_only_away_from_the_start_is_refused(tmp_path):
    def call(energy):
        kernel = tt.TEM(energy, step_size=0.1, truncation=None)
        tt.sample(kernel, torch.zeros(8, 2), 5, seed=0, checkpoint=tmp_path / "run")

    call(quadratic)
    with pytest.raises(ValueError, match="from x0, gives other values"):
        call(lambda x: quadratic(x) + quadratic((x - 2).relu()))
