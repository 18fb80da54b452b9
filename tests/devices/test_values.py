"""Every public call, with its defaults, gives on a pretend GPU what it gives on the CPU."""

import contextlib
import math

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Independent, Normal

import tem_torch as tt
from tem_torch.compiler.random import portable

from helpers import KERNELS, quadratic, quartic, slow_for
from pretend_gpu import pretend_gpu

pytestmark = pytest.mark.pretend_gpu

DENSE = torch.eye(6) + 0.1
SETTINGS = {
    "ball": {"truncation": tt.Ball(5, torch.ones(6)), "preconditioner": DENSE},
    "box": {"truncation": tt.Box(-4 * torch.ones(6), 4), "temperature": torch.linspace(1, 2, 5)},
    "support": {"truncation": tt.Box(-1, 4, support=True), "preconditioner": torch.ones(6)},
    "periodic": {"truncation": tt.Box(-1, 1, periodic=True)},
    "whitened": {"truncation": tt.WhitenedRegion(0.5, DENSE, -4, 4, 9.0)},
    "schedules": {
        "truncation": tt.GrowthBound.polynomial(1, 2, M=90, theta=0.25),
        "step_size": lambda step: 0.1 / (1 + step),
        "temperature": lambda step: 1 + step,
    },
    "none": {"truncation": None},
    "auto": {},
}


@pytest.fixture(autouse=True)
def _same_rounding_on_the_cpu(monkeypatch):
    """Machine code rounds otherwise, and a warm-up would magnify that until two runs part."""

    def fill(out, address, *shape):
        normals = portable.normals(torch.tensor(address), out.new_empty(shape)).flatten()
        out[: len(normals)] = normals

    monkeypatch.setattr("tem_torch.compiler.random.cpu.fill", fill)
    monkeypatch.setattr("tem_torch.backends.choice._options", lambda *_job: [])


def assert_same_on_the_gpu(call, *, stays=True, tolerance=1e-4, **kind):
    """`call(device)` gives a list of tensors and numbers."""
    torch.manual_seed(0)
    expected = call(torch.device("cpu"))
    with pretend_gpu(**kind) as gpu:
        torch.manual_seed(0)
        found = call(gpu.device)
        assert gpu.launches
        assert not stays or {each.device for each in found if torch.is_tensor(each)} <= {gpu.device}
        found = [each.cpu() if torch.is_tensor(each) else each for each in found]
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def start(device, *shape, dtype=torch.float64):
    return torch.zeros(shape or (16, 2), dtype=dtype, device=device)


def parts_of(run):
    return [
        run.samples,
        run.report.step_size,
        run.report.truncated_fraction,
        run.summary().ess_bulk,
    ]


@pytest.mark.parametrize(
    "Kernel", slow_for(KERNELS, tt.LeimkuhlerMatthews, tt.BAOAB, tt.TamedEuler, tt.MALT)
)
def test_a_default_run(Kernel):
    assert_same_on_the_gpu(lambda d: parts_of(tt.sample(Kernel(quartic), start(d), 8, seed=0)))


@pytest.mark.parametrize("Kernel", KERNELS)
@pytest.mark.parametrize("setting", SETTINGS)
def test_given_settings(Kernel, setting):
    kernel = Kernel(quartic, **{"step_size": 0.05} | SETTINGS[setting])

    def call(device):
        state, info = kernel.step(kernel.init(start(device, 5, 2, 3, dtype=torch.float32), seed=0))
        run = tt.sample(kernel, state, 3, thin=2, observe=quadratic)
        return [state.position, info.truncated, run.samples]

    assert_same_on_the_gpu(call)


def assert_same_ladder(Kernel, **options):
    kernel = tt.ParallelTempering(Kernel(tt.targets.GaussianMixture([[-4.0], [4.0]])))

    def call(device):
        run = tt.sample(kernel, start(device, 8, 1), 4, seed=0, **options)
        return [run.samples, run.report.log_normalizer, run.report.round_trips]

    assert_same_on_the_gpu(call)


@pytest.mark.slow
@pytest.mark.parametrize("Kernel", [tt.MALA, tt.MALT, tt.TEM])
def test_tempering(Kernel):
    assert_same_ladder(Kernel)


@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
def test_tempering_with_every_stage_cut_short(monkeypatch):
    monkeypatch.setattr("tem_torch.tempering.warmup._PILOT_STEPS", 60)
    monkeypatch.setattr("tem_torch.tempering.heating._HEATING_STEPS", 4)
    monkeypatch.setattr("tem_torch.tempering.heating._COOLING_STEPS", 8)
    assert_same_ladder(tt.MALA, warmup_steps=50)


