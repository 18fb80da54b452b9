"""What a run of hours meets: corrected data, a second copy, other programs, limits and logs."""

import itertools
import os
import signal
import stat
import subprocess
import sys
import threading
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import tem_torch as tt
from tem_torch._util import archive, memory
from tem_torch.pyro import posterior
from tem_torch.sampling import diagnosis, fingerprint, plan
from tem_torch.sampling.progress import progress_bar

from helpers import assert_identical, quadratic

GIB = 2**30


def short_run(path, energy=quadratic):
    kernel = tt.TEM(energy, step_size=1e-6, truncation=None)
    return tt.sample(kernel, torch.zeros(4, 2), 40, seed=0, checkpoint=path, compile=False)


@pytest.mark.parametrize("corrected", ["observed", "covariate", "list"])
def test_a_posteriors_checkpoint_is_refused_once_one_datum_is_corrected(corrected, tmp_path):
    data = {"observed": torch.full((40, 25), 30.0), "covariate": torch.ones(25)}
    data["list"] = [0.0] * 25

    def model(y):
        level = pyro.sample("level", dist.Normal(0.0, 100.0).expand([40, 1]).to_event(2))
        mean = level * data["covariate"] + torch.tensor(data["list"])
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(2), obs=y)

    def run():
        options = {"num_samples": 3, "num_chains": 2, "warmup_steps": 0, "compile": False}
        path = tmp_path / "run"
        return tt.sample_posterior(
            model, (data["observed"],), step_size=1e-3, checkpoint=path, **options
        )

    assert_identical(run().samples, run().samples)
    (data[corrected][7] if corrected == "observed" else data[corrected])[3] += 0.002
    with pytest.raises(ValueError, match=r"another call: the data .* have changed"):
        run()


def test_an_energys_data_may_differ_by_rounding_but_not_by_one_value(tmp_path):
    def energy_of(data):
        calls, last = torch.zeros(2), [torch.zeros(4, 2)]

        def energy(x):
            calls.add_(1)
            last[0] = x.detach() + 0 * last[0]
            return quadratic(x - data.mean(0))

        return energy

    data = torch.randn(500_000, 2)
    first = short_run(tmp_path / "run", energy_of(data))
    again = short_run(tmp_path / "run", energy_of(data * 3 / 3))
    assert_identical(again.samples, first.samples)
    swapped = data.index_copy(0, torch.tensor([7, 9]), data[[9, 7]])
    data[123_456, 1] += 0.01
    for changed in data, swapped:
        with pytest.raises(ValueError, match="have changed"):
            short_run(tmp_path / "run", energy_of(changed))


def test_a_second_writer_is_refused_and_the_first_carries_on(tmp_path):
    calls = itertools.count()

    def energy(x):
        if next(calls) == 30:
            with pytest.raises(ValueError, match=r"Another run is writing .*run"):
                short_run(tmp_path / "run")
        return quadratic(x)

    assert_identical(short_run(tmp_path / "run", energy).samples, short_run(None).samples)
    assert sorted(os.listdir(tmp_path)) == ["run", "run.draws"]


