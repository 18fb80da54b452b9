"""NVIDIA's own assembler takes the kernels' PTX, for three generations of cards."""

import re
import shutil
import subprocess
import sys

import pytest
import torch

import tem_torch as tt
from tem_torch import targets

from helpers import KERNELS
from native import KERNEL, scheduled

pytestmark = [
    pytest.mark.skipif(sys.platform == "darwin", reason="NVIDIA has no tools for macOS"),
    pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::tem_torch.TruncationWarning"),
    pytest.mark.xdist_group("ptxas"),
]

CARDS = "sm_75", "sm_80", "sm_90"
TARGETS = {
    "DoubleWell": lambda: targets.DoubleWell(32),
    "FortyGaussians": targets.FortyGaussians,
    "Gaussian": lambda: targets.Gaussian(torch.zeros(32), torch.eye(32) + 0.5),
    "GaussianMixture": lambda: targets.GaussianMixture(torch.eye(4), torch.eye(4) + 0.5),
    "LennardJones": lambda: targets.LennardJones(10),
    "ManyWell": targets.ManyWell,
    "MuellerBrown": targets.MuellerBrown,
    "PaperExample": targets.PaperExample,
    "ScalarDrift": lambda: targets.ScalarDrift("modulated"),
}


@pytest.fixture(scope="module")
def ptxas(pytestconfig):
    if installed := shutil.which("ptxas"):
        return installed
    folder = pytestconfig.cache.mkdir("ptxas")
    if not shutil.which("ptxas", path=(tools := folder / "nvidia/cuda_nvcc/bin")):
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
        subprocess.run([*pip, "nvidia-cuda-nvcc-cu12"], check=True)
    return shutil.which("ptxas", path=tools)


@pytest.fixture
def assert_assembles(ptxas, tmp_path):
    def check(code):
        # The driver may fuse or approximate whatever has no rounding of its own.
        assert not re.search(r"\.(approx|ftz|full)|\b(add|sub|mul|mad)\.f\d\d", code)
        assert not re.search(r"\.extern|\b(ld|st)\.[bfsu]\d", code), "it is not self-contained"
        (source := tmp_path / "kernel.ptx").write_text(code)
        for card in CARDS:
            command = [ptxas, "-v", f"-arch={card}", source, "-o", tmp_path / "kernel.cubin"]
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert set(re.findall(r"(\d+) bytes spill", done.stderr)) == {"0"}, done.stderr

    return check


def kernels_of(name, make, dtype=torch.float32, **options):
    target = TARGETS[name]()
    kernel = target.kernel() if name == "PaperExample" else make(target.to(dtype))
    with scheduled(KERNEL) as stand_in:
        tt.sample(kernel, target.start(4).to(dtype), seed=0, compile="native", **options)
    return stand_in.kernels


def test_no_target_is_left_out():
    assert set(targets.__all__) - set(TARGETS) == {"GinzburgLandau"}  # It has 1000 coordinates.


@pytest.mark.parametrize("name", TARGETS)
def test_each_target(name, assert_assembles):
    kernels = kernels_of(
        name, lambda target: tt.TEM(target, step_size=1e-5, truncation=tt.Ball(99))
    )
    assert_assembles(kernels[-1])


def tempered(target):
    return tt.ParallelTempering(tt.MALA(target), num_rungs=8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("make", [*KERNELS, tempered])
@pytest.mark.parametrize("name", TARGETS)
def test_every_kernel_of_a_default_call(name, make, dtype, assert_assembles):
    for code in kernels_of(name, make, dtype):
        assert_assembles(code)
