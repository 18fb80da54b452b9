"""Random programs of many operations, against eager values and gradients."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from tem_torch.compiler.capture.graph import NotCompilable

from helpers import assert_identical
from native import KERNEL, SCHEDULES, assert_matches, compiled, scheduled, with_gradient


def data(x, *shape):
    return torch.arange(math.prod(shape)).to(x.dtype).cos().view(shape)


def shuffled(x):
    return (torch.arange(x.shape[-1] + 1) * 5 - 2).remainder(x.shape[-1])


def written(x, y):
    out = torch.zeros(x.shape, dtype=x.dtype)
    out[:, 0] = y[:, -1]
    out[..., -1:] += x[..., :1]
    out[:, :, 0].mul_(2)
    return out + x


def looped(x, y):
    total = x[..., 0]
    for index in range(1, x.shape[-1]):
        total = total * 0.5 + x[..., index] * y[..., index - 1]
    return x + total[..., None]


def factored(x, y):
    spread = x.tanh() @ x.tanh().mT + 2 * torch.eye(x.shape[1], dtype=x.dtype)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(spread), y, upper=False)


def fitted(result, x):
    """Any array with a row for each chain, repeated or cut to the shape of `x`."""
    flat = result.flatten(1)
    return flat.repeat(1, -(-x[0].numel() // flat.shape[1]))[:, : x[0].numel()].reshape(x.shape)


def on_images(layer):
    """`layer` gets the two tensors as the channels of an image."""
    return lambda x, y: fitted(layer(torch.stack([x, y], 1)), x) + y


def attended(x, y):
    query, key = x[:, None].tanh(), y[:, None].tanh()
    return F.scaled_dot_product_attention(query, key, y[:, None], is_causal=True)[:, 0] + x


def filtered(x, y):
    spectrum = torch.fft.rfft2(x) * torch.fft.rfft2(y.tanh()).conj()
    return torch.fft.irfft2(spectrum, x.shape[1:], norm="ortho") / x[0].numel()


def flat_graph(x, y):
    nodes = torch.arange(len(x) * x.shape[1]).view(len(x), -1)
    source, target = (
        torch.cat([nodes, nodes.flip(1)]).flatten(),
        nodes.roll(1, 1).flatten().repeat(2),
    )
    flat = x.reshape(-1, x.shape[2])
    return y.reshape(flat.shape).index_add(0, target, flat[source].sin()).view(x.shape)


# Each maps two (chains, rows, columns) tensors to one of that shape.
EXACT = {
    "sum": lambda x, y: x + 0.5 * y,
    "product": lambda x, y: x * y - 1,
    "where": lambda x, y: torch.where(x > 0.25, y, -x),
    "clamp": lambda x, y: x.clamp(-0.75, 1.5).maximum(y),
    "powers": lambda x, y: x**2 + y.abs() ** 3,
    "exp": lambda x, y: (x.clamp(max=3)).exp() + y.sigmoid(),
    "log": lambda x, y: (x * x + 0.5).log() + (y * y).log1p(),
    "root": lambda x, y: (x * x + 1).sqrt() + y / (1 + y * y),
    "sin": lambda x, y: x.sin() + y.cos() * y.tanh(),
    "erf": lambda x, y: x.erf() + torch.atan2(y, x * x + 1),
    "activations": lambda x, y: F.softplus(x) + F.silu(y) + F.relu(x) + F.leaky_relu(y),
    "row sum": lambda x, y: x.sum(1, keepdim=True) + y,
    "total": lambda x, y: x.mean((1, 2))[:, None, None] + y,
    "largest": lambda x, y: x.amax(-1, keepdim=True) + y.min(1, keepdim=True).values,
    "cumsum": lambda x, y: x.cumsum(-1) + y.flip(1),
    "roll": lambda x, y: x.roll((1, -2), (1, 2)) + y,
    "reshape": lambda x, y: x.mT.reshape(len(x), -1).view(x.shape) + y,
    "merged with chains": lambda x, y: (x.reshape(-1, x.shape[-1]) * 2).view(x.shape) + y,
    "chains inside": lambda x, y: (x.transpose(0, 1).contiguous() + 1).transpose(0, 1) + y,
    "cat": lambda x, y: torch.cat([x[..., ::2], y[..., 1::2]], -1),
    "stack": lambda x, y: torch.stack([x, y], 1).diff(dim=1)[:, 0],
    "pad": lambda x, y: F.pad(x, (1, -1), value=2.0) + y.tril(),
    "index": lambda x, y: x[..., shuffled(x)[1:]] + y[:, [0] * x.shape[1]],
    "mask": lambda x, y: x + y[:, data(x, *x.shape[1:]) > 0].sum(-1)[:, None, None],
    "gather": lambda x, y: x.gather(2, (y > 0).long() * (x.shape[2] - 1)),
    "written": written,
    "looped": looped,
    "replicated": on_images(lambda x: F.pad(x, (2, 1, 0, 3), mode="replicate")[..., 1:]),
    "reflected": on_images(lambda x: F.pad(x, (x.shape[3] - 1, 0, 0, x.shape[2] // 2), "reflect")),
    "max pool": on_images(lambda x: F.max_pool2d(x.sin(), 3, 2, 1, ceil_mode=True)),
    "mean pool": on_images(lambda x: F.avg_pool2d(x, 2, 1, 1, count_include_pad=False)),
    "flat graph": flat_graph,
}
# Torch's kernels for these have their own ways with NaN and infinity.
FINITE_ONLY = {
    "gamma": lambda x, y: (x * x + 0.5).lgamma().tanh() + y.abs().add(1).detach().digamma(),
    "gelu": lambda x, y: F.gelu(x) + F.elu(y) + F.logsigmoid(x),
    "logsumexp": lambda x, y: x - x.logsumexp(1, keepdim=True) + y.softmax(-1),
    "norm": lambda x, y: x / (1 + y.norm(dim=-1, keepdim=True)),
    "layer norm": lambda x, y: F.layer_norm(x, x.shape[1:], data(x, *x.shape[1:]), eps=0.1) + y,
    "linear": lambda x, y: F.linear(x, data(x, x.shape[2], x.shape[2])) / 3 + y,
    "matmul": lambda x, y: (x @ y.mT).tanh() @ y,
    "cdist": lambda x, y: torch.cdist(x, y + 3).sum(-1, keepdim=True).tanh() + y,
    "loss": lambda x, y: F.binary_cross_entropy_with_logits(x, y.sigmoid(), reduction="none"),
    "cholesky": factored,
    "convolution": on_images(lambda x: F.conv2d(x, data(x, 6, 2, 3, 2), data(x, 6), 1, 1) / 3),
    "strided": on_images(lambda x: F.conv2d(x, data(x, 4, 1, 3, 3), None, 2, 2, (1, 2), 2) / 3),
    "transposed": on_images(lambda x: F.conv_transpose2d(x, data(x, 2, 3, 4, 3), None, 2, 1) / 3),
    "line": lambda x, y: F.conv1d(x, data(x, x.shape[1], x.shape[1], 3), padding=1) / 3 + y,
    "volume": on_images(lambda x: F.conv3d(x[:, None], data(x, 2, 1, 2, 2, 2), padding=1) / 3),
    "upsampled": on_images(lambda x: F.interpolate(x, scale_factor=1.5, mode="bilinear").flip(1)),
    "adaptive pool": on_images(lambda x: F.adaptive_avg_pool2d(x, (2, 3))),
    "group norm": on_images(lambda x: F.group_norm(x, 1, data(x, 2), data(x, 2), 0.1)),
    "batch norm": on_images(lambda x: F.batch_norm(x, data(x, 2), data(x, 2).exp(), data(x, 2))),
    "attention": attended,
    "spectrum": lambda x, y: torch.fft.fft2(torch.complex(x, y), norm="forward").add(9).abs() - 9,
    "filtered": filtered,
    "left to torch": lambda x, y: torch.linalg.solve(
        x.tanh() @ x.tanh().mT + torch.eye(x.shape[1]), y
    ),
}


def programs(operations, most):
    return {
        "names": st.lists(st.sampled_from(sorted(operations)), min_size=1, max_size=most),
        "shape": st.tuples(
            st.sampled_from([1, 2, 3, 6, 21, 70]),
            st.integers(1, 4),
            st.sampled_from([*range(1, 8), 19, 32]),
        ),
        "schedule": st.sampled_from(sorted(SCHEDULES)),
        "dtype": st.sampled_from([torch.float32, torch.float64]),
    }


def function_of(names, shape):
    def program(flat):
        x, y = (part.reshape(shape) for part in flat.chunk(2, 1))
        for name in names:
            x, y = (EXACT | FINITE_ONLY)[name](x, y).expand(shape), x
        return x

    return with_gradient(program)


def check(names, x, shape, roundings, schedule):
    function = function_of(names, shape)
    # It is recorded at one batch and run at another.
    with scheduled(schedule):
        assert_matches(compiled(function, torch.randn_like(x))(x), function(x), roundings)


def batch(shape, dtype):
    generator = torch.Generator().manual_seed(math.prod(shape))
    return torch.randn(shape[0], 2 * shape[1] * shape[2], dtype=dtype, generator=generator)


@pytest.mark.parametrize("name", EXACT | FINITE_ONLY)
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_each_operation(name, schedule):
    shape = (3, 3, 5) if schedule == "chains" else (3, 3, 19)
    check([name], batch(shape, torch.float64), shape, 200, schedule)


@settings(max_examples=60)
@given(**programs(EXACT | FINITE_ONLY, 5))
def test_random_programs(names, shape, dtype, schedule):
    check(names, batch(shape, dtype), shape, 2000, schedule)


@settings(max_examples=40)
@given(**programs(EXACT, 3))
def test_random_programs_with_nan_and_infinities(names, shape, dtype, schedule):
    x = batch(shape, dtype)
    for start, value in enumerate([math.nan, math.inf, -math.inf, 0.0]):
        x.view(-1)[3 * start :: 23] = value
    check(names, x, shape, 2000, schedule)


IN_KERNELS = sorted({*EXACT, *FINITE_ONLY} - {"left to torch"})


def check_kernel(names, x, shape):
    function, example, results = function_of(names, shape), torch.randn_like(x), []
    for schedule in "chains", KERNEL:
        with scheduled(schedule):
            results.append(compiled(function, example)(x))
    assert_identical(*results)


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_KERNELS)
def test_each_operation_in_a_cuda_kernel(name):
    check_kernel([name], batch((3, 3, 5), torch.float64), (3, 3, 5))


@settings(max_examples=25)
@given(**programs(IN_KERNELS, 4) | {"schedule": st.none(), "finite": st.booleans()})
def test_a_cuda_kernel_gives_the_bits_of_the_cpus_code(names, shape, dtype, schedule, finite):
    shape = (*shape[:2], min(shape[2], 7))  # It must fit in local memory.
    x = batch(shape, dtype)
    for start, value in enumerate([] if finite else [math.nan, math.inf, -math.inf, 0.0]):
        x.view(-1)[3 * start :: 23] = value
    check_kernel(names, x, shape)


@pytest.mark.parametrize("length", [255, 257, 1009, 100_000])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_long_sum_keeps_its_precision(length, schedule):
    x = torch.rand(3, length) + 1000
    with scheduled(schedule):
        (found,) = compiled(lambda x: [x.sum(-1)], x)(x)
    assert (found / x.double().sum(-1) - 1).abs().max() < 2 * torch.finfo(x.dtype).eps


MIXING = {
    "a mean": lambda x: x - x.mean(0),
    "the first row": lambda x: x * x[0],
    "a roll": lambda x: x + x.roll(1, 0),
    "a flip": lambda x: x.flip(0) * 2,
    "a cumsum": lambda x: x.cumsum(0),
    "a transpose": lambda x: x.T * x,
    "a reshape": lambda x: x.T.reshape(8, 2).reshape(4, 4) + 1,
    "a product": lambda x: x @ x,
    "an index": lambda x: x[torch.tensor([0, 1, 3, 2])],
    "a write": lambda x: x.index_put((torch.tensor([1]),), x[:1] * 0),
    "halves": lambda x: torch.cat([x[:2], 2 * x[2:]]),
    "a solve": lambda x: torch.linalg.solve_triangular(torch.ones(4, 4).tril(), x, upper=False),
}


@pytest.mark.parametrize("kind", MIXING)
def test_a_function_that_mixes_rows_is_refused_though_all_rows_are_equal(kind):
    with pytest.raises(NotCompilable, match="mixes the chains"):
        compiled(lambda x: [MIXING[kind](x)], torch.ones(4, 4))