def test_a_killed_process_leaves_no_lock(tmp_path):
    hold = "import sys, filelock; held = filelock.FileLock(sys.argv[1]); held.acquire(); "
    command = [sys.executable, "-c", hold + "print(flush=True); input()", tmp_path / "run.lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="Another run"):
            short_run(tmp_path / "run")
        holder.kill()
    assert_identical(short_run(tmp_path / "run").samples, short_run(None).samples)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot sync a folder")
def test_a_save_syncs_the_folder_once_the_file_has_its_name(tmp_path, monkeypatch):
    listings = []

    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            listings.append(os.listdir(descriptor))

    monkeypatch.setattr(os, "fdatasync", sync, raising=False)
    short_run(None).state.save(tmp_path / "state")
    assert listings == [["state"]]


@pytest.mark.parametrize("refusals", [3, 10**6])
def test_a_run_survives_a_reader_that_blocks_its_saves(refusals, tmp_path, monkeypatch, recwarn):
    def replace(draft, path, replace=Path.replace):
        if path.exists() and next(attempts) < refusals:
            raise PermissionError(13, "Access is denied")
        return replace(draft, path)

    attempts = itertools.count()
    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(archive, "_WAIT_SECONDS", 0)
    assert_identical(short_run(tmp_path / "run").samples, short_run(None).samples)
    saved = tt.ChainState.load(tmp_path / "run").step
    assert (saved, bool(recwarn)) == ((40, False) if refusals == 3 else (0, True))
    assert_identical(short_run(tmp_path / "run").samples, short_run(None).samples)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "use", "cached"),
    [
        ("0::", "", "memory.max", "memory.current", "inactive_file"),
        (
            "5:cpu,memory:",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_active_file",
        ),
    ],
)
def test_the_limit_of_an_outer_cgroup_binds(
    line, folder, limit, use, cached, tmp_path, monkeypatch
):
    for group, most in ("job", GIB // 2), ("job/step", "max"), ("job/step/task", 9 * GIB):
        (files := tmp_path / folder / group).mkdir(parents=True)
        (files / limit).write_text(f"{most}\n")
        (files / use).write_text(f"{GIB // 2}\n")
        (files / "memory.stat").write_text(f"anon 5\n{cached} {GIB // 8}\n")
    (tmp_path / "own").write_text(f"{line}/job/step/task\n3:pids:/\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    assert memory.available_bytes(torch.device("cpu")) == GIB // 8


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_an_output_beyond_ulimit_is_refused():
    import psutil

    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + GIB // 4, before[1]))
    try:
        with pytest.raises(ValueError, match=r"would take 0\.5 GiB, but 0\.[23] GiB"):
            tt.sample(tt.TEM(quadratic), torch.zeros(1024, 128), 1024)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


def interrupt(*_arguments, **_options):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("owner", "stage", "draws"),
    [
        (plan.Plan, "observer", 0),
        (fingerprint, "drift_signatures", 0),
        (diagnosis.Diagnosis, "faults", 40),
        (diagnosis, "make_report", 40),
    ],
)
def test_ctrl_c_carries_the_draws_at_any_stage(owner, stage, draws, tmp_path, monkeypatch):
    whole = short_run(None)
    monkeypatch.setattr(owner, stage, interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        short_run(tmp_path / "run")
    assert_identical(caught.value.samples, whole.samples[:, :draws])
    assert caught.value.state.step == draws


@pytest.mark.parametrize(("stage", "draws"), [("make_kernel", 0), ("find_faults", 5)])
def test_ctrl_c_carries_a_posteriors_own_values_at_any_stage(stage, draws, monkeypatch):
    def run():
        def model():
            pyro.sample("rate", dist.Gamma(2.0, 1.0))

        options = {"num_chains": 3, "num_samples": 5, "warmup_steps": 0, "compile": False}
        return tt.sample_posterior(model, step_size=0.1, seed=0, **options)

    whole = run()
    monkeypatch.setattr(posterior, stage, interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        run()
    assert_identical(caught.value.samples["rate"], whole.samples["rate"][:, :draws])


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_ctrl_c_stops_w1_while_the_solver_is_at_work(monkeypatch, request):
    import ot

    # A shell's background job is started with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def solve(*arguments, emd=ot.emd, **options):
        threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            return emd(*arguments, **options)
        finally:
            solved.set()

    solved = threading.Event()
    monkeypatch.setattr(ot, "emd", solve)
    with pytest.raises(KeyboardInterrupt):
        tt.diagnostics.w1(*torch.randn(2, 2000, 2))
    assert not solved.is_set()
    solved.wait()


def test_a_day_of_progress_takes_few_lines_of_a_log(capsys, monkeypatch):
    minutes = 0
    monkeypatch.setattr("tqdm.std.time", lambda: 60.0 * minutes)
    with progress_bar(True, 1440) as update:
        while (minutes := minutes + 1) <= 1440:
            update(1)
    assert 10 < capsys.readouterr().err.count("\r") < 50
