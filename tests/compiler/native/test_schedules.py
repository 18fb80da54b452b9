"""Whole runs and larger functions, with the lanes and the threads on each of their axes."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tem_torch as tt
from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.jit import machine
from tem_torch.compiler.native import emit, tiling

from helpers import KERNELS, assert_identical, quadratic, quartic, slow_for
from native import SCHEDULES, assert_matches, compiled, scheduled, with_gradient

every_schedule = pytest.mark.parametrize("schedule", SCHEDULES)
SEEN = torch.linspace(-1, 1, 19 * 37).view(19, 37).sin()


def image(x):
    across, down = x - x.roll(1, 2), x.diff(dim=1)
    edges = (across**2 + 0.1).sqrt().sum((1, 2)) + down.square().sum((1, 2))
    return quadratic(x - SEEN) + quartic(x) + edges


def run(Kernel=tt.TEM, chains=3, compile="native", truncation=None, steps=4, **options):
    kernel = Kernel(image, step_size=0.002, truncation=truncation or tt.Ball(17))
    x0 = SEEN.roll(5) * torch.linspace(0.5, 1, 5)[:chains, None, None]
    return tt.sample(kernel, x0, 3, thin=steps, seed=0, compile=compile, **options).samples


@pytest.mark.filterwarnings("ignore::tem_torch.TruncationWarning")
@pytest.mark.parametrize("schedule", ["chains in teams", "coordinates in teams"])
@pytest.mark.parametrize("Kernel", KERNELS)
def test_every_kernel_takes_the_eager_steps(Kernel, schedule):
    options = {"observe": lambda x: x.mean(1)} if Kernel is tt.BAOAB else {}
    with scheduled(schedule):
        found = run(Kernel, **options)
    torch.testing.assert_close(found, run(Kernel, compile=False, **options), rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tem_torch.ConvergenceWarning")
@pytest.mark.parametrize("schedule", ["chains in teams", "coordinates in teams"])
def test_a_warm_up_a_dense_preconditioner_and_a_ladder_run_under_a_schedule(schedule):
    scales = torch.linspace(0.5, 2, 20)
    for kernel in (
        tt.MALA(lambda x: quadratic(x / scales), preconditioner="dense"),
        tt.ParallelTempering(tt.MALA(lambda x: quadratic(x / scales))),
    ):
        with scheduled(schedule, threads=2):
            options = {"thin": 8, "warmup_steps": 300, "seed": 0, "compile": "native"}
            draws = tt.sample(kernel, torch.zeros(8, 20), 50, **options).samples
        # About 4000 independent values, whose mean square has an error of 0.02.
        assert abs((draws / scales).square().mean() - 1) < 0.1


@pytest.mark.filterwarnings("ignore::tem_torch.TruncationWarning")
@pytest.mark.parametrize("steps", slow_for([4, 30], 30))
@pytest.mark.parametrize("lanes", ["chains", "coordinates"])
def test_draws_depend_neither_on_teams_nor_on_the_other_chains(lanes, steps):
    with scheduled(lanes):
        alone = run(tt.MALA, 5, steps=steps)
    for threads, chains in (1, 5), (2, 5), (3, 1), (4, 2):
        with scheduled(f"{lanes} in teams", threads):
            assert_identical(run(tt.MALA, chains, steps=steps), alone[:chains])


def test_a_team_goes_on_without_threads_that_never_come(monkeypatch):
    with scheduled("coordinates in teams"):
        expected = run(truncation=tt.Box(-9, 9))
        alone = "tem_torch.compiler.native.target.run_on_threads"
        monkeypatch.setattr(alone, lambda entry, table, *_: entry(table))
        assert_identical(run(truncation=tt.Box(-9, 9)), expected)


def residual_network():
    class Block(nn.Sequential):
        def forward(self, x):
            return x + super().forward(x)

    return nn.Sequential(
        nn.Conv2d(2, 24, 3, padding=1, padding_mode="circular"),
        Block(nn.GroupNorm(4, 24), nn.SiLU(), nn.Conv2d(24, 24, 3, padding="same", dilation=2)),
        nn.Conv2d(24, 67, 4, 2, 1, padding_mode="reflect"),
        nn.BatchNorm2d(67).eval(),
        nn.LeakyReLU(),
        nn.Conv2d(67, 67, 3, 2, 1, groups=67),
        nn.ConvTranspose2d(67, 8, 4, 2, 1),
        nn.InstanceNorm2d(8, affine=True),
        nn.Upsample(scale_factor=2),
        nn.MaxPool2d(2),
        nn.Conv2d(8, 3, 5, 5),
    ), (2, 20, 36)


def transformer():
    layer = nn.TransformerEncoderLayer(24, 3, 400, 0.0, "gelu", batch_first=True, norm_first=True)
    mask = nn.Transformer.generate_square_subsequent_mask(7).double()
    return lambda x: layer.double()(x, mask), (7, 24)


def regression():
    features = torch.randn(5003, 21).double()
    return lambda w: F.softplus(w @ features.T).sum(-1), (21,)


def weights_of_a_network():
    """Each chain is a kernel, so the chains are a convolution's groups."""
    images = torch.randn(5, 2, 6, 18).double()
    return torch.vmap(lambda kernel: F.conv2d(images, kernel, padding=1).tanh()), (4, 2, 3, 3)


