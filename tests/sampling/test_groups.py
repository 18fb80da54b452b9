"""Many targets in one batch. Most are Gaussians, whose sd is each group's `chain_args`."""

import dataclasses
import math
import os
import pickle
import sys
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tem_torch as tt
from tem_torch.compiler.native import function

from helpers import KERNELS, assert_identical, assert_mean, quadratic, torchrun

SCALES = torch.tensor([0.03, 1.0, 30.0])


def scaled(x, sd):
    return quadratic(x / sd[:, None])


def scan(kernel, draws=20, scales=SCALES, chains=16, init=None, **options):
    init = torch.zeros(chains * len(scales), 2) if init is None else init
    rows = (scales.repeat_interleave(chains),)
    return tt.sample(kernel, init, draws, chain_args=rows, groups=len(scales), **options)


@pytest.mark.parametrize("Kernel", KERNELS)
def test_scales_a_thousandfold_apart_are_each_right(Kernel):
    # Taming has a unit of length, so it keeps steps short on a wide target.
    thin = 1000 if Kernel is tt.TamedEuler else 30
    run = scan(Kernel(scaled), 300, chains=32, thin=thin, seed=0)
    assert run.samples.shape == (96, 300, 2)
    summary = run.summary()
    assert summary.sd.shape == (3, 2)
    for number, scale in enumerate(SCALES):
        own = run.group(number)
        assert_identical(own.samples, run.samples[32 * number :][:32])
        assert_identical(own.summary().sd, summary.sd[number])
        assert_mean((own.samples / scale) ** 2, 1, resolves=0.12, bias=0.03)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALT])
def test_a_group_is_what_it_would_be_alone(Kernel):
    run = scan(Kernel(scaled), seed=5, compile="native")
    own = run.group(-1)
    rows = (SCALES[-1].expand(16),)
    options = {"seed": own.state.seed, "compile": "native"}
    alone = tt.sample(Kernel(scaled), torch.zeros(16, 2), 20, chain_args=rows, **options)
    assert_identical(own.samples, alone.samples)
    assert own.kernel.step_size == alone.kernel.step_size == run.report.step_size[-1]
    assert own.report.gradients == alone.report.gradients
    assert alone.group(0) is alone


def test_groups_of_one_law_and_of_neighbouring_seeds_share_no_noise():
    kernel = tt.TEM(scaled, step_size=0.1, truncation=None)
    runs = [scan(kernel, 1, torch.ones(4), seed=seed) for seed in range(3)]
    assert len(torch.cat([each.samples for each in runs]).unique()) == 3 * 64 * 2


@pytest.mark.parametrize("scheduled", [False, True])
def test_temperatures_make_groups(scheduled):
    heat = (SCALES**2).repeat_interleave(32)
    kernel = tt.MALT(quadratic, temperature=(lambda step: heat) if scheduled else heat)
    run = tt.sample(kernel, torch.zeros(96, 2), 200, groups=3, seed=0)
    for number, scale in enumerate(SCALES):
        assert_mean((run.group(number).samples / scale) ** 2, 1, resolves=0.1)


def test_each_group_has_its_own_ladder_and_log_z():
    def wells(x, apart):
        return -torch.logaddexp(-scaled(x - 8 * apart[:, None], apart), 1 - scaled(x, apart))

    run = scan(tt.ParallelTempering(tt.MALA(wells)), 100, SCALES[::2], chains=32, seed=0)
    truth = (2 * math.pi * SCALES[::2] ** 2 * (1 + math.e)).log()
    assert (run.report.log_normalizer_stderr < 0.03).all()
    assert ((run.report.log_normalizer - truth).abs() < 4 * run.report.log_normalizer_stderr).all()
    for number, scale in enumerate(SCALES[::2]):
        far = run.group(number).samples[..., 0] > 4 * scale
        assert_mean(far, 1 / (1 + math.e), resolves=0.08)
    assert "log Z" in repr(run.report)