def test_a_driven_degenerate_system():
    def drift(x, t):
        return torch.stack([x[:, 1], t.sin() - x[:, 0] ** 3 - x[:, 1]], -1)

    kernel = tt.TEM(drift=drift, diffusion=[0.0, 1.0], step_size=0.01, time_dependent=True)
    assert_same_on_the_gpu(lambda d: [tt.sample(kernel, start(d), 3, thin=9, seed=0).samples])


def test_estimates_and_checkpoints(tmp_path):
    def call(device):
        kernel, path = tt.TEM(quartic, step_size=0.05), tmp_path / device.type
        found = tt.estimate(kernel, start(device), torch.square, 300, warmup_steps=60, seed=0)
        runs = [tt.sample(kernel, found.state, 9, checkpoint=path) for _ in range(2)]
        runs[0].save(path.with_suffix(".npz"))
        assert runs[0].to_arviz().posterior["x"].shape == (16, 9, 2)
        again = tt.ChainState.load(path, device)
        return [found.mean, found.stderr, runs[1].samples, again.position]

    assert_same_on_the_gpu(call)


def test_distributions_and_their_gradients():
    def call(device):
        scale = torch.tensor(2.0, device=device, requires_grad=True)
        kernel = tt.TEM(lambda x: scale * quartic(x), step_size=0.05)
        x = start(device, dtype=torch.float32)
        log_prob = kernel.transition(x).log_prob(x + 0.1)
        init = Independent(Normal(x[0], 1.0), 1)
        end = tt.LangevinDistribution(kernel, init, 5).rsample((8,))
        drift = tt.GradientDrift(quartic)(x + 1)
        return [log_prob, end, drift, *torch.autograd.grad(end.square().sum(), scale)]

    assert_same_on_the_gpu(call)


@pytest.mark.parametrize("options", [{}, {"momentum": 0.9}, {"preconditioner": "rmsprop"}])
def test_training(options):
    def call(device):
        network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
        network = network.to(device)
        kernel = tt.TEM(lambda x: network(x)[:, 0] + quartic(x), step_size=0.05)
        init = Independent(Normal(torch.zeros(2, device=device), 1.0), 1)
        chains = tt.PersistentChains(kernel, init, 32, seed=0)
        optimizer = tt.LangevinOptimizer(network.parameters(), 1e-3, num_data=4, seed=0, **options)
        for _ in range(3):
            optimizer.zero_grad()
            network(chains.sample(8, 5)).mean().backward()
            optimizer.step()
        return [chains.positions, *(each.detach() for each in network.parameters())]

    assert_same_on_the_gpu(call)


def test_pyro():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(y.new_zeros(()), 1.0))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    def call(device):
        y, options = start(device, 1)[0] + 1, {"step_size": 0.3}
        lengths = {"num_chains": 2, "num_samples": 5, "warmup_steps": 100}
        run = tt.sample_posterior(model, (y,), seed=0, **lengths, **options)
        mcmc = pyro.infer.MCMC(tt.PyroKernel(model, **options), 3, 0, disable_progbar=True)
        mcmc.run(y)
        return [run.samples["mean"], mcmc.get_samples()["mean"]]

    assert_same_on_the_gpu(call)


def test_couplings_and_theory():
    def call(device):
        kernel = tt.TEM(quartic, step_size=0.1, truncation=tt.Ball(3))
        coupling = tt.coupling.MixedCoupling(kernel)
        pairs = coupling.run(coupling.init(start(device) - 1, start(device) + 1, seed=0), 20)
        x0 = start(device, 24, 1) + 1
        bound = tt.coupling.convergence_bound(coupling, x0, lag=10, seed=0)
        unbiased = tt.coupling.unbiased_estimate(coupling, x0, torch.square, 30, lag=10, seed=0)
        search = {"num_rounds": 5, "seed": 0}
        growth = tt.theory.find_growth_violation(kernel, x0, lambda u: 1 + u, **search)
        rate = tt.theory.find_dissipativity_violation(kernel, x0, L=1, K=9, R=1, **search)
        return [pairs.y, pairs.meeting_times, bound.bound, unbiased.mean, growth.x, rate.value]

    assert_same_on_the_gpu(call, stays=False)


@pytest.mark.parametrize("kind", [{}, {"has_float64": False}, {"tf32": True}], ids=str)
def test_diagnostics(kind):
    def call(device):
        kernel, x0 = tt.TEM(quadratic, step_size=0.25), start(device, 64, 2, dtype=torch.float32)
        run, law = tt.sample(kernel, x0, 4, thin=20, seed=0), Normal(torch.zeros(2), 1.0)
        first, found = run.samples[:, :, 0].flatten(), tt.diagnostics
        strong = found.strong_error(kernel, x0, 1.0, [0.25, 0.125], 2**-5, seed=0)
        return [
            found.w1(first, Normal(0.0, 1.0)),
            found.w1(first, Normal(first[0], 1.0)),
            found.w1(run, law, seed=0),
            found.w1(first, first + 1, x_weights=first.abs()),
            found.sliced_w1(run, law, seed=0),
            found.compare(run, law, seed=0).distance,
            found.step_bias(kernel, run.state, torch.square, 100, seed=0).bias,
            strong.errors,
        ]

    assert_same_on_the_gpu(call, stays=False, tolerance=2e-5, **kind)