def blurred():
    kernel = torch.fft.rfft2(torch.rand(20, 66).double()) / 600
    return lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * kernel).square(), (20, 66)


def measured_in_waves():
    waves = torch.randn(150, 131, dtype=torch.complex128)[20:]
    return lambda x: (torch.fft.fft(x) @ waves.conj()).abs() + x @ waves.conj().imag, (130,)


def check(make, schedule, chains=3):
    function, shape = make()
    function = function.double() if isinstance(function, nn.Module) else function
    both = with_gradient(lambda x: function(x.view(-1, *shape)))
    x = torch.randn(chains, math.prod(shape), dtype=torch.float64)
    with scheduled(schedule):
        assert_matches(compiled(both, torch.randn_like(x))(x), both(x), 5000)


@pytest.mark.parametrize("schedule", ["chains in teams", "coordinates in teams"])
@pytest.mark.parametrize(
    "make",
    [residual_network, transformer, regression, weights_of_a_network, blurred, measured_in_waves],
)
def test_a_larger_function_with_its_gradient(make, schedule, monkeypatch):
    monkeypatch.setattr(tiling, "_CACHED_BYTES", 2**14)  # So that products are cut into chunks.
    check(make, schedule)


@pytest.mark.parametrize("schedule", ["chains", "coordinates"])
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx2,+fma"), ("x86-64", "")])
@pytest.mark.parametrize(
    "make", [regression, pytest.param(residual_network, marks=pytest.mark.slow)]
)
def test_narrower_vectors_and_fewer_registers(make, name, features, schedule, monkeypatch):
    if "+avx2" not in machine.processor().features:
        pytest.skip("this processor cannot run code for the others")
    monkeypatch.setattr(machine, "_host", lambda: machine.Processor(name, features))
    check(make, schedule, chains=9)


def test_packed_weights_follow_their_tensor_from_call_to_call():
    net = nn.Sequential(
        nn.Linear(3, 200), nn.Tanh(), nn.Linear(200, 200), nn.Tanh(), nn.Linear(200, 1)
    )
    init = torch.distributions.Normal(torch.zeros(3), 1.0)
    kernel = tt.TEM(net, step_size=0.5, truncation=None)
    native, eager = (tt.PersistentChains(kernel, init, 20, seed=0) for _ in range(2))
    for _ in range(3):
        found = native.sample(20, 3, compile="native")
        torch.testing.assert_close(found, eager.sample(20, 3, compile=False))
        with torch.no_grad():
            net[2].weight.normal_(0, 0.1)


@every_schedule
def test_a_long_function_is_compiled_in_parts(schedule, monkeypatch):
    def recurrence():
        def function(x):
            level, total = x[:, 0].sigmoid(), x.square()
            for day in range(40):
                level = level + 0.1 * (x[:, 1] - level * x[:, 2 + day % 20]).sin()
                total = total + level[:, None] if day % 10 == 0 else total
            return total * level[:, None]

        return function, (22,)

    monkeypatch.setattr(emit, "_LONGEST_FUNCTION", 150)
    check(recurrence, schedule)