def two_wells(x, depth):
    return (depth[:, None] * (x**2 - 1) ** 2).sum(-1)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALT])
def test_a_stuck_group_warns_alone(Kernel):
    depths = torch.tensor([0.3, 40, 0.3])
    with pytest.warns(tt.ConvergenceWarning, match="^In group 1: ") as caught:
        run = scan(Kernel(two_wells), 200, depths, init=torch.randn(48, 1), thin=20, seed=0)
    assert run.report.warnings == tuple(str(each.message) for each in caught)
    assert all(each.filename == __file__ for each in caught)
    assert [bool(run.group(n).report.warnings) for n in range(3)] == [False, True, False]


def test_a_warning_that_many_groups_share_is_given_twice():
    with pytest.warns(tt.ConvergenceWarning) as caught:
        scan(tt.MALT(two_wells), 100, torch.full((4,), 40.0), init=torch.randn(64, 1), seed=0)
    names = [str(each.message).partition(":")[0] for each in caught]
    assert names == ["In group 0", "In group 1, and likewise in groups 2, 3"]


def test_pooling_several_laws_is_told():
    kernel, x0 = tt.MALA(scaled, step_size=0.5), torch.zeros(4, 1)
    run = tt.sample(kernel, x0, 5, chain_args=(torch.arange(1.0, 5),))
    heated = tt.sample(tt.MALA(quadratic, step_size=0.5, temperature=torch.arange(1.0, 5)), x0, 5)
    for each in run, heated:
        with pytest.warns(tt.ConvergenceWarning, match="summary pools.*groups="):
            each.summary()
    with pytest.warns(tt.ConvergenceWarning, match="estimate pools.*groups="):
        tt.estimate(kernel, x0, torch.square, 1, chain_args=(torch.arange(1.0, 5),))
    assert tt.sample(kernel, x0, 5, chain_args=(torch.ones(4),)).summary().mean.shape == (1,)


@pytest.mark.parametrize("compile", [False, "native"])
def test_observe_gets_the_chain_args_if_it_requires_them(compile):
    kernel = tt.MALA(scaled, step_size=1e-3, preconditioner=None)

    def observed(observe, groups=3):
        rows = (SCALES.repeat_interleave(2),)
        options = {"groups": groups, "seed": 0, "compile": compile}
        return tt.sample(kernel, torch.ones(6, 2), 4, chain_args=rows, observe=observe, **options)

    for groups in 1, 3:
        x, sd = observed(None, groups).samples, SCALES.repeat_interleave(2)[:, None, None]
        torch.testing.assert_close(observed(lambda x, sd: x / sd[:, None], groups).samples, x / sd)
    assert_identical(observed(lambda x, factor=2: factor * x).samples, 2 * x)
    assert_identical(observed(torch.neg).samples, -x)


def test_an_estimate_has_an_axis_for_the_group():
    def moments(x, sd):
        return {"second": x[:, 0] ** 2, "fourth": x[:, 0] ** 4, "sd": sd}

    rows, x0 = (SCALES.repeat_interleave(32),), torch.zeros(96, 2)
    found = tt.estimate(tt.MALT(scaled), x0, moments, 1000, chain_args=rows, groups=3, seed=0)
    torch.testing.assert_close(found.mean["sd"], SCALES)
    assert ((found.mean["second"] - SCALES**2).abs() < 4 * found.stderr["second"]).all()
    assert found.sd["second"] / SCALES**2 == pytest.approx([2**0.5] * 3, rel=0.06)

    def kurtosis(mean):
        return mean["fourth"] / mean["second"] ** 2

    value, error = found.derive(kurtosis)
    assert ((value - 3).abs() < 4 * error).all()
    assert (error < 0.06).all()
    torch.testing.assert_close(found.group(2).derive(kurtosis), (value[2], error[2]))


