"""What `sample` and `estimate` keep, report and refuse."""

import gc
import math
import subprocess
import sys

import arviz
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tem_torch as tt

from helpers import assert_identical, quadratic, slow_for

KERNEL = tt.TEM(quadratic, step_size=0.1, truncation=tt.Ball(100))


@pytest.mark.parametrize(
    "observe",
    [
        lambda x: x.sum(-1),
        lambda x: x[:, 0] > 0,
        lambda x: {"radius": x.norm(dim=-1), "outer": x[:, None] * x[..., None]},
        lambda x: torch.from_numpy(x.numpy().cumsum(1)),
        lambda x: x.mul_(2),
    ],
)
def test_observe_stores_the_function_of_each_draw(observe):
    x0 = torch.zeros(3, 2)
    values = [observe(draw.clone()) for draw in tt.sample(KERNEL, x0, 9, seed=0).samples.unbind(1)]
    if isinstance(values[0], dict):
        expected = {key: torch.stack([value[key] for value in values], 1) for key in values[0]}
    else:
        expected = torch.stack(values, 1)
    torch.testing.assert_close(tt.sample(KERNEL, x0, 9, seed=0, observe=observe).samples, expected)


@pytest.mark.parametrize(("chains", "thin"), [(1, 1), (3, 7), (40, 1)])
def test_estimate_is_the_mean_of_the_draws(chains, thin):
    x0, options = torch.zeros(chains, 2), {"thin": thin, "warmup_steps": 11, "seed": 0}
    kernel = KERNEL.replace(step_size=0.9)
    run = tt.sample(kernel, x0, 3003 // thin, **options)
    estimate = tt.estimate(kernel, x0, lambda x: {"x": x, "up": x[:, 0] > 0}, 3003, **options)
    expected = {"x": run.samples.mean((0, 1)), "up": (run.samples[..., 0] > 0).float().mean()}
    torch.testing.assert_close(estimate.mean, expected)
    assert_identical(estimate.state.position, run.state.position)


@pytest.mark.parametrize("chains", [1, 4, 50])
def test_stderr_allows_for_autocorrelation(chains):
    # For x' = (1 − h)x + √(2h)ξ, the mean of n steps has the variance 2/(hn).
    steps = 10_000 // chains
    estimate = tt.estimate(KERNEL, torch.randn(chains, 100), lambda x: x, steps, seed=0)
    expected = math.sqrt(2 / (0.1 * steps * chains))
    assert estimate.stderr.mean() == pytest.approx(expected, rel=0.07)


def test_stderr_from_too_short_a_run_comes_with_a_warning():
    with pytest.warns(tt.ConvergenceWarning, match="stderr is too small"):
        tt.estimate(KERNEL.replace(step_size=1e-3), torch.zeros(1, 1), lambda x: x, 1000, seed=0)


def test_the_summary_matches_arviz():
    run = tt.sample(KERNEL.replace(step_size=0.3), torch.zeros(8, 2, 3), 1000, seed=0)
    summary, draws = run.summary(), run.samples.double()
    pooled = draws.flatten(0, 1)
    torch.testing.assert_close(summary.mean, pooled.mean(0).float())
    torch.testing.assert_close(summary["sd"], pooled.std(0).float())
    for name, level in ("q5", 0.05), ("q50", 0.5), ("q95", 0.95):
        torch.testing.assert_close(summary[name], pooled.quantile(level, 0).float())
    column = draws[..., 1, 2].numpy()
    assert summary.r_hat[1, 2] == pytest.approx(arviz.rhat(column, method="split"), abs=1e-5)
    assert summary.ess[1, 2] == pytest.approx(arviz.ess(column, method="identity"), rel=0.05)
    assert summary.ess.mean() == pytest.approx(8000 * 0.3 / 1.7, rel=0.12)
    assert str(summary).splitlines()[-1].startswith("x[1,2]")


def test_the_summary_of_one_draw_of_a_dict_has_no_ess():
    kernel = tt.TEM(lambda x: quadratic(x["w"]) + x["b"] ** 2, step_size=0.1)
    summary = tt.sample(kernel, {"w": torch.zeros(5, 40), "b": torch.zeros(5)}, seed=0).summary()
    assert summary.sd["w"].shape == (40,)
    assert summary.ess["b"].isnan()
    assert "and 11 more" in str(summary)


def test_chains_in_separate_modes_give_a_warning_once_there_are_draws_to_tell():
    target = tt.targets.GaussianMixture([[0.0, -8.0], [0.0, 8.0]])
    kernel, x0 = tt.TEM(target, step_size=0.2), target.means.float().repeat(2, 1)
    assert tt.sample(kernel, x0, 20, seed=0).report.warnings == ()
    with pytest.warns(tt.ConvergenceWarning, match=r"disagree.*x\[1\]") as caught:
        run = tt.sample(kernel, x0, 200, thin=5, seed=0)
    assert caught[0].filename == __file__
    assert "disagree" in str(run.report)
    assert tt.sample(kernel, x0.abs(), 200, thin=5, seed=0).report.warnings == ()


def test_an_output_too_large_for_memory_is_refused_before_the_run():
    def never(x):
        raise AssertionError("the run began")

    with pytest.raises(ValueError, match=r"3,725,290.3 GiB.*thin=.*observe="):
        tt.sample(tt.TEM(never), torch.zeros(1000, 1000), 10**9)


class PeakMemory(TorchDispatchMode):
    """The most bytes held at once by the tensors made under it, counted exactly."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        from torch.multiprocessing.reductions import StorageWeakRef

        result = operation(*args, **(kwargs or {}))
        self.live = {ref: size for ref, size in self.live.items() if not ref.expired()}
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            self.live[StorageWeakRef(tensor.untyped_storage())] = tensor.untyped_storage().nbytes()
        self.peak = max(self.peak, sum(self.live.values()))
        return result


@pytest.mark.parametrize("call", slow_for(["sample", "estimate"], "sample"))
@pytest.mark.filterwarnings("ignore:The chains are still on their way")
def test_tensors_held_do_not_grow_with_the_steps(call):
    weight = torch.ones((), requires_grad=True)
    kernel = KERNEL.replace(potential=lambda x: weight * quadratic(x), truncation=None)
    x0 = torch.zeros(2**9, 2**8, requires_grad=True)

    def peak(steps):
        gc.collect()
        with PeakMemory() as memory:
            if call == "sample":
                result = tt.sample(kernel, x0, thin=steps, compile=False).samples
            else:
                result = tt.estimate(kernel, x0, quadratic, steps, compile=False).mean
        assert result.grad_fn is None
        return memory.peak

    # The state kept to replay a divergence from is first set aside after 256 steps.
    assert peak(600) == peak(300) <= peak(10) + x0.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
def test_the_process_peaks_no_higher_after_100_000_steps_than_after_10(compile):
    script = f"""
import resource, torch, tem_torch as tt
kernel = tt.TEM(lambda x: x.square().sum(-1), step_size=0.1)
for steps in 10, 100_000:
    tt.sample(kernel, torch.zeros(256, 64), thin=steps, compile={compile}, progress=False)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    short, long = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert long - short < 8 * 1024  # KiB; keeping one state in 500 would break this.


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_the_progress_bar_counts_warm_up_and_is_absent_from_short_runs(progress, shown, capsys):
    tt.sample(tt.MALA(quadratic), torch.zeros(4, 1), 10, warmup_steps=200, progress=progress)
    assert ("210/210" in capsys.readouterr().err) == shown


def test_a_long_run_shows_a_bar_unasked(monkeypatch, capsys):
    monkeypatch.setattr("tem_torch.sampling.progress._BAR_DELAY_SECONDS", 0)
    tt.sample(KERNEL, torch.zeros(4, 1), thin=20)
    assert "/20" in capsys.readouterr().err


def test_a_state_moves_between_kernels_without_its_tuned_step():
    tuned = tt.sample(tt.MALA(quadratic), torch.zeros(50, 1), warmup_steps=200, seed=0)
    retuned = tt.sample(tt.TEM(quadratic), tuned.state, warmup_steps=200)
    assert tuned.report.step_size > 1
    assert retuned.report.step_size == pytest.approx(0.02, rel=0.2)


def test_importing_loads_no_heavy_library():
    script = "import sys, tem_torch; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {"numba", "pyro", "matplotlib", "scipy", "ot", "arviz", "torch._dynamo"}