def graph_energy(source, target, owner):
    def energy(x):
        flat = x.reshape(-1, 2)
        bonds = (flat[source] - flat.index_select(0, target)).square().sum(-1).add(1).log()
        index = target[:, None].expand(-1, 2)
        crowding = torch.zeros_like(flat).scatter_add(0, index, flat[source]).view_as(x)
        return quadratic(x + crowding.tanh()).index_add(0, owner, bonds)

    return energy


def edges(common):
    local = torch.randint(6, (2, 1 if common else 4, 9)).expand(2, 4, 9)
    return (local + 6 * torch.arange(4)[:, None]).flatten(1)


@every_schedule
def test_a_flat_batch_of_graphs_keeps_its_chains_apart_as_its_edges_change(schedule):
    x, owner = torch.randn(4, 12), torch.arange(4).repeat_interleave(9)

    def check_edges(pairs):
        both = with_gradient(lambda x: graph_energy(*pairs, owner)(x.view(4, 6, 2)))
        assert_matches(compiled(both, x)(x), both(x))

    with scheduled(schedule):
        for pairs in edges(True), edges(True), edges(False):
            check_edges(pairs)
        pairs[0, 0] = 23
        with pytest.raises(NotCompilable, match="mixes the chains"):
            check_edges(pairs)


@pytest.mark.parametrize("Kernel", [tt.TEM, tt.MALT])
def test_graphs_of_unequal_sizes_in_any_order_are_compiled_as_one_batch(Kernel):
    owner = torch.randint(4, (31,))
    energy = graph_energy(*(torch.randint(6, (2, 31)) + 6 * owner), owner)
    kernel, x0 = Kernel(energy, step_size=0.01, truncation=None), torch.randn(4, 6, 2)
    native, eager = (tt.sample(kernel, x0, 3, seed=0, compile=each) for each in ("native", False))
    assert native.report.compiler == "native"
    torch.testing.assert_close(native.samples, eager.samples)


def gaussian_process(x):
    points = torch.linspace(0, 3, 30)
    near = (-((points[:, None] - points) ** 2) * x[:, :1, None].exp()).exp()
    covariance = near + x[:, 1:, None].exp() * torch.eye(30)
    fit = torch.linalg.solve(covariance, points.sin().expand(len(x), -1)) @ points.sin()
    return (fit + covariance.logdet()) / 2 + quadratic(x) + torch.special.i0e(x).sum(-1)


@every_schedule
def test_torch_is_called_for_what_has_no_rule(schedule):
    kernel, x0 = tt.TEM(gaussian_process, step_size=0.01, truncation=None), torch.randn(19, 2) / 3
    with scheduled(schedule):
        found = tt.sample(kernel, x0, 3, seed=0, compile="native").samples
    expected = tt.sample(kernel, x0, 3, seed=0, compile=False).samples
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("turned", [False, True])
def test_torch_is_given_a_matrix_in_its_recorded_layout(turned):
    def determinants(x):
        matrices = x.view(-1, 3, 3)
        return torch.linalg.det(matrices.mT if turned else matrices)

    x, both = torch.randn(21, 9), with_gradient(determinants)
    assert_matches(compiled(both, x)(x), both(x))


def test_an_error_in_torch_costs_only_its_own_chain():
    function = compiled(lambda x: [torch.linalg.eigvals(x.view(-1, 2, 2)).abs()], torch.randn(5, 4))
    x = torch.randn(5, 4)
    x[3, 0] = math.nan
    (found,) = function(x)
    assert function.take_fault()
    assert found.isnan().any(1).tolist() == [False, False, False, True, False]


def test_ctrl_c_within_torch_reaches_the_caller(monkeypatch):
    function = compiled(lambda x: [x.median(1).values], torch.randn(5, 4))

    def interrupted(*_arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(function.callbacks[0], "_fill", interrupted)
    with pytest.raises(KeyboardInterrupt):
        function(torch.randn(5, 4))


@pytest.mark.parametrize(
    "mixing",
    [
        lambda x: x - x.median(0).values,
        lambda x: x.cummax(0).values,
        lambda x: torch.linalg.inv(x + torch.eye(4)),
    ],
    ids=["median", "cummax", "inverse"],
)
def test_torch_is_not_handed_an_operation_across_the_chains(mixing):
    with pytest.raises(NotCompilable):
        compiled(lambda x: [mixing(x)], torch.ones(4, 4))