@pytest.mark.parametrize("has_float64", [True, False])
def test_a_reference_for_an_energy_that_holds_a_tensor_on_the_gpu(has_float64):
    with pretend_gpu(has_float64) as gpu:
        centre = torch.tensor([0.5], device=gpu.device)
        reference = tt.diagnostics.gibbs_reference(lambda x: quadratic(x - centre), -8, 9)
    assert (reference.mean.item(), reference.variance.item()) == pytest.approx((0.5, 1), abs=1e-5)


def test_a_default_run_needs_no_float64():
    with pretend_gpu(has_float64=False) as gpu:
        x0 = torch.zeros(64, 2, device=gpu.device)
        found = tt.estimate(tt.TEM(quadratic, preconditioner="auto"), x0, quadratic, 500, seed=0)
        assert found.mean.item() == pytest.approx(1.01, abs=4 * found.stderr.item())


@pytest.mark.parametrize("name", sorted(set(tt.targets.__all__) - {"PaperExample"}))
def test_a_target_that_is_left_on_the_cpu(gpu, name):
    given = {"GaussianMixture": ([[0.0, 1], [2, 3]], DENSE[:2, :2]), "ScalarDrift": ("rough",)}
    target = getattr(tt.targets, name)(*given.get(name, ()))
    x = target.start(3) + 0.1
    expected, x = target(x), x.to(gpu.device)
    gpu.reset()
    found = target(x)
    assert not gpu.waits
    torch.testing.assert_close(found.cpu(), expected)


def test_plots(gpu):
    run = tt.sample(tt.TEM(quadratic, step_size=0.25), start(gpu.device, 32, 2), 8, seed=0)
    law = Normal(torch.zeros(2), 1.0)
    with contextlib.ExitStack() as stack:
        stack.callback(plt.close, "all")
        (line, *_) = tt.plots.traces(run).lines
        assert line.get_ydata().tolist() == run.samples[0, :, 0].tolist()
        assert tt.plots.marginal(run, law).patches
        assert tt.plots.joint_density(run).collections
        assert tt.plots.w1_along_run(run, law).lines


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALA, tt.MALT])
def test_tf32_does_not_reach_a_dense_preconditioner(Kernel):
    axes = torch.linalg.qr(torch.randn(8, 8, dtype=torch.float64)).Q
    root = axes * torch.logspace(0, -3, 8)

    def call(device):
        whiten = root.inverse().float().to(device)
        kernel = Kernel(
            lambda x: quadratic((x[:, None] * whiten).sum(-1)),
            step_size=0.1,
            preconditioner=root @ root.T,
            truncation=None,
        )
        draws = tt.sample(kernel, torch.zeros(8, 8, device=device), 2, thin=3, seed=0).samples
        return [(draws[..., None, :] * whiten).sum(-1)]

    assert_same_on_the_gpu(call, tolerance=0.02, tf32=True)


def test_the_users_energy_keeps_the_users_precision():
    seen = []

    def energy(x):
        seen.append((torch.get_float32_matmul_precision(), x.dtype))
        return quadratic(x)

    torch.set_float32_matmul_precision("high")
    try:
        kernel = tt.TEM(energy, step_size=0.1, preconditioner=DENSE)
        tt.sample(kernel, torch.zeros(4, 6), 3, seed=0)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(seen) == {("high", torch.float32)}


def test_a_failure_of_the_device_is_not_taken_for_an_undefined_force():
    def energy(x):
        if x.abs().max() > 1:
            raise RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate")
        return quadratic(x)

    with pytest.raises(RuntimeError, match="CUBLAS"):
        tt.sample(tt.MALA(energy), torch.zeros(4, 1), seed=0, compile=False)


def test_draws_can_be_kept_away_from_the_chains(gpu):
    kernel, x0 = tt.TEM(quadratic, step_size=0.1), start(gpu.device)
    kept = tt.sample(kernel, x0, 5, seed=0, samples_device="cpu")
    assert (kept.samples.device.type, kept.state.position.device) == ("cpu", gpu.device)
    assert math.isclose(kept.samples.sum(), tt.sample(kernel, x0, 5, seed=0).samples.sum().item())