def test_every_group_reaches_its_target():
    run = scan(tt.TEM(two_wells), None, torch.tensor([0.1, 1.5]), target_ess=200, seed=0)
    sizes = run.summary().ess_bulk.amin(1)
    assert 200 <= sizes[1] < 400 < sizes[0]
    rows, x0 = (SCALES[:2].repeat_interleave(16),), torch.zeros(32, 1)
    options = {"chain_args": rows, "groups": 2, "target_stderr": 0.005, "seed": 0}
    found = tt.estimate(tt.MALT(scaled), x0, torch.square, 10**6, **options)
    assert (found.stderr <= 0.005).all()
    assert found.group(0).state.step < found.group(1).state.step / 4


def test_a_time_limit_leaves_every_group_as_many_draws(ticking):
    kernel = tt.TEM(scaled, step_size=0.5, truncation=None)
    run = scan(kernel, 10**7, torch.ones(3), max_seconds=50, compile=False)
    steps = [run.group(number).state.step for number in range(3)]
    assert {run.group(number).samples.shape for number in range(3)} == {run.samples[:16].shape}
    assert 0 < run.samples.shape[1] == min(steps) < max(steps)


@pytest.mark.parametrize("Kernel", [tt.BAOAB, tt.MALT])
def test_a_state_of_groups_is_saved_and_carries_on_exactly(Kernel, tmp_path):
    whole, first = (scan(Kernel(scaled), n, seed=0, compile="native") for n in (20, 10))
    first.state.to("cpu").save(tmp_path / "state")
    rest = scan(Kernel(scaled), 10, init=tt.ChainState.load(tmp_path / "state"))
    assert_identical(torch.cat([first.samples, rest.samples], 1), whole.samples)
    assert rest.report.warmup_steps == 0
    moved = dataclasses.replace(first.state, position=first.state.position + 1000)
    assert scan(tt.TEM(scaled, step_size=1e-4, truncation=None), 1, init=moved).samples.min() > 500
    with pytest.raises(ValueError, match=r"has 3 groups.*groups=3"):
        tt.sample(Kernel(quadratic), first.state)


def test_what_a_pooled_warm_up_has_learnt_is_learnt_again():
    pooled = tt.sample(tt.TEM(quadratic), torch.zeros(48, 2), seed=0).state
    steps = scan(tt.TEM(scaled), 1, init=pooled).report.step_size
    assert steps / SCALES**2 == pytest.approx([pooled.step_size] * 3, rel=0.4)


def test_a_checkpoint_of_groups_resumes_extends_and_refuses(tmp_path):
    path, calls, limit = tmp_path / "run", [0], [math.inf]

    def energy(x, sd):
        calls[0] += 1
        if calls[0] == limit[0]:
            raise KeyboardInterrupt
        return scaled(x, sd)

    options = {"seed": 0, "compile": False, "checkpoint": path}
    whole = scan(tt.MALA(energy), 120, seed=0, compile=False)
    calls[0], limit[0] = 0, calls[0] // 2
    with pytest.raises(KeyboardInterrupt) as stopped:
        scan(tt.MALA(energy), 100, **options)
    assert stopped.value.samples.shape == (48, 0, 2)
    assert len(stopped.value.state.groups) == 3
    assert_identical(scan(tt.MALA(energy), 100, **options).samples, whole.samples[:, :100])
    assert_identical(scan(tt.MALA(energy), 120, **options).samples, whole.samples)
    assert_identical(tt.ChainState.load(path).position, whole.state.position)
    with pytest.raises(ValueError, match="chain_args was"):
        scan(tt.MALA(energy), 120, 2 * SCALES, **options)
    with pytest.raises(ValueError, match="groups was 3 and is now 2"):
        scan(tt.MALA(energy), 120, SCALES[:2], **options)
    with pytest.raises(ValueError, match="groups was 3 and is now 1"):
        tt.sample(tt.MALA(quadratic), torch.zeros(48, 2), **options)
    path.unlink()
    assert scan(tt.MALA(energy), 5, 2 * SCALES, **options).samples.shape == (48, 5, 2)


