import copy
import io
import json
import warnings

import pytest
import torch
from torch import nn
from torch.distributions import Independent, Normal, Uniform

import tem_torch as tt

from helpers import KERNELS, assert_identical, assert_mean, quadratic, quartic

INIT = Independent(Normal(torch.zeros(2), 1.0), 1)


class Well(nn.Module):
    """`a·|x − c|⁴/4 + |x − c|²/2`, which counts its calls."""

    def __init__(self, steepness=1.0):
        super().__init__()
        self.steepness = nn.Parameter(torch.tensor(steepness))
        self.center = nn.Parameter(torch.zeros(2))
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        x = x - self.center
        return quadratic(x) + (self.steepness * quartic(x) if self.steepness else 0)


def chains_of(energy, size=64, restart=0.05, seed=0, kind=tt.TEM, **arguments):
    kernel = kind(energy, **{"step_size": 0.05} | arguments)
    return tt.PersistentChains(kernel, INIT, size, restart, seed=seed)


def settled(energy):
    """Chains whose region is not due for a new probe."""
    chains = chains_of(energy, restart=0)
    chains.sample(64, 400)
    return chains


def test_short_calls_add_up_to_the_stationary_law():
    chains = chains_of(lambda x: quadratic(x - 4), 4000, restart=0, step_size=0.2)
    for _ in range(60):
        chains.sample(2000, 3)
    assert_mean(chains.positions, 4, resolves=0.06)
    assert_mean((chains.positions - 4) ** 2, 1 / 0.9, resolves=0.09)


def test_a_call_moves_n_distinct_chains_and_returns_a_copy():
    chains = chains_of(Well())
    before, x = chains.positions.clone(), chains.sample(20, 3)
    moved = (chains.positions != before).any(-1)
    assert_identical(chains.positions[moved].sort(0).values, x.sort(0).values)
    assert not x.requires_grad
    assert chains.report.truncated_fraction.shape == (20,)
    assert (x.fill_(99) > chains.positions.max()).all()


@pytest.mark.parametrize("restart", [0, 0.05, 1])
def test_restart_is_the_chance_of_a_new_start(restart):
    chains = chains_of(quadratic, 20_000, restart, step_size=1e-4, truncation=None)
    chains.positions.fill_(100)
    fresh = chains.sample(20_000, 1)[:, 0] < 50
    assert_mean(fresh, restart, resolves=0.01)


def test_chosen_chains_follow_their_labels():
    chains = chains_of(lambda x, y: quadratic(x - y[:, None]), 6, 0, temperature=0.0, step_size=0.5)
    labels, indices = torch.arange(6.0), torch.tensor([4, 1, 2])
    chains.sample(3, 40, indices=indices, chain_args=(labels[indices],))
    torch.testing.assert_close(chains.positions[indices], labels[indices, None].expand(3, 2))


def test_the_batch_axes_of_init_belong_to_the_chain():
    kernel = tt.TEM(quadratic, step_size=0.1)
    chains = tt.PersistentChains(kernel, Uniform(-torch.ones(1, 4, 4), 1), 10, restart=0.5)
    assert chains.sample(3, 2).shape == (3, 1, 4, 4)


def test_the_energy_is_out_of_reach():
    energy = Well()
    chains = chains_of(energy).double().eval()
    assert list(chains.state_dict()) == ["positions", "_extra_state"]
    assert not list(chains.parameters())
    assert (energy.training, energy.center.dtype) == (True, torch.float32)
    assert chains.sample(64, 2).dtype == chains.positions.dtype == torch.float64


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("preconditioner", [None, torch.tensor([[1.0, 0.5], [0.5, 1.0]])])
def test_a_state_dict_resumes_exactly(kind, preconditioner):
    def carry_on(chains, calls):
        """How often the energy is called, which shows when the region is probed."""
        energy.calls = 0
        for call in calls:
            energy.center.data.fill_(call / 10)
            chains.sample(16, 10)
        return energy.calls

    energy, file, options = Well(), io.BytesIO(), {"kind": kind, "preconditioner": preconditioner}
    first, second = chains_of(energy, **options), chains_of(energy, seed=1, **options)
    carry_on(first, range(3))
    torch.save(first.state_dict(), file)
    evaluations = carry_on(first, range(3, 8))
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert carry_on(second, range(3, 8)) == evaluations
    assert_identical(second.state_dict(), first.state_dict())


def encoded(data):
    return torch.tensor(list(json.dumps(data).encode()), dtype=torch.uint8)


def test_version_1_loads_and_a_later_version_is_refused():
    region = {"kind": "Box", "low": [-3.0, -4.0], "high": 3.0, "support": False}
    probe = {"region": region, "largest_step": 0.05, "steps_taken": 90, "contact": 0, "extent": 2}
    data = {"seed": 5, "calls": 9, "steps_taken": 90, "probe": probe, "version": 1}
    chains = chains_of(energy := Well())
    chains.load_state_dict({"positions": torch.zeros(64, 2), "_extra_state": encoded(data)})
    chains.sample(8, 5)
    assert energy.calls == 5
    before = copy.deepcopy(chains.state_dict())
    with pytest.raises(ValueError, match="version 2"):
        chains.load_state_dict(
            {"positions": torch.ones(64, 2), "_extra_state": encoded(data | {"version": 2})}
        )
    assert_identical(chains.state_dict(), before)


