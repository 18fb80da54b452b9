import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from scipy import optimize

import tem_torch as tt
from tem_torch.cli import main
from tem_torch.cli.overrides import parse_override
from tem_torch.cli.sampler_file import load_sampler

from helpers import assert_mean, quadratic, torchrun

SAMPLERS = Path(__file__).parents[2] / "samplers"
SOURCE = """\
import torch, tem_torch as tt
# A normal about each chain's own centre: ‖x − c‖²/2
kernel = tt.TEM(lambda x, c: (x - c).square().sum(-1) / 2, step_size=0.1, truncation=tt.Ball(50))
x0 = torch.randn(3, 2)
chain_args = (torch.tensor([[0.0], [5.0], [-5.0]]),)
thin = 2
if __name__ == "__main__":
    raise SystemExit("this is for `python FILE` alone")
"""


pytestmark = pytest.mark.filterwarnings("ignore:This summary pools chains")


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_sampler(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(SOURCE, encoding="utf-8")


def expected_draws(rows, draws, seed, **options):
    torch.manual_seed(seed)
    x0, centers = torch.randn(3, 2)[rows], torch.tensor([[0.0], [5.0], [-5.0]])[rows]
    kernel = tt.TEM(lambda x, c: quadratic(x - c), step_size=0.1, truncation=None)
    options = {"thin": 2, "chain_args": (centers,)} | options
    return tt.sample(kernel, x0, draws, seed=seed, **options).samples.numpy()


def test_flags_override_the_file_and_outputs_are_written(capsys):
    flags = "--chains 5 --draws 9 --warmup 4 --thin 3 --seed 8 --device cpu --out draws.npz --plot"
    assert main(["sample", "model.py", *flags.split()]) == 0
    expected = expected_draws([0, 1, 2, 0, 1], 9, 8, thin=3, warmup_steps=4)
    np.testing.assert_array_equal(np.load("draws.npz")["samples"], expected)
    printed = capsys.readouterr().out
    assert "r_hat" in printed
    assert f"{expected[..., 1].mean():.3f}"[:4] in printed.splitlines()[-3]
    assert imread("draws.png").std() > 0.05


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_files_saved_on_windows_are_read(encoding, newline):
    Path("model.py").write_text(SOURCE, encoding=encoding, newline=newline)
    assert main(["sample", "model.py", "--out", "draws.npz"]) == 0
    np.testing.assert_array_equal(
        np.load("draws.npz")["samples"], expected_draws([0, 1, 2], 100, 0)
    )


def test_a_dict_is_saved_by_key_and_a_warning_is_printed(capsys):
    extra = (
        "kernel = kernel.replace(truncation=tt.Ball(1))\nobserve = lambda x: {'file': x[:, 0]}\n"
    )
    Path("model.py").write_text(SOURCE + extra, encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.filters", [])
        assert main(["sample", "model.py", "--out", "draws.npz"]) == 0
    assert np.load("draws.npz")["file"].shape == (3, 100)
    assert capsys.readouterr().err.startswith("tem-torch: TruncationWarning: The region holds")


def test_a_checkpoint_is_taken_up_and_guards_its_settings(capsys):
    command = ["sample", "model.py", "--checkpoint", "run", "--out", "draws.npz"]
    assert main(command) == main(command) == 0
    np.testing.assert_array_equal(
        np.load("draws.npz")["samples"], expected_draws([0, 1, 2], 100, 0)
    )
    assert main([*command, "--thin", "7"]) == 1
    assert "thin was 2 and is now 7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("extra", "flags", "message"),
    [
        ("del kernel", "", "must define kernel"),
        ("kernel = tt.TEM", "", "must define kernel"),
        ("del x0", "", "must define x0"),
        ("x0 = [1, 2]", "--chains 4", "x0 must be a tensor"),
        ("x0 = (", "", "model.py, line 9: SyntaxError: '(' was never closed"),
        ("import no_such_module", "", "line 9: ModuleNotFoundError"),
        ("kernel = kernel.replace(step_size=-1)", "", "line 9: step_size must be positive"),
        ("x0 = torch.zeros(3, 2, 4)", "", "line 3: RuntimeError: The size of tensor"),
        ("kernel = kernel.replace(step_size=9, truncation=None)", "", "non-finite value"),
        ("thin = 'ten'", "", "thin must be an integer"),
        ("", "--device gpu", "--device gpu is not available"),
        ("", "--out absent/draws.npz", "writable folder"),
        ("", "--out draws.csv", "must end in .npz"),
        ("", "--checkpoint model.py", "already uses"),
        ("", "--set thinn=3", "no number to that name at its top level. It assigns thin."),
        ("", "--set x0=3", "--set x0: model.py assigns no number"),
        ("def f():\n    beta = 1\nf()", "--set beta=3", "assigns no number"),
        ("size = 2\ntorch.zeros(size)", "--set size=0.5", "line 10: zeros()"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failing_exit(extra, flags, message, capsys):
    Path("model.py").write_text(SOURCE + extra, encoding="utf-8")
    assert main(["sample", "model.py", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("tem-torch: error: ")
    assert message in line


@pytest.mark.parametrize(
    "arguments",
    [
        *("", "sample", "sample model.py --draws 0", "sample model.py --nope"),
        *(f"sample model.py --set {each}" for each in ("thin", "thin=0,5", "thin=nan", "=3")),
    ],
)
def test_a_bad_flag_gives_one_line(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_python_dash_m_names_a_missing_file():
    done = subprocess.run(
        [sys.executable, "-m", "tem_torch", "sample", "absent.py"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "absent.py is not a file" in done.stderr


def test_under_torchrun_the_chains_are_sharded_and_one_rank_speaks():
    Path("model.py").write_text(SOURCE + "observe = lambda x: x + 100 * len(x)", encoding="utf-8")
    done = torchrun("-m", "tem_torch", "sample", "model.py", "--out", "draws.npz")
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.count("r_hat") == 1
    shard_sizes = np.array([1, 2, 2])[:, None, None]
    expected = expected_draws([0, 1, 2], 100, 0) + 100 * shard_sizes
    np.testing.assert_allclose(np.load("draws.npz")["samples"], expected, atol=1e-4)


def draws_of(sampler, *flags):
    assert main(["sample", str(SAMPLERS / sampler), "--out", "draws.npz", *flags]) == 0
    return {name: torch.from_numpy(part) for name, part in np.load("draws.npz").items()}


def test_the_double_well_sampler():
    assert_mean(draws_of("double_well.py")["squared_norm"], 10.46016, resolves=0.15, bias=0.06)


def test_the_tempering_sampler():
    draws = draws_of("many_wells.py", "--chains", "32", "--draws", "100")
    assert_mean(draws["on_the_right"], 0.844307, resolves=0.04)


def test_the_particle_sampler():
    draws = draws_of("lennard_jones.py", "--chains", "16")
    assert_mean(draws["energy"], -43.14 + 1.5, resolves=1.5, bias=0.05)


def test_the_lattice_sampler():
    draws = draws_of("lattice.py", "--warmup", "400", "--draws", "30", "--chains", "8")
    assert_mean(draws["mean_square"], 0.668, resolves=0.015, bias=0.003)


def test_the_logistic_regression_sampler_is_close_to_the_laplace_approximation():
    draws = draws_of("logistic_regression.py")
    draws = torch.cat([draws["bias"][..., None], draws["weights"]], -1).flatten(0, 1).double()
    call = load_sampler(SAMPLERS / "logistic_regression.py", None, None)

    def energy(point):
        x = {"bias": point[:1], "weights": point[None, 1:]}
        return call["kernel"].potential(x, *(part.double() for part in call["args"]))[0]

    mode = torch.tensor(
        optimize.minimize(lambda point: energy(torch.tensor(point)).item(), np.zeros(4)).x
    )
    sd = torch.autograd.functional.hessian(energy, mode).inverse().diagonal().sqrt()
    assert ((draws.mean(0) - mode).abs() < 0.25 * sd).all()
    torch.testing.assert_close(draws.std(0), sd, rtol=0.06, atol=0)


def test_the_demo_prints_its_estimate_beside_the_reference_and_saves_a_figure():
    printed = subprocess.check_output([sys.executable, SAMPLERS / "rough_potential.py"], text=True)
    estimate, _, error = printed.split("T = 16:")[1].split()[:3]
    assert abs(float(estimate) - 0.4219) < 4 * float(error) < 0.02
    assert "0.4219" in printed
    assert imread("out/rough_potential.png").std() > 0.05
    assert draws_of("rough_potential.py", "--draws", "2", "--chains", "3")["samples"].shape == (
        3,
        2,
        2,
    )


@pytest.mark.parametrize(("flags", "seed"), [([], 7), (["--seed", "0"], 0)])
def test_the_files_seed_holds_unless_a_flag_is_given(flags, seed):
    Path("model.py").write_text(
        SOURCE + f"seed = 7\ntorch.manual_seed({seed})\nx0.normal_()", "utf-8"
    )
    assert main(["sample", "model.py", "--draws", "3", "--out", "draws.npz", *flags]) == 0
    np.testing.assert_array_equal(
        np.load("draws.npz")["samples"], expected_draws([0, 1, 2], 3, seed)
    )


@pytest.mark.filterwarnings("always")
def test_a_setting_under_another_name_is_pointed_out(capsys):
    extra = "warmup = 500\nthinning = 3\nn_samples = 4\ndata = torch.zeros(n_samples)\n"
    Path("model.py").write_text(SOURCE + extra, "utf-8")
    assert main(["sample", "model.py", "--draws", "3"]) == 0
    thinning, warmup = capsys.readouterr().err.splitlines()
    assert thinning.endswith("sets thinning, which nothing reads. The setting is called thin.")
    assert warmup.endswith("called warmup_steps.")


def test_set_reaches_every_later_line():
    extra = "shift = 1.0\nmoved = 2 * shift\nobserve = lambda x: x + moved"
    Path("model.py").write_text(SOURCE + extra, "utf-8")
    flags = "--set shift=-2.5e1 --set thin=9 --set thin=3 --draws 4 --out draws.npz"
    assert main(["sample", "model.py", *flags.split()]) == 0
    expected = expected_draws([0, 1, 2], 4, 0, thin=3) - 50
    np.testing.assert_array_equal(np.load("draws.npz")["samples"], expected)


@pytest.mark.parametrize(
    ("lines", "given", "expected"),
    [
        ("a = 1.0", "3", 3.0),
        ("a = 1", "1e3", 1000),
        ("a = 1", " 0.5 ", 0.5),
        ("a = False", "true", True),
        ("a: float = -1 / 3", "inf", float("inf")),
        ("b, (a, c) = 1, (2, 3)", "7", 7),
        ("a = b = 2\na = a * b\na += 1", "5", 11),
        ("a = 1\na = 2", "5", 5),
        ("if thin:\n    a = 1", "2_000", 2000),
        ("a = 1\nclass C:\n    a = 2\na *= C.a", "5", 10),
    ],
)
def test_set_follows_the_ways_to_assign_a_number(lines, given, expected):
    Path("model.py").write_text(f"{SOURCE}{lines}\nargs = (a,)", "utf-8")
    (found,) = load_sampler(Path("model.py"), None, None, [parse_override(f"a={given}")])["args"]
    assert (found, type(found)) == (expected, type(expected))


def test_more_draws_extend_a_finished_checkpoint():
    command = ["sample", "model.py", "--checkpoint", "run", "--out", "draws.npz", "--draws"]
    assert main([*command, "10"]) == main([*command, "25"]) == 0
    np.testing.assert_array_equal(np.load("draws.npz")["samples"], expected_draws([0, 1, 2], 25, 0))


def test_arviz_reads_the_netcdf_output():
    arviz = pytest.importorskip("arviz")
    Path("model.py").write_text(
        SOURCE + "observe = lambda x: {'a/x': x, 'up': x[:, 0] > 0}", "utf-8"
    )
    assert main(["sample", "model.py", "--out", "draws.nc"]) == 0
    posterior, expected = arviz.from_netcdf("draws.nc").posterior, expected_draws([0, 1, 2], 100, 0)
    assert posterior["up"].dims == ("chain", "draw")
    np.testing.assert_array_equal(posterior["a.x"], expected)
    np.testing.assert_array_equal(posterior["up"], expected[..., 0] > 0)


def test_netcdf_output_never_costs_a_run(capsys, monkeypatch):
    pytest.importorskip("arviz")
    Path("model.py").write_text(SOURCE + "observe = lambda x: {'draw': x}", "utf-8")
    assert main(["sample", "model.py", "--out", "draws.nc"]) == 1
    assert "the draws are in draws.nc.npz" in capsys.readouterr().err
    assert np.load("draws.nc.npz")["draw"].shape == (3, 100, 2)
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    assert main(["sample", "absent.py", "--out", "draws.nc"]) == 1
    assert "pip install h5netcdf" in capsys.readouterr().err


def test_a_file_with_groups_keeps_them_whatever_the_chains(tmp_path):
    file, out = tmp_path / "scan.py", tmp_path / "draws.npz"
    file.write_text(
        "import torch, tem_torch as tt\n"
        "kernel = tt.MALT(lambda x, at: (x[:, 0] - at) ** 2 / 2)\n"
        "x0, chain_args, groups = torch.zeros(2, 1), (torch.tensor([0.0, 50.0]),), 2\n"
    )
    assert main(["sample", str(file), "--chains", "32", "--out", str(out)]) == 0
    means = np.load(out)["samples"].reshape(2, -1).mean(1)
    assert means == pytest.approx([0, 50], abs=0.15)