@pytest.mark.parametrize("count", [3, 5], ids=["one by one", "pooled"])
def test_a_group_that_fails_is_named_and_the_others_are_kept(count):
    kernel, scales = tt.TEM(scaled, step_size=0.5, truncation=None), torch.ones(count)
    scales[1], x0 = 1e-3, torch.ones(16 * count, 2)
    with pytest.raises(tt.DivergenceError, match=r"^In group 1: ") as raised:
        scan(kernel, 20, scales, init=x0, compile=False)
    assert set(raised.value.chains) <= set(range(16, 32))
    assert raised.value.state.position.isfinite().all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = scan(kernel, 40, scales, init=x0, nonfinite="flag", compile=False)
        options = {"groups": count, "nonfinite": "flag", "compile": False}
        rows = (scales.repeat_interleave(16),)
        found = tt.estimate(kernel, x0, torch.square, 40, chain_args=rows, **options)
        for means in run.summary().mean, found.mean:
            assert means.isnan().all(1).tolist() == [number == 1 for number in range(count)]
    assert run.report.nonfinite.view(count, 16).sum(1)[:2].tolist() == [0, 16]


def test_bad_groups_are_refused():
    kernel, x0 = tt.TEM(scaled), torch.zeros(6, 2)
    with pytest.raises(ValueError, match="multiple of 4 rows"):
        tt.sample(kernel, x0, chain_args=(torch.ones(6),), groups=4)
    with pytest.raises(ValueError, match=r"chain_args\[0\] differs within group 0.*interleave\(2"):
        tt.sample(kernel, x0, chain_args=(SCALES.repeat(2),), groups=3)
    with pytest.raises(ValueError, match="temperature differs within group 0"):
        tt.sample(tt.TEM(quadratic, temperature=SCALES.repeat(2)), x0, groups=3)
    with pytest.raises(ValueError, match=r"temperature has shape \(3,\).*repeat_interleave"):
        tt.sample(tt.TEM(quadratic, temperature=SCALES), x0, groups=3)
    for held in (
        lambda x: SCALES.repeat_interleave(2),
        lambda x: SCALES.repeat_interleave(len(x) // 3),
    ):
        with pytest.raises(ValueError, match="pass such tensors in chain_args"):
            tt.sample(tt.TEM(lambda x, held=held: scaled(x, held(x))), x0, groups=3)
    with pytest.raises(IndexError, match="no group 3"):
        scan(tt.TEM(scaled, step_size=1e-4, truncation=None)).group(3)


def test_dicts_single_points_and_missing_data_go_with_groups():
    def energy(x, data):
        misfit = (x["mean"] - data["y"].nan_to_num(0)) * ~data["y"].isnan()
        return (misfit.square().sum() + x["other"].square()) / 2

    y = torch.tensor([[1, 3, math.nan], [10, 20, 30]]).repeat_interleave(16, 0)
    x0 = {"mean": torch.zeros(32), "other": torch.zeros(32)}
    kernel = tt.MALT(energy, batched=False)
    run = tt.sample(kernel, x0, 200, chain_args=({"y": y},), groups=2, seed=0)
    assert run.summary().mean["mean"] == pytest.approx([2, 20], abs=0.06)
    assert "group 1: other" in repr(run.summary())


def test_arviz_gets_an_axis_for_the_group_and_pickles_keep_the_groups():
    run = pickle.loads(pickle.dumps(scan(tt.TEM(scaled, step_size=1e-4, truncation=None))))
    posterior = run.to_arviz().posterior["x"]
    assert posterior.dims == ("chain", "draw", "group", "x_dim_0")
    assert_identical(torch.from_numpy(posterior.values[:, :, 2]), run.group(2).samples)


def test_groups_that_run_on_other_cores_give_the_same_draws():
    threads, found = torch.get_num_threads(), []
    try:
        for count in 1, 2:
            torch.set_num_threads(count)
            found.append(scan(tt.MALT(scaled), 10, thin=500, seed=0, compile="native").samples)
    finally:
        torch.set_num_threads(threads)
    assert_identical(*found)


def test_groups_fill_the_cores_so_that_their_chains_get_the_lanes(monkeypatch):
    def chosen(*arguments, choose=function.best_schedule):
        lanes.append((schedule := choose(*arguments)).lanes)
        return schedule

    lanes, kernel = [], tt.TEM(scaled, step_size=0.1, truncation=None)
    monkeypatch.setattr(function, "best_schedule", chosen)
    scan(kernel, 1, torch.ones(4), 16, torch.zeros(64, 256), compile="native")
    assert len(lanes) == 4
    assert all(lanes)


def own_settings(Kernel, count, compile):
    """A state of groups with steps, preconditioners, regions and trajectories of their own."""
    scales = torch.logspace(-1, 1, count, dtype=torch.float64)
    x0 = torch.zeros(8 * count, 2, dtype=torch.float64)
    state = scan(Kernel(scaled), 1, scales, 8, x0, seed=0, compile=compile).state
    if Kernel is tt.MALT:  # Gaussians would all get the same number of leapfrog steps.
        for number, each in enumerate(state.groups):
            each.learnt["time"] *= 1 + number
    return state, scales


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    "Kernel", [*KERNELS, lambda energy: tt.ParallelTempering(tt.TEM(energy), num_rungs=3)]
)
def test_eager_groups_share_their_steps_and_keep_their_draws(Kernel):
    state, scales = own_settings(Kernel, 5, "native")
    rows = []

    def counted(x, sd):
        rows.append(len(x))
        return scaled(x, sd)

    run = scan(Kernel(counted), 3, scales, 8, state, thin=2, compile=False)
    assert sum(each for each in rows if each % 40 == 0) > 0.5 * sum(rows)
    for number, scale in enumerate(scales):
        options = {"chain_args": (scale.expand(8),), "thin": 2, "compile": False}
        alone = tt.sample(Kernel(scaled), state.groups[number], 3, **options)
        torch.testing.assert_close(run.group(number).samples, alone.samples)


