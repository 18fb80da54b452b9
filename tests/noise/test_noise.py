import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tem_torch as tt
from tem_torch.compiler.jit.builder import Function, Module, Pointer
from tem_torch.compiler.jit.machine import MachineCode
from tem_torch.compiler.random import portable
from tem_torch.compiler.random.threefry import threefry
from tem_torch.noise import Noise, Stream

from helpers import assert_identical, quadratic

CPU = torch.device("cpu")
DTYPES = [torch.float32, torch.float64]

# Random123's known-answer vectors for threefry2x32 with 20 rounds: counter, key, result.
KNOWN_ANSWERS = [
    ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
    ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
    ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
]


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN_ANSWERS)
def test_threefry_in_torch_gives_the_known_answers(counter, key, expected, device):
    words = torch.tensor([*key, *counter], device=device).int()
    assert tuple(int(word) & 0xFFFFFFFF for word in threefry(*words)) == expected


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN_ANSWERS)
def test_threefry_in_machine_code_gives_the_known_answers(counter, key, expected):
    code, words = Function(Module(), "main", ["ptr"]), np.array([*key, *counter], np.uint32)
    place = Pointer(code.arguments[0], 0)
    for index, word in enumerate(threefry(*(code.load(place, i, torch.int32) for i in range(4)))):
        code.store(place, index, word)
    code.finish()
    MachineCode(code.module).entry("main")(words.ctypes.data)
    assert tuple(words[:2]) == expected


def portable_normals(noise, first_step, steps, device=CPU):
    words = [noise.seed & 0xFFFFFFFF, noise.seed >> 32, first_step, noise.stream, noise.first_chain]
    pairs = (noise.width + 1) // 2
    address = torch.tensor(words, device=device)
    like = torch.empty(steps, noise.chains, pairs, dtype=noise.dtype)
    return portable.normals(address, like)[..., : noise.width]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("seed", "step"), [(0, 0), (2**64 - 1, 2**32 - 2), (12345 << 30, 2**40)])
def test_the_series_on_the_cpu_match_torchs_own_functions(dtype, seed, step, device):
    noise = Noise(seed, 3000, 33, dtype, CPU, Stream.PILOT, first_chain=2**31 - 7)
    expected = portable_normals(noise, step, 4, device).cpu()
    torch.testing.assert_close(
        noise.draw(step, 4), expected, rtol=0, atol=40 * torch.finfo(dtype).eps
    )


@given(
    seed=st.integers(0, 2**64 - 1),
    step=st.integers(0, 2**33),
    chain=st.integers(0, 69),
    chains=st.integers(1, 30),
    width=st.integers(1, 40),
    dtype=st.sampled_from(DTYPES),
)
def test_a_normal_depends_on_seed_step_chain_and_coordinate_alone(
    seed, step, chain, chains, width, dtype
):
    whole = Noise(seed, 100, 41, dtype, CPU).draw(step, 3)
    part = Noise(seed, chains, width, dtype, CPU, first_chain=chain)
    drawn = part.draw(step + 2)
    assert_identical(drawn[0], whole[2, chain : chain + chains, :width])


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_stream_is_standard_normal_into_the_tails(dtype):
    normals = Noise(1, 1000, 100, dtype, CPU).draw(0, 40).flatten().double().numpy()
    assert stats.kstest(normals[:500_000], "norm").pvalue > 1e-3
    beyond = int((np.abs(normals) > 4).sum())
    assert stats.binomtest(beyond, len(normals), 2 * stats.norm.sf(4)).pvalue > 1e-3


def test_neighbouring_counters_are_uncorrelated():
    def block(seed=5, stream=Stream.STEPS):
        return Noise(seed, 200, 50, torch.float64, CPU, stream).draw(0, 20)

    z = block()
    others = [z.roll(1, axis) for axis in range(3)] + [block(6), block(stream=Stream.AUX)]
    for other in others:
        for power in 1, 2:
            correlation = np.corrcoef((z**power).flatten(), (other**power).flatten())[0, 1]
            assert abs(correlation) < 4 / z.numel() ** 0.5


def test_float64_noise_refines_float32_noise_with_new_bits():
    single, double = (Noise(3, 1000, 20, dtype, CPU).draw(0) for dtype in DTYPES)
    torch.testing.assert_close(single.double(), double, rtol=0, atol=1e-4)
    # The radius gives back the uniform, whose bits below 2**-32 must be uniform too.
    uniform = (-double.view(-1, 2).square().sum(-1) / 2).exp()
    assert stats.kstest((uniform * 2**32).frac(), "uniform").pvalue > 1e-3


def test_a_seed_leaves_the_global_generator_untouched():
    before = torch.get_rng_state()
    tt.sample(tt.TEM(quadratic), torch.zeros(8, 2), 3, warmup_steps=200, seed=1)
    assert_identical(torch.get_rng_state(), before)


def test_without_a_seed_the_global_generator_decides():
    def draws(global_seed):
        torch.manual_seed(global_seed)
        kernel = tt.TEM(quadratic, step_size=0.1)
        return [tt.sample(kernel, torch.zeros(4, 2), 3).samples for _ in range(2)]

    first, second = draws(1)
    assert_identical(draws(1), [first, second])
    assert not torch.equal(first, second)
    assert not torch.equal(first, draws(2)[0])


def test_a_chain_gets_the_same_draws_in_any_batch():
    kernel = tt.TEM(quadratic, step_size=0.1)
    few, many = (tt.sample(kernel, torch.zeros(n, 3), 20, seed=9).samples for n in (2, 50))
    assert_identical(few, many[:2])


@pytest.mark.parametrize(
    ("seed", "error"), [(-1, ValueError), (2**64, ValueError), (0.5, TypeError)]
)
def test_a_bad_seed_is_refused(seed, error):
    with pytest.raises(error, match="seed"):
        tt.TEM(quadratic, step_size=0.1).init(torch.zeros(1, 1), seed)