def test_a_seed_decides_everything_and_spares_the_global_generator():
    def run(seed):
        chains = chains_of(quadratic, restart=0.5, seed=seed)
        return torch.stack([chains.sample(8, 2) for _ in range(2)])

    before = torch.get_rng_state()
    assert_identical(run(2**64 - 1), run(2**64 - 1))
    assert run(1).ne(run(2)).all()
    assert torch.equal(torch.get_rng_state(), before)
    unseeded = run(None)
    torch.set_rng_state(before)
    assert_identical(run(None), unseeded)


@pytest.mark.parametrize("fault", [tt.DivergenceError, KeyboardInterrupt, tt.TruncationWarning])
def test_a_failed_call_changes_nothing(fault):
    def energy(x, broken=False):
        if broken and fault is KeyboardInterrupt:
            raise fault
        return quadratic(x - 50 * broken) * (torch.nan if broken and diverges else 1)

    diverges = fault is tt.DivergenceError
    chains = chains_of(energy, restart=0.5, truncation="auto" if diverges else tt.Ball(9))
    chains.sample(32, 5)
    before = copy.deepcopy(chains.state_dict())
    with warnings.catch_warnings(), pytest.raises(fault):  # noqa: PT012
        warnings.simplefilter("error")
        chains.sample(32, 30, args=(True,))
    assert_identical(chains.state_dict(), before)


def test_probes_are_a_small_share_of_a_training_run():
    chains = chains_of(energy := Well())
    for call in range(400):
        energy.steepness.data.fill_(1 + call / 400)
        chains.sample(32, 20)
    assert energy.calls < 1.2 * 400 * 20


def test_the_region_follows_a_target_that_leaves_it():
    chains = settled(energy := Well())
    energy.center.data.fill_(30)
    x = chains.sample(64, 100)
    assert_mean(x, 30, resolves=0.4)


@pytest.mark.parametrize("steps", [3, 30])
def test_a_region_appears_when_the_energy_turns_steep(steps):
    chains = settled(energy := Well(0.0))
    chains.positions[0] = 4.0
    energy.steepness.data.fill_(3)
    assert chains.sample(64, steps).abs().max() < 4


def test_compiled_calls_follow_the_weights():
    net = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    eager, compiled = (chains_of(net, truncation=tt.Ball(50)) for _ in range(2))
    for _ in range(2):
        net[0].weight.data.normal_()
        torch.testing.assert_close(compiled.sample(6, 8, compile=True), eager.sample(6, 8))
    assert compiled.report.backend == "compiled"


def test_bad_input():
    chains = chains_of(quadratic)
    with pytest.raises(ValueError, match=r"run\.kernel"):
        chains_of(quadratic, step_size="auto", preconditioner="diag")
    with pytest.raises(ValueError, match="warm-up"):
        tt.PersistentChains(tt.ParallelTempering(tt.MALA(quadratic)), INIT, 8)
    with pytest.raises(ValueError, match="kernel that ParallelTempering wraps"):
        tt.PersistentChains(tt.ParallelTempering(tt.TEM(quadratic, step_size=0.1)), INIT, 8)
    with pytest.raises(ValueError, match="restart"):
        chains_of(quadratic, restart=5)
    with pytest.raises(ValueError, match="GiB"):
        chains_of(quadratic, size=10**13)
    with pytest.raises(ValueError, match="n=65 exceeds"):
        chains.sample(65, 1)
    for indices in [0, 0], [0, 64], [0.0, 1.0], [0]:
        with pytest.raises(ValueError, match="indices"):
            chains.sample(2, 1, indices=torch.tensor(indices))


@pytest.mark.parametrize("num_steps", [1, 2, 5])
@pytest.mark.parametrize("kind", [tt.LeimkuhlerMatthews, tt.BAOAB])
def test_short_calls_keep_the_temperature_of_a_scheme_with_memory(kind, num_steps):
    step_size = 0.05 if kind is tt.LeimkuhlerMatthews else 0.3
    chains = chains_of(quadratic, 4000, 0, kind=kind, step_size=step_size, truncation=None)
    for _ in range(100):
        x = chains.sample(4000, num_steps)
    # At worst it is Euler's bias, of h/2.
    assert_mean(x**2, 1, resolves=0.12, bias=0.03)


def test_default_calls_are_native_and_follow_every_kind_of_change():
    network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    settings = {"gain": 1.0, "scale": torch.ones(2), "derived": False}

    def energy(x):
        scale = settings["scale"].exp() if settings["derived"] else settings["scale"]
        return network(x)[:, 0] * settings["gain"] + quadratic(x * scale)

    # Each is too small for the check against the eager drift to see.
    changes = [
        lambda: None,
        lambda: network[0].weight.data.mul_(1.002),
        lambda: setattr(network[0].weight, "data", network[0].weight.data * 1.002),
        lambda: setattr(network[2], "weight", nn.Parameter(network[2].weight.detach() * 1.002)),
        lambda: settings.update(gain=1.002),
        lambda: settings["scale"].mul_(1.001),
        lambda: settings.update(derived=True),
        lambda: settings["scale"].mul_(1.001),
    ]
    init = torch.distributions.Normal(torch.zeros(2, dtype=torch.float64), 1.0)
    network.double(), settings.update(scale=torch.ones(2).double())
    kernel = tt.TEM(energy, step_size=0.05, truncation=None)
    native, eager = (tt.PersistentChains(kernel, init, 40, seed=0) for _ in range(2))
    for change in changes:
        change()
        for _ in range(2):
            found, expected = native.sample(32, 40), eager.sample(32, 40, compile=False)
            torch.testing.assert_close(found, expected, rtol=0, atol=1e-10)
            assert native.report.compiler == "native"
    assert_identical(copy.deepcopy(native).sample(32, 40), native.sample(32, 40))