def test_one_groups_refusal_is_not_the_others():
    def energy(x, limit):
        if (x > limit[:, None]).any():
            raise ValueError("undefined")
        return quadratic(x)

    limits = torch.tensor([0.5, 99, 99, 99, 99]).repeat_interleave(8)
    kernel = tt.ParallelTempering(tt.MALA(energy), torch.distributions.Normal(0.0, 2.0), 2)
    options = {"chain_args": (limits,), "groups": 5, "warmup_steps": 50, "seed": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = tt.sample(kernel, torch.zeros(40, 1), 10, **options)
    assert run.group(0).samples.max() <= 0.5 < run.group(1).samples.max()


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(2, 6), st.integers(1, 3), st.integers(1, 300), st.integers(0, 2**64 - 1))
def test_any_groups_follow_their_own_flow(count, chains, steps, seed):
    rates = torch.arange(1, count + 1, dtype=torch.float64).repeat_interleave(chains)
    kernel = tt.TEM(lambda x, k: k * quadratic(x), step_size=0.01, temperature=0, truncation=None)
    x0, options = torch.ones_like(rates)[:, None], {"seed": seed, "compile": False}
    run = tt.sample(kernel, x0, thin=steps, chain_args=(rates,), groups=count, **options)
    torch.testing.assert_close(run.samples.flatten(), (1 - 0.01 * rates) ** steps)


def sharded_scan(**options):
    return scan(tt.MALT(scaled), None, target_ess=200, seed=0, compile="native", **options)


@pytest.mark.slow
def test_two_ranks_give_what_one_does(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    done = torchrun(__file__, tmp_path)
    assert done.returncode == 0, done.stderr
    for rank in range(2):
        assert_identical(torch.load(tmp_path / f"{rank}.pt"), sharded_scan().samples)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    run = sharded_scan(distributed=True, checkpoint=folder / "run")
    torch.save(run.samples, folder / f"{torch.distributed.get_rank()}.pt")
